"""What training minimises. Built-in losses and a user's are called in the same way."""

import inspect
import math
from pkgutil import resolve_name
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from dmpjnet import parts, sharing
from dmpjnet.datamodules.batch import Batch, in_windows
from dmpjnet.errors import DmpjnetError
from dmpjnet.models import checks
from dmpjnet.models.checkpoint import Card
from dmpjnet.protocols import PROTOCOLS
from dmpjnet.settings import LOSSES

_FAINT = 1e-3  # a noise level whose gradients, in the data's units, come near Adam's ε
_UNSEEN = 5e-4  # of the data's variance; an MSE below this, 1.4 grey levels in video, gains little
_OF_ERRORS = ("mse", "mae", "huber")
WHOLE_WINDOWS = "To get whole windows, and not the scored cells, give it a keyword `mask`."


def psnr_loss(estimate: Tensor, target: Tensor, mask: Tensor) -> Tensor:
    """The mean over windows of the log of each one's MSE, as in the mean of their PSNRs.

    So harm to a window that needed little counts as much as help to one that needed a lot.
    """
    squares = (estimate - target).where(mask, 0).square().flatten(1).sum(1)
    return (squares / mask.flatten(1).sum(1).clamp_min(1) + _UNSEEN).log().mean()


def function_for(given: Any, flag: str) -> Any:
    """The loss or metric that is `given` as an object, a class or MODULE:NAME."""
    found = parts.imported(given, flag) if isinstance(given, str) else given
    try:
        found = found() if inspect.isclass(found) else found
    except TypeError as error:
        raise DmpjnetError(f"{given} needs arguments ({error}). Name an object of it.") from error
    if not callable(found):
        raise DmpjnetError(f"{flag} takes a function of (estimate, target), not {given!r}.")
    return found


class Loss:
    """A function of (estimate, target), which is given both in units of the data's deviation.

    So the data's units do not decide what Adam's ε and clipping do. Signals are windows, and
    `deviation` and `weight` have a row for each sensor.
    """

    def __init__(self, given: Any, card: Card) -> None:
        self.card = card
        self.name = given if isinstance(given, str) else parts.name_of(given)
        self.built_in = self.name in _OF_ERRORS
        given = resolve_name(LOSSES[given]) if self.name in LOSSES else given
        self.function = function_for(given, "--loss")
        self._keywords = parts.keywords_of(self.function) & {"mask", "unit"}
        self.reset()

    def __call__(
        self,
        estimate: Tensor,
        target: Tensor,
        scored: Tensor | None,
        deviation: Tensor,
        weight: Tensor | None,
    ) -> Tensor:
        if scored is not None and not scored.any():
            return 0 * estimate.sum()
        # A function of the errors alone is given those, which are more exact, and quicker to scale.
        signals = [estimate - target] if self.built_in else [estimate, target]
        if weight is not None:
            signals, deviation = [x * weight for x in signals], deviation * weight
        unit, more = deviation.mean(), dict[str, Tensor]()
        if "mask" in self._keywords:
            more["mask"] = torch.ones_like(target, dtype=torch.bool) if scored is None else scored
            if "unit" in self._keywords:
                more["unit"] = unit if weight is None else unit / weight
        else:
            signals = [x.flatten() if scored is None else x[scored] for x in signals]
        signals = [x / unit for x in signals]
        if self.built_in:
            return self.function(signals[0], torch.zeros_like(signals[0]))
        if isinstance(self.function, nn.Module):
            self.function.to(estimate.device, target.dtype)
        with checks.blamed(f"The loss {self.name}", signals[0], "" if more else WHOLE_WINDOWS):
            return self.function(*signals, **more)

    def of_batch(
        self,
        estimate: Tensor,
        target: Tensor,
        batch: Batch,
        deviation: Tensor,
        unit: Tensor | float,
    ) -> tuple[Tensor, Tensor]:
        """The loss of a training batch, and its mean squared error. `unit` is the signals' 1."""
        scored, weight, run = batch.get("scored"), batch.get("weight"), self.card.run
        if self.name != "mse" or self.card.fills_gaps or not (weight is None or run.sigma_range):
            squares = (estimate.detach() - target).square()
            mse = squares.mean() if scored is None else squares[scored].mean().nan_to_num()
            return self(estimate, target, scored, deviation, weight), mse
        estimate = estimate if scored is None else estimate.where(scored, target)
        if run.sigma_range:  # the root keeps the highest noise levels from drowning out the lowest
            errors = estimate - target
            mse = errors.detach().square().mean()
            if weight is not None:
                errors, deviation = errors * weight, deviation * weight
            each = errors.square().flatten(1).mean(1) / deviation.square().mean()
            return (each + 1e-6).sqrt().mean(), mse
        loss = mse = functional.mse_loss(estimate, target)
        if not PROTOCOLS[run.protocol].tuned:  # the paper's is in the data's units, if it can learn
            sigma = float((run.sigma or 0) / unit)
            loss = mse / sigma**2 if 0 < sigma < _FAINT else mse
        elif not self.card.video:  # whose scale is fixed
            loss = mse / deviation.square().mean()
        return loss, mse.detach()

    def reset(self) -> None:
        """Begin a validation."""
        self._total, self._count = 0.0, 0

    def validate(self, estimate: Tensor, item: Batch, deviation: Tensor, window: int) -> None:
        """Add a stretch to the `validation_error`, and those of other processes in this round."""
        for total, count in sharing.gathered(self._error(estimate, item, deviation, window)):
            self._total, self._count = self._total + total, self._count + count

    def _error(
        self, estimate: Tensor, item: Batch, deviation: Tensor, window: int
    ) -> tuple[float, int]:
        """The sum over a stretch's scored cells, and their count."""
        target, weight = item["clean"], item.get("weight")
        if not (count := int((~target.isnan()).sum())):
            return 0.0, 0
        if self.built_in:
            errors = ((estimate - target) * (1 if weight is None else weight))[~target.isnan()]
            value = errors.cpu().double().abs().pow(1 if self.name == "mae" else 2).mean()
        else:
            windows = in_windows(estimate, target.to(estimate), window, self.card.video)
            weight = None if weight is None else weight.reshape(-1, 1)
            value = self(*windows, deviation.to(target.device), weight)
            checks.check_result(f"The loss {self.name}", value, (), finite=False)
        return count * float(value), count

    @property
    def validation_error(self) -> float:
        """What the best weights are chosen by: a user's loss, or else the weighted MAE or MSE."""
        return self._total / self._count if self._count else math.nan

    def check(self, value: Any, estimate: Tensor) -> None:
        """Refuse a `value` from which the network that made `estimate` cannot learn."""
        who = f"The loss {self.name}"
        checks.check_result(who, value, ())
        if self.built_in:
            return
        if estimate.requires_grad and not (value.requires_grad and value == 0):
            found = value.requires_grad and torch.autograd.grad(
                value, estimate, retain_graph=True, allow_unused=True
            )
            checks.check_gradients(who, found or ())
