"""Many runs on the same splits and noise, gathered into rows."""

import json
from collections.abc import Sequence
from dataclasses import asdict, replace
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
from rich.console import Console

from dmpjnet.config import read_config, write_config
from dmpjnet.experiments import pool
from dmpjnet.models.registry import recipe_for
from dmpjnet.reports.tables import Row
from dmpjnet.settings import Settings
from dmpjnet.training.folder import FRAMES, check_same, refuse_to_replace, untrained_note

_SWEPT = ("model", "sigma", "gso", "seed")
RESULTS = ("results.csv", "results.md", "results.tex", "results.png", "frames.png")
#: For each model, one test frame of a video: "clean", "degraded" and "restored".
Frames = dict[str, dict[str, np.ndarray]]


def plan(
    base: Settings,
    models: Sequence[str],
    sigmas: Sequence[float | None],
    shifts: Sequence[str],
    seeds: int,
) -> list[Settings]:
    """One run for each combination. A model that has no use for a shift operator runs once."""
    runs = []
    for seed, sigma, model in product(range(base.seed, base.seed + seeds), sigmas, models):
        uses_gso = recipe_for(model).uses_gso
        for gso in shifts if uses_gso else [Settings().gso]:
            level = "" if sigma is None else f"sigma{sigma:g}"
            parts = model, gso if uses_gso else "", level, f"seed{seed}"
            out = Path(str(base.out), "runs", "_".join(filter(None, parts)))
            run = replace(base, model=model, sigma=sigma, gso=gso, seed=seed)
            runs.append(replace(run, out=str(out), resume=not base.overwrite))
    return runs


def claim(out: Path, base: Settings) -> None:
    """Make sure that `out` is new, or holds this same comparison, and record it there."""
    record = out / "compare.yaml"
    if base.overwrite:
        for stale in (*out.glob("runs/*/metrics.json"), *out.glob("runs/*/last.ckpt")):
            stale.unlink()
    elif record.is_file():
        check_same(out, read_config(record), asdict(base), *_SWEPT)
    else:
        refuse_to_replace(out, RESULTS)
    write_config(record, base)


def run_all(runs: list[Settings], jobs: int, console: Console, **arguments: Any) -> list[Row]:
    """Train whatever has not finished yet, and return a row for every run."""
    pending = [run for run in runs if not Path(str(run.out), "metrics.json").is_file()]
    if len(pending) < len(runs):
        console.print(f"{len(runs) - len(pending)} of {len(runs)} runs are done already")
    errors = {}
    for done, (run, error) in enumerate(pool.train_all(pending, jobs, **arguments), 1):
        errors[run.out] = error
        outcome = f"failed: {error}" if error else "done"
        console.print(f"[{done}/{len(pending)}] {Path(str(run.out)).name} {outcome}")
    rows = [_row_of(run, errors.get(run.out)) for run in runs]
    for run in (run for run, row in zip(runs, rows, strict=True) if row.get("best_step") == 0):
        console.print(f"note: in {Path(str(run.out)).name}, {untrained_note(run)}")
    return rows


def frames_of(runs: list[Settings]) -> Frames:
    """The frames of the runs that share the first one's seed, noise and shift, if on video."""
    found: Frames = {}
    for run in runs:
        path = Path(str(run.out), FRAMES)
        if (run.seed, run.sigma) == (runs[0].seed, runs[0].sigma) and path.is_file():
            with np.load(path) as arrays:
                found.setdefault(run.model, dict(arrays))
    return found


def make_row(model: str, run: Settings, metrics: dict[str, Any], error: str = "") -> Row:
    """One line of results.csv."""
    row: Row = {"model": model, "data": Path(run.data).name, "task": run.task}
    row |= {"protocol": run.protocol, "sigma": run.sigma}
    row |= {"gso": run.gso if recipe_for(run.model).uses_gso else ""}
    row |= {"seed": run.seed} | ({"interference": run.interference} if run.interference else {})
    row |= {key: ",".join(kinds) for key in ("faults", "degrade") if (kinds := getattr(run, key))}
    row |= {"hide": run.hide} if run.hide else {}
    row |= metrics.get("test", {})
    for part in ("input", "val"):
        row |= {f"{part}_{name}": value for name, value in metrics.get(part, {}).items()}
    return row | metrics.get("run", {}) | {"error": error}


def _row_of(run: Settings, error: str | None) -> Row:
    if error:
        return make_row(run.model, run, {}, error)
    folder = Path(str(run.out))
    metrics = json.loads((folder / "metrics.json").read_text(encoding="utf-8"))
    return make_row(run.model, Settings.pick(read_config(folder / "config.yaml")), metrics)
