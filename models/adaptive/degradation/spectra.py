"""Powers by frequency: smoothed, and carried over to windows of other lengths."""

import torch
from torch import Tensor


def resampled(power: Tensor, length: int) -> Tensor:
    """Powers along the last axis, at the frequencies of a window of another length."""
    known = power.shape[-1]
    if length == known:
        return power
    places = torch.arange(length, device=power.device) * (known / length)
    below = places.long()
    above = (below + 1).clamp_max(known - 1)
    return power[..., below].lerp(power[..., above], places.frac().to(power.dtype))


def smoothed(power: Tensor, relative_width: float) -> Tensor:
    """Average each power with its neighbours, over this share of its own frequency."""
    places = torch.arange(power.shape[-1], dtype=power.dtype)
    distances = (places[:, None] - places) / (relative_width * places + 1e-3)
    weights = (1 - distances.abs() / 2).clamp_min(0)
    return power @ (weights / weights.sum(0))
