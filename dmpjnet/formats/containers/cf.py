"""NetCDF variables under the CF conventions: which cells are readings, and how those are packed."""

import posixpath
from collections.abc import Iterator
from pathlib import PurePosixPath
from typing import Any

import numpy as np

from dmpjnet.formats.containers import cells
from dmpjnet.formats.containers.number_types import NumberType
from dmpjnet.formats.containers.stamps import DAY, Instants

#: Attributes that name other variables, which are then no readings themselves.
_REFERENCES = ("ancillary_variables", "bounds", "cell_measures", "climatology", "coordinates")
_NO_READINGS = {"flag_values", "flag_masks", "flag_meanings", "instance_dimension"}
_NO_READINGS |= {"cf_role", "axis"}
_MODIFIERS = ("standard_error", "number_of_observations", "status_flag", "detection_minimum")
_CALENDARS = ("standard", "gregorian", "proleptic_gregorian")
_FIRST_YEAR = 1583  # before it, the standard calendar is the Julian one
_SECONDS = {"sec": 1, "min": 60, "hou": 3600, "day": DAY}


class Variable:
    """A variable's description, which outlasts its file's handle. Dimensions go by full name."""

    def __init__(self, variable: Any) -> None:
        self.name = _full_name(variable.group(), variable.name)
        self.dims = tuple(_full_name(x.group(), x.name) for x in variable.get_dims())
        self.shape: tuple[int, ...] = variable.shape
        self.attributes: dict[str, Any] = variable.__dict__
        self.numeric = isinstance(variable.datatype, np.dtype) and variable.dtype.kind in "iuf"

    def text(self, attribute: str) -> str:
        """An attribute as text, or nothing."""
        return str(self.attributes.get(attribute, ""))

    @property
    def is_time(self) -> bool:
        """Whether its attributes say that it holds times."""
        named = self.text("axis") == "T" or self.text("standard_name") == "time"
        return named or " since " in self.text("units")

    def read(self, file: Any, index: Any = ...) -> np.ndarray:
        """Values in float64, with NaN at fill values and outside the valid range."""
        stored = self._stored(file, index)
        low, high = self._valid(stored.dtype)
        empty = np.isin(stored, self._fills(file, stored.dtype)) | (stored < low) | (stored > high)
        scale, offset = self._packing
        return np.where(empty | np.isinf(stored), np.nan, stored * scale + offset)

    def type_in(self, file: Any) -> NumberType:
        """How it holds its numbers."""
        dtype, (scale, offset) = self._as_read(file[self.name].dtype), self._packing
        fills, valid = self._fills(file, dtype).tolist(), self._valid(dtype)
        fixed = "It is marked _Unsigned: save it as floats" * (dtype != file[self.name].dtype)
        return NumberType(
            self.name, dtype, fills, scale=scale, offset=offset, valid=valid, fixed=fixed
        )

    def write(self, file: Any, index: Any, stored_as: NumberType, changes: np.ndarray) -> None:
        """Pack the `arrays.CHANGE`s as the other values are. Those keep their bits."""
        if not (changes["changed"].any() or stored_as.widened):
            return
        variable = file[self.name]
        new = stored_as.updated(self._stored(file, index), changes)
        if stored_as.widened and stored_as.fills and "_FillValue" not in self.attributes:
            new[new == stored_as.fills[-1]] = self._default(file)  # each type has its own
        new = new.view(variable.dtype.newbyteorder(new.dtype.str[0]))
        if not variable.quantization():
            variable[index] = new
            return
        # The library would quantise the other cells once more, and not always as before.
        start = np.zeros(new.ndim, int)
        if index is not ...:
            start[len(index) - 1] = index[-1].start
        for place in np.argwhere(changes["changed"]):
            variable[tuple(start + place)] = new[tuple(place)]

    def labels(self, file: Any) -> list[str]:
        """The values as names. An array of characters has one in each row."""
        values = np.asarray(self._stored(file, ...))
        if values.dtype == "S1" and values.ndim == 2:
            return [cells.identifier(b"".join(row)) for row in values]
        return [cells.identifier(value) for value in values.ravel()]

    def instants(self, values: np.ndarray) -> Instants:
        """Read times such as "hours since 2020-01-01" as dates, if in the usual calendar."""
        import pandas as pd

        unit, _, since = self.text("units").partition(" since ")
        seconds, calendar = _SECONDS.get(unit[:3].lower()), self.text("calendar") or "standard"
        start = pd.to_datetime(since, utc=True, errors="coerce")
        if not seconds or pd.isna(start) or start.year < _FIRST_YEAR or calendar not in _CALENDARS:
            return Instants(values, False)
        return Instants(start.timestamp() + seconds * values, True)

    @property
    def _packing(self) -> tuple[np.float64, np.float64]:
        given = self.attributes.get("scale_factor", 1), self.attributes.get("add_offset", 0)
        return np.float64(np.ravel(given[0])[0]), np.float64(np.ravel(given[1])[0])

    def _stored(self, file: Any, index: Any) -> np.ndarray:
        variable = file[self.name]
        variable.set_auto_maskandscale(False)
        stored = np.asarray(variable[index])
        return stored.view(self._as_read(stored.dtype))

    def _as_read(self, dtype: np.dtype[Any]) -> np.dtype[Any]:
        unsigned = self.text("_Unsigned").lower() == "true" and dtype.kind == "i"
        return np.dtype(dtype.str.replace("i", "u")) if unsigned else dtype

    def _numbers(self, *names: str) -> list[np.ndarray]:
        given = (np.ravel(self.attributes[name]) for name in names if name in self.attributes)
        return [values for values in given if values.dtype.kind in "iuf"]

    def _default(self, file: Any) -> Any:
        from netCDF4 import default_fillvals

        return default_fillvals[file[self.name].dtype.str[1:]]

    def _fills(self, file: Any, dtype: np.dtype[Any]) -> np.ndarray:
        """Without a `_FillValue`, unwritten cells hold the type's default one, unless of bytes."""
        fills = self._numbers("_FillValue", "missing_value")
        if "_FillValue" not in self.attributes and dtype.itemsize > 1:
            fills.append(np.array([self._default(file)]))
        possible = (x if dtype.kind == "f" else x[np.isfinite(x)].astype(np.int64) for x in fills)
        return np.concatenate([np.empty(0, dtype), *(x.astype(dtype) for x in possible)])

    def _valid(self, dtype: np.dtype[Any]) -> list[Any]:
        """The valid range as it is stored.

        Floats beside packed integers are packed values in some files and unpacked ones in others,
        so what either reading allows is valid.
        """
        ends: list[Any] = [-np.inf, np.inf]
        unpacked, (scale, offset) = list(ends), self._packing
        for side, name in enumerate(("valid_min", "valid_max")):
            for values in self._numbers(name, "valid_range"):
                ends[side] = values[-side]
                if dtype.kind in "iu" and values.dtype.kind == "f":
                    unpacked[side] = values[-side]
                elif values.dtype.itemsize == dtype.itemsize or dtype.kind == "f":
                    ends[side] = ends[side].astype(dtype)
        if np.isfinite(unpacked).any():
            ends += [np.round((end - offset) / scale) for end in unpacked]
        return [min(ends), max(ends)]


