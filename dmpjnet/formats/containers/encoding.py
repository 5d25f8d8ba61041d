"""Tell how a text file is encoded."""

import codecs
import re
from collections import Counter
from itertools import islice

from dmpjnet.errors import DmpjnetError
from dmpjnet.formats.containers.packing import Packing

_NOT_ASCII = re.compile(rb"[\x80-\xff]+")
_BOMS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
}


def detect_encoding(source: Packing, named: str | None = None) -> tuple[bytes, str]:
    """A text file's byte-order mark, if any, and its encoding."""
    path = source.path
    with source.open() as file:
        start = file.read(4096)
        for bom, encoding in _BOMS.items():
            if start.startswith(bom):
                return bom, encoding
        if named:
            try:
                return b"", codecs.lookup(named).name
            except LookupError:
                raise DmpjnetError(f"Unknown --encoding '{named}'. Try cp1252 or gbk.") from None
        if b"\0" in start:
            even, odd = start[::2].count(0), start[1::2].count(0)
            if min(even, odd) > len(start) / 50 or max(even, odd) < len(start) / 4:
                raise DmpjnetError(f"{path} is not text. Give it the suffix of its real format.")
            return b"", "utf-16-be" if even > odd else "utf-16-le"
        file.seek(0)
        runs = Counter(islice((run for line in file for run in _NOT_ASCII.findall(line)), 10_000))
    unicode = sum(
        count for run, count in runs.items() if "\ufffd" not in run.decode("utf-8", "replace")
    )
    if unicode >= runs.total() / 2:
        return b"", "utf-8"
    # Western text has an accent here and there; other scripts are whole words of such bytes.
    western = sum(
        count
        for run, count in runs.items()
        if len(run) == 1 or (len(run) == 2 and min(run) >= 0xE0)
    )
    if western < 0.8 * runs.total():
        raise DmpjnetError(
            f"{path} is neither UTF-8 nor Western European text. Save it as UTF-8, or for a table "
            "name its encoding, as in --encoding gbk."
        )
    return b"", "cp1252"
