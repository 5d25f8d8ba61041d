"""What `dmpjnet train` adds to a Trainer: history, best weights and a progress bar."""

import math
from copy import deepcopy
from pathlib import Path
from typing import Any

import torch
from lightning import Callback, LightningModule, Trainer
from rich.progress import Progress
from torch import Tensor

from dmpjnet.errors import DmpjnetError
from dmpjnet.models.restorer import Restorer
from dmpjnet.reports.tables import write_rows

#: A run has diverged if its validation MSE stays this many times too high, for this many epochs.
_BLOWN_UP, _PATIENCE = 1000, 3


class Tracker(Callback):
    """Records each epoch, keeps the weights that validate best, and stops a diverging run.

    The starting weights compete too, so training never returns something worse than it began with.
    """

    def __init__(self, model: Restorer) -> None:
        self.model = model
        self.history: list[dict[str, float]] = []
        self.best_error = math.inf
        self.best_step: int | None = None
        self.best_weights: dict[str, Tensor] = {}
        self.losses: list[Tensor] = []

    def on_train_batch_end(
        self, trainer: Trainer, _: LightningModule, outputs: Any, *rest: Any
    ) -> None:
        self.losses.append(outputs["mse"])

    def on_validation_epoch_end(self, trainer: Trainer, _: LightningModule) -> None:
        scores = {f"val_{k}": v for k, v in self.model.scores["val"].as_floats().items()}
        if self.history:
            self._refuse_divergence(scores["val_mse"], trainer)
        if self.losses:
            loss = torch.stack([x.cpu() for x in self.losses]).mean().item()
            self.losses.clear()
            row = {"epoch": trainer.current_epoch + 1, "step": trainer.global_step}
            self.history.append(row | {"train_mse": loss} | scores)
            # Callbacks given by --trainer.callbacks may watch the names in metrics.csv too.
            self.model.log_dict(scores, logger=False, sync_dist=True)
        elif not self.history:
            self.history.append({"epoch": 0, "step": 0, "train_mse": math.nan} | scores)
        if (error := self.model.objective.validation_error) < self.best_error:
            self.best_error, self.best_step = error, trainer.global_step
            self.best_weights = deepcopy(self.model.state_dict())

    def best_state(self) -> dict[str, Tensor]:
        """The model's state dict as it was when it validated best, buffers included."""
        return {k: self.best_weights.get(k, x) for k, x in self.model.state_dict().items()}

    def write_history(self, out: Path) -> None:
        """Write metrics.csv."""
        write_rows(out / "metrics.csv", [dict(sorted(row.items())) for row in self.history])

    def state_dict(self) -> dict[str, Any]:
        # A checkpoint has the present state already, and a large basis is not worth storing twice.
        now = self.model.state_dict()
        changed = {k: x for k, x in self.best_state().items() if not _equal(x, now[k])}
        kept = "history", "best_error", "best_step", "losses"
        return {name: getattr(self, name) for name in kept} | {"best_weights": changed}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        vars(self).update(state_dict)
        if self.best_step is not None:
            self.best_weights = deepcopy(self.model.state_dict()) | self.best_weights

    def _refuse_divergence(self, error: float, trainer: Trainer) -> None:
        needed = min(_PATIENCE, trainer.max_epochs or _PATIENCE)
        recent = [*(row["val_mse"] for row in self.history), error][-needed:]
        reference = max(self.history[0]["val_mse"], self.model.scaler.spread.square().mean().item())
        if not math.isfinite(error) or min(recent) > _BLOWN_UP * reference:
            lr = self.model.lr
            raise DmpjnetError(
                f"Training diverged in epoch {trainer.current_epoch + 1}: the validation MSE went "
                f"from {self.history[0]['val_mse']:.3g} to {error:.3g}. Lower --lr from {lr:g}."
            )


def _equal(one: Any, other: Any) -> bool:
    dense = all(isinstance(x, Tensor) and x.layout == torch.strided for x in (one, other))
    return dense and torch.equal(one.to(other.device), other)


class EpochBar(Callback):
    """A progress bar over epochs, with the latest validation SNR."""

    def __init__(self, tracker: Tracker, progress: Progress) -> None:
        self.tracker, self.progress = tracker, progress
        self.task = progress.add_task("training", total=None)

    def on_train_epoch_end(self, trainer: Trainer, _: LightningModule) -> None:
        done, history = trainer.current_epoch + 1, self.tracker.history
        label = f"epoch {done}"
        if history and history[-1]["epoch"] == done:  # not every epoch need be validated
            label += f", validation {history[-1]['val_snr']:.2f} dB"
        total = trainer.max_epochs if (trainer.max_epochs or 0) > 0 else None
        self.progress.update(self.task, completed=done, total=total, description=label)
        # A log file shows no bar, so it gets a line for each tenth of the run.
        if not self.progress.console.is_terminal and done % max(1, (total or 0) // 10) == 0:
            self.progress.console.print(label)
