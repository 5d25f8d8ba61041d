"""Parquet files. A copy keeps the schema and the compression."""

import json
import math
from collections import defaultdict
from collections.abc import Iterator
from decimal import Decimal
from pathlib import Path
from typing import Any

from dmpjnet.formats.containers.tables import Added, Edit, Row, Table, order_with
from dmpjnet.formats.guards import check_unpacked, check_values

_BATCH = 4096  # rows
#: Codecs that pyarrow reports under another name than it takes.
_CODECS = {"UNCOMPRESSED": "NONE", "LZ4_RAW": "LZ4", "UNKNOWN": "LZ4"}


class Parquet(Table):
    """Integer columns that get fractions become floats, and so do decimals that overflow."""

    named = True

    def __init__(self, path: Path) -> None:
        from pyarrow import parquet

        super().__init__(path)
        described = parquet.read_metadata(path)
        groups = [described.row_group(index) for index in range(described.num_row_groups)]
        chunks = [group.column(index) for group in groups for index in range(group.num_columns)]
        check_values(path, [sum(chunk.num_values for chunk in chunks)])
        check_unpacked(path, sum(chunk.total_uncompressed_size for chunk in chunks))
        _check_texts(path, chunks)
        self._codecs = {x.path_in_schema: _CODECS.get(x.compression, x.compression) for x in chunks}
        self.table = parquet.read_table(path)
        described = self.table.schema.pandas_metadata or {}
        self.levels = [level.get("name") for level in described.get("column_indexes", ())]

    def rows(self) -> Iterator[tuple[int, Row]]:
        yield 1, list(self.table.column_names)
        batches = ([c.to_pylist() for c in x.columns] for x in self.table.to_batches(_BATCH))
        body = (list(row) for batch in batches for row in zip(*batch, strict=True))
        yield from enumerate(body, 2)

    def rewrite(self, target: Path, edit: Edit) -> None:
        table = self.table
        columns: dict[int, dict[int, float]] = defaultdict(dict)
        for row in range(table.num_rows):
            for column, value in edit(row + 2).items():
                columns[column][row] = value
        for column, new in columns.items():
            values = _changed(table.column(column), new)
            table = table.set_column(column, table.field(column).with_type(values.type), values)
        self._write(_with_true_types(table), target)

    def insert(self, target: Path, added: Added) -> None:
        import pyarrow as pa

        rows, schema = [row for line in sorted(added) for row in added[line]], self.table.schema
        schema = pa.schema([field.with_nullable(True) for field in schema], schema.metadata)
        columns = zip(zip(*rows, strict=True), schema, strict=True)
        new = pa.table([pa.array(cells, field.type) for cells, field in columns], schema=schema)
        joined = pa.concat_tables([self.table.cast(schema), new])
        self._write(joined.take(order_with(self.table.num_rows, added)), target)

    def _write(self, table: Any, target: Path) -> None:
        from pyarrow import parquet

        parquet.write_table(table, target, compression=self._codecs)


def _check_texts(path: Path, chunks: list[Any]) -> None:
    """Refuse text that is stored once and repeated until it fills the memory."""
    from pyarrow import compute, parquet, types

    texts = [chunk for chunk in chunks if chunk.physical_type == "BYTE_ARRAY"]
    names = list(dict.fromkeys(chunk.path_in_schema for chunk in texts))
    shared = list({chunk.path_in_schema for chunk in texts if chunk.has_dictionary_page})
    size = 0
    with parquet.ParquetFile(path, read_dictionary=shared) as file:
        for batch in file.iter_batches(_BATCH, columns=names) if names else ():
            for column in batch.columns:
                if types.is_dictionary(column.type):
                    lengths = compute.binary_length(column.dictionary).take(column.indices)
                    size += compute.sum(lengths).as_py() or 0
                else:
                    size += column.nbytes
            check_unpacked(path, size)


def _changed(column: Any, new: dict[int, float]) -> Any:
    """A column with new values by row, in its own type if that can hold them."""
    import pyarrow as pa

    kind, values = column.type, column.to_pylist()
    given = [value for value in new.values() if not math.isnan(value)]
    convert: Any = float
    if pa.types.is_string(kind) or pa.types.is_large_string(kind):
        convert = "{:.8g}".format
    elif pa.types.is_integer(kind) and not any(value % 1 for value in given):
        convert = int
    elif pa.types.is_decimal(kind) and all(
        abs(round(value, kind.scale)) < 10 ** (kind.precision - kind.scale) for value in given
    ):
        convert = lambda value: Decimal(f"{value:.{kind.scale}f}")  # noqa: E731
    elif not pa.types.is_floating(kind):
        kind, values = pa.float64(), [x if x is None else float(x) for x in values]
    for row, value in new.items():
        values[row] = None if math.isnan(value) else convert(value)
    return pa.array(values, None if pa.types.is_floating(kind) else kind).cast(kind)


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
