"""Published files from many fields, whose readings are taken to be true. No model trained on them.

`true_files.csv` pins each, and names the columns to read and one to use as a lone series. Settings
are chosen on the `validation` files, and the `test` files are scored.
"""

import argparse
import json
from collections.abc import Iterator
from pathlib import Path

import pandas as pd

from benchmarks.common import WORK, read
from dmpjnet.datamodules.catalogue import Download
from dmpjnet.datamodules.download import fetch
from dmpjnet.reports.console import make_console, make_progress

ROWS = 10_000  # the last of each file


def part_from_flags(description: str | None) -> str:
    """Parse the command line of a benchmark that has only --validation."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--validation", action="store_true", help="print those files' scores")
    return "validation" if parser.parse_args().validation else "test"


def true_files(part: str) -> Iterator[tuple[dict[str, str], pd.DataFrame]]:
    """Yield each file's entry and its table, which is downloaded if need be."""
    for entry in (x for x in read(Path(__file__).with_suffix(".csv")) if x["part"] == part):
        folder = WORK / "true_files" / entry["blob_id"]
        with make_progress(make_console()) as progress:
            fetch(Download.of(entry), folder, progress)
        path = folder / Path(entry["path"]).name
        if path.suffix == ".parquet":
            frame = pd.read_parquet(path).select_dtypes("number").reset_index()
        else:
            frame = pd.read_csv(path, **json.loads(entry["reading"] or "{}"))
        frame = frame[entry["columns"].split("|")] if entry["columns"] else frame
        yield entry, frame[-ROWS:].reset_index(drop=True)
