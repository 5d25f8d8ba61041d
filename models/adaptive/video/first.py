"""How checkpoints of design 1 restore: with still blocks, and again on frames that are lined up."""

import math

import torch
from torch import Tensor

from dmpjnet.devices import full_precision
from dmpjnet.models.adaptive.video import motion
from dmpjnet.models.adaptive.video.blocks import BLOCK, HOP, BlockFilter
from dmpjnet.models.adaptive.video.refiner import VideoRefiner, in_tiles
from dmpjnet.windows import PATCH, mirror

FEATURES = 7
_UNALIGNED_SHARE = 0.3  # the first pass's weight, where an aligned pass has up to 1
_REACH = 0.45  # of a window; how far from its reference frame an aligned pass counts


def restore(
    blocks: BlockFilter, refiner: VideoRefiner, clips: Tensor, sigma: Tensor, align: bool
) -> Tensor:
    """Restore (batch, 6, window, height, width): 3 opponent colours, and the same sharpened."""

    def one_pass(y: Tensor) -> Tensor:
        height, width = y.shape[-2:]
        for axis in (-2, -1):
            y = mirror(y, max(BLOCK, HOP * math.ceil(y.shape[axis] / HOP)), axis)
        degraded, sharpened = y.chunk(2, 1)
        estimate = blocks(sharpened, sigma)
        level = sigma.view(-1, 1, 1, 1, 1).expand_as(estimate[:, :1])
        restored = estimate + refiner(torch.cat([estimate, degraded - estimate, level], 1))
        return restored[..., :height, :width]

    pilots = in_tiles(one_pass, clips)
    if not align or min(clips.shape[-2:]) < PATCH:
        return pilots
    # Pixels that no trajectory reaches keep their first estimate.
    total = _UNALIGNED_SHARE * pilots.flatten(3)
    weight = torch.full_like(total[:, :1], _UNALIGNED_SHARE)
    window = clips.shape[2]
    frames = torch.arange(window, device=clips.device)[:, None]
    for reference in (window * sixths // 6 for sixths in (1, 3, 5)):
        with full_precision(clips):
            flows = [motion.estimate_flow(x, x[reference, None]) for x in pilots[:, 0] / 3**0.5]
        index = torch.stack([_nearest_pixels(flow) for flow in flows])[:, None]
        lined_up = clips.flatten(3).gather(3, index.expand(-1, 6, -1, -1)).view(clips.shape)
        restored = in_tiles(one_pass, lined_up).flatten(3)
        # Frames line up less well the further they are from the reference.
        trust = (-((frames - reference) / (_REACH * window)).square()).exp().to(total)
        total = total.scatter_add(3, index.expand_as(total), trust * restored)
        weight = weight.scatter_add(3, index, trust.expand_as(weight))
    return (total / weight).view(pilots.shape)


def _nearest_pixels(flow: Tensor) -> Tensor:
    """The flat index that `flow` leads each pixel to, reflected at borders, as (time, pixels)."""
    height, width = flow.shape[-2:]
    positions = (motion.pixel_grid(flow) + flow).round().long()
    x, y = (
        (last - (last - axis.abs()).abs()).clamp(0, last)
        for axis, last in zip(positions.unbind(1), (width - 1, height - 1), strict=True)
    )
    return (y * width + x).flatten(1)
