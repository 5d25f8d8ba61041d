"""One sheet of an xlsx workbook. A copy differs only in the cells that change."""

import datetime
import html
import re
import shutil
import warnings
import zipfile
from collections.abc import Callable, Iterator
from functools import partial
from itertools import chain, product
from pathlib import Path, PurePosixPath
from typing import Any
from xml.etree import ElementTree

from dmpjnet.errors import DmpjnetError, check_name, counted, some
from dmpjnet.formats.containers import cells, sheet_xml
from dmpjnet.formats.containers.formulas import Area, Cells, Formulas
from dmpjnet.formats.containers.tables import SAMPLE_ROWS, Added, Changes, Row, Table
from dmpjnet.formats.guards import check_values
from dmpjnet.settings import Reading
from dmpjnet.storage import copy_zip

_BOOK, _LINKS = "xl/workbook.xml", "xl/_rels/workbook.xml.rels"
_FORMULA = re.compile(rb"<(\w+:)?f[\s/>]")
_CHART = re.compile(r"xl/charts/chart[^/]*\.xml")
_PIVOT = re.compile(r"xl/pivotCache/pivotCacheDefinition[^/]*\.xml")
#: A chart's reference to cells, and its copy of their values.
_CHARTED = re.compile(
    r"(?P<reference><(?P<ns>\w+:|)f(?:\s[^>]*)?>(?P<text>[^<]*)</(?P=ns)f>)"
    r"(?:\s*<(?P=ns)(?P<tag>\w+Cache|lvl)\b[^>]*?(?:/>|>.*?</(?P=ns)(?P=tag)>))*",
    re.S,
)
#: The parts of a sheet that stay right when rows are added. Any other may be tied to rows.
_MOVABLE = {
    *("sheetPr", "dimension", "sheetViews", "sheetFormatPr", "cols", "sheetData", "phoneticPr"),
    *("sheetProtection", "autoFilter", "sortState", "mergeCells", "hyperlinks", "ignoredErrors"),
    *("printOptions", "pageMargins", "pageSetup", "headerFooter", "colBreaks"),
}
_TIED = {
    "conditionalFormatting": "conditional formats",
    "dataValidations": "rules for input",
    "drawing": "charts or pictures",
    "legacyDrawing": "comments",
    "rowBreaks": "page breaks",
    "tableParts": "tables",
    "extLst": "extensions, such as sparklines",
}
#: Edits of an archive's members, by their names.
_Edits = dict[str, Callable[[str], str]]


class Spreadsheet(Table):
    """A formula stands for its last result, or else for its text. It is never replaced.

    Nor is a merged cell, which stands for several rows or columns.
    """

    def __init__(self, path: Path, reading: Reading) -> None:
        super().__init__(path)
        with zipfile.ZipFile(path) as archive:
            # A cell takes some 30 bytes of XML, and 50 times a plain value's memory once loaded.
            check_values(path, [sum(member.file_size for member in archive.infolist())])
            self._members, self._parts = archive.namelist(), _parts_of(archive)
            worked = [x for x, part in self._parts.items() if _FORMULA.search(archive.read(part))]
        self.book = self._load(data_only=False)
        self.sheet = self.book[self._title(reading.key)]
        sheets = [sheet for sheet in self.book.worksheets if sheet.title in worked]
        for sheet in (self.sheet, *sheets):
            check_values(path, [50, sheet.max_row, sheet.max_column])
        self._formulas, title = Formulas(self.book, sheets), self.sheet.title
        formulas = [cell for row in self.sheet.iter_rows() for cell in row if cell.data_type == "f"]
        used = Area.at(title, self.sheet.dimensions)
        merged = [Area.at(title, x.coord).up_to(used) for x in self.sheet.merged_cells]
        areas = [area for area in self._formulas.texts if area.sheet == title] + merged
        self.kept = {place for area in areas for place in product(area.rows, area.columns)}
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

    def rewrite(self, target: Path, changes: Changes) -> None:
        title = self.sheet.title
        if not (new := dict(changes)):
            shutil.copyfile(self.path, target)
            return
        places = ((line, column) for line, row in new.items() for column in row)
        changed = Cells(Area(title, range(r, r + 1), range(c, c + 1)) for r, c in places)
        stale = self._formulas.propagate(changed).rows
        edits: _Edits = {
            self._parts[name]: partial(sheet_xml.without_results, stale=rows)
            for name, rows in stale.items()
        }
        cleared = edits.get(self._parts[title], str)
        edits[self._parts[title]] = lambda xml: sheet_xml.with_changes(cleared(xml), new)
        edits |= dict.fromkeys(self._named(_CHART), partial(self._without_caches, changed))
        edits |= dict.fromkeys(self._named(_PIVOT), _refreshing)
        self._copy(target, edits | {_BOOK: _recalculating})
        if count := sum(len(rows) for columns in stale.values() for rows in columns.values()):
            self.notes_on_copy = [
                f"{counted(count, 'formula')} will have no result until a spreadsheet opens "
                "the copy"
            ]

    def insert(self, target: Path, added: Added) -> None:
        from openpyxl.utils.datetime import to_excel

        if tied := self._tied_to(range(min(added) + 1, self.sheet.max_row + 1)):
            raise DmpjnetError(
                f"--regular would move rows of {self.path}, and these could not follow them: "
                f"{some(tied)}. Drop --regular, or paste the values into a new workbook."
            )

        def stored(cell: Any) -> Any:
            timed = isinstance(cell, datetime.date | datetime.time | datetime.timedelta)
            return to_excel(cell, self.book.epoch) if timed else cell

        rows = {line: [list(map(stored, row)) for row in new] for line, new in added.items()}
        self._copy(
            target, {self._parts[self.sheet.title]: partial(sheet_xml.with_rows, added=rows)}
        )

    def _tied_to(self, rows: range) -> list[str]:
        """All that would go wrong if these rows moved."""
        title, formulas = self.sheet.title, self._formulas
        moving = Cells([Area(title, rows, range(self.sheet.max_column))])
        with zipfile.ZipFile(self.path) as archive:
            root = ElementTree.fromstring(archive.read(self._parts[title]))
            charts = "".join(archive.read(name).decode() for name in self._named(_CHART))
        tags = dict.fromkeys(element.tag.rpartition("}")[2] for element in root)
        own = [area for area in formulas.texts if area.sheet == title]
        names = [
            x
            for name, texts in formulas.names.items()
            for x in texts
            if name != "_xlnm._filterdatabase"
        ]
        found: dict[str, Any] = {
            "formulas": moving.meet(own)
            or any(
                moving.meet(formulas.inputs(text, area)) for area, text in formulas.texts.items()
            ),
            "named ranges": any(moving.meet(formulas.inputs(text)) for text in names),
            "the print area": self.sheet.print_area,
            _TIED["drawing"]: any(self._is_charted(moving, x) for x in _CHARTED.finditer(charts)),
            "pivot tables": self._named(_PIVOT),
        }
        found |= {_TIED.get(tag, tag): True for tag in tags if tag not in _MOVABLE}
        return [name for name in found if found[name]]

    def _named(self, pattern: re.Pattern[str]) -> list[str]:
        return list(filter(pattern.fullmatch, self._members))

    def _is_charted(self, among: Cells, charted: re.Match[str]) -> bool:
        return among.meet(self._formulas.inputs(f"={html.unescape(charted['text'])}"))

    def _without_caches(self, changed: Cells, chart: str) -> str:
        return _CHARTED.sub(
            lambda x: x["reference"] if self._is_charted(changed, x) else x[0], chart
        )

    def _copy(self, target: Path, edits: _Edits) -> None:
        """Not with openpyxl, which would drop charts, digits and the results of formulas."""
        for name, old, new in copy_zip(self.path, target, edits):
            new.write(edits[name](old.read().decode()).encode())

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

        # It warns of what its own copy would lose, and ours is not made through it.
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            return load_workbook(self.path, data_only=data_only)


