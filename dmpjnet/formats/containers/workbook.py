"""One sheet of an xlsx workbook. A copy differs only in the cells that change."""

import math
import re
import shutil
import zipfile
from collections.abc import Iterator
from copy import copy
from itertools import product
from pathlib import Path, PurePosixPath
from typing import Any
from xml.etree import ElementTree

from dmpjnet.errors import DmpjnetError, check_name, some
from dmpjnet.formats.containers import cells
from dmpjnet.formats.containers.tables import SAMPLE_ROWS, Added, Edit, Row, Table
from dmpjnet.formats.guards import check_values
from dmpjnet.settings import Reading

_BOOK, _LINKS = "xl/workbook.xml", "xl/_rels/workbook.xml.rels"
_ROW, _CELL = (
    re.compile(
        rf"<(?P<ns>\w+:|){tag}(?P<attributes>\s[^>]*?|)(?:/>|>(?P<inside>.*?)</(?P=ns){tag}>)", re.S
    )
    for tag in ("row", "c")
)
#: What openpyxl drops or simplifies when it saves a workbook, by its folder in the file.
_FRAGILE = {"charts": "charts", "drawings": "drawings", "media": "pictures", "slicers": "slicers"}


class Spreadsheet(Table):
    """A formula stands for its last result, or else for its text. It is never replaced."""

    def __init__(self, path: Path, reading: Reading) -> None:
        super().__init__(path)
        with zipfile.ZipFile(path) as archive:
            # A cell takes some 30 bytes of XML, and 50 times a plain value's memory once loaded.
            check_values(path, [sum(member.file_size for member in archive.infolist())])
            self._folders = {PurePosixPath(name).parent.name for name in archive.namelist()}
        self.book = self._load(data_only=False)
        self.sheet = self.book[self._title(reading.key)]
        check_values(path, [50, self.sheet.max_row, self.sheet.max_column])
        formulas = [cell for row in self.sheet.iter_rows() for cell in row if cell.data_type == "f"]
        # An array formula is written in its first cell, and fills a range.
        ranges = (self._within(getattr(x.value, "ref", x.coordinate)) for x in formulas)
        self.formulas = {place for places in ranges for place in places}
        if formulas:
            computed = self._load(data_only=True)[self.sheet.title]
        for cell in formulas:
            value = computed[cell.coordinate].value
            cell.value = str(cell.value) if value is None else value
            if isinstance(cell.value, str):
                cell.data_type = "s"
        self.decimal = reading.decimal or _decimal_mark(path, self.sheet)
        if self.decimal == "," and not reading.decimal:
            self.notes.append("numbers stored as text have a decimal comma (see --decimal)")

    def rows(self) -> Iterator[tuple[int, Row]]:
        return enumerate(map(list, self.sheet.iter_rows(values_only=True)), 1)

    def rewrite(self, target: Path, edit: Edit) -> None:
        # Not with openpyxl, which would drop charts and the results of formulas.
        changes = {line: row for line in range(1, self.sheet.max_row + 1) if (row := edit(line))}
        with zipfile.ZipFile(self.path) as source, zipfile.ZipFile(target, "w") as archive:
            part = _part_of(source, self.sheet.title)
            for member in source.infolist():
                with source.open(member) as old, archive.open(copy(member), "w") as new:
                    if member.filename == part:
                        new.write(_with_changes(old.read().decode(), changes).encode())
                    elif member.filename == _BOOK and changes:
                        new.write(_recalculating(old.read().decode()).encode())
                    else:
                        shutil.copyfileobj(old, new)

    def lost_by_inserting(self) -> list[str]:
        fragile = [name for folder, name in _FRAGILE.items() if folder in self._folders]
        lost = [f"its {name} may be lost" for name in fragile]
        lost += [f"{len(self.formulas):,} formulas become their results"] * bool(self.formulas)
        sheet = self.sheet
        anchored = {
            "tables": sheet.tables,
            "merged cells": sheet.merged_cells.ranges,
            "links": any(cell.hyperlink for row in sheet.iter_rows() for cell in row),
            "rules": sheet.conditional_formatting or sheet.data_validations.dataValidation,
            "other sheets": len(self.book.worksheets) > 1,
        }
        return lost + [f"{x} do not follow the rows that move" for x in anchored if anchored[x]]

    def insert(self, target: Path, added: Added) -> None:
        sheet, shift = self.sheet, sum(map(len, added.values()))
        last, width = sheet.max_row, sheet.max_column
        for line in sorted(added, reverse=True):  # from the bottom, so that each row moves once
            if line < last:
                moved = sheet.cell(line + 1, 1).coordinate, sheet.cell(last, width).coordinate
                sheet.move_range(":".join(moved), rows=shift)
            last, shift = line, shift - len(added[line])
            for number, row in enumerate(added[line], line + shift + 1):
                for column, value in enumerate(row, 1):
                    cell = sheet.cell(number, column, value)
                    cell.number_format = sheet.cell(line, column).number_format
                    if isinstance(value, str):
                        cell.data_type = "s"  # never a formula
        self.book.save(target)

    def _within(self, reference: str) -> Iterator[tuple[int, int]]:
        """The row from 1 and the column from 0 of each cell of a range, such as D2:D9."""
        from openpyxl.utils.cell import range_boundaries

        left, top, right, bottom = range_boundaries(reference)
        rows = range(top, min(bottom, self.sheet.max_row) + 1)
        return product(rows, range(left - 1, min(right, self.sheet.max_column)))

    def _title(self, named: str | None) -> str:
        """The sheet that was named, or else the only one with numbers."""
        filled = [s.title for s in self.book.worksheets if s.max_row > 1 or s.max_column > 1]
        if len(filled) == 1:  # `named` may then be a column
            return filled[0]
        if named is not None:
            check_name(f"sheet of {self.path}", named, filled)
            return named
        tables = [title for title in filled if _has_numbers(self.book[title])]
        if len(tables) != 1:
            raise DmpjnetError(
                f"{self.path} has {len(filled)} filled sheets ({some(filled)}). Name one with "
                "--key."
            )
        self.notes.append(f"sheet '{tables[0]}', as no other has numbers (see --key)")
        return tables[0]

    def _load(self, data_only: bool) -> Any:
        from openpyxl import load_workbook

        return load_workbook(self.path, data_only=data_only)


