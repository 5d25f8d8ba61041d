"""Clips and splits of video, on the 4-neighbour grid of a 16×16 patch."""

import hashlib
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from dmpjnet import graphs
from dmpjnet.datamodules import splits
from dmpjnet.datamodules.augment import roughen, shuffle_axes
from dmpjnet.datamodules.base import Batch, RestorationData
from dmpjnet.datamodules.degradations import BLUR_WIDTH, GaussianBlur
from dmpjnet.datamodules.frame_cache import CachedVideo
from dmpjnet.errors import DmpjnetError
from dmpjnet.formats.footage import blurred_twin, check_pairs, find_videos, open_footage
from dmpjnet.settings import DataSettings
from dmpjnet.windows import PATCH, mirror

SIGMA, SIZE, PAPER_SIZE, PAPER_WINDOW = 45.0, 256, 128, 5
_BATCHES_PER_EPOCH = 250
_TEST_FRAMES = 40  # a test item's length bounds memory; it is the same for every model
_SAMPLED_FRAMES = 16
_RIM = PATCH // 2
_VALIDATION_CLIPS, _VALIDATION_FRAMES, _VALIDATION_SIDE = 8, 16, 128


class Stretch(NamedTuple):
    """Consecutive frames of one video."""

    video: int
    start: int
    stop: int


