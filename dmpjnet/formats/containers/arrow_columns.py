"""Columns of pyarrow, from Parquet or a DataFrame: their types, and new values in them."""

from decimal import Decimal
from typing import Any

import numpy as np

from dmpjnet.formats.containers.number_types import NumberType


def arrow_type(name: str, kind: Any, nullable: bool = True) -> NumberType | None:
    """How a column of this type holds its numbers, or None if it is no type of numbers."""
    from pyarrow import types

    if types.is_decimal(kind):
        most, scale = 10.0**kind.precision - 1, 10.0**-kind.scale
        return _Decimals(name, np.dtype(np.int64), (), nullable, scale, valid=(-most, most))
    if types.is_integer(kind) or types.is_floating(kind):
        return NumberType(name, np.dtype(kind.to_pandas_dtype()), nullable=nullable)
    return None


class _Decimals(NumberType):
    """Their digits may be more than int64 has."""

    def nearest(self, values: np.ndarray, low: float = -np.inf, high: float = np.inf) -> np.ndarray:
        per_unit, most = 1 / self.scale, np.nextafter(self.valid[1] + 1, 0) // 1
        low, high = max(np.ceil(low * per_unit), -most), min(np.floor(high * per_unit), most)
        return np.round(values * per_unit).clip(low, high) / per_unit


def as_text(values: np.ndarray) -> list[str]:
    """New values for a column that holds its numbers as text."""
    return [f"{value:.15g}" for value in values.tolist()]


def arrow_updated(
    column: Any, rows: np.ndarray, values: np.ndarray, stored_as: NumberType | None
) -> Any:
    """A column with new `values` in some rows, where NaN empties a cell."""
    import pyarrow as pa

    new: Any
    kind, empty = column.type, np.isnan(values)
    if pa.types.is_null(kind) or (stored_as and stored_as.widened):
        kind, new = pa.float64(), values
    elif pa.types.is_decimal(kind):
        new = [Decimal(f"{Decimal(x):.{kind.scale}f}") for x in as_text(np.nan_to_num(values))]
    elif stored_as:
        new = stored_as.stored(values)
    else:
        new = as_text(values)
    nulls = empty if stored_as is None or stored_as.nullable else None
    new = pa.array(new, mask=nulls)
    if pa.types.is_dictionary(kind):  # with room for the new entries
        kind = pa.dictionary(pa.int32(), kind.value_type, kind.ordered)
        new = new.dictionary_encode()
    order = np.arange(len(column))
    order[rows] = len(column) + np.arange(len(rows))
    return pa.chunked_array([*column.cast(kind).chunks, new.cast(kind)]).take(order)
