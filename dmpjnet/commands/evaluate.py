"""`dmpjnet evaluate`."""

from dataclasses import fields
from functools import partial
from pathlib import Path

from dmpjnet.commands.parser import Parser
from dmpjnet.models.zoo import locate
from dmpjnet.settings import Reading, Settings
from dmpjnet.training.folder import default_folder, is_first_process, refuse_to_replace

OVERRIDES = (
    *("data", "data_dir", "graph", "noisy", "sigma", "seed", "steps", "size", "test_frames"),
    *("faults", "degrade", "blur"),
    *(spec.name for spec in fields(Reading)),
)


def run(arguments: list[str]) -> None:
    parser = Parser(
        "evaluate",
        "--checkpoint dmpjfrft-adaptive.weather",
        "--checkpoint runs/mine --sigma 10 --out runs/mine-noisier",
        note="Flags that are not given keep the checkpoint's values.",
    )
    parser.add_flag(
        "--checkpoint",
        required=True,
        metavar="NAME|PATH",
        group="model",
        help="a zoo name, a checkpoint or a run's folder",
    )
    add = partial(parser.add_flag, group="output")
    add("--out", metavar="DIR", help="where metrics.json goes (default: runs/evaluate)")
    add("--overwrite", action="store_true", help="replace the results in --out")
    parser.add_settings(Settings, (*OVERRIDES, "task", "trainer"), unset=["data", "seed", "task"])
    values = parser.parse(arguments)
    overrides = {name: values[name] for name in (*OVERRIDES, "task") if values[name] is not None}
    overrides["zeros_missing"] = values["zeros_missing"] or None
    Settings.pick(overrides | {"task": values["task"] or "deblur"})  # the task that allows most
    locate(values["checkpoint"])
    out = Path(values["out"] or default_folder("evaluate")).expanduser()
    if is_first_process():
        results = (
            ()
            if values["overwrite"]
            else ("metrics.json", "traces.png", "frames.png", "filter.png")
        )
        refuse_to_replace(out, results, "--overwrite")
    from dmpjnet.training.evaluate import evaluate

    evaluate(values["checkpoint"], out, overrides, values["trainer"])
