"""Finished segments on disk, so that a killed job resumes and several processes can share one."""

import hashlib
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from zipfile import BadZipFile, ZipFile

import imagecodecs
import numpy as np
import torch

from dmpjnet.pipeline.video.stages import Correction
from dmpjnet.storage import atomic

_VERSION = 1  # part of every key: a segment of another version is made again
BYTES_A_VALUE = 1.5  # the room that a compressed change is allowed


class Store:
    """A hidden folder beside the output. A segment's name is a hash of all that made it."""

    def __init__(self, target: Path) -> None:
        self.folder = target.with_name(f".{target.name[:80]}.segments")

    def load(self, key: object, shape: tuple[int, ...]) -> Correction | None:
        """Read a segment whose changes have this shape, or None if it is absent or damaged."""
        with suppress(OSError, KeyError, BadZipFile), ZipFile(self._path(key)) as archive:
            steps = torch.empty(shape, dtype=torch.int16) if archive.namelist()[1:] else None
            for index, frame in enumerate(() if steps is None else steps.numpy()):
                frame.flat = np.frombuffer(imagecodecs.zstd_decode(archive.read(str(index))), "<i2")
            return Correction(steps, float(archive.read("found")))
        return None

    def save(self, key: object, correction: Correction) -> None:
        """Write a segment: the amount of its damage, and each frame's compressed changes."""
        steps, damage = correction
        with atomic(self._path(key)) as draft, ZipFile(draft, "w") as archive:
            archive.writestr("found", repr(damage))
            for index, frame in enumerate(() if steps is None else steps.numpy()):
                packed = imagecodecs.zstd_encode(frame.astype("<i2").tobytes(), 1)
                archive.writestr(str(index), packed)

    def room(self) -> int:
        """The bytes that the store may take: two thirds of the free space, and what it has."""
        self.folder.mkdir(parents=True, exist_ok=True)
        taken = sum(path.stat().st_size for path in self.folder.glob("[!.]*.zip"))
        return shutil.disk_usage(self.folder).free * 2 // 3 + taken

    @contextmanager
    def until_written(self, target: Path) -> Iterator[Path]:
        """Yield a draft of `target`. The segments are deleted only once that is complete."""
        written = False
        try:
            with atomic(target, self.folder) as draft:
                yield draft
            written = True
        finally:
            if written or not any(self.folder.glob("[!.]*.zip")):
                shutil.rmtree(self.folder, ignore_errors=True)

    def _path(self, key: object) -> Path:
        digest = hashlib.sha256(repr((_VERSION, key)).encode()).hexdigest()
        return self.folder / f"{digest[:32]}.zip"
