"""Tables as rows of cells: spreadsheets, Parquet and DataFrames."""

import json
import math
import zipfile
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from dmpjnet.errors import DmpjnetError, check_name, some
from dmpjnet.formats.containers.stamps import looks_like_time
from dmpjnet.formats.guards import check_values

Row = list[Any]
#: Given a row's number, the new values of that row by column; called for every row, in order.
#: NaN empties a cell.
Edit = Callable[[int], dict[int, float]]
#: New rows, by the number of the row that they follow. An empty cell is None.
Added = dict[int, list[Row]]

SAMPLE_ROWS = 300


class Table:
    """Rows that can be read again and again, and copied with some cells changed.

    Attributes:
        named: Whether the format itself says that the first row holds names.
        preamble: How many rows at the top the format says are no part of the table.
        typed: All data rows as a DataFrame, if they are in memory and no row needs to be looked at.
        levels: The names of the levels of a DataFrame's columns, if it had several.
    """

    decimal = "."
    named = False
    preamble = 0
    typed: Any = None
    levels: Sequence[object] = ()

    def __init__(self, path: Path) -> None:
        self.path = path
        self.notes: list[str] = []

    def rows(self) -> Iterator[tuple[int, Row]]:
        """Each row with its number, counted from 1 as an editor does."""
        raise NotImplementedError

    def rewrite(self, target: Path, edit: Edit) -> None:
        """Write a copy in the same form, with `edit` applied."""
        raise NotImplementedError

    def insert(self, target: Path, added: Added) -> None:
        """Write a copy in the same form, with more rows."""
        raise NotImplementedError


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
                self.sheet.cell(line, column + 1).value = None if math.isnan(value) else value
        self.book.save(target)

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
        described = self.table.schema.pandas_metadata or {}
        self.levels = [level.get("name") for level in described.get("column_indexes", ())]

    def rows(self) -> Iterator[tuple[int, Row]]:
        yield 1, list(self.table.column_names)
        batches = ([c.to_pylist() for c in batch.columns] for batch in self.table.to_batches(4096))
        body = (list(row) for batch in batches for row in zip(*batch, strict=True))
        yield from enumerate(body, 2)

    def rewrite(self, target: Path, edit: Edit) -> None:
        import pyarrow as pa
        from pyarrow import parquet

        table = self.table
        columns: dict[int, dict[int, float]] = defaultdict(dict)
        for row in range(table.num_rows):
            for column, value in edit(row + 2).items():
                columns[column][row] = value
        for column, new in columns.items():
            field, old = table.field(column), table.column(column).to_pylist()
            worded = pa.types.is_string(field.type) or pa.types.is_large_string(field.type)
            whole = pa.types.is_integer(field.type) and not any(x % 1 > 0 for x in new.values())
            if not (worded or whole or pa.types.is_floating(field.type)):
                field = field.with_type(pa.float64())
            for row, value in new.items():
                old[row] = None if math.isnan(value) else f"{value:.8g}" if worded else value
            number = int if whole else float
            values = old if worded else [x if x is None else number(x) for x in old]
            table = table.set_column(column, field, pa.array(values).cast(field.type))
        parquet.write_table(_with_true_types(table), target)

    def insert(self, target: Path, added: Added) -> None:
        import pyarrow as pa
        from pyarrow import parquet

        rows, schema = [row for line in sorted(added) for row in added[line]], self.table.schema
        schema = pa.schema([field.with_nullable(True) for field in schema], schema.metadata)
        columns = zip(zip(*rows, strict=True), schema, strict=True)
        new = pa.table([pa.array(cells, field.type) for cells, field in columns], schema=schema)
        joined = pa.concat_tables([self.table.cast(schema), new])
        parquet.write_table(joined.take(order_with(self.table.num_rows, added)), target)


def order_with(count: int, added: Added) -> np.ndarray:
    """The order of `count` rows under one row of names, once the `added` ones are appended."""
    follow = [line - 2 for line in sorted(added) for _ in added[line]]
    return np.argsort(np.concatenate([np.arange(count), follow]), kind="stable")


def _with_true_types(table: Any) -> Any:
    """Update the column types in pandas' metadata, or pandas would cast floats back to integers."""
    import pyarrow as pa

    if not (described := table.schema.pandas_metadata):
        return table
    for column in described["columns"]:
        was = str(column["numpy_type"])
        if "int" in was.lower() and pa.types.is_floating(table.field(column["field_name"]).type):
            now = "float64" if was.islower() else "Float64"
            column |= {"numpy_type": now, "pandas_type": "float64"}
    return table.replace_schema_metadata(table.schema.metadata | {b"pandas": json.dumps(described)})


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
        self._frame, first = pd.concat(parts, axis=1, ignore_index=True), levels[0]
        # Only its first cell can make a row a comment, a total or an empty line.
        if not first.hasnans and (first.dtype.kind in "iufM" or all(map(looks_like_time, first))):
            self.typed = self._frame

    def rows(self) -> Iterator[tuple[int, Row]]:
        yield 1, self._names
        for start in range(0, len(self._frame), SAMPLE_ROWS):
            block = self._frame.iloc[start : start + SAMPLE_ROWS].astype(object)
            yield from enumerate(block.to_numpy(na_value=None).tolist(), start + 2)
