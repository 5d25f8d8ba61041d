"""Series that are handed over in Python, and results in the form that they came in."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from dmpjnet.errors import DmpjnetError
from dmpjnet.formats import memory
from dmpjnet.formats.containers.cells import identifier
from dmpjnet.formats.containers.sheet import Sheet
from dmpjnet.formats.containers.stamps import Instants
from dmpjnet.formats.containers.tables import Added, Frame, order_with
from dmpjnet.formats.series import axes, timeline
from dmpjnet.formats.series.opening import open_sheet, read_ids
from dmpjnet.formats.series.signal_file import SignalFile
from dmpjnet.settings import Reading


class _Array(SignalFile):
    """An array with time first. `labels` are an xarray's coordinates, for each axis or None."""

    def __init__(self, values: np.ndarray, name: str, reading: Reading, labels: list[Any]) -> None:
        super().__init__(Path(name), reading)
        self._values = values.reshape(len(values), -1)
        self.nodes, self.timeline = self._values.shape[1], timeline.untimed(len(values))
        self._times, *others = labels
        if values.ndim == 3 and values.shape[2] > 1:
            sides = zip(others, values.shape[1:], strict=True)
            self._set_channels(*(range(size) if given is None else given for given, size in sides))
        elif others and others[0] is not None and len(set(others[0])) == self.nodes:
            self._set_ids([identifier(label) for label in others[0]])

    def local_times(self) -> np.ndarray | None:
        dated = self._times is not None and self._times.dtype.kind == "M"
        return Instants.of(self._times).values if dated else None

    def _read(self) -> Iterator[np.ndarray]:
        return (self._values[rows].astype(np.float64) for rows in self._spans())


class WrappedArray:
    """A (time), (time, node) or (time, node, channel) array or tensor, or an xarray.

    A DataFrame that holds only readings may be taken as one too, with its rows as they come.
    """

    def __init__(self, given: Any, name: str, reading: Reading) -> None:
        named = axes.named_order(given, name)
        self.given, self._values = given, memory.as_floats(given)
        shape = self._values.shape
        if not 1 <= len(shape) <= 3:
            raise DmpjnetError(
                f"A series has the shape (time, node) or (time, node, channel), but {name} has "
                f"{shape}. If it is video, use what is meant for video."
            )
        transposed = reading.layout == "node-time" and len(shape) > 1
        self._axes = named or ((1, 0, 2) if transposed else (0, 1, 2))[: len(shape)]
        if len(shape) == 3 and not (named or reading.layout):
            axes.check_time_first(name, shape, self._values, many=reading.channel is not None)
        upright = self._values.transpose(self._axes)
        self._shape = upright.shape
        dims = [given.dims[axis] if named else None for axis in self._axes]
        labels = [given[dim].values if named and dim in given.coords else None for dim in dims]
        if hasattr(given, "columns"):
            dated = hasattr(given.index, "tz_localize")
            labels = [given.index.tz_localize(None).values if dated else None, list(given.columns)]
        self.signal: SignalFile = _Array(upright, name, reading, labels)
        if hasattr(given, "columns") and given.columns.nlevels == 2:
            self.signal.pairs = axes.pairs_in(given.columns, given.columns.names)
            self.signal.states_channels = True

    def updated(self, changed: np.ndarray, new: np.ndarray) -> Any:
        """Return the data with `new` values where they have `changed`. Both are (time, node)."""
        values = np.where(self.unflattened(changed), self.unflattened(new), self._values)
        return self._like(values.astype(self._values.dtype))

    def beside(self, values: np.ndarray, elsewhere: float) -> Any:
        """Return (time, node) `values` shaped as the data, with `elsewhere` for its labels."""
        return self._like(self.unflattened(values))

    def unflattened(self, values: np.ndarray) -> np.ndarray:
        """Return (time, sensor) `values` with the axes of the data."""
        return values.reshape(self._shape).transpose(np.argsort(self._axes))

    def _like(self, values: np.ndarray) -> Any:
        if hasattr(self.given, "detach"):
            import torch

            signed = values.astype(np.int16) if values.dtype == np.uint16 else values
            return torch.from_numpy(signed).to(self.given.device)
        if hasattr(self.given, "dims"):  # an xarray.DataArray
            return self.given.copy(data=values)
        return np.ma.masked_invalid(values) if np.ma.isMaskedArray(self.given) else values


