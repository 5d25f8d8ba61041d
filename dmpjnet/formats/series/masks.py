"""Read a mask of a signal's cells, from memory or a file. The two are matched by their labels."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from dmpjnet.errors import DmpjnetError, some
from dmpjnet.formats import memory
from dmpjnet.formats.containers import cells, stamps
from dmpjnet.formats.containers.arrays import open_arrays
from dmpjnet.formats.containers.sheet import RAGGED, Sheet, open_table
from dmpjnet.formats.guards import TABLES, check_file
from dmpjnet.formats.series import axes, timeline
from dmpjnet.formats.series.channels import Channels, places
from dmpjnet.formats.series.in_memory import WrappedArray
from dmpjnet.formats.series.opening import open_signal
from dmpjnet.formats.series.signal_file import SignalFile
from dmpjnet.settings import Reading

_WORDS = {"true": 1.0, "1": 1.0, "false": 0.0, "0": 0.0}
#: In a file of several arrays. tsl's `mask` is what was observed, but then it has an `eval_mask`.
_MASK_ARRAYS = ("hide", "eval_mask", "indicating_mask", "mask")
_HOW = "Make it True, or 1, at each cell to hide, and False, or 0, at the others."


def read_mask(mask: Any, signal: SignalFile, data: Any) -> np.ndarray:
    """Return a mask as (time, sensor), like the values of `signal`, which was read from `data`.

    A file may also be a copy of the signal's in which the cells are empty.
    """
    name, unread = "The mask", 0
    if memory.is_path(mask):
        path = Path(mask).expanduser()
        name, (mask, unread) = str(path), _truths_in(path, signal)
        if mask is None:
            return _emptied_in(path, signal)
    if hasattr(mask, "columns"):  # leave out a column of times, or of labels
        mask = mask.select_dtypes(("number", "bool")).astype(float)
    elif hasattr(data, "dims") and not hasattr(mask, "dims") and np.shape(mask) == data.shape:
        mask = data.copy(data=np.asarray(mask))
    wrapped = WrappedArray(
        axes.stacked(mask), name, Reading(layout=signal.reading.layout or "time-node")
    )
    values = wrapped.signal.values()
    if not np.isin(values, (0, 1)).all():
        raise DmpjnetError(f"{name} holds other values than True and False. {_HOW}")
    shape = list(np.shape(wrapped.given))
    shape[_time_axis(signal, shape)] += unread
    return _aligned(values, wrapped.signal, signal, shape, len(values) + unread) > 0


def _time_axis(signal: SignalFile, shape: Sequence[int]) -> int:
    return int(signal.reading.layout == "node-time" and len(shape) > 1)


def _rows_needed(signal: SignalFile) -> int | None:
    """The rows of a mask that reach the signal's `stop`, be there one for each step or record."""
    return signal.stop and max(signal.stop, int(signal.timeline.slots.searchsorted(signal.stop)))


def _truths_in(path: Path, signal: SignalFile) -> tuple[Any, int]:
    """A file's mask as an array or a DataFrame, or None if it holds readings.

    Also returns how many steps at its end were left unread.
    """
    needed = _rows_needed(signal)
    if check_file(path) in TABLES:
        return _truths_in_table(
            path, signal, None if signal.reading.layout == "node-time" else needed
        )
    arrays = open_arrays(path)
    name = arrays.find(*_MASK_ARRAYS) or (len(arrays.numeric) == 1 and min(arrays.numeric))
    if not name:
        return None, 0
    if needed and (shape := arrays.shapes[name]):
        axis = _time_axis(signal, shape)
        where = tuple(slice(needed if k == axis else None) for k in range(len(shape)))
        values, unread = arrays.corner(name, where), max(0, shape[axis] - needed)
    else:
        values, unread = arrays.read(name), 0
    return values if arrays.find(*_MASK_ARRAYS) or np.isin(values, (0, 1)).all() else None, unread


