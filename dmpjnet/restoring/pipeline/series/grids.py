"""The (time, node) arrays that a series is worked on in."""

import math
import os
import shutil
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from itertools import count
from pathlib import Path
from threading import Lock
from typing import Any

import h5py
import numpy as np

from dmpjnet.errors import DmpjnetError
from dmpjnet.formats.series.signal_file import with_rows

#: A (time, node) array, in memory or on disk. Only slices of it are ever taken.
Grid = Any
_TILE = 1024, 8  # a sensor's whole series, and a chunk of all sensors, both read quickly
_OVERHEAD, _TILE_OVERHEAD = 2**20, 256  # bytes, ample for what HDF5 notes on a file and a tile
_CACHE_BYTES = 2**20  # for each grid; newer releases of HDF5 would take eight times as much


class Grids(ExitStack):
    """Makes grids of one length. On disk, where they last until it closes, they take no memory."""

    def __init__(self, steps: int, on_disk: bool) -> None:
        super().__init__()
        self.steps, self._names = steps, count()
        self._file: Any = None
        self._reserved, self._lock = _OVERHEAD, Lock()
        if on_disk:
            folder = self.enter_context(tempfile.TemporaryDirectory(prefix="dmpjnet-"))
            self._path = Path(folder, "grids.h5")
            self._check_room(_OVERHEAD)
            self._file = self.enter_context(h5py.File(self._path, "w", rdcc_nbytes=_CACHE_BYTES))

    def new(self, columns: int, dtype: type = np.float64, fill: float = np.nan) -> Grid:
        """Make a grid that holds `fill` throughout."""
        shape = self.steps, columns
        if self._file is None:
            return np.full(shape, fill, dtype, order="F")  # most stages go sensor by sensor
        tile = tuple(map(min, shape, _TILE))
        name = str(next(self._names))
        tiles = math.prod(-(-size // side) for size, side in zip(shape, tile, strict=True))
        self._reserve(tiles * (math.prod(tile) * np.dtype(dtype).itemsize + _TILE_OVERHEAD))
        return self._file.create_dataset(name, shape, dtype, chunks=tile, fillvalue=fill)

    def _reserve(self, size: int) -> None:
        """Claim the disk for a grid before it is written, since HDF5 crashes on a full one."""
        with self._lock, self._path.open("r+b") as file:
            self._reserved += size
            self._check_room(self._reserved - self._path.stat().st_size)
            if hasattr(os, "posix_fallocate"):
                os.posix_fallocate(file.fileno(), 0, self._reserved)

    def _check_room(self, size: int) -> None:
        if shutil.disk_usage(self._path.parent).free < size:
            raise DmpjnetError(
                f"The temporary folder {self._path.parent.parent} is too full for the work, which "
                "takes about 40 bytes a reading. Free some space, or set TMPDIR to another folder."
            )


def chunks_of(grid: Grid, length: int) -> Iterator[np.ndarray]:
    """Yield consecutive chunks of time."""
    return (grid[start : start + length] for start in range(0, len(grid), length))


def fill_from(grid: Grid, chunks: Iterable[np.ndarray]) -> None:
    """Write consecutive chunks of time, from the start."""
    for rows, chunk in with_rows(chunks):
        grid[rows] = chunk
