"""Parquet files. A copy keeps the schema, the metadata, the row groups and the compression."""

import json
from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import cached_property
from io import BytesIO
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from dmpjnet.errors import DmpjnetError, some
from dmpjnet.formats.containers.arrow_columns import arrow_type, arrow_updated
from dmpjnet.formats.containers.tables import Added, Changes, Row, Table, order_with
from dmpjnet.formats.guards import check_claim, check_unpacked, check_values, parsing, steps_to_read

_BATCH = 4096  # rows
#: A file that is read in part holds a page of so many columns at a time, and reads so many bytes.
_COLUMNS, _BUFFER = 16, 2**16
#: Codecs that pyarrow reports under another name than it takes.
_CODECS = {"UNCOMPRESSED": "NONE", "LZ4_RAW": "LZ4", "UNKNOWN": "LZ4"}


class Parquet(Table):
    """A Parquet file, which is read into memory: whole, or a little past the rows to be `used`."""

    named = True

    def __init__(self, path: Path, used: int | None = None) -> None:
        from pyarrow import parquet

        super().__init__(path)
        described = parquet.read_metadata(path)
        groups = [described.row_group(index) for index in range(described.num_row_groups)]
        chunks = [group.column(index) for group in groups for index in range(group.num_columns)]
        rows = total = described.num_rows
        if used:
            check_claim(path, (total, described.num_columns))
            rows = min(total, steps_to_read(used, described.num_columns))
        self.unread = total - rows
        check_values(path, [sum(x.num_values for x in chunks) * rows // max(total, 1)])
        if not self.unread:
            check_unpacked(path, sum(chunk.total_uncompressed_size for chunk in chunks))
        _check_texts(path, chunks)
        self._described, self._groups = described, [group.num_rows for group in groups]
        self._options = _options(described, chunks)
        int96 = self._options["use_deprecated_int96_timestamps"]
        self.table = _first_rows(path, rows) if self.unread else _read(path, int96)
        self.types = {
            column: stored_as
            for column, x in enumerate(self.table.schema)
            if (stored_as := arrow_type(f"the column '{x.name}'", x.type, x.nullable))
        }
        described = self.table.schema.pandas_metadata or {}
        self.levels = [level.get("name") for level in described.get("column_indexes", ())]

    @cached_property
    def typed(self) -> Any:
        """Only numbers beside dates that have no gaps, as then every row is data."""
        from pyarrow import types

        columns = self.table.columns
        others = [x for x in columns if not (types.is_floating(x.type) or types.is_integer(x.type))]
        dated = others and all(types.is_timestamp(x.type) and not x.null_count for x in others)
        if not dated or any(x.null_count for x in columns if types.is_integer(x.type)):
            return None
        numbered = self.table.rename_columns([str(column) for column in range(len(columns))])
        frame = numbered.to_pandas(ignore_metadata=True, split_blocks=True)
        return frame.set_axis(range(len(columns)), axis=1)

    def rows(self) -> Iterator[tuple[int, Row]]:
        yield 1, list(self.table.column_names)
        yield from enumerate(_rows_of(self.table), 2)

    def unread_cells(self, columns: Sequence[int]) -> Iterator[Row]:
        from pyarrow import parquet

        if not self.unread:
            return
        names = [self.table.column_names[column] for column in columns]
        with parsing(self.path), parquet.ParquetFile(self.path) as file:
            later = file.read(names).slice(self.table.num_rows)
        yield from _rows_of(later.select(names))

    def check_copy(self) -> None:
        from pyarrow import parquet

        with parsing(self.path, "copied"):
            parquet.write_table(self.table.slice(0, 0), trial := BytesIO(), **self._options)
        pairs = zip(self._described.schema, parquet.read_metadata(trial).schema, strict=True)
        # An INT says no more than that an integer is one.
        if lost := [
            f"'{old.path}' ({old.logical_type.type})"
            for old, new in pairs
            if old.logical_type.type not in ("NONE", "INT", new.logical_type.type)
        ]:
            raise DmpjnetError(
                f"{self.path}: pyarrow cannot write the type of {some(lost)}. Save the file with "
                "another type there, such as text."
            )

    def rewrite(self, target: Path, changes: Changes) -> None:
        table, columns = self.table, defaultdict[int, dict[int, float]](dict)
        for line, row in changes:
            for column, value in row.items():
                columns[column][line - 2] = value
        for column, new in columns.items():
            rows, numbers = np.array(list(new)), np.array(list(new.values()))
            values = arrow_updated(table.column(column), rows, numbers, self.types.get(column))
            table = table.set_column(column, table.field(column).with_type(values.type), values)
        self._write(_with_true_types(table), target)

    def insert(self, target: Path, added: Added) -> None:
        import pyarrow as pa

        rows, schema = [row for line in sorted(added) for row in added[line]], self.table.schema
        columns = list(zip(zip(*rows, strict=True), schema, strict=True))
        fields = [field.with_nullable(field.nullable or None in cells) for cells, field in columns]
        schema = pa.schema(fields, schema.metadata)
        new = pa.table([pa.array(cells, field.type) for cells, field in columns], schema=schema)
        joined = pa.concat_tables([self.table.cast(schema), new])
        self._write(joined.take(order_with(self.table.num_rows, added)), target)

    def _write(self, table: Any, target: Path) -> None:
        from pyarrow import parquet

        starts = np.cumsum([0, *self._groups[:-1]]).tolist()
        with parquet.ParquetWriter(target, table.schema, **self._options) as writer:
            for start, stop in pairwise([*starts, table.num_rows]):
                writer.write_table(table[start:stop], row_group_size=max(1, stop - start))
            # Entries that were added after the schema was written are no part of it.
            written = {b"ARROW:schema", *(table.schema.metadata or ())}
            entries = (self._described.metadata or {}).items()
            if late := {key: value for key, value in entries if key not in written}:
                writer.add_key_value_metadata(late)


def _options(described: Any, chunks: list[Any]) -> dict[str, Any]:
    """The arguments with which pyarrow writes a file as this one was written."""
    columns = list(described.schema)
    decimals = [x.physical_type for x in columns if x.logical_type.type == "DECIMAL"]
    return {
        "compression": {
            x.path_in_schema: _CODECS.get(x.compression, x.compression) for x in chunks
        },
        "use_deprecated_int96_timestamps": any(x.physical_type == "INT96" for x in columns),
        "store_decimal_as_integer": any(kind.startswith("INT") for kind in decimals),
        "use_compliant_nested_type": not any(x.path.endswith(".list.item") for x in columns),
        "write_page_index": any(chunk.has_offset_index for chunk in chunks),
    }


def _read(path: Path, int96: bool) -> Any:
    """Spark's INT96 holds dates, such as the year 9999, that overflow as nanoseconds."""
    from pyarrow import parquet

    table = parquet.read_table(path, pre_buffer=False)  # or the file is held beside the table
    if int96:
        coarse = parquet.read_table(path, coerce_int96_timestamp_unit="us")
        for column, field in enumerate(coarse.schema):
            if not table.column(column).cast(field.type, safe=False).equals(coarse.column(column)):
                table = table.set_column(column, field, coarse.column(column))
    return table


def _first_rows(path: Path, count: int) -> Any:
    import pyarrow as pa
    from pyarrow import parquet

    columns = []
    with parquet.ParquetFile(path, buffer_size=_BUFFER, pre_buffer=False) as file:
        schema = file.schema_arrow
        for first in range(0, len(schema), _COLUMNS):
            names, batches = schema.names[first : first + _COLUMNS], []
            for batch in file.iter_batches(count, columns=names, use_threads=False):
                batches.append(batch)
                if sum(map(len, batches)) >= count:
                    break
            columns += pa.Table.from_batches(batches).select(names).slice(0, count).columns
    return pa.table(columns, schema=schema)


def _rows_of(table: Any) -> Iterator[Row]:
    batches = ([c.to_pylist() for c in x.columns] for x in table.to_batches(_BATCH))
    return (list(row) for batch in batches for row in zip(*batch, strict=True))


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


def _with_true_types(table: Any) -> Any:
    """Update the column types in pandas' metadata, or pandas would cast floats back to integers."""
    import pyarrow as pa

    if not (described := table.schema.pandas_metadata):
        return table
    for column in described["columns"]:
        was = str(column["numpy_type"])
        narrow = "int" in was.lower() or column["pandas_type"] in ("decimal", "float16")
        if narrow and pa.types.is_float64(table.field(column["field_name"]).type):
            now = "float64" if was.islower() else "Float64"
            column |= {"numpy_type": now, "pandas_type": "float64"}
    return table.replace_schema_metadata(table.schema.metadata | {b"pandas": json.dumps(described)})
