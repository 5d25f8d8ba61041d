"""Deblurring under `--degrade mixed`: a new blur, noise and compression for each clip.

The numbers here define the distribution that the zoo's two blind deblurrers were trained on.
"""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
import torch
from torch import Tensor

from dmpjnet.datamodules.base import Batching
from dmpjnet.datamodules.batch import Batch
from dmpjnet.datamodules.degradations import blurs, codecs
from dmpjnet.datamodules.degradations.camera import Camera
from dmpjnet.datamodules.degradations.noise import GaussianNoise
from dmpjnet.datamodules.degraded_crops import Degraded, DegradedCrops
from dmpjnet.datamodules.frame_cache import CachedVideo
from dmpjnet.datamodules.problem import Problem
from dmpjnet.datamodules.video_splits import Parts
from dmpjnet.metrics import PEAK
from dmpjnet.resampling import blur, enlarge
from dmpjnet.restoring.simulators.cameras import any_camera

Codec = Callable[[Tensor], Tensor]


class MixedCrops(DegradedCrops):
    """Any blur, in any amount, or none, with slight noise and compression."""

    widest_blur, strongest_noise = 4.6, 8.0  # as `any_kernel` and `degraded` draw them

    def pairs(self, batching: Batching, random: np.random.Generator) -> list[Tensor]:
        pairs = super().pairs(batching, random)
        return [pair.mean(1, keepdim=True) for pair in pairs] if random.random() < 0.05 else pairs

    def blurs_anew(self, random: np.random.Generator) -> bool:
        return random.random() < 0.7

    def softened(self, clip: Tensor, random: np.random.Generator) -> Tensor:
        """Add the mild blur that good footage has too, and that a deblurrer must leave alone."""
        if random.random() < 0.45:  # the background is out of focus, or a part moves
            soft = blurs.convolve(blurs.padded(clip), any_kernel(random))
            field = torch.from_numpy(random.normal(random.uniform(-1, 5), 4, (5, 5))).float()
            mask = enlarge(field, (clip.shape[2], clip.shape[3])).clamp(0, 1)
            clip = torch.lerp(clip, soft, mask)
        return blur(clip, random.uniform(0.3, 0.9)) if random.random() < 0.4 else clip

    def blurred(self, padded: Tensor, random: np.random.Generator) -> Tensor:
        if random.random() < 0.25:
            return padded[..., blurs.REACH : -blurs.REACH, blurs.REACH : -blurs.REACH]
        return blurs.convolve(padded, any_kernel(random))

    def degraded(
        self, clip: Tensor, random: np.random.Generator, levels: Sequence[float] | None = None
    ) -> Degraded:
        camera = any_camera(random) if random.random() < 0.35 else None
        sigma = self.noise.sigma or 8 * random.random() ** 2 * (random.random() < 0.35)
        compressed, crf = random.random() < 0.7, random.integers(15, 30)
        steps: list[Codec] = []
        if compressed and (kind := random.random()) < 0.8:
            preset, smooth = "veryfast" if kind < 0.2 else "medium", random.random() < 0.5
            steps = [partial(codecs.through_h264, crf=int(crf), preset=preset, smooth=smooth)]
        elif compressed:
            jpeg = partial(codecs.through_jpeg, quality=int(random.integers(35, 96)))
            steps = [jpeg if kind < 0.92 else codecs.subsampled]
        result = recorded(clip, float(sigma), camera, steps, random)._replace(white=False)
        stored = not steps and random.random() < 0.9
        return result._replace(clip=result.clip.clamp(0, PEAK).round()) if stored else result


class _LosslessCrops(DegradedCrops):
    """A Gaussian blur or a defocus, which is seldom absent, and nearly always rounded to 8 bits."""

    def blurs_anew(self, random: np.random.Generator) -> bool:
        return True

    def blurred(self, padded: Tensor, random: np.random.Generator) -> Tensor:
        kind, width = random.random(), random.uniform(0.8, 4.2)
        if kind < 0.08:
            return padded[..., blurs.REACH : -blurs.REACH, blurs.REACH : -blurs.REACH]
        radius = random.choice([blurs.BLUR_TAPS // 2, blurs.REACH])
        kernel = blurs.defocus(0.8 * width) if kind < 0.2 else blurs.gaussian(width, radius)
        return blurs.convolve(padded, kernel)

    def degraded(
        self, clip: Tensor, random: np.random.Generator, levels: Sequence[float] | None = None
    ) -> Degraded:
        return Degraded(clip.round() if random.random() < 0.9 else clip, 0.0, white=False)


class PartlyLosslessCrops(MixedCrops):
    """Under `mixed:SHARE`, that share of the training batches has no noise and no compression.

    Such footage allows far more to be restored, and is too rare in the mixture to be learned.
    """

    def __init__(
        self, videos: list[CachedVideo], parts: Parts, noise: GaussianNoise, problem: Problem
    ) -> None:
        super().__init__(videos, parts, noise, problem)
        self._share = problem.steps[0].function.lossless  # type: ignore[attr-defined]
        self._lossless = _LosslessCrops(videos, parts, noise, problem)
        self._lossless.stills = self.stills  # so that they are in memory once

    def training_batch(self, batching: Batching, epoch: int, index: int) -> Batch:
        if np.random.default_rng([self.settings.seed, epoch, index, 1]).random() < self._share:
            return self._lossless.training_batch(batching, epoch, index)
        return super().training_batch(batching, epoch, index)


def recorded(
    clip: Tensor,
    sigma: float,
    camera: Camera | None,
    steps: Sequence[Codec],
    random: np.random.Generator,
) -> Degraded:
    """Add a camera's noise or else white noise, and then compress."""
    source = torch.Generator().manual_seed(int(random.integers(2**62)))
    if sigma and camera:
        clip = camera.record(clip, sigma, source)
    elif sigma:
        clip = torch.add(clip, torch.randn(clip.shape, generator=source), alpha=sigma)
    for step in steps:
        clip = codecs.in_colour(step, clip)
    return Degraded(clip, sigma, not (camera or steps))


def peaked(width: float) -> np.ndarray:
    """A sharp core in a wide halo, as soft lenses and recursive filters make."""
    offsets = np.arange(-blurs.REACH, blurs.REACH + 1.0)
    ratio = (1 + width**2 - (1 + 2 * width**2) ** 0.5) / width**2
    return np.outer(ratio ** np.abs(offsets), ratio ** np.abs(offsets))


def any_kernel(random: np.random.Generator) -> np.ndarray:
    """A kernel of any of these kinds, from barely visible to strong."""
    kind, width = random.random(), 0.5 + 4.1 * random.random() ** 1.25
    if kind < 0.48:
        return blurs.gaussian(width, random.choice([blurs.BLUR_TAPS // 2, blurs.REACH]))
    if kind < 0.61:
        return peaked(0.35 + 0.6 * width)
    return blurs.defocus(0.8 * width) if kind < 0.76 else blurs.motion(0.8 * width, random)
