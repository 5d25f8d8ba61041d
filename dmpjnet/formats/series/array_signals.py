"""Signals in files of arrays."""

import math
import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from dmpjnet.errors import DmpjnetError, check_name, some
from dmpjnet.formats.containers import cells, stamps
from dmpjnet.formats.containers.arrays import Arrays, Hdf5, open_arrays
from dmpjnet.formats.containers.number_types import LARGEST_EXACT, TOO_LARGE
from dmpjnet.formats.containers.pandas_index import dates_of
from dmpjnet.formats.graphs.graph_file import GRAPH_ARRAYS, ID_ARRAYS, graph_in
from dmpjnet.formats.guards import check_sensors
from dmpjnet.formats.series import timeline
from dmpjnet.formats.series.axes import check_time_first
from dmpjnet.formats.series.signal_file import SignalFile, gaps_as_nan, nodes_come_first, with_rows
from dmpjnet.settings import Reading

_SIGNAL_ARRAYS = ("data", "signal", "values", "x")
_TIME_ARRAYS = ("time", "times", "timestamps", "dates")
#: The rows and columns that show which axis is time. With channels, a row is followed to its end,
#: unless it is so long that it is rather a sensor's whole record.
_CORNER, _LONGEST_ROW = 300, 10_000


class ArraySignal(SignalFile):
    """A (time, node) or (node, time) array, perhaps with channels on a last axis."""

    def __init__(self, arrays: Arrays, reading: Reading, nodes: int | None) -> None:
        super().__init__(arrays.path, reading)
        self.arrays, self.name = arrays, _signal_name(arrays, reading.key)
        shape, self.reads_in_part = arrays.shapes[self.name], arrays.reads_in_part
        self.channel = self._channel(shape)
        #: What follows the node axis in a chunk as it is stored.
        self._rest = shape[2:] if not self.channel else ()
        ids, times = (arrays.find(*names) for names in (ID_ARRAYS, _TIME_ARRAYS))
        self.has_graph = arrays.find(*GRAPH_ARRAYS) not in (None, self.name)
        if ids:
            nodes = max(arrays.shapes[ids], default=0)
        elif self.has_graph:
            nodes = graph_in(arrays, reading).nodes
        if reading.layout == "long":
            raise DmpjnetError(
                f"{self.path} is an array, and only tables can be long. Drop --layout."
            )
        self.transposed = reading.layout == "node-time"
        if reading.layout is None and not (isinstance(arrays, Hdf5) and arrays.ours):
            first = self.channel or (0,) * len(self._rest)
            corner = arrays.corner(self.name, (slice(_CORNER), slice(_CORNER), *first))
            if self._rest:
                rows = arrays.corner(self.name, (slice(_CORNER), slice(_LONGEST_ROW), slice(None)))
                check_time_first(self.path, shape, rows.real, False)
            self.transposed = nodes_come_first(self.path, shape, corner.astype(float), nodes)
        steps, self.nodes = shape[1::-1] if self.transposed else shape[:2]
        check_sensors(self.path, self.nodes * math.prod(self._rest))
        self.notes += ["read as node × time"] if self.transposed else []
        names = None
        if ids and np.prod(arrays.shapes[ids]) == self.nodes:
            names = [cells.identifier(name) for name in arrays.read(ids).ravel()]
        if self._rest:
            self._set_channels(names or range(self.nodes), range(shape[2]))
            names = names and list(map("/".join, self.pairs or ()))
            self.nodes *= shape[2]
        self._set_ids(names)
        self.types = [arrays.numeric[self.name]] * self.nodes
        self.timeline = timeline.untimed(steps)
        if times and np.prod(arrays.shapes[times]) == steps:
            self.timeline = _timeline(self.path, arrays.read(times).ravel(), reading)

    def check_copy(self) -> None:
        self.arrays.check_copy(self.name)
        if self.channel and self.types[0].is_whole:  # the other channels would be widened too
            parts = (self.arrays.read(self.name, self._where(rows)[:2]) for rows in self._spans())
            if any((np.abs(part.astype(float)) >= LARGEST_EXACT).any() for part in parts):
                self.types[0].fixed = TOO_LARGE

    @property
    def _stored_width(self) -> int:
        return self.nodes * (self.arrays.shapes[self.name][2] if self.channel else 1)

    def _channel(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        """The index of the one channel to read, or none to read all that there is."""
        chosen = self.reading.channel
        if len(shape) == 2 or (chosen is None and shape[2] > 1):
            return ()
        if (chosen or 0) >= shape[2]:
            raise DmpjnetError(
                f"{self.path} has shape {shape}, so {shape[2]} channels. Pick one with --channel, "
                f"from 0 to {shape[2] - 1}."
            )
        return (chosen or 0,)

    def _where(self, rows: slice) -> tuple[Any, ...]:
        channels = self.channel or (slice(None),) * len(self._rest)
        return *((slice(None), rows) if self.transposed else (rows, slice(None))), *channels

    def _read(self) -> Iterator[np.ndarray]:
        read = self.arrays.corner if self.stop else self.arrays.read
        for rows in self._spans():
            chunk = read(self.name, self._where(rows))
            if np.iscomplexobj(chunk):
                raise DmpjnetError(f"{self.path} holds complex numbers. Save the real part alone.")
            empty = np.isin(chunk, self.types[0].fills)
            values = gaps_as_nan(np.where(empty, np.nan, chunk))
            yield self._turned(values).reshape(-1, self.nodes)

    def write(self, target: Path, chunks: Iterable[np.ndarray]) -> None:
        records = (x.reshape(len(x), -1, *self._rest) for x in self.timeline.records(chunks))
        pieces = ((self.name, self._where(at), self._turned(x)) for at, x in with_rows(records))
        self.arrays.rewrite(target, pieces)

    def _turned(self, chunk: np.ndarray) -> np.ndarray:
        return chunk.swapaxes(0, 1) if self.transposed else chunk


class PandasFrame(SignalFile):
    """A DataFrame in pandas' fixed HDF5 format, as METR-LA is: one block for each column type."""

    reads_in_part = True

    def __init__(self, arrays: Hdf5, reading: Reading) -> None:
        super().__init__(arrays.path, reading)
        self.arrays = arrays
        if reading.key is None and len(arrays.frames) > 1:
            raise DmpjnetError(f"{self.path} holds {some(arrays.frames)}. Name one with --key.")
        group = (reading.key or arrays.frames[0]).strip("/")
        check_name(f"table of {self.path}", group, arrays.frames)
        pattern = re.compile(rf"{re.escape(group)}/block\d+_values")
        blocks = list(filter(pattern.fullmatch, arrays.shapes))
        if not blocks or set(blocks) - set(arrays.numeric) or f"{group}/axis0" not in arrays.shapes:
            raise DmpjnetError(
                f"{self.path} is no plain numeric DataFrame in pandas' fixed format. Convert it: "
                "pandas.read_hdf(FILE).to_parquet('out.parquet')."
            )
        names = [cells.identifier(name) for name in arrays.read(f"{group}/axis0")]
        self._set_ids(names)
        # Dates and durations are stored as integers, with a `value_type`.
        plain = (
            x for x in blocks if not (arrays.attribute(x, "value_type") or arrays.numeric[x].states)
        )
        items = {x: list(map(cells.identifier, arrays.read(f"{x[:-6]}items"))) for x in plain}
        types = {name: arrays.numeric[block] for block in items for name in items[block]}
        if not types:
            raise DmpjnetError(f"{self.path} has no column of readings. Check the file.")
        if others := [name for name in names if name not in types]:
            self.notes.append(f"left as they are: {some(others, 8)}")
        self.ids = self.columns = ids = [name for name in names if name in types]
        self.nodes, self.types = len(ids), [types[name] for name in ids]
        place = {name: column for column, name in enumerate(ids)}
        self.blocks = {block: [place[name] for name in items[block]] for block in items}
        for block, columns in items.items():
            arrays.numeric[block].name = some(columns)
        if dates := dates_of(arrays, index := f"{group}/axis1"):
            self.timeline = timeline.place(self.path, dates, reading.repeats)
        else:
            self.timeline = _timeline(self.path, arrays.read(index), reading)

    def check_copy(self) -> None:
        for block in self.blocks:
            self.arrays.check_copy(block)

    def _read(self) -> Iterator[np.ndarray]:
        for rows in self._spans():
            chunk = np.empty((rows.stop - rows.start, self.nodes))
            for block, columns in self.blocks.items():
                chunk[:, columns] = self.arrays.read(block, (rows,))
            yield gaps_as_nan(chunk)

    def write(self, target: Path, chunks: Iterable[np.ndarray]) -> None:
        records, blocks = with_rows(self.timeline.records(chunks)), self.blocks.items()
        pieces = (
            (block, (rows,), x[:, columns]) for rows, x in records for block, columns in blocks
        )
        self.arrays.rewrite(target, pieces)


def open_array_signal(path: Path, reading: Reading, nodes: int | None) -> SignalFile:
    """The signal in a file of arrays."""
    if isinstance(arrays := open_arrays(path), Hdf5) and arrays.frames:
        return PandasFrame(arrays, reading)
    return ArraySignal(arrays, reading, nodes)


def _timeline(path: Path, times: np.ndarray, reading: Reading) -> timeline.Timeline:
    if times.dtype.kind in "fM" and not np.isfinite(times).all():
        return timeline.untimed(
            len(times), "its times have gaps, so records are taken as evenly spaced"
        )
    if times.dtype.kind in "iufM":
        return timeline.place(path, stamps.Instants.of(times), reading.repeats)
    written = [cells.text(stamp) for stamp in times]
    if stamps.are_clocks(written):
        return timeline.untimed(len(written))
    return timeline.place(path, stamps.parse(path, written, reading.dates), reading.repeats)


def _signal_name(arrays: Arrays, key: str | None) -> str:
    shapes = arrays.shapes
    matrices = [n for n in arrays.numeric if len(shapes[n]) in (2, 3) and all(shapes[n])]
    if key is not None and matrices:
        check_name(f"array of {arrays.path}", key.strip("/"), matrices)
        return key.strip("/")
    if (usual := arrays.find(*_SIGNAL_ARRAYS)) in matrices:
        return str(usual)
    others = {arrays.find(name) for name in (*GRAPH_ARRAYS, *ID_ARRAYS, *_TIME_ARRAYS)}
    candidates = [name for name in matrices if name not in others and min(shapes[name][:2]) > 1]
    if len(candidates) == 1:
        return candidates[0]
    found = some(f"{name} {shape}" for name, shape in arrays.shapes.items()) or "nothing"
    if candidates:
        raise DmpjnetError(f"{arrays.path} holds several arrays: {found}. Name one with --key.")
    raise DmpjnetError(
        f"{arrays.path} holds no (time, node) array of numbers, only {found}. A graph goes after "
        "--graph; save a single sensor with the shape (time, 1)."
    )
