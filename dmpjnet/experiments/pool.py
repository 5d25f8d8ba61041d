"""Train runs in parallel, each in a separate process so that a crash spares the others."""

import multiprocessing
import os
import signal
import threading
import time
import traceback
from collections.abc import Iterator, Sequence
from contextlib import suppress
from multiprocessing.connection import Connection, wait
from pathlib import Path
from typing import Any

from dmpjnet.errors import DmpjnetError, first_line
from dmpjnet.restoring.targets import available_cores
from dmpjnet.settings import Settings
from dmpjnet.storage import write_text
from dmpjnet.training.folder import ERROR_LOG
from dmpjnet.training.signals import Stopped, requests

_SECONDS_TO_SAVE = 25  # SLURM waits 30 before it kills a job


def train_all(
    runs: Sequence[Settings], jobs: int, **arguments: Any
) -> Iterator[tuple[Settings, str | None]]:
    """Yield each run as it ends, with its error if it failed. `arguments` go to `train`."""
    context: Any = multiprocessing.get_context("spawn")
    if "forkserver" in multiprocessing.get_all_start_methods():
        # Importing torch, Lightning and PyG takes as long as many of the runs: do it once.
        context = multiprocessing.get_context("forkserver")
        context.set_forkserver_preload(["dmpjnet.training.run", "torch_geometric.nn"])
    threads = int(os.environ.get("OMP_NUM_THREADS") or max(1, available_cores() // jobs))
    waiting = list(runs)
    running: dict[Any, tuple[Settings, Any]] = {}
    try:
        while waiting or running:
            while waiting and len(running) < jobs:
                settings = waiting.pop(0)
                receiver, sender = context.Pipe(duplex=False)
                process = context.Process(target=_work, args=(settings, threads, arguments, sender))
                process.start()
                sender.close()
                running[receiver] = settings, process
            for receiver in wait(list(running)):
                settings, process = running.pop(receiver)
                yield settings, _outcome(receiver, process)
    except Stopped as stop:
        saved = _let_save({end: process.pid for end, (_, process) in running.items()}, stop)
        state = "are saved" if saved else "keep what they last saved"
        stop.advice = f"The runs {state}. To carry on, repeat the command without --overwrite."
        raise
    finally:
        for _, process in running.values():
            process.kill()


def _let_save(workers: dict[Connection, int], stop: Stopped) -> bool:
    """Pass a signal on to the workers, and return whether all have ended in time."""
    for pid in workers.values():
        with suppress(ProcessLookupError):
            # Ctrl-C has reached them already, and after a second one they would not save.
            os.kill(pid, signal.SIGTERM if stop.number == signal.SIGINT else stop.number)
    deadline = time.monotonic() + _SECONDS_TO_SAVE
    # Not `join`, which returns at once if the signal has also ended the fork server.
    return all(end.poll(max(0, deadline - time.monotonic())) for end in workers)


def _outcome(receiver: Any, process: Any) -> str | None:
    try:
        return receiver.recv()
    except EOFError:
        process.join()
        return f"the process died with status {process.exitcode}, perhaps out of memory"
    finally:
        receiver.close()
        process.join()


def _work(settings: Settings, threads: int, arguments: dict[str, Any], sender: Connection) -> None:
    threading.Thread(target=_exit_with_parent, daemon=True).start()
    import torch

    from dmpjnet.training.run import train

    torch.set_num_threads(threads)
    try:
        with requests.handled():
            train(settings, quiet=True, **arguments)
        sender.send(None)
    except Stopped as stop:
        sender.send(str(stop))
    except DmpjnetError as error:
        sender.send(str(error))
    except Exception as error:
        log = Path(str(settings.out), ERROR_LOG)
        write_text(log, traceback.format_exc())
        sender.send(f"{type(error).__name__}: {first_line(error)} (see {log})")


def _exit_with_parent() -> None:
    """End this worker if its parent dies, or it would keep its run's folder locked."""
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)
