"""Open a table of any format."""

from pathlib import Path

from dmpjnet.formats.containers.delimited import Delimited
from dmpjnet.formats.containers.tables import Parquet, Spreadsheet, Table
from dmpjnet.formats.guards import parsing
from dmpjnet.settings import Reading


def open_table(path: Path, reading: Reading) -> Table:
    """Open a table by its suffix."""
    with parsing(path):
        if path.suffix.lower() == ".xlsx":
            return Spreadsheet(path, reading.key)
        if path.suffix.lower() in (".parquet", ".pq"):
            return Parquet(path)
        return Delimited(path, reading)
