"""Motion between noisy frames.

A flow is (batch, 2, rows, columns) offsets in pixels, x then y, on a grid of any coarseness.
"""

import torch
from torch import Tensor
from torch.nn import functional

from dmpjnet.resampling import blur, enlarge, shrink

_SMALLEST = 8  # pixels on the short side of the pyramid's top
_CELL = 4  # pixels of a level for each motion vector
_ITERATIONS = 2
_NEAR, _WIDE = 1.0, 2.0  # deviations of the two windows, in cells
_LEANING = 0.2  # on the wide window, for each unit of noise variance
_MISFIT = 30.0  # the variance by which even clean frames fail to match


def estimate(frames: Tensor, others: Tensor) -> Tensor:
    """Pyramidal Lucas-Kanade: where each part of (batch, 1, height, width) `frames` is in `others`.

    Sides are multiples of 8. The noisier the frames, the more a vector leans on those around it.
    """
    height, width = frames.shape[-2:]
    noise = (frames[..., ::4, :] - frames[..., 1::4, :]).diff().abs()
    noise = 0.63 * noise.flatten(1).mean(1)  # of white noise, this is the deviation
    pyramid = [torch.cat([frames, others], 1)]
    while len(pyramid) == 1 or min(pyramid[-1].shape[-2:]) >= 2 * _SMALLEST:
        rows, columns = pyramid[-1].shape[-2:]
        pyramid.append(shrink(pyramid[-1], (-(-rows // 2), -(-columns // 2))))
    flow = frames.new_zeros(len(frames), 2, 1, 1)
    for level in reversed(pyramid[1:]):
        rows, columns = level.shape[-2:]
        cells = -(-rows // _CELL), -(-columns // _CELL)
        pixel = frames.new_tensor([width / columns, height / rows]).view(2, 1, 1)
        variance = (noise.view(-1, 1, 1, 1) * rows / height).square() + _MISFIT
        flow = enlarge(flow, cells) / pixel
        for _ in range(_ITERATIONS):
            places = positions(flow, (rows, columns))
            target, moved = level[:, :1], sample(level[:, 1:], places, "bilinear")
            slopes = gradients((target + moved) / 2) * inside(places)
            flow = solve(normal_equations(slopes, target - moved, cells), flow, variance)
        flow = flow * pixel
    return flow


def reverse(flow: Tensor, size: tuple[int, int]) -> Tensor:
    """Invert a flow between frames of this (height, width)."""
    rows, columns = flow.shape[-2:]
    in_cells = flow * flow.new_tensor([columns / size[1], rows / size[0]]).view(2, 1, 1)
    return -sample(flow, positions(-in_cells, (rows, columns)), "bilinear")


def positions(flow: Tensor, size: tuple[int, int]) -> Tensor:
    """Find where `flow` leads each pixel, from −1 at one edge of the frame to 1 at the other."""
    places = enlarge(flow * flow.new_tensor([2 / size[1], 2 / size[0]]).view(2, 1, 1), size)
    down, across = (torch.linspace(1 / n - 1, 1 - 1 / n, n, device=flow.device) for n in size)
    places[:, 0] += across
    places[:, 1] += down[:, None]
    return places


def sample(frames: Tensor, places: Tensor, mode: str = "bicubic") -> Tensor:
    """Interpolate the frames at the places that `positions` gave."""
    return functional.grid_sample(frames, places.permute(0, 2, 3, 1), mode, "border", False)


def inside(places: Tensor) -> Tensor:
    """1 where `positions` lie in the frame, and 0 elsewhere."""
    distances = places.abs()
    return torch.maximum(distances[:, :1], distances[:, 1:]).le_(1)


def gradients(frames: Tensor) -> Tensor:
    """Central differences of (batch, 1, height, width) frames, x then y; zero on the rim."""
    slopes = frames.new_zeros(len(frames), 2, *frames.shape[-2:])
    slopes[:, :1, :, 1:-1] = frames[..., 2:] - frames[..., :-2]
    slopes[:, 1:, 1:-1] = frames[..., 2:, :] - frames[..., :-2, :]
    return slopes.mul_(0.5)


def products(slopes: Tensor, error: Tensor) -> list[Tensor]:
    """Each pixel's Lucas-Kanade terms: xx and yy, then xy, then the error along x and along y."""
    return [slopes.square(), slopes[:, :1] * slopes[:, 1:], slopes * error]


def normal_equations(slopes: Tensor, error: Tensor, cells: tuple[int, int]) -> Tensor:
    """Sum the `products` in each cell."""
    return torch.cat([shrink(product, cells, _NEAR) for product in products(slopes, error)], 1)


def solve(equations: Tensor, flow: Tensor, variance: Tensor) -> Tensor:
    """Refine a flow. The solution in a wide window is the prior of that in a narrow one."""
    squares, mixed, errors = equations.split([2, 1, 2], 1)
    totals = torch.cat([squares, mixed, errors + squares * flow + mixed * flow.flip(1)], 1)
    wide = _damped(blur(totals, _WIDE), blur(flow, _WIDE), _LEANING / 4 * variance)
    return flow + (_damped(totals, wide, _LEANING * variance) - flow).clamp(-1.5, 1.5)


def _damped(equations: Tensor, prior: Tensor, damping: Tensor) -> Tensor:
    squares, mixed, errors = equations.split([2, 1, 2], 1)
    squares, errors = squares + damping, errors + damping * prior
    determinant = (squares[:, :1] * squares[:, 1:] - mixed.square()).maximum(damping.square())
    return (squares.flip(1) * errors - mixed * errors.flip(1)) / determinant
