"""Video under --degrade or --stills. Clips are (channel, time, height, width)."""

from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache
from typing import ClassVar, NamedTuple

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from dmpjnet.datamodules.augment import imitate_files, recolour, shuffle_axes
from dmpjnet.datamodules.base import Batching
from dmpjnet.datamodules.batch import Batch
from dmpjnet.datamodules.catalogue import locate_data
from dmpjnet.datamodules.degradations import blurs, chain
from dmpjnet.datamodules.degradations.noise import GaussianNoise, log_uniform
from dmpjnet.datamodules.degradations.registry import Entry
from dmpjnet.datamodules.frame_cache import CachedVideo
from dmpjnet.datamodules.problem import Problem
from dmpjnet.datamodules.stills import Stills
from dmpjnet.datamodules.video_samplers import PaperClips, RandomCrops
from dmpjnet.datamodules.video_splits import Parts, Segment

_STILLS_SHARE = 0.6  # of the training clips
_FLAT = 1  # grey levels between neighbouring pixels, on average, as in sky or a wall
#: The pieces that degradations are tried out on: how many, their frames, and their side.
_SAMPLES, _SAMPLE_FRAMES, _SAMPLE_SIDE = 8, 8, 64


class Degraded(NamedTuple):
    """A clip after noise and compression.

    Attributes:
        white: Whether it differs from the clean clip by white noise alone, perhaps clipped.
        twin: The clip without the noise, but stored in the same way. None means the clean clip.
    """

    clip: Tensor
    sigma: float
    white: bool
    twin: Tensor | None = None


class DegradedCrops(RandomCrops):
    """Each clip is blurred, degraded, made noisy and compressed as it is drawn.

    The degradations that draw nothing are applied with the blur, up to the first that does.

    Attributes:
        widest_blur: Of a mixture for deblurring, the widest Gaussian blur that it draws.
        strongest_noise: Likewise the highest noise level, unless --sigma sets one.
    """

    scenery: ClassVar[type[Stills]] = Stills
    widest_blur = strongest_noise = 0.0

    def __init__(
        self, videos: list[CachedVideo], parts: Parts, noise: GaussianNoise, problem: Problem
    ) -> None:
        super().__init__(videos, parts, noise, problem)
        folder = self.settings.stills and locate_data(self.settings.stills, self.settings.data_dir)
        self.stills = self.scenery(folder) if folder else None
        width = self.settings.blur or blurs.BLUR_WIDTH
        steps = [_sized(step, width) for step in problem.steps if step.entry.kind != "mixture"]
        self._white = not (steps or problem.task.blurs)
        #: The blur that comes first. A clip that has a really blurred copy does without it.
        self._lens = blurs.Lens("gaussian", width) if problem.blur else None
        if steps and isinstance(steps[0].function, blurs.Lens):
            self._lens, steps = steps[0].function, steps[1:]
        if not problem.has("noise"):
            steps.insert(chain.noise_place(steps), _WHITE_NOISE)
        self._fixed: list[chain.Step] = []
        self._drawn = steps
        if not all(step.entry.staged for step in steps):
            self._try_out(steps)

    def _try_out(self, steps: list[chain.Step]) -> None:
        """Find the steps that draw nothing, and measure the error of the others."""
        pieces = self._pieces("train" if self.parts["train"] else "test", _SAMPLE_FRAMES, _SAMPLES)
        samples = [torch.from_numpy(self._read(piece, _SAMPLE_SIDE)[1]) for piece in pieces]
        noise = next(k for k, step in enumerate(steps) if step.entry.kind == "noise")
        count = min(noise, chain.deterministic(steps, samples[0], _pixel_grid))
        self._fixed, self._drawn = steps[:count], steps[count:]
        if unknown := [step for step in self._drawn if not step.entry.staged]:
            samples = [chain.apply(self._fixed, x, 0, _pixel_grid) for x in samples]
            errors = [chain.apply(unknown, x, k, _pixel_grid) - x for k, x in enumerate(samples)]
            power = torch.cat([x.flatten() for x in errors]).square().mean()
            self.other_level = float(power.sqrt())

    def training_batch(self, batching: Batching, epoch: int, index: int) -> Batch:
        random = np.random.default_rng([self.settings.seed, epoch, index])
        pairs = self.pairs(batching, random)
        degraded = [self.degraded(pair[1], random, batching.levels) for pair in pairs]
        batch = as_batch([pair[0] for pair in pairs], degraded)
        if self._white and batching.levels is not None:
            batch["clean"], batch["noisy"] = imitate_files(batch["clean"], batch["noisy"], random)
            batch["twin"] = batch["clean"]
        return batch

    def pairs(self, batching: Batching, random: np.random.Generator) -> list[Tensor]:
        """Draw the crops of a batch."""
        return [self.crop(random, batching.window, batching.crop) for _ in range(batching.size)]

    def blurs_anew(self, random: np.random.Generator) -> bool:
        """Whether a crop that has a really blurred copy gets a simulated blur instead."""
        return False

    def softened(self, clip: Tensor, random: np.random.Generator) -> Tensor:
        """What a deblurrer is to give back, for a sharp clip."""
        return clip

    def blurred(self, padded: Tensor, random: np.random.Generator) -> Tensor:
        """Blur a clip, which loses `blurs.REACH` pixels on every side."""
        assert self._lens is not None
        return blurs.convolve(padded, self._lens.kernel(random))

    def degraded(
        self, clip: Tensor, random: np.random.Generator, levels: Sequence[float] | None = None
    ) -> Degraded:
        """Apply the steps that draw. The noise has a level between `levels`, if they are given."""
        sigma = self.noise.sigma if levels is None else log_uniform(random, *levels)
        clip = _through(self._drawn, clip, random, sigma)
        return Degraded(clip, float(np.hypot(sigma, self.other_level)), self._white)

    def crop(self, random: np.random.Generator, window: int, side: int) -> Tensor:
        pair = self._any_crop(random, window, side)
        detailed = pair[0].diff().abs().mean() > _FLAT  # a flat crop teaches little: draw once more
        return pair if detailed else self._any_crop(random, window, side)

    def _any_crop(self, random: np.random.Generator, window: int, side: int) -> Tensor:
        margin = blurs.REACH * bool(self._lens or self._fixed)  # they mix in what lies beside
        if self.stills and random.random() < _STILLS_SHARE:
            clip = self.stills.clip(random, window, side + 2 * margin)
            pair = (clip if self._channels == 3 else clip.mean(0, keepdim=True))[None]
        else:
            stride = int(random.choice([1, 1, 2, 3]))
            pair = self._cut(random, window, side + 2 * margin, stride)
            real, anew = not pair[0].equal(pair[1]), self.blurs_anew(random)
            pair = pair if real and not anew else pair[:1]
        pair = recolour(shuffle_axes(pair, random), random)
        inner = ..., slice(margin, margin + side), slice(margin, margin + side)
        if self._lens and len(pair) == 1:
            clean = self.softened(pair[0], random)
            blurred = _through(self._fixed, self.blurred(clean, random), random)
            return torch.stack([clean[inner], blurred])
        return torch.stack([pair[0][inner], _through(self._fixed, pair[-1], random)[inner]])

    def _item(self, segment: Segment, side: int | None = None) -> Batch:
        clean, degraded = self._read(segment, side)
        random = np.random.default_rng([self.settings.seed, segment.video, segment.start, 0])
        clip = torch.from_numpy(degraded).permute(3, 0, 1, 2)
        if self._lens and degraded is clean:
            clip = self.blurred(blurs.padded(clip), random)
        result = self.degraded(_through(self._fixed, clip, random), random)
        return {
            "clean": torch.from_numpy(clean),
            "noisy": result.clip.permute(1, 2, 3, 0).contiguous(),
            "sigma": torch.tensor(result.sigma),
            "white": torch.tensor(result.white),
        }


