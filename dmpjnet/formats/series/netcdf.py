"""Signals in NetCDF files. xarray applies the conventions; a copy is then edited in place."""

import math
import shutil
from collections.abc import Iterator
from importlib.util import find_spec
from itertools import product
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from dmpjnet.errors import DmpjnetError, check_name, need, some
from dmpjnet.formats.containers import cells
from dmpjnet.formats.containers.stamps import DAY, Instants
from dmpjnet.formats.guards import NETCDF, check_values, parsing
from dmpjnet.formats.series import timeline
from dmpjnet.formats.series.axes import pairs_in
from dmpjnet.formats.series.signal_file import SignalFile, gaps_as_nan, with_rows
from dmpjnet.settings import Reading

_CALENDARS = ("standard", "gregorian", "proleptic_gregorian")
_FIRST_YEAR = 1583  # before it, the standard calendar is the Julian one
_SECONDS = {"sec": 1, "min": 60, "hou": 3600, "day": DAY}


def is_netcdf(path: Path) -> bool:
    """Whether a file is one by its suffix, or is HDF5 that says so and can be read as one."""
    if path.suffix.lower() in NETCDF:
        return True
    if not h5py.is_hdf5(path) or not (find_spec("xarray") and find_spec("netCDF4")):
        return False
    with parsing(path), h5py.File(path) as file:
        scaled = any("DIMENSION_LIST" in item.attrs for item in file.values() if item is not None)
        return scaled and "_NCProperties" in file.attrs


