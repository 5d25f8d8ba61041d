"""Fetch a pinned file, check it, and only then put it in place."""

import hashlib
import shutil
import tempfile
import zipfile
from http.client import HTTPException
from pathlib import Path
from typing import IO, Any
from urllib.request import urlopen

from rich.progress import Progress

from dmpjnet.datamodules.catalogue import Download
from dmpjnet.errors import DmpjnetError, first_line
from dmpjnet.storage import atomic

TIMEOUT_SECONDS = 20.0
MAX_BYTES = 2**30  # far above any dataset; it stops a server that never ends


def fetch(download: Download, folder: Path, progress: Progress) -> None:
    """Put a download's files into `folder`. Files that are there already are left alone."""
    name = download.url.rsplit("/", 1)[-1]
    wanted = [member for member in download.members or (name,) if not (folder / member).exists()]
    if not wanted:
        return
    files = " and ".join(wanted) + (" from it" if download.members else "")
    by_hand = f"Get it by other means, and put {files} in {folder}."
    with tempfile.TemporaryFile() as file:
        try:
            _receive(download.url, file, progress)
        except (OSError, HTTPException) as error:
            raise DmpjnetError(
                f"Could not download {download.url} ({first_line(error)}). {by_hand}"
            ) from error
        if _blob_id(file) != download.blob_id:
            raise DmpjnetError(
                f"{download.url} arrived cut short or changed: its hash is wrong. {by_hand}"
            )
        file.seek(0)
        if not download.members:
            _save(file, folder / name)
            return
        with zipfile.ZipFile(file) as archive:
            inside = {Path(member).name: member for member in archive.namelist()}
            for member in wanted:
                if member not in inside:
                    raise DmpjnetError(f"{download.url} has no {member} in it. {by_hand}")
                with archive.open(inside[member]) as source:
                    _save(source, folder / member)


def _receive(url: str, file: IO[bytes], progress: Progress) -> None:
    with urlopen(url, timeout=TIMEOUT_SECONDS) as response:
        task = progress.add_task(url.rsplit("/", 1)[-1], total=response.length)
        while file.tell() < MAX_BYTES and (block := response.read(2**16)):
            file.write(block)
            progress.advance(task, len(block))


def _blob_id(file: Any) -> str:
    """The hash that git gives a file, which must be positioned at its end."""
    header = hashlib.sha1(b"blob %d\0" % file.tell(), usedforsecurity=False)
    file.seek(0)
    return hashlib.file_digest(file, lambda: header).hexdigest()


def _save(source: IO[bytes], path: Path) -> None:
    with atomic(path) as draft, draft.open("wb") as target:
        shutil.copyfileobj(source, target)
