"""`dmpjnet download`."""

from collections.abc import Sequence

from dmpjnet.commands.parser import Parser
from dmpjnet.datamodules.catalogue import (
    CORPUS,
    DATASETS,
    FOOTAGE,
    NAMES,
    PHOTOS,
    Download,
    data_root,
    locate_data,
)
from dmpjnet.datamodules.download import fetch
from dmpjnet.errors import check_name
from dmpjnet.reports.console import make_console, make_progress
from dmpjnet.restoring.simulators import photos, trades
from dmpjnet.settings import Settings


def run(arguments: list[str]) -> None:
    parser = Parser("download", "pemsd7m pems08 sst", "sst --data-dir datasets")
    offered = (
        "pemsd7m, pems08, sst, aqi36, etth1; or corpus and photos, which `universal` trains on"
    )
    parser.add_flag("names", nargs="+", metavar="NAME", group="data", help=offered)
    parser.add_settings(Settings, ["data_dir"])
    values = parser.parse(arguments)
    for name in values["names"]:
        check_name("dataset", name, (*NAMES, PHOTOS))
    console = make_console()
    for name in values["names"]:
        if name in FOOTAGE:  # it cannot be fetched unattended, so this says where to get it
            console.print(f"{name}: {locate_data(name, values['data_dir'])}")
            continue
        subfolder, downloads, credit = _sources(name)
        folder = data_root(values["data_dir"]) / subfolder
        for download in downloads:
            with make_progress(console) as progress:
                fetch(download, folder, progress)
        place = folder if name not in DATASETS else locate_data(name, values["data_dir"])
        console.print(f"{name}: {place}\nCredit: {credit}")


def _sources(name: str) -> tuple[str, Sequence[Download], str]:
    """Give a dataset's folder, its files and its credit."""
    if name == CORPUS:
        return trades.FOLDER, trades.downloads(), trades.CREDIT
    if name == PHOTOS:
        return name, photos.downloads(), photos.CREDIT
    return name, DATASETS[name].downloads, DATASETS[name].credit
