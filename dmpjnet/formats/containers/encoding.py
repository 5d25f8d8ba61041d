"""Tell how a text file is encoded."""

import codecs
import re
from collections import Counter
from itertools import islice

from dmpjnet.errors import DmpjnetError
from dmpjnet.formats.containers.packing import Packing

_NOT_ASCII = re.compile(rb"[\x80-\xff]+")
#: UTF-16 without a mark has zeros on one side of its byte pairs. These are shares of all bytes.
_UTF16_ZEROS, _STRAY_ZEROS = 1 / 4, 1 / 50
_WESTERN_SHARE = 0.8  # of the runs of non-ASCII bytes, which must look like accented letters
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
            even, odd = (start[side::2].count(0) / len(start) for side in (0, 1))
            if min(even, odd) > _STRAY_ZEROS or max(even, odd) < _UTF16_ZEROS:
                raise DmpjnetError(f"{path} is not text. Give it the suffix of its real format.")
            return b"", "utf-16-be" if even > odd else "utf-16-le"
        file.seek(0)
        runs = Counter(islice((run for line in file for run in _NOT_ASCII.findall(line)), 10_000))
    unicode = sum(n for run, n in runs.items() if "\ufffd" not in run.decode("utf-8", "replace"))
    if unicode >= runs.total() / 2:
        return b"", "utf-8"
    # Western text has an accent here and there; other scripts are whole words of such bytes.
    accents = [run for run in runs if len(run) == 1 or (len(run) == 2 and min(run) >= 0xE0)]
    if sum(runs[run] for run in accents) < _WESTERN_SHARE * runs.total():
        raise DmpjnetError(
            f"{path} is neither UTF-8 nor Western European text. Save it as UTF-8, or for a table "
            "name its encoding, as in --encoding gbk."
        )
    return b"", "cp1252"
