"""The reference that ignores its input."""

import torch
from torch import Tensor

from dmpjnet.networks.base import Network


class Mean(Network):
    """Each node's training mean, which is zero once scaled. A useful model must beat it."""

    scaling = ("centre", "centre")
    reads_input, takes_sparse = False, True

    def forward(self, y: Tensor, sigma: Tensor | None = None) -> Tensor:
        return torch.zeros_like(y)
