"""`dmpjnet export`."""

from functools import partial
from pathlib import Path

from dmpjnet.commands.parser import Parser, own_network
from dmpjnet.errors import DmpjnetError
from dmpjnet.models.zoo import locate
from dmpjnet.reports.console import make_console


def run(arguments: list[str]) -> None:
    parser = Parser(
        "export",
        "dmpjfrft-i-i.weather -o model.onnx",
        "runs/mine -o model.pt2",
        note="The file takes (windows, sigma) in the data's units, in batches of any size.",
    )
    text = "a zoo name, a checkpoint or a run's folder"
    parser.add_flag("checkpoint", metavar="NAME|PATH", group="model", help=text)
    parser.add_own_network("model")
    add = partial(parser.add_flag, group="output")
    add("-o", "--output", required=True, metavar="FILE", help="a .onnx or a .pt2 file")
    add("--overwrite", kind=bool, default=False, help="replace the file if it exists")
    values = parser.parse(arguments)
    target = Path(values["output"]).expanduser()
    if target.suffix.lower() not in (".onnx", ".pt2") or target.is_dir():
        raise DmpjnetError(
            f"{target} must be a file that ends in .onnx, or in .pt2 for torch.export."
        )
    if target.exists() and not values["overwrite"]:
        raise DmpjnetError(f"{target} exists already. Choose another name, or add --overwrite.")
    locate(values["checkpoint"])
    loading = own_network(values)
    from dmpjnet.exporting.files import export

    usage = export(values["checkpoint"], target, **loading)
    make_console().print(f"Saved {target}\n{usage}")
