"""The default protocol for video under --degrade or --stills."""

import numpy as np
import torch
from torch import Tensor

from dmpjnet.datamodules import blurs
from dmpjnet.datamodules.augment import recolour, shuffle_axes
from dmpjnet.datamodules.base import Batch, Batching
from dmpjnet.datamodules.catalogue import locate_data
from dmpjnet.datamodules.degradations import GaussianNoise
from dmpjnet.datamodules.footage_damage import MixedDamage, damage_for
from dmpjnet.datamodules.frame_cache import CachedVideo
from dmpjnet.datamodules.stills import Stills
from dmpjnet.datamodules.video_schemes import RandomCrops, Stretch
from dmpjnet.settings import DataSettings

_STILLS_SHARE = 0.6
#: Shares of the window, with their chances. Short clips are cheap, and long ones must be met too.
_LENGTHS = {1 / 16: 0.05, 1 / 8: 0.05, 1 / 4: 0.3, 3 / 8: 0.3, 1 / 2: 0.15, 3 / 4: 0.1, 1: 0.05}


class DegradedCrops(RandomCrops):
    """Each clip is blurred, made noisy and compressed as it is drawn."""

    def __init__(
        self, videos: list[CachedVideo], noise: GaussianNoise, settings: DataSettings
    ) -> None:
        super().__init__(videos, noise, settings)
        self.damage = damage_for(settings, noise.sigma)
        folder = settings.stills and locate_data(settings.stills, settings.data_dir)
        self.stills = Stills(folder) if folder else None

    def training_batch(self, batching: Batching, epoch: int, index: int) -> Batch:
        random, length = np.random.default_rng([self.settings.seed, epoch, index]), batching.window
        mixed = isinstance(self.damage, MixedDamage)
        if mixed and batching.any_length and not self.damage.deblur:
            length = max(
                1, round(length * random.choice(list(_LENGTHS), p=list(_LENGTHS.values())))
            )
        pairs = [self.crop(random, length, batching.crop) for _ in range(batching.size)]
        if mixed and random.random() < 0.05:
            pairs = [pair.mean(1, keepdim=True) for pair in pairs]
        spoiled = [self.damage.spoiled(pair[1], random, batching.levels) for pair in pairs]
        return {
            "clean": torch.stack([pair[0] for pair in pairs]),
            "noisy": torch.stack([x.clip for x in spoiled]),
            "sigma": torch.tensor([x.sigma for x in spoiled]),
            "white": torch.tensor([x.white for x in spoiled]),
        }

    def crop(self, random: np.random.Generator, window: int, side: int) -> Tensor:
        pair = self._any_crop(random, window, side)
        # Sky and walls teach little, so they get a second draw.
        return pair if pair[0].diff().abs().mean() > 1 else self._any_crop(random, window, side)

    def _any_crop(self, random: np.random.Generator, window: int, side: int) -> Tensor:
        rim = blurs.REACH * self.damage.deblur
        if self.stills and random.random() < _STILLS_SHARE:
            clip = self.stills.clip(random, window, side + 2 * rim)
            pair = (clip if self._channels == 3 else clip.mean(0, keepdim=True))[None]
        else:
            stride = int(random.choice([1, 1, 2, 3]))
            pair = self._cut(random, window, side + 2 * rim, stride)
            # A real pair that was blurred already must not be all that its footage teaches.
            real = not pair[0].equal(pair[1])
            blur_anew = isinstance(self.damage, MixedDamage) and random.random() < 0.7
            pair = pair if real and not blur_anew else pair[:1]
        pair = recolour(shuffle_axes(pair, random), random)
        if rim and len(pair) == 1:
            pair = self.damage.as_shot(pair[0], random)[None]
        inner = pair[..., rim : rim + side, rim : rim + side]
        if len(pair) == 2:
            return inner
        return torch.stack([inner[0], self.damage.blurred(pair[0], random) if rim else inner[0]])

    def _item(self, stretch: Stretch, side: int | None = None) -> Batch:
        clean, degraded = self._read(stretch, side)
        random = np.random.default_rng([self.settings.seed, stretch.video, stretch.start, 0])
        clip = torch.from_numpy(degraded).permute(3, 0, 1, 2)
        if self.damage.deblur and degraded is clean:
            clip = self.damage.blurred(blurs.with_rim(clip), random)
        spoiled = self.damage.spoiled(clip, random)
        return {
            "clean": torch.from_numpy(clean),
            "noisy": spoiled.clip.permute(1, 2, 3, 0).contiguous(),
            "sigma": torch.tensor(spoiled.sigma),
            "white": torch.tensor(spoiled.white),
        }
