"""Share jobs among processes, of which any may die without harm to the others. No torch here."""

import multiprocessing
import os
import signal
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent import futures
from contextlib import suppress
from typing import Any, TypeVar

from dmpjnet import parts

Job = TypeVar("Job")
Result = TypeVar("Result")


def available_cores() -> int:
    """The cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class Workers:
    """Up to `count` processes, which ignore Ctrl-C and are killed when the `with` block ends.

    Each has an executor of its own, since one death breaks a whole executor. Each is started and
    awaited by a thread, so that no signal can cut its start short.

    Args:
        count: How many jobs run at once.
        preload: Where possible, processes are forked from one that has imported these modules.
        reused: Whether a process takes job after job. If not, every job gets a new one.
    """

    def __init__(self, count: int, preload: Sequence[str] = (), reused: bool = True) -> None:
        forks = preload and "forkserver" in multiprocessing.get_all_start_methods()
        self._context: Any = multiprocessing.get_context("forkserver" if forks else "spawn")
        if forks:
            self._context.set_forkserver_preload([__name__, *preload])
        self._threads = futures.ThreadPoolExecutor(count, initializer=_block_signals)
        self._reused, self._stopping = reused, False
        self._executors: dict[int, futures.Executor] = {}  # by thread, as are the processes
        self._processes: dict[int, Any] = {}
        self._jobs: dict[futures.Future[Any], Any] = {}

    def __enter__(self) -> "Workers":
        return self

    def __exit__(self, *_: object) -> None:
        self.stop(getattr(signal, "SIGKILL", signal.SIGTERM), 0)
        self._threads.shutdown()
        for executor in self._executors.values():
            executor.shutdown()

    def run(
        self, work: Callable[[Job], Result], jobs: Iterable[Job], died: Callable[[Job, str], Result]
    ) -> Iterator[tuple[Job, Result]]:
        """Yield each job as it ends, with its result.

        If its process dies or is killed, that is what `died` returns, given the job and the news.
        """
        self._jobs = {self._threads.submit(self._run, work, job, died): job for job in jobs}
        while self._jobs:
            with suppress(TimeoutError):  # on Windows, Ctrl-C does not end a wait
                for future in futures.as_completed(self._jobs, timeout=1):
                    yield self._jobs.pop(future), future.result()

    def stop(self, number: int, seconds: float) -> bool:
        """Begin no more jobs, and signal the processes. Return whether their jobs end in time."""
        self._stopping = True
        for process in list(self._processes.values()):
            with suppress(OSError):
                os.kill(process.pid, number)
        return not futures.wait(self._jobs, seconds).not_done

    def _run(self, work: Callable[[Job], Any], job: Job, died: Callable[[Job, str], Any]) -> Any:
        key = threading.get_ident()
        try:
            if not (self._stopping or key in self._executors):
                self._start(key)
            if self._stopping:
                return None
            result = self._executors[key].submit(_work, work, job, list(parts.IMPORTED)).result()
        except futures.BrokenExecutor:
            return died(job, f"its process died{self._end(key)}, perhaps for lack of memory")
        if not self._reused:
            self._end(key)
        return result

    def _start(self, key: int) -> None:
        executor = self._executors[key] = futures.ProcessPoolExecutor(1, self._context)
        _block_signals()  # again, as starting multiprocessing's resource tracker unblocks some
        pid = executor.submit(_become_worker).result()
        for process in multiprocessing.active_children():
            if process.pid == pid:
                self._processes[key] = process

    def _end(self, key: int) -> str:
        """Wait for a thread's process to end, and tell its status if that is known."""
        self._executors.pop(key).shutdown()
        process = self._processes.pop(key, None)
        return f" with status {process.exitcode}" if process else ""


def _block_signals(block: bool = True) -> None:
    """Keep requests to stop from this thread, and so from every process that it starts.

    They reach the whole process group, and would end the fork server, or a worker amid its imports.
    """
    if hasattr(signal, "pthread_sigmask"):
        how = signal.SIG_BLOCK if block else signal.SIG_UNBLOCK
        signal.pthread_sigmask(how, [signal.SIGINT, signal.SIGTERM, signal.SIGUSR1])


def _become_worker() -> int:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=_exit_with_parent, daemon=True).start()
    _block_signals(False)
    return os.getpid()


def _work(work: Callable[[Job], Result], job: Job, named: list[str]) -> Result:
    for name in named:
        parts.import_named(name)  # the user typed it, in the parent's command
    return work(job)


def _exit_with_parent() -> None:
    """End this worker if its parent dies, or it would keep its run's folder locked."""
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)
