"""The data module that `universal` is pretrained on: many networks, under random damage."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Self, cast

import numpy as np
import torch
from torch import Tensor

from dmpjnet import protocols
from dmpjnet.datamodules import splits
from dmpjnet.datamodules.base import Batching, Record, RestorationData, digest
from dmpjnet.datamodules.batch import Batch
from dmpjnet.datamodules.catalogue import data_root
from dmpjnet.datamodules.degradations.faults import deviations
from dmpjnet.datamodules.degradations.noise import GaussianNoise
from dmpjnet.datamodules.problem import Problem
from dmpjnet.datamodules.sources import load_source
from dmpjnet.datamodules.tasks import task_for
from dmpjnet.errors import DmpjnetError, some
from dmpjnet.formats.columns.runs import inner_range
from dmpjnet.formats.series.sensors import Sensors
from dmpjnet.media import SERIES
from dmpjnet.restoring.networks.classical.gaps import interpolate
from dmpjnet.restoring.networks.examples import Examples
from dmpjnet.restoring.networks.series import training
from dmpjnet.restoring.simulators import pieces, sites
from dmpjnet.restoring.simulators.mixed_faults import MixedFaults
from dmpjnet.settings import FOR_ONE_SERIES, DataSettings

_BATCHES_PER_EPOCH = 250
_ROWS = 40  # of a batch
#: An epoch makes examples of so many new networks and sites, and draws on those of so many epochs.
_NETWORKS, _SITES, _REMEMBERED = 36, 30, 28
_ROWS_KEPT = 16  # of a network, so that large ones do not crowd out the rest
_SCORED_NETWORKS = 24
_CODES = (-99, -99.99, -999.9, -999, -9999)
#: A reading is wild so many ranges outside the range that leaves this share off each end.
_WILD, _TAIL = 3.0, 0.005
_RISES = 8  # for each fall, in a meter
#: No published model may have seen these, as it is scored on them.
_FOR_SCORING = ("irish_wind", "german_pm10")
#: For each part of the model, rows of examples.
_Pool = dict[str, list[tuple[Examples, int]]]


class CorpusData(RestorationData):
    """The networks that `corpus_files` finds, each split 64/16/20 in time, and simulated ones.

    Single sites, which are simulated or among the downloaded `sites`, serve only for training.
    Making examples costs more than learning from them, so they are kept for some epochs. A batch
    is crops of single sensors from many networks.
    """

    medium = SERIES
    protocol = protocols.DEFAULT
    noise = GaussianNoise(0.0)
    window_choices, overlaps = (training.CROP,), (1,)

    def __init__(self, settings: DataSettings) -> None:
        super().__init__(Problem(settings, task_for(settings.task)[0]))
        damage = ["faults", "interference", "blur", "noisy", "degrade", "stills", "graph"]
        damage += FOR_ONE_SERIES
        damage += ["sigma"] if settings.sigma else []
        settings.refuse(damage, "The corpus is damaged in every way already", "other data")
        if (settings.task, settings.protocol) != ("denoise", "default"):
            raise DmpjnetError(
                "The corpus has a task and a split of its own. Drop --task and --protocol."
            )
        self.window = settings.window
        files = corpus_files(settings.data_dir, settings.exclude)
        self._networks = {name: _read(path, settings) for name, path in files.items()}
        self._sites = {
            name: values
            for name, values in sites.records(settings.data_dir).items()
            if not any(part in name for part in settings.exclude)
        }
        self._pools: dict[int, _Pool] = {}

    @classmethod
    def from_settings(
        cls, settings: DataSettings, like: Sensors | None = None, record: Record | None = None
    ) -> Self:
        if record:
            known = {name for name, _, _ in record["split"]["train"]}
            found = corpus_files(settings.data_dir, settings.exclude)
            added = [name for name in found if name not in known]
            settings = replace(settings, exclude=[*settings.exclude, *added])
        return cls(DataSettings.pick(vars(settings)))

    @property
    def adjacency(self) -> np.ndarray:
        return np.zeros((1, 1))

    @property
    def summary(self) -> str:
        records = f"{len(self._sites)} records of single sites (see 'dmpjnet download corpus')"
        return f"corpus: simulated networks, and {some(self._networks, 20)}; {records}"

    def batches_per_epoch(self, batching: Batching) -> int:
        if not batching.any_graph:
            raise DmpjnetError(
                "The corpus is many networks, and this model fits one. Use --model universal."
            )
        return _BATCHES_PER_EPOCH

    def training_batch(self, batching: Batching, epoch: int, index: int) -> Batch:
        recent = range(max(0, epoch + 1 - _REMEMBERED), epoch + 1)
        self._pools = {k: self._pools.get(k) or self._pool(k) for k in recent}
        random = np.random.default_rng([self.settings.seed, epoch, index])
        batch: dict[str, Tensor] = {}
        for part in self._pools[epoch]:
            pools = (self._pools[k][part] for k in random.choice(recent, _ROWS * batching.size))
            batch |= training.random_crops((x[random.integers(len(x))] for x in pools), random)
        return cast(Batch, batch)

    def items(self, part: str) -> Sequence[Callable[[], Batch]]:
        return [partial(self._item, part, index) for index in range(_SCORED_NETWORKS)]

    def training_values(self) -> Tensor:
        return torch.zeros(1, 1)

    def describe(self) -> Record:
        spans = {name: splits.in_order(len(series)) for name, series in self._networks.items()}
        split = {
            part: [[name, span[part].start, span[part].stop] for name, span in spans.items()]
            for part in splits.PARTS
        }
        fingerprint = digest([(name, series.shape) for name, series in self._networks.items()])
        record = {"split": split, "fingerprint": fingerprint, "sites": list(self._sites)}
        contents = digest(*self._networks.values(), *self._sites.values())
        return record | {"contents": {"data": contents}}

    def _part(self, part: str) -> list[np.ndarray]:
        return [series[splits.in_order(len(series))[part]] for series in self._networks.values()]

    def _pool(self, epoch: int) -> _Pool:
        random, real = np.random.default_rng([self.settings.seed, epoch, 0, 1]), self._part("train")
        pool: _Pool = {}
        drawn = [pieces.any_network(real, random) for _ in range(_NETWORKS)]
        drawn += [pieces.any_site([*self._sites.values()], random) for _ in range(_SITES)]
        for clean in drawn:
            for damage in (pieces.with_noise_and_gaps, pieces.with_faults, pieces.with_faults):
                part, examples = training.examples_in(damage(clean, random))
                if not all(np.isfinite(x).all() for x in examples.values()):
                    continue  # one freak among thousands must not end hours of training
                # A lone sensor is listed a few times, or it would hardly be drawn.
                sensors = len(next(iter(examples.values())))
                rows = np.resize(random.permutation(sensors), np.clip(sensors, 5, _ROWS_KEPT))
                kept = training.compact({name: x[rows] for name, x in examples.items()})
                pool.setdefault(part, []).extend((kept, row) for row in range(len(rows)))
        return pool

    def _item(self, part: str, index: int) -> Batch:
        random = np.random.default_rng([self.settings.seed, splits.PARTS.index(part), index, 2])
        clean = pieces.any_network(self._part(part), random)[:600, :24]
        series = MixedFaults(clean / deviations(clean), random)
        series.any_noise()
        series.any_gaps()
        if index % 3 == 2:
            series.any_faults(0.3)
        # In units of its damage, so that no one network decides the score.
        errors = interpolate(series.values.T.copy()).T - series.clean
        unit = np.sqrt(np.nanmean(errors**2)) + 0.1
        noisy, truth = (torch.from_numpy(x / unit).float() for x in (series.values, series.clean))
        centre = truth.nanmean(0)
        return {"noisy": noisy - centre, "clean": truth - centre, "sigma": torch.tensor(torch.nan)}


def corpus_files(data_dir: str | None, exclude: Sequence[str] = ()) -> dict[str, Path | str]:
    """`weather`, and the signal files in the data root's `corpus` and `covid`, by name."""
    found: dict[str, Path | str] = {"weather": "weather"}
    for folder in ("corpus", "covid"):
        paths = sorted((data_root(data_dir) / folder).glob("[!.]*"))
        found |= {p.stem: p for p in paths if p.suffix in (".npz", ".npy", ".mat", ".csv", ".h5")}
    unwanted = *_FOR_SCORING, *exclude
    return {name: path for name, path in found.items() if not any(x in name for x in unwanted)}


def _read(path: Path | str, settings: DataSettings) -> np.ndarray:
    usual = "node-time" if str(path).endswith(".mat") else "time-node"
    layout = None if path == "weather" else usual
    reading = DataSettings(data=str(path), data_dir=settings.data_dir, layout=layout)
    values = load_source(reading, nodes=0).values[: settings.steps]
    return _screened(values[:, :: max(1, values.shape[1] // 300)].astype(float))  # no pair has more


def _screened(values: np.ndarray) -> np.ndarray:
    """Put gaps in place of a network's codes and wild readings.

    The pipeline's rules are not used, so that a change to them leaves the training data alone.
    """
    for x in values.T:
        x[np.isin(x, _CODES)] = np.nan
        if len(known := x[~np.isnan(x)]) < 2:
            continue
        low, high = inner_range(known, _TAIL)
        if high > low:
            x[(x < low - _WILD * (high - low)) | (x > high + _WILD * (high - low))] = np.nan
        changes = np.diff(x, prepend=np.nan)
        if np.sum(changes > 0) > _RISES * (1 + np.sum(changes < 0)):
            x[:] = np.where(changes < 0, np.nan, changes)  # a meter is restored by its increments
    return values
