"""Noise as cameras make it, for (3, time, height, width) clips on a 0-255 scale."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import torch
from torch import Tensor

from dmpjnet.metrics import PEAK
from dmpjnet.resampling import blur


@dataclass(frozen=True)
class Camera:
    """Shot and read noise in linear light, spread over pixels and channels by the processing.

    Attributes:
        read: The share of the variance at mid-grey that does not depend on the light.
        mosaic: Whether each pixel measures one colour, and the others are interpolated.
        smear: How far the noise of brightness and of colour is smeared, in pixels.
        colour: The noise of colour over that of brightness.
        gains: The gain of each channel.
        lag: The correlation from frame to frame.
        banding: The share of the noise that is common to a row.
    """

    gamma: float = 2.2
    read: float = 0.1
    mosaic: bool = True
    smear: tuple[float, float] = (0.0, 0.8)
    colour: float = 1.0
    gains: tuple[float, ...] = (1.25, 0.8, 1.2)
    lag: float = 0.0
    banding: float = 0.0

    @classmethod
    def any(cls, random: np.random.Generator) -> Self:
        """A camera with random properties."""

        def sometimes(chance: float, most: float) -> float:
            return round(most * random.random(), 1) if random.random() < chance else 0.0

        return cls(
            gamma=random.choice([1.0, 1.6, 2.2, 2.4]),
            read=10 ** random.uniform(-2.5, 0),
            mosaic=random.random() < 0.35,
            smear=(sometimes(0.65, 1.3), sometimes(0.7, 2.5)),
            colour=0.0 if random.random() < 0.1 else 2 ** random.uniform(-2, 0.7),
            gains=tuple(np.exp(random.normal(0, 0.2, 3))),
            lag=sometimes(0.15, 0.7),
            banding=sometimes(0.08, 0.5),
        )

    def __call__(self, clip: Tensor, sigma: float, random: torch.Generator) -> Tensor:
        """The clip with noise that has the deviation `sigma` at mid-grey."""
        light, grey = (clip / PEAK).clamp(1e-4, 1) ** self.gamma, 0.5**self.gamma
        at_grey = sigma / PEAK * self.gamma * 0.5 ** (self.gamma - 1)
        spread = at_grey * (self.read + (1 - self.read) * light / grey).sqrt()
        noisy = torch.addcmul(light, spread, self._field(clip.shape, random))
        return PEAK * noisy.clamp(1e-12, 1) ** (1 / self.gamma)

    def _field(self, shape: torch.Size, random: torch.Generator) -> Tensor:
        """Noise of unit deviation, correlated over time, pixels and channels."""
        field = torch.randn(shape, generator=random)
        for step in range(1, shape[1] if self.lag else 0):
            innovation = (1 - self.lag**2) ** 0.5 * field[:, step]
            field[:, step] = self.lag * field[:, step - 1] + innovation
        if self.mosaic and len(field) == 3:
            field = _demosaiced(field[0])
        brightness = field.mean(0, keepdim=True)
        parts = zip((brightness, self.colour * (field - brightness)), self.smear, strict=True)
        field = torch.add(*(blur(x, width) * (1 + 2 * width) if width else x for x, width in parts))
        field = field * torch.tensor(self.gains[: len(field)]).float().view(-1, 1, 1, 1)
        if self.banding:
            field += self.banding * field.std() * torch.randn(*shape[1:3], 1, generator=random)
        return field / field.std()


def _demosaiced(raw: Tensor) -> Tensor:
    """A Bayer mosaic's three colours, each interpolated from the pixels that measure it."""
    sites = torch.zeros(3, 1, *raw.shape[1:])
    sites[0, :, ::2, ::2] = sites[2, :, 1::2, 1::2] = 1
    sites[1] = 1 - sites[0] - sites[2]
    return torch.lerp(blur(raw * sites, 0.6) / blur(sites, 0.6), raw, sites)
