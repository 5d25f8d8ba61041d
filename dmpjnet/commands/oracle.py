"""`dmpjnet oracle`."""

from dataclasses import fields
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

from dmpjnet.commands.parser import Parser
from dmpjnet.commands.sweeps import SWEPT, add_sweeps, distinct, take_sweeps
from dmpjnet.errors import check_name
from dmpjnet.models.registry import PAPER_TRANSFORMS, list_models, recipe_for
from dmpjnet.reports.console import LABELS, headline, make_console, make_progress, print_table
from dmpjnet.settings import Reading, Settings
from dmpjnet.training.folder import output_folder, refuse_to_replace

_FLAGS = (
    *("data", "data_dir", "graph", "task", "blur", "steps", "window", "size", "exclude"),
    "distinct",
    *("seed", "epochs", "lr", "out", "overwrite"),
    *(spec.name for spec in fields(Reading)),
)
_DEFAULTS = (
    "The defaults are the paper's: 30 steps in windows of 10 and 1,000 epochs; for video, 3 frames "
    "at 512×512 and 800 epochs; learning rate 0.01."
)


def run(arguments: list[str]) -> None:
    examples = "--data sst --gso all", "--data clip.mp4 --task deblur --size 128"
    parser = Parser("oracle", *examples, note=_DEFAULTS)
    add = partial(parser.add_flag, group=SWEPT, kind=list[str], metavar="NAME,…")
    text = f"transforms, or all (default: {','.join(PAPER_TRANSFORMS)})"
    add("--models", "--model", default=["all"], help=text)
    add_sweeps(parser)
    parser.add_settings(Settings, _FLAGS)
    values = parser.parse(arguments)
    sigmas, shifts = take_sweeps(values)
    models = PAPER_TRANSFORMS if values["models"] == ["all"] else distinct(values["models"])
    transforms = [name for name in list_models() if recipe_for(name).uses_gso]
    for model in models:
        check_name("transform", model, transforms)
    settings = Settings.pick(values)
    out = output_folder(settings.out, f"oracle-{Path(settings.data).stem}")
    refuse_to_replace(out, () if settings.overwrite else ("results.csv", "frames.png"))
    from dmpjnet.experiments.oracle import experiment_for
    from dmpjnet.reports import plots
    from dmpjnet.reports.tables import write_rows

    experiment = experiment_for(settings)
    sigmas = sigmas or list(experiment.sigmas)
    console, fits = make_console(), {}
    with make_progress(console) as progress:
        task = progress.add_task("fitting", total=len(shifts) * len(models) * experiment.epochs)
        for gso, model in product(shifts, models):
            fits[model, gso] = experiment.run(model, gso, sigmas, partial(progress.advance, task))
    data = Path(settings.data).name
    rows: list[dict[str, Any]] = [
        {"model": model, "data": data, "sigma": sigma, "gso": gso} | fits[model, gso][level].scores
        for level, sigma in enumerate(sigmas)
        for model, gso in fits
    ]
    write_rows(out / "results.csv", rows)
    if pictures := experiment.pictures({model: fits[model, shifts[0]][0] for model in models}):
        plots.save_figure(plots.frames(pictures), out / "frames.png")
    metric = headline(rows[0])[0]
    fresh = "fresh noise" if any(row["sigma"] for row in rows) else "later steps"
    body = []
    for row in rows:
        scores = (f"{row[prefix + metric]:.2f}" for prefix in ("input_", "", "fresh_"))
        body.append([row["model"], row["gso"], f"{row['sigma']:g}", *scores])
    print_table(console, [LABELS[metric], "shift", "σ", "input", "fitted", fresh], body, (0, 1))
    console.print(
        f"'fitted' has seen the clean signal, so it is no estimate of real use; '{fresh}' is.\n"
        f"Saved in {out}"
    )
