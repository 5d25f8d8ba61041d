"""Denoising under `--degrade mixed`: any scene, with any noise in any amount, or with none.

The numbers here define the distribution that a `universal` denoiser is trained on.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from torch import Tensor

from dmpjnet.datamodules.augment import recolour, shuffle_axes
from dmpjnet.datamodules.base import Batching
from dmpjnet.datamodules.batch import Batch
from dmpjnet.datamodules.degradations import codecs
from dmpjnet.datamodules.degradations.camera import Camera
from dmpjnet.datamodules.degradations.noise import log_uniform
from dmpjnet.datamodules.degraded_crops import Degraded, DegradedCrops, as_batch
from dmpjnet.datamodules.tasks import Task
from dmpjnet.errors import DmpjnetError
from dmpjnet.metrics import PEAK
from dmpjnet.restoring.simulators.cameras import any_processing_camera
from dmpjnet.restoring.simulators.mixed_blur import Codec, MixedCrops, PartlyLosslessCrops, recorded
from dmpjnet.restoring.simulators.photons import PhotonCounter
from dmpjnet.restoring.simulators.scenery import Scenery, refocused

#: Clip lengths as shares of the window, with their probabilities. Short clips are cheaper.
_LENGTHS = {1 / 16: 0.36, 1 / 8: 0.04, 3 / 16: 0.1, 1 / 4: 0.16, 3 / 8: 0.18, 1 / 2: 0.1, 1: 0.06}
_SINGLES = 2  # a batch of single pictures has so many times the clips, for about the same work
_GREY_SHARE = 0.11  # of the batches
_STILLS_SHARE = 0.65  # of the clips; single pictures are nearly all from stills
_NOISELESS_SHARE = 0.06  # of the clips
_CAMERA_SHARE, _CAMERA_SHARE_SINGLE = 0.38, 0.55  # of the clips, and of the single pictures
_SPECKED_SHARE = 0.15  # of the clips with white noise alone
_FLAT = 1.5  # grey levels between neighbouring pixels, on average, as in sky or a wall


@dataclass(frozen=True)
class Mixed:
    """The degradation "mixed", which draws the clips too.

    Attributes:
        lossless: When deblurring, the share of the batches with no noise and no compression.
    """

    lossless: float = 0.0

    def __post_init__(self) -> None:
        if not 0 <= self.lossless <= 1:
            raise DmpjnetError(f"--degrade mixed takes a share from 0 to 1, not {self.lossless}.")

    def crops(self, task: Task) -> type[DegradedCrops]:
        """The class that draws a task's clips."""
        if self.lossless and not task.blurs:
            raise DmpjnetError("--degrade mixed takes a share only when deblurring. Drop it.")
        if self.lossless:
            return PartlyLosslessCrops
        return MixedCrops if task.blurs else MixedNoiseCrops


class MixedNoiseCrops(MixedCrops):
    """Draws each clip with white noise or a camera's that suits it, and often compresses it."""

    stills: Scenery | None
    scenery = Scenery

    def degraded(
        self, clip: Tensor, random: np.random.Generator, levels: Sequence[float] | None = None
    ) -> Degraded:
        camera = any_processing_camera(random) if random.random() < _CAMERA_SHARE else None
        return with_noise(clip, camera, self._any_sigma(random, camera, levels), random)

    def _any_sigma(
        self, random: np.random.Generator, camera: Camera | None, levels: Sequence[float] | None
    ) -> float:
        """Draw the noise's deviation. Cameras' noise is mostly weak, but a phone's may be heavy."""
        if levels is None:
            return self.noise.sigma * (0.6 if camera else 1)
        if camera:
            return 0.8 * log_uniform(random, *levels)
        return float(random.uniform(*np.sqrt(levels)) ** 2)

    def training_batch(self, batching: Batching, epoch: int, index: int) -> Batch:
        random = np.random.default_rng([self.settings.seed, epoch, index])
        length, size = batching.window, batching.size
        if batching.any_length:
            share = random.choice(list(_LENGTHS), p=list(_LENGTHS.values()))
            length = max(1, round(length * share))
            size *= _SINGLES if length == 1 else 1
        channels = 1 if random.random() < _GREY_SHARE else self._channels
        shape = channels, length, batching.crop
        clean, degraded = zip(
            *(self._example(random, shape, batching.levels) for _ in range(size)), strict=True
        )
        return as_batch(clean, degraded)

    def _example(
        self,
        random: np.random.Generator,
        shape: tuple[int, int, int],
        levels: Sequence[float] | None,
    ) -> tuple[Tensor, Degraded]:
        """Draw a clean clip of (channels, length, side), and its degraded copy."""
        channels, length, side = shape
        if self.stills and random.random() < (0.6 if channels == 1 else 0.02):
            clean = self.stills.specimen_clip(random, length, side, channels)
            return _measured(shuffle_axes(clean, random), random)
        share = _CAMERA_SHARE_SINGLE if length == 1 else _CAMERA_SHARE
        camera = any_processing_camera(random) if random.random() < share else None
        clean = self._scene(random, shape)
        # A flat crop teaches little but how to read a camera's noise.
        if not camera and clean.diff().abs().mean() < _FLAT:
            clean = self._scene(random, shape)
        clean = refocused(clean, random, 0.5 if camera else 0.08)
        if channels == 1 and not camera and random.random() < 0.3:
            return _measured(clean, random)
        clean = clean.round() if random.random() < 0.7 else clean
        if random.random() < _NOISELESS_SHARE:  # compression alone is not ours to undo
            degraded = with_noise(clean, None, 0.0, random)
            return degraded.clip, degraded._replace(white=False)
        sigma = self._any_sigma(random, camera, levels)
        degraded = with_noise(clean, camera, sigma, random)
        if length > 2 and degraded.white and random.random() < _SPECKED_SHARE:
            degraded = degraded._replace(clip=_specked(degraded.clip, random), white=False)
        return clean, degraded

    def _scene(self, random: np.random.Generator, shape: tuple[int, int, int]) -> Tensor:
        channels, length, side = shape
        if self.stills and random.random() < (0.95 if length == 1 else _STILLS_SHARE):
            clip = self.stills.clip(random, length, side)
        else:
            clip = self._cut(random, length, side, int(random.choice([1, 1, 2, 3, 4])))[0]
        clip = recolour(shuffle_axes(clip, random), random)
        return clip if channels == len(clip) else clip.mean(0, keepdim=True)


