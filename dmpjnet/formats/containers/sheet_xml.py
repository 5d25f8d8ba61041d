"""Edit the XML of a worksheet as text, so that all else in it stays as it is."""

import math
import re
from bisect import bisect_left
from collections.abc import Callable
from itertools import accumulate
from typing import Any
from xml.sax.saxutils import escape

from dmpjnet.formats.containers.tables import Added

_ROW, _CELL = (
    re.compile(
        rf"<(?P<ns>\w+:|){tag}(?P<attributes>\s[^>]*?|)(?:/>|>(?P<inside>.*?)</(?P=ns){tag}>)", re.S
    )
    for tag in ("row", "c")
)
_RESULT = re.compile(r"<(\w+:|)(v|is)(\s[^>]*?|)(/>|>.*?</\1\2>)", re.S)
_PLACES, _RANGES = (
    re.compile(rf"""(<[^<>]*?\s{name}=)(["'][^"']*["'])""") for name in ("r", "(?:sq)?ref")
)


def with_changes(sheet: str, changes: dict[int, dict[int, float]]) -> str:
    """Put in new numbers, given by row from 1 and by column from 0. NaN empties a cell."""
    left = sorted(changes, reverse=True)

    def edited(line: int, row: re.Match[str]) -> str:
        ns, absent = row["ns"], ""
        while left and left[-1] < line:  # a row that was empty, and so has no element yet
            first = left.pop()
            absent += f'<{ns}row r="{first}">{_row_with({}, ns, first, changes[first])}</{ns}row>'
        if line not in changes:
            return absent + row[0]
        inside = _row_with(_cells(row), ns, line, changes[left.pop()])
        # `spans` says which columns a row has, and may now be wrong. It is optional.
        return f"{absent}<{ns}row{_without(row, 'spans')}>{inside}</{ns}row>"

    return _each_row(sheet, edited)


def without_results(sheet: str, stale: dict[int, list[int]]) -> str:
    """Take the stored results out of some cells, given as the rows of each column."""
    places = {(line, column) for column, lines in stale.items() for line in lines}
    lines = {line for line, _ in places}

    def bare(cell: re.Match[str]) -> str:
        ns, inside = cell["ns"], _RESULT.sub("", cell["inside"] or "")
        return f"<{ns}c{_without(cell, 't|vm')}>{inside}</{ns}c>"

    def edited(line: int, row: re.Match[str]) -> str:
        if line not in lines or not row["inside"]:
            return row[0]
        cells = (bare(x) if (line, column) in places else x[0] for column, x in _cells(row).items())
        return f"<{row['ns']}row{row['attributes']}>{''.join(cells)}</{row['ns']}row>"

    return _each_row(sheet, edited)


def with_rows(sheet: str, added: Added) -> str:
    """Add rows of numbers and text, styled as those that they follow. Later rows move down."""
    lines = sorted(added)
    shifts = [0, *accumulate(len(added[line]) for line in lines)]

    def moved(number: re.Match[str]) -> str:
        return str(int(number[0]) + shifts[bisect_left(lines, int(number[0]))])

    def edited(line: int, row: re.Match[str]) -> str:
        text, ns = _PLACES.sub(renumbered, row[0]), row["ns"]
        first = line + shifts[bisect_left(lines, line)] + 1
        styles = _cells(row) if line in added else {}
        for number, values in enumerate(added.get(line, ()), first):
            cells = (_cell(ns, number, c, x, styles.get(c)) for c, x in enumerate(values))
            text += f'<{ns}row r="{number}">{"".join(cells)}</{ns}row>'
        return text

    def renumbered(places: re.Match[str]) -> str:
        return places[1] + re.sub(r"\d+", moved, places[2])

    return _each_row(_RANGES.sub(renumbered, sheet), edited)


def _each_row(sheet: str, edit: Callable[[int, re.Match[str]], str]) -> str:
    line = 0

    def edited(row: re.Match[str]) -> str:
        nonlocal line
        line = int(_attribute(row, "r") or line + 1)
        return edit(line, row)

    return _ROW.sub(edited, sheet)


def _cells(row: re.Match[str]) -> dict[int, re.Match[str]]:
    from openpyxl.utils.cell import coordinate_to_tuple

    cells, column = {}, -1
    for cell in _CELL.finditer(row["inside"] or ""):
        place = _attribute(cell, "r")
        cells[column := coordinate_to_tuple(place)[1] - 1 if place else column + 1] = cell
    return cells


def _row_with(old: dict[int, re.Match[str]], ns: str, line: int, new: dict[int, float]) -> str:
    written = {column: cell[0] for column, cell in old.items()}
    written |= {column: _cell(ns, line, column, x, old.get(column)) for column, x in new.items()}
    return "".join(written[column] for column in sorted(written))


def _cell(ns: str, line: int, column: int, value: Any, like: re.Match[str] | None) -> str:
    """A cell with the style of the one that it is `like`. Text is never a formula."""
    from openpyxl.utils.cell import get_column_letter

    style = like and _attribute(like, "s")
    start = f'<{ns}c r="{get_column_letter(column + 1)}{line}"' + f' s="{style}"' * bool(style)
    if isinstance(value, str):
        text = f'<{ns}is><{ns}t xml:space="preserve">{escape(value)}</{ns}t></{ns}is>'
        return f'{start} t="inlineStr">{text}</{ns}c>'
    if isinstance(value, bool):
        return f'{start} t="b"><{ns}v>{value:d}</{ns}v></{ns}c>'
    return (
        f"{start}/>"
        if value is None or math.isnan(value)
        else f"{start}><{ns}v>{value}</{ns}v></{ns}c>"
    )


def _attribute(element: re.Match[str], name: str) -> str | None:
    found = re.search(rf"""\s{name}=["'](\w+)["']""", element["attributes"])
    return found[1] if found else None


def _without(element: re.Match[str], names: str) -> str:
    """An element's attributes, but for those whose names match."""
    return re.sub(rf"""\s({names})=["'][^"']*["']""", "", element["attributes"])
