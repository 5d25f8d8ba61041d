"""Restore one file. Importing this needs no torch, so a mistake is told at once."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path
from typing import NamedTuple

from rich.console import Console

from dmpjnet.errors import DmpjnetError
from dmpjnet.formats.guards import check_file
from dmpjnet.formats.video.sniffing import medium_of
from dmpjnet.media import SERIES, VIDEO
from dmpjnet.restoring.settings import Cleaning
from dmpjnet.restoring.targets import check_output, check_records, preview_path, process_rank

_PACKAGES = {SERIES: "series_io", VIDEO: "video_io"}


class Job(NamedTuple):
    """A file, and the flags to restore it with."""

    source: Path
    output: str | None
    checkpoint: str | None
    settings: Cleaning

    def run(self, console: Console) -> str:
        """Check where the results go, restore the file, and sum that up in one line."""
        source, settings, medium = self.source, self.settings, medium_of(self.source)
        if medium == SERIES or not source.exists():
            check_file(source)
        named = source, settings.graph, settings.ids, settings.decisions, self.checkpoint
        inputs, target = [Path(name).expanduser() for name in named if name], None
        if process_rank()[0] and (medium == SERIES or settings.preview):
            return ""  # under torchrun, only footage is shared out
        if settings.preview and medium == VIDEO and not settings.dry_run:
            target = preview_path(source, self.output, settings.overwrite)
        elif not settings.dry_run:
            if not self.output:
                raise DmpjnetError("Name the output with -o, or add --dry-run to see the findings.")
            target = Path(self.output).expanduser()
            check_output(source, target, settings.overwrite, inputs)
            check_records(settings, [*inputs, target])
        restore = import_module(f"dmpjnet.restoring.{_PACKAGES[medium]}.restore_file").restore_file
        summary = restore(source, target, self.checkpoint, settings, console)
        saved = ", ".join(str(path) for path in (target, *settings.records.values()) if path)
        console.print(f"Saved {saved}" if target else "A dry run, so nothing was written.")
        return summary


@contextmanager
def interrupted_by_sigterm() -> Iterator[None]:
    """Treat SIGTERM as Ctrl-C, so that it also removes an unfinished output."""
    if threading.current_thread() is not threading.main_thread():  # only that one gets signals
        yield
        return
    previous = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, previous)
