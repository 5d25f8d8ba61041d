"""What the small networks of `dmpjfrft-adaptive` can also learn from a long series."""

import torch
from torch import Tensor, nn

from dmpjnet.networks.shrinkage import smooth

_WIDTHS = (2.0, 6.0)  # steps; the deviations of two Gaussian smoothers


class Context(nn.Module):
    """Tells a network's first layer which node it is at, and what is usual there at that time.

    On a short series, that would only let it learn the training part by heart.
    """

    shared_by_parts = ("read", "over_time", "over_nodes")

    def __init__(self, nodes: int, hidden: int, stride: int = 1) -> None:
        super().__init__()
        self.embedding = nn.Parameter(torch.zeros(hidden, nodes, 1))
        self.read = nn.Conv2d(len(_WIDTHS) + 3, hidden, (1, 3), (1, stride), (0, 1), bias=False)
        self.over_time, self.over_nodes = (nn.Conv2d(hidden, hidden, 1) for _ in range(2))

    def forward(
        self, first: Tensor, estimate: Tensor, usual: Tensor | None, unit: Tensor
    ) -> Tensor:
        """Activate the `first` layer, (batch, hidden, node, time). The rest lack `hidden`."""
        usual = torch.zeros_like(estimate) if usual is None else usual.to(estimate)
        details = [usual - smooth(usual, width) for width in _WIDTHS]
        relative = torch.stack([estimate, usual - estimate, *details], -1) / unit[..., None]
        features = torch.cat([relative.sign() * relative.abs().log1p(), usual[..., None]], -1)
        hidden = (first + self.read(features.permute(0, 3, 1, 2)) + self.embedding).relu()
        window, step = hidden.mean(3, keepdim=True), hidden.mean(2, keepdim=True)
        return hidden + self.over_time(window) + self.over_nodes(step)
