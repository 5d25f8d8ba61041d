"""Tables as rows of cells, and DataFrames as such tables."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from dmpjnet import formats
from dmpjnet.formats.containers import cells
from dmpjnet.formats.containers.number_types import NumberType
from dmpjnet.formats.containers.stamps import looks_like_time

Row = list[Any]
#: The number of each row that changes, in order, with its new values by column. NaN empties a cell.
Changes = Iterator[tuple[int, dict[int, float]]]
#: New rows, by the number of the row that they follow. An empty cell is None.
Added = dict[int, list[Row]]

SAMPLE_ROWS = 300
LONGEST_PREAMBLE = 3000  # rows


class Table:
    """Rows that can be read again and again, and copied with some cells changed.

    Attributes:
        unfinished: The number of a last line that has no end, once it is read.
        named: Whether the format itself says that the first row holds names.
        preamble: How many rows at the top the format says are no part of the table.
        typed: All data rows as a DataFrame, if they are in memory and no row needs to be looked at.
        levels: The names of the levels of a DataFrame's columns, if it had several.
        kept: The row's number and the column of each cell that a copy never changes: those of a
            workbook that hold a formula, or are merged.
        notes_on_copy: What the user should know of the copy that `rewrite` made.
        types: How each column holds its numbers, where that may be too coarse for new ones.
        unread: How many rows at the end `rows` leaves out.
    """

    decimal = "."
    unfinished = unread = 0
    named = False
    preamble = 0
    typed: Any = None
    levels: Sequence[object] = ()
    notes_on_copy: Sequence[str] = ()
    kept: Collection[tuple[int, int]] = ()

    def __init__(self, path: Path) -> None:
        self.path = path
        self.notes: list[str] = []
        self.types: Mapping[int, NumberType] = {}

    def rows(self) -> Iterator[tuple[int, Row]]:
        """Each row with its number, counted from 1 as an editor does."""
        raise NotImplementedError

    def unread_cells(self, columns: Sequence[int]) -> Iterator[Row]:
        """Some cells of each of the rows that are `unread`."""
        return iter(())

    def check_copy(self) -> None:
        """Refuse a file whose copy would lose something."""

    def head(self) -> list[tuple[int, Row]]:
        """The rows at the top that are not empty: a sample's worth, beyond titles and remarks."""
        top, records = [], 0
        for line, row in islice(self.rows(), self.preamble, LONGEST_PREAMBLE + SAMPLE_ROWS):
            if any(map(cells.text, row)):
                top.append((line, row))
                records += self.named or (not cells.is_comment(row[0]) and any(map(is_data, row)))
            if records == SAMPLE_ROWS:
                break
        return top

    def rewrite(self, target: Path, changes: Changes) -> None:
        """Write a copy in the same form, with new values."""
        raise NotImplementedError

    def insert(self, target: Path, added: Added) -> None:
        """Write a copy in the same form, with more rows."""
        raise NotImplementedError


def is_data(cell: Any) -> bool:
    """Whether a cell is a number or a time, and so no name."""
    return cells.is_number(cell) or looks_like_time(cell)


def order_with(count: int, added: Added) -> np.ndarray:
    """The order of `count` rows under one row of names, once the `added` ones are appended."""
    follow = [line - 2 for line in sorted(added) for _ in added[line]]
    return np.argsort(np.concatenate([np.arange(count), follow]), kind="stable")


class Frame(Table):
    """A DataFrame. Its index comes first, or a row number if the index says nothing of time."""

    named = True

    def __init__(self, frame: Any, name: str) -> None:
        import pandas as pd

        super().__init__(Path(name))
        index = frame.index
        names = [level or f"__index_level_{k}__" for k, level in enumerate(index.names)]
        levels = [index.get_level_values(k) for k in range(index.nlevels)]
        if isinstance(index, pd.PeriodIndex):
            levels = [index.to_timestamp()]
        elif isinstance(index, pd.TimedeltaIndex):
            names, levels = ["time"], [index.total_seconds()]
        elif index.nlevels == 1 and not looks_like_time(index[0]):
            names, levels = ["__index_level_0__"], [pd.RangeIndex(len(frame))]
        #: The number of columns before the DataFrame's.
        self.lead, self._names = len(levels), [*names, *frame.columns]
        parts = [*map(pd.Series, levels), frame.reset_index(drop=True)]
        self.types = {
            column: stored_as
            for column, (label, dtype) in enumerate(frame.dtypes.items(), self.lead)
            if (stored_as := _type_of(label, dtype))
        }
        self._frame, first = pd.concat(parts, axis=1, ignore_index=True), levels[0]
        # Only its first cell can make a row a comment, a total or an empty line.
        if not first.hasnans and (first.dtype.kind in "iufM" or all(map(looks_like_time, first))):
            self.typed = self._frame

    def rows(self) -> Iterator[tuple[int, Row]]:
        yield 1, self._names
        for start in range(0, len(self._frame), SAMPLE_ROWS):
            block = self._frame.iloc[start : start + SAMPLE_ROWS].astype(object)
            yield from enumerate(block.to_numpy(na_value=None).tolist(), start + 2)


def _type_of(label: object, dtype: Any) -> NumberType | None:
    """How a DataFrame's column holds its numbers, unless that is fine enough for any."""
    if hasattr(dtype, "pyarrow_dtype"):
        return formats.arrow_type(f"the column '{label}'", dtype.pyarrow_dtype)
    nullable = hasattr(dtype, "numpy_dtype") or hasattr(dtype, "categories")
    dtype = dtype.categories.dtype if hasattr(dtype, "categories") else dtype
    if dtype.kind not in "iu" and dtype != np.float16:
        return None
    return NumberType(f"the column '{label}'", np.dtype(dtype.type), nullable=nullable)
