"""Train for a number of CPU seconds, so that models of any speed can be given the same time."""

import time
from dataclasses import replace
from typing import Any

from lightning import Callback, Trainer

from dmpjnet.settings import Settings

ENDLESS = 100_000  # epochs


class CpuBudget(Callback):
    """Runs the learning rate's schedule by the CPU's clock, and stops when the time is spent."""

    def __init__(self, seconds: float) -> None:
        self.seconds = seconds

    def on_train_start(self, trainer: Trainer, _: Any) -> None:
        self._began, self._steps = time.process_time(), trainer.estimated_stepping_batches

    def on_train_batch_end(self, trainer: Trainer, *_: Any) -> None:
        spent = (time.process_time() - self._began) / self.seconds
        trainer.lr_scheduler_configs[0].scheduler.last_epoch = int(spent * self._steps)
        trainer.should_stop = spent >= 1


def for_seconds(settings: Settings, seconds: float) -> Settings:
    """The settings of a run that trains for at least this long."""
    budget = {"class_path": f"{__name__}.CpuBudget", "init_args": {"seconds": seconds}}
    return replace(settings, epochs=ENDLESS, trainer={"callbacks": [budget]})
