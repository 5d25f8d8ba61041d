"""Open a table, and find its header and its body among titles, comments and empty rows."""

from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from itertools import pairwise
from pathlib import Path

import numpy as np

from dmpjnet import formats
from dmpjnet.errors import DmpjnetError, counted
from dmpjnet.formats.containers import cells
from dmpjnet.formats.containers.delimited import Delimited
from dmpjnet.formats.containers.preamble import table_start
from dmpjnet.formats.containers.stamps import looks_like_time
from dmpjnet.formats.containers.tables import SAMPLE_ROWS, Row, Table, is_data
from dmpjnet.formats.guards import parsing
from dmpjnet.settings import Reading

_FOOTERS = {"total", "totals", "grandtotal", "sum", "mean", "average"}
#: Why a row is set aside.
ABOVE, FOOTER, HEADER = "above the table", "totals", "a header"
RAGGED, CUT, REMARK = "another number of cells", "cut short", "a remark"


def open_table(path: Path, reading: Reading, used: int | None = None) -> Table:
    """Open a table by its suffix. If only its first rows are `used`, some may be left `unread`."""
    with parsing(path):
        if path.suffix.lower() == ".xlsx":
            return formats.Spreadsheet(path, reading)
        if path.suffix.lower() in (".parquet", ".pq"):
            return formats.Parquet(path, used)
        return Delimited(path, reading)


