"""Decoded, resized and degraded frames in HDF5, so that footage larger than memory works."""

import hashlib
import os
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import torch
from torch.nn import functional

from dmpjnet.datamodules.degradations import GaussianBlur
from dmpjnet.errors import DmpjnetError
from dmpjnet.formats.frames import Footage, quantise
from dmpjnet.storage import cached

_TILE = 64  # chunks are tiles of a frame, so that a training crop reads little else


class CachedVideo:
    """One video's "clean" frames, and its "degraded" ones if they differ before noise is added.

    `blurred` is real blurred footage or a blur to apply. `size` is the short side to shrink to, or
    with `square` the side of both; 0 keeps the size. At most `limit` frames are kept.
    """

    def __init__(
        self,
        sharp: Footage,
        blurred: Footage | GaussianBlur | None,
        size: int,
        square: bool,
        limit: int | None,
    ) -> None:
        self.paired = blurred is not None
        files = sharp.files + (blurred.files if isinstance(blurred, Footage) else [])
        stamps = [(str(p.resolve()), p.stat().st_size, p.stat().st_mtime_ns) for p in files]
        blur = blurred if isinstance(blurred, GaussianBlur) else None
        key = hashlib.sha256(repr((stamps, blur, size, square, limit)).encode()).hexdigest()

        def resized(footage: Footage) -> Iterator[np.ndarray]:
            return (_resize(frame, size, square) for frame in islice(footage.frames(), limit))

        def write(path: Path) -> None:
            with h5py.File(path, "w") as file:
                clean = _store(file, "clean", resized(sharp), sharp)
                if isinstance(blurred, Footage):
                    degraded = _store(file, "degraded", resized(blurred), blurred)
                    if degraded.shape != clean.shape:
                        raise DmpjnetError(
                            f"{blurred.path} has the shape {degraded.shape}, but {sharp.path} has "
                            f"{clean.shape}. Sharp and blurred frames must match."
                        )
                elif blur:
                    _store(file, "degraded", (blur(_to_float(frame)) for frame in clean), sharp)

        def read(path: Path) -> tuple[Path, tuple[int, ...]]:
            with h5py.File(path) as file:
                return path, file["clean"].shape

        self.path, self.shape = cached(f"frames/v1-{key}.h5", write, read)
        self._opened: tuple[int, dict[str, Any]] | None = None

    def __len__(self) -> int:
        return self.shape[0]

    def read(self, *where: slice) -> tuple[np.ndarray, np.ndarray]:
        """The (clean, degraded) frames at an index of (frame, height, width), on a 0-255 scale."""
        if self._opened is None or self._opened[0] != os.getpid():  # a handle must not cross a fork
            self._opened = os.getpid(), dict(h5py.File(self.path, rdcc_nbytes=0))
        arrays = self._opened[1]
        clean = _to_float(arrays["clean"][where])
        return clean, _to_float(arrays["degraded"][where]) if self.paired else clean

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_opened": None}


def _store(file: h5py.File, name: str, frames: Iterator[np.ndarray], origin: Footage) -> Any:
    for index, frame in enumerate(frames):
        if index == 0:
            height, width, channels = frame.shape
            stored = file.create_dataset(
                name,
                (0, *frame.shape),
                np.uint16 if origin.deep else np.uint8,
                maxshape=(None, *frame.shape),
                chunks=(1, min(height, _TILE), min(width, _TILE), channels),
            )
        stored.resize(index + 1, axis=0)
        stored[index] = quantise(frame, stored.dtype == np.uint16)
    return file[name]


def _to_float(samples: np.ndarray) -> np.ndarray:
    return samples.astype(np.float32) / (1 if samples.dtype == np.uint8 else 257)


def _resize(frame: np.ndarray, size: int, square: bool) -> np.ndarray:
    height, width = frame.shape[:2]
    scale = min(1, size / min(height, width))
    target = (size, size) if square else (round(height * scale), round(width * scale))
    if not size or target == (height, width):
        return frame
    image = torch.from_numpy(np.ascontiguousarray(frame))[None].permute(0, 3, 1, 2)
    resized = functional.interpolate(image, target, mode="bicubic", antialias=True)
    return resized[0].permute(1, 2, 0).numpy()