def _truths_in_table(path: Path, signal: SignalFile, needed: int | None) -> tuple[Any, int]:
    import pandas as pd

    table = open_table(path, Reading(encoding=signal.reading.encoding, decimal="."), needed)
    sheet = Sheet(table, lenient=True)
    body = (row for _, row in sheet.body())
    rows = [[cells.identifier(cell) for cell in row] for row in islice(body, needed and needed + 1)]
    if len(rows) < 2:
        return None, 0
    values = np.array([[_WORDS.get(cell.lower(), np.nan) for cell in row] for row in rows])
    truths = ~np.isnan(values[1:]).any(0)
    if 2 * truths.sum() < len(truths):
        return None, 0
    timed = [c for c in np.flatnonzero(~truths) if stamps.looks_like_time(rows[1][c])][-1:]
    later = [[row[c] for c in timed] for row in body]
    later += table.unread_cells([sheet.columns[c] for c in timed]) if timed else [[]] * table.unread
    if RAGGED in sheet.aside.values():
        return None, 0
    slots = signal.timeline.slots
    has_header = np.isnan(values[0, truths]).any() or len(rows) + len(later) - 1 == len(slots)
    frame = pd.DataFrame(values[int(has_header) :, truths])
    if has_header:
        frame.columns = np.array(rows.pop(0))[truths]
    for column in timed:
        written = [row[column] for row in rows] + [cells.identifier(cell) for (cell,) in later]
        times = stamps.parse(path, written, signal.reading.dates)
        seconds, ours = times.values + (times.offset or 0), signal.local_times()
        if not later:
            frame.index = pd.to_datetime(seconds, unit="s")
        elif ours is not None and not any(np.array_equal(seconds, x) for x in (ours, ours[slots])):
            return _truths_in_table(path, signal, None)  # any of its rows may be needed
    return frame, len(later)


def _emptied_in(path: Path, signal: SignalFile) -> np.ndarray:
    opened = partial(open_signal, path, replace(signal.reading, ids=None), signal.nodes)
    copy = opened(_rows_needed(signal))
    theirs, ours = copy.local_times(), signal.local_times()
    if copy.stop and theirs is not None and ours is not None and not np.array_equal(theirs, ours):
        copy = opened()  # any of its rows may be needed
    values = _aligned(copy.values(), copy, signal, (copy.steps, copy.nodes), copy.steps)
    wanted = signal.values()
    both = ~np.isnan(values - wanted)
    if not np.allclose(values[both], wanted[both], rtol=1e-3, atol=1e-3 * np.nanstd(wanted)):
        raise DmpjnetError(
            f"{path} is neither a mask nor a copy of {signal.path} with gaps. {_HOW}"
        )
    return np.isnan(values)


def _aligned(
    values: np.ndarray, mask: SignalFile, signal: SignalFile, shape: Any, length: int
) -> np.ndarray:
    """Lay a mask's values on the signal's steps and sensors. A node's covers its channels.

    The mask has `length` steps, of which `values` has at least the `_rows_needed`.
    """
    table, slots = Channels.of(signal.pairs) if signal.pairs else None, signal.timeline.slots
    sensors = table.columns.shape if table and table.names[1:] else (signal.nodes,)
    misfit = DmpjnetError(
        f"{mask.path} has the shape {tuple(shape)}, but {signal.path} has "
        f"{(signal.steps, *sensors)}. Give the mask one entry for each reading."
    )

    def found(theirs: list[str], ours: list[str]) -> dict[str, int]:
        if (order := places(ours, theirs)) is not None:
            return dict(zip(ours, order, strict=True))
        if len(ours) != len(theirs):
            raise misfit
        absent = some(name for name in ours if name not in theirs)
        raise DmpjnetError(f"{mask.path} lacks {absent}. Name them as {signal.path} does.")

    names = [name for name, _ in mask.names()]
    if table and mask.pairs:
        own = Channels.of(mask.pairs)
        node, channel = found(own.nodes, table.nodes), found(own.names, table.names)
        columns = [own.columns[node[a], channel[b]] for a, b in signal.pairs or ()]
    elif table and mask.nodes == len(table.nodes):
        node = found(names, table.nodes)
        columns = [node[name] for name, _ in signal.pairs or ()]
    else:
        columns = list(found(names, [name for name, _ in signal.names()]).values())
    values, stop = values[:, columns], signal.stop or signal.steps
    theirs, ours = mask.local_times(), signal.local_times()
    if theirs is not None and ours is not None and not np.array_equal(theirs, ours):
        values, length = values[_rows_at(theirs, ours[slots], mask.path)], len(slots)
    elif length == signal.steps and (theirs is not None and ours is not None):
        return values[:stop]
    if length == len(slots):
        slots = slots[slots < stop]
        return timeline.average_into(slots, values[: len(slots)], stop)
    if length != signal.steps:
        raise misfit
    return values[:stop]


def _rows_at(times: np.ndarray, wanted: np.ndarray, origin: Path) -> np.ndarray:
    """The row of `times` for each of the `wanted` ones. Clocks may jitter by under half a step."""
    order, slack = np.argsort(times, kind="stable"), np.median(np.diff(np.unique(wanted))) / 2
    rows = order[np.searchsorted(times[order], wanted - slack, "right").clip(max=len(order) - 1)]
    if (lacking := np.abs(times[rows] - wanted) >= slack).any():
        first = np.datetime64(int(wanted[lacking][0]), "s")
        raise DmpjnetError(
            f"{origin} lacks {lacking.sum():,} of the data's times, such as {first}. Give it the "
            "same timestamps, or none."
        )
    return rows
