"""The data module of time-varying graph signals."""

import math
from collections.abc import Callable, Iterator, Sequence
from copy import copy
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, Self, cast

import numpy as np
import torch
from scipy.sparse import csr_array
from torch import Tensor

from dmpjnet import graphs
from dmpjnet.datamodules import splits
from dmpjnet.datamodules.base import Batching, Record, RestorationData, fingerprint
from dmpjnet.datamodules.batch import Batch
from dmpjnet.datamodules.catalogue import dataset_named
from dmpjnet.datamodules.degraded_series import DegradedSeries
from dmpjnet.datamodules.problem import Problem
from dmpjnet.datamodules.series_splits import SPLITS
from dmpjnet.datamodules.source import Source
from dmpjnet.datamodules.sources import gather_used, source_for
from dmpjnet.datamodules.tasks import BUILT_IN, Impute, Task
from dmpjnet.devices import for_linear_algebra
from dmpjnet.errors import DmpjnetError, counted
from dmpjnet.formats.series.sensors import Sensors
from dmpjnet.media import SERIES
from dmpjnet.networks.base import Pairs
from dmpjnet.settings import REPEATING, DataSettings
from dmpjnet.windows import batches_of, interpolate_gaps

_WINDOWS = (6, 12, 24, 48, 96, 192)  # the lengths tried by models that choose a window
_SAMPLE_CELLS, _SAMPLE_WINDOWS = 8_000_000, 1000  # the most that `pairs` draws


