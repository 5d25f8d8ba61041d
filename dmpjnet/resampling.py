"""Blur and resize the last two axes. On tiles, two matrix products beat torch's own kernels."""

from functools import lru_cache

import torch
from torch import Tensor


def shrink(x: Tensor, size: tuple[int, int], width: float = 0.5) -> Tensor:
    """Gaussian means on a coarser grid. `width` is their deviation, in cells of the coarser one."""
    rows, columns = (
        _weights(new, old, width, x.device, x.dtype)
        for new, old in zip(size, x.shape[-2:], strict=True)
    )
    return rows @ (x @ columns.T)


def blur(x: Tensor, width: float) -> Tensor:
    """A Gaussian blur, whose weights still sum to one at the border."""
    return shrink(x, (x.shape[-2], x.shape[-1]), width)


def enlarge(x: Tensor, size: tuple[int, int]) -> Tensor:
    """Bilinear interpolation to a finer grid."""
    rows, columns = (
        _weights(new, old, None, x.device, x.dtype)
        for new, old in zip(size, x.shape[-2:], strict=True)
    )
    return (rows @ x) @ columns.T


def halve(x: Tensor, times: int = 1) -> Tensor:
    """The means of 2×2 blocks, so many times over."""
    for _ in range(times):
        x = x[..., ::2, :] + x[..., 1::2, :]
        x = x[..., ::2] + x[..., 1::2]
    return x * 0.25**times


@lru_cache(maxsize=256)
def _weights(
    new: int, old: int, width: float | None, device: torch.device, dtype: torch.dtype
) -> Tensor:
    with torch.inference_mode(False):  # or training could not use what inference has cached
        centres = (torch.arange(new) + 0.5) * old / new - 0.5
        distances = (torch.arange(old) - centres[:, None]).abs()
        if width is None:
            weights = (1 - distances).clamp_min(0)
        else:
            deviations = distances / (width * max(1, old / new))
            # Cut off, because subnormal numbers are slow.
            weights = torch.where(deviations < 4, (-0.5 * deviations**2).exp(), 0)
        return (weights / weights.sum(1, keepdim=True)).to(device, dtype)