class DegradedPaperClips(PaperClips, DegradedCrops):
    """The paper's clips, each with one draw of its degradations."""


def _sized(step: chain.Step, width: float) -> chain.Step:
    """The blurs of a lens take their width from --blur."""
    lens = step.function
    return step._replace(function=replace(lens, width=width)) if type(lens) is blurs.Lens else step


def _white_noise(clean: Tensor, generator: torch.Generator, sigma: float) -> Tensor:
    noise = torch.randn(clean.movedim(-1, 0).shape, generator=generator)
    return torch.add(clean, noise.movedim(0, -1), alpha=sigma)


_WHITE_NOISE = chain.Step("--sigma", _white_noise, Entry(_white_noise, kind="noise", staged=True))


def _through(
    steps: Sequence[chain.Step], clip: Tensor, random: np.random.Generator, sigma: float = 0.0
) -> Tensor:
    if not steps:
        return clip
    steps = [step for step in steps if sigma or step.entry.kind != "noise"]
    seed = int(random.integers(2**62))
    return chain.apply(steps, clip.movedim(0, -1), seed, _pixel_grid, sigma).movedim(-1, 0)


def _pixel_grid(clip: Tensor) -> Tensor:
    """The sparse adjacency of a frame's pixels, numbered row by row."""
    return _grid(*clip.shape[1:3]).clone()


@lru_cache(maxsize=4)
def _grid(height: int, width: int) -> Tensor:
    paths = (sparse.eye(n, k=1) + sparse.eye(n, k=-1) for n in (width, height))
    edges = torch.from_numpy(np.stack(sparse.kronsum(*paths).nonzero()))
    size = (height * width,) * 2
    return torch.sparse_coo_tensor(edges, torch.ones(edges.shape[1]), size, check_invariants=True)


def as_batch(clean: Sequence[Tensor], degraded: Sequence[Degraded]) -> Batch:
    """Stack clean clips and their degraded copies."""
    twins = [x if y.twin is None else y.twin for x, y in zip(clean, degraded, strict=True)]
    return {
        "clean": torch.stack(list(clean)),
        "noisy": torch.stack([x.clip for x in degraded]),
        "sigma": torch.tensor([x.sigma for x in degraded]),
        "white": torch.tensor([x.white for x in degraded]),
        "twin": torch.stack(twins),
    }
