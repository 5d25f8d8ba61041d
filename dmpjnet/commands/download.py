"""`dmpjnet download`."""

from dmpjnet.commands.parser import Parser
from dmpjnet.datamodules import trades
from dmpjnet.datamodules.catalogue import CORPUS, DATASETS, FOOTAGE, NAMES, data_root, locate_data
from dmpjnet.datamodules.download import fetch
from dmpjnet.errors import check_name
from dmpjnet.reports.console import make_console, make_progress
from dmpjnet.settings import Settings


def run(arguments: list[str]) -> None:
    parser = Parser("download", "pemsd7m pems08 sst", "sst --data-dir datasets")
    offered = "pemsd7m, pems08, sst, aqi36, or corpus for the records that `universal` trains on"
    parser.add_flag("names", nargs="+", metavar="NAME", group="data", help=offered)
    parser.add_settings(Settings, ["data_dir"])
    values = parser.parse(arguments)
    for name in values["names"]:
        check_name("dataset", name, NAMES)
    console = make_console()
    for name in values["names"]:
        folder = data_root(values["data_dir"]) / (trades.FOLDER if name == CORPUS else name)
        downloads = DATASETS[name].downloads if name in DATASETS else ()
        with make_progress(console) as progress:
            for download in trades.downloads() if name == CORPUS else downloads:
                fetch(download, folder, progress)
        # For footage, which cannot be fetched unattended, this says where to get it.
        console.print(
            f"{name}: {folder if name == CORPUS else locate_data(name, values['data_dir'])}"
        )
        if name not in FOOTAGE:
            console.print(f"Credit: {trades.CREDIT if name == CORPUS else DATASETS[name].credit}")
