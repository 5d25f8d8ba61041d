"""Where the work runs: the device, the threads, and the processes that torchrun starts."""

import ctypes
import os
import platform
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import contextmanager
from datetime import timedelta
from typing import TypeVar, cast

import torch
from threadpoolctl import threadpool_limits
from torch import distributed

from dmpjnet.errors import DmpjnetError, first_line

Task = TypeVar("Task")
_LINE = 300  # the most letters of a line that processes share


def device_for(name: str | None) -> torch.device:
    """The device of that name, if it works. Without a name, this process's GPU or else the CPU."""
    if name in (None, "cuda") and torch.cuda.is_available():
        rank = int(os.environ.get("LOCAL_RANK", 0))
        return torch.device("cuda", rank % torch.cuda.device_count())
    try:
        return torch.zeros(1, device=name or "cpu").add(1).cpu().to(name or "cpu").device
    except (RuntimeError, AssertionError, ImportError) as error:
        raise DmpjnetError(
            f"--device {name} cannot be used ({first_line(error)[:120]}). Try --device cpu."
        ) from error


@contextmanager
def threads(count: int | None) -> Iterator[None]:
    """Let torch and NumPy use this many threads. None leaves them as they are."""
    before = torch.get_num_threads()
    if count in (None, before):
        yield
        return
    try:
        with threadpool_limits(count, "blas"):
            torch.set_num_threads(count)
            yield
    finally:
        torch.set_num_threads(before)


def keep_freed_memory() -> None:
    """Ask glibc to reuse freed memory for this process's tensors.

    By default it returns each to the system, which must then clear the pages again.
    """
    if platform.libc_ver()[0] == "glibc":
        trim_threshold, mmap_threshold, arena_max = -1, -3, -8  # the options' numbers in malloc.h
        # With one arena, what one thread frees serves the next, and the peak stays low.
        for option, value in ((mmap_threshold, 2**25), (trim_threshold, 2**27), (arena_max, 1)):
            ctypes.CDLL(None).mallopt(option, value)


def run_all(work: Callable[[Task], None], tasks: Sequence[Task], most: int | None = None) -> None:
    """Share the tasks out among torch's threads, which beats sharing out each small operation.

    At `most` so many tasks run at once, and divide the threads among them.
    """
    count = torch.get_num_threads()
    workers = min(count, len(tasks), most or count)
    if workers <= 1:
        for task in tasks:
            work(task)
        return
    each, busy, lock = count // workers, set[int](), threading.Lock()

    def watched(task: Task) -> None:
        try:
            with lock:
                busy.add(threading.get_ident())
            work(task)
        finally:
            with lock:
                busy.discard(threading.get_ident())

    pool = ThreadPoolExecutor(workers, initializer=torch.set_num_threads, initargs=(each,))
    with threads(each):
        try:
            list(pool.map(watched, tasks))
        finally:
            pool.shutdown(wait=False, cancel_futures=True)
            # After Ctrl-C or a failure, the others could run for minutes. Raise in them too.
            with lock:
                for thread in busy:
                    stop = ctypes.c_ulong(thread), ctypes.py_object(CancelledError)
                    ctypes.pythonapi.PyThreadState_SetAsyncExc(*stop)
            pool.shutdown()


def ahead(
    items: Iterable[Task], count: int = 1, abandon: Callable[[], None] | None = None
) -> Iterator[Task]:
    """Make the next `count` items in another thread, while the caller works on this one.

    If the caller fails or stops early, the item under way is waited for. `abandon` is called first,
    and can cut that short.
    """
    source, end = iter(items), object()
    with ThreadPoolExecutor(1) as pool:
        coming = deque(pool.submit(next, source, end) for _ in range(count))
        try:
            while coming[0].result() is not end:
                coming.append(pool.submit(next, source, end))
                yield cast(Task, coming.popleft().result())
        except BaseException:
            if abandon:
                abandon()
            pool.shutdown(cancel_futures=True)
            raise


@contextmanager
def together() -> Iterator[None]:
    """Under torchrun, no process leaves this block before all have done their part."""
    distributed.init_process_group("gloo", timeout=timedelta(days=365))
    try:
        yield
        distributed.barrier()
    finally:
        distributed.destroy_process_group()


def lines_of_all(own: dict[int, str], count: int) -> dict[int, str]:
    """Under torchrun, give every process all of `count` lines, of which each has some."""
    letters = torch.zeros(count, _LINE, dtype=torch.int32)
    for index, line in own.items():
        letters[index, : len(line)] = torch.tensor([ord(letter) for letter in line[:_LINE]])
    with together():
        distributed.all_reduce(letters)
    return {
        index: "".join(map(chr, filter(None, row))) for index, row in enumerate(letters.tolist())
    }
