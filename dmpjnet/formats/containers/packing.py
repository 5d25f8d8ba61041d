"""Compressed text files, read and written as streams."""

import bz2
import gzip
import io
import lzma
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path, PurePosixPath
from typing import IO, Any

from dmpjnet.errors import DmpjnetError, check_name, some
from dmpjnet.formats.guards import TEXTS, check_line, check_unpacked
from dmpjnet.storage import copy_zip

_CODECS: dict[str, Any] = {".gz": gzip, ".bz2": bz2, ".xz": lzma}


class Packing:
    """A text file, which its suffix may say is compressed, or the table `key` of a zip archive.

    One that unpacks to more than the limit is refused.
    """

    def __init__(self, path: Path, key: str | None = None) -> None:
        self.path, self._codec = path, _CODECS.get(path.suffix.lower(), io)
        self._member = _table_in(path, key) if path.suffix.lower() == ".zip" else None
        if self._member or self._codec is not io:
            size = line = 0
            with self.open() as file:
                while block := file.read(2**20):
                    size, end = size + len(block), max(block.rfind(b"\n"), block.rfind(b"\r"))
                    line = line + len(block) if end < 0 else len(block) - end
                    check_unpacked(path, size)
                    check_line(path, line)

    def open(self) -> IO[bytes]:
        """Open the unpacked contents for reading."""
        if not self._member:
            return self._codec.open(self.path, "rb")
        with zipfile.ZipFile(self.path) as archive:  # an open member outlasts its archive
            return archive.open(self._member)

    @contextmanager
    def create(self, target: Path) -> Iterator[Any]:
        """Open a new file for writing, packed as this one is. A zip's other members are copied."""
        if self._member:
            yield from (new for _, _, new in copy_zip(self.path, target, [self._member]))
        elif self._codec is gzip:  # left to itself, it would record the name of the draft
            with target.open("wb") as raw, gzip.GzipFile("", "wb", 6, raw) as file:
                yield file
        else:
            with self._codec.open(target, "wb") as file:
                yield file


def _table_in(path: Path, key: str | None) -> str:
    """The member of a zip archive that was named, or else its only table."""
    with zipfile.ZipFile(path) as archive:
        check_unpacked(path, sum(member.file_size for member in archive.infolist()))
        names = [PurePosixPath(name) for name in archive.namelist()]
    tables = [n for n in names if n.suffix.lower() in TEXTS and not n.name.startswith(".")]
    named = [str(n) for n in tables if key in (str(n), n.name)]
    likely = [str(n) for n in tables if n.suffix.lower() != ".txt"] or list(map(str, tables))
    if not tables:
        raise DmpjnetError(f"{path} holds no CSV file, only {some(names)}. Unpack it first.")
    if not named and len(likely) > 1:
        if key is not None:
            check_name(f"table of {path}", key, likely)
        raise DmpjnetError(f"{path} holds {some(likely)}. Name one with --key.")
    return (named or likely)[0]
