"""Decoded, resized and degraded frames in HDF5, so that footage larger than memory works."""

import hashlib
import os
from collections.abc import Callable, Iterator
from functools import lru_cache
from itertools import islice
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import torch
from scipy import sparse
from torch.nn import functional

from dmpjnet.datamodules.base import digest
from dmpjnet.datamodules.degradations.blurs import GaussianBlur
from dmpjnet.errors import DmpjnetError
from dmpjnet.formats.video.clips import Clip
from dmpjnet.formats.video.footage import open_footage
from dmpjnet.formats.video.frames import quantise
from dmpjnet.storage import cached

_TILE = 64  # chunks are tiles of a frame, so that a training crop reads little else


class CachedFrames:
    """Frames stored under a key that names everything they were made from."""

    def __init__(self, key: object, make: Callable[[], Iterator[np.ndarray]]) -> None:
        def write(path: Path) -> None:
            with h5py.File(path, "w") as file:
                for index, frame in enumerate(make()):
                    if index == 0:
                        height, width, channels = size = frame.shape
                        tile = 1, min(height, _TILE), min(width, _TILE), channels
                        stored = file.create_dataset(
                            "frames", (0, *size), frame.dtype, maxshape=(None, *size), chunks=tile
                        )
                    stored.resize(index + 1, axis=0)
                    stored[index] = frame

        def read(path: Path) -> tuple[Path, tuple[int, ...], bool]:
            with h5py.File(path) as file:
                return path, file["frames"].shape, file["frames"].dtype == np.uint16

        name = hashlib.sha256(repr(key).encode()).hexdigest()
        self.path, self.shape, self.deep = cached(f"frames/v1-{name}.h5", write, read)
        self._opened: tuple[int, Any] | None = None

    def __getitem__(self, where: Any) -> np.ndarray:
        """Frames at an index of (frame, height, width), as floats on a 0-255 scale."""
        if self._opened is None or self._opened[0] != os.getpid():  # a handle must not cross a fork
            self._opened = os.getpid(), h5py.File(self.path, rdcc_nbytes=0)["frames"]
        return self._opened[1][where].astype(np.float32) / (257 if self.deep else 1)  # 65535 / 255

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_opened": None}


class CachedVideo:
    """One video's clean frames, and its degraded ones if they differ before noise is added.

    `degraded` is a real copy or a blur to apply. `size` is the short side to shrink to, or with
    `square` the side of both; 0 keeps the size. At most `limit` frames are kept. Arrays stay in
    memory.

    Attributes:
        digests: A hash of what the video holds, and one of its real copy if it has that.
        file_digests: A hash of each file of the clean frames. An array has none.
    """

    def __init__(
        self,
        sharp: Path | np.ndarray,
        degraded: Path | np.ndarray | GaussianBlur | None,
        size: int,
        square: bool,
        limit: int | None,
    ) -> None:
        clean, contents = _decoded(sharp, size, square, limit)
        self.clean = self.degraded = clean
        self.digests = {"data": contents}
        self.file_digests = Clip(sharp, limit).file_digests if isinstance(sharp, Path) else []
        self.shape = clean.shape
        if isinstance(degraded, GaussianBlur):
            self.degraded = _blurred(clean, degraded)
        elif degraded is not None:
            self.degraded, self.digests["noisy"] = _decoded(degraded, size, square, limit)
            if self.degraded.shape != clean.shape:
                first, second = (
                    x if isinstance(x, Path) else "the array" for x in (degraded, sharp)
                )
                raise DmpjnetError(
                    f"The degraded copy ({first}) has the shape {self.degraded.shape}, but "
                    f"{second} has {clean.shape}. Their frames must match."
                )

    def __len__(self) -> int:
        return self.shape[0]

    def read(self, *where: slice) -> tuple[np.ndarray, np.ndarray]:
        """The (clean, degraded) frames at an index of (frame, height, width)."""
        clean = self.clean[where]
        return clean, clean if self.degraded is self.clean else self.degraded[where]


def _blurred(clean: CachedFrames | np.ndarray, blur: GaussianBlur) -> CachedFrames | np.ndarray:
    frames = (blur.along((0, 1), clean[index]) for index in range(clean.shape[0]))
    if isinstance(clean, np.ndarray):
        return np.stack([quantise(frame, False) for frame in frames]).astype(np.float32)
    return CachedFrames((clean.path.name, blur), lambda: (quantise(x, clean.deep) for x in frames))


def _decoded(
    source: Path | np.ndarray, size: int, square: bool, limit: int | None
) -> tuple[CachedFrames | np.ndarray, str]:
    """The frames, and a hash of what they were made from."""
    if isinstance(source, np.ndarray):
        kept = source[:limit]
        return np.stack([_resize(frame, size, square) for frame in kept]), digest(kept)

    def make() -> Iterator[np.ndarray]:
        footage = open_footage(source)
        for frame in islice(footage.frames(), limit):
            yield quantise(_resize(frame, size, square), footage.deep)

    contents = Clip(source, limit).digest  # of a folder, it covers only the frames that are kept
    return CachedFrames(
        (contents, size, square, None if source.is_dir() else limit), make
    ), contents


def _resize(frame: np.ndarray, size: int, square: bool) -> np.ndarray:
    height, width = frame.shape[:2]
    scale = min(1, size / min(height, width))
    target = (size, size) if square else (round(height * scale), round(width * scale))
    if not size or target == (height, width):
        return frame
    for side in target:  # each pass shrinks the first axis, and brings the other to the front
        rows = _bicubic(side, len(frame)) @ frame.reshape(len(frame), -1)
        frame = rows.reshape(side, *frame.shape[1:]).transpose(1, 0, 2)
    return frame


@lru_cache(maxsize=16)
def _bicubic(new: int, old: int) -> sparse.csr_array:
    """The weights of torch's antialiased resize, which a sparse product applies twice as fast."""
    identity = torch.eye(old)[None, None]
    weights = functional.interpolate(identity, (new, old), mode="bicubic", antialias=True)
    return sparse.csr_array(weights[0, 0].numpy())
