"""Tell how a text file is encoded."""

import codecs
from functools import partial
from typing import IO

from charset_normalizer import from_bytes

from dmpjnet.errors import DmpjnetError
from dmpjnet.formats.containers.packing import Packing

BOM = "\ufeff"
#: With more to choose from, °C is misread.
_ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "cp1252"]
_MOST_MESS = 0.5  # the library's 0.2 is for prose, and refuses a header full of units
_BLOCK = 4096  # bytes


def encoding_of(source: Packing, named: str | None = None) -> str:
    """A text file's encoding, under which any byte-order mark is its first character.

    That mark outranks the `named` encoding, which is one for all the files of a command.
    """
    with source.open() as file:
        sample = _sample(file)
    matches = from_bytes(sample, threshold=_MOST_MESS, cp_isolation=_ENCODINGS)
    # Its ranking goes by language, of which a table has too little. UTF-8 never fits by chance.
    match = next((x for x in matches if x.encoding == "utf_8"), matches.best())
    if named and not (match and match.bom):
        try:
            return codecs.lookup(named).name
        except LookupError:
            raise DmpjnetError(f"Unknown --encoding '{named}'. Try cp1252 or gbk.") from None
    if match is None:
        raise DmpjnetError(
            f"{source.path} is not text in UTF-8, UTF-16 or Windows-1252. Save it as UTF-8, or for "
            "a table name its encoding, as in --encoding gbk."
        )
    if match.encoding == "utf_16":  # Python would write that in this machine's byte order
        return "utf_16_be" if sample.startswith(codecs.BOM_UTF16_BE) else "utf_16_le"
    return match.encoding


def _sample(file: IO[bytes]) -> bytes:
    """The start of a file and its first block that is not ASCII, so that memory stays flat."""
    blocks = iter(partial(file.read, _BLOCK), b"")
    if (sample := next(blocks, b"")).isascii():
        sample += next((block for block in blocks if not block.isascii()), b"")
    while len(sample) < 4 * _BLOCK and not sample[-4:].isascii() and (rest := file.read(4)):
        sample += rest  # to the end of a character
    return sample.replace(bytes(8), b"")  # the padding that a power cut leaves
