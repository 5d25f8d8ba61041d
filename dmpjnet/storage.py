"""Atomic writes and the on-disk cache."""

import errno
import glob
import os
import shutil
import uuid
from collections.abc import Callable, Container, Iterator
from contextlib import contextmanager, suppress
from copy import copy
from pathlib import Path
from typing import IO, TypeVar
from zipfile import ZIP64_LIMIT, BadZipFile, ZipFile

from filelock import FileLock
from platformdirs import user_cache_path

Entry = TypeVar("Entry")


@contextmanager
def atomic(path: Path, folder: Path | None = None) -> Iterator[Path]:
    """Yield a hidden sibling to write, a file or a folder; it becomes `path` only on success.

    It may lie in another `folder` on the same disk.
    """
    (folder := folder or path.parent).mkdir(parents=True, exist_ok=True)
    # The suffix stays last because most writers choose their format by it.
    draft = folder / f".{path.stem[:80]}.{uuid.uuid4().hex[:8]}.part{path.suffix}"
    try:
        yield draft
        if draft.is_dir() and path.is_dir():
            path.rmdir()  # Windows cannot replace a folder, even an empty one
        draft.replace(path)
    except OSError as error:
        # A full disk names no file, and NumPy's own check of the space has no number either.
        if error.errno in (None, errno.ENOSPC) and not error.filename:
            error.strerror, error.filename = error.strerror or str(error), str(path)
        raise
    finally:
        if draft.is_dir():
            shutil.rmtree(draft)
        else:
            draft.unlink(missing_ok=True)


def copy_zip(
    source: Path, target: Path, names: Container[str]
) -> Iterator[tuple[str, IO[bytes], IO[bytes]]]:
    """Copy an archive. The members in `names` are yielded, old and new, for the caller to write."""
    with ZipFile(source) as archive, ZipFile(target, "w") as written:
        written.comment = archive.comment
        for member in archive.infolist():
            wide = 8 * member.file_size > ZIP64_LIMIT  # bytes may become float64
            with (
                archive.open(member) as old,
                written.open(copy(member), "w", force_zip64=wide) as new,
            ):
                if member.filename in names:
                    yield member.filename, old, new
                else:
                    shutil.copyfileobj(old, new)


def remove_drafts(path: Path) -> None:
    """Remove the files that `atomic` began for `path`, in a process that was killed."""
    stem, suffix = glob.escape(path.stem[:80]), glob.escape(path.suffix)
    for draft in path.parent.glob(f".{stem}.{'?' * 8}.part{suffix}"):
        draft.unlink(missing_ok=True)


def write_text(path: Path, text: str) -> None:
    """Write UTF-8 text atomically."""
    with atomic(path) as draft:
        draft.write_text(text, encoding="utf-8", newline="")


def cache_dir() -> Path:
    """`$DMPJNET_CACHE`, or the user's cache folder."""
    return Path(os.environ.get("DMPJNET_CACHE") or user_cache_path("dmpjnet"))


def cached(name: str, write: Callable[[Path], None], read: Callable[[Path], Entry]) -> Entry:
    """Read a cache entry, first writing it if it is absent or damaged.

    Of several processes that want the same entry, one writes it and the others wait.
    """
    path = cache_dir() / name
    path.parent.mkdir(parents=True, exist_ok=True)
    with FileLock(f"{path}.lock"):
        with suppress(OSError, ValueError, KeyError, EOFError, BadZipFile):
            return read(path)
        with atomic(path) as draft:
            write(draft)
        return read(path)