class SeriesDataModule(RestorationData):
    """A Lightning data module that degrades a clean series, so that a model can learn to undo it.

    **The data must be clean: `sigma` adds noise to it.** To restore data that is degraded already
    and has no clean copy, use `dmpjnet.clean`.

    The series is split into training, validation and test parts. A training batch is a dict of
    "noisy" and "clean" windows, (batch, node, window), and their noise levels "sigma", (batch,).
    With channels, it has a row for each channel of each node, and "sigma" is (batch, channel). A
    validation or test item has the same keys and is a whole segment, (time, node[, channel]).
    To forecast, "noisy" is the window and "clean" the `horizon` steps after it.
    Signals are float32, or float64 if that would lose their variation, as at a large offset.

    The keywords are the data flags of `dmpjnet train`. Those from `missing` on override what is
    otherwise inferred from the data. A list may also be given as one string with commas.

    Args:
        source: The clean readings, with NaN for missing ones: a (time, node) or (time, node,
            channel) array; an xarray with named dimensions; a DataFrame, whose columns may be
            (node, channel) pairs; a path; or a dataset's name ("weather", "pemsd7m", "pems08",
            "sst", "aqi36" or "etth1"). A list of these is recordings of the same sensors, and no
            window lies across two of them.
        graph: An adjacency matrix, a (2, E) `edge_index`, `(edge_index, weights)`, a PyG `Data`, a
            networkx or a PyGSP graph, or a graph file. None takes the data's graph if it has one,
            and else joins each node to the 5 that it correlates with most. A graph that changes
            is a (time, node, node) array, a list of graphs, a `GraphSequence`, or an edge list
            with a time column.
        sigma: The standard deviation of the Gaussian noise to add, in the data's units. None takes
            a named dataset's usual level, else half the sensors' RMS standard deviation; with
            `degrade`, `faults`, or a `task` that blurs, hides or forecasts, it adds no noise. With
            channels it may be a list, and None takes half of each channel's own deviation.
        noisy: A really degraded copy of `source`, as an array, a DataFrame or a path. No noise is
            added then, and `sigma` is only the level that models are given; when denoising it
            defaults to the RMS difference of the pair.
        seed: Fixes the split, the noise and a model's initial weights. None takes the seed of
            Lightning's `seed_everything`, else 0.
        task: "denoise"; "deblur", which blurs along time; "impute", which hides readings and scores
            only those; "forecast"; or a `Task` of your own.
        degrade: What is done to the data before the noise of `sigma`: a callable of `(clean,
            generator)`, a name such as "graph-blur:1", or a list of these, applied in order. See
            `dmpjnet.degradations`.
        hide: The readings to hide, which implies "impute". No model sees them, in any part.
            "point:RATE" hides single cells. "runs:RATE" hides runs of 36 steps, or of LENGTH in
            "runs:RATE:LENGTH". "block" hides 5% singly, and starts a run of 12 to 48 steps at 0.15%
            of the cells. "nodes:RATE" hides that share of the nodes throughout. An array or a file
            of the data's shape is True at each cell to hide. None hides 5% singly and 12% in runs,
            and training learns from all its readings.
        horizon: The steps to forecast after each `window`, which implies "forecast". None means 12.
        fractions: The shares of the steps to train, validate and test on, in that order. None
            means (0.64, 0.16, 0.2), or the protocol's split.
        faults: Sensor faults to add. Noises: "white", "faint" (weaker white noise), "coloured"
            (autocorrelated) and "heavy" (heavy-tailed). Runs: "stuck", "zeros", "code" (−9999),
            "offset", "bursts" and "gaps".
        interference: Makes nine tenths of the noise's power random sweeping tones ("sweeps"), or
            fronts that cross the graph from random nodes ("fronts"). "chirps" and "moving" are one
            tone and one front that start anew with each window. None leaves the noise white.
        blur: The standard deviation of the Gaussian blur of "deblur", in steps. None means 2.6.
        protocol: "default" splits by time, and draws new noise for every batch. "paper" splits
            disjoint windows at random, and draws their noise once. "tsi-bench", "imputeformer" and
            "aqi36" are the imputation benchmarks of ETTh1, PEMS08 and AQI-36, and "basicts" is the
            forecasting benchmark of PEMS08.
        whole_test: Whether a model gets the whole test part, where the protocol gives it each
            window alone.
        steps_per_day: Gives the time of day to data that starts at midnight and has no timestamps.
        steps: Use only this many steps from the start. None means all, or 1,500 under "paper".
        window: The steps in a training window. None leaves it to the model; "paper" takes 6, and
            "chirps" and "moving" up to 48.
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
        channel: The one channel to read, counted from 0. None reads all.
        zeros_missing: Whether to read zeros as missing.
        encoding: The encoding of a text file, such as "cp1251".
        decimal: The decimal mark of a text file, or of text in a workbook, "." or ",".
        dates: How to read 01/02/2025: "dmy" or "mdy".
        graph_kind: What the graph file holds: "adjacency", "distances", "edges",
            "edge-distances", "coordinates" or "lat-lon".
        **settings: The keywords that only `VideoDataModule` uses, so that one configuration can
            serve both. `stills` is refused, and the others have no effect.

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
        sigma: float | Sequence[float] | None = None,
        *,
        noisy: Any = None,
        seed: int | None = None,
        task: str | Task = "denoise",
        degrade: Any = None,
        hide: Any = None,
        horizon: int | None = None,
        fractions: Sequence[float] | None = None,
        faults: str | Sequence[str] | None = None,
        interference: str | None = None,
        blur: float | None = None,
        protocol: str = "default",
        whole_test: bool = False,
        steps_per_day: int | None = None,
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
        given = source.name if isinstance(source, Source) else source
        super().__init__(Problem.of(given, locals(), settings))
        named = self.settings
        named.refuse(("stills",), f"{named.data} is a graph signal", "video")
        if (dataset := dataset_named(name := named.data)) and dataset.module:
            raise DmpjnetError(f"{name} is not one series. Use 'dmpjnet train --data {name}'.")
        if not isinstance(source, Source):
            source = gather_used(source, graph, noisy, named.hide if hide is None else hide, named)
        if source.model:
            self._prepare(source.arranged(source.model, named.graph or "The graph"))
        else:
            self._prepare(source, own_graph=True)
        self._contents = source.digests(self._split.steps)
        if named.task not in BUILT_IN:  # so that its mistakes show before any training
            self._degraded.training(0)
            for make in (*self.items("val"), *self.items("test")):
                make()

    @classmethod
    def from_settings(
        cls, settings: DataSettings, like: Sensors | None = None, record: Record | None = None
    ) -> Self:
        if record:
            settings = replace(settings, steps=record.get("steps", settings.steps))
        return cls(replace(source_for(settings, like, record), model=like), **settings.keywords())

    def _prepare(self, source: Source, own_graph: bool = False) -> None:
        settings, split = self.settings, SPLITS[self.settings.protocol]
        if settings.steps and settings.steps > len(source.values):
            raise DmpjnetError(
                f"{settings.data} has {len(source.values):,} steps, but {settings.steps:,} are "
                "asked for. Lower --steps, or use the whole series."
            )
        values = source.values[: settings.steps or split.usual_steps].astype(float, copy=False)
        if split.zeros_missing:
            values = np.where(values == 0, np.nan, values)
        self._split = split(settings, source, len(values))
        source.check_covered(len(values), settings.graph or "The graph")
        if source.graphs and own_graph:
            source = replace(
                source, weights=source.graphs[self._split.rows["train"]].mean(sparse=True)
            )
        self.changes = source.graphs is not None
        self.protocol, self.window = self._split.protocol, self._split.window
        self.window_choices = [w for w in _WINDOWS if w <= self._split.longest_window]
        self.overlaps = (1,) if settings.interference in REPEATING or split.alone else (1, 2, 4, 12)
        self._degraded = degraded = DegradedSeries(self._problem, source, self._split, values)
        self._fingerprint = fingerprint(values)
        self._source, self.ids, self.channels = degraded.source, source.ids, source.channels
        self.noise, self.level, self.shares = degraded.noise, degraded.level, degraded.shares
        self.interference = degraded.interference
        others = settings.interference, settings.faults, settings.noisy, degraded.drawn
        self.white = not any(others)
        weights = self._source.weights
        self.directed = weights if weights is not None and graphs.one_way_edges(weights) else None
        self._constants = self._scaling(values)
        self._along = source.along(len(values), self.task.forecasts)
        self._planned: tuple[object, Sequence[Tensor]] = None, ()

    def _scaling(self, values: np.ndarray) -> dict[str, Tensor]:
        """What the loss and the scores need to know of each sensor's training part.

        From the readings that a model sees: the "weight" of its errors where units differ, and its
        mean, the "centre", which stands in where all of it is hidden. From all its readings: the
        "zero" and the "unit" of standardised scores.
        """
        if not (self.channels or self._bridges_windows):
            return {}
        training = values[self._split.rows["train"]].astype(self._degraded.dtype)
        seen, whole = (
            np.ma.masked_invalid(x.reshape(-1, *self._source.shape[1:]).astype(float))
            for x in (self._degraded.clean["train"], training)
        )
        found = {"centre": _means(seen)} if self._bridges_windows else {}
        if self._split.standardised:
            found |= {"zero": _means(whole), "unit": _deviations(whole.var(0))}
            deviation = _deviations(seen.var(0))
            found["weight"] = deviation.mean() / deviation
        elif self.channels:
            deviation = np.broadcast_to(_deviations(seen.var(0).mean(0)), seen.shape[1:])
            found["weight"] = deviation.mean() / deviation
        return {
            name: torch.from_numpy(x.astype(np.float32 if name == "weight" else training.dtype))
            for name, x in found.items()
        }

    @property
    def _bridges_windows(self) -> bool:
        """Whether a training window's gaps are bridged from that window alone, as in testing.

        The short gaps that `Impute` draws by itself do not need that.
        """
        own_gaps = type(self.task).hide not in (Task.hide, Impute.hide)
        return bool(self.settings.hide) or own_gaps or self.task.forecasts

    @property
    def adjacency(self) -> Any:
        return graphs.for_users(self.sparse_adjacency)

    @property
    def sparse_adjacency(self) -> csr_array:
        return self._source.adjacency

    @property
    def summary(self) -> str:
        source, steps, adjacency = self._source, self._split.steps, self.sparse_adjacency
        used = (
            f"; using the first {steps:,} steps"
            if source.unread or steps < len(source.values)
            else ""
        )
        lines = [
            f"{source.summary}{used}",
            f"graph: {source.graph_origin}; {adjacency.nnz // 2:,} edges, "
            f"{(adjacency.sum(1) == 0).sum()} isolated nodes",
        ]
        if self.directed is not None:
            lines[-1] += f"; {graphs.one_way_edges(self.directed):,} edges are directed"
        if self.settings.degrade:
            lines.append(f"degraded by {', '.join(self.settings.degrade)}")
        if self.settings.hide:
            readings = ~np.isnan(self._degraded.clean["test"])
            hidden = self._degraded.hidden["test"][readings]
            alone = len(self._split.items("test")) > len(self._split.segments("test"))
            given = f"each window of {self.window} alone" if alone else "the whole test part"
            units = "; scores are in standard deviations" * self._split.standardised
            count = f"{hidden.sum():,} test readings ({hidden.mean():.0%})"
            lines.append(f"{count} are hidden; models get {given}{units}")
        if unseen := self._degraded.unseen:
            lines.append(
                f"never seen: {counted(unseen.count, 'node')}; the input is the neighbours' mean"
            )
        if horizon := self._split.horizon:
            times = "with" if "time_of_week" in self._along else "without"
            lines.append(
                f"forecasts of {horizon} steps, {times} the time of day and week; the input is "
                "the last reading"
            )
        return "\n".join(lines)

    def settled(self) -> DataSettings:
        return replace(super().settled(), channel_sigmas=self._degraded.channel_sigmas)

    def arranged(self, sensors: Sensors) -> Self:
        source = self._source.arranged(sensors, self.settings.graph or "The graph")
        if source is self._source:
            return self
        other = copy(self)
        other._prepare(source)
        return other

    def usual_window(self, wanted: int) -> int:
        return self.window or min(wanted, self._split.longest_window)

    def check_window(self, window: int) -> None:
        self._split.check_window(window)

    def batches_per_epoch(self, batching: Batching) -> int:
        return len(self._starts(batching, 0))

    def training_batch(self, batching: Batching, epoch: int, index: int) -> Batch:
        starts, degraded = self._starts(batching, epoch)[index], self._degraded
        length = batching.window + (horizon := self._split.horizon)
        # Laid out as (batch, time, node) in memory, which is the order the transforms work in.
        batch: dict[str, Any] = {"starts": starts} | {
            name: series.unfold(0, length, 1).mT.index_select(0, starts).mT
            for name, series in degraded.training(epoch).items()
        }
        if horizon:
            from dmpjnet.datamodules import forecasts

            batch = forecasts.past_and_future(batch, horizon)
        if self._split.zeros_unscored:
            batch["scored"] = batch.get("scored", True) & (batch["clean"] != 0)
        if degraded.unseen:
            random = np.random.default_rng([self.settings.seed, epoch, index, 2])
            gone = degraded.unseen.draw(len(starts), random)
            batch["scored"] = batch["scored"] | gone & batch["known"]
            batch["observed"] = batch["observed"] & ~gone
        if self._bridges_windows and "observed" in batch:
            gaps = ~batch["observed"]
            centred = (batch["noisy"] - degraded.means).masked_fill(gaps, torch.nan)
            batch["noisy"] = batch["noisy"].where(~gaps, interpolate_gaps(centred) + degraded.means)
        for name, along in self._along.items():
            if name != "time_of_day" or batching.time_of_day or horizon:
                # Future graphs are as unknown as future readings.
                offsets = np.arange(batching.window if name == "graphs" else length)
                batch[name] = along[self._split.rows["train"][starts.numpy()[:, None] + offsets]]
        if "weight" in self._constants:
            batch["weight"] = self._constants["weight"].reshape(-1, 1)
        sigma = torch.full((len(starts),), self.noise.sigma)
        if self._split.fresh_noise:
            random = np.random.default_rng([self.settings.seed, epoch, index, 1])
            batch["noisy"], sigma = self.noise.fresh(batch["noisy"], random, batching.levels)
        if degraded.faulty:
            squares = sigma.to(batch["noisy"]) ** 2 + self.level**2 - self.noise.sigma**2
            sigma = squares.sqrt().float()
            batch["white"] = torch.zeros(len(starts), dtype=torch.bool)
        return cast(Batch, batch | {"sigma": self._by_channel(sigma)})

    def items(self, part: str) -> Sequence[Callable[[], Batch]]:
        shared: Any = self._constants | {"sigma": self._by_channel(torch.tensor(float(self.level)))}
        if self._degraded.faulty:
            shared["white"] = torch.tensor(False)
        if self._source.columns is not None:
            shared["columns"] = torch.tensor(self._source.columns)
        if self._split.horizon:
            from dmpjnet.datamodules import forecasts

            noisy, clean = map(torch.cat, zip(*map(self._scored, splits.PARTS), strict=True))
            return list(forecasts.items(self._split, part, noisy, clean, self._along, shared))
        steps, (noisy, clean) = self._split.rows[part], self._scored(part)
        along = {"noisy": noisy, "clean": clean, "steps": torch.from_numpy(steps)}
        along |= {name: x[steps] for name, x in self._along.items()}

        def item(rows: slice) -> Batch:
            item = shared | {name: series[rows] for name, series in along.items()}
            if self._degraded.unseen:
                item["baseline"] = self._degraded.unseen.baseline(item["noisy"])
            elif self._degraded.faulty and item["noisy"].isnan().any():  # gaps that were made
                centre = item.get("centre", 0)
                bridged = interpolate_gaps((item["noisy"] - centre).movedim(0, -1))
                item["baseline"] = bridged.movedim(-1, 0) + centre
            return self._problem.with_baseline(cast(Batch, item))

        return [partial(item, rows) for rows in self._split.items(part)]

    def _scored(self, part: str) -> tuple[Tensor, Tensor]:
        shape = -1, *self._source.shape[1:]
        noisy, clean = (torch.from_numpy(x).reshape(shape) for x in self._degraded.scored(part))
        return noisy, self._targets(clean)

    def _targets(self, clean: Tensor) -> Tensor:
        return clean.masked_fill(clean == 0, torch.nan) if self._split.zeros_unscored else clean

    def transfer_batch_to_device(
        self, batch: Any, device: torch.device, dataloader_idx: int
    ) -> Any:
        if self._degraded.dtype is np.float64:  # which an Apple GPU lacks
            device = for_linear_algebra(torch.empty(0, device=device)).device
        return super().transfer_batch_to_device(batch, device, dataloader_idx)

    def training_values(self) -> Tensor:
        return self._targets(torch.from_numpy(self._degraded.clean["train"]))

    @property
    def training_steps(self) -> int:
        return len(self._split.rows["train"])

    def training_times(self) -> Tensor | None:
        times = self._source.time_of_week
        return None if times is None else torch.from_numpy(times[self._split.rows["train"]]).float()

    def training_series(self) -> tuple[Tensor, Tensor]:
        return self._degraded.filled, self._degraded.blurred

    def examples(self, window: int) -> Iterator[tuple[Tensor, Tensor]]:
        stride = self._split.stride(window)
        for rows in self._split.segments("train"):
            if rows.stop - rows.start >= window:
                clean, blurred = (
                    batches_of(series[:, rows].unfold(1, window, stride).transpose(0, 1))
                    for series in self.training_series()
                )
                yield from zip(clean, blurred, strict=True)

    def example_starts(self, window: int) -> Tensor:
        stride, segments = self._split.stride(window), self._split.segments("train")
        return torch.tensor(
            [k for x in segments for k in range(x.start, x.stop - window + 1, stride)]
        )

    def pairs(self, window: int) -> Pairs:
        clean = self._degraded.blurred
        nodes, steps = clean.shape
        count = max(8, min(_SAMPLE_WINDOWS, _SAMPLE_CELLS // (nodes * window)))
        # An epoch has one draw of the faults, which more windows than this would only repeat.
        batching = Batching(window, min(count, math.ceil(4 * steps / window)))
        batches: list[Batch] = []
        while sum(len(batch["starts"]) for batch in batches) < count:
            batches.append(self.training_batch(batching, len(batches), 0))
        noisy = torch.cat([batch["noisy"] for batch in batches])
        starts = torch.cat([batch["starts"] for batch in batches])
        mask = torch.ones_like(noisy, dtype=torch.bool)
        if "observed" in batches[0]:
            mask = torch.cat([batch["observed"] for batch in batches])
        whole = clean, ~self.training_values().T.isnan()
        clean, known = (x.unfold(1, window, 1).transpose(0, 1)[starts] for x in whole)
        return Pairs(clean, noisy.contiguous(), mask, known, starts, steps, torch.zeros(nodes, 1))

    def describe(self) -> Record:
        split = {part: self._split.describe(part) for part in splits.PARTS}
        record = {"steps": self._split.steps, "split": split, "fingerprint": self._fingerprint}
        record["contents"] = self._contents
        if self._degraded.faulty:
            record["level"] = self.level
        if self.channels:
            record |= {"channels": self.channels, "shares": list(self.shares)}
        if (times := self._source.time_of_day) is not None:
            record["time_of_day"] = True
            if self._source.times is None:
                record["steps_per_day"] = round(1 / float(times[1]))
        if (times := self._along.get("time_of_week")) is not None:
            record["first_time_of_week"] = float(times[0])
        if self._split.horizon and self._source.step_seconds:
            record |= {
                "step_seconds": self._source.step_seconds,
                "utc_offset": self._source.utc_offset,
            }
        traits = {"unseen_nodes": self._degraded.unseen, "changing_graph": self.changes}
        return record | {name: True for name, x in traits.items() if x} | self._problem.record()

    def _by_channel(self, sigma: Tensor) -> Tensor:
        return sigma[..., None] * torch.tensor(self.shares) if self.channels else sigma

    def _starts(self, batching: Batching, epoch: int) -> Sequence[Tensor]:
        """The starts of an epoch's windows, batch by batch."""
        key = epoch, batching.window, batching.size
        if self._planned[0] != key:
            random = np.random.default_rng([self.settings.seed, epoch])
            starts = torch.from_numpy(self._split.starts(batching.window, random))
            self._planned = key, starts.split(batching.size)
        return self._planned[1]


def _means(series: np.ma.MaskedArray) -> np.ndarray:
    """Each sensor's mean. One that has no readings gets that of its channel."""
    means = series.mean(0)
    return np.where(np.ma.getmaskarray(means), np.ma.filled(means.mean(0), 0), means.filled(0))


def _deviations(variances: np.ndarray) -> np.ndarray:
    """Their roots, with 1 for what is constant or empty."""
    known = np.ma.filled(variances, 0)
    return np.sqrt(np.where(known > 0, known, 1))
