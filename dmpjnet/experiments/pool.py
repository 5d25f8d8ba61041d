"""Train runs in parallel, each in a separate process so that a crash spares the others."""

import os
import signal
import traceback
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import torch

from dmpjnet.errors import DmpjnetError, first_line
from dmpjnet.settings import Settings
from dmpjnet.storage import write_text
from dmpjnet.training.folder import ERROR_LOG
from dmpjnet.training.signals import Stopped, requests
from dmpjnet.workers import Workers, available_cores

_SECONDS_TO_SAVE = 25  # SLURM waits 30 before it kills a job
# Importing torch, Lightning and PyG takes as long as many of the runs, so it is done once.
_PRELOAD = "dmpjnet.training.run", "dmpjnet.datamodules.series", "torch_geometric.nn"


def train_all(
    runs: Sequence[Settings], jobs: int, **arguments: Any
) -> Iterator[tuple[Settings, str | None]]:
    """Yield each run as it ends, with its error if it failed. `arguments` go to `train`."""
    threads = int(os.environ.get("OMP_NUM_THREADS") or max(1, available_cores() // jobs))
    # Those imports start CUDA's driver, which then fails in any process that is forked.
    with Workers(jobs, () if torch.cuda.is_available() else _PRELOAD, reused=False) as workers:
        try:
            yield from workers.run(partial(_train, threads, arguments), runs, lambda _, news: news)
        except Stopped as stop:
            # Ctrl-C has reached them already, and after a second one they would not save.
            number = signal.SIGTERM if stop.number == signal.SIGINT else stop.number
            saved = workers.stop(number, _SECONDS_TO_SAVE)
            state = "are saved" if saved else "keep what they last saved"
            stop.advice = f"The runs {state}. To carry on, repeat the command without --overwrite."
            raise


def _train(threads: int, arguments: dict[str, Any], settings: Settings) -> str | None:
    from dmpjnet.training.run import train

    torch.set_num_threads(threads)
    try:
        with requests.handled():
            train(settings, quiet=True, **arguments)
    except (Stopped, DmpjnetError) as error:
        return str(error)
    except (Exception, SystemExit) as error:
        log = Path(str(settings.out), ERROR_LOG)
        write_text(log, traceback.format_exc())
        return f"{type(error).__name__}: {first_line(error)} (see {log})"
    return None
