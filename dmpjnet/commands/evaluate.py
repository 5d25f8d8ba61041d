"""`dmpjnet evaluate`."""

from dataclasses import fields
from functools import partial

from dmpjnet.commands.parser import Parser, own_network
from dmpjnet.models.zoo import locate
from dmpjnet.settings import FOR_ONE_SERIES, Reading, Settings
from dmpjnet.training.folder import SCORING, is_first_process, output_folder, refuse_to_replace

OVERRIDES = (
    *("data", "data_dir", "graph", "noisy", "sigma", "seed", "steps", "size", "test_frames"),
    *("exclude", "distinct", "faults", "degrade", "blur", *FOR_ONE_SERIES),
    *(spec.name for spec in fields(Reading)),
)


def run(arguments: list[str]) -> None:
    parser = Parser(
        "evaluate",
        "--checkpoint dmpjfrft-adaptive.weather",
        "--checkpoint runs/mine --sigma 10 --out runs/mine-noisier",
        note="Flags that are not given keep the checkpoint's values.",
    )
    add = partial(parser.add_flag, group="model", metavar="NAME|PATH")
    add("--checkpoint", required=True, help="a zoo name, a checkpoint or a run's folder")
    parser.add_own_network("model")
    add = partial(parser.add_flag, group="output")
    add("--out", metavar="DIR", help="where metrics.json goes (default: runs/evaluate)")
    add("--overwrite", kind=bool, default=False, help="replace the results in --out")
    chosen = *OVERRIDES, "task", "protocol"
    unset = "data", "seed", "task", "protocol"
    parser.add_settings(Settings, (*chosen, "trainer", "save_predictions", "metrics"), unset=unset)
    values = parser.parse(arguments)
    values["exclude"] = values["exclude"] or None
    overrides = {name: values[name] for name in chosen if values[name] is not None}
    overrides = {name: value for name, value in overrides.items() if value is not False}
    Settings.pick(overrides | {"metrics": values["metrics"]})  # checks them before torch loads
    loading = own_network(values) | {"metrics": values["metrics"]}
    locate(values["checkpoint"])
    out = output_folder(values["out"], "evaluate")
    if is_first_process():
        refuse_to_replace(out, () if values["overwrite"] else SCORING)
    from dmpjnet.training.evaluate import evaluate

    trainer, predictions = values["trainer"], values["save_predictions"]
    evaluate(values["checkpoint"], out, overrides, trainer, predictions, **loading)