def _first_rows(sheet: Any) -> Iterator[Row]:
    return sheet.iter_rows(max_row=min(sheet.max_row, SAMPLE_ROWS), values_only=True)


def _is_number(cell: Any) -> bool:
    readable = any(cells.number(cell, mark) is not None for mark in ".,")
    return readable and not cells.is_missing(cell)


def _has_numbers(sheet: Any) -> bool:
    """Whether a sheet may hold readings: as numbers, as text, or as formulas."""
    return any(_is_number(x) or str(x).startswith("=") for row in _first_rows(sheet) for x in row)


def _decimal_mark(path: Path, sheet: Any) -> str:
    """The mark of numbers that are stored as text, as pasted ones often are. Labels have no say."""
    typed, strays = list[str](), list[str]()
    for column in zip(*_first_rows(sheet), strict=True):
        numbers = list(filter(_is_number, column))
        if 2 * len(numbers) >= sum(not cells.is_missing(cell) for cell in column):
            own = [cell for cell in numbers if isinstance(cell, str)]
            (typed if 2 * len(own) >= len(numbers) else strays).extend(own)
    if (mark := cells.decimal_mark(path, typed + strays, "")) == ",":
        # This refuses a 1.234 among true numbers: it was not pasted with the rest.
        cells.decimal_mark(path, strays, ";")
    return mark


def _part_of(archive: zipfile.ZipFile, title: str) -> str:
    """The member of the archive that holds a sheet."""
    book, links = (ElementTree.fromstring(archive.read(name)) for name in (_BOOK, _LINKS))
    sheet = next(x for x in book.iterfind(".//{*}sheet") if x.get("name") == title)
    link = next(value for key, value in sheet.items() if key.endswith("}id"))
    place = next(x.attrib["Target"] for x in links if x.get("Id") == link)
    return str(PurePosixPath("/xl", place)).lstrip("/")


def _recalculating(book: str) -> str:
    """Have a spreadsheet work out the formulas anew, since their inputs may have changed."""
    book = re.sub(r"""\sfullCalcOnLoad=["']\w+["']""", "", book)
    return re.sub(r"<(\w+:)?calcPr\b", r'\g<0> fullCalcOnLoad="1"', book)


def _attribute(element: re.Match[str], name: str) -> str | None:
    found = re.search(rf"""\s{name}=["'](\w+)["']""", element["attributes"])
    return found[1] if found else None


def _with_changes(sheet: str, changes: dict[int, dict[int, float]]) -> str:
    """A sheet's XML with new numbers, given by row from 1 and by column from 0."""
    line, left = 0, dict(changes)

    def changed(row: re.Match[str]) -> str:
        nonlocal line
        line = int(_attribute(row, "r") or line + 1)
        if line not in left:
            return row[0]
        written = _row_with(row["inside"] or "", row["ns"], line, left.pop(line))
        # `spans` says which columns a row has, and may now be wrong. It is optional.
        attributes = re.sub(r"""\sspans=["'][^"']*["']""", "", row["attributes"])
        return f"<{row['ns']}row{attributes}>{written}</{row['ns']}row>"

    def absent(before: float, ns: str) -> str:
        """Rows that were empty, and so have no element yet."""
        lines = []
        while left and (first := next(iter(left))) < before:
            lines.append(
                f'<{ns}row r="{first}">{_row_with("", ns, first, left.pop(first))}</{ns}row>'
            )
        return "".join(lines)

    return _ROW.sub(lambda x: absent(int(_attribute(x, "r") or 0), x["ns"]) + changed(x), sheet)


def _row_with(inside: str, ns: str, line: int, new: dict[int, float]) -> str:
    from openpyxl.utils.cell import coordinate_to_tuple, get_column_letter

    old, column = dict[int, re.Match[str]](), -1
    for cell in _CELL.finditer(inside):
        place = _attribute(cell, "r")
        old[column := coordinate_to_tuple(place)[1] - 1 if place else column + 1] = cell
    written = {column: cell[0] for column, cell in old.items()}
    for column, value in new.items():
        style = _attribute(old[column], "s") if column in old else None
        attributes = f'r="{get_column_letter(column + 1)}{line}"' + f' s="{style}"' * bool(style)
        number = "" if math.isnan(value) else f"<{ns}v>{value!r}</{ns}v>"
        written[column] = f"<{ns}c {attributes}>{number}</{ns}c>"
    return "".join(written[column] for column in sorted(written))
