"""CSV and its kin."""

import csv
import io
import math
import re
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice
from pathlib import Path
from typing import IO, Any

from dmpjnet.errors import DmpjnetError
from dmpjnet.formats.containers import cells
from dmpjnet.formats.containers.encoding import BOM, encoding_of
from dmpjnet.formats.containers.packing import Packing
from dmpjnet.formats.containers.tables import (
    LONGEST_PREAMBLE,
    SAMPLE_ROWS,
    Added,
    Changes,
    Row,
    Table,
    is_data,
)
from dmpjnet.formats.guards import parsing
from dmpjnet.settings import Reading

_HEADER_ROWS = 2  # names and units
_PAST_PREAMBLE = 2**16  # characters
_MANY_LINES = 30  # of numbers; fewer may be part of a preamble
_GLANCE = 100  # characters, which show what kind a line is
_NO_TEXT = f"{BOM}\x1a\0"  # DOS's end of a file, and the padding that a power cut leaves
_MOST_QUOTED = 20  # lines in one cell; more are rows that a stray quote has swallowed


class Delimited(Table):
    """Encoding, delimiter and decimal mark are found. A copy differs only in the changed cells."""

    def __init__(self, path: Path, reading: Reading) -> None:
        super().__init__(path)
        self.packing = Packing(path, reading.key)
        self.encoding = encoding_of(self.packing, reading.encoding)
        if self.encoding == "cp1252" and not reading.encoding:
            self.notes.append("not UTF-8, so read as Windows-1252 (see --encoding)")
        with self._text(self.packing.open()) as file:
            lines = [*islice(file, SAMPLE_ROWS), *file.readlines(_PAST_PREAMBLE)]
        lines = [line.lstrip(BOM) for line in lines]
        self.delimiter = _delimiter(lines)
        self._unclosed = _unclosed_quote(lines, self.delimiter)
        # Between spaces an empty cell would vanish.
        self._empty = "NaN" if self.delimiter == " " else ""
        if lines and lines[0].lstrip('"').startswith("TOA5"):
            self.preamble, self._empty = 1, '"NAN"'  # a Campbell logger describes itself first
        self._header: dict[int, Row] = {}
        self._header = _unusual_header(top := self.head())
        if self._header:
            line, names = max(self._header.items(), key=lambda pair: len(set(pair[1])))
            short = "" if names[0] else ", which has no name for the first column"
            self.notes.append(f"line {line} is taken for the header{short}")
        sample = (cell for _, row in top[-SAMPLE_ROWS:] for cell in row[:100])
        self.decimal = reading.decimal or cells.decimal_mark(path, sample, self.delimiter)
        mark = re.escape(self.delimiter)
        self._field = re.compile(rf' *(?:"(?:[^"]|"")*")?[^{mark}]*')

    def rows(self) -> Iterator[tuple[int, Row]]:
        return ((line, self._header.get(line, row)) for line, row, _ in self._records())

    def rewrite(self, target: Path, changes: Changes) -> None:
        due, new = 0, dict[int, float]()
        with self.packing.create(target) as raw, self._text(raw) as file:
            for line, row, typed in self._records():
                if due < line:
                    due, new = next(changes, (line, {}))
                file.write(self._edited(row, typed, new if due == line else {}))

    def insert(self, target: Path, added: Added) -> None:
        with self.packing.create(target) as raw, self._text(raw) as file:
            for line, _, typed in self._records():
                file.write(typed)
                ending = typed[len(typed.rstrip("\r\n")) :] or "\n"
                for row in added.get(line, ()):
                    fields = (self._empty if x is None else self._quoted(x) for x in row)
                    file.write(self.delimiter.join(fields) + ending)

    def _quoted(self, text: str) -> str:
        needed = any(mark in text for mark in (self.delimiter, '"', "\r", "\n"))
        return '"' + text.replace('"', '""') + '"' if needed else text

    def _edited(self, row: Row, typed: str, changes: dict[int, float]) -> str:
        new = {column: self._spelled(value) for column, value in changes.items()}
        for column, cell in enumerate(row):
            if column not in new and (safe := cells.inert(cell, self.decimal)) != cell:
                new[column] = self._quoted(safe)
        if not new:
            return typed
        body = typed.rstrip("\r\n\x1a\0")
        bom = BOM * body.startswith(BOM)
        fields, position = [], len(bom)
        while position <= len(body) and (match := self._field.match(body, position)):
            fields.append(match[0])
            position = match.end() + 1
        fields += [""] * (max(new) + 1 - len(fields))
        for column, text in new.items():
            padding = len(fields[column]) - len(fields[column].lstrip(" "))
            fields[column] = " " * padding + text
        # A row of one empty cell would be a blank line, which is no row.
        return bom + (self.delimiter.join(fields) or '""') + typed[len(body) :]

    def _spelled(self, value: float) -> str:
        if math.isnan(value):
            return self._empty
        return self._quoted(f"{value:.15g}".replace(".", self.decimal))

    def _records(self) -> Iterator[tuple[int, Row, str]]:
        """Each row with its number, and its text as it was typed."""
        typed: list[str] = []

        def lines(file: IO[str]) -> Iterator[str]:
            for number, line in enumerate(file, 1):
                typed.append(line)
                line = line.strip(_NO_TEXT)
                if number == self._unclosed and len(typed) == 1:
                    line = line.rstrip() + '"'
                yield line.strip() if self.delimiter == " " else line

        with parsing(self.path), self._text(self.packing.open()) as file:
            reader = csv.reader(lines(file), delimiter=self.delimiter, skipinitialspace=True)
            for row in reader:
                if typed[_MOST_QUOTED:] and sum(self.delimiter in x for x in typed) >= _MOST_QUOTED:
                    raise DmpjnetError(
                        f"{self.path}, line {reader.line_num - len(typed) + 1}: a quote opens, "
                        "and is not closed. Close it, or delete it."
                    )
                if not typed[-1].endswith(("\n", "\r")):
                    self.unfinished = reader.line_num
                yield reader.line_num, row, "".join(typed)
                typed.clear()

    def _text(self, raw: Any) -> io.TextIOWrapper:
        return io.TextIOWrapper(raw, self.encoding, errors="surrogateescape", newline="")