class WrappedFrame:
    """A DataFrame or a Series, read as a table in a file is."""

    def __init__(self, given: Any, name: str, reading: Reading) -> None:
        self.given, self._frame = given, given.to_frame() if given.ndim == 1 else given
        if not self._frame.size:
            raise DmpjnetError(f"{name} is empty. Give it a row for each step.")
        table = Frame(self._frame, name)
        self.signal = signal = open_sheet(Sheet(table), reading, None)
        columns = np.array([signal.sheet.columns[c] - table.lead for c in signal.roles.values])
        places = np.flatnonzero(columns >= 0)  # an index is never changed
        self._in_frame = np.ix_(signal.lines() - 2, columns[places])
        self._in_series = signal.locate(*np.ix_(np.arange(signal.count), places))
        if self._frame.columns.nlevels == 2 and len(places) == signal.nodes:
            signal.pairs = axes.pairs_in(self._frame.columns[columns], self._frame.columns.names)
            signal.states_channels = True

    def updated(self, changed: np.ndarray, new: np.ndarray) -> Any:
        """Return the data with `new` values. A column keeps its type if they fit it."""
        frame, changed, new = self._frame.copy(), self._placed(changed, 0), self._placed(new, 0)
        for column in np.flatnonzero(changed.any(0)).tolist():
            rows = np.flatnonzero(changed[:, column])
            frame.isetitem(column, _merged(frame.iloc[:, column], rows, new[rows, column]))
        return self._like(frame)

    def beside(self, values: np.ndarray, elsewhere: float) -> Any:
        """Return (time, node) `values` shaped as the data, with `elsewhere` for its labels."""
        import pandas as pd

        placed = self._placed(values, elsewhere)
        return self._like(pd.DataFrame(placed, self._frame.index, self._frame.columns))

    def _placed(self, values: np.ndarray, elsewhere: float) -> np.ndarray:
        placed = np.full(self._frame.shape, elsewhere, values.dtype)
        placed[self._in_frame] = values[self._in_series]
        return placed

    def _like(self, frame: Any) -> Any:
        return frame.iloc[:, 0].rename(self.given.name) if self.given.ndim == 1 else frame


def _merged(old: Any, rows: np.ndarray, values: np.ndarray) -> Any:
    import pandas as pd

    kind, nullable = old.dtype.kind, not isinstance(old.dtype, np.dtype)
    whole = (values == np.round(values)) | (np.isnan(values) & nullable)
    if kind == "f" or (kind in "iu" and whole.all()):
        dtype = old.dtype
    else:
        dtype = ("Float64" if nullable else np.float64) if kind in "iu" else object
    merged = old.astype(dtype)
    merged.iloc[rows] = pd.Series(values).astype(dtype).array
    return merged


def with_rows_added(given: Any, added: Added) -> Any:
    """Return a DataFrame or a Series with the rows that `regular.absent_rows` found for it."""
    import pandas as pd

    frame = given.to_frame() if given.ndim == 1 else given
    new = pd.DataFrame([row for line in sorted(added) for row in added[line]], dtype=object)
    index, levels = frame.index, [new.pop(level).tolist() for level in range(frame.index.nlevels)]
    columns = {}
    for place, column in enumerate(new):
        old, rows = frame.iloc[:, place], new[column]
        kept = rows.notna().all() or not (
            isinstance(old.dtype, np.dtype) and old.dtype.kind in "iub"
        )
        dtype = old.dtype if kept else object if old.dtype.kind == "b" else float
        columns[place] = pd.concat([old.astype(dtype), rows.astype(dtype)], ignore_index=True)
    order = order_with(len(frame), added)
    joined = pd.DataFrame(columns).iloc[order].set_axis(frame.columns, axis=1)
    if isinstance(index, pd.MultiIndex):
        joined.index = index.append(pd.MultiIndex.from_arrays(levels, names=index.names))[order]
    elif levels[0][0] is None:  # the times are in a column
        labels = index.append(pd.Index(levels[0], name=index.name))[order]
        joined.index = pd.RangeIndex(len(joined)) if index.dtype.kind in "iu" else labels
    else:
        more = pd.Index(levels[0], name=index.name)
        if isinstance(index, pd.PeriodIndex):
            more = more.to_period(index.freq)
        elif isinstance(index, pd.TimedeltaIndex):
            more = pd.to_timedelta(more, "s")
        joined.index = index.append(more.astype(index.dtype))[order]
    return joined.iloc[:, 0].rename(given.name) if given.ndim == 1 else joined


def wrap(given: Any, name: str, reading: Reading, ids: Any = None) -> WrappedArray | WrappedFrame:
    """Open a series in memory as a signal. `ids`, a list or a file, name its sensors."""
    wrapped = (WrappedFrame if hasattr(given, "iloc") else WrappedArray)(given, name, reading)
    if ids is not None:
        listed = read_ids(Path(ids), reading) if memory.is_path(ids) else list(map(str, ids))
        wrapped.signal.name_sensors(listed, "ids")
    return wrapped
