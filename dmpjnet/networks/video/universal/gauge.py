"""Measure the damage of a scene on a sample of its patches."""

import torch
from torch import Tensor, nn
from torch.nn import functional

from dmpjnet.networks.video.universal.unet import channels_last
from dmpjnet.resampling import halve

#: The side of the patches that a gauge is trained on, and that it is shown.
SIDE = 64
SCALES = 3
_HEADS = 4


def details(x: Tensor) -> list[Tensor]:
    """The orthonormal Haar details of (batch, channel, height, width) frames, finest first.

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
    """From the energies of a patch, and of its change since an aligned frame, to a few figures.

    It returns the figures, and the log of how far off each may be.
    """

    def __init__(self, figures: int, width: int = 32) -> None:
        super().__init__()
        self.cells = nn.Sequential(
            nn.Conv2d(8 * SCALES + 3, width, 1),
            nn.ReLU(),
            nn.Conv2d(width, width, 3, padding=1, padding_mode="replicate"),
            nn.ReLU(),
            nn.Conv2d(width, width + _HEADS, 1),
        )
        self.verdict = nn.Sequential(
            nn.Linear(_HEADS * width, 2 * width), nn.ReLU(), nn.Linear(2 * width, 2 * figures)
        )

    def forward(self, frames: Tensor, change: Tensor | None) -> tuple[Tensor, Tensor]:
        hidden = self.cells(channels_last(_energies(frames, change))).flatten(2)
        attention = hidden[:, :_HEADS].softmax(2)
        figures, doubt = self.verdict((attention @ hidden[:, _HEADS:].mT).flatten(1)).chunk(2, 1)
        return figures, doubt.clamp(-4, 2)


def miss(figures: Tensor, doubt: Tensor, truth: Tensor) -> Tensor:
    """The loss of each figure: its negative log-likelihood under Laplace errors."""
    return (figures - truth).abs() * (-doubt).exp() + doubt


def quantile(values: Tensor, weights: Tensor, share: float) -> Tensor:
    """A weighted quantile along the first axis."""
    ordered, order = values.sort(0)
    mass = weights.expand_as(values).gather(0, order).cumsum(0)
    return ordered.gather(0, (mass < share * mass[-1:]).sum(0, keepdim=True))[0]


def _energies(frames: Tensor, change: Tensor | None) -> Tensor:
    moved = torch.zeros_like(frames) if change is None else change
    planes, luma = [], frames[:, :1]
    for scale, (own, new) in enumerate(zip(details(frames), details(moved), strict=True)):
        own, new = own.square(), new.square().mean(2)
        # Curvature beside slope tells a sharp edge from a strong one.
        around = functional.pad(luma, [1] * 4, mode="replicate")
        bends = [around[..., 1:-1, :].diff(2, 3), around[..., 1:-1].diff(2, 2)]
        bent = halve(torch.cat(bends, 1).square())
        parts = [own[:, 0], own[:, 1:].mean((1, 2))[:, None], bent, new[:, :1]]
        planes.append(
            halve(torch.cat([*parts, new[:, 1:].mean(1, keepdim=True)], 1), SCALES - 1 - scale)
        )
        luma = 2 * halve(luma)
    energies = (torch.cat(planes, 1) + 0.05).log() / 3 - 1
    means = halve(frames, SCALES) / 128
    alone = torch.full_like(means[:, :1], change is None)
    return torch.cat([energies, means[:, :1], means[:, 1:].norm(dim=1, keepdim=True), alone], 1)
