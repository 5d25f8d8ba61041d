"""Blur kernels. A `width` is the deviation of the Gaussian that spreads light as far."""

import numpy as np
import torch
from scipy.fft import next_fast_len
from torch import Tensor

from dmpjnet.datamodules.degradations import BLUR_TAPS

#: No kernel reaches further, in pixels.
REACH = 12
_OFFSETS = np.arange(-REACH, REACH + 1.0)


def gaussian(width: float, radius: int = BLUR_TAPS // 2) -> np.ndarray:
    """A Gaussian, cut off at `radius`."""
    taps = np.exp(-0.5 * (_OFFSETS / width) ** 2) * (np.abs(_OFFSETS) <= radius)
    return np.outer(taps, taps)


def peaked(width: float) -> np.ndarray:
    """A sharp core in a wide halo, as soft lenses and recursive filters make."""
    ratio = (1 + width**2 - (1 + 2 * width**2) ** 0.5) / width**2
    return np.outer(ratio ** np.abs(_OFFSETS), ratio ** np.abs(_OFFSETS))


def defocus(width: float) -> np.ndarray:
    """The disc of a lens that is out of focus."""
    return np.clip(min(2 * width, REACH) + 0.5 - np.hypot(_OFFSETS, _OFFSETS[:, None]), 0, 1)


def motion(width: float, random: np.random.Generator) -> np.ndarray:
    """The bent, uneven trace of a shaking camera, centred on where the sharp frame is."""
    times = np.linspace(-1, 1, 64)
    bend = random.normal(0, 0.2, 2) @ [[1, 1j], [1j, 0]] @ np.stack([times**2, times**3])
    path = (times + bend) * np.exp(2j * np.pi * random.random())
    path = (path - path.mean()) * 2**0.5 * width / path.std()
    down, across = (np.clip(1 - abs(_OFFSETS - x[:, None]), 0, 1) for x in (path.imag, path.real))
    return down.T @ across


def any_kernel(random: np.random.Generator) -> np.ndarray:
    """A kernel of any of these kinds, from barely visible to strong."""
    kind, width = random.random(), 0.5 + 4.1 * random.random() ** 1.25
    if kind < 0.48:
        return gaussian(width, random.choice([BLUR_TAPS // 2, REACH]))
    if kind < 0.61:
        return peaked(0.35 + 0.6 * width)
    return defocus(0.8 * width) if kind < 0.76 else motion(0.8 * width, random)


def convolve(clip: Tensor, kernel: np.ndarray) -> Tensor:
    """Blur (..., height, width), which loses `REACH` pixels on every side."""
    height, width = clip.shape[-2:]
    size = [next_fast_len(side, real=True) for side in (height, width)]
    response = torch.fft.rfft2(torch.from_numpy(kernel / kernel.sum()).float(), size)
    blurred = torch.fft.irfft2(torch.fft.rfft2(clip, size) * response, size)
    return blurred[..., 2 * REACH : height, 2 * REACH : width]


def padded(clip: Tensor) -> Tensor:
    """Mirror a clip outwards by the `REACH` pixels that `convolve` removes."""
    widths = [(0, 0)] * (clip.ndim - 2) + [(REACH, REACH)] * 2
    return torch.from_numpy(np.pad(clip.numpy(), widths, "symmetric"))
