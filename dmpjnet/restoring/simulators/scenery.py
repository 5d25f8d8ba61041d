"""The clean clips that the denoiser trains on: sharp and soft, smooth and finely textured."""

from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from dmpjnet.datamodules.degradations.noise import log_uniform
from dmpjnet.datamodules.stills import Stills, places, sampled
from dmpjnet.metrics import PEAK
from dmpjnet.resampling import blur, halve
from dmpjnet.restoring.simulators import drawings
from dmpjnet.windows import mirror

_THICKETS, _SPECIMENS = 60, 200  # pictures that are drawn
_THICKET_SHARE, _LEAVES_SHARE = 0.07, 0.03  # of the clips; the others are from photographs
_EXACT_SHARE = 0.2  # of the clips; they move by whole pixels, as interpolating would soften them


class Scenery(Stills):
    """Stills with faster motion, and with drawn thickets and specimens beside the photographs."""

    log_speeds = (-2.3, 2.3)

    @cached_property
    def _thickets(self) -> list[Tensor]:
        random = np.random.default_rng(1)
        return [drawings.thicket(self._photograph(random), random) for _ in range(_THICKETS)]

    @cached_property
    def _specimens(self) -> list[Tensor]:
        random = np.random.default_rng(2)
        return [drawings.specimen(self._photograph(random), random) for _ in range(_SPECIMENS)]

    @cached_property
    def _chances(self) -> np.ndarray:
        """A larger picture is drawn more often."""
        sides = np.sqrt([picture.numel() for picture in self._photographs])
        return sides / sides.sum()

    def clip(self, random: np.random.Generator, length: int, side: int) -> Tensor:
        if random.random() > (0.75 if length == 1 else _EXACT_SHARE):
            return super().clip(random, length, side)
        # Half of a moving clip's steps are then of half a pixel, and alias as a sensor's do.
        fineness = 2 if length > 1 and random.random() < 0.6 else 1
        speed = random.normal(0, 1, 2) * np.exp(random.uniform(*self.log_speeds)) * fineness
        path = (np.arange(length)[:, None] * speed).round().astype(int)
        path, reach = path - path.min(0), fineness * side
        picture = self._any(random)[0]
        for axis, needed in enumerate(path.max(0) + reach, 1):
            picture = mirror(picture, needed, axis)
        path += random.integers(picture.shape[1:] - path.max(0) - reach + 1)
        clip = torch.stack([picture[:, i : i + reach, j : j + reach] for i, j in path], 1)
        return halve(clip, fineness - 1)

    def specimen_clip(
        self, random: np.random.Generator, length: int, side: int, channels: int
    ) -> Tensor:
        """A (channels, length, side, side) clip of a dark field, which mostly stands still."""
        grid = places(random, length, side, 0.6, (-3, 0.7))
        pictures = (self._specimens[index] for index in random.integers(_SPECIMENS, size=channels))
        lights = [log_uniform(random, 0.08, 1.2) * sampled(x, grid, random) for x in pictures]
        background = log_uniform(random, 0.2, 40) * (random.random() < 0.9)
        return torch.cat(lights).clamp_min(0) + background

    def _photograph(self, random: np.random.Generator) -> Tensor:
        return self._photographs[random.choice(len(self._chances), p=self._chances)]

    def _any(self, random: np.random.Generator) -> Tensor:
        if (kind := random.random()) > _THICKET_SHARE + _LEAVES_SHARE:
            return self._photograph(random)
        pictures = self._thickets if kind < _THICKET_SHARE else self._drawn
        return pictures[random.integers(len(pictures))]


def refocused(clip: Tensor, random: np.random.Generator, soft: float) -> Tensor:
    """Soften a clip with the probability `soft`, or else perhaps sharpen it, as cameras do."""
    if random.random() < soft:
        clip = blur(clip, log_uniform(random, 0.45, 1.6))
    elif random.random() < 0.2:
        luma = clip.mean(0, keepdim=True)
        clip = clip + random.uniform(0.3, 2) * (luma - blur(luma, random.uniform(0.6, 1.3)))
    return clip.clamp(0, PEAK)
