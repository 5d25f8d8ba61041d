"""Where results may be written. Importing this needs no torch, so a mistake is told at once."""

import os
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from dmpjnet.errors import DmpjnetError
from dmpjnet.restoring.settings import Cleaning

_PROBE = 4096  # bytes; a full disk still takes an empty file


def process_rank() -> tuple[int, int]:
    """This process's number among those that torchrun started, and how many those are."""
    if "TORCHELASTIC_RUN_ID" not in os.environ:  # a cluster may set the others for its own ends
        return 0, 1
    return int(os.environ["RANK"]), int(os.environ["WORLD_SIZE"])


@contextmanager
def alone() -> Iterator[None]:
    """Within this block, a process of torchrun's restores its files by itself."""
    run = os.environ.pop("TORCHELASTIC_RUN_ID", None)
    try:
        yield
    finally:
        os.environ.update({} if run is None else {"TORCHELASTIC_RUN_ID": run})


def preview_path(source: Path, output: str | None, overwrite: bool) -> Path:
    """Where the picture of --preview goes: to -o if that is a PNG file, and else beside it."""
    named = Path(output).expanduser() if output else Path(source.resolve().name)
    is_named = output and named.suffix.lower() == ".png"
    picture = named if is_named else named.with_name(f"{named.stem}_preview.png")
    if _is_among(picture, [source]) or picture.is_dir() or (picture.exists() and not overwrite):
        raise DmpjnetError(f"{picture} exists already. Choose another -o, or add --overwrite.")
    check_writable(picture)
    return picture


def check_output(source: Path, target: Path, overwrite: bool, inputs: Sequence[Path]) -> None:
    """Refuse an output that is one of the `inputs`, is in the way, or is of another format."""
    if _is_among(target, inputs):
        raise DmpjnetError(f"{target} is an input, which is never overwritten. Choose another -o.")
    check_writable(target)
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
        check_writable(path)
        taken.append(path)


def check_writable(path: Path) -> None:
    """Refuse a place that cannot be written to, by trying it. Nothing is left there."""
    folder = next(parent for parent in path.absolute().parents if parent.exists())
    try:
        with tempfile.TemporaryFile(dir=folder, buffering=0) as file:
            file.write(bytes(_PROBE))
    except OSError as error:
        raise DmpjnetError(
            f"{path} cannot be written ({error.strerror}). Choose another folder, or mend {folder}."
        ) from error


def _is_among(path: Path, others: Sequence[Path]) -> bool:
    there = [other for other in others if other.exists()] if path.exists() else []
    return path.resolve() in map(Path.resolve, others) or any(map(path.samefile, there))
