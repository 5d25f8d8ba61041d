"""The data module that `universal` is pretrained on: many networks, under random damage."""

import hashlib
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from dmpjnet import protocols
from dmpjnet.datamodules import scenes, splits
from dmpjnet.datamodules.base import Batch, Batching, RestorationData
from dmpjnet.datamodules.catalogue import DATASETS, corpus_files
from dmpjnet.datamodules.degradations import GaussianNoise
from dmpjnet.datamodules.faults import Damaged, deviations
from dmpjnet.datamodules.sources import load_source
from dmpjnet.errors import DmpjnetError, some
from dmpjnet.formats.series.sensors import Sensors
from dmpjnet.media import SERIES
from dmpjnet.networks.base import Rows, Scene
from dmpjnet.networks.series.blind.gaps import interpolate
from dmpjnet.screening.screen import Screen
from dmpjnet.settings import DataSettings, Reading

_BATCHES_PER_EPOCH = 250
_ROWS, _STEPS = 40, 256  # of a batch
#: Each epoch digests this many new networks, and draws on those of this many epochs.
_NETWORKS, _REMEMBERED = 40, 28
_ROWS_KEPT = 16  # of a network, so that large ones do not crowd out the rest
_SCORED_NETWORKS = 24


class CorpusData(RestorationData):
    """The networks that `corpus_files` finds, each split 64/16/20 in time, and simulated ones.

    Fitting a scene costs more than learning from it, so the model's `digest` of each is kept for a
    while, and a batch is stretches of single sensors from many scenes.
    """

    medium = SERIES
    protocol = protocols.DEFAULT
    noise = GaussianNoise(0.0)
    window_choices, overlaps = (_STEPS,), (1,)

    def __init__(self, settings: DataSettings) -> None:
        super().__init__(settings)
        damage = ("sigma", "faults", "interference", "blur", "noisy", "degrade", "stills", "graph")
        settings.refuse(damage, "damaged in every way already", "a single series or video")
        if (settings.task, settings.protocol) != ("denoise", "default"):
            raise DmpjnetError(
                "The corpus has a task and a split of its own. Drop --task and --protocol."
            )
        self.window = settings.window
        files = corpus_files(settings.data_dir, settings.exclude)
        self._networks = {name: _screened(path, settings) for name, path in files.items()}
        self._digested: dict[int, dict[str, list[tuple[np.ndarray, np.ndarray]]]] = {}

    @classmethod
    def from_settings(cls, settings: DataSettings, like: Sensors | None = None) -> Self:
        return cls(DataSettings.pick(vars(settings)))

    @classmethod
    def as_recorded(cls, settings: DataSettings, record: dict[str, Any]) -> DataSettings:
        known = {name for name, _, _ in record["split"]["train"]}
        added = [
            name for name in corpus_files(settings.data_dir, settings.exclude) if name not in known
        ]
        return replace(settings, exclude=[*settings.exclude, *added])

    @property
    def adjacency(self) -> np.ndarray:
        return np.zeros((1, 1))

    @property
    def summary(self) -> str:
        return f"corpus: simulated networks, and {some(self._networks, 20)}"

    def batches_per_epoch(self, batching: Batching) -> int:
        if batching.digest is None:
            raise DmpjnetError(
                "The corpus is many networks, and this model fits one. Use --model universal."
            )
        return _BATCHES_PER_EPOCH

    def training_batch(self, batching: Batching, epoch: int, index: int) -> Batch:
        assert batching.digest is not None
        recent = range(max(0, epoch + 1 - _REMEMBERED), epoch + 1)
        self._digested = {
            k: self._digested.get(k) or self._digest(batching.digest, k) for k in recent
        }
        random = np.random.default_rng([self.settings.seed, epoch, index])
        batch: Batch = {}
        for name in self._digested[epoch]:
            tracks, traits = [], []
            for source in random.choice(recent, _ROWS * batching.size):
                rows = self._digested[source][name]
                track, trait = rows[random.integers(len(rows))]
                last = max(0, track.shape[1] - _STEPS)
                # The two ends are favoured, as they would be seen too rarely otherwise.
                start = np.clip(random.integers(-32, last + 33), 0, last)
                stretch = torch.from_numpy(track[:, start : start + _STEPS]).float()
                tracks.append(torch.nn.functional.pad(stretch, (0, _STEPS - stretch.shape[1])))
                traits.append(torch.from_numpy(trait))
            batch |= {name: torch.stack(tracks), f"{name}_traits": torch.stack(traits)}
        return batch

    def items(self, part: str) -> Sequence[Callable[[], Batch]]:
        return [partial(self._item, part, index) for index in range(_SCORED_NETWORKS)]

    def training_values(self) -> Tensor:
        return torch.zeros(1, 1)

    def describe(self) -> dict[str, Any]:
        spans = {name: splits.in_order(len(series)) for name, series in self._networks.items()}
        split = {
            part: [[name, own[part].start, own[part].stop] for name, own in spans.items()]
            for part in splits.PARTS
        }
        shapes = repr([(name, series.shape) for name, series in self._networks.items()])
        return {"split": split, "fingerprint": hashlib.sha256(shapes.encode()).hexdigest()[:16]}

    def _part(self, part: str) -> list[np.ndarray]:
        spans = (splits.in_order(len(series))[part] for series in self._networks.values())
        return [
            x[span.start : span.stop]
            for x, span in zip(self._networks.values(), spans, strict=True)
        ]

    def _digest(
        self, digest: Callable[[Scene], tuple[str, Rows]], epoch: int
    ) -> dict[str, list[tuple[np.ndarray, np.ndarray]]]:
        random, real = np.random.default_rng([self.settings.seed, epoch, 0, 1]), self._part("train")
        found: dict[str, list[tuple[np.ndarray, np.ndarray]]] = {}
        for _ in range(_NETWORKS):
            clean = scenes.any_network(real, random)
            for damage in (scenes.with_noise_and_gaps, scenes.with_faults, scenes.with_faults):
                name, (tracks, traits) = digest(damage(clean, random))
                if not (np.isfinite(tracks).all() and np.isfinite(traits).all()):
                    continue  # one freak among thousands must not end hours of training
                # A lone sensor is listed a few times, or it would hardly be drawn.
                chosen = np.resize(
                    random.permutation(len(tracks)), np.clip(len(tracks), 5, _ROWS_KEPT)
                )
                found.setdefault(name, []).extend(
                    zip(tracks[chosen].astype(np.float16), traits[chosen], strict=True)
                )
        return found

    def _item(self, part: str, index: int) -> Batch:
        random = np.random.default_rng([self.settings.seed, splits.PARTS.index(part), index, 2])
        clean = scenes.any_network(self._part(part), random)[:600, :24]
        series = Damaged(clean / deviations(clean), random)
        series.any_noise()
        series.any_gaps()
        if index % 3 == 2:
            series.any_faults(0.3)
        # In units of its own damage, so that no one network decides the score.
        unit = (
            np.sqrt(np.nanmean((interpolate(series.values.T.copy()).T - series.clean) ** 2)) + 0.1
        )
        noisy, truth = (torch.from_numpy(x / unit).float() for x in (series.values, series.clean))
        centre = truth.nanmean(0)
        return {"noisy": noisy - centre, "clean": truth - centre, "sigma": torch.tensor(torch.nan)}


def _screened(path: Path | str, settings: DataSettings) -> np.ndarray:
    """A network's readings, without the faults that it plainly has of its own."""
    layout = (
        "node-time" if str(path).endswith(".mat") else None if path in DATASETS else "time-node"
    )
    own = DataSettings(data=str(path), data_dir=settings.data_dir, layout=layout)
    values = load_source(own, nodes=0).values[: settings.steps]
    values = values[:, :: max(1, values.shape[1] // 300)].astype(float)  # no scene has more
    flags, names = (
        np.zeros(values.shape, np.uint16),
        [(str(n),) * 2 for n in range(values.shape[1])],
    )
    screen = Screen(values, flags, names, False, Reading())
    screen.find_faults(None, None)
    values[flags != 0] = np.nan
    for node, sensor in enumerate(screen.sensors):
        if sensor.kind == "cumulative":  # a meter is restored by its increments
            values[:, node] = np.diff(values[:, node], prepend=np.nan)
    return values