class Sheet:
    """The rectangle of a table that holds data. Whether it has a header is the caller's to say.

    A table of readings is `lenient`: it may have any preamble, and rows that do not fit it are
    set aside. In a graph, such a row would be a lost edge, so it is refused.

    Attributes:
        aside: Why each row that was set aside is no data, by its number.
        sample: The first rows, cut to `columns`.
        is_sampled_whole: Whether there are no more.
        typed_names: The cells that `names` were made from.
    """

    def __init__(self, table: Table, lenient: bool = False) -> None:
        self.table, self.path, self.lenient = table, table.path, lenient
        top = table.head()
        plain = [row for _, row in top if not cells.is_comment(row[0])]
        # Rows may start with a name such as "#3 pump", unless they start with a time or a number.
        named = plain and not any(self._holds_data(row[:1]) for row in plain[1:])
        self._width_of_named = len(plain[-1]) if named else 0
        header = self._hash_header(top)
        everything = top
        top = [(line, row) for line, row in top if line == header or not self._is_comment(row)]
        if not top:
            raise DmpjnetError(f"{self.path} has no data. Export it again.")
        if lenient and not table.named:
            top = top[table_start(top) :]
        filled = Counter(sum(bool(cells.text(cell)) for cell in row) for _, row in top)
        usual = filled.most_common(1)[0][0]
        while len(top) > 1 and self._is_title(top[0][1], usual):
            top.pop(0)
        self.is_sampled_whole = len(everything) < SAMPLE_ROWS
        top = top[:SAMPLE_ROWS]
        self.first_line = top[0][0]
        above = [line for line, _ in everything if line < self.first_line]
        self.aside = dict.fromkeys([*range(1, table.preamble + 1), *above], ABOVE)
        self.header: list[Row] = []
        spans = [_used(row) for _, row in top]
        self.columns = range(min(span.start for span in spans), max(span.stop for span in spans))
        lengths = Counter(len(row) for _, row in top)
        # A row that is longer than the rest should be the one blamed.
        if self.columns.stop > (length := lengths.most_common(1)[0][0]):
            self.columns = range(self.columns.start, length)
        if lenient and not table.named:
            self.columns = self.columns[_settings_beside([self._cut(row) for _, row in top]) :]
        self.names: list[str] | None = None
        self.typed_names: Row = []
        # A row of readings may lack the cells after its last number, which hold remarks.
        self._least_width = self.columns.stop
        whole = [row for _, row in top if len(row) >= self.columns.stop]
        while lenient and self._least_width > 1 and _is_remarks(whole, self._least_width - 1):
            self._least_width -= 1
        fitting = (row for line, row in top if line == self.first_line or self._fits(row))
        self.sample = [self._cut(row) for row in fitting if not _is_footer(row)]
        if not self.sample:
            raise DmpjnetError(f"{self.path} has no data. Export it again.")

    def take_header(self) -> None:
        """Take the header off the top.

        If it has several rows, such as names and units, the row with most distinct cells is names.
        """
        depth = 1
        if any(map(self._holds_data, self.sample[1:5])) and not self.table.named:
            while not self._holds_data(self.sample[depth]) and not self._recurs(depth):
                depth += 1
        # Dashes under the names are a rule, or units of none, unless they also mark later gaps.
        if len(self.sample) > depth + 1 and _is_dashes(self.sample[depth]) and not self.table.named:
            depth += not any(map(_is_dashes, self.sample[depth + 1 :]))
        self.header = self.sample[:depth]
        self.sample = [row for row in self.sample[depth:] if row != self.header[0]]
        if not self.sample:
            raise DmpjnetError(f"{self.path} has a header but no data. Export it again.")
        self.typed_names = max(self.header, key=lambda row: len(set(map(cells.text, row)) - {""}))
        self.names = [cells.identifier(cell) for cell in self.typed_names]

    def _holds_data(self, row: Row) -> bool:
        given = [cell for cell in row if not cells.is_missing(cell)]
        return not given or any(self.number(c) is not None or looks_like_time(c) for c in given)

    def _recurs(self, index: int) -> bool:
        """Whether a row shares a name with the data rows below it.

        Such a row is data even if it is all text, as an edge with a mistyped weight is, or a
        sensor that says OFF.
        """
        names = {cells.text(cell) for cell in self.sample[index] if not cells.is_missing(cell)}
        below = pairwise(self.sample[index:])
        data = (
            row
            for above, row in below
            if self._holds_data(row)
            or (row == self.sample[index] and above != self.sample[index - 1])
        )
        return any(not names.isdisjoint(map(cells.text, row)) for row in data)

    def body(self, keep_empty: bool = False) -> Iterator[tuple[int, Row]]:
        """The data rows. With `keep_empty`, rows of empty cells count, except at the end."""
        empty: list[tuple[int, Row]] = []
        begun = False
        for line, row in self.table.rows():
            # Remarks and a cut line are known by their neighbours, so each pass must see them.
            if line < self.first_line or self.aside.get(line, CUT) not in (CUT, REMARK):
                continue
            cut = row[self.columns.start : self.columns.stop]
            if len(cut) < len(self.columns):
                cut = self._cut(row)
            if cut in self.header and (
                not begun or cut == self.header[0] or line - 1 in self.aside
            ):
                if begun:
                    self.aside[line] = HEADER
            elif not any(map(cells.text, row)):
                empty += [(line, cut)] if keep_empty and len(row) > 1 else []
            elif self._is_comment(row):
                continue
            elif _is_footer(row):
                self.aside[line] = FOOTER
            elif self._fits(row) and (
                line != self.table.unfinished or len(row) >= self.columns.stop
            ):
                yield from empty
                empty, begun = [], True
                yield line, cut
            elif self.lenient:
                self.aside[line] = self._misfit(line, row)
            else:
                raise self.ragged(line, row)

    def rows_aside(self) -> Iterator[tuple[int, Row]]:
        """The rows below the header that were set aside, cut to `columns`."""
        if lines := {line for line, reason in self.aside.items() if reason != ABOVE}:
            yield from ((line, self._cut(row)) for line, row in self.table.rows() if line in lines)

    def ragged(self, line: int, row: Row) -> DmpjnetError:
        """The refusal of a row that has too few cells or too many."""
        return DmpjnetError(
            f"{self.path}, line {line}: {counted(len(row), 'cell')}, where other rows have "
            f"{self.columns.stop}. Mend the row; an empty cell is a missing value."
        )

    def _misfit(self, line: int, row: Row) -> str:
        """Why a row with too few cells or too many is no data."""
        if not any(map(is_data, row)) and not cells.text(row[0])[:1].isdigit():
            return REMARK
        return CUT if line == self.table.unfinished and len(row) < self.columns.stop else RAGGED

    def _fits(self, row: Row) -> bool:
        if len(row) <= self.columns.stop:
            return len(row) >= self._least_width
        return not any(map(is_data if self.lenient else cells.text, row[self.columns.stop :]))

    def column(self, index: int) -> Row:
        """The sampled cells of a column."""
        return [row[index] for row in self.sample]

    def number(self, cell: object) -> float | None:
        """`cells.number` under this table's decimal mark."""
        return cells.number(cell, self.table.decimal)

    def is_numeric(self, column: Row) -> bool:
        """Whether most of these cells, missing ones aside, are numbers."""
        given = [cell for cell in column if not cells.is_missing(cell)][:50]
        parsed = [self.number(cell) is not None for cell in given]
        return sum(parsed) >= len(parsed) / 2

    def plain_numbers(self, chosen: Row) -> np.ndarray | None:
        """Cells as floats, if NumPy can read them all. It would misread True and 1_0."""
        types = set(map(type, chosen))
        with suppress(ValueError, TypeError):
            joined = "".join(chosen) if str in types else ""
            if self.table.decimal == "." and "_" not in joined and not types & {bool, np.bool_}:
                return np.array(chosen, dtype=np.float64)
        return None

    def numbers(self, line: int, row: Row, columns: list[int]) -> np.ndarray:
        """Some cells of a row as floats, NaN where missing."""
        chosen = [row[column] for column in columns]
        if (plain := self.plain_numbers(chosen)) is not None:
            return plain
        values = [self.number(cell) for cell in chosen]
        if None in values:
            bad = values.index(None)
            raise DmpjnetError(
                f"{self.path}, line {line}, column {self.columns[columns[bad]] + 1}: "
                f"'{cells.text(chosen[bad])[:40]}' is not a number. Correct it, or leave the cell "
                "empty for a missing value."
            )
        return np.array(values)

    def _cut(self, row: Row) -> Row:
        return [row[column] if column < len(row) else "" for column in self.columns]

    def _hash_header(self, top: list[tuple[int, Row]]) -> int | None:
        """The line of a header whose first column is named "#", and which so is no comment."""
        above = 0  # the width of the titles; a row as wide as the data is a header, or data
        for (line, row), (_, below) in pairwise(top):
            if not cells.is_comment(row[0]):
                above = max(above, _used(row).stop)
            elif cells.text(row[0]) == "#" and not cells.is_comment(below[0]):
                fits = _used(row).stop >= max(_used(below).stop, above + 1, 2)
                if getattr(self.table, "delimiter", "") == " ":  # as are the words of a remark
                    fits &= len(row) == len(below) and cells.text(below[0]) in ("0", "1")
                # Units may come between the names and the data. Fractions are no names.
                leads = self._holds_data(below) or cells.is_missing(below[0])
                if fits and leads and not any((self.number(cell) or 0) % 1 > 0 for cell in row):
                    return line
        return None

    def _is_comment(self, row: Row) -> bool:
        if self.table.named or not cells.is_comment(row[0]):
            return False
        name = cells.text(row[0])[1:]
        fits = len(row) == self._width_of_named > 1 and self._holds_data(row[1:])
        return not (fits and name[:1].strip() and not looks_like_time(name))

    def _is_title(self, row: Row, usual: int) -> bool:
        filled = [cell for cell in row if cells.text(cell)]
        if self.table.named or self.number(filled[0]) is not None or looks_like_time(filled[0]):
            return False
        if len(row) == usual == 2 and not cells.text(row[0]):
            return False  # pandas leaves the corner above a series' index empty
        return len(filled) == 1 < usual or len(row) < usual - 1


def _used(row: Row) -> range:
    columns = range(len(row))
    first = next((column for column in columns if cells.text(row[column])), None)
    if first is None:
        return range(0)
    return range(first, next(column for column in columns[::-1] if cells.text(row[column])) + 1)


def _settings_beside(rows: list[Row]) -> int:
    """The width of a list of settings left of a table, as oscilloscopes write, with its margin."""
    lower = rows[len(rows) // 2 :]
    width = min((_used(row).start for row in lower), default=0)
    named = cells.text(rows[0][0]) and not is_data(rows[0][0])
    return width if width > 1 and named and all(map(is_data, rows[0][width : width + 1])) else 0


def _is_remarks(rows: list[Row], column: int) -> bool:
    """Whether a column, under any name, has no number and no time."""
    return not any(is_data(row[column]) for row in rows[1:])


def _is_dashes(row: Row) -> bool:
    return set("".join(map(cells.text, row))) == {"-"}


def _is_footer(row: Row) -> bool:
    return isinstance(row[0], str) and row[0].strip(" :").replace(" ", "").lower() in _FOOTERS
