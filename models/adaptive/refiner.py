"""The vertex-domain stage of `dmpjfrft-adaptive`."""

import torch
from torch import Tensor, nn
from torch.nn import functional

from dmpjnet.models.adaptive.context import Context
from dmpjnet.networks.shrinkage import smooth

_WIDTHS = (1.0, 3.0, 9.0, 27.0)  # steps; the deviations of the Gaussian smoothers
_CORRECTIONS = len(_WIDTHS) + 8
_STRIDE = 2


class Refiner(nn.Module):
    """Adds to an estimate a weighted sum of simple corrections, such as smoothed residuals.

    A dilated convolution over time, shared by all nodes, predicts the weights. They start at zero.
    """

    neighbours: Tensor

    def __init__(self, neighbours: Tensor, hidden: int, context: bool = False) -> None:
        super().__init__()
        self.register_buffer("neighbours", neighbours, persistent=False)
        self.read = nn.Conv2d(_CORRECTIONS + 3, hidden, (1, 3), (1, _STRIDE), (0, 1))
        self.layers = nn.ModuleList(
            nn.Conv2d(hidden, hidden, (1, 3), padding=(0, gap), dilation=(1, gap)) for gap in (1, 3)
        )
        self.shared = nn.Conv2d(hidden, hidden, 1)
        self.write = nn.Conv2d(hidden, _CORRECTIONS + context, 1, bias=False)
        nn.init.zeros_(self.write.weight)
        self.context = Context(len(neighbours), hidden, _STRIDE) if context else None

    def forward(
        self,
        noisy: Tensor,
        estimate: Tensor,
        change: Tensor,
        sigma: Tensor,
        deviation: Tensor,
        usual: Tensor | None = None,
    ) -> Tensor:
        """Signals are centred (batch, node, time); `change` leads to the drift-aware estimate."""
        length, fixed = noisy.shape[-1], estimate.detach()
        residual = noisy - fixed
        # Each is scaled so that pure noise gives it about the same size.
        smoothed = [smooth(residual, width) * (3.5 * width) ** 0.5 for width in _WIDTHS]
        offset = residual.mean(-1, keepdim=True) * length**0.5
        common = smoothed[-1].mean(1, keepdim=True) * noisy.shape[1] ** 0.5
        near = 2 * self.neighbours @ smoothed[1]
        details = [10 * (fixed - smooth(fixed, width)) for width in _WIDTHS[1:3]]
        corrections = torch.broadcast_tensors(
            residual, *smoothed, offset, common, near, *details, 10 * change.detach(), fixed
        )
        deviation = deviation.clamp_min(1e-3)
        variation = (fixed / sigma).std(-1, keepdim=True, correction=0)
        snr = (deviation / sigma).log()
        context = torch.broadcast_tensors(fixed / deviation, snr, variation)
        stacked = torch.stack(corrections, -1)
        features = torch.cat([stacked / sigma.unsqueeze(-1), torch.stack(context, -1)], -1)
        features = features / (1 + features.abs() / 4)  # a soft limit at ±4
        hidden = self.read(features.permute(0, 3, 1, 2))
        if self.context is None:
            hidden = hidden.relu()
        else:
            hidden = self.context(hidden, fixed, usual, deviation)
            # A sensor that has lost a lane, or has died, shows less of its usual course.
            course = torch.zeros_like(fixed) if usual is None else 4 * usual.to(fixed)
            stacked = torch.cat([stacked, course[..., None]], -1)
        hidden = hidden + self.shared(hidden.mean(2, keepdim=True))
        for layer in self.layers:
            hidden = hidden + layer(hidden).relu()
        weights = functional.interpolate(self.write(hidden), scale_factor=(1.0, _STRIDE))
        return estimate + 0.02 * (weights[..., :length].permute(0, 2, 3, 1) * stacked).sum(-1)
