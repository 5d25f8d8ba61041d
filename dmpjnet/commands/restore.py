"""`dmpjnet restore`."""

import signal
from functools import partial
from importlib import import_module
from pathlib import Path

from dmpjnet.commands.parser import Parser
from dmpjnet.errors import DmpjnetError
from dmpjnet.formats.guards import check_file, medium_of
from dmpjnet.media import SERIES, VIDEO
from dmpjnet.reports.console import make_console
from dmpjnet.settings import DataSettings, Reading

_HOMES = {SERIES: "series.signals", VIDEO: "video.footage"}


def run(arguments: list[str]) -> None:
    parser = Parser("restore", "noisy.csv -o clean.csv", "noisy.mp4 -o clean.mp4")
    add = partial(parser.add_flag, group="files")
    add("input", metavar="INPUT", help="a signal file, a video, an image or a folder of frames")
    add("-o", "--output", required=True, metavar="PATH", help="the result, in the same format")
    add("--overwrite", action="store_true", help="replace the output if it exists")
    add = partial(parser.add_flag, group="method")
    add(
        "--checkpoint",
        metavar="NAME|PATH",
        help="a model (default: fit to the input alone; for video, the zoo's denoiser)",
    )
    add("--graph", metavar="PATH", help="a graph file")
    add("--sigma", type=float | None, metavar="X", help="the noise deviation (default: estimated)")
    parser.add_settings(Reading)
    values = parser.parse(arguments)
    settings = DataSettings.pick(values)
    source, target = (Path(values[name]).expanduser() for name in ("input", "output"))
    medium = medium_of(source)
    if medium == SERIES or not source.exists():
        check_file(source)
    _check_target(source, target, values["overwrite"], [values["graph"], values["checkpoint"]])
    restore = import_module(f"dmpjnet.restoring.{_HOMES[medium]}").restore_file
    console = make_console()
    # Taken as Ctrl-C, a polite kill also removes the unfinished draft.
    previous = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        restore(source, target, values["checkpoint"], settings, console)
    finally:
        signal.signal(signal.SIGTERM, previous)
    console.print(f"Saved {target}")


def _check_target(source: Path, target: Path, overwrite: bool, others: list[str | None]) -> None:
    inputs = [source, *(Path(other).expanduser() for other in others if other)]
    if target.exists() and any(path.exists() and path.samefile(target) for path in inputs):
        raise DmpjnetError(f"{target} is an input, which is never overwritten. Choose another -o.")
    if source.is_dir():
        if target.is_file() or (target.is_dir() and any(target.iterdir())):
            raise DmpjnetError(f"{target} exists already. Give -o a new or empty folder.")
        return
    if target.is_dir() or target.suffix.lower() != source.suffix.lower():
        raise DmpjnetError(
            f"The output keeps the input's format, so {target} must be a {source.suffix} file. "
            f"Try -o {source.stem}_restored{source.suffix}."
        )
    if target.exists() and not overwrite:
        raise DmpjnetError(f"{target} exists already. Choose another -o, or add --overwrite.")
