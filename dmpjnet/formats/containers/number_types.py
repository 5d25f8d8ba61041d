"""The types that numbers are stored in, and how new values are put among the old ones."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

LARGEST_EXACT = 2**53  # beyond it, float64 lacks some whole numbers
TOO_LARGE = "Floats cannot hold its whole numbers beyond 2^53: store those apart from the readings"


@dataclass(eq=False)
class NumberType:
    """How one array, variable or column holds its numbers. A stored `n` is `scale * n + offset`.

    Attributes:
        name: What to call it in a message.
        fills: The stored numbers that stand for no reading. An emptied cell gets the first.
        nullable: Whether the container marks empty cells by itself.
        valid: The lowest and the highest stored number, if the file is stricter than the type.
        states: Whether the numbers stand for truth values or named states, and are no readings.
        fixed: Why it cannot become float64, and what to do about that. Empty if it can.
        widened: Whether it is to be written as float64. That is settled once the changes are known.
    """

    name: str
    dtype: np.dtype[Any]
    fills: Sequence[Any] = ()
    nullable: bool = False
    scale: float = 1.0
    offset: float = 0.0
    valid: Sequence[float] = (-np.inf, np.inf)
    states: bool = False
    fixed: str = ""
    widened: bool = False

    def __post_init__(self) -> None:
        self.states |= self.dtype.kind == "b"
        if self.dtype.kind in "iu":
            limits = np.iinfo(self.dtype)
            self.fills = [x for x in self.fills if limits.min <= x <= limits.max and x == int(x)]

    @property
    def is_coarse(self) -> bool:
        """Whether rounding to it may matter. From float32 up, it is far finer than a sensor."""
        return not self.states and (self.dtype.kind != "f" or self.dtype.itemsize < 4)

    @property
    def is_whole(self) -> bool:
        """Whether it holds whole numbers, and not packed fractions."""
        return self.dtype.kind in "iu" and self.scale == 1

    @property
    def label(self) -> str:
        """The type in a message."""
        return self.dtype.name if self.scale == 1 else f"steps of {abs(self.scale):g}"

    @property
    def can_be_empty(self) -> bool:
        """Whether a cell can say that it has no reading."""
        return self.dtype.kind == "f" or self.nullable or len(self.fills) > 0

    @property
    def written(self) -> np.dtype[Any]:
        """The type that the copy has."""
        return np.dtype(f"{self.dtype.str[0]}f8") if self.widened else self.dtype

    def nearest(self, values: np.ndarray, low: float = -np.inf, high: float = np.inf) -> np.ndarray:
        """The nearest values between `low` and `high` that it can hold. NaN stays."""
        ends = sorted((end - self.offset) / self.scale for end in (low, high))
        return self._packed(values, *ends) * self.scale + self.offset

    def stored(self, values: np.ndarray) -> np.ndarray:
        """New values as they are stored. NaN becomes the fill value, or else 0 among integers."""
        packed, empty = self._packed(values), np.isnan(values)
        stored = np.where(empty, 0, packed).astype(self.written)
        if len(self.fills) or self.written.kind == "f":
            stored[empty] = [*self.fills, np.nan][0]
        return stored

    def updated(self, old: np.ndarray, changes: np.ndarray) -> np.ndarray:
        """A copy of stored numbers with `arrays.CHANGE`s made. The others keep their bits."""
        new, changed = old.astype(self.written), changes["changed"]
        if changed.any():
            new[changed] = self.stored(changes["value"][changed])
        return new

    def _packed(self, values: np.ndarray, low: float = -np.inf, high: float = np.inf) -> np.ndarray:
        exact = (values - self.offset) / self.scale
        low, high = max(low, self.valid[0]), min(high, self.valid[1])
        if self.written.kind == "f":
            most = float(np.finfo(self.written).max)
            return exact.clip(max(low, -most), min(high, most)).astype(self.written).astype(float)
        limits = np.iinfo(self.dtype)
        # As a float, the largest int64 is one too large.
        most = np.floor(np.nextafter(limits.max + 1.0, 0))
        low, high = np.ceil(max(low, limits.min)), np.floor(min(high, most))
        packed = np.round(exact).clip(low, high)
        step = np.where((packed < high) & ((exact > packed) | (packed == low)), 1, -1)
        for _ in self.fills:  # a reading must not turn into the mark for none
            packed += step * np.isin(packed, self.fills)
        return packed + 0.0  # adding 0 turns −0 into 0
