"""The data module of video, whose graph is the 4-neighbour grid of a 16×16 patch."""

import hashlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import asdict, replace
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from dmpjnet import graphs
from dmpjnet.datamodules.base import IN_MEMORY, Batch, Batching, RestorationData, usual_seed
from dmpjnet.datamodules.degradations import GaussianNoise, RecordedNoise
from dmpjnet.datamodules.degraded_crops import DegradedCrops
from dmpjnet.datamodules.frame_cache import CachedVideo
from dmpjnet.datamodules.video_schemes import PAPER_WINDOW, SCHEMES
from dmpjnet.datamodules.video_sources import gather_videos, video_names
from dmpjnet.errors import DmpjnetError
from dmpjnet.formats.memory import is_path
from dmpjnet.formats.series.sensors import Sensors
from dmpjnet.media import VIDEO
from dmpjnet.settings import DataSettings
from dmpjnet.windows import PATCH

SIGMA = 45.0


class VideoDataModule(RestorationData):
    """Clean footage, split 64/16/20 and degraded.

    `source` is a (frame, height, width[, 3]) array on a 0-255 scale, a video file, a folder of
    frames, a tree of those, or a dataset's name. `task` is "denoise" or "deblur", and `sigma` the
    deviation of the added noise. `noisy`, a really degraded copy of `source`, takes the place of
    both. `settings` are the other data flags of `dmpjnet train`, such as `size` and `workers`.

    >>> data = VideoDataModule(np.full((20, 40, 40, 3), 99), sigma=25, window=4, batch_size=2)
    >>> next(iter(data.train_dataloader()))["noisy"].shape
    torch.Size([2, 3, 4, 32, 32])
    """

    medium = VIDEO
    window_choices = (PAPER_WINDOW, 2 * PAPER_WINDOW)
    overlaps = (2,)  # video is validated without overlap, so there is nothing to choose by

    def __init__(
        self,
        source: Any,
        task: str = "denoise",
        sigma: float | None = None,
        *,
        noisy: Any = None,
        seed: int | None = None,
        **settings: Any,
    ) -> None:
        named = DataSettings.named(
            settings,
            data=source if is_path(source) else IN_MEMORY,
            noisy=noisy if noisy is None or is_path(noisy) else IN_MEMORY,
            task=task,
            sigma=sigma,
            seed=usual_seed(seed),
        )
        super().__init__(named)
        if named.graph:
            raise DmpjnetError(
                f"{named.data} is footage, whose graph is the pixel grid. Drop --graph."
            )
        named.refuse(("interference", "faults"), "footage", "series")
        if task == "impute":
            raise DmpjnetError(f"{named.data} is footage, and --task impute is for series.")
        scheme = DegradedCrops if named.degrade or named.stills else SCHEMES[named.protocol]
        size = scheme.usual_size if named.size is None else named.size
        self._videos, self._degradation = gather_videos(source, noisy, named, size, scheme.square)
        videos = list(self._videos.values())
        usual = SIGMA if task == "denoise" else 0.0
        self.noise = GaussianNoise(float(usual if sigma is None else sigma))
        if noisy is not None:
            measured = _difference(videos[0]) if task == "denoise" else 0.0
            self.noise = RecordedNoise(float(measured if sigma is None else sigma))
        self.level = self.noise.sigma
        self._scheme = scheme(videos, self.noise, named)
        self.protocol, self.window = self._scheme.protocol, self._scheme.window

    @classmethod
    def from_settings(cls, settings: DataSettings, like: Sensors | None = None) -> Self:
        keywords = asdict(DataSettings.pick(vars(settings)))
        return cls(keywords.pop("data"), **keywords)

    @classmethod
    def as_recorded(cls, settings: DataSettings, record: dict[str, Any]) -> DataSettings:
        known = {name for part in record["split"].values() for name, _, _ in part}
        added = [name for name in video_names(settings) if not any(name in k for k in known)]
        return replace(settings, exclude=[*settings.exclude, *(n for n in added if n != ".")])

    @property
    def adjacency(self) -> np.ndarray:
        return graphs.grid(PATCH, PATCH)

    @property
    def summary(self) -> str:
        videos = self._scheme.videos
        return (
            f"{self.settings.data}: {len(videos)} video{'s' * (len(videos) > 1)}, "
            f"{sum(map(len, videos)):,} frames, the first {videos[0].shape[2]}×"
            f"{videos[0].shape[1]}{self._degradation}; split {self._scheme.how}"
        )

    def batches_per_epoch(self, batching: Batching) -> int:
        return self._scheme.batches_per_epoch(batching)

    def training_batch(self, batching: Batching, epoch: int, index: int) -> Batch:
        return self._scheme.training_batch(batching, epoch, index)

    def items(self, part: str) -> Sequence[Callable[[], Batch]]:
        return self._scheme.items(part)

    def training_values(self) -> Tensor:
        return torch.cat([clean.reshape(-1, 1) for clean, _ in self.examples(1)])

    def examples(self, window: int) -> Iterator[tuple[Tensor, Tensor]]:
        random = np.random.default_rng(self.settings.seed)
        for _ in range(300):
            crop = self._scheme.crop(random, window, 3 * PATCH)
            patches = (
                crop.unfold(3, PATCH, PATCH).unfold(4, PATCH, PATCH).permute(0, 1, 3, 4, 5, 6, 2)
            )
            clean, degraded = patches.reshape(2, -1, PATCH**2, window)
            yield clean, degraded if self.settings.task == "deblur" else clean

    def describe(self) -> dict[str, Any]:
        names = list(self._videos)
        split = {
            part: [[names[video], start, stop] for video, start, stop in stretches]
            for part, stretches in self._scheme.parts.items()
        }
        shapes = repr([(name, video.shape) for name, video in self._videos.items()])
        return {"split": split, "fingerprint": hashlib.sha256(shapes.encode()).hexdigest()[:16]}


def _difference(video: CachedVideo) -> float:
    """The RMS difference of a pair over its first few frames."""
    clean, degraded = video.read(slice(min(8, max(1, len(video) // 2))))
    return float(np.sqrt(np.mean((degraded - clean) ** 2)))
