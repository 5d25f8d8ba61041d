"""`dmpjnet evaluate`."""

from dataclasses import fields
from pathlib import Path

from dmpjnet.commands.parser import Parser
from dmpjnet.models.zoo import locate
from dmpjnet.runs.folder import default_folder, is_first_process, refuse_to_replace
from dmpjnet.settings import Reading, Settings

OVERRIDES = (
    *("data", "data_dir", "graph", "sigma", "seed", "steps", "size", "test_frames"),
    *(spec.name for spec in fields(Reading)),
)


def run(arguments: list[str]) -> None:
    parser = Parser("evaluate", epilog="Flags that are not given keep the checkpoint's values.")
    parser.add_text(
        "--checkpoint", required=True, help="a zoo name, a checkpoint or a run's folder"
    )
    parser.add_text("--out", metavar="DIR", help="where metrics.json goes (default: runs/evaluate)")
    parser.add_argument("--overwrite", action="store_true", help="replace the results in --out")
    parser.add_settings(Settings, (*OVERRIDES, "trainer"))
    parser.set_defaults(data=None, seed=None)
    values = parser.parse(arguments)
    overrides = {name: values[name] for name in OVERRIDES if values[name] is not None}
    overrides["zeros_missing"] = values["zeros_missing"] or None
    Settings.pick(overrides)
    locate(values["checkpoint"])
    out = Path(values["out"] or default_folder("evaluate")).expanduser()
    if is_first_process():
        results = (
            ()
            if values["overwrite"]
            else ("metrics.json", "traces.png", "frames.png", "filter.png")
        )
        refuse_to_replace(out, results, "--overwrite")
    from dmpjnet.runs.evaluate import evaluate

    evaluate(values["checkpoint"], out, overrides, values["trainer"])
