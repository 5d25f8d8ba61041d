"""A noise profile: (brightness, 6) deviations, in levels of 0-255.

Each row has luma at three scales, finest first, and then chroma. A profile of one row holds at
every brightness. Frames are in orthonormal opponent colours, centred on mid-grey.
"""

import torch
from torch import Tensor

from dmpjnet.resampling import halve

SCALES = 3  # wavelet scales at which noise is described
BRIGHTNESSES = 8  # rows of a full profile, from black to white
ROUNDING = 0.3  # levels; the noise that rounding to whole levels leaves
WHITE = 127.5 * 3**0.5  # luma runs from minus this to this
_SHARES = torch.tensor([12, 3, 1, 24, 6, 2]) / 48  # of white noise, in each entry of a row
_FEW_CELLS = 0.5  # a brightness with so many cells leans halfway on the whole frame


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


def powers(frames: Tensor) -> Tensor:
    """Measure the mean square detail of each 8×8 cell, as (batch, 6, rows, columns)."""
    scales = enumerate(details(frames))
    cells = torch.stack([halve(d.square().mean(2), SCALES - 1 - s) for s, d in scales], 2)
    return torch.cat([cells[:, 0], cells[:, 1:].mean(1)], 1)


def measured(noise: Tensor, membership: Tensor) -> Tensor:
    """Measure the log profile of each frame of pure noise.

    Args:
        noise: (batch, 3, height, width).
        membership: (batch, brightness, cell). How far each 8×8 cell counts towards each row.

    Returns:
        (batch, brightness, 6).
    """
    power, cells = powers(noise).flatten(2).mT + ROUNDING**2, membership.sum(2, keepdim=True)
    local = (membership @ power / cells.clamp_min(1e-6)).clamp_min(ROUNDING**2).log()
    return torch.lerp(power.mean(1, keepdim=True).log(), local, cells / (cells + _FEW_CELLS)) / 2


def deviation(profile: Tensor, axis: int = -1) -> Tensor:
    """Combine the six deviations along `axis` into the overall one."""
    return (profile.movedim(axis, -1).square() @ _SHARES.to(profile)).sqrt().unsqueeze(axis)


def nearness(luma: Tensor, rows: int, exponent: float = 0.5) -> Tensor:
    """Weights that interpolate between the rows of a profile, along a new last axis.

    Rows are evenly spaced in brightness to this exponent. The square root puts them closest
    together in the dark, where shot noise changes fastest.
    """
    place = ((luma / WHITE + 1) / 2).clamp(0, 1) ** exponent * (rows - 1)
    return (1 - (place[..., None] - torch.arange(rows).to(luma)).abs()).clamp_min(0)


def features(levels: Tensor) -> Tensor:
    """Turn six deviations into features: the log of the first, and the others' log ratios to it."""
    logs = levels.log()
    return torch.cat([logs[:, :1] / 2 - 1, logs[:, 1:] - logs[:, :1]], 1)


def brightness(luma: Tensor) -> Tensor:
    """Luma as a feature. An instrument's frames may lie far beyond white, which tells no more."""
    return (luma / 128).clamp(-2, 2)
