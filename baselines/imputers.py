"""What the imputation baselines share."""

import io
from contextlib import redirect_stdout
from types import ModuleType

import torch
from torch import Tensor

from dmpjnet.errors import need
from dmpjnet.networks.base import Graph, Network


class Imputer(Network):
    """A network that is told which readings are real, and has a term of its own in the loss.

    As published, these see zeros in the gaps and predict the readings. With `residual` they see
    the gaps interpolated and predict a correction, which they learn in far fewer steps.
    """

    uses_mask = True
    gradient_limit = 5.0

    def __init__(self, graph: Graph, window: int, residual: bool) -> None:
        super().__init__(graph, window)
        self.residual = residual

    def estimates(
        self, x: Tensor, mask: Tensor, base: Tensor, time_of_day: Tensor | None
    ) -> list[Tensor]:
        """The estimate of each stage, the final one last. Each is `base` plus a prediction.

        `x`, `mask` and `base` are (batch, window, node).
        """
        raise NotImplementedError

    def penalty(self, estimates: list[Tensor], x: Tensor, mask: Tensor) -> Tensor:
        """The mean absolute error of all the stages at the readings that they were given."""
        errors = sum(((estimate - x).abs() * mask).sum() for estimate in estimates)
        return errors / (len(estimates) * mask.sum().clamp_min(1))

    def forward(
        self,
        y: Tensor,
        sigma: Tensor | None = None,
        mask: Tensor | None = None,
        time_of_day: Tensor | None = None,
    ) -> Tensor:
        return self.estimates(*self._inputs(y, mask), time_of_day)[-1].mT

    def forward_training(
        self, y: Tensor, sigma: Tensor, starts: Tensor, **context: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        x, mask, base = self._inputs(y, context.get("mask"))
        estimates = self.estimates(x, mask, base, context.get("time_of_day"))
        return estimates[-1].mT, self.penalty(estimates, x, mask)

    def _inputs(self, y: Tensor, mask: Tensor | None) -> tuple[Tensor, Tensor, Tensor]:
        x = y.mT
        seen = torch.ones_like(x) if mask is None else mask.mT.to(x.dtype)
        return (x, seen, x) if self.residual else (x * seen, seen, torch.zeros_like(x))


def pypots_layers(model: str) -> ModuleType:
    """Import PyPOTS's building blocks of a model."""
    # It prints a banner, and asks the stream for its encoding.
    with redirect_stdout(io.TextIOWrapper(io.BytesIO(), "utf-8")):
        return need(f"pypots.nn.modules.{model}", "pypots", f"The model {model}")
