"""The data module of time-varying graph signals."""

import hashlib
from collections.abc import Callable, Iterator, Sequence
from copy import copy
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from dmpjnet import graphs
from dmpjnet.datamodules import degradations, faults, splits
from dmpjnet.datamodules.base import Batch, Batching, RestorationData
from dmpjnet.datamodules.catalogue import CORPUS
from dmpjnet.datamodules.series_schemes import SCHEMES
from dmpjnet.datamodules.sources import Source, gather, settings_from
from dmpjnet.errors import DmpjnetError
from dmpjnet.formats.series.sensors import Sensors
from dmpjnet.interference import KINDS, Interference
from dmpjnet.media import SERIES
from dmpjnet.settings import DataSettings
from dmpjnet.windows import batches_of, interpolate_gaps

_WINDOWS = (6, 12, 24, 48, 96, 192)  # the lengths tried by models that choose a window


class SeriesDataModule(RestorationData):
    """A Lightning data module that damages a clean series, so that a model can learn to undo it.

    **The data must be clean: `sigma` adds noise to it.** To restore data that is damaged already
    and has no clean copy, use `dmpjnet.clean`.

    The series is split 64/16/20 into training, validation and test parts. A training batch is a
    dict of "noisy" and "clean" windows, (batch, node, window), and their noise levels "sigma",
    (batch,). A validation or test item has the same keys and is a whole part, (time, node).

    The keywords are the data flags of `dmpjnet train`. Those from `missing` on override what is
    otherwise inferred from the data. A list may also be given as one string with commas.

    Args:
        source: The clean readings: a (time, node) array with NaN for missing ones, a DataFrame,
            a path, or a dataset's name ("weather", "pemsd7m", "pems08", "sst" or "aqi36").
        graph: An adjacency matrix, a (2, E) `edge_index` or a graph file. None takes the data's
            graph if it has one, and else joins each sensor to the 5 that it correlates with most.
        sigma: The standard deviation of the Gaussian noise to add, in the data's units. None
            takes a named dataset's usual level, else half the sensors' RMS standard deviation;
            with `faults`, or a `task` other than "denoise", it adds no noise.
        noisy: A really degraded copy of `source`, as an array, a DataFrame or a path. No noise is
            added then, and `sigma` is only the level that models are given; when denoising it
            defaults to the RMS difference of the pair.
        seed: Fixes the split, the noise and a model's initial weights. None takes the seed of
            Lightning's `seed_everything`, else 0.
        task: "denoise"; "deblur", which blurs along time; or "impute", which hides readings and
            scores only those.
        faults: Sensor faults to add. Noises: "white", "faint" (weaker white noise), "coloured"
            (autocorrelated) and "heavy" (heavy-tailed). Runs: "stuck", "zeros", "code" (−9999),
            "offset", "bursts" and "gaps".
        interference: Makes nine tenths of the noise's power a sweeping tone ("chirps") or a front
            that crosses the graph ("moving"). None leaves the noise white.
        blur: The standard deviation of the Gaussian blur of "deblur", in steps. None means 2.6.
        protocol: "default" splits by time, and draws new noise for every batch. "paper" splits
            disjoint windows at random, and draws their noise once.
        steps: Use only this many steps from the start. None means all, or 1,500 under "paper".
        window: The steps in a training window. None leaves it to the model; "paper" takes 6, and
            `interference` up to 48.
        batch_size: The windows in a training batch. None leaves it to the model.
        workers: The processes that load training batches. 0 loads them in the main process.
        data_dir: The folder of the named datasets. None means `$DMPJNET_DATA`, else the user's
            cache.
        missing: The values that stand for "no reading", as in `[-200, "M"]`, or "none".
        columns: The columns that hold readings. Others are left out.
        station: The column that tells the stations of a table apart, or "none".
        kind: What columns measure, as in `{"door": "label"}`: "continuous", "count",
            "intermittent", "cumulative", "angle" or "label". Labels are left out.
        bounds: The possible range of columns, as in `{"rh": (0, 100)}`. Readings outside it
            become missing.
        ids: A file that lists the sensors' ids, in order.
        repeats: Whether rows with the same time are separate steps ("apart") or averaged ("mean").
        layout: "time-node", "node-time", or "long" for a table with one reading in each row.
        header: Whether a table's first row holds names.
        index: Whether a table's first column holds labels.
        key: The array, sheet or value column to read, if a file has several.
        channel: The channel to read from a (time, node, channel) array.
        zeros_missing: Whether to read zeros as missing.
        encoding: The encoding of a text file, such as "cp1251".
        decimal: The decimal mark of a text file, "." or ",".
        dates: How to read 01/02/2025: "dmy" or "mdy".
        graph_kind: What the graph file holds: "adjacency", "distances", "edges",
            "edge-distances", "coordinates" or "lat-lon".
        **settings: The keywords that only `VideoDataModule` uses, so that one configuration can
            serve both. `degrade` and `stills` are refused, and the others have no effect.

    Raises:
        DmpjnetError: If a keyword is unknown or out of range, or the data is unreadable or too
            short for its three parts.

    Example:
        >>> import numpy as np
        >>> from dmpjnet import SeriesDataModule
        >>> readings = np.sin(np.arange(100)[:, None] / 9 + np.arange(3))  # (time, node)
        >>> data = SeriesDataModule(readings, sigma=0.5, window=12, batch_size=4)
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
        task: str = "denoise",
        faults: str | Sequence[str] | None = None,
        interference: str | None = None,
        blur: float | None = None,
        protocol: str = "default",
        steps: int | None = None,
        window: int | None = None,
        batch_size: int | None = None,
        workers: int = 0,
        data_dir: str | Path | None = None,
        missing: str | float | Sequence[str | float] | None = None,
        columns: str | Sequence[str] | None = None,
        station: str | Sequence[str] | None = None,
        kind: str | Sequence[str] | dict[str, str] | None = None,
        bounds: str | Sequence[str] | dict[str, Any] | None = None,
        ids: str | Path | None = None,
        repeats: str | None = None,
        layout: str | None = None,
        header: bool | None = None,
        index: bool | None = None,
        key: str | None = None,
        channel: int | None = None,
        zeros_missing: bool = False,
        encoding: str | None = None,
        decimal: str | None = None,
        dates: str | None = None,
        graph_kind: str | None = None,
        **settings: Any,
    ) -> None:
        named = settings_from(locals(), settings)
        super().__init__(named)
        named.refuse(("degrade", "stills"), f"{named.data} is a graph signal", "video")
        if named.data == CORPUS:
            raise DmpjnetError("The corpus is many networks. Use 'dmpjnet train --data corpus'.")
        read = source if isinstance(source, Source) else gather(source, graph, noisy, named)
        self._split_and_degrade(read)

    @classmethod
    def from_settings(cls, settings: DataSettings, like: Sensors | None = None) -> Self:
        keywords = asdict(DataSettings.pick(vars(settings)))
        nodes = len(like.adjacency) if like else None
        source = gather(keywords.pop("data"), settings.graph, settings.noisy, settings, nodes)
        data = cls(source, **keywords)
        return data.arranged(like) if like else data

    @classmethod
    def as_recorded(cls, settings: DataSettings, record: dict[str, Any]) -> DataSettings:
        return replace(settings, steps=record.get("steps", settings.steps))

    def _split_and_degrade(self, source: Source) -> None:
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
        self._filled, degraded = _filled(self._clean["train"]), self._degraded("train")
        self._blurred = degraded if settings.task == "deblur" else self._filled
        noisy = degraded.T.contiguous().numpy()
        if not self._scheme.fresh_noise:
            noisy = self._add_noise("train", noisy)
        self._training = {"clean": self._filled.T.contiguous(), "noisy": torch.from_numpy(noisy)}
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
        return getattr(self.noise, "interference", None)

    def arranged(self, sensors: Sensors) -> Self:
        source = self._source.arranged(sensors, self.settings.graph or "The graph")
        if source is self._source:
            return self
        other = copy(self)
        other._split_and_degrade(source)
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
        noisy = self._add_noise(part, self._degraded(part).T.contiguous().numpy())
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

    def _noise(self) -> degradations.GaussianNoise:
        """The noise of this run. `sigma` defaults as the class docstring says."""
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
            return degradations.RecordedNoise(float(sigma))
        if settings.interference and self.window:
            make = KINDS[settings.interference]
            return degradations.InterferingNoise(float(sigma), make(self.adjacency, self.window))
        return degradations.GaussianNoise(float(sigma))

    def _recorded(self, part: str) -> np.ndarray | None:
        """A part of the `noisy` copy, if there is one."""
        noisy = self._source.noisy
        return None if noisy is None else noisy[self._scheme.rows[part]].astype(np.float32)

    def _degraded(self, part: str) -> Tensor:
        """A part as (node, time) without gaps, lacking only the noise that is to be added."""
        if (recorded := self._recorded(part)) is not None:
            return _filled(recorded)
        filled = _filled(self._clean[part])
        if self.settings.task != "deblur":
            return filled
        blur = degradations.GaussianBlur(self.settings.blur or degradations.BLUR_WIDTH, axes=(-1,))
        pieces = filled.reshape(len(filled), -1, self._scheme.run_length(part))
        return torch.from_numpy(blur(pieces.numpy())).reshape(filled.shape)

    def _damaged(self, series: np.ndarray, *key: int) -> faults.Damaged:
        random = np.random.default_rng([self.settings.seed, *key, 2])
        return faults.damage(series, self._faults, random, faults.deviations(self._clean["train"]))

    def _with_faults(self, epoch: int) -> dict[str, Tensor]:
        """The training part under an epoch's faults, drawn whole because runs outlast windows."""
        if self._faults and self._epoch_faults[0] != epoch:
            series = self._damaged(self._training["noisy"].numpy(), len(splits.PARTS) + epoch)
            masks = {"missing": np.isnan(series.values), "false": series.false}
            drawn = {name: torch.from_numpy(mask) for name, mask in masks.items()}
            drawn["noisy"] = _filled(series.values).T.float().contiguous()
            self._epoch_faults = epoch, drawn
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
