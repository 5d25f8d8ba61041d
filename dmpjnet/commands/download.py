"""`dmpjnet download`."""

from dmpjnet.commands.parser import Parser
from dmpjnet.datamodules.catalogue import find_dataset, list_datasets, locate_data
from dmpjnet.datamodules.download import fetch
from dmpjnet.reports.console import make_console, make_progress
from dmpjnet.settings import Settings


def run(arguments: list[str]) -> None:
    parser = Parser("download", "pemsd7m pems08 sst", "sst --data-dir datasets")
    offered = ", ".join(list_datasets())
    parser.add_flag("names", nargs="+", metavar="NAME", group="data", help=offered)
    parser.add_settings(Settings, ["data_dir"])
    values = parser.parse(arguments)
    console, data_dir = make_console(), values["data_dir"]
    for name, dataset in [(name, find_dataset(name)) for name in values["names"]]:
        # Of one that cannot be fetched unattended, `locate_data` says where to get it.
        place = dataset.folder(name, data_dir) if dataset.downloads else locate_data(name, data_dir)
        for download in dataset.downloads:
            with make_progress(console) as progress:
                fetch(download, place, progress)
        console.print(f"{name}: {place}" + f"\nCredit: {dataset.credit}" * bool(dataset.credit))
