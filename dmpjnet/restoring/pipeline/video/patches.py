"""The `measure` stage: choose the patches on which a network estimates the noise or the blur."""

from itertools import product

import torch
from torch import Tensor
from torch.nn import functional

from dmpjnet.restoring.thresholds.video import Blanks, Measuring


def sample(clip: Tensor, side: int, sparse: bool = False, known: Tensor | None = None) -> Tensor:
    """Cut evenly spread patches from a (frame, height, width, channel) clip, without flat ones.

    If the clip may be `sparse`, as a few photons on black are, only whole cells count as flat.
    If only some (frame, height, width) pixels are `known`, the patches lie where most of them are.

    Returns:
        (patch, 2, channel, side, side): each patch in a frame and, first, in the frame before it.
        The second axis is 1 for a single frame. There are no patches if the whole clip is flat.
    """
    lasts = torch.linspace(min(1, len(clip) - 1), len(clip) - 1, Measuring.frames).long().unique()
    if known is None:
        places = list(product(lasts.tolist(), *(_starts(n, side) for n in clip.shape[1:3])))
    else:
        places = _fullest(known, lasts, side)
    planes = clip.permute(0, 3, 1, 2)
    patches = torch.stack(
        [planes[max(0, t - 1) : t + 1, :, i : i + side, j : j + side] for t, i, j in places]
    )
    varies = (patches[:, -1].diff(dim=-1) != 0).any(1).float()
    if sparse and varies.numel():
        varies = functional.max_pool2d(varies, Measuring.flat_cell, ceil_mode=True)
    flatness = 1 - varies.mean((1, 2)).nan_to_num(0.0)
    least = flatness.min()
    return patches[(flatness <= least + Measuring.flat_margin) & (least <= Measuring.all_flat)]


def without_clipped(patches: Tensor, sparse: bool) -> Tensor:
    """Leave out patches with a whole cell at the highest value or, unless `sparse`, the lowest."""
    luma, cell = patches[:, -1].float().mean(1, keepdim=True), Measuring.flat_cell
    if min(luma.shape[2:]) < cell:
        return patches
    clipped = -functional.max_pool2d(-luma, cell) >= luma.max()
    if not sparse:
        clipped |= functional.max_pool2d(luma, cell) <= luma.min()
    kept = ~clipped.flatten(1).any(1)
    return patches[kept] if kept.float().mean() >= Measuring.least_unclipped else patches


def _fullest(known: Tensor, lasts: Tensor, side: int) -> list[tuple[int, ...]]:
    """Find the frame, top and left of evenly spread patches that have the fewest blanks."""
    size, stride = [min(side, length) for length in known.shape[1:]], side // 4
    shares = functional.avg_pool2d(known[lasts].float(), size, stride)
    found = (shares >= Blanks.least_known * shares.max()).nonzero()
    count = min(len(found), len(lasts) * Measuring.patches_across**2)
    chosen = found[torch.linspace(0, len(found) - 1, count).long()].tolist()
    return [(int(lasts[t]), stride * i, stride * j) for t, i, j in chosen]


def _starts(length: int, side: int) -> list[int]:
    count = min(Measuring.patches_across, -(-length // side))
    return torch.linspace(0, max(0, length - side), count).long().tolist()
