"""Which formulas of a workbook depend on some cells. Where that is unclear, they all may."""

import re
from bisect import bisect_left, insort
from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

_LAST_ROW, _LAST_COLUMN = 2**20, 2**14
#: Functions that read other cells than they name: any at all, or more rows of their last range.
_ROAMING = re.compile(r"\b(INDIRECT|OFFSET|EVALUATE|ANCHORARRAY|_xludf\.\w+)\(", re.I)
_RESIZING = re.compile(r"\b(SUMIF|AVERAGEIF)\(", re.I)
_CELLS = re.compile(
    r"\$?[A-Z]{1,3}\$?\d+(:\$?[A-Z]{1,3}\$?\d+)?|\$?[A-Z]{1,3}:\$?[A-Z]{1,3}|\$?\d+:\$?\d+", re.I
)
_MOST_SWEEPS = 20  # a chain that doubles back more often is not followed, and all is stale


class Area(NamedTuple):
    """A rectangle of cells. Rows count from 1 and columns from 0, as a table's do."""

    sheet: str
    rows: range
    columns: range

    @classmethod
    def at(cls, sheet: str, reference: str) -> "Area":
        """The cells of a reference such as D2, D2:E9 or D:D."""
        from openpyxl.utils.cell import range_boundaries

        left, top, right, bottom = range_boundaries(reference.upper())
        top, bottom = sorted((top or 1, bottom or _LAST_ROW))
        left, right = sorted((left or 1, right or _LAST_COLUMN))
        return cls(sheet, range(top, bottom + 1), range(left - 1, right))

    def up_to(self, used: "Area") -> "Area":
        """The part that is neither below the `used` cells nor to their right."""
        rows = range(self.rows.start, min(self.rows.stop, used.rows.stop))
        columns = range(self.columns.start, min(self.columns.stop, used.columns.stop))
        return Area(self.sheet, rows, columns)


class Cells:
    """A set of cells, in which an area is quickly looked for."""

    def __init__(self, areas: Iterable[Area] = ()) -> None:
        #: The sorted rows of each column of each sheet.
        self.rows = defaultdict[str, dict[int, list[int]]](lambda: defaultdict(list))
        for area in areas:
            self.add(area)

    def add(self, area: Area) -> None:
        """Add the cells of an area."""
        for column in area.columns:
            for row in area.rows:
                insort(self.rows[area.sheet][column], row)

    def meet(self, areas: Iterable[Area] | None) -> bool:
        """Whether any lies in one of these areas. None stands for any cell at all."""
        return areas is None or any(map(self._meet, areas))

    def _meet(self, area: Area) -> bool:
        columns = self.rows.get(area.sheet, {})
        fewer = min(columns, area.columns, key=len)
        lists = (columns[x] for x in fewer if x in columns and x in area.columns)
        return any(bisect_left(x, area.rows.start) < bisect_left(x, area.rows.stop) for x in lists)


class Formulas:
    """The formulas of a workbook that openpyxl has loaded. Only its `sheets` have any."""

    def __init__(self, book: Any, sheets: list[Any]) -> None:
        self._sheets = {sheet.title.casefold(): sheet.title for sheet in book.worksheets}
        #: The text of each formula, by the cells that hold its results. A data table has no text.
        self.texts = dict(_formulas_in(sheets))
        #: What each name stands for. Sheets may give one name several meanings.
        self.names = defaultdict[str, list[str]](list)
        for owner in (book, *book.worksheets):
            for name, defined in owner.defined_names.items():
                self.names[name.casefold()].append(f"={defined.value}")
        self._tables = {
            table.displayName.casefold(): Area.at(sheet.title, table.ref)
            for sheet in book.worksheets
            for table in sheet.tables.values()
        }

    def propagate(self, cells: Cells) -> Cells:
        """Add to `cells` the results that depend on them, however remotely, and return those."""
        waiting = [(area, self.inputs(text, area)) for area, text in self.texts.items()]
        stale = Cells()
        for sweep in range(_MOST_SWEEPS + 1):
            left = []
            for area, inputs in waiting:
                if sweep == _MOST_SWEEPS or cells.meet(inputs):
                    cells.add(area)
                    stale.add(area)
                else:
                    left.append((area, inputs))
            if len(left) == len(waiting):
                break
            waiting = left[::-1]  # a chain may run up a sheet as well as down
        return stale

    def inputs(
        self, text: str | None, home: Area | None = None, within: tuple[str, ...] = ()
    ) -> list[Area] | None:
        """The areas that a formula at `home` reads, or None if they cannot be told.

        A name or a chart has no home. `within` are the names that are being looked up.
        """
        from openpyxl.formula.tokenizer import Token, Tokenizer, TokenizerError

        if text is None or _ROAMING.search(text):
            return None
        try:
            tokens = Tokenizer(text).items
        except (TokenizerError, IndexError):
            return None
        areas = []
        for token in tokens:
            called = token.type == Token.FUNC and token.value[:-1]
            if called and ":" in called:  # a range that ends where a function says
                return None
            if token.subtype == Token.RANGE or (called and called.casefold() in self.names):
                if (found := self._areas(called or token.value, home, within)) is None:
                    return None
                areas += found
        if _RESIZING.search(text):
            return [area._replace(rows=range(1, _LAST_ROW + 1)) for area in areas]
        return areas

    def _areas(self, word: str, home: Area | None, within: tuple[str, ...]) -> list[Area] | None:
        sheet, _, reference = word.rpartition("!")
        name, sheet = reference.casefold(), sheet.removeprefix("'").removesuffix("'")
        if re.match(r"\[[1-9]\d*\]", sheet) or name.startswith("_xlpm."):
            return []  # another workbook, or a variable of the formula's own
        if _CELLS.fullmatch(reference):
            named = self._sheets.get(sheet.replace("''", "'").casefold())
            title = named if sheet else home and home.sheet
            # In a name, a reference without $ moves with the cell that uses it.
            moves = within and re.search(r"(^|:)[^$]|[A-Z]\d", reference, re.I)
            return [Area.at(title, reference)] if title and not moves else None
        table = self._tables.get(name.partition("[")[0])
        if table and "]:" not in name.replace("]:[", ""):
            return [table._replace(rows=home.rows) if home and "[#this row]" in name else table]
        if name not in self.names or name in within:
            return None
        meanings = [self.inputs(text, None, (*within, name)) for text in self.names[name]]
        return None if None in meanings else [area for areas in meanings for area in areas or ()]


def _formulas_in(sheets: list[Any]) -> Iterator[tuple[Area, str | None]]:
    for sheet in sheets:
        used = Area.at(sheet.title, sheet.dimensions)
        for cell in (x for row in sheet.iter_rows() for x in row if x.data_type == "f"):
            # An array formula is written in its first cell, and fills a range.
            area = Area.at(sheet.title, getattr(cell.value, "ref", None) or cell.coordinate)
            text = cell.value if isinstance(cell.value, str) else getattr(cell.value, "text", None)
            yield area.up_to(used), text
