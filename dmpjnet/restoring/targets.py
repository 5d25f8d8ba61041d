"""Where results may be written. Importing this needs no torch, so a mistake is told at once."""

import os
from collections.abc import Sequence
from pathlib import Path

from dmpjnet.errors import DmpjnetError
from dmpjnet.settings import Cleaning


def process_rank() -> tuple[int, int]:
    """This process's number among those that torchrun started, and how many those are."""
    if "TORCHELASTIC_RUN_ID" not in os.environ:  # a cluster may set the others for its own ends
        return 0, 1
    return int(os.environ["RANK"]), int(os.environ["WORLD_SIZE"])


def preview_path(source: Path, output: str | None, overwrite: bool) -> Path:
    """Where the picture of --preview goes: to -o if that is a PNG file, and else beside it."""
    named = Path(output).expanduser() if output else Path(source.resolve().name)
    is_named = output and named.suffix.lower() == ".png"
    picture = named if is_named else named.with_name(f"{named.stem}_preview.png")
    if _is_among(picture, [source]) or picture.is_dir() or (picture.exists() and not overwrite):
        raise DmpjnetError(f"{picture} exists already. Choose another -o, or add --overwrite.")
    return picture


def check_output(source: Path, target: Path, overwrite: bool, inputs: Sequence[Path]) -> None:
    """Refuse an output that is one of the `inputs`, is in the way, or is of another format."""
    if _is_among(target, inputs):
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


def check_records(settings: Cleaning, others: Sequence[Path]) -> None:
    """Refuse a --flags, --events or --report file that is in the way, or is one of the `others`."""
    taken = list(others)
    for flag, name in settings.records.items():
        path = Path(name).expanduser()
        if _is_among(path, taken):
            raise DmpjnetError(f"{flag} {path} is another file of this run. Choose a new name.")
        if path.is_dir() or (path.exists() and not settings.overwrite):
            raise DmpjnetError(f"{path} exists already. Choose another {flag}, or add --overwrite.")
        taken.append(path)


def _is_among(path: Path, others: Sequence[Path]) -> bool:
    there = [other for other in others if other.exists()] if path.exists() else []
    return path.resolve() in map(Path.resolve, others) or any(map(path.samefile, there))
