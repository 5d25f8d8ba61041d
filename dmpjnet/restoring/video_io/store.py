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

from dmpjnet.restoring.pipeline.video.stages import Correction, planar
from dmpjnet.storage import atomic

_VERSION = 2  # part of every key: a segment of another version is made again
BYTES_A_VALUE = 1.5  # the room that a compressed change is allowed


class Store:
    """A hidden folder beside the output. A segment's name is a hash of all that made it."""

    def __init__(self, target: Path) -> None:
        self.folder = target.with_name(f".{target.name[:80]}.segments")
        self._from_before = set(self.folder.glob("[!.]*.zip"))

    def load(self, key: object, shape: tuple[int, ...]) -> Correction | None:
        """Read a segment whose changes have this shape, or None if it is absent or damaged."""
        with suppress(OSError, KeyError, BadZipFile), ZipFile(self._path(key)) as archive:
            steps = planar(shape[0], shape[1:], torch.int16) if archive.namelist()[1:] else None
            for index, frame in enumerate(() if steps is None else steps.movedim(3, 1).numpy()):
                packed = imagecodecs.zstd_decode(archive.read(str(index)))
                frame[:] = np.frombuffer(packed, "<i2").reshape(frame.shape)
            return Correction(steps, *map(float, archive.read("found").split()))
        return None

    def has(self, key: object) -> bool:
        """Whether a segment was saved. It may have been damaged since."""
        return self._path(key).is_file()

    def is_from_before(self, key: object) -> bool:
        """Whether an earlier job saved a segment, and not another process of this one."""
        return self._path(key) in self._from_before

    def save(self, key: object, correction: Correction) -> None:
        """Write a segment: the amount of its damage, and each frame's compressed changes."""
        steps, damage, certainty = correction
        with atomic(self._path(key)) as draft, ZipFile(draft, "w") as archive:
            archive.writestr("found", f"{damage!r} {certainty!r}")
            for index, frame in enumerate(() if steps is None else steps.movedim(3, 1).numpy()):
                packed = imagecodecs.zstd_encode(frame.astype("<i2", copy=False).tobytes(), 1)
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
