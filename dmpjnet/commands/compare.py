"""`dmpjnet compare`."""

from functools import partial
from pathlib import Path
from typing import Any

from rich.console import Console

from dmpjnet.commands.evaluate import OVERRIDES
from dmpjnet.commands.parser import Parser
from dmpjnet.commands.sweeps import SWEPT, add_sweeps, grid_parts, parse_grid, take_sweeps
from dmpjnet.datamodules.catalogue import dataset_named, locate_data
from dmpjnet.datamodules.tasks import check_parts, task_for
from dmpjnet.errors import DmpjnetError
from dmpjnet.experiments import outcomes, selection
from dmpjnet.experiments.outcomes import Outcome, Picture
from dmpjnet.formats.video.sniffing import medium_of
from dmpjnet.media import VIDEO
from dmpjnet.models import zoo
from dmpjnet.models.registry import FOR_GAPS, PAPER_MODELS, is_registered, list_models, recipe_for
from dmpjnet.parts import is_reference
from dmpjnet.reports.console import make_console
from dmpjnet.reports.tables import Row
from dmpjnet.settings import BENCHMARKS, Settings, flag
from dmpjnet.training.folder import LOCK, TABLES, is_requeued, output_folder, refuse_to_replace
from dmpjnet.workers import available_cores


def run(arguments: list[str]) -> int:
    parser = _parser()
    values = parser.parse(arguments)
    if values["runs"]:
        used = "runs", "sigma", "out", "overwrite", "jobs"
        _refuse_beside("--runs", values, parser.defaults, *used)
    sigmas, shifts = take_sweeps(values)
    if min(values["seeds"], values["jobs"]) < 1:
        raise DmpjnetError("--seeds and --jobs must be at least 1.")
    values["task"] = Settings.pick(values | {"data": values["data"] or ""}).task
    task = task_for(values["task"])[0]
    able = list_models("forecast" if task.forecasts else "denoise")
    suited = [name for name in able if name not in FOR_GAPS or task.fills_gaps]
    groups = {"all": suited, "paper": PAPER_MODELS}
    listed = values["models"] or [""]
    models = list(dict.fromkeys(model for name in listed for model in groups.get(name, [name])))
    console, stored = make_console(), values["pretrained"] is not None
    name = "runs" if values["runs"] else Path(values["data"] or Settings().data).stem
    out = output_folder(values["out"], f"compare-{name}", values["resume"], _is_requeued)
    if stored or values["runs"]:
        refuse_to_replace(out, () if values["overwrite"] else TABLES)
    if stored:
        options = [x for x in values["options"].values() if not is_reference(x)]  # code is needed
        _refuse_beside("--pretrained", {"sweep": values["sweep"], "options": options or None}, {})
        rows, picture = _score_stored(values, models, sigmas, parser.given, console)
    elif values["runs"]:
        rows, picture = _merged(values["runs"], out, sigmas, console)
    else:
        found = _trained(values, out, models, sigmas, shifts, console)
        rows, picture = _tabled(found, [x.run.sigma or 0.0 for x in found])
    failed = sum(bool(row["error"]) for row in rows)
    if failed == len(rows) and (out / "results.md").exists():
        console.print(f"All runs failed, so the earlier tables in {out} stay as they were")
        return 1
    from dmpjnet.reports import comparison

    comparison.publish(out, rows, console)
    if picture.examples:
        comparison.draw_frames(out / "frames.png", *picture)
    console.print(f"Saved in {out}" + (f"; {failed} of {len(rows)} runs failed" if failed else ""))
    return int(failed == len(rows))


def _parser() -> Parser:
    parser = Parser(
        "compare",
        "--models dmpjfrft-adaptive,wiener,gcn --seeds 3",
        "--data sst --models paper --protocol paper --sigma 15,20,25",
        "--models gcn,jfrft --sweep lr=0.01,0.001 --options.gcn.hidden 64",
        "--pretrained --data clip.mp4 --task deblur",
        "--runs jobs/* --out merged",
        note="If it is interrupted, run the same command again: finished runs are not repeated. "
        "--options.MODEL.NAME sets an option, or a setting such as lr, for one model.",
    )
    add = partial(parser.add_flag, group=SWEPT)
    text = "names or MODULE:NAME, or the group all or paper (default: all)"
    add("--models", "--model", kind=list[str], default=["all"], metavar="NAME,…", help=text)
    add_sweeps(parser)
    text = (
        "values to try, as in lr=0.01,0.001 or gcn.hidden=32,64; the best is chosen on validation"
    )
    add("--sweep", kind=list[str], type=grid_parts, action="extend", metavar="NAME=X,…", help=text)
    add("--seeds", kind=int, default=1, help="how many seeds, counted from --seed")
    add("--jobs", kind=int, default=available_cores(), help="runs to train in parallel")
    text = "skip training, and score the zoo's checkpoints for this data or clip, and any here"
    add("--pretrained", nargs="*", metavar="CHECKPOINT", help=text)
    add("--runs", nargs="+", metavar="DIR", help="skip training, and merge these finished runs")
    parser.add_settings(Settings, skip=("model", "sigma", "gso", "init"), unset=["data"])
    parser.add_config()
    return parser


