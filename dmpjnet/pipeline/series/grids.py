"""The (time, node) arrays that a series is worked on in."""

import tempfile
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from itertools import count
from typing import Any, Self

import h5py
import numpy as np

from dmpjnet.formats.series.signal_file import with_rows

#: A (time, node) array, in memory or on disk. Only slices of it are ever taken.
Grid = Any
_TILE = 1024, 8  # a sensor's whole series, and a stretch of all sensors, both read quickly
_CACHE_BYTES = 2**20  # for each grid; newer releases of HDF5 would take eight times as much


class Grids:
    """Makes grids of one length. On disk, memory does not grow with it."""

    def __init__(self, steps: int, on_disk: bool) -> None:
        self.steps, self._stack, self._names = steps, ExitStack(), count()
        self._file: Any = None
        if on_disk:
            folder = self._stack.enter_context(tempfile.TemporaryDirectory(prefix="dmpjnet-"))
            file = h5py.File(f"{folder}/grids.h5", "w", rdcc_nbytes=_CACHE_BYTES)
            self._file = self._stack.enter_context(file)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    def new(self, columns: int, dtype: type = np.float64, fill: float = np.nan) -> Grid:
        """Make a grid that holds `fill` throughout."""
        shape = self.steps, columns
        if self._file is None:
            return np.full(shape, fill, dtype, order="F")  # most stages go sensor by sensor
        tile = tuple(map(min, shape, _TILE))
        name = str(next(self._names))
        return self._file.create_dataset(name, shape, dtype, chunks=tile, fillvalue=fill)


def chunks_of(grid: Grid, length: int) -> Iterator[np.ndarray]:
    """Yield consecutive stretches of time."""
    return (grid[start : start + length] for start in range(0, len(grid), length))


def fill_from(grid: Grid, chunks: Iterable[np.ndarray]) -> None:
    """Write consecutive stretches of time, from the start."""
    for rows, chunk in with_rows(chunks):
        grid[rows] = chunk