def _unclosed_quote(lines: list[str], delimiter: str) -> int:
    """The number of the line where a quote opens that no later one closes, as for inches, or 0."""
    last = max((k for k, line in enumerate(lines) if line.count('"') % 2), default=len(lines))
    if last + _MOST_QUOTED < len(lines):
        rows = csv.reader(lines[last : last + 2], delimiter=delimiter, skipinitialspace=True)
        with suppress(csv.Error):  # reading the rows will say what is wrong
            return last + 1 if len(list(rows)) == 1 else 0
    return 0


def _unusual_header(top: list[tuple[int, Row]]) -> dict[int, Row]:
    """The rows of a header that is a comment, or that R has left one cell short, as usual ones."""

    def has_data(row: Row) -> bool:
        return any(map(is_data, row))

    plain = [(line, row) for line, row in top if not cells.is_comment(row[0])]
    if len(plain) < 3:
        return {}
    (line, first), *body = plain[_after_preamble(top, plain) :]
    if not has_data(first):
        names = [row[0] for _, row in body]
        longer = all(len(row) == len(first) + 1 for _, row in body) and any(r[-1] for _, r in body)
        # Above a header that starts with "#", a row that is one cell short is a title.
        longer &= not any(at > line and row[0] == "#" and row[1:] for at, row in top)
        counted = names == [str(k + 1) for k in range(len(names))]
        has_row_names = counted or (len(first) > 1 and len(set(names)) == len(names))
        return {line: ["", *first]} if longer and has_row_names and has_data(body[0][1]) else {}
    header = {}
    for above, row in reversed([pair for pair in top if pair[0] < line][-_HEADER_ROWS:]):
        names = [row[0].lstrip("# "), *row[1:]] if row[0].strip("# ") else row[1:]
        if len(names) != len(first) or len(first) < 2 or has_data(names):
            break
        header[above] = names
    # Words of a remark repeat, or are not one for each column. Units may repeat, but not names.
    return header if any(len(set(row)) == len(row) for row in header.values()) else {}


def _after_preamble(top: list[tuple[int, Row]], plain: list[tuple[int, Row]]) -> int:
    """The place in `plain` of the first row of numbers if it is under a comment, or else 0."""
    for place, (line, row) in enumerate(plain[:-2]):
        if is_data(row[0]) and len(row) == len(plain[place + 1][1]) == len(plain[place + 2][1]):
            above = [other for at, other in top if at < line]
            has_header = any(len(other) == len(row) for _, other in plain[:place][-1:])
            return place if place and cells.is_comment(above[-1][0]) and not has_header else 0
    return 0


def _is_mostly_digits(line: str) -> bool:
    return sum(map(str.isdigit, line)) > sum(map(str.isalpha, line))


def _delimiter(lines: list[str]) -> str:
    if lines and lines[0].startswith("sep=") and len(lines[0]) > 4:
        return lines[0][4]
    content = [line for line in lines if line.strip() and not line.startswith("#")]
    records = [line for line in content[:LONGEST_PREAMBLE] if _is_mostly_digits(line[:_GLANCE])]
    if len(records) > min(len(content) / 4, _MANY_LINES):  # so that a preamble has no say
        content = records
    content = content[-SAMPLE_ROWS:]
    # The comma comes late, as it may be a decimal mark between other delimiters.
    for delimiter in "\t;|, ":
        dialect: dict[str, Any] = {"delimiter": delimiter, "skipinitialspace": True}
        split = (row for line in content for row in csv.reader([line], **dialect))
        with suppress(csv.Error):  # a whole wide line, taken for one field, can be too long
            if sum(len(row) > 1 for row in split) > len(content) / 2:
                return delimiter
    return ","
