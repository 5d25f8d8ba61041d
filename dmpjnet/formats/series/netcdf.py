"""Signals in NetCDF files. A copy is edited in place, so all else stays as it was."""

import math
from collections.abc import Iterable, Iterator
from itertools import product
from pathlib import Path
from typing import Any, Literal

import numpy as np

from dmpjnet.errors import DmpjnetError, check_name, need, some
from dmpjnet.formats.containers.cf import Variable, readings_among, variables_in
from dmpjnet.formats.containers.cf_widening import copy_widened
from dmpjnet.formats.guards import check_claim, check_sensors, check_values, parsing
from dmpjnet.formats.series import timeline
from dmpjnet.formats.series.axes import pairs_in
from dmpjnet.formats.series.channels import numbered
from dmpjnet.formats.series.signal_file import SignalFile, with_rows
from dmpjnet.settings import Reading

_TIME_NAMES = ("time", "date")


def open_netcdf(path: Path, reading: Reading) -> SignalFile:
    """Open a file whose stations share their times, or each have their own."""
    need("netCDF4", "netcdf", path)
    with parsing(path), _opened(path) as file:
        variables = list(variables_in(file))
        time, dims = _time_in(path, file, variables, reading.key)
        ragged = any(
            {"instance_dimension", "sample_dimension"} & set(x.attributes) for x in variables
        )
        kind: Any = OwnTimes if time and (ragged or len(dims) == 2) else SharedTimes
        signal = kind(path, reading, variables, dims)
        signal.lay_out(file, time)
    return signal


def _opened(path: Path, mode: Literal["r", "r+"] = "r") -> Any:
    from netCDF4 import Dataset

    # An absolute path, because the library would fetch anything that looks like an address.
    return Dataset(path.resolve(), mode)


def _is_named_time(name: str) -> bool:
    return name.rpartition("/")[2].lower() in _TIME_NAMES


def _time_in(
    path: Path, file: Any, variables: list[Variable], key: str | None
) -> tuple[Variable | None, tuple[str, ...]]:
    """The variable of times, if there is one, and the dimensions that time runs along."""

    numbers = readings_among(variables)
    # A file may have several axes of time, and --key then says which one is meant.
    used = dict.fromkeys(
        d for x in [x for x in numbers if x.name == key] or numbers for d in x.dims
    )
    times = [x for x in variables if x.numeric and x.dims and (x.is_time or _is_named_time(x.name))]
    times = [x for x in times if len(x.dims) <= 2 and set(x.dims) <= set(used)]
    times.sort(key=lambda x: (not _is_named_time(x.name), len(x.dims), x.dims != (x.name,)))
    unlimited = [(name,) for name, dim in file.dimensions.items() if dim.isunlimited() and len(dim)]
    found = [(dim,) for dim in used if _is_named_time(dim)] + [x.dims for x in times] + unlimited
    if not found:
        raise DmpjnetError(
            f"{path} has no steps of time among its dimensions ({some(file.dimensions)}). Rename "
            "that dimension to 'time'."
        )
    return next((x for x in times if x.dims == found[0]), None), found[0]


class _NetCdf(SignalFile):
    """Chooses the variables to read, among those that run along the dimensions `dims`."""

    def __init__(self, path: Path, reading: Reading, variables: list[Variable], dims: Any) -> None:
        super().__init__(path, reading)
        self._all, self._dims, numbers = variables, dims, readings_among(variables)
        fitting = {x.name: x for x in numbers if self._fits(x, dims)}
        if not fitting:
            raise DmpjnetError(f"{path} has no numbers along '{some(dims)}'. Check the file.")
        names, listed = list(fitting), reading.columns
        if reading.key:
            check_name(f"variable of {path}", reading.key, names)
            names = [reading.key]
        elif listed and set(listed) <= set(names):
            names = [name for name in names if name in listed]
        self._variables = [fitting[name] for name in names]
        timed = {x.dims for x in variables if x.is_time or _is_named_time(x.name)}
        others = (x for x in numbers if x.name not in fitting)
        if left := [x.name for x in others if len(x.dims) > 1 or x.dims in timed]:
            self.notes.append(f"not along that time, so left as they are: {some(left)} (see --key)")

    def _fits(self, variable: Variable, dims: tuple[str, ...]) -> bool:
        return dims[0] in variable.dims

    def _labels(self, file: Any, dim: str, size: int) -> list[str]:
        ids = [
            x for x in self._all if x.text("cf_role") == "timeseries_id" and x.dims[:1] == (dim,)
        ]
        labelled = next(iter(ids + [x for x in self._all if x.name == dim]), None)
        names = labelled.labels(file) if labelled else []
        return names if len(set(names)) == size == len(names) else numbered(size)

    def _copy(self, target: Path) -> Any:
        """An open copy of the file, in which the variables have the types that are written."""
        copy_widened(self.path, target, [name for name, x in self._types.items() if x.widened])
        return _opened(target, "r+")

    def _name(self, file: Any, places: list[tuple[str, tuple[str, ...]]]) -> None:
        """Take each sensor's variable, and its labels along the other dimensions."""
        several = len(self._variables) > 1
        self.nodes, self.columns = len(places), [name for name, _ in places]
        self._set_ids(["/".join([*p, n] if several or not p else p) for n, p in places])
        self.pairs = [("/".join(place), name) for name, place in places]
        self._types = {x.name: x.type_in(file) for x in self._variables}
        self.types = [self._types[name] for name in self.columns]