class VideoDataModule(RestorationData):
    """Footage under either protocol. Whole frames go to one part, never single patches.

    Under the default protocol, training draws random crops, and validation scores the centres of
    a few evenly spread clips. Testing scores every frame of the test part.
    """

    video = True

    def __init__(self, root: Path, settings: DataSettings) -> None:
        default_sigma = SIGMA if settings.task == "denoise" else 0.0
        super().__init__(settings, default_sigma if settings.sigma is None else settings.sigma)
        self.window = settings.window or PAPER_WINDOW
        self.longest_window = self.window if self.paper else 2 * PAPER_WINDOW
        self.adjacency = graphs.grid(PATCH, PATCH)
        paths = find_videos(root, settings.exclude)
        self.names = [path.relative_to(root).as_posix() for path in paths]
        size = (PAPER_SIZE if self.paper else SIZE) if settings.size is None else settings.size
        self.videos, degradation = load_videos(paths, settings, size, square=self.paper)
        self.parts, how = self._split()
        self.summary = (
            f"{settings.data}: {len(paths)} video{'s' * (len(paths) > 1)}, "
            f"{sum(map(len, self.videos)):,} frames, the first {self.videos[0].shape[2]}×"
            f"{self.videos[0].shape[1]}{degradation}; split {how}"
        )
        # A long video is drawn more often than a short one, but holds fewer new scenes per frame.
        weights = np.array([stop - start for _, start, stop in self.parts["train"]]) ** 0.25
        self._chances = weights / weights.sum()
        self._channels = max(video.shape[3] for video in self.videos)

    def batches_per_epoch(self) -> int:
        return -(-len(self.parts["train"]) // self.batch_size) if self.paper else _BATCHES_PER_EPOCH

    def training_batch(self, epoch: int, index: int) -> Batch:
        if self.paper:
            return self._paper_batch(epoch, index)
        random = np.random.default_rng([self.settings.seed, epoch, index])
        crops = [self._crop(random, self.window, self.crop) for _ in range(self.batch_size)]
        clean, degraded = torch.stack([shuffle_axes(crop, random) for crop in crops], 1)
        noisy, sigma = self.noise.fresh(degraded, random)
        if self.noise.levels is not None:
            clean, noisy = roughen(clean, noisy, random)
        return {"clean": clean, "noisy": noisy, "sigma": sigma}

    def items(self, part: str) -> Sequence[Callable[[], Batch]]:
        if self.paper:
            return [partial(self._item, stretch) for stretch in self.parts[part]]
        if part == "val":
            pieces = self._pieces(part, _VALIDATION_FRAMES, _VALIDATION_CLIPS)
            return [partial(self._item, piece, _VALIDATION_SIDE) for piece in pieces]
        pieces = self._pieces(part, _TEST_FRAMES)
        if limit := self.settings.test_frames:
            pieces = self._pieces(part, min(limit, _SAMPLED_FRAMES), -(-limit // _SAMPLED_FRAMES))
        return [partial(self._item, piece) for piece in pieces]

    def training_values(self) -> Tensor:
        return torch.cat([clean.reshape(-1, 1) for clean, _ in self.examples(1)])

    def examples(self, window: int) -> Iterator[tuple[Tensor, Tensor]]:
        random = np.random.default_rng(self.settings.seed)
        for _ in range(300):
            crop = self._crop(random, window, 3 * PATCH)
            patches = (
                crop.unfold(3, PATCH, PATCH).unfold(4, PATCH, PATCH).permute(0, 1, 3, 4, 5, 6, 2)
            )
            clean, degraded = patches.reshape(2, -1, PATCH**2, window)
            yield clean, degraded

    def describe(self) -> dict[str, Any]:
        split = {
            part: [[self.names[video], start, stop] for video, start, stop in stretches]
            for part, stretches in self.parts.items()
        }
        shapes = repr(
            [(name, video.shape) for name, video in zip(self.names, self.videos, strict=True)]
        )
        return {"split": split, "fingerprint": hashlib.sha256(shapes.encode()).hexdigest()[:16]}

    def _split(self) -> tuple[dict[str, list[Stretch]], str]:
        whole = [Stretch(index, 0, len(video)) for index, video in enumerate(self.videos)]
        if self.paper:
            clips = [
                Stretch(video, start, min(start + self.window, stop))
                for video, _, stop in whole
                for start in range(0, stop, self.window)
            ]
            self._need_three(len(clips), f"clips of {self.window} frames", "a smaller --window")
            chosen = splits.at_random(len(clips), self.settings.seed)
            return {part: [clips[i] for i in chosen[part]] for part in chosen}, "by clip, at random"
        if (self.settings.split or ("video" if len(whole) >= 5 else "time")) == "video":
            self._need_three(len(whole), "videos", "--split time")
            spans = splits.in_order(len(whole))
            return {part: [whole[i] for i in spans[part]] for part in spans}, "by video"
        self._need_three(max(map(len, self.videos)), "frames in a video", "--split video")
        parts: dict[str, list[Stretch]] = {part: [] for part in splits.PARTS}
        for video, _, length in whole:
            spans = splits.in_order(length) if length >= 3 else {"train": range(length)}
            for part, span in spans.items():
                parts[part].append(Stretch(video, span.start, span.stop))
        return parts, "by time"

    def _pieces(self, part: str, length: int, most: int | None = None) -> list[Stretch]:
        """A part cut into clips of up to `length` frames; with `most`, that many, evenly spread."""
        pieces = [
            Stretch(video, int(frames[0]), int(frames[-1]) + 1)
            for video, start, stop in self.parts[part]
            for frames in np.array_split(np.arange(start, stop), -(-(stop - start) // length))
        ]
        count = min(most or len(pieces), len(pieces))
        return [pieces[(2 * k + 1) * len(pieces) // (2 * count)] for k in range(count)]

    def _need_three(self, count: int, things: str, remedy: str) -> None:
        if count < 3:
            raise DmpjnetError(
                f"{self.settings.data} is too short: training, validation and testing need 3 "
                f"{things}, and it has {count}. Use more footage, or {remedy}."
            )

    def _item(self, stretch: Stretch, side: int | None = None) -> Batch:
        video = self.videos[stretch.video]
        centre = (
            [slice(max(0, n - side) // 2, (n + side) // 2) for n in video.shape[1:3]]
            if side
            else []
        )
        clean, degraded = video.read(slice(stretch.start, stretch.stop), *centre)
        noisy = [
            self.noise.fixed(frame, self.settings.seed, stretch.video, index)
            for index, frame in enumerate(degraded, stretch.start)
        ]
        if side and self.settings.task == "deblur" and min(video.shape[1:3]) > side:
            # What blurred into the rim of this cut lies outside it, so the rim is not scored.
            inner = clean[:, _RIM:-_RIM, _RIM:-_RIM]
            clean = np.pad(
                inner, ((0, 0), (_RIM, _RIM), (_RIM, _RIM), (0, 0)), constant_values=np.nan
            )
        return {"clean": torch.from_numpy(clean), "noisy": torch.from_numpy(np.stack(noisy))}

    def _paper_batch(self, epoch: int, index: int) -> Batch:
        clips = self.parts["train"]
        order = np.random.default_rng([self.settings.seed, epoch]).permutation(len(clips))
        items = [self._item(clips[i]) for i in order[index * self.batch_size :][: self.batch_size]]
        batch = {
            name: torch.stack([self._channels_first(item[name], self.window) for item in items])
            for name in ("clean", "noisy")
        }
        return batch | {"sigma": torch.full((len(items),), self.noise.sigma)}

    def _crop(self, random: np.random.Generator, window: int, side: int) -> Tensor:
        """A random (clean and degraded, channel, window, side, side) piece of the training part."""
        index, start, stop = self.parts["train"][random.choice(len(self._chances), p=self._chances)]
        video = self.videos[index]
        where = []
        for low, high, extent in (
            (start, stop, window),
            (0, video.shape[1], side),
            (0, video.shape[2], side),
        ):
            first = int(random.integers(low, max(low, high - extent) + 1))
            where.append(slice(first, min(first + extent, high)))
        pair = [self._channels_first(torch.from_numpy(x), window) for x in video.read(*where)]
        return mirror(mirror(torch.stack(pair), side, -2), side, -1)

    def _channels_first(self, frames: Tensor, window: int) -> Tensor:
        return mirror(frames, window).permute(3, 0, 1, 2).expand(self._channels, -1, -1, -1)


def load_videos(
    paths: list[Path], settings: DataSettings, size: int, square: bool
) -> tuple[list[CachedVideo], str]:
    """Cache each video with the degradation that the task asks for, and say which that is."""
    twins = [blurred_twin(path) for path in paths]
    real = settings.task == "deblur" and settings.blur is None and all(twins)
    blur = GaussianBlur(settings.blur or BLUR_WIDTH, (0, 1)) if settings.task == "deblur" else None
    videos = []
    for path, twin in zip(paths, twins, strict=True):
        sharp = open_footage(path)
        blurred = open_footage(twin) if real and twin else None
        if blurred:
            check_pairs(sharp, blurred)
        videos.append(CachedVideo(sharp, blurred or blur, size, square, settings.steps))
        if min(videos[-1].shape[1:3]) < 11:
            raise DmpjnetError(
                f"{path} is under 11 pixels on a side, too small for SSIM. See --size."
            )
    if real:
        return videos, "; real sharp and blurred pairs"
    return videos, f"; Gaussian blur of width {blur.width}" if blur else ""
