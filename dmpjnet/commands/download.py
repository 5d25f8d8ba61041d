"""`dmpjnet download`."""

from dmpjnet.commands.parser import Parser
from dmpjnet.datamodules.catalogue import DATASETS, FOOTAGE, data_root, locate_data
from dmpjnet.datamodules.download import fetch
from dmpjnet.errors import check_name
from dmpjnet.reports.console import make_console, make_progress
from dmpjnet.settings import Settings


def run(arguments: list[str]) -> None:
    parser = Parser("download", "pemsd7m pems08 sst", "sst --data-dir datasets")
    offered = "pemsd7m, pems08, sst or aqi36"
    parser.add_flag("names", nargs="+", metavar="NAME", group="data", help=offered)
    parser.add_settings(Settings, ["data_dir"])
    values = parser.parse(arguments)
    for name in values["names"]:
        check_name("dataset", name, DATASETS | FOOTAGE)
    console = make_console()
    for name in values["names"]:
        with make_progress(console) as progress:
            for download in DATASETS[name].downloads if name in DATASETS else ():
                fetch(download, data_root(values["data_dir"]) / name, progress)
        # For footage, which cannot be fetched unattended, this says where to get it.
        console.print(f"{name}: {locate_data(name, values['data_dir'])}")
        if name in DATASETS:
            console.print(f"Credit: {DATASETS[name].credit}")