class NetCdf(SignalFile):
    """Each numeric variable along time gives a sensor for each of its other places."""

    def __init__(self, path: Path, reading: Reading) -> None:
        super().__init__(path, reading)
        self._xarray, self._library = (need(name, "netcdf", path) for name in ("xarray", "netCDF4"))
        with parsing(path), self._open() as dataset:
            self._time = self._time_dimension(dataset)
            variables = {name: dataset[name] for name in self._readings(dataset)}
            self._widths = {n: v.size // v.sizes[self._time] for n, v in variables.items()}
            self.nodes, records = sum(self._widths.values()), dataset.sizes[self._time]
            if records * self.nodes > 2000 * path.stat().st_size:  # past any real compression
                check_values(path, (records, self.nodes))
            self.columns = [name for name, width in self._widths.items() for _ in range(width)]
            places = [(n, p) for n, v in variables.items() for p in self._places(dataset, v)]
            several = len(variables) > 1
            self._set_ids(["/".join([*p, n] if several or not p else p) for n, p in places])
            self.pairs = [("/".join(place), name) for name, place in places]
            others = [name for name in next(iter(variables.values())).dims if name != self._time]
            if not several and len(others) == 2:
                self.pairs = pairs_in([place for _, place in places], others)
            self.timeline = self._timeline(dataset)

    def _open(self) -> Any:
        # An absolute path, because the library would fetch anything that looks like an address.
        options = {"decode_times": False, "decode_coords": "all", "cache": False}
        return self._xarray.open_dataset(self.path.resolve(), engine="netcdf4", **options)

    def _time_dimension(self, dataset: Any) -> str:
        def is_time(variable: Any) -> bool:
            attributes = variable.attrs
            return " since " in str(attributes.get("units")) or attributes.get("axis") == "T"

        found = [v.dims[0] for v in dataset.variables.values() if v.ndim == 1 and is_time(v)]
        found = [name for name in dataset.dims if name.lower() in ("time", "date")] + found
        found += dataset.encoding.get("unlimited_dims", ())
        if not found or not dataset.sizes[found[0]]:
            raise DmpjnetError(
                f"{self.path} has no steps of time among its dimensions ({some(dataset.dims)}). "
                "Rename that dimension to 'time'."
            )
        return found[0]

    def _readings(self, dataset: Any) -> list[str]:
        names = [
            name
            for name, variable in dataset.data_vars.items()
            if self._time in variable.dims and variable.dtype.kind in "iuf" and variable.size
            if " since " not in str(variable.attrs.get("units"))
            if not {"flag_values", "flag_masks", "flag_meanings"} & set(variable.attrs)
        ]
        if not names:
            raise DmpjnetError(f"{self.path} has no numbers along '{self._time}'. Check the file.")
        if self.reading.key:
            check_name(f"variable of {self.path}", self.reading.key, names)
            return [self.reading.key]
        listed = self.reading.columns
        return [n for n in names if n in listed] if listed and set(listed) <= set(names) else names

    def _places(self, dataset: Any, variable: Any) -> Iterator[tuple[str, ...]]:
        ids = [v for v in dataset.variables.values() if v.attrs.get("cf_role") == "timeseries_id"]

        def labels(dimension: str) -> list[str]:
            labelled = next((v for v in ids if v.dims == (dimension,)), dataset[dimension])
            names = [cells.identifier(name) for name in labelled.values]
            return names if len(set(names)) == len(names) else list(map(str, range(len(names))))

        return product(*(labels(name) for name in variable.dims if name != self._time))

    def _timeline(self, dataset: Any) -> timeline.Timeline:
        times = dataset[self._time]
        if times.dtype.kind not in "iuf" or not np.isfinite(times.values).all():
            return timeline.untimed(times.size)
        return timeline.place(self.path, _instants(times), self.reading.repeats)

    def _read(self) -> Iterator[np.ndarray]:
        with parsing(self.path), self._open() as dataset:
            for rows in self._spans():
                parts = (dataset[name].isel({self._time: rows}) for name in self._widths)
                yield gaps_as_nan(np.hstack([self._written(part) for part in parts]))

    def _written(self, part: Any) -> np.ndarray:
        """(time, place) values. With no `_FillValue`, unwritten cells hold a default one."""
        values = part.transpose(self._time, ...).values.reshape(part.sizes[self._time], -1)
        stored = np.dtype(part.encoding.get("dtype", values.dtype))
        if "_FillValue" in part.encoding or "scale_factor" in part.encoding or stored.itemsize == 1:
            return values
        return np.where(values == self._library.default_fillvals[stored.str[1:]], np.nan, values)

    def _write(self, target: Path, records: Iterator[np.ndarray]) -> None:
        shutil.copyfile(self.path, target)
        with self._library.Dataset(target.resolve(), "r+") as file:
            file.set_auto_maskandscale(False)
            for rows, chunk in with_rows(records):
                parts = np.split(chunk, np.cumsum(list(self._widths.values()))[:-1], 1)
                for name, changes in zip(self._widths, parts, strict=True):
                    self._store(file[name], rows, changes)

    def _store(self, variable: Any, steps: slice, changes: np.ndarray) -> None:
        """Pack new values as the variable's others are. Those keep their bits."""
        axis, attributes = variable.dimensions.index(self._time), variable.__dict__
        index = (*[slice(None)] * axis, steps)
        stored = np.asarray(variable[index])
        unsigned = str(attributes.get("_Unsigned")).lower() == "true"
        view = np.moveaxis(stored.view(f"u{stored.itemsize}") if unsigned else stored, axis, 0)
        changed, new = (changes[field].reshape(view.shape) for field in ("changed", "value"))
        packed = (new - attributes.get("add_offset", 0)) / attributes.get("scale_factor", 1)
        fill = attributes.get("_FillValue", attributes.get("missing_value"))
        if view.dtype.kind in "iu":
            limits = np.iinfo(view.dtype)
            fill = self._library.default_fillvals[view.dtype.str[1:]] if fill is None else fill
            fill = np.ravel(fill)[:1].astype(stored.dtype).view(view.dtype)[0]
            packed = np.round(packed).clip(limits.min, limits.max)
            packed[packed == fill] += -1 if fill > 0 else 1
        empty = math.nan if fill is None else np.ravel(fill)[0]
        view[changed & ~np.isnan(new)] = packed[changed & ~np.isnan(new)]
        view[changed & np.isnan(new)] = empty
        variable[index] = stored


def _instants(times: Any) -> Instants:
    """Read times such as "hours since 2020-01-01" as dates, if they are in the usual calendar."""
    import pandas as pd

    unit, _, since = str(times.attrs.get("units")).partition(" since ")
    seconds, calendar = _SECONDS.get(unit[:3].lower()), str(times.attrs.get("calendar", "standard"))
    start = pd.to_datetime(since, utc=True, errors="coerce")
    if not seconds or pd.isna(start) or start.year < _FIRST_YEAR or calendar not in _CALENDARS:
        return Instants(times.values, False)
    return Instants(start.timestamp() + seconds * times.values.astype(float), True)
