"""The hidden file beside each of many outputs that says what made it, by hashes alone."""

import hashlib
import json
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict
from pathlib import Path

from dmpjnet import __version__
from dmpjnet.models import zoo
from dmpjnet.restoring.job import Job
from dmpjnet.restoring.settings import Cleaning
from dmpjnet.storage import write_text

VERSION = 1
#: Settings that have no bearing on the output, and those that name files which have.
_IDLE = ("jobs", "device", "overwrite", "flags", "events", "report")
_FILES = ("graph", "ids")
_DOUBTS = {
    "input": "another input made it",
    "settings": "other flags or another checkpoint made it",
    "release": "another release of dmpjnet made it",
    "output": "it has been changed since it was written",
}


@contextmanager
def recording(job: Job) -> Iterator[None]:
    """Write the receipt of a job that succeeds in this block. No two jobs share one."""
    if job.settings.dry_run or not (job.source.is_file() or job.source.is_dir()):
        yield
        return
    causes = _causes(job)  # first, as a logger may still be adding to the input
    yield
    write_text(_place(job), json.dumps({"version": VERSION} | causes | _results(job), indent=1))


def doubt_about(job: Job) -> str | None:
    """Say why the output that is there may not be this job's, or None if it is."""
    try:
        receipt = json.loads(_place(job).read_bytes())
    except (FileNotFoundError, ValueError):
        receipt = None
    if not isinstance(receipt, dict) or receipt.get("version") != VERSION:
        return "nothing tells what made it"
    for key, value in (_causes(job) | _results(job)).items():
        if value is None or receipt.get(key) != value:
            return _DOUBTS.get(key, f"the file of {key} is missing, or is not as it was written")
    return None


def _place(job: Job) -> Path:
    target = Path(str(job.output))
    return target.with_name(f".{target.name}.dmpjnet.json")


def _causes(job: Job) -> dict[str, str | None]:
    usual, chosen = asdict(Cleaning()), asdict(job.settings)
    given = {name: x for name, x in chosen.items() if x != usual[name] and name not in _IDLE}
    given |= {name: _digest(Path(given[name])) for name in _FILES if given.get(name)}
    if name := job.checkpoint:  # the default ones go with the release
        given["checkpoint"] = name if name == "none" else _digest(zoo.locate(name))
    settings = hashlib.sha256(json.dumps(given, sort_keys=True).encode()).hexdigest()
    return {"input": _digest(job.source), "settings": settings, "release": __version__}


def _results(job: Job) -> dict[str, str | None]:
    written = {"output": str(job.output)} | job.settings.records
    return {key: _digest(Path(name)) for key, name in written.items()}


def _digest(path: Path) -> str | None:
    """The SHA-256 of a file, or of the names and contents in a folder. None if it is neither."""
    if (path := path.expanduser()).is_dir():
        files = sorted(x for x in path.rglob("[!.]*") if x.is_file())
        listed = [(x.relative_to(path).as_posix(), _digest(x)) for x in files]
        return hashlib.sha256(json.dumps(listed).encode()).hexdigest()
    if not path.is_file():
        return None
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
