"""Fetch a pinned file, check it, and only then put it in place."""

import hashlib
import shutil
import tempfile
import zipfile
from http import HTTPStatus
from http.client import BadStatusLine, HTTPException, IncompleteRead
from pathlib import Path
from ssl import SSLEOFError
from typing import IO, Any
from urllib.error import HTTPError, URLError
from urllib.request import urlopen

from rich.progress import Progress, TaskID
from urllib3 import HTTPResponse, Retry
from urllib3.exceptions import InvalidHeader

from dmpjnet.datamodules.catalogue import Download
from dmpjnet.errors import DmpjnetError, first_line
from dmpjnet.storage import atomic

TIMEOUT_SECONDS = 20.0
MAX_BYTES = 2**30  # far above any dataset; it stops a server that never ends
RETRIES, BACKOFF_SECONDS = 4, 0.5  # so it waits 0, 1, 2 and 4 seconds, unless the server says
LONGEST_WAIT_SECONDS = 60  # whatever Retry-After asks for, as someone is watching
_BROKEN = (ConnectionError, TimeoutError, IncompleteRead, BadStatusLine, SSLEOFError)


def fetch(download: Download, folder: Path, progress: Progress) -> None:
    """Put a download's files into `folder`. Files that are there already are left alone."""
    name = download.name
    wanted = [member for member in download.members or (name,) if not (folder / member).exists()]
    if not wanted:
        return
    files = " and ".join(wanted) + (" from it" if download.members else "")
    by_hand = f"Get it by other means, and put {files} in {folder}."
    with tempfile.TemporaryFile() as file:
        try:
            _receive_patiently(download, file, progress)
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


def _receive_patiently(download: Download, file: IO[bytes], progress: Progress) -> None:
    """Try again after what may pass. urllib3 has the policy; its pools would not retry a body."""
    retry = Retry(RETRIES, backoff_factor=BACKOFF_SECONDS, retry_after_max=LONGEST_WAIT_SECONDS)
    task = progress.add_task(download.name, total=None)
    while True:
        try:
            return _receive(download.url, file, progress, task)
        except (OSError, HTTPException) as error:
            if not retry.total or not _may_pass(error):
                raise
            headers = dict(error.headers) if isinstance(error, HTTPError) else {}
            retry = retry.increment("GET", download.url, error=error)
            try:
                retry.sleep(HTTPResponse(headers=headers))
            except InvalidHeader:  # a Retry-After that is no time
                retry.sleep()


def _may_pass(error: Exception) -> bool:
    """Whether a server is busy or a connection broke. Being offline is reported at once."""
    if isinstance(error, HTTPError):
        return error.code == HTTPStatus.TOO_MANY_REQUESTS or error.code >= 500
    cause = error.reason if isinstance(error, URLError) else error
    return isinstance(cause, _BROKEN) and not isinstance(cause, ConnectionRefusedError)


def _receive(url: str, file: IO[bytes], progress: Progress, task: TaskID) -> None:
    file.seek(0)
    file.truncate()
    with urlopen(url, timeout=TIMEOUT_SECONDS) as response:
        progress.reset(task, total=response.length)
        while file.tell() < MAX_BYTES and (block := response.read(2**16)):
            file.write(block)
            progress.advance(task, len(block))
        if response.length and file.tell() < MAX_BYTES:  # reading in blocks does not raise this
            raise ConnectionError(f"the connection broke with {response.length:,} bytes to go")


def _blob_id(file: Any) -> str:
    """The hash that git gives a file, which must be positioned at its end."""
    header = hashlib.sha1(b"blob %d\0" % file.tell(), usedforsecurity=False)
    file.seek(0)
    return hashlib.file_digest(file, lambda: header).hexdigest()


def _save(source: IO[bytes], path: Path) -> None:
    with atomic(path) as draft, draft.open("wb") as target:
        shutil.copyfileobj(source, target)
