"""The loss of a training batch, in units of the data's spread."""

import torch
from torch import Tensor
from torch.nn import functional

from dmpjnet.settings import Settings

_FAINT = 1e-3  # a noise level whose gradients, in the data's units, come near Adam's ε
_PENALTIES = {
    "mse": torch.square,
    "mae": torch.abs,
    "huber": lambda errors: functional.huber_loss(errors, torch.zeros_like(errors), "none"),
}


def kind_of(run: Settings) -> str:
    """The loss that a run minimises."""
    return run.loss or ("mae" if run.task == "impute" else "mse")


def as_in_paper(mse: Tensor, sigma: float) -> Tensor:
    """The error in the data's units, unless those are so small that nothing would be learned."""
    return mse / sigma**2 if 0 < sigma < _FAINT else mse


def over_cells(errors: Tensor, kind: str, spread: Tensor) -> Tensor:
    """The mean penalty of errors, or 0 if there are none. Huber's is linear beyond one `spread`."""
    return _PENALTIES[kind](errors / spread).sum() / max(1, errors.numel())


def over_levels(errors: Tensor, spread: Tensor) -> Tensor:
    """The mean RMS error of a batch whose items differ in their noise.

    The root keeps the highest noise levels from drowning out the lowest.
    """
    return (errors.square().flatten(1).mean(1) / spread.square().mean() + 1e-6).sqrt().mean()
