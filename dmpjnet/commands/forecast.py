"""`dmpjnet forecast`."""

from dataclasses import fields
from functools import partial
from pathlib import Path

from dmpjnet.commands.parser import Parser, own_network
from dmpjnet.errors import DmpjnetError
from dmpjnet.models.zoo import locate
from dmpjnet.settings import Reading, Settings

_READING = [spec.name for spec in fields(Reading)]


def run(arguments: list[str]) -> None:
    parser = Parser(
        "forecast",
        "flows.csv --checkpoint runs/flows -o next.csv",
        note="It writes a row for each step of the horizon. Train the model with --task forecast.",
    )
    parser.add_flag("file", metavar="FILE", group="data", help="the series, up to its latest step")
    text = "without dates: how many steps after the start of the training data FILE starts"
    parser.add_flag("--first-step", kind=int, metavar="N", group="data", help=text)
    text = "a checkpoint or a run's folder"
    parser.add_flag("--checkpoint", required=True, metavar="PATH", group="model", help=text)
    parser.add_own_network("model")
    add = partial(parser.add_flag, group="output")
    add("-o", "--output", required=True, metavar="FILE", help="a .csv file")
    add("--overwrite", kind=bool, default=False, help="replace the file if it exists")
    parser.add_settings(Settings, ("graph", *_READING))
    values = parser.parse(arguments)
    source, target = Path(values["file"]).expanduser(), Path(values["output"]).expanduser()
    if target.suffix.lower() != ".csv" or target.is_dir():
        raise DmpjnetError(f"{target} must be a file that ends in .csv.")
    if target.resolve() == source.resolve():
        raise DmpjnetError(f"{target} is the series itself. Choose another name.")
    if target.exists() and not values["overwrite"]:
        raise DmpjnetError(f"{target} exists already. Choose another name, or add --overwrite.")
    locate(values["checkpoint"])
    loading = own_network(values)
    from dmpjnet.training.forecast import write_forecast

    reading = {name: values[name] for name in _READING if name in parser.given}
    given = values["file"], values["graph"], values["first_step"]
    write_forecast(values["checkpoint"], target, *given, reading, **loading)
