"""`dmpjnet compare`."""

from pathlib import Path
from typing import Any

from dmpjnet.commands.evaluate import OVERRIDES
from dmpjnet.commands.parser import Parser
from dmpjnet.commands.sweeps import add_sweeps, split, take_sweeps
from dmpjnet.datamodules.catalogue import locate_data
from dmpjnet.errors import DmpjnetError
from dmpjnet.models import zoo
from dmpjnet.models.registry import PAPER_MODELS, list_models, recipe_for
from dmpjnet.runs import compare, pool, report
from dmpjnet.runs.folder import default_folder, refuse_to_replace
from dmpjnet.settings import Settings


def run(arguments: list[str]) -> int:
    parser = Parser(
        "compare", epilog="The same command, run again, finishes what a kill cut short."
    )
    parser.add_text("--models", default="all", metavar="NAME,…", help="models, or all, or paper")
    parser.add_argument("--seeds", type=int, default=1, help="how many seeds, counted from --seed")
    parser.add_argument("--jobs", type=int, default=pool.available_cores(), help="runs at a time")
    parser.add_text(
        "--pretrained",
        nargs="*",
        metavar="CHECKPOINT",
        help="train nothing: score the zoo's models, and these",
    )
    add_sweeps(parser)
    parser.add_config()
    parser.add_settings(Settings, skip=("model", "sigma", "gso", "init"))
    parser.set_defaults(data=None)
    values = parser.parse(arguments)
    sigmas, shifts = take_sweeps(values)
    if min(values["seeds"], values["jobs"]) < 1:
        raise DmpjnetError("--seeds and --jobs must be at least 1.")
    groups = {"all": list_models(), "paper": PAPER_MODELS}
    listed = split(values["models"]) or [""]
    models = list(dict.fromkeys(model for name in listed for model in groups.get(name, [name])))
    console = report.make_console()
    stored = values["pretrained"] is not None
    data = Path(values["data"] or Settings().data).stem
    out = Path(
        values["out"] or default_folder(f"compare-{data}", latest=values["resume"])
    ).expanduser()
    if stored:
        refuse_to_replace(out, () if values["overwrite"] else ("results.csv",), "--overwrite")
        rows = _score_stored(values, models, sigmas)
    else:
        base = Settings.pick(values | {"out": str(out), "data": values["data"] or data})
        runs = compare.plan(base, models, sigmas or [None], shifts, values["seeds"])
        locate_data(base.data, base.data_dir)
        compare.claim(out, base)
        rows = compare.run_all(runs, values["jobs"], console, group=out.name)
    from dmpjnet.runs import summary

    summary.publish(out, rows, console)
    failed = sum(bool(row["error"]) for row in rows)
    console.print(f"Saved in {out}" + (f"; {failed} of {len(rows)} runs failed" if failed else ""))
    return int(failed == len(rows))


def _score_stored(
    values: dict[str, Any], models: list[str], sigmas: list[float]
) -> list[compare.Row]:
    from dmpjnet.runs import compare_stored

    paths = [name for name in models if name not in list_models() and Path(name).exists()]
    own, wanted = values["pretrained"] + paths, [name for name in models if name not in paths]
    for name in wanted:
        recipe_for(name)
    data, task = values["data"] or Settings().data, values["task"]
    if own and values["data"] is None:
        settings = zoo.load_pretrained(own[0]).card.settings
        data, task = settings["data"], settings["task"]
    names = compare_stored.published(wanted, data, task) + own
    overrides = {name: values.get(name) or None for name in OVERRIDES}
    return list(compare_stored.score(names, overrides, sigmas, values["seeds"]))