def _first_rows(sheet: Any) -> Iterator[Row]:
    return sheet.iter_rows(max_row=min(sheet.max_row, SAMPLE_ROWS), values_only=True)


def _has_numbers(sheet: Any) -> bool:
    """Whether a sheet may hold readings: as numbers, as text, or as formulas."""
    first = chain.from_iterable(_first_rows(sheet))
    return any(cells.is_number(cell) or str(cell).startswith("=") for cell in first)


def _decimal_mark(path: Path, sheet: Any) -> str:
    """The mark of numbers that are stored as text, as pasted ones often are. Labels have no say."""
    typed, strays = list[str](), list[str]()
    for column in zip(*_first_rows(sheet), strict=True):
        numbers = list(filter(cells.is_number, column))
        if 2 * len(numbers) >= sum(not cells.is_missing(cell) for cell in column):
            own = [cell for cell in numbers if isinstance(cell, str)]
            (typed if 2 * len(own) >= len(numbers) else strays).extend(own)
    if (mark := cells.decimal_mark(path, typed + strays, "")) == ",":
        # This refuses a 1.234 among true numbers: it was not pasted with the rest.
        cells.decimal_mark(path, strays, ";")
    return mark


def _parts_of(archive: zipfile.ZipFile) -> dict[str, str]:
    """The member of the archive that holds each sheet, by its title."""
    book, links = (ElementTree.fromstring(archive.read(name)) for name in (_BOOK, _LINKS))
    places = {x.get("Id"): str(PurePosixPath("/xl", x.attrib["Target"]))[1:] for x in links}
    return {
        sheet.attrib["name"]: places[link]
        for sheet in book.iterfind("{*}sheets/{*}sheet")
        for key, link in sheet.items()
        if key.endswith("}id") and places.get(link) in archive.namelist()
    }


def _recalculating(book: str) -> str:
    """Have a spreadsheet work out the formulas anew, since their inputs may have changed."""
    if not re.search(r"<(\w+:)?calcPr\b", book):  # its place is after the last of these
        tags = "sheets|functionGroups|externalReferences|definedNames"
        before = rf"(?s).*<(?:/(\w+:)?(?:{tags})|(\w+:)?(?:{tags})\s*/)>"
        book = re.sub(before, r"\g<0><\1\2calcPr/>", book, count=1)
    return _switched_on(book, "calcPr", "fullCalcOnLoad")


def _refreshing(cache: str) -> str:
    """Have a spreadsheet read a pivot table's cells anew."""
    of_cells = "worksheetSource" in cache
    return _switched_on(cache, "pivotCacheDefinition", "refreshOnLoad") if of_cells else cache


def _switched_on(xml: str, tag: str, attribute: str) -> str:
    xml = re.sub(rf"""\s{attribute}=["']\w+["']""", "", xml)
    return re.sub(rf"<(\w+:)?{tag}\b", rf'\g<0> {attribute}="1"', xml)
