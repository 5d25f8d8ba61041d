"""Save a run so that it can be resumed at any step, and end as an unbroken one would."""

import time
from pathlib import Path
from typing import Any

import torch
from lightning import LightningModule, Trainer
from lightning.pytorch.callbacks import Checkpoint
from lightning.pytorch.plugins.environments import LightningEnvironment

from dmpjnet.datamodules.base import RestorationData
from dmpjnet.models import checkpoint
from dmpjnet.training import engine
from dmpjnet.training.callbacks import Tracker
from dmpjnet.training.folder import LAST
from dmpjnet.training.signals import Stopped, requests

#: The least seconds between two saves: at the end of an epoch, and inside one.
SAVE_EVERY_SECONDS, SAVE_MID_EPOCH_SECONDS = 5.0, 60.0
#: After a save, training goes on for at least so many times as long as the save took.
WORK_PER_SAVE = 20
_KEY = "progress"


class Saver(Checkpoint):
    """Writes last.ckpt, best.ckpt and metrics.csv from time to time, and before it obeys a signal.

    It also ends the run at the model's `max_steps`. A Trainer that has such a limit of its own
    loses count of the epochs when it resumes.

    Attributes:
        seconds: The time spent on training, in earlier processes too.
        has_saved: Whether this process has saved, as it does after its first epoch.
        extended: Whether a resumed run may go on where it had ended, as its settings are new.
    """

    def __init__(
        self, tracker: Tracker, data: RestorationData, out: Path, seconds: float, extended: bool
    ) -> None:
        self.tracker, self.data, self.out = tracker, data, out
        self.seconds, self.extended = seconds, extended
        self.max_steps = tracker.model.max_steps
        self._least_wait = 0.0
        self._batches = 0  # of an unfinished epoch
        self._counted_to, self._saved_at, self.has_saved = 0.0, 0.0, False

    def setup(self, *_: Any, **__: Any) -> None:
        self._counted_to = engine.clock()

    def on_train_start(self, trainer: Trainer, _: LightningModule) -> None:
        self._saved_at, requests.deferred = time.monotonic(), True

    def on_train_end(self, trainer: Trainer, _: LightningModule) -> None:
        requests.deferred = False
        self._obey(trainer, self._agreed(trainer, False)[0])

    def on_train_batch_end(
        self, trainer: Trainer, _: LightningModule, outputs: Any, batch: Any, index: int
    ) -> None:
        last_epoch = trainer.current_epoch + 1 == trainer.max_epochs
        ends = trainer.global_step >= self.max_steps or (last_epoch and trainer.is_last_batch)
        if ends or trainer.should_stop:
            # This makes Lightning validate the final weights, wherever in its schedule they fall.
            trainer.should_stop, trainer.check_val_every_n_epoch = True, 1
        elif _is_resumable(trainer, index + 1):
            self._save_if(trainer, self._has_waited(SAVE_MID_EPOCH_SECONDS), index + 1)

    def on_train_epoch_end(self, trainer: Trainer, _: LightningModule) -> None:
        due = self._has_waited(SAVE_EVERY_SECONDS) or not self.has_saved
        self._save_if(trainer, due or trainer.should_stop, 0)

    def on_save_checkpoint(self, trainer: Trainer, _: Any, contents: dict[str, Any]) -> None:
        ended = bool(trainer.should_stop)
        contents[_KEY] = {"batches": self._batches, "seconds": self.seconds, "ended": ended}

    def on_load_checkpoint(self, trainer: Trainer, _: Any, contents: dict[str, Any]) -> None:
        progress = contents.get(_KEY, {"batches": 0, "seconds": self.seconds, "ended": False})
        batches, self.seconds = progress["batches"], progress["seconds"]
        self.data.resume_at = contents["epoch"] + (batches == 0), batches
        ended = progress["ended"] and not self.extended
        trainer.should_stop = ended or contents["global_step"] >= self.max_steps

    def _has_waited(self, seconds: float) -> bool:
        return time.monotonic() - self._saved_at > max(seconds, self._least_wait)

    def _save_if(self, trainer: Trainer, due: bool, batches: int) -> None:
        received, due = self._agreed(trainer, due)
        if not (received or due):
            return
        began, now = time.monotonic(), engine.clock()
        self.seconds += now - self._counted_to
        self._counted_to, self._batches = now, batches
        trainer.save_checkpoint(self.out / LAST, weights_only=False)
        if trainer.is_global_zero:
            header = self.tracker.model.header
            checkpoint.save(header, self.tracker.best_state(), self.out / "best.ckpt")
            self.tracker.write_history(self.out)
        self._saved_at, self.has_saved = time.monotonic(), True
        self._least_wait = WORK_PER_SAVE * (self._saved_at - began)
        self._obey(trainer, received)

    def _agreed(self, trainer: Trainer, due: bool) -> tuple[int, bool]:
        """Saving makes the processes wait for each other, so a signal to one counts for all."""
        if trainer.world_size == 1:
            return requests.received, due
        own = torch.tensor([requests.received, due], device=trainer.strategy.root_device)
        received, anyone_due = trainer.strategy.reduce(own, reduce_op="max").tolist()
        return received, bool(anyone_due)

    def _obey(self, trainer: Trainer, received: int) -> None:
        if not received:
            return
        launcher = getattr(trainer.strategy, "cluster_environment", None)
        if isinstance(launcher, LightningEnvironment) and trainer.local_rank:
            raise SystemExit(0)  # on any other status, Lightning kills the first process
        raise Stopped(received)


def _is_resumable(trainer: Trainer, batches: int) -> bool:
    """Whether no gradients are pending after so many batches, and no validation is to follow."""
    interval = trainer.val_check_batch
    if trainer.is_last_batch or trainer.check_val_every_n_epoch is None:
        return False
    return batches % trainer.accumulate_grad_batches == 0 and not (
        interval and batches % interval == 0
    )


def reseed(seed: int, trainer: Trainer, model: LightningModule, batch: Any, index: int) -> None:
    """Seed a step by its place in the run, so that dropout does not depend on a break."""
    seed = hash((seed, trainer.global_rank, trainer.current_epoch, index))
    # Seeding every kind of device takes as long as a small model's step.
    on_cpu = model.device.type == "cpu"
    (torch.default_generator.manual_seed if on_cpu else torch.manual_seed)(seed)
