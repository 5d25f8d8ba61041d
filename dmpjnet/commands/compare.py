"""`dmpjnet compare`."""

from functools import partial
from pathlib import Path
from typing import Any

from dmpjnet.commands.evaluate import OVERRIDES
from dmpjnet.commands.parser import Parser
from dmpjnet.commands.sweeps import SWEPT, add_sweeps, split, take_sweeps
from dmpjnet.datamodules.catalogue import locate_data
from dmpjnet.errors import DmpjnetError
from dmpjnet.experiments import compare
from dmpjnet.models.registry import IMPUTERS, PAPER_MODELS, list_models, recipe_for
from dmpjnet.reports.console import make_console
from dmpjnet.reports.tables import Row
from dmpjnet.restoring.targets import available_cores
from dmpjnet.settings import BENCHMARKS, Settings
from dmpjnet.training.folder import output_folder, refuse_to_replace


def run(arguments: list[str]) -> int:
    parser = Parser(
        "compare",
        "--models dmpjfrft-adaptive,wiener,gcn --seeds 3",
        "--data sst --models paper --protocol paper --sigma 15,20,25",
        note="If it is interrupted, run the same command again: finished runs are not repeated.",
    )
    add = partial(parser.add_flag, group=SWEPT)
    add("--models", default="all", metavar="NAME,…", help="model names, or the group all or paper")
    add_sweeps(parser)
    add("--seeds", type=int, default=1, help="how many seeds, counted from --seed")
    add("--jobs", type=int, default=available_cores(), help="runs to train in parallel")
    text = "skip training, and score the zoo's checkpoints for this data and any listed here"
    add("--pretrained", nargs="*", metavar="CHECKPOINT", help=text)
    parser.add_settings(Settings, skip=("model", "sigma", "gso", "init"), unset=["data"])
    parser.add_config()
    values = parser.parse(arguments)
    sigmas, shifts = take_sweeps(values)
    if min(values["seeds"], values["jobs"]) < 1:
        raise DmpjnetError("--seeds and --jobs must be at least 1.")
    values["task"] = Settings.pick(values | {"data": values["data"] or ""}).task
    suited = [name for name in list_models() if name not in IMPUTERS or values["task"] == "impute"]
    groups = {"all": suited, "paper": PAPER_MODELS}
    listed = split(values["models"]) or [""]
    models = list(dict.fromkeys(model for name in listed for model in groups.get(name, [name])))
    console = make_console()
    stored = values["pretrained"] is not None
    data = Path(values["data"] or Settings().data).stem
    out = output_folder(values["out"], f"compare-{data}", latest=values["resume"])
    if stored:
        refuse_to_replace(out, () if values["overwrite"] else compare.RESULTS)
        rows, frames = _score_stored(values, models, sigmas)
    else:
        base = Settings.pick(values | {"out": str(out), "data": values["data"] or data})
        runs = compare.plan(base, models, sigmas or [None], shifts, values["seeds"])
        locate_data(base.data, base.data_dir)
        compare.claim(out, base)
        rows = compare.run_all(runs, values["jobs"], console, group=out.name)
        frames = compare.frames_of(runs)
    from dmpjnet.reports import comparison

    comparison.publish(out, rows, console)
    if frames:
        comparison.draw_frames(out / "frames.png", frames)
    failed = sum(bool(row["error"]) for row in rows)
    console.print(f"Saved in {out}" + (f"; {failed} of {len(rows)} runs failed" if failed else ""))
    return int(failed == len(rows))


def _score_stored(
    values: dict[str, Any], models: list[str], sigmas: list[float]
) -> tuple[list[Row], compare.Frames]:
    from dmpjnet.experiments import compare_stored
    from dmpjnet.models.loading import load_pretrained

    paths = [name for name in models if name not in list_models() and Path(name).exists()]
    checkpoints = values["pretrained"] + paths
    wanted = [name for name in models if name not in paths]
    for name in wanted:
        recipe_for(name)
    data, task = values["data"] or Settings().data, values["task"]
    if checkpoints and values["data"] is None:
        stored = load_pretrained(checkpoints[0]).card.run
        data, task = stored.data, stored.task
    names = compare_stored.to_score(wanted, data, task, checkpoints)
    overrides = {name: values.get(name) or None for name in OVERRIDES}
    overrides["task"] = task if task == "impute" else None
    overrides["protocol"] = values["protocol"] if values["protocol"] in BENCHMARKS else None
    return compare_stored.score(names, overrides, sigmas, values["seeds"])
