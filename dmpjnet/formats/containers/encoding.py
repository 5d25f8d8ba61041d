"""Tell how a text file is encoded."""

import codecs
import math

from charset_normalizer import from_bytes

from dmpjnet.errors import DmpjnetError
from dmpjnet.formats.containers.packing import Packing

BOM = "\ufeff"
#: With more to choose from, °C is misread. Latin-1 stands for Windows-1252, and fits any byte.
_NARROW = ["utf_8", "latin_1", "utf_16", "utf_32"]  # the last two only by their byte-order marks
_WIDE = ["utf_16_le", "utf_16_be", "utf_16", "utf_32"]
_START = 32  # bytes, among which only a wide encoding has a NUL


def encoding_of(source: Packing, named: str | None = None) -> str:
    """A text file's encoding, under which any byte-order mark is its first character.

    That mark outranks the `named` encoding, which is one for all the files of a command.
    """
    # The first line that is not ASCII decides, so that a stray byte further down has no say.
    with source.open() as file:
        if (sample := file.readline()).isascii():
            sample += next((line for line in file if not line.isascii()), b"")
    matches = from_bytes(
        sample + bytes(-len(sample) % 4),  # the rest of a wide newline
        threshold=math.inf,  # its scores are for prose, and would veto a column of "sí"
        cp_isolation=_WIDE if 0 in sample[:_START] else _NARROW,
        preemptive_behaviour=False,
    )
    match = next((x for x in matches if x.encoding == "utf_8"), matches.best())
    if named and not (match and match.bom):
        try:
            return codecs.lookup(named).name
        except LookupError:
            raise DmpjnetError(f"Unknown --encoding '{named}'. Try cp1252 or gbk.") from None
    if match is None:
        raise DmpjnetError(f"{source.path} is not text. Give it the suffix of its real format.")
    if match.encoding in ("utf_16", "utf_32"):  # Python would write this machine's byte order
        return match.encoding + ("_le" if sample.startswith(codecs.BOM_LE) else "_be")
    return match.encoding.replace("latin_1", "cp1252")
