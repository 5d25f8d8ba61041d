"""Noise as microscopes and telescopes make it, for (channel, time, height, width) clips."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import torch
from torch import Tensor

from dmpjnet.datamodules.degradations.noise import log_uniform
from dmpjnet.resampling import blur


@dataclass(frozen=True)
class PhotonCounter:
    """Counts photons, and stores a value in proportion to them. The noise has a mean of zero.

    Attributes:
        gain: The levels that one photon adds.
        offset: The level that is stored in the dark.
        read: The deviation of the noise that does not depend on the light, in levels.
        excess: How much the gain varies from photon to photon, as it does in a multiplier.
        spread: How far a photon's signal spreads, in pixels.
        lag: The share of a pixel's signal that a scanning detector carries into the next.
        banding: The deviation of the noise that is common to a row, in levels.
    """

    gain: float
    offset: float = 0.0
    read: float = 0.0
    excess: float = 0.0
    spread: float = 0.0
    lag: float = 0.0
    banding: float = 0.0

    @classmethod
    def any(cls, random: np.random.Generator, darkest: float) -> Self:
        """A detector with random properties, for a clip whose least value is `darkest`."""

        def sometimes(chance: float, least: float, most: float) -> float:
            return log_uniform(random, least, most) if random.random() < chance else 0.0

        read = sometimes(0.65, 0.3, 10)
        return cls(
            gain=log_uniform(random, 0.15, 40),
            offset=darkest * random.random() ** 0.3 * (random.random() < 0.6),
            read=read,
            excess=sometimes(0.5, 0.2, 1),
            spread=sometimes(0.15, 0.35, 0.8),
            lag=sometimes(0.25, 0.05, 0.45),
            banding=read * sometimes(0.15, 0.1, 0.5),
        )

    def __call__(self, clip: Tensor, random: np.random.Generator) -> Tensor:
        """The clip as this detector records it."""
        light = (clip - self.offset).clamp_min(0).numpy()
        counts = random.poisson(light / self.gain).astype(float)
        if self.excess:
            counts = random.gamma(counts / self.excess**2, self.excess**2)
        noise = torch.from_numpy(self.gain * counts - light).float()
        noise = blur(noise, self.spread) if self.spread else noise
        noise += self.read * torch.from_numpy(random.standard_normal(clip.shape, np.float32))
        noise = torch.lerp(noise, noise.roll(1, -1), self.lag)
        rows = random.normal(0, self.banding, (*clip.shape[:-1], 1))
        return clip + noise + torch.from_numpy(rows).float()
