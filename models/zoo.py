"""Published weights and their manifest. Listing them needs no torch."""

import hashlib
import json
import os
from pathlib import Path
from typing import Any

from dmpjnet import checkpoints
from dmpjnet.errors import DmpjnetError, suggestion

FOLDER = Path(checkpoints.__file__).parent
MANIFEST_VERSION = 1
# What `restore` uses unless it is given a checkpoint.
SERIES_MODEL, VIDEO_MODEL = "universal.corpus", "universal.video-denoise"
DEBLUR_MODEL = "universal.video-deblur"


def entries() -> dict[str, dict[str, Any]]:
    """Read the manifest's entries, by name."""
    return json.loads((FOLDER / "manifest.json").read_text(encoding="utf-8"))["entries"]


def list_pretrained() -> list[str]:
    """List the published checkpoints, which ship in the package.

    Returns:
        The names that `load_pretrained` takes, each `<model>.<data>`.

    Example:
        >>> [name for name in list_pretrained() if name.startswith("universal.video")]
        ['universal.video-denoise', 'universal.video-deblur']
    """
    return list(entries())


def is_video(name: str) -> bool:
    """Whether an entry restores video, as its name says."""
    return name.partition(".")[2].startswith("video-")


def sha256(path: Path) -> str:
    """The hash that the manifest records of a file."""
    return hashlib.sha256(path.read_bytes()).hexdigest()


def locate(name_or_path: str | os.PathLike[str]) -> Path:
    """Find the file of a zoo name, whose hash is checked, of a path, or of a run's folder."""
    name, published = os.fspath(name_or_path), entries()
    if name in published:
        path = FOLDER / f"{name}.ckpt"
        if not path.is_file() or sha256(path) != published[name]["sha256"]:
            raise DmpjnetError(
                f"{path} is missing or does not match its published SHA-256. Reinstall dmpjnet."
            )
        return path
    path = Path(name).expanduser()
    path = path / "best.ckpt" if path.is_dir() else path
    if not path.is_file():
        raise DmpjnetError(
            f"There is no checkpoint file or zoo entry '{path}'.{suggestion(name, published)} "
            "'dmpjnet zoo' lists the entries."
        )
    return path
