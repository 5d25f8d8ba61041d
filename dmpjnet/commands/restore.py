"""`dmpjnet restore`."""

import os
from functools import partial
from pathlib import Path

from dmpjnet.commands.parser import Parser, own_network
from dmpjnet.errors import DmpjnetError
from dmpjnet.reports.console import make_console
from dmpjnet.restoring.job import Job, interrupted_by_sigterm
from dmpjnet.restoring.settings import Cleaning, of_method
from dmpjnet.restoring.targets import process_rank
from dmpjnet.settings import of_output


def run(arguments: list[str]) -> int:
    parser = Parser(
        "restore",
        "station.csv -o clean.csv --report report.html",
        "river.csv -o clean.csv --events events.csv --regular",
        "air.csv -o filled.csv --only gaps --missing -200,M --bounds rh=0:100",
        "noisy.mp4 --preview --strength 0.7",
        "noisy.mp4 -o clean.mp4",
        "day1.csv day2.csv -o restored/",
    )
    add = partial(parser.add_flag, group="input")
    add(
        "input",
        metavar="INPUT",
        nargs="+",
        help="signal files, videos, images or folders of frames",
    )
    add = partial(parser.add_flag, group=of_output.title)
    add(
        "-o",
        "--output",
        metavar="PATH",
        help="where the result goes, in the input's format; for several inputs, a folder",
    )
    add = partial(parser.add_flag, group=of_method.title, metavar="NAME|PATH")
    add("--checkpoint", help="a model, or none for no neural network (default: the universal one)")
    parser.add_own_network(of_method.title)
    parser.add_settings(Cleaning, skip=["model"])
    values = parser.parse(arguments)
    if own_network(values) and values["checkpoint"] in (None, "none"):
        raise DmpjnetError("--model names the network of a --checkpoint. Add one, or drop --model.")
    settings, output, checkpoint = Cleaning.pick(values), values["output"], values["checkpoint"]
    sources = [Path(name).expanduser() for name in values["input"]]
    console = make_console(quiet=process_rank()[0] > 0)
    with interrupted_by_sigterm():
        if not (sources[1:] or _is_folder_for(sources[0], output, settings)):
            Job(sources[0], output, checkpoint, settings).run(console)
            return 0
        if not (output or settings.dry_run):
            raise DmpjnetError("Name a folder for the results with -o, or add --dry-run.")
        from dmpjnet.restoring.many import restore_all

        return restore_all(sources, Path(output or "").expanduser(), checkpoint, settings, console)


def _is_folder_for(source: Path, output: str | None, settings: Cleaning) -> bool:
    """Whether -o is a folder for one file, as when a pattern matches only one."""
    return (
        bool(output and output.endswith(("/", os.sep)))
        and source.is_file()
        and not settings.preview
    )
