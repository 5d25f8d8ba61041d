"""The data module of time-varying graph signals."""

import hashlib
from collections.abc import Callable, Iterator, Sequence
from copy import copy
from dataclasses import asdict, replace
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from dmpjnet import graphs
from dmpjnet.datamodules import faults, splits
from dmpjnet.datamodules.base import IN_MEMORY, Batch, Batching, RestorationData, usual_seed
from dmpjnet.datamodules.catalogue import CORPUS
from dmpjnet.datamodules.degradations import (
    BLUR_WIDTH,
    GaussianBlur,
    GaussianNoise,
    InterferingNoise,
    RecordedNoise,
)
from dmpjnet.datamodules.series_schemes import SCHEMES
from dmpjnet.datamodules.sources import Source, gather
from dmpjnet.errors import DmpjnetError
from dmpjnet.formats.memory import is_path
from dmpjnet.formats.series.sensors import Sensors
from dmpjnet.interference import KINDS, Interference
from dmpjnet.media import SERIES
from dmpjnet.settings import DataSettings
from dmpjnet.windows import batches_of, interpolate_gaps

_WINDOWS = (6, 12, 24, 48, 96, 192)


class SeriesDataModule(RestorationData):
    """A clean (time, node) series, split 64/16/20 and degraded.

    `source` is an array, a DataFrame, a path or a dataset's name, with NaN for missing readings.
    `graph` is an adjacency matrix, an `edge_index` or a graph file; without one, each sensor is
    joined to those that it correlates with most. `sigma` is the deviation of the added noise.
    `noisy`, a really degraded copy of `source`, takes the place of that noise. `settings` are the
    other data flags of `dmpjnet train`, such as `window`, `faults` and `task="impute"`.

    >>> data = SeriesDataModule(np.ones((100, 3)).cumsum(0), sigma=0.5, window=12, batch_size=4)
    >>> next(iter(data.train_dataloader()))["noisy"].shape
    torch.Size([4, 3, 12])
    """

    medium = SERIES

    def __init__(
        self,
        source: Any = "weather",
        graph: Any = None,
        sigma: float | None = None,
        *,
        noisy: Any = None,
        seed: int | None = None,
        **settings: Any,
    ) -> None:
        read = source if isinstance(source, Source) else None
        named = DataSettings.named(
            settings,
            data=read.name if read else source if is_path(source) else IN_MEMORY,
            graph=graph if is_path(graph) else None,
            noisy=noisy if noisy is None or is_path(noisy) else IN_MEMORY,
            sigma=sigma,
            seed=usual_seed(seed),
        )
        super().__init__(named)
        named.refuse(("degrade", "stills"), "a graph signal", "video")
        if named.data == CORPUS:
            raise DmpjnetError("The corpus is many networks. Use 'dmpjnet train --data corpus'.")
        self._take(read or gather(source, graph, noisy, named))

    @classmethod
    def from_settings(cls, settings: DataSettings, like: Sensors | None = None) -> Self:
        keywords = asdict(DataSettings.pick(vars(settings)))
        nodes = len(like.adjacency) if like else None
        data = cls(
            gather(keywords.pop("data"), settings.graph, settings.noisy, settings, nodes),
            **keywords,
        )
        return data.arranged(like) if like else data

    @classmethod
    def as_recorded(cls, settings: DataSettings, record: dict[str, Any]) -> DataSettings:
        return replace(settings, steps=record.get("steps", settings.steps))

    def _take(self, source: Source) -> None:
        settings, scheme = self.settings, SCHEMES[self.settings.protocol]
        if settings.steps and settings.steps > len(source.values):
            raise DmpjnetError(
                f"{settings.data} has {len(source.values):,} steps, but {settings.steps:,} are "
                "asked for. Lower --steps, or use the whole series."
            )
        values = source.values[: settings.steps or scheme.usual_steps].astype(np.float32)
        self._scheme = scheme(settings, len(values))
        self.protocol, self.window = self._scheme.protocol, self._scheme.window
        self.window_choices = [w for w in _WINDOWS if w <= self._scheme.longest_window]
        self.overlaps = (1,) if settings.interference else (1, 2, 4, 12)
        self._clean = {part: values[rows] for part, rows in self._scheme.rows.items()}
        self._source = source
        for part, clean in self._clean.items():
            recorded = self._recorded(part)
            if np.isnan(clean if recorded is None else clean - recorded).all():
                raise DmpjnetError(
                    f"{settings.data} has no readings in its {part} part. Cut the empty stretch "
                    "out, or change --steps."
                )
        self._fingerprint = hashlib.sha256(np.nan_to_num(values).tobytes()).hexdigest()[:16]
        if source.adjacency is None:
            origin = "none given, so built from correlations in the training part"
            inferred = graphs.from_correlations(self._clean["train"])
            source = replace(source, adjacency=inferred, graph_origin=origin)
        self._source, self.ids = source, source.ids
        self.noise = self._noise()
        self._filled, self._blurred = self._fill_and_blur("train")
        degraded = self._degraded("train")
        if not self._scheme.fresh_noise:
            degraded = self._add_noise("train", degraded)
        self._training = {"clean": self._filled.T.contiguous(), "noisy": torch.from_numpy(degraded)}
        if (missing := np.isnan(self._clean["train"])).any():
            self._training["known"] = torch.from_numpy(~missing)
        self._faults = [*(settings.faults or ()), *["holes", "gaps"] * (settings.task == "impute")]
        self._epoch_faults: tuple[int, dict[str, Tensor]] = -1, {}
        self.level = self.noise.sigma
        if self._faults:
            wrong = self._with_faults(0)["noisy"] - self._training["noisy"]
            self.level = float((self.level**2 + wrong.square().mean()).sqrt())
        self._planned: tuple[object, Sequence[Tensor]] = None, ()

    @property
    def adjacency(self) -> np.ndarray:
        assert self._source.adjacency is not None
        return self._source.adjacency

    @property
    def summary(self) -> str:
        source, steps = self._source, self._scheme.steps
        used = f"; using the first {steps:,} steps" if steps < len(source.values) else ""
        return (
            f"{source.summary}{used}\n"
            f"graph: {source.graph_origin}; {np.count_nonzero(self.adjacency) // 2:,} edges, "
            f"{(self.adjacency.sum(1) == 0).sum()} isolated nodes"
        )

    @property
    def interference(self) -> Interference | None:
        return self.noise.interference if isinstance(self.noise, InterferingNoise) else None

    def arranged(self, sensors: Sensors) -> Self:
        source = self._source.arranged(sensors, self.settings.graph or "The graph")
        if source is self._source:
            return self
        other = copy(self)
        other._take(source)
        return other

    def usual_window(self, wanted: int) -> int:
        return self.window or min(wanted, self._scheme.longest_window)

    def check_window(self, window: int) -> None:
        self._scheme.check_window(window)

    def batches_per_epoch(self, batching: Batching) -> int:
        return len(self._starts(batching, 0))

    def training_batch(self, batching: Batching, epoch: int, index: int) -> Batch:
        starts = self._starts(batching, epoch)[index]
        # Laid out as (batch, time, node) in memory, which is the order the transforms work in.
        batch = {"starts": starts} | {
            name: series.unfold(0, batching.window, 1).mT.index_select(0, starts).mT
            for name, series in (self._training | self._with_faults(epoch)).items()
        }
        if not self._scheme.fresh_noise:
            return batch | {"sigma": torch.full((len(starts),), self.noise.sigma)}
        random = np.random.default_rng([self.settings.seed, epoch, index, 1])
        batch["noisy"], batch["sigma"] = self.noise.fresh(batch["noisy"], random, batching.levels)
        if self._faults:
            batch["sigma"] = (batch["sigma"] ** 2 + self.level**2 - self.noise.sigma**2).sqrt()
            batch["white"] = torch.zeros(len(starts), dtype=torch.bool)
        return batch

    def items(self, part: str) -> Sequence[Callable[[], Batch]]:
        clean, recorded = self._clean[part], self._recorded(part)
        noisy = self._add_noise(part, self._degraded(part))
        noisy[np.isnan(clean if recorded is None else recorded)] = np.nan
        if self._faults:
            noisy = self._damaged(noisy, splits.PARTS.index(part)).values.astype(np.float32)
        if self.settings.task == "impute":  # only what was hidden is scored
            clean = np.where(np.isnan(noisy), clean, np.nan)
        item = {"noisy": torch.from_numpy(noisy), "clean": torch.from_numpy(clean)}
        item["sigma"] = torch.tensor(float(self.level))
        if self._faults:
            item["white"] = torch.tensor(False)
        if self._source.columns is not None:
            item["columns"] = torch.tensor(self._source.columns)
        return [lambda: item]

    def training_values(self) -> Tensor:
        return torch.from_numpy(self._clean["train"])

    def training_series(self) -> tuple[Tensor, Tensor]:
        return self._filled, self._blurred

    def examples(self, window: int) -> Iterator[tuple[Tensor, Tensor]]:
        clean, blurred = (
            batches_of(series.unfold(1, window, self._scheme.stride(window)).transpose(0, 1))
            for series in self.training_series()
        )
        return zip(clean, blurred, strict=True)

    def describe(self) -> dict[str, Any]:
        split = {part: self._scheme.describe(part) for part in splits.PARTS}
        record = {"steps": self._scheme.steps, "split": split, "fingerprint": self._fingerprint}
        return record | {"level": self.level} if self._faults else record

    def _noise(self) -> GaussianNoise:
        settings, training, recorded = self.settings, self._clean["train"], self._recorded("train")
        if settings.sigma is not None:
            sigma = settings.sigma
        elif settings.task != "denoise" or settings.faults:
            sigma = 0.0
        elif recorded is not None:
            sigma = float(np.sqrt(np.nanmean((recorded - training) ** 2)))
        else:
            half = 0.5 * np.sqrt(np.ma.masked_invalid(training).var(0).mean())
            sigma = self._source.sigma or float(f"{half or 1:.2g}")
        if recorded is not None:
            return RecordedNoise(float(sigma))
        if settings.interference and self.window:
            make = KINDS[settings.interference]
            return InterferingNoise(float(sigma), make(self.adjacency, self.window))
        return GaussianNoise(float(sigma))

    def _recorded(self, part: str) -> np.ndarray | None:
        noisy = self._source.noisy
        return None if noisy is None else noisy[self._scheme.rows[part]].astype(np.float32)

    def _degraded(self, part: str) -> np.ndarray:
        """A part as (time, node) without gaps, lacking only the noise that is to be added."""
        recorded = self._recorded(part)
        series = self._fill_and_blur(part)[1] if recorded is None else _filled(recorded)
        return series.T.contiguous().numpy()

    def _fill_and_blur(self, part: str) -> tuple[Tensor, Tensor]:
        """A part as (node, time) without gaps, and the same blurred if the task is to deblur."""
        filled = _filled(self._clean[part])
        if self.settings.task != "deblur":
            return filled, filled
        if (recorded := self._recorded(part)) is not None:
            return filled, _filled(recorded)
        blur = GaussianBlur(self.settings.blur or BLUR_WIDTH, axes=(-1,))
        pieces = filled.reshape(len(filled), -1, self._scheme.unbroken(part))
        return filled, torch.from_numpy(blur(pieces.numpy())).reshape(filled.shape)

    def _damaged(self, series: np.ndarray, *key: int) -> faults.Damaged:
        random = np.random.default_rng([self.settings.seed, *key, 2])
        return faults.damage(series, self._faults, random, faults.deviations(self._clean["train"]))

    def _with_faults(self, epoch: int) -> dict[str, Tensor]:
        """The training part under an epoch's faults, drawn whole because runs outlast windows."""
        if self._faults and self._epoch_faults[0] != epoch:
            series = self._damaged(self._training["noisy"].numpy(), len(splits.PARTS) + epoch)
            masks = {"missing": np.isnan(series.values), "false": series.false}
            drawn = {name: torch.from_numpy(mask) for name, mask in masks.items()}
            self._epoch_faults = (
                epoch,
                drawn | {"noisy": _filled(series.values).T.float().contiguous()},
            )
        return self._epoch_faults[1]

    def _add_noise(self, part: str, series: np.ndarray) -> np.ndarray:
        return self.noise.fixed(series, self.settings.seed, splits.PARTS.index(part))

    def _starts(self, batching: Batching, epoch: int) -> Sequence[Tensor]:
        """The starts of an epoch's windows, batch by batch."""
        key = epoch, batching.window, batching.size
        if self._planned[0] != key:
            random = np.random.default_rng([self.settings.seed, epoch])
            starts = torch.from_numpy(self._scheme.starts(batching.window, random))
            self._planned = key, starts.split(batching.size)
        return self._planned[1]


def _filled(values: np.ndarray) -> Tensor:
    """(time, node) as (node, time), with gaps interpolated and dead sensors at the mean."""
    series = torch.from_numpy(values).T
    dead = series.isnan().all(1, keepdim=True)
    return torch.where(dead, series.nanmean().nan_to_num(), interpolate_gaps(series))
