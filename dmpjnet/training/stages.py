"""Show what a run's set-up is doing. Any module tells it, by logging a line at the level INFO."""

import logging
import time
from collections.abc import Iterator
from contextlib import contextmanager

from rich.console import Console

from dmpjnet.reports.console import make_progress

_QUIET_SECONDS = 3  # between two lines of a log file, so that a quick set-up prints none


class _Stages(logging.Handler):
    """Puts each stage beside a bar on a terminal, and else prints one from time to time."""

    def __init__(self, console: Console) -> None:
        super().__init__()
        self.progress, self.printed_at = make_progress(console), time.monotonic()
        self.task = self.progress.add_task("setting up", total=None)

    def emit(self, record: logging.LogRecord) -> None:
        label, now = f"setting up: {record.getMessage()}", time.monotonic()
        self.progress.update(self.task, description=label)
        if not self.progress.console.is_terminal and now - self.printed_at > _QUIET_SECONDS:
            self.progress.console.print(label)
            self.printed_at = now


@contextmanager
def shown(console: Console) -> Iterator[None]:
    """Show the stages that are logged meanwhile."""
    log, stages = logging.getLogger("dmpjnet"), _Stages(console)
    level = log.level
    log.addHandler(stages)
    log.setLevel(logging.INFO)
    try:
        with stages.progress:
            yield
    finally:
        log.removeHandler(stages)
        log.setLevel(level)
