"""Series that are handed over in Python, and results in the form that they came in."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from dmpjnet import formats
from dmpjnet.errors import DmpjnetError
from dmpjnet.formats import memory
from dmpjnet.formats.containers.arrays import changes_of
from dmpjnet.formats.containers.arrow_columns import arrow_updated, as_text
from dmpjnet.formats.containers.cells import identifier
from dmpjnet.formats.containers.number_types import NumberType
from dmpjnet.formats.containers.stamps import Instants
from dmpjnet.formats.containers.tables import Added, Frame, order_with
from dmpjnet.formats.series import axes, timeline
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
        self._stored = _stored(given, self._values)
        stored_as = NumberType("the array", self._stored.dtype, nullable=np.ma.isMaskedArray(given))
        self.signal.types = [stored_as] * self.signal.nodes
        if hasattr(given, "columns") and given.columns.nlevels == 2:
            self.signal.pairs = axes.pairs_in(given.columns, given.columns.names)
            self.signal.states_channels = True

    def updated(self, changed: np.ndarray, new: np.ndarray) -> Any:
        """Return the data with `new` values where they have `changed`. Both are (time, node)."""
        stored_as, changed, new = self.signal.types[0], *map(self.unflattened, (changed, new))
        values = stored_as.updated(self._stored, changes_of(changed, new))
        if np.ma.isMaskedArray(self.given):
            mask = np.where(changed, np.isnan(new), np.ma.getmaskarray(self.given))
            return np.ma.masked_array(values, mask, fill_value=self.given.fill_value)
        restored = self._like(values)
        is_tensor = hasattr(self.given, "detach")  # it may be bfloat16, which NumPy lacks
        return restored.to(self.given.dtype) if is_tensor and not stored_as.widened else restored

    def beside(self, values: np.ndarray, elsewhere: float) -> Any:
        """Return (time, node) `values` shaped as the data, with `elsewhere` for its labels."""
        # Few of torch's operations take uint16.
        signed = values.dtype == np.uint16 and hasattr(self.given, "detach")
        return self._like(self.unflattened(values.astype(np.int16) if signed else values))

    def unflattened(self, values: np.ndarray) -> np.ndarray:
        """Return (time, sensor) `values` with the axes of the data."""
        return values.reshape(self._shape).transpose(np.argsort(self._axes))

    def _like(self, values: np.ndarray) -> Any:
        if hasattr(self.given, "detach"):
            import torch

            return torch.from_numpy(values).to(self.given.device)
        if hasattr(self.given, "dims"):  # an xarray.DataArray
            return self.given.copy(data=values)
        return np.ma.masked_invalid(values) if np.ma.isMaskedArray(self.given) else values


def _stored(given: Any, floats: np.ndarray) -> np.ndarray:
    """The numbers in their own type. Lists have none, and are taken as `floats`."""
    if not hasattr(given, "dtype") or str(given.dtype) == "torch.bfloat16":
        return floats
    return np.asarray(given.detach().cpu() if hasattr(given, "detach") else given)


class WrappedFrame:
    """A DataFrame or a Series, read as a table in a file is."""

    def __init__(self, given: Any, name: str, reading: Reading) -> None:
        self.given, self._frame = given, given.to_frame() if given.ndim == 1 else given
        if not self._frame.size:
            raise DmpjnetError(f"{name} is empty. Give it a row for each step.")
        self._table = table = Frame(self._frame, name)
        self.signal = signal = formats.open_sheet(table, reading, None)
        columns = np.array(signal.places) - table.lead
        places = np.flatnonzero(columns >= 0)  # an index is never changed
        self._in_frame = np.ix_(signal.lines - 2, columns[places])
        self._in_series = signal.locate(*np.ix_(np.arange(len(signal.lines)), places))
        if self._frame.columns.nlevels == 2 and len(places) == signal.nodes:
            signal.pairs = axes.pairs_in(self._frame.columns[columns], self._frame.columns.names)
            signal.states_channels = True

    def updated(self, changed: np.ndarray, new: np.ndarray) -> Any:
        """Return the data with `new` values. A column keeps its type, unless it is widened."""
        frame, changed, new = self._frame.copy(), self._placed(changed, 0), self._placed(new, 0)
        for column in np.flatnonzero(changed.any(0)).tolist():
            rows = np.flatnonzero(changed[:, column])
            stored_as = self._table.types.get(self._table.lead + column)
            frame.isetitem(
                column, _merged(frame.iloc[:, column], rows, new[rows, column], stored_as)
            )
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


def _merged(old: Any, rows: np.ndarray, values: np.ndarray, stored_as: NumberType | None) -> Any:
    """A column's values, with new ones in some rows."""
    import pandas as pd

    new: Any
    dtype, empty = old.dtype, np.isnan(values)
    if isinstance(dtype, pd.ArrowDtype):
        import pyarrow as pa

        column = pa.chunked_array(pa.array(old))
        return pd.arrays.ArrowExtensionArray(arrow_updated(column, rows, values, stored_as))
    if isinstance(dtype, pd.SparseDtype):
        dense = _merged(old.sparse.to_dense(), rows, values, stored_as)
        return pd.arrays.SparseArray(dense, fill_value=dtype.fill_value)
    if isinstance(dtype, pd.CategoricalDtype):
        merged = old.astype(object)
        new = values if not stored_as or stored_as.widened else stored_as.stored(values)
        merged.iloc[rows] = np.where(empty, None, new.astype(object))
        more = merged[merged.notna() & ~merged.isin(dtype.categories)].unique()
        return pd.Categorical(merged, [*dtype.categories, *more], dtype.ordered)
    new = values
    if stored_as and stored_as.widened:
        dtype = "Float64" if stored_as.nullable else np.float64
    elif stored_as:
        new = stored_as.stored(values)
    elif isinstance(dtype, pd.StringDtype):
        new = as_text(values)
    elif dtype.kind != "f":
        dtype = object
    merged = old.astype(dtype)
    merged.iloc[rows] = pd.Series(new).astype(dtype).mask(empty).array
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
        # NumPy's integers and truth values cannot be empty, and floats would alter large ones.
        plain = isinstance(old.dtype, np.dtype) and old.dtype.kind in "iub"
        dtype = old.convert_dtypes().dtype if plain and rows.isna().any() else old.dtype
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
    joined.attrs = given.attrs
    return joined.iloc[:, 0].rename(given.name) if given.ndim == 1 else joined


def with_types_of(given: Any, padded: Any) -> Any:
    """Give `with_rows_added`'s columns their plain types again, where no cell is left empty."""
    frame, old = (x.to_frame() if x.ndim == 1 else x for x in (padded, given))
    for place, dtype in enumerate(old.dtypes):
        column = frame.iloc[:, place]
        if dtype.kind in "iub" and column.dtype.kind == dtype.kind and not column.hasnans:
            frame.isetitem(place, column.astype(dtype))
    return frame.iloc[:, 0].rename(given.name) if given.ndim == 1 else frame


def wrap(given: Any, name: str, reading: Reading, ids: Any = None) -> WrappedArray | WrappedFrame:
    """Open a series in memory as a signal. `ids`, a list or a file, name its sensors."""
    wrapped = (WrappedFrame if hasattr(given, "iloc") else WrappedArray)(given, name, reading)
    if ids is not None:
        listed = formats.read_ids(Path(ids), reading) if memory.is_path(ids) else ids
        wrapped.signal.name_sensors(list(map(str, listed)), "ids")
    return wrapped
