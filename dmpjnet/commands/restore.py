"""`dmpjnet restore`."""

import signal
from pathlib import Path

from dmpjnet.commands.parser import Parser
from dmpjnet.errors import DmpjnetError
from dmpjnet.formats.guards import check_file, is_footage
from dmpjnet.runs import report
from dmpjnet.settings import DataSettings, Reading


def run(arguments: list[str]) -> None:
    parser = Parser("restore")
    parser.add_text("input", help="a signal file, a video, an image or a folder of frames")
    parser.add_text(
        "-o", "--output", required=True, help="where the result goes, in the same format"
    )
    parser.add_text(
        "--checkpoint",
        metavar="NAME|PATH",
        help="default: fit to the input alone; for video, the zoo's denoiser",
    )
    parser.add_text("--graph", metavar="PATH", help="a graph file")
    parser.add_argument(
        "--sigma", type=float | None, help="the noise deviation (default: estimated)"
    )
    parser.add_argument("--overwrite", action="store_true", help="replace the output if it exists")
    parser.add_settings(Reading)
    values = parser.parse(arguments)
    settings = DataSettings.pick(values)
    source, target = (Path(values[name]).expanduser() for name in ("input", "output"))
    if not is_footage(source) or not source.exists():
        check_file(source)
    _check_target(source, target, values["overwrite"], [values["graph"], values["checkpoint"]])
    from dmpjnet.runs.restore_file import restore_footage, restore_signal

    console = report.make_console()
    restore = restore_footage if is_footage(source) else restore_signal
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