def with_noise(
    clip: Tensor, camera: Camera | None, sigma: float, random: np.random.Generator
) -> Degraded:
    """Add this noise, and perhaps compress the clip or round it to 8 bits."""
    single = clip.shape[1] == 1
    chance = 0.15 if single and sigma and not camera else 0.5
    steps = [_any_codec(random, single, sigma)] if random.random() < chance else []
    result = recorded(clip, sigma, camera, steps, random)
    twin = recorded(clip, 0.0, None, steps, random).clip if sigma else result.clip
    if not steps and (camera or random.random() < 0.5):
        return result._replace(clip=result.clip.clamp(0, PEAK).round(), twin=twin.round())
    return result._replace(twin=twin)


def _measured(clean: Tensor, random: np.random.Generator) -> tuple[Tensor, Degraded]:
    """Record a clip as an instrument does."""
    if random.random() < 0.3:  # as `stabilise` leaves a wide range: even noise, far past white
        clean, sigma = clean * log_uniform(random, 0.5, 30), log_uniform(random, 4, 16)
        noise = torch.from_numpy(random.standard_normal(clean.shape, np.float32))
        return clean, Degraded(clean + sigma * noise, sigma, white=True)
    if len(clean) > 1 or random.random() < 0.7:
        clean = clean.clamp_max(PEAK)
    counter = PhotonCounter.any(random, float(clean.min()))
    noisy, twin = counter(clean, random), clean
    if clean.max() <= PEAK and random.random() < 0.8:
        noisy, twin = noisy.clamp(0, PEAK).round(), clean.round()
    return clean, Degraded(noisy, float((noisy - clean).std()), False, twin)


def _specked(clip: Tensor, random: np.random.Generator) -> Tensor:
    """Turn single pixels white or black for one frame, as radiation and bad cables do."""
    hit = torch.from_numpy(random.random(clip.shape[1:]) < log_uniform(random, 3e-4, 1e-2))
    return clip.masked_fill(hit, PEAK * (random.random() < 0.85))


def _any_codec(random: np.random.Generator, single: bool, sigma: float) -> Codec:
    """Draw a compression. It is milder under weak noise, which it would otherwise erase."""
    harshness = random.random() * (min(1.0, 0.6 + sigma / 25) if sigma else 0.9)
    if random.random() < (0.12 if single else 0.88):
        preset, smooth = "veryfast" if random.random() < 0.3 else "medium", random.random() < 0.5
        crf = round(15 + 18 * harshness)
        return partial(codecs.through_h264, crf=crf, preset=preset, smooth=smooth)
    if random.random() < 0.08:
        return codecs.subsampled
    quality, subsampling = round(99 - 60 * harshness**1.5), int(random.choice([0, 1, 2, 2]))
    return partial(codecs.through_jpeg, quality=quality, subsampling=subsampling)