class SharedTimes(_NetCdf):
    """Each variable along time gives a sensor for each of its other places. It streams."""

    reads_in_part = True

    def lay_out(self, file: Any, time: Variable | None) -> None:
        """Find the sensors and the steps."""
        path, dims = self.path, self._dims
        self._axes = [x.dims.index(dims[0]) for x in self._variables]
        records = self._variables[0].shape[self._axes[0]]
        self._widths = [math.prod(x.shape) // records for x in self._variables]
        check_sensors(path, sum(self._widths))
        if self._only_claims(records * sum(self._widths)):
            check_claim(path, (records, sum(self._widths)))
        places = []
        for x in self._variables:
            others = {
                dim: size for dim, size in zip(x.dims, x.shape, strict=True) if dim != dims[0]
            }
            labels = (self._labels(file, dim, size) for dim, size in others.items())
            places += [(x.name, place) for place in product(*labels)]
        self._name(file, places)
        if len(self._variables) == 1 and len(others) == 2:
            self.pairs = pairs_in([place for _, place in places], list(others))
        self.timeline = timeline.untimed(records)
        if time and np.isfinite(values := time.read(file)).any():
            values = values[: np.flatnonzero(np.isfinite(values))[-1] + 1]  # the rest is padding
            if np.isfinite(values).all():
                self.timeline = timeline.place(path, time.instants(values), self.reading.repeats)
            else:
                self.timeline = timeline.untimed(len(values))
                self.notes.append(f"{time.name} has gaps, so records are taken as evenly spaced")

    def check_copy(self) -> None:
        if self._only_claims(count := sum(math.prod(x.shape) for x in self._variables)):
            check_values(self.path, [count])

    def _only_claims(self, values: int) -> bool:
        return values > 2000 * self.path.stat().st_size  # past any real compression

    def _read(self) -> Iterator[np.ndarray]:
        with parsing(self.path), _opened(self.path) as file:
            for rows in self._spans():
                parts = (
                    np.moveaxis(x.read(file, (*[slice(None)] * axis, rows)), axis, 0)
                    for x, axis in zip(self._variables, self._axes, strict=True)
                )
                yield np.hstack([part.reshape(len(part), -1) for part in parts])

    def write(self, target: Path, chunks: Iterable[np.ndarray]) -> None:
        with self._copy(target) as file:
            for rows, chunk in with_rows(self.timeline.records(chunks)):
                parts = np.split(chunk, np.cumsum(self._widths)[:-1], 1)
                for x, axis, changes in zip(self._variables, self._axes, parts, strict=True):
                    shaped = changes.reshape(len(changes), *x.shape[:axis], *x.shape[axis + 1 :])
                    index = (*[slice(None)] * axis, rows)
                    x.write(file, index, self._types[x.name], np.moveaxis(shaped, 0, axis))


class OwnTimes(_NetCdf):
    """Stations with their own times: CF's ragged arrays, or times as (station, sample)."""

    def lay_out(self, file: Any, time: Variable) -> None:
        """Find the sensors and the steps."""
        path, variables, width = self.path, self._all, len(self._variables)
        check_values(path, (*time.shape, width))
        times, (dim, stations) = time.read(file).ravel(), self._stations_of(file, time)
        #: The samples that have a time and a station. The others are padding.
        self._used = np.isfinite(times) & (stations >= 0)
        found, stations = np.unique(stations[self._used].astype(int), return_inverse=True)
        size = next((x.shape[x.dims.index(dim)] for x in variables if dim in x.dims), found[-1] + 1)
        check_sensors(path, size * width)
        labels = self._labels(file, dim, size)
        self._name(file, [(x.name, (labels[k],)) for k in found for x in self._variables])
        instants = time.instants(times[self._used])
        placed = timeline.place(path, instants, self.reading.repeats, None, stations)
        self.timeline = timeline.StationTimeline(placed, stations, width)
        check_values(path, (self.steps, self.nodes))
        self.notes.append(f"{len(found):,} stations, each with its own times")

    def _fits(self, variable: Variable, dims: tuple[str, ...]) -> bool:
        return variable.dims == dims

    def _stations_of(self, file: Any, time: Variable) -> tuple[str, np.ndarray]:
        """The dimension of the stations, and each sample's place along it."""
        if len(time.dims) == 2:
            described = [x.dims[0] for x in self._all if x.dims and "cf_role" in x.attributes]
            # Unless the file names the stations' axis, time runs along the one where it rises.
            steps = (np.diff(time.read(file), axis=axis) for axis in (0, 1))
            rising = [(not (x <= 0).any(), n) for x, n in zip(steps, time.shape, strict=True)]
            axis = int(time.dims[1] in described if described else rising[0] > rising[1])
            return time.dims[axis], np.indices(time.shape)[axis].ravel()
        for x in self._all:
            if x.dims == time.dims and (dim := x.text("instance_dimension")):
                return dim, x.read(file)
            if x.text("sample_dimension") == time.dims[0].rpartition("/")[2]:
                ends, samples = np.nan_to_num(x.read(file)).cumsum(), np.arange(time.shape[0])
                return x.dims[0], np.where(
                    samples < ends[-1], ends.searchsorted(samples, "right"), -1
                )
        raise DmpjnetError(
            f"{self.path} is a ragged array that is not of time series, but perhaps of profiles. "
            "Save it as a table, with a column for the station."
        )

    def _read(self) -> Iterator[np.ndarray]:
        with parsing(self.path), _opened(self.path) as file:
            yield np.stack([x.read(file).ravel()[self._used] for x in self._variables], 1)

    def write(self, target: Path, chunks: Iterable[np.ndarray]) -> None:
        every = np.ogrid[: self._used.sum(), : len(self._variables)]
        samples = np.concatenate(list(chunks))[self.timeline.locate(*every)]
        with self._copy(target) as file:
            for x, own in zip(self._variables, samples.T, strict=True):
                changes = np.zeros(len(self._used), own.dtype)
                changes[self._used] = own
                x.write(file, ..., self._types[x.name], changes.reshape(x.shape))
