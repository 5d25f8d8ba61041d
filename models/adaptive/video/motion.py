"""Optical flow."""

import torch
from torch import Tensor
from torch.nn import functional

_COARSEST = 16  # pixels on the short side
_ITERATIONS = 3
_DAMPING = 2e-3  # keeps flat regions still; for signals of about unit variance


def estimate_flow(frames: Tensor, references: Tensor) -> Tensor:
    """Pyramidal Lucas-Kanade: where each pixel of a reference is in its frame.

    `frames` is (time, height, width), with one reference for each or for all. Returns
    (time, 2, height, width) offsets, x then y.
    """
    pyramid = [torch.cat([frames, references]).unsqueeze(1)]
    while min(pyramid[-1].shape[-2:]) >= 2 * _COARSEST:
        pyramid.append(functional.avg_pool2d(pyramid[-1], 2, ceil_mode=True))
    flow = frames.new_zeros(len(frames), 2, *pyramid[-1].shape[-2:])
    for level in reversed(pyramid):
        flow = 2 * functional.interpolate(flow, level.shape[-2:], mode="bilinear")
        level, target = local_mean(level, 3).split([len(frames), len(references)])
        dy, dx = torch.gradient(target, dim=(2, 3))
        xx, xy, yy = _neighbourhood(torch.cat([dx * dx, dx * dy, dy * dy], 1)).split(1, 1)
        xx, yy = xx + _DAMPING, yy + _DAMPING
        for _ in range(_ITERATIONS):
            warped, inside = _warp(level, flow)
            error = (target - warped) * inside
            ex, ey = _neighbourhood(torch.cat([dx * error, dy * error], 1)).split(1, 1)
            step = torch.cat([yy * ex - xy * ey, xx * ey - xy * ex], 1) / (xx * yy - xy * xy)
            flow = local_mean(flow + step.clamp(-1, 1), 5)
    return flow


def pixel_grid(like: Tensor) -> Tensor:
    """Each pixel's x and y, as (2, height, width)."""
    rows, columns = (torch.arange(side).to(like) for side in like.shape[-2:])
    return torch.stack(torch.meshgrid(columns, rows, indexing="xy"))


def _warp(frames: Tensor, flow: Tensor) -> tuple[Tensor, Tensor]:
    height, width = frames.shape[-2:]
    scale = flow.new_tensor([2 / (width - 1), 2 / (height - 1)]).view(2, 1, 1)
    grid = (pixel_grid(flow) + flow) * scale - 1
    warped = functional.grid_sample(
        frames, grid.permute(0, 2, 3, 1), padding_mode="border", align_corners=True
    )
    return warped, (grid.abs() <= 1).all(1, keepdim=True)


def local_mean(x: Tensor, size: int) -> Tensor:
    """Average (batch, channel, height, width) over squares of this odd size."""
    channels = len(x) * x.shape[1]  # as channels of one picture, they are filtered much faster
    padded = functional.pad(x.flatten(0, 1), [size // 2] * 4, mode="replicate")
    box = x.new_full((channels, 1, size, 1), 1 / size)
    summed = functional.conv2d(padded, box, groups=channels)
    return functional.conv2d(summed, box.mT, groups=channels).reshape(x.shape)


def _neighbourhood(x: Tensor) -> Tensor:
    return local_mean(local_mean(x, 7), 7)
