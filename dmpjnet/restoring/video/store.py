"""Finished segments on disk, so that a killed job resumes and several processes can share one."""

import hashlib
import shutil
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

import imagecodecs
import numpy as np

from dmpjnet.storage import atomic

#: Changes are whole multiples of this, stored or not, so that a resumed job gives the same result.
STEP = 1 / 16
_VERSION = 1  # part of every key: a segment of another version is made again
BYTES_A_VALUE = 1.5


class Done(NamedTuple):
    """What became of a segment."""

    #: (frame, height, width, channel) int16, in `STEP`s; None if it is left as it is.
    changes: np.ndarray | None
    #: The amount of damage that was found.
    found: float


class Store:
    """A hidden folder beside the output. A segment's name is a hash of all that made it."""

    def __init__(self, target: Path) -> None:
        self.folder = target.with_name(f".{target.name[:80]}.segments")

    def has(self, key: object) -> bool:
        """Whether a segment is there, and whole."""
        with suppress(OSError, zipfile.BadZipFile), zipfile.ZipFile(self._path(key)) as archive:
            return archive.testzip() is None
        return False

    def load(self, key: object, shape: tuple[int, ...]) -> Done:
        """A segment that `has` vouched for."""
        with zipfile.ZipFile(self._path(key)) as archive:
            changes = np.empty(shape, "<i2") if archive.namelist()[1:] else None
            for index, frame in enumerate(() if changes is None else changes):
                frame.flat = np.frombuffer(imagecodecs.zstd_decode(archive.read(str(index))), "<i2")
            return Done(changes, float(archive.read("found")))

    def save(self, key: object, done: Done) -> None:
        """Keep a segment."""
        with atomic(self._path(key)) as draft, zipfile.ZipFile(draft, "w") as archive:
            archive.writestr("found", repr(done.found))
            for index, frame in enumerate(() if done.changes is None else done.changes):
                archive.writestr(
                    str(index), imagecodecs.zstd_encode(frame.astype("<i2").tobytes(), 1)
                )

    def room(self) -> int:
        """The bytes that it may take: most of what is free, and what it has already."""
        self.folder.mkdir(parents=True, exist_ok=True)
        taken = sum(path.stat().st_size for path in self.folder.glob("[!.]*.zip"))
        return shutil.disk_usage(self.folder).free * 2 // 3 + taken

    @contextmanager
    def until_written(self, target: Path) -> Iterator[Path]:
        """Yield a draft of `target`. Once that is complete the folder goes, and else it stays."""
        written = False
        try:
            with atomic(target, self.folder) as draft:
                yield draft
            written = True
        finally:
            if written or not any(self.folder.glob("[!.]*.zip")):
                shutil.rmtree(self.folder, ignore_errors=True)

    def _path(self, key: object) -> Path:
        return (
            self.folder / f"{hashlib.sha256(repr((_VERSION, key)).encode()).hexdigest()[:32]}.zip"
        )
