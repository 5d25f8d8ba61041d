"""End a command on Ctrl-C, SIGTERM or SLURM's warning of its time limit. No torch here.

Left to Lightning, the first gives status 1, the second status 0, and the third saves in the middle
of a step.
"""

import os
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from dmpjnet.training import slurm


class Stopped(BaseException):
    """A signal has ended the command. As with KeyboardInterrupt, `except Exception` lets it by.

    Attributes:
        advice: What became of the work.
    """

    def __init__(self, number: int) -> None:
        self.number, self.advice = number, ""

    def __str__(self) -> str:
        cause = "" if self.number == signal.SIGINT else f" by {signal.Signals(self.number).name}"
        return ". ".join(filter(None, [f"interrupted{cause}", self.advice]))

    @property
    def status(self) -> int:
        """The exit status, as a shell gives it. SLURM ends a requeued job by SIGTERM."""
        return 128 + (signal.SIGINT if self.number == signal.SIGINT else signal.SIGTERM)


@dataclass
class Requests:
    """The requests to stop that this process gets.

    Attributes:
        received: The signal that came first, or 0.
        deferred: Whether a signal is only noted, for the work to stop at its next safe point. A
            second Ctrl-C stops it at once even so.
        requeue_signal: The signal that asks for the job to be requeued, if any does.
    """

    received: int = 0
    deferred: bool = False
    requeue_signal: int | None = None
    _process: int | None = None

    @contextmanager
    def handled(self) -> Iterator[None]:
        """Raise `Stopped` on a signal. Only the main thread can be given one."""
        if threading.current_thread() is not threading.main_thread():
            yield
            return
        self.requeue_signal = signal.SIGUSR1 if slurm.job() else None
        before = {number: signal.getsignal(number) for number in self._numbers()}
        self._process = os.getpid()
        self.listen()
        try:
            yield
        finally:
            self.received, self.deferred, self._process = 0, False, None
            for number, handler in before.items():
                signal.signal(number, handler)

    def listen(self) -> None:
        """Within `handled`, take the signals back from a Trainer that has just started."""
        for number in self._numbers() if self._process else ():
            signal.signal(number, self._receive)

    def _numbers(self) -> list[int]:
        return [signal.SIGINT, signal.SIGTERM, *filter(None, [self.requeue_signal])]

    def _receive(self, number: int, _: Any) -> None:
        if os.getpid() != self._process:  # a forked loader of batches, which its parent will end
            return
        first, self.received = not self.received, self.received or number
        if (first and not self.deferred) or (not first and number == signal.SIGINT):
            raise Stopped(self.received)


requests = Requests()
