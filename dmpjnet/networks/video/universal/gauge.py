"""The noise estimator: a small network that reads the noise level of a patch."""

import torch
from torch import Tensor, nn
from torch.nn import functional

from dmpjnet.networks.video.universal.unet import channels_last
from dmpjnet.resampling import halve

SIDE = 64  # pixels; the side of the patches that it is trained on and applied to
SCALES = 3  # wavelet scales at which the noise is estimated
_HEADS = 4  # of the attention that pools a patch's cells


def details(x: Tensor) -> list[Tensor]:
    """Take the orthonormal Haar details of (batch, channel, height, width) frames, finest first.

    Each is (batch, channel, 3, rows, columns). White noise has the same deviation in all.
    """
    found = []
    for _ in range(SCALES):
        upper, lower = x[..., ::2, :], x[..., 1::2, :]
        sums, differences = (upper + lower) / 2, (upper - lower) / 2
        left, right = differences[..., ::2], differences[..., 1::2]
        across = sums[..., ::2] - sums[..., 1::2]
        found.append(torch.stack([across, left + right, left - right], 2))
        x = sums[..., ::2] + sums[..., 1::2]
    return found


class Gauge(nn.Module):
    """Estimates a patch's log noise deviations from its wavelet energies.

    `forward` takes (batch, 3, height, width) patches and, if there is a frame before, their change
    since that frame once aligned. It returns the estimates and the logs of their expected absolute
    errors, each (batch, outputs).
    """

    def __init__(self, outputs: int, width: int = 32) -> None:
        super().__init__()
        self.cells = nn.Sequential(
            nn.Conv2d(8 * SCALES + 3, width, 1),
            nn.ReLU(),
            nn.Conv2d(width, width, 3, padding=1, padding_mode="replicate"),
            nn.ReLU(),
            nn.Conv2d(width, width + _HEADS, 1),
        )
        self.verdict = nn.Sequential(
            nn.Linear(_HEADS * width, 2 * width), nn.ReLU(), nn.Linear(2 * width, 2 * outputs)
        )

    def forward(self, frames: Tensor, change: Tensor | None) -> tuple[Tensor, Tensor]:
        hidden = self.cells(channels_last(_energies(frames, change))).flatten(2)
        attention = hidden[:, :_HEADS].softmax(2)
        pooled = (attention @ hidden[:, _HEADS:].mT).flatten(1)
        estimates, log_scale = self.verdict(pooled).chunk(2, 1)
        return estimates, log_scale.clamp(-4, 2)


def laplace_loss(estimates: Tensor, log_scale: Tensor, truth: Tensor) -> Tensor:
    """The negative log-likelihood of each estimate, under Laplace errors of this log scale."""
    return (estimates - truth).abs() * (-log_scale).exp() + log_scale


def quantile(values: Tensor, weights: Tensor, share: float) -> Tensor:
    """Take a weighted quantile along the first axis."""
    ordered, order = values.sort(0)
    mass = weights.expand_as(values).gather(0, order).cumsum(0)
    return ordered.gather(0, (mass < share * mass[-1:]).sum(0, keepdim=True))[0]


def _energies(frames: Tensor, change: Tensor | None) -> Tensor:
    """Build the input features, with one value for each 8×8 cell."""
    moved = torch.zeros_like(frames) if change is None else change
    planes, luma = [], frames[:, :1]
    for scale, (spatial, temporal) in enumerate(zip(details(frames), details(moved), strict=True)):
        spatial, temporal = spatial.square(), temporal.square().mean(2)
        # Curvature beside slope tells a sharp edge from a strong one.
        around = functional.pad(luma, [1] * 4, mode="replicate")
        bends = [around[..., 1:-1, :].diff(2, 3), around[..., 1:-1].diff(2, 2)]
        bent = halve(torch.cat(bends, 1).square())
        parts = [spatial[:, 0], spatial[:, 1:].mean((1, 2))[:, None], bent]
        parts += [temporal[:, :1], temporal[:, 1:].mean(1, keepdim=True)]
        planes.append(halve(torch.cat(parts, 1), SCALES - 1 - scale))
        luma = 2 * halve(luma)
    energies = (torch.cat(planes, 1) + 0.05).log() / 3 - 1
    means = halve(frames, SCALES) / 128
    alone = torch.full_like(means[:, :1], change is None)
    return torch.cat([energies, means[:, :1], means[:, 1:].norm(dim=1, keepdim=True), alone], 1)
