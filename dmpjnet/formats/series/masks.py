"""Read a mask of a signal's cells, from memory or from a file."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from dmpjnet.errors import DmpjnetError, some
from dmpjnet.formats import memory
from dmpjnet.formats.containers import cells
from dmpjnet.formats.containers.sheet import open_table
from dmpjnet.formats.guards import TABLES, check_file
from dmpjnet.formats.series import axes, timeline
from dmpjnet.formats.series.channels import Channels
from dmpjnet.formats.series.opening import open_signal
from dmpjnet.formats.series.signal_file import SignalFile
from dmpjnet.settings import Reading

_WORDS = {"true": 1.0, "1": 1.0, "false": 0.0, "0": 0.0}


def read_mask(mask: Any, signal: SignalFile, data: Any) -> np.ndarray:
    """Return a mask as (time, sensor), like the values of `signal`, which was read from `data`.

    A file may also be a copy of the signal's in which the cells are empty.
    """
    if not memory.is_path(mask):
        return _from_memory(mask, signal, data)
    path, reading = Path(mask).expanduser(), replace(signal.reading, ids=None, zeros_missing=False)
    if check_file(path) not in TABLES:
        reading = replace(reading, key=None, layout=reading.layout or "time-node")
    elif (words := _table_of_truths(path, reading, signal)) is not None:
        return _placed(words, signal, path)
    copy = open_signal(path, reading, signal.nodes)
    values = _in_order(copy.values(), copy.ids, signal, path)
    return _placed(values if np.isin(values, (0, 1)).all() else np.isnan(values), signal, path)


def _from_memory(mask: Any, signal: SignalFile, data: Any) -> np.ndarray:
    name = "The mask"
    if hasattr(mask, "columns"):
        # The signal may have left out columns of labels, and of times.
        known = [
            column for column in mask.columns if cells.identifier(column) in (signal.ids or ())
        ]
        mask = mask[known] if len(known) == signal.nodes else mask
        names = [cells.identifier(column) for column in mask.columns]
        values = _in_order(memory.as_floats(mask.to_numpy(float)), names, signal, name)
    else:
        values = memory.as_floats(mask)
        order = axes.named_order(mask, name)
        if order is None and values.shape == getattr(data, "shape", None):
            order = axes.named_order(data, name)
        if order is None and signal.reading.layout == "node-time" and values.ndim > 1:
            order = (1, 0, *range(2, values.ndim))
        values = values.transpose(order) if order else values
    if not np.isin(values, (0, 1)).all():
        raise DmpjnetError(
            f"{name} holds other values than True and False. Make it True at each cell to hide."
        )
    return _placed(values, signal, name)


def _table_of_truths(path: Path, reading: Reading, signal: SignalFile) -> np.ndarray | None:
    """A table of True and False, or of 1 and 0, without its header and its first columns."""
    table = open_table(path, Reading(encoding=reading.encoding, decimal="."))
    rows = [[cells.identifier(cell) for cell in row] for _, row in table.rows()]
    rows = [row for row in rows if any(row)]
    if len(rows) < 2 or len(set(map(len, rows))) > 1:
        return None
    values = np.array([[_WORDS.get(cell.lower(), np.nan) for cell in row] for row in rows])
    labels = np.isnan(values[1:]).any(0)
    if labels[-1] or not labels[: labels.sum()].all():
        return None
    values, names = values[:, labels.sum() :], rows[0][labels.sum() :]
    if np.isnan(values[0]).any() or len(values) - 1 in (signal.steps, len(signal.timeline.slots)):
        return _in_order(values[1:], names, signal, path)
    return values


def _in_order(
    values: np.ndarray, names: list[str] | None, signal: SignalFile, origin: object
) -> np.ndarray:
    """Put named columns in the order of the signal's sensors."""
    ids = signal.ids
    if not names or not ids or len(names) != len(ids):
        return values
    if set(names) == set(ids):
        return values[:, [names.index(name) for name in ids]]
    if not all(map(str.isdecimal, names)) and not all(map(str.isdecimal, ids)):
        absent = some(name for name in ids if name not in names)
        raise DmpjnetError(f"{origin} lacks the sensors {absent}. Name them as {signal.path} does.")
    return values


def _placed(values: np.ndarray, signal: SignalFile, origin: object) -> np.ndarray:
    """Lay a mask on the signal's steps and sensors. One of (time, node) covers every channel."""
    slots, given = signal.timeline.slots, values.shape
    values = values.reshape(len(values), -1) if values.ndim == 1 or given[2:] == (1,) else values
    table = Channels.of(signal.pairs) if signal.pairs else None
    if table and values.shape[1:] in (table.columns.shape, table.columns.shape[:1]):
        cube = values.reshape(*values.shape[:2], -1)
        cube = np.broadcast_to(cube, (len(values), *table.columns.shape)).reshape(len(values), -1)
        values = cube[:, np.argsort(table.columns, None)[-signal.nodes :]]
    if values.shape == (len(slots), signal.nodes):
        return timeline.average_into(slots, values.astype(float), signal.steps) > 0
    if values.shape == (signal.steps, signal.nodes):
        return values > 0
    sensors = table.columns.shape if table and table.names[1:] else (signal.nodes,)
    raise DmpjnetError(
        f"{origin} has the shape {given}, but {signal.path} has {(signal.steps, *sensors)}. Give "
        "the mask one entry for each reading."
    )
