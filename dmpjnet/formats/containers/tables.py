"""Delimited text, spreadsheets and Parquet as rows of cells."""

import csv
import io
import zipfile
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import suppress
from itertools import islice
from pathlib import Path
from typing import Any

from dmpjnet.errors import DmpjnetError, check_name, some
from dmpjnet.formats.containers import cells
from dmpjnet.formats.containers.encoding import detect_encoding
from dmpjnet.formats.guards import check_values, parsing
from dmpjnet.settings import Reading

Row = list[Any]
#: Given a row's number, the new values of that row by column; called for every row, in order.
Edit = Callable[[int], dict[int, float]]

SAMPLE_ROWS = 300


class Table:
    """Rows that can be read again and again, and copied with some cells changed."""

    decimal = "."
    #: Whether the format itself says that the first row holds names.
    named = False

    def __init__(self, path: Path) -> None:
        self.path = path
        self.notes: list[str] = []

    def rows(self) -> Iterator[tuple[int, Row]]:
        """Each row with its number, counted from 1 as an editor does."""
        raise NotImplementedError

    def rewrite(self, target: Path, edit: Edit) -> None:
        """Write a copy in the same form, with `edit` applied."""
        raise NotImplementedError


def open_table(path: Path, reading: Reading) -> Table:
    """Open a table by its suffix."""
    with parsing(path):
        if path.suffix.lower() == ".xlsx":
            return Spreadsheet(path, reading.key)
        if path.suffix.lower() in (".parquet", ".pq"):
            return Parquet(path)
        return Delimited(path, reading)


class Delimited(Table):
    """CSV and its kin. Encoding, line ends, delimiter and decimal mark are found, and kept."""

    def __init__(self, path: Path, reading: Reading) -> None:
        super().__init__(path)
        self.bom, self.encoding = detect_encoding(path, reading.encoding)
        if self.encoding == "cp1252" and not reading.encoding:
            self.notes.append("not UTF-8, so read as Windows-1252 (see --encoding)")
        with self._open() as file:
            lines = list(islice(file, SAMPLE_ROWS))
        first = lines[0] if lines else "\n"
        self.newline = first[len(first.rstrip("\r\n")) :] or "\n"
        self.delimiter = _delimiter(lines)
        sample = (cell for _, row in islice(self.rows(), SAMPLE_ROWS) for cell in row[:100])
        self.decimal = reading.decimal or cells.decimal_mark(path, sample, self.delimiter)

    def rows(self) -> Iterator[tuple[int, Row]]:
        with parsing(self.path), self._open() as file:
            lines = (line.rstrip("\x1a") for line in file)
            if self.delimiter == " ":
                lines = (line.strip() for line in lines)
            reader = csv.reader(lines, delimiter=self.delimiter, skipinitialspace=True)
            for row in reader:
                yield reader.line_num, row

    def rewrite(self, target: Path, edit: Edit) -> None:
        target.write_bytes(self.bom)
        with target.open("ab") as raw, self._text(raw) as file:
            writer = csv.writer(file, delimiter=self.delimiter, lineterminator=self.newline)
            for line, row in self.rows():
                changes = edit(line)
                if row and row[0].startswith("sep=") and line == 1:
                    file.write(f"sep={self.delimiter}{self.newline}")
                    continue
                row += [""] * (max(changes, default=-1) + 1 - len(row))
                writer.writerow(
                    f"{changes[column]:.8g}".replace(".", self.decimal)
                    if column in changes
                    else cells.inert(cell, self.decimal)
                    for column, cell in enumerate(row)
                )

    def _open(self) -> io.TextIOWrapper:
        raw = self.path.open("rb")
        raw.seek(len(self.bom))
        return self._text(raw)

    def _text(self, raw: Any) -> io.TextIOWrapper:
        return io.TextIOWrapper(raw, self.encoding, errors="surrogateescape", newline="")


def _delimiter(lines: list[str]) -> str:
    if lines and lines[0].startswith("sep=") and len(lines[0]) > 4:
        return lines[0][4]
    content = [line for line in lines if line.strip() and not line.startswith("#")]
    # The comma comes late, as it may be a decimal mark between other delimiters.
    for delimiter in "\t;|, ":
        split = csv.reader(content, delimiter=delimiter, skipinitialspace=True)
        with suppress(csv.Error):  # a whole wide line, taken for one field, can be too long
            if sum(len(row) > 1 for row in split) > len(content) / 2:
                return delimiter
    return ","


class Spreadsheet(Table):
    """One sheet of an xlsx workbook. A formula stands for its last value, or else for its text."""

    def __init__(self, path: Path, sheet: str | None) -> None:
        super().__init__(path)
        with zipfile.ZipFile(path) as archive:
            # A cell takes some 30 bytes of XML, and 50 times a plain value's memory once loaded.
            check_values(path, [sum(member.file_size for member in archive.infolist())])
        book = self._load(data_only=False)
        filled = [s.title for s in book.worksheets if s.max_row > 1 or s.max_column > 1]
        if sheet not in filled and len(filled) != 1:
            if sheet is not None:
                check_name(f"sheet of {path}", sheet, filled)
            raise DmpjnetError(
                f"{path} has {len(filled)} filled sheets ({some(filled)}). Name one with --key."
            )
        self.book, self.sheet = book, book[sheet if sheet in filled else filled[0]]
        check_values(path, [50, self.sheet.max_row, self.sheet.max_column])
        formulas = [cell for row in self.sheet.iter_rows() for cell in row if cell.data_type == "f"]
        if formulas:
            computed = self._load(data_only=True)[self.sheet.title]
        for cell in formulas:
            value = computed[cell.coordinate].value
            cell.value = str(cell.value) if value is None else value
            if isinstance(cell.value, str):
                cell.data_type = "s"

    def rows(self) -> Iterator[tuple[int, Row]]:
        return enumerate(map(list, self.sheet.iter_rows(values_only=True)), 1)

    def rewrite(self, target: Path, edit: Edit) -> None:
        for line in range(1, self.sheet.max_row + 1):
            for column, value in edit(line).items():
                self.sheet.cell(line, column + 1).value = value
        self.book.save(target)

    def _load(self, data_only: bool) -> Any:
        from openpyxl import load_workbook

        return load_workbook(self.path, data_only=data_only)


class Parquet(Table):
    """A Parquet file. Restored integer columns become floats; the rest of the schema is kept."""

    named = True

    def __init__(self, path: Path) -> None:
        from pyarrow import parquet

        super().__init__(path)
        described = parquet.read_metadata(path)
        check_values(path, [described.num_rows, described.num_columns])
        self.table = parquet.read_table(path)

    def rows(self) -> Iterator[tuple[int, Row]]:
        yield 1, list(self.table.column_names)
        columns = (batch.columns for batch in self.table.to_batches(4096))
        body = (
            row for batch in columns for row in zip(*(c.to_pylist() for c in batch), strict=True)
        )
        yield from enumerate(map(list, body), 2)

    def rewrite(self, target: Path, edit: Edit) -> None:
        import numpy as np
        import pyarrow as pa
        from pyarrow import parquet

        table = self.table
        columns: dict[int, np.ndarray] = defaultdict(lambda: np.full(table.num_rows, np.nan))
        for row in range(table.num_rows):
            for column, value in edit(row + 2).items():
                columns[column][row] = value
        for column, values in columns.items():
            field = table.field(column)
            if not pa.types.is_floating(field.type):
                field = field.with_type(pa.float64())
            table = table.set_column(column, field, pa.array(values).cast(field.type))
        parquet.write_table(table, target)
