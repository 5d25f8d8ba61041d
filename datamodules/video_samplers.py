"""How each protocol cuts batches from the parts of footage."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from dmpjnet import protocols
from dmpjnet.datamodules.augment import imitate_files, shuffle_axes
from dmpjnet.datamodules.base import Batching
from dmpjnet.datamodules.batch import Batch
from dmpjnet.datamodules.degradations.noise import GaussianNoise
from dmpjnet.datamodules.frame_cache import CachedVideo
from dmpjnet.datamodules.problem import Problem
from dmpjnet.datamodules.video_splits import Parts, Segment, in_clips
from dmpjnet.windows import PATCH, mirror

PAPER_WINDOW = 5
_BATCHES_PER_EPOCH = 250
_TEST_FRAMES = 40  # a test item's length bounds memory; it is the same for every model
_SAMPLED_FRAMES = 16  # the length of each clip under --test-frames
_BORDER = PATCH // 2  # pixels; more than the radius of the Gaussian blur
_VALIDATION_CLIPS, _VALIDATION_FRAMES, _VALIDATION_SIDE = 8, 16, 128


class RandomCrops:
    """The default protocol for video.

    Training draws random crops, validation scores the centres of a few evenly spread clips, and
    testing scores every frame of the test part.

    Attributes:
        usual_size: The short side of frames, unless --size is given.
        square: Whether the long side gets that size too.
        usual_window: The frames of a clip, if the footage is cut into clips that are split.
    """

    protocol = protocols.DEFAULT
    usual_size, square = 256, False
    usual_window: ClassVar[int | None] = None

    def __init__(
        self, videos: list[CachedVideo], parts: Parts, noise: GaussianNoise, problem: Problem
    ) -> None:
        self.videos, self.noise, self._problem = videos, noise, problem
        self.settings = settings = problem.settings
        #: The deviation of the degradations that are drawn beside the noise.
        self.other_level = 0.0
        self.window = settings.window or self.usual_window
        self.parts = parts
        if self.usual_window and self.window:
            self.parts = {part: in_clips(spans, self.window) for part, spans in parts.items()}
        # A long video is drawn more often than a short one, but holds fewer new scenes per frame.
        weights = np.array([stop - start for _, start, stop in self.parts["train"]]) ** 0.25
        self._chances = weights / weights.sum()
        self._channels = max(video.shape[3] for video in videos)

    def batches_per_epoch(self, batching: Batching) -> int:
        """The number of training batches in an epoch."""
        return _BATCHES_PER_EPOCH

    def training_batch(self, batching: Batching, epoch: int, index: int) -> Batch:
        """Clips as (batch, channel, time, height, width)."""
        random = np.random.default_rng([self.settings.seed, epoch, index])
        crops = [self.crop(random, batching.window, batching.crop) for _ in range(batching.size)]
        clean, degraded = torch.stack([shuffle_axes(crop, random) for crop in crops], 1)
        noisy, sigma = self.noise.fresh(degraded, random, batching.levels)
        if batching.levels is not None:
            clean, noisy = imitate_files(clean, noisy, random)
        return {"clean": clean, "noisy": noisy, "sigma": sigma}

    def items(self, part: str) -> Sequence[Callable[[], Batch]]:
        """Clips to score, as (frame, height, width, channel)."""
        side = _VALIDATION_SIDE if part == "val" and not self.usual_window else None
        return [partial(self._item, segment, side) for segment in self.scored(part)]

    def scored(self, part: str) -> list[Segment]:
        """The frames of each of a part's `items`."""
        if part == "val":
            return self._pieces(part, _VALIDATION_FRAMES, _VALIDATION_CLIPS)
        if limit := self.settings.test_frames:
            return self._pieces(part, min(limit, _SAMPLED_FRAMES), -(-limit // _SAMPLED_FRAMES))
        return self._pieces(part, _TEST_FRAMES)

    def crop(self, random: np.random.Generator, window: int, side: int) -> Tensor:
        """A random (clean and degraded, channel, window, side, side) piece of the training part."""
        return self._cut(random, window, side, 1)

    def _cut(self, random: np.random.Generator, window: int, side: int, stride: int) -> Tensor:
        """`crop`, taking every `stride`-th frame. Footage that is too small is mirrored."""
        index, start, stop = self.parts["train"][random.choice(len(self._chances), p=self._chances)]
        video = self.videos[index]
        where, stride = [], min(stride, max(1, (stop - start) // window))
        axes = (start, stop, window * stride), (0, video.shape[1], side), (0, video.shape[2], side)
        for low, high, extent in axes:
            first = int(random.integers(low, max(low, high - extent) + 1))
            where.append(slice(first, min(first + extent, high)))
        where[0] = slice(where[0].start, where[0].stop, stride)
        pair = [self._channels_first(torch.from_numpy(x), window) for x in video.read(*where)]
        return mirror(mirror(torch.stack(pair), side, -2), side, -1)

    def _pieces(self, part: str, length: int, most: int | None = None) -> list[Segment]:
        """A part cut into clips of up to `length` frames; with `most`, that many, evenly spread."""
        pieces = [
            Segment(video, int(frames[0]), int(frames[-1]) + 1)
            for video, start, stop in self.parts[part]
            for frames in np.array_split(np.arange(start, stop), -(-(stop - start) // length))
        ]
        count = min(most or len(pieces), len(pieces))
        return [pieces[(2 * k + 1) * len(pieces) // (2 * count)] for k in range(count)]

    def _read(self, segment: Segment, side: int | None) -> tuple[np.ndarray, np.ndarray]:
        """The (clean, degraded) frames of a segment; with `side`, only a central square."""
        video = self.videos[segment.video]
        centre = [slice(max(0, n - side) // 2, (n + side) // 2) for n in video.shape[1:3] if side]
        return video.read(slice(segment.start, segment.stop), *centre)

    def _item(self, segment: Segment, side: int | None = None) -> Batch:
        video, (clean, degraded) = self.videos[segment.video], self._read(segment, side)
        noisy = [
            self.noise.fixed(frame, self.settings.seed, segment.video, index)
            for index, frame in enumerate(degraded, segment.start)
        ]
        if side and self._problem.task.blurs and min(video.shape[1:3]) > side:
            # The border was blurred with pixels from outside this crop, so it is not scored.
            inner, border = clean[:, _BORDER:-_BORDER, _BORDER:-_BORDER], (_BORDER, _BORDER)
            clean = np.pad(inner, ((0, 0), border, border, (0, 0)), constant_values=np.nan)
        return {
            "clean": torch.from_numpy(clean),
            "noisy": torch.from_numpy(np.stack(noisy)),
            "sigma": torch.tensor(self.noise.sigma),
        }

    def _channels_first(self, frames: Tensor, window: int) -> Tensor:
        return mirror(frames, window).permute(3, 0, 1, 2).expand(self._channels, -1, -1, -1)


class PaperClips(RandomCrops):
    """The paper's protocol: small square clips, split at random, each with one draw of noise."""

    protocol = protocols.paper(500, 1, 1)
    usual_size, square = 128, True
    usual_window = PAPER_WINDOW

    def batches_per_epoch(self, batching: Batching) -> int:
        return -(-len(self.parts["train"]) // batching.size)

    def training_batch(self, batching: Batching, epoch: int, index: int) -> Batch:
        clips = self.parts["train"]
        order = np.random.default_rng([self.settings.seed, epoch]).permutation(len(clips))
        items = [self._item(clips[i]) for i in order[index * batching.size :][: batching.size]]
        clean = [self._channels_first(x["clean"], batching.window) for x in items]
        noisy = [self._channels_first(x["noisy"], batching.window) for x in items]
        sigma = torch.stack([x["sigma"] for x in items])
        return {"clean": torch.stack(clean), "noisy": torch.stack(noisy), "sigma": sigma}

    def scored(self, part: str) -> list[Segment]:
        return self.parts[part]


SAMPLERS = {"default": RandomCrops, "paper": PaperClips}
