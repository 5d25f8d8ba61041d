"""The data module of video, whose graph is the 4-neighbour grid of a 16×16 patch."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from dmpjnet import graphs
from dmpjnet.datamodules.base import Batching, Record, RestorationData, digest
from dmpjnet.datamodules.batch import Batch
from dmpjnet.datamodules.catalogue import locate_data
from dmpjnet.datamodules.degradations.noise import GaussianNoise, RecordedNoise
from dmpjnet.datamodules.degraded_crops import DegradedCrops, DegradedPaperClips
from dmpjnet.datamodules.frame_cache import CachedVideo
from dmpjnet.datamodules.problem import Problem
from dmpjnet.datamodules.tasks import Task, task_for
from dmpjnet.datamodules.video_samplers import PAPER_WINDOW, SAMPLERS, RandomCrops
from dmpjnet.datamodules.video_sources import Videos
from dmpjnet.datamodules.video_splits import Segment, recorded_parts, split_videos
from dmpjnet.errors import DmpjnetError, printable, some
from dmpjnet.formats.series.sensors import Sensors
from dmpjnet.formats.video.clips import Clip
from dmpjnet.formats.video.tree_names import is_held_out
from dmpjnet.media import VIDEO
from dmpjnet.settings import FOR_ONE_SERIES, DataSettings
from dmpjnet.windows import PATCH

SIGMA = 45.0  # the default noise deviation, on the 0-255 scale
_EXAMPLE_CROPS = 300  # random crops from which closed-form fits take their statistics
_NAMED = 6  # videos of each part that the summary names


class _Presplit(NamedTuple):
    """Footage with the split of a checkpoint's `record`, or with none: all of it is tested.

    `sample` picks from that the frames to test, given the length of each video.
    """

    path: str
    record: Record | None
    sample: Callable[[list[int]], list[Segment]] | None = None


class VideoDataModule(RestorationData):
    """A Lightning data module that degrades clean footage, so that a model can learn to undo it.

    **The footage must be clean: `sigma` adds noise to it.** To restore footage that is degraded
    already and has no clean copy, use `dmpjnet.restore`.

    A tree's own `train`, `val` and `test` folders are the split, and other footage is split
    64/16/20. Copies of a clip with the usual names, such as `GT` and `LQ`, are pairs.

    A training batch is a dict of "noisy" and "clean" crops, (batch, channel, window, height,
    width), and their noise levels "sigma", (batch,). A validation or test item has the same keys
    and is one clip, (frame, height, width, channel). The keywords are the data flags of
    `dmpjnet train`.

    Args:
        source: The clean footage: a (frame, height, width[, 3]) array on a 0-255 scale, a video
            file, a folder of frames, a tree of those, or a dataset's name ("gopro" or "reds").
        task: "denoise", "deblur", or a `Task` of your own that hides nothing.
        sigma: The standard deviation of the noise to add, on the 0-255 scale. When denoising,
            None takes the tree's own noisy copies, else 45. When deblurring, it means no noise,
            and so it does with a `degrade` that is more than the names of video's stages.
        noisy: A really degraded copy of `source`, as an array or a path. No noise or blur is added
            then, and `sigma` is only the level that models are given; when denoising it defaults
            to the RMS difference of the pair's first frames.
        seed: Fixes the split, the noise and a model's initial weights. None takes the seed of
            Lightning's `seed_everything`, else 0.
        degrade: A callable of `(clean, generator)`, a name, or a list of these, applied in order;
            see `dmpjnet.degradations`. The noise of `sigma` comes last, but before compression.
            Video's stages are "defocus" or "motion" (for "deblur"), "camera" (noise), "chroma"
            (subsampling), "jpeg:QUALITY" and "h264:CRF"; a list of only these always has that
            order. "mixed", given alone, draws from all of them for each clip.
        blur: The standard deviation of the blur of "deblur", in pixels. None takes the tree's
            own blurred copies, else 2.6.
        stills: A folder of photographs, which are set in motion as more training footage.
        protocol: "default" trains on random crops under new noise. "paper" splits small square
            clips at random, and draws their noise once.
        split: "time" splits each video, and "video" gives whole videos to each part. None means
            "video" from five videos up. Of a tree with its own split, only `train` is divided.
        size: Shrink frames to this short side, in pixels; 0 keeps their size. None means 256, or
            128×128 under "paper".
        steps: Use only this many frames from the start of each video. None means all.
        exclude: Leave out the videos whose path contains one of these strings.
        distinct: Take clips that look alike for distinct videos, and do not ask if they are copies.
        test_frames: Score only about this many frames, spread over the test part. None means all.
        window: The frames in a training clip. None leaves it to the model; "paper" takes 5.
        batch_size: The windows in a training batch. None leaves it to the model.
        workers: The processes that load training batches. 0 loads them in the main process.
        data_dir: The folder of the named datasets. None means `$DMPJNET_DATA`, else the user's
            cache.
        **settings: The keywords that only `SeriesDataModule` uses, so that one configuration can
            serve both. Those for a graph, its faults or its split are refused, and others have no
            effect.

    Raises:
        DmpjnetError: If a keyword is unknown or out of range, or the footage is unreadable, too
            small or too short for its three parts, or holds copies that cannot be told apart.

    Example:
        >>> import numpy as np
        >>> from dmpjnet import VideoDataModule
        >>> frames = np.full((20, 40, 40, 3), 99)
        >>> data = VideoDataModule(frames, sigma=25, window=4, batch_size=2)
        >>> next(iter(data.train_dataloader()))["noisy"].shape
        torch.Size([2, 3, 4, 32, 32])
    """

    medium = VIDEO
    window_choices = (PAPER_WINDOW, 2 * PAPER_WINDOW)
    overlaps = (2,)  # video is validated without overlap, so there is nothing to choose by

    def __init__(
        self,
        source: Any,
        task: str | Task = "denoise",
        sigma: float | None = None,
        *,
        noisy: Any = None,
        seed: int | None = None,
        degrade: Any = None,
        blur: float | None = None,
        stills: str | Path | None = None,
        protocol: str = "default",
        split: str | None = None,
        size: int | None = None,
        steps: int | None = None,
        exclude: Sequence[str] = (),
        distinct: bool = False,
        test_frames: int | None = None,
        window: int | None = None,
        batch_size: int | None = None,
        workers: int = 0,
        data_dir: str | Path | None = None,
        **settings: Any,
    ) -> None:
        presplit = source if isinstance(source, _Presplit) else None
        source, record, sample = presplit or (source, None, None)
        super().__init__(problem := Problem.of(source, locals(), settings))
        named, task = problem.settings, problem.task
        named.refuse(
            ("graph", "interference", "faults", *FOR_ONE_SERIES),
            f"{named.data} is footage",
            "series",
        )
        if task.hides or task.fills_gaps:
            raise DmpjnetError(
                f"{named.data} is footage, which has no gaps, and --task {named.task} is for "
                "series, since it hides readings."
            )
        sampler = SAMPLERS[named.protocol]
        if problem.has("mixture"):
            sampler = problem.steps[0].function.crops(task)  # type: ignore[attr-defined]
        elif problem.steps or named.stills:
            sampler = DegradedPaperClips if sampler.usual_window else DegradedCrops
        size = sampler.usual_size if named.size is None else named.size
        self._videos = Videos(problem, source, size, sampler.square, noisy, record, bool(sample))
        videos = list(self._videos.named.values())
        lengths = {name: len(video) for name, video in self._videos.named.items()}
        if record:
            parts, self._how = recorded_parts(lengths, record, named), "as in the checkpoint"
        elif sample:
            parts, self._how = {"train": [], "val": [], "test": sample([*lengths.values()])}, ""
        elif presplit:
            whole = [Segment(index, 0, len(video)) for index, video in enumerate(videos)]
            parts, self._how = {"train": [], "val": [], "test": whole}, "by its own folders"
        else:
            clip = sampler.usual_window and (named.window or sampler.usual_window)
            parts, self._how = split_videos(lengths, named, clip)
        asks = all(step.entry.staged for step in problem.steps) or problem.has("noise", "mixture")
        sigma, usual = named.sigma, SIGMA if task.denoises and asks else 0.0
        self.noise = GaussianNoise(float(usual if sigma is None else sigma))
        if noisy is not None or (task.denoises and self._videos.own):
            first = videos[(parts["train"] or parts["test"])[0].video]
            measured = _difference(first) if task.denoises else 0.0
            self.noise = RecordedNoise(float(measured if sigma is None else sigma))
        self._sampler = sampler(videos, parts, self.noise, problem)
        self.level = float(np.hypot(self.noise.sigma, self._sampler.other_level))
        for part in ("val", "test") if self.task.picks_cells else ():
            if parts[part] and all(make()["clean"].isnan().all() for make in self.items(part)):
                raise self._problem.nothing_scored(part)
        self.protocol, self.window = self._sampler.protocol, self._sampler.window
        self.white = not (named.noisy or self._sampler.other_level)
        self._contents = self._videos.digests()
        self._stills: list[str] = []
        if isinstance(self._sampler, DegradedCrops) and self._sampler.stills:
            folder = Clip(self._sampler.stills.paths[0].parent)
            self._contents["stills"], self._stills = digest(folder.digest), folder.file_digests

    @classmethod
    def from_settings(
        cls, settings: DataSettings, like: Sensors | None = None, record: Record | None = None
    ) -> Self:
        return cls._made(_Presplit(settings.data, record) if record else settings.data, settings)

    @classmethod
    def for_testing(cls, settings: DataSettings) -> Self:
        """Footage that a stored model is scored on. A dataset's `test` folder is tested whole."""
        root = locate_data(settings.data, settings.data_dir)
        whole = root.is_dir() and is_held_out(root.resolve())
        return cls._made(_Presplit(settings.data, None) if whole else settings.data, settings)

    @classmethod
    def sampled(cls, settings: DataSettings, sample: Callable[[list[int]], list[Segment]]) -> Self:
        """Footage that nothing trains on. `sample` picks its frames, given each video's length."""
        return cls._made(_Presplit(settings.data, None, sample), settings)

    @classmethod
    def _made(cls, source: object, settings: DataSettings) -> Self:
        keywords, levels = settings.keywords(), getattr(settings, "sigma_range", None)
        asks = levels and not settings.degrade and settings.sigma is settings.noisy is None
        if asks and task_for(settings.task)[0].denoises:
            keywords["sigma"] = SIGMA  # a range asks for added noise, and not for a tree's own
        return cls(source, **keywords)

    @property
    def adjacency(self) -> np.ndarray:
        return graphs.grid(PATCH, PATCH)

    @property
    def summary(self) -> str:
        videos, pairing = self._sampler.videos, self._videos
        degradations = list(self.settings.degrade or ())
        if pairing.given:
            degradations.append(f"real pairs with {self.settings.noisy}")
        elif pairing.own:
            name, copy = next(iter(pairing.own.items()))
            count = f"{len(pairing.own)} real pair{'s' * (len(pairing.own) > 1)}"
            degradations.append(f"{count}, such as {name} with {copy}")
        elif (blur := self._problem.blur) and not degradations:
            degradations.append(f"Gaussian blur of width {blur.width}")
        size = (
            f"{len(videos)} video{'s' * (len(videos) > 1)}, {sum(map(len, videos)):,} frames, "
            f"the first {videos[0].shape[2]}×{videos[0].shape[1]}"
        )
        facts = filter(None, [size, ", ".join(degradations), self._how and f"split {self._how}"])
        lines = [f"{self.settings.data}: {'; '.join(facts)}"]
        lines += [f"  {part}: {self._listed(x)}" for part, x in self._sampler.parts.items() if x]
        if pairing.left_out:
            why = "copies or masks" if self._how else "copies, masks or training folders"
            lines.append(f"  left out, as {why}: {some(pairing.left_out, _NAMED)}")
        return "\n".join(map(printable, lines))

    def settled(self) -> DataSettings:
        settings = super().settled()
        if isinstance(self.noise, RecordedNoise) and not settings.noisy:
            # With a level and no --noisy, the stored settings would ask for added noise.
            return replace(settings, noisy=settings.data)
        return settings

    def batches_per_epoch(self, batching: Batching) -> int:
        return self._trainable().batches_per_epoch(batching)

    def training_batch(self, batching: Batching, epoch: int, index: int) -> Batch:
        batch = self._trainable().training_batch(batching, epoch, index)
        if self.task.picks_cells:
            seed = hash((self.settings.seed, epoch, index)) % 2**62
            clips = enumerate(batch["clean"].movedim(1, -1), seed)
            batch["scored"] = torch.stack([self._scored(x, k) for k, x in clips]).movedim(-1, 1)
        return batch

    def items(self, part: str) -> Sequence[Callable[[], Batch]]:
        return [partial(self._item, make) for make in self._sampler.items(part)]

    def tested(self) -> list[tuple[str, range]]:
        """The video and the frames of each test item."""
        names = list(self._videos.named)
        return [(names[video], range(*ends)) for video, *ends in self._sampler.scored("test")]

    def _item(self, make: Callable[[], Batch]) -> Batch:
        item = make()
        if self.task.picks_cells:
            scored = self._scored(item["clean"], self.settings.seed)
            item["clean"] = item["clean"].where(scored, torch.nan)
        return self._problem.with_baseline(item)

    def _scored(self, clip: Tensor, seed: int) -> Tensor:
        return self._problem.scored(clip, torch.zeros_like(clip, dtype=torch.bool), seed)

    def training_values(self) -> Tensor:
        return torch.cat([clean.reshape(-1, 1) for clean, _ in self.examples(1)])

    def examples(self, window: int) -> Iterator[tuple[Tensor, Tensor]]:
        random = np.random.default_rng(self.settings.seed)
        for _ in range(_EXAMPLE_CROPS):
            crop = self._trainable().crop(random, window, 3 * PATCH)
            patches = crop.unfold(3, PATCH, PATCH).unfold(4, PATCH, PATCH).movedim(2, -1)
            clean, degraded = patches.reshape(2, -1, PATCH**2, window)
            yield clean, degraded if self.task.blurs or self._problem.steps else clean

    def describe(self) -> Record:
        names = list(self._videos.named)
        split = {
            part: [[names[video], start, stop] for video, start, stop in segments]
            for part, segments in self._sampler.parts.items()
        }
        shapes = [(name, video.shape) for name, video in self._videos.named.items()]
        return {
            "split": split,
            "fingerprint": digest(shapes),
            "contents": self._contents,
            "files": {name: video.file_digests for name, video in self._videos.named.items()},
            **({"stills": self._stills} if self._stills else {}),
            "pairs": {self.settings.task: self._videos.own},
            **({"level": self.level} if self._sampler.other_level else {}),
            **self._problem.record(),
        }

    def _listed(self, segments: list[Segment]) -> str:
        """Name the videos of a part, with their frames where it has only some."""
        names, videos = list(self._videos.named), self._sampler.videos
        by_video: dict[int, list[Segment]] = {}
        for segment in segments:
            by_video.setdefault(segment.video, []).append(segment)
        listed = []
        for index, own in by_video.items():
            count, name = sum(stop - start for _, start, stop in own), names[index]
            frames = f"{count} frames" if own[1:] else f"frames {own[0].start}–{own[0].stop - 1}"
            whole = count == len(videos[index])
            listed.append(frames if name == "." else name if whole else f"{name} ({frames})")
        return some(listed, _NAMED)

    def _trainable(self) -> RandomCrops:
        if not self._sampler.parts["train"]:
            raise DmpjnetError(
                f"{self.settings.data} has only videos to test or validate on, and none to train "
                f"on. Add its training folder, or to split these anew, give --data the folder "
                "in which the clips themselves lie."
            )
        return self._sampler


def _difference(video: CachedVideo) -> float:
    """The RMS difference of a pair over its first few frames."""
    clean, degraded = video.read(slice(min(8, max(1, len(video) // 2))))
    return float(np.sqrt(np.mean((degraded - clean) ** 2)))
