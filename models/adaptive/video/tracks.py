"""Follow blocks of pixels through a clip, so that a filter over time sees a still scene."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn import functional

from dmpjnet.devices import piece_size
from dmpjnet.models.adaptive.video import motion
from dmpjnet.models.adaptive.video.blocks import BLOCK

#: Where each grid of blocks begins, as (x, y). Any first four overlap evenly, and so do all.
_OFFSETS = ((0, 0), (4, 4), (4, 0), (0, 4), (2, 6), (6, 2), (2, 2), (6, 6))
_FLOW_CELL = 4  # pixels; the flow need only be rough, and averaging hides the noise from it
_CONTEXT = 2  # blocks are compared by every second pixel of an area twice as wide
_NEARBY = ((0, 0), (-1, 0), (1, 0), (0, -1), (0, 1))
#: What a block pays, in variances of the noise, for being at its start, where it last was, where
#: the flow leads, and beside that. Without this it would wander after the noise.
_PENALTIES = [0.0, 0.4, 0.8, *[1.0] * (len(_NEARBY) - 1)]
_MEMORY = 5  # frames; a block is compared with its mean over about so many
_AT_ONCE = 2048  # blocks; this bounds memory


def grids(clips: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """Cover `count` evenly spread frames of each (..., time, height, width) clip with blocks.

    Returns each block's clip and frame, as (block, 2), and its corner's x and y, likewise.
    """
    frames, height, width = clips.shape[-3:]
    found = []
    for index, (left, top) in enumerate(_OFFSETS[:count]):
        frame = round(index * (frames - 1) / (count - 1))
        x = torch.arange(-left, width, BLOCK).clamp(0, width - BLOCK)
        y = torch.arange(-top, height, BLOCK).clamp(0, height - BLOCK)
        found.append(torch.cartesian_prod(torch.arange(len(clips)), torch.tensor([frame]), y, x))
    blocks = torch.cat(found).to(clips.device)
    return blocks[:, :2], blocks[:, [3, 2]]


@torch.no_grad()
def follow(luminance: Tensor, sigma: Tensor, origins: Tensor, corners: Tensor) -> Tensor:
    """Find the blocks of `grids` in every frame of noisy (batch, time, height, width) clips.

    Returns their corners as (block, time, 2). They are whole pixels, so the noise stays white.
    """
    batch, frames, height, width = luminance.shape
    rough = functional.avg_pool2d(luminance, _FLOW_CELL, ceil_mode=True)
    surroundings = _surroundings(luminance)
    last, nearby = corners.new_tensor([width - BLOCK, height - BLOCK]), corners.new_tensor(_NEARBY)
    penalties = sigma.new_tensor(_PENALTIES) * (sigma[:, None] / 3).square()  # after smoothing
    tracks = corners[:, None].repeat(1, frames, 1).to(luminance.dtype)
    pieces = torch.arange(len(corners), device=corners.device).split(piece_size(_AT_ONCE, corners))
    for step in (1, -1) if frames > 1 else ():
        order = list(range(frames))[::step]
        sources, targets = (rough[:, x].flatten(0, 1) for x in (order[1:], order[:-1]))
        flows = _FLOW_CELL * motion.estimate_flow(sources, targets).unflatten(0, (batch, -1))
        for chunk in pieces:
            clips, first = origins[chunk].T
            means = surroundings(clips, first, corners[chunk])
            for flow, frame in zip(flows.movedim(2, -1).unbind(1), order[1:], strict=True):
                active = ((frame - first) * step > 0).nonzero()[:, 0]
                blocks, clip = chunk[active], clips[active]
                previous = tracks[blocks, frame - step]
                x, y = ((previous + BLOCK / 2) / _FLOW_CELL).long().T
                moved = (previous + flow[clip, y, x])[:, None] + nearby
                places = torch.cat([corners[blocks, None], previous[:, None], moved], 1)
                places = places.clamp_min(0).minimum(last)
                seen = surroundings(clip[:, None], frame, places.round().long())
                mean = means.index_select(0, active)
                costs = (seen - mean[:, None]).square_().mean(2) + penalties[clip]
                best = torch.arange(len(active), device=costs.device), costs.argmin(1)
                tracks[blocks, frame] = places[best]
                share = 1 / ((frame - first[active]).abs() + 1).clamp_max(_MEMORY)
                means.index_copy_(0, active, mean.lerp(seen[best], share[:, None].to(mean)))
    return tracks.round().long()


def _surroundings(luminance: Tensor) -> Callable[[Tensor, Tensor | int, Tensor], Tensor]:
    """A function from blocks' clips, frames and corners to the smoothed pixels to compare."""
    rim = [BLOCK * (_CONTEXT - 1) // 2] * 4
    smooth = functional.pad(motion.local_mean(luminance, 3), rim, mode="replicate")
    _, frames, height, width = smooth.shape
    values, side = smooth.flatten(), _CONTEXT * torch.arange(BLOCK, device=smooth.device)
    pattern = (side[:, None] * width + side).flatten()

    def read(clip: Tensor, frame: Tensor | int, corners: Tensor) -> Tensor:
        starts = ((clip * frames + frame) * height + corners[..., 1]) * width + corners[..., 0]
        index = starts[..., None] + pattern
        return values.index_select(0, index.flatten()).view(index.shape)

    return read