def _refuse_beside(mode: str, values: dict[str, Any], defaults: dict[str, Any], *used: str) -> None:
    for name, value in values.items():
        if name not in used and value != defaults.get(name):
            raise DmpjnetError(f"{mode} trains nothing, and has no use for {flag(name)}. Drop it.")


def _is_requeued(out: Path) -> bool:
    return any(map(is_requeued, out.glob("runs/*")))


def _trained(
    values: dict[str, Any],
    out: Path,
    models: list[str],
    sigmas: list[float],
    shifts: list[str],
    console: Console,
) -> list[Outcome]:
    base = Settings.pick(values | {"out": str(out), "data": values["data"] or Settings().data})
    # Checked before torch is imported, so that a typo is answered at once.
    sweep = parse_grid(values["sweep"] or [])
    for model in models:
        recipe_for(model)
    check_parts(base)
    locate_data(base.data, base.data_dir)
    from dmpjnet.experiments import compare

    runs = compare.plan(base, models, sigmas or [None], shifts, values["seeds"], sweep)
    compare.claim(out, base, runs, console)
    return compare.train_missing(runs, values["jobs"], console, group=out.name)


def _merged(
    names: list[str], out: Path, sigmas: list[float], console: Console
) -> tuple[list[Row], Picture]:
    paths = []
    for path in (Path(name).expanduser() for name in names):
        if path.resolve() == out.resolve() and not (path / "runs").is_dir():
            continue  # jobs/* matches the table that an earlier merge has put there
        if [file.name for file in path.glob("*")] == [LOCK]:
            console.print(f"note: {path} is left out, as it has not begun to train")
        else:
            paths.append(path)
    found = outcomes.gather(paths)
    for each in (x for x in found if x.error):
        console.print(f"note: {each.folder} is left out, as {each.error}")
    return _tabled(found, sigmas)


def _tabled(found: list[Outcome], sigmas: list[float]) -> tuple[list[Row], Picture]:
    outcomes.check_comparable(found, sigmas)
    rows = selection.select(found)
    pairs = zip(found, rows, strict=True)
    chosen = [x for x, row in pairs if row.get("chosen", True) and not x.error]
    return rows, outcomes.picture_of(chosen)


def _score_stored(
    values: dict[str, Any],
    models: list[str],
    sigmas: list[float],
    given: dict[str, Any],
    console: Console,
) -> tuple[list[Row], Picture]:
    paths = [name for name in models if not is_registered(name) and Path(name).exists()]
    checkpoints = values["pretrained"] + paths
    wanted = [name for name in models if name not in paths]
    # Checked before torch is imported, so that a typo is answered at once.
    for name in wanted:
        recipe_for(name)
    for name in checkpoints:
        zoo.locate(name)
    data, task = values["data"] or Settings().data, values["task"]
    video = bool(values["data"]) and _is_footage(data, values["data_dir"])
    if checkpoints and (video or values["data"] is None):
        from dmpjnet.models.loading import read_card

        card = read_card(checkpoints[0])
        data, video = values["data"] or card.run.data, video or card.video
        task = given.get("task") or (card.run.task if card.video == video else task)
    overrides = {name: values.get(name) or None for name in OVERRIDES}
    overrides |= {name: given.get(name) for name in ("seed", "size")}  # for these, 0 is a value
    how = sigmas, values["seeds"], values["metrics"]
    if video:
        _check_video_task(task, data, values)
        from dmpjnet.experiments import compare_video

        found = compare_video.to_score(wanted, task, checkpoints)
        if missing := [x for x in wanted if x in values["models"] and x not in found]:
            console.print(f"note: the zoo has no {' or '.join(missing)} to {task} video")
        overrides |= {name: given.get(name) for name in ("degrade", "protocol")} | {"task": task}
        return compare_video.score(found, overrides, *how, console)
    from dmpjnet.experiments import compare_stored

    names = compare_stored.to_score(wanted, data, task, checkpoints)
    overrides["task"] = task if task_for(task)[0].fills_gaps else given.get("task")
    overrides["protocol"] = values["protocol"] if values["protocol"] in BENCHMARKS else None
    return compare_stored.score(names, overrides, *how), Picture({})


def _is_footage(data: str, data_dir: str | None) -> bool:
    if (dataset := dataset_named(data)) and dataset.module:
        return False
    return medium_of(locate_data(data, data_dir)) == VIDEO


def _check_video_task(name: str, data: str, values: dict[str, Any]) -> None:
    task = task_for(name)[0]
    if task.hides or task.fills_gaps or task.forecasts:
        raise DmpjnetError(
            f"{data} is footage, which has no gaps to fill, and is not forecast. Give --task "
            "denoise or --task deblur."
        )
    if values["blur"] and not task.blurs:
        raise DmpjnetError(f"--blur has no effect on --task {name}. Add --task deblur.")
