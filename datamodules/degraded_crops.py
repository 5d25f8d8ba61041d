"""The default protocol for video under --degrade or --stills."""

from collections.abc import Sequence
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from dmpjnet.datamodules import blurs
from dmpjnet.datamodules.augment import recolour, shuffle_axes
from dmpjnet.datamodules.base import Batching
from dmpjnet.datamodules.batch import Batch
from dmpjnet.datamodules.catalogue import locate_data
from dmpjnet.datamodules.degradations import GaussianNoise
from dmpjnet.datamodules.footage_damage import Damage, Degraded, MixedBlur
from dmpjnet.datamodules.frame_cache import CachedVideo
from dmpjnet.datamodules.stills import Stills
from dmpjnet.datamodules.video_schemes import RandomCrops
from dmpjnet.datamodules.video_splits import Parts, Stretch
from dmpjnet.settings import DataSettings

_STILLS_SHARE = 0.6  # of the training clips
_FLAT = 1  # grey levels between neighbouring pixels, on average, as in sky or a wall


class DegradedCrops(RandomCrops):
    """Each clip is blurred, made noisy and compressed as it is drawn."""

    mixed_damage: ClassVar[type[Damage]] = MixedBlur
    scenery: ClassVar[type[Stills]] = Stills

    def __init__(
        self, videos: list[CachedVideo], parts: Parts, noise: GaussianNoise, settings: DataSettings
    ) -> None:
        super().__init__(videos, parts, noise, settings)
        self.mixed = "mixed" in (settings.degrade or ())
        self.damage = (self.mixed_damage if self.mixed else Damage)(settings, noise.sigma)
        folder = settings.stills and locate_data(settings.stills, settings.data_dir)
        self.stills = self.scenery(folder) if folder else None

    def training_batch(self, batching: Batching, epoch: int, index: int) -> Batch:
        random, length = np.random.default_rng([self.settings.seed, epoch, index]), batching.window
        pairs = [self.crop(random, length, batching.crop) for _ in range(batching.size)]
        if self.mixed and random.random() < 0.05:
            pairs = [pair.mean(1, keepdim=True) for pair in pairs]
        damaged = [self.damage.degraded(pair[1], random, batching.levels) for pair in pairs]
        return as_batch([pair[0] for pair in pairs], damaged)

    def crop(self, random: np.random.Generator, window: int, side: int) -> Tensor:
        pair = self._any_crop(random, window, side)
        detailed = pair[0].diff().abs().mean() > _FLAT  # a flat crop teaches little: draw once more
        return pair if detailed else self._any_crop(random, window, side)

    def _any_crop(self, random: np.random.Generator, window: int, side: int) -> Tensor:
        margin = blurs.REACH * self.damage.deblur
        if self.stills and random.random() < _STILLS_SHARE:
            clip = self.stills.clip(random, window, side + 2 * margin)
            pair = (clip if self._channels == 3 else clip.mean(0, keepdim=True))[None]
        else:
            stride = int(random.choice([1, 1, 2, 3]))
            pair = self._cut(random, window, side + 2 * margin, stride)
            # Footage with a real blurred copy is also used with synthetic blurs.
            real = not pair[0].equal(pair[1])
            blur_anew = self.mixed and random.random() < 0.7
            pair = pair if real and not blur_anew else pair[:1]
        pair = recolour(shuffle_axes(pair, random), random)
        if margin and len(pair) == 1 and isinstance(self.damage, MixedBlur):
            pair = self.damage.softened(pair[0], random)[None]
        inner = pair[..., margin : margin + side, margin : margin + side]
        if len(pair) == 2:
            return inner
        return torch.stack([inner[0], self.damage.blurred(pair[0], random) if margin else inner[0]])

    def _item(self, stretch: Stretch, side: int | None = None) -> Batch:
        clean, degraded = self._read(stretch, side)
        random = np.random.default_rng([self.settings.seed, stretch.video, stretch.start, 0])
        clip = torch.from_numpy(degraded).permute(3, 0, 1, 2)
        if self.damage.deblur and degraded is clean:
            clip = self.damage.blurred(blurs.padded(clip), random)
        damaged = self.damage.degraded(clip, random)
        return {
            "clean": torch.from_numpy(clean),
            "noisy": damaged.clip.permute(1, 2, 3, 0).contiguous(),
            "sigma": torch.tensor(damaged.sigma),
            "white": torch.tensor(damaged.white),
        }


def as_batch(clean: Sequence[Tensor], damaged: Sequence[Degraded]) -> Batch:
    """Stack clean clips and their damaged copies."""
    twins = [x if y.twin is None else y.twin for x, y in zip(clean, damaged, strict=True)]
    return {
        "clean": torch.stack(list(clean)),
        "noisy": torch.stack([x.clip for x in damaged]),
        "sigma": torch.tensor([x.sigma for x in damaged]),
        "white": torch.tensor([x.white for x in damaged]),
        "twin": torch.stack(twins),
    }
