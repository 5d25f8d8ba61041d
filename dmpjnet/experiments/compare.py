"""Train many runs on the same splits and noise, but none that is done already."""

import re
from collections.abc import Sequence
from dataclasses import asdict, replace
from itertools import product
from pathlib import Path
from typing import Any

from rich.console import Console

from dmpjnet.config import read_config, write_config
from dmpjnet.datamodules.base import Record
from dmpjnet.datamodules.loading import load_data, module_for
from dmpjnet.experiments import pool
from dmpjnet.experiments.outcomes import Outcome
from dmpjnet.experiments.variants import Grid, variants
from dmpjnet.models.registry import recipe_for
from dmpjnet.reports.tables import Row
from dmpjnet.settings import DataSettings, Settings
from dmpjnet.training import folder
from dmpjnet.training.identity import Identity, given

_RECORD = "compare.yaml"
_VARIED = ("model", "sigma", "gso", "seed")  # from run to run, whatever the record says


def plan(
    base: Settings,
    models: Sequence[str],
    sigmas: Sequence[float | None],
    shifts: Sequence[str],
    seeds: int,
    sweep: Grid,
) -> list[Settings]:
    """One run for each combination. A model that has no use for a shift operator runs once."""
    runs, tried = [], variants(base, models, sweep, module_for(base).medium)
    for seed, sigma, model in product(range(base.seed, base.seed + seeds), sigmas, models):
        uses_gso = recipe_for(model).uses_gso
        for gso, (run, swept) in product(shifts if uses_gso else [Settings().gso], tried[model]):
            level = "" if sigma is None else f"sigma{sigma:g}"
            values = (f"{name}{x}" for name, x in swept.items())
            parts = model, gso if uses_gso else "", level, *values, f"seed{seed}"
            name = re.sub(r"[^\w.+-]", "-", "_".join(filter(None, parts)))
            out = Path(str(base.out), "runs", name)
            run = replace(run, sigma=sigma, gso=gso, seed=seed, out=str(out))
            runs.append(replace(run, resume=True, overwrite=False))
    return runs


def claim(out: Path, base: Settings, runs: list[Settings], console: Console) -> None:
    """Make sure that `out` is new or holds a comparison, and under --overwrite start it anew."""
    ours = base.overwrite or (out / _RECORD).is_file()
    folder.refuse_to_replace(out, () if ours else folder.TABLES)
    # Bad data is refused once, and not by every run.
    console.print(load_data(replace(runs[0], window=base.window)).summary)
    planned = {Path(str(run.out)): run for run in runs}
    for path in filter(Path.is_dir, out.glob("runs/*")) if base.overwrite else ():
        # Of a run from before run.json, only the record that is replaced here says what was asked.
        stale = path in planned or not ((stored := Identity.read(path)) and stored.asked)
        if stale and not folder.is_requeued(path, planned.get(path)):
            folder.supersede(path)
    if base.overwrite or not (out / _RECORD).is_file():
        write_config(out / _RECORD, base)


def train_missing(
    runs: list[Settings], jobs: int, console: Console, **arguments: Any
) -> list[Outcome]:
    """Train whatever has not finished yet, and return the outcome of every run."""
    records: dict[str, Record] = {}
    pending = [run for run in runs if not _is_done(run, records)]
    if len(pending) < len(runs):
        console.print(f"{len(runs) - len(pending)} of {len(runs)} runs are done already")
    errors = {}
    for done, (run, error) in enumerate(pool.train_all(pending, jobs, **arguments), 1):
        errors[run.out] = error
        outcome = f"failed: {error}" if error else "done"
        console.print(f"[{done}/{len(pending)}] {Path(str(run.out)).name} {outcome}")
    outcomes = [
        Outcome.failed(run, error)
        if (error := errors.get(run.out))
        else Outcome.read(Path(str(run.out)))
        for run in runs
    ]
    for each in (x for x in outcomes if x.metrics.get("run", {}).get("best_step") == 0):
        console.print(f"note: in {each.folder.name}, {folder.untrained_note(each.run)}")
    return outcomes


def run_all(runs: list[Settings], jobs: int, console: Console, **arguments: Any) -> list[Row]:
    """`train_missing` for runs on any data, with a row for each."""
    return [x.row() for x in train_missing(runs, jobs, console, **arguments)]


def _is_done(run: Settings, records: dict[str, Record]) -> bool:
    """Whether this very run has finished. Another one in its folder is refused, or overwritten."""
    path = folder.newest(Path(str(run.out)))
    saved = (path / folder.LAST).is_file()
    finished = folder.finished_metrics(path) is not None and path.name != folder.DRAFT
    if not ((saved or finished) and (stored := Identity.find(path))):
        return False
    difference = _with_asked(stored, path).other_settings(run)
    difference = difference or stored.other_data(_described(run, records))
    if stored.lengthened and not difference:
        difference = "was lengthened, so its learning rate took another course (--runs takes it)"
    if not run.overwrite:
        folder.refuse_difference(Path(str(run.out)), difference)
    if difference or not (finished and "contents" in stored.data):
        return False  # without a run.json too little is known of it
    # Resuming a finished run scores it again.
    return (read_config(path / "config.yaml").get("metrics") or []) == (run.metrics or [])


def _described(run: Settings, records: dict[str, Record]) -> Record:
    """A run's data as it is now. It is read only if `records` does not have it yet."""
    # These decide neither what is read nor, but for the paper's seed, how it is split.
    aside = ["sigma", "batch_size", *["seed"] * (run.protocol != "paper")]
    key = repr([x for x in asdict(DataSettings.pick(vars(run))).items() if x[0] not in aside])
    if key not in records:
        records[key] = load_data(run).describe()
    return records[key]


def _with_asked(stored: Identity, path: Path) -> Identity:
    """For a run from before run.json, its comparison's record says what was asked."""
    if stored.asked is not None or not (record := path.parent.parent / _RECORD).is_file():
        return stored
    asked = given(Settings.pick(read_config(record)))
    return replace(stored, asked={k: x for k, x in asked.items() if k not in _VARIED})