def _full_name(group: Any, name: str) -> str:
    return f"{group.path}/{name}".lstrip("/")


def variables_in(group: Any) -> Iterator[Variable]:
    """Every variable of a file, in all its groups."""
    yield from map(Variable, group.variables.values())
    for inner in group.groups.values():
        yield from variables_in(inner)


def _referred_to(word: str, by: Variable, names: set[str]) -> set[str]:
    """The variable at a path, or else the nearest of that name in the groups above, or else all."""
    for group in PurePosixPath("/", by.name).parents:
        if (name := posixpath.normpath(group / word).lstrip("/")) in names:
            return {name}
    return {name for name in names if name.rpartition("/")[2] == word}


def readings_among(variables: list[Variable]) -> list[Variable]:
    """The numeric variables that are no coordinates, flags or errors of others."""
    names = {x.name for x in variables}
    words = ((word, x) for x in variables for key in _REFERENCES for word in x.text(key).split())
    named = {name for word, x in words for name in _referred_to(word, x, names)}
    return [
        x
        for x in variables
        if x.numeric and all(x.shape) and x.dims != (x.name,) and not x.is_time
        if x.name not in named and not _NO_READINGS & set(x.attributes)
        if not x.text("dtype").startswith(("bool", "timedelta"))  # as xarray marks them
        if not x.text("standard_name").endswith(_MODIFIERS)
        if x.text("standard_name") not in ("latitude", "longitude")
    ]
