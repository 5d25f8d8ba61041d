"""The learning rate over a run, and a run that ends when validation stops improving."""

import math
from collections.abc import Callable
from typing import Any

from lightning import Callback, Trainer

_WARM_UP = 0.03  # of the steps, over which the learning rate rises
_LEAST_GAIN = 0.002  # of the validation error, or 0.01 dB: less than that is no improvement
_COOL_DOWN = 1 / 3  # of the epochs so far. Weights that stop at a high rate score far worse
_STATE = "validations", "epochs", "best", "waited", "cooling"


class Patience(Callback):
    """Ends a run once so many validations in a row bring nothing, after letting the rate fall.

    Attributes:
        epochs: The run's limit.
        best: The lowest validation error so far.
        waited: The validations since that.
        cooling: The steps at which the rate starts to fall, and at which it is 0.
    """

    def __init__(self, validations: int, epochs: int) -> None:
        self.validations, self.epochs = validations, epochs
        self.best, self.waited, self.cooling = math.inf, 0, list[int]()

    def on_validation_end(self, trainer: Trainer, model: Any) -> None:
        if trainer.state.fn != "fit" or trainer.sanity_checking or self.cooling:
            return
        error, self.waited = model.objective.validation_error, self.waited + 1
        if error + _LEAST_GAIN * abs(error) < self.best:
            self.best, self.waited = error, 0
        done = trainer.current_epoch + 1
        may_end = done >= (trainer.min_epochs or 0) and trainer.global_step >= (
            trainer.min_steps or 0
        )
        if self.waited >= self.validations and may_end:
            per_epoch = math.ceil(trainer.num_training_batches / trainer.accumulate_grad_batches)
            self.cooling = [trainer.global_step, per_epoch * (done + math.ceil(_COOL_DOWN * done))]

    def on_train_epoch_end(self, trainer: Trainer, _: Any) -> None:
        if self.cooling and trainer.global_step >= self.cooling[1]:
            trainer.should_stop = True

    def share(self, step: int) -> float:
        """What the rate is multiplied by."""
        if not self.cooling:
            return 1.0
        first, last = self.cooling
        return min(1.0, (last - step) / (last - first))

    def state_dict(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in _STATE}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        # A run that is lengthened waits anew.
        if (state_dict["validations"], state_dict["epochs"]) == (self.validations, self.epochs):
            vars(self).update(state_dict)


def rate_shares(total: float, usual: int, patience: Patience | None) -> Callable[[int], float]:
    """The share of the learning rate at each step. It rises, holds, and falls over the last half.

    With `patience`, `total` is only a limit, so the rate rises as in a run of the `usual` steps.
    """
    rising = _WARM_UP * (min(total, usual) if patience else total)

    def share(step: int) -> float:
        planned = min((step + 1) / rising, 1.0, 2 * (1 - step / total))
        return max(0.0, planned) * (max(0.0, patience.share(step)) if patience else 1)

    return share
