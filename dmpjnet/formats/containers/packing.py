"""Compressed text files, read and written as streams."""

import bz2
import gzip
import io
import lzma
import zipfile
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path, PurePosixPath
from typing import IO, Any

from dmpjnet.errors import DmpjnetError, check_name, some
from dmpjnet.formats.guards import TEXTS, check_line, check_unpacked
from dmpjnet.storage import copy_zip

_CODECS: dict[str, Any] = {".gz": gzip, ".bz2": bz2, ".xz": lzma}


class Packing:
    """A text file, which its suffix may say is compressed."""

    def __init__(self, path: Path) -> None:
        self.path, self._codec = path, _CODECS.get(path.suffix.lower(), io)

    def open(self) -> AbstractContextManager[IO[bytes]]:
        """Open the unpacked contents for reading."""
        return self._codec.open(self.path, "rb")

    @contextmanager
    def create(self, target: Path) -> Iterator[Any]:
        """Open a new file for writing, packed as this one is."""
        if self._codec is gzip:  # left to itself, it would record the name of the draft
            with target.open("wb") as raw, gzip.GzipFile("", "wb", 6, raw) as file:
                yield file
        else:
            with self._codec.open(target, "wb") as file:
                yield file


class _Zipped(Packing):
    """One table of a zip archive. The other members are copied."""

    def __init__(self, path: Path, key: str | None) -> None:
        super().__init__(path)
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
        self.member = (named or likely)[0]

    @contextmanager
    def open(self) -> Iterator[IO[bytes]]:
        with zipfile.ZipFile(self.path) as archive, archive.open(self.member) as file:
            yield file

    @contextmanager
    def create(self, target: Path) -> Iterator[IO[bytes]]:
        for _, _, new in copy_zip(self.path, target, [self.member]):
            yield new


def packing_of(path: Path, key: str | None = None) -> Packing:
    """How a text file is packed. One that unpacks to more than the limit is refused."""
    suffix = path.suffix.lower()
    if suffix not in (".zip", *_CODECS):
        return Packing(path)
    packing, size, line = _Zipped(path, key) if suffix == ".zip" else Packing(path), 0, 0
    with packing.open() as file:
        while block := file.read(2**20):
            size, end = size + len(block), max(block.rfind(b"\n"), block.rfind(b"\r"))
            line = line + len(block) if end < 0 else len(block) - end
            check_unpacked(path, size)
            check_line(path, line)
    return packing
