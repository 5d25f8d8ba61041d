"""What is done to clean data, apart from any model."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from scipy.ndimage import gaussian_filter
from torch import Tensor

BLUR_TAPS = 15
BLUR_WIDTH = 2.6  # the paper gives only the size; this is the width OpenCV derives from it


@dataclass(frozen=True)
class GaussianNoise:
    """White noise of deviation `sigma`, or, in training, of a level drawn from `levels`."""

    sigma: float
    levels: Sequence[float] | None = None

    def fixed(self, clean: np.ndarray, *key: int) -> np.ndarray:
        """Add the one draw that `key` stands for."""
        # RandomState, unlike Generator, promises the same stream in every NumPy release.
        noise = np.random.RandomState(key).standard_normal(clean.shape)
        return (clean + self.sigma * noise).astype(np.float32)

    def fresh(self, batch: Tensor, random: np.random.Generator) -> tuple[Tensor, Tensor]:
        """Add a new draw to each item of a batch, and return each one's level too."""
        sigma = torch.full((len(batch),), self.sigma)
        if self.levels is not None:
            low, high = np.log(self.levels)
            sigma = torch.from_numpy(np.exp(random.uniform(low, high, len(batch))))
        sigma = sigma.float()
        noise = torch.from_numpy(random.standard_normal(tuple(batch.shape), dtype=np.float32))
        return torch.addcmul(batch, noise, sigma.view(-1, *[1] * (batch.ndim - 1))), sigma


@dataclass(frozen=True)
class GaussianBlur:
    """A 15-tap Gaussian of deviation `width` along `axes`, with mirrored borders."""

    width: float
    axes: tuple[int, ...]

    def __call__(self, clean: np.ndarray) -> np.ndarray:
        values = clean.astype(np.float32)
        return gaussian_filter(
            values, self.width, mode="mirror", radius=BLUR_TAPS // 2, axes=self.axes
        )
