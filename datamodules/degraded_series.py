"""The parts of a series, under a task and its degradations. Arrays are (time, sensor)."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from scipy.sparse import csr_array
from torch import Tensor

from dmpjnet import graphs
from dmpjnet.datamodules import hiding
from dmpjnet.datamodules.degradations import chain, faults, interference, noise
from dmpjnet.datamodules.problem import Problem
from dmpjnet.datamodules.series_splits import ByTime
from dmpjnet.datamodules.source import Source
from dmpjnet.datamodules.splits import PARTS
from dmpjnet.datamodules.tasks import Impute
from dmpjnet.errors import DmpjnetError
from dmpjnet.interference import KINDS, Interference
from dmpjnet.networks import precision
from dmpjnet.settings import split_hiding
from dmpjnet.windows import interpolate_gaps

if TYPE_CHECKING:
    from dmpjnet.datamodules.unseen_nodes import UnseenNodes

_MOST_SIZE = 1e30  # of readings, and its inverse: a model keeps their deviation in float32


class DegradedSeries:
    """Splits `values` as `split` says, and hides, degrades and adds noise and faults to the parts.

    The degradations that draw nothing are applied once, as the blur is. From the first that does,
    they are drawn anew for each epoch, as faults are, and so are all under a task that hides.

    Attributes:
        clean: Each part. The training part lacks its `hidden` readings, which nothing may learn.
        dtype: float32, or float64 if that would lose the readings' variation or their noise.
        source: The source, with a graph from the training part if it had none.
        unseen: The nodes that are hidden throughout, if there are any.
        filled: The training part as (sensor, time), with its gaps bridged.
        blurred: The same under the blur and the degradations that draw nothing.
        drawn: The other degradations.
        faulty: Whether there is any error beside noise and what `blurred` has.
        level: The deviation of all the error, and `shares` that of each channel over it.
    """

    def __init__(self, problem: Problem, source: Source, split: ByTime, values: np.ndarray) -> None:
        settings, task, steps = problem.settings, problem.task, problem.steps
        self._problem, self.settings, self.task = problem, settings, task
        self.source, self._split = source, split
        self.clean = {part: values[rows] for part, rows in split.rows.items()}
        self.hidden: dict[str, np.ndarray] = {}
        self.unseen: UnseenNodes | None = None
        unseen = self._hide(settings.hide) if settings.hide else np.zeros(1, bool)
        self.dtype: type[np.floating] = np.float64
        self._refuse_empty_parts()
        if not self._needs_float64(values):
            self.dtype = np.float32
            self.clean = {part: x.astype(np.float32) for part, x in self.clean.items()}
        if source.weights is None:
            origin = "none given, so built from correlations in the training part"
            self.source = replace(source, weights=self._correlation_graph(), graph_origin=origin)
        if settings.hide:
            self._imitate(unseen)
        self.interference: Interference | None = None
        self.channel_sigmas: list[float] | None = None
        self._adjacency = self.source.adjacency
        self._deviations = faults.deviations(self.clean["train"]) if settings.faults else np.ones(1)
        self.noise = self._noise()
        self.filled = self.blurred = self._filled("train", self.clean["train"])
        self._fixed: Sequence[chain.Step] = ()
        if steps:
            sample = self._shaped(self.filled.T[split.runs("train")[0]])
            count = chain.deterministic(steps, sample, self._graph)
            self._fixed = () if task.hides else steps[:count]
        self.drawn = steps[len(self._fixed) :]
        degraded = self._degraded("train", self.clean["train"])
        if task.blurs or self._fixed:
            self.blurred = degraded
        self.means = torch.from_numpy(self.clean["train"]).nanmean(0).nan_to_num()[:, None]
        self._undrawn = noisy = degraded.T.contiguous().numpy()
        if not split.fresh_noise:
            noisy = self._add_noise("train", noisy)
        self._training = {"clean": self.filled.T.contiguous(), "noisy": torch.from_numpy(noisy)}
        if (missing := np.isnan(self.clean["train"])).any() or settings.hide:
            known = torch.from_numpy(~missing)
            self._training |= {"known": known, "observed": known, "scored": known}
        if (recorded := self._recorded("train")) is not None and np.isnan(recorded).any():
            self._training["observed"] = torch.from_numpy(~missing & ~np.isnan(recorded))
        self.faulty = bool(settings.faults or task.hides or self.drawn)
        self._epoch: tuple[int, dict[str, Tensor]] = -1, {}
        self.level, self.shares = self._levels()

    def training(self, epoch: int) -> dict[str, Tensor]:
        """The training part as an epoch degrades it, drawn whole because runs outlast windows."""
        epoch = epoch if self._split.fresh_noise else 0
        if self._epoch[0] != epoch:
            drawn, key = dict[str, Tensor](), len(PARTS) + epoch
            if self.faulty:
                series = self._draw("train", key)
                drawn["observed"] = torch.from_numpy(~np.isnan(series.values + self.clean["train"]))
                drawn["faulty"] = torch.from_numpy(series.faulty)
                noisy = self._filled("train", series.values)
                drawn["noisy"] = noisy.T.to(self.filled).contiguous()
            if self.task.picks_cells:
                everywhere = torch.ones_like(self._training["clean"], dtype=torch.bool)
                hidden = ~(self._training | drawn).get("observed", everywhere)
                drawn["scored"] = torch.from_numpy(self._scored("train", hidden.numpy(), key))
            self._epoch = epoch, drawn
        return self._training | self._epoch[1]

    def scored(self, part: str) -> tuple[np.ndarray, np.ndarray]:
        """A part, always degraded alike, and its clean values with NaN where none is scored."""
        key, clean = PARTS.index(part), self.clean[part]
        noisy = self._draw(part, key).values.astype(self.dtype)
        if self.task.picks_cells:
            clean = np.where(self._scored(part, np.isnan(noisy), key), clean, np.nan)
        return noisy, clean

    def _draw(self, part: str, key: int) -> faults.FaultySeries:
        """A part under all its degradations, but for the noise that training adds to each batch."""
        clean, recorded, training = self.clean[part], self._recorded(part), key >= len(PARTS)
        # Whatever mixes cells must not get the hidden ones, so they are chosen first.
        usual = type(self.task).hide is Impute.hide  # it continues the stream of the faults
        early = self.task.hides and (self._problem.steps or self.task.blurs or not usual)
        if early:
            hidden = self._hidden(part, key, np.random.default_rng([self.settings.seed, key, 4]))
            values = self._degraded(part, np.where(hidden, np.nan, clean)).T.contiguous().numpy()
        else:
            values = self._undrawn if training else self._degraded(part, clean).T.numpy()
        values = self._through(self.drawn, part, values, self._seed(key, 5))
        if not (training and self._split.fresh_noise):
            values = self._add_noise(part, values)
        if not training:
            values[np.isnan(clean if recorded is None else recorded)] = np.nan
        random = np.random.default_rng([self.settings.seed, key, 2])
        series = faults.simulate(values, self.settings.faults or (), random, self._deviations)
        if self.task.hides:
            series.values[hidden if early else self._hidden(part, key, random)] = np.nan
        if training and not self.settings.hide and np.isnan(series.values).any():
            series.values[np.isnan(clean)] = np.nan  # or the lines across real gaps would tell
        return series

    def _hidden(self, part: str, key: int, random: np.random.Generator) -> np.ndarray:
        clean = self.clean[part]
        if self.settings.hide:
            if part != "train":
                return self.hidden[part]
            return self._imitation.draw(clean.shape, random) & self._may_hide
        mask = self._problem.hide(self._shaped(clean), self._seed(key, 6), random)
        return mask.flatten(1).numpy()

    def _scored(self, part: str, hidden: np.ndarray, key: int) -> np.ndarray:
        clean = self.clean[part]
        mask = self._problem.scored(self._shaped(clean), self._shaped(hidden), self._seed(key, 7))
        scored = mask.flatten(1).numpy() & ~np.isnan(clean)
        if self.unseen and part != "test":  # training draws its own, window by window
            return scored & ~np.isnan(self.clean["train"]).all(0)
        # By chance, a later epoch may have nothing to learn from.
        if not scored.any() and key <= len(PARTS):
            raise self._problem.nothing_scored(part)
        return scored

    def _hide(self, hide: str) -> np.ndarray:
        """Choose the hidden readings, and return the mask of the sensors that are never seen."""
        given, pattern = self.source.hidden, split_hiding(hide)
        if pattern and pattern[0] == "nodes":
            given = hiding.nodes(pattern[1], self.source.shape, self.settings.seed)
        for index, (part, clean) in enumerate(self.clean.items()):
            if given is not None:
                self.hidden[part] = given[self._split.rows[part]]
                continue
            assert pattern is not None
            # RandomState, unlike Generator, promises the same stream in every NumPy release.
            random = np.random.RandomState([self.settings.seed, index, 3])
            shapes = (clean[rows].shape for rows in self._split.segments(part))
            self.hidden[part] = np.concatenate([hiding.draw(pattern, x, random) for x in shapes])
        scored = {part: mask & ~np.isnan(self.clean[part]) for part, mask in self.hidden.items()}
        if not scored["test"].any():
            steps = self._split.rows["test"]
            raise DmpjnetError(
                f"No reading is hidden in the test part, steps {steps[0]:,} to {steps[-1]:,}, so "
                "there is nothing to score. Hide some there, or change --fractions."
            )
        self.clean["train"][self.hidden["train"]] = np.nan
        if scored["train"].any() and np.isnan(self.clean["train"]).all():
            raise DmpjnetError(
                "Every reading to train on is hidden. A mask is True at the cells to hide."
            )
        visible = {x: (~np.isnan(self.clean[x]) & ~self.hidden[x]).any(0) for x in PARTS}
        # With a graph to go by, so is one that the mask shows only after the training part.
        late = scored["train"].any(0) & (self.source.weights is not None)
        return scored["test"].any(0) & ~visible["train"] & (late | ~visible["test"])

    def _imitate(self, unseen: np.ndarray) -> None:
        """Get ready to hide more in training, as the scored mask does, and in validation."""
        seed, others = self.settings.seed, np.concatenate(list(self.hidden.values()))
        others[:, unseen] = False
        seen = ~np.isnan(self.clean["train"]).all(0)
        # The patterns hide each sensor by itself.
        self._imitation = hiding.Imitation(others, None if self.source.hidden is None else seen)
        self._may_hide = np.ones_like(unseen)
        # A user's mask may be for the test part alone.
        if not (self.hidden["val"] & ~np.isnan(self.clean["val"]) & ~unseen).any():
            generator = np.random.default_rng([seed, PARTS.index("val"), 3])
            self.hidden["val"] = self._imitation.draw(self.clean["val"].shape, generator)
        if unseen.any():
            from dmpjnet.datamodules.unseen_nodes import UnseenNodes

            self.unseen = UnseenNodes(self.source, unseen, seen, seed)
            self.hidden["val"] = self.hidden["val"] | unseen | self.unseen.validating
            self._may_hide = ~self.unseen.validating

    def _refuse_empty_parts(self) -> None:
        for part, clean in self.clean.items():
            recorded = self._recorded(part)
            if np.isnan(clean if recorded is None else clean - recorded).all():
                raise DmpjnetError(
                    f"{self.settings.data} has no readings in its {part} part. Cut the empty "
                    "stretch out, or change --steps."
                )

    def _needs_float64(self, values: np.ndarray) -> bool:
        channels = self._channels(values)
        for size in (precision.largest(x).max() for x in channels):
            if size and not 1 / _MOST_SIZE < size < _MOST_SIZE:
                raise DmpjnetError(
                    f"{self.settings.data} has readings of up to {size:.3g}, and models take sizes "
                    f"from {1 / _MOST_SIZE:g} to {_MOST_SIZE:g}. Change its units, or name a code "
                    "for no reading with --missing."
                )
        training = self._channels(self.clean["train"])
        return any(map(precision.needs_float64, channels, training, self._sigmas()))

    def _correlation_graph(self) -> csr_array:
        training = self.clean["train"]
        if self.source.channels:  # each channel counts alike, as further steps of the nodes
            scaled = np.ma.masked_invalid(training).anom(0) / faults.deviations(training)
            training = np.concatenate(self._channels(scaled.filled(np.nan)))
        return graphs.from_correlations(training, sparse=True)

    def _channels(self, series: np.ndarray) -> list[np.ndarray]:
        return [series[:, first :: self.source.width] for first in range(self.source.width)]

    def _noise(self) -> noise.GaussianNoise:
        sigmas = self._sigmas()
        sigma = sigmas[0] if len(set(sigmas)) == 1 else _rms(sigmas)
        if self.settings.sigma is not None:
            # Rescaling by rounding errors would change the settings of a run that is repeated.
            if not np.isclose(sigma, self.settings.sigma, rtol=1e-9, atol=0):
                sigmas = [self.settings.sigma * share for share in _shares(sigmas)]
            sigma = self.settings.sigma
        if self.source.channels:
            self.channel_sigmas = sigmas
        if self.source.noisy is not None:
            return noise.RecordedNoise(float(sigma))
        each = noise.GaussianNoise(float(sigma))
        kind, adjacency = self.settings.interference, self._adjacency
        assert adjacency is not None
        if kind in KINDS and self._split.window:
            self.interference = KINDS[kind](adjacency, self._split.window)
            each = noise.PeriodicInterference(each.sigma, self.interference)
        elif kind:
            each = noise.RandomInterference(each.sigma, interference.KINDS[kind](adjacency))
        if self.source.channels:
            return noise.ChannelNoise(each.sigma, each, _shares(sigmas))
        return each

    def _sigmas(self) -> list[float]:
        """Each channel's noise. It defaults as the data module's docstring says."""
        settings, training, width = self.settings, self.clean["train"], self.source.width
        if settings.channel_sigmas:
            if len(settings.channel_sigmas) != width:
                raise DmpjnetError(
                    f"There are {len(settings.channel_sigmas)} noise levels, but the channels of "
                    f"{settings.data} number {width}. Give one for each."
                )
            return [float(sigma) for sigma in settings.channel_sigmas]
        if settings.sigma is not None:
            return [settings.sigma] * width
        degraded = self._problem.steps and not settings.interference
        if not self.task.denoises or settings.faults or degraded:
            return [0.0] * width
        if (recorded := self._recorded("train")) is not None:
            return [float(np.sqrt(np.nanmean(x**2))) for x in self._channels(recorded - training)]
        exact = np.ma.masked_invalid(training.astype(float, copy=False))
        variances = (x.var(0).mean() for x in self._channels(exact))
        halves = (0.5 * np.sqrt(np.ma.filled(variance, 0)) for variance in variances)
        return [self.source.sigma or float(f"{half or 1:.2g}") for half in halves]

    def _levels(self) -> tuple[float, list[float]]:
        levels = self.channel_sigmas or [self.noise.sigma]
        if not self.faulty:
            return self.noise.sigma, _shares(levels)
        wrong = (self.training(0)["noisy"] - self._training["noisy"]).square()
        powers = (wrong[:, first :: len(levels)].mean() for first in range(len(levels)))
        levels = [float((x**2 + power).sqrt()) for x, power in zip(levels, powers, strict=True)]
        return _rms(levels), _shares(levels)

    def _recorded(self, part: str) -> np.ndarray | None:
        """A part of the `noisy` copy, if there is one."""
        noisy = self.source.noisy
        return None if noisy is None else noisy[self._split.rows[part]].astype(self.dtype)

    def _degraded(self, part: str, clean: np.ndarray) -> Tensor:
        """A part as (sensor, time) without gaps, lacking only the degradations that are drawn."""
        if (recorded := self._recorded(part)) is not None:
            return self._filled(part, recorded)
        filled = self._filled(part, clean)
        if blur := self._problem.blur:
            runs = (filled[:, rows].numpy() for rows in self._split.runs(part))
            blurred = [blur.along((-1,), run, self.dtype) for run in runs]
            filled = torch.from_numpy(np.concatenate(blurred, 1))
        seed = self._seed(PARTS.index(part), 8)
        values = self._through(self._fixed, part, filled.T.numpy(), seed)
        return torch.from_numpy(values).T.contiguous()

    def _through(
        self, steps: Sequence[chain.Step], part: str, values: np.ndarray, seed: int
    ) -> np.ndarray:
        """Degrade each run of consecutive steps by itself."""
        if not steps:
            return values
        runs, random = self._split.runs(part), np.random.default_rng(seed)
        seeded = zip(runs, random.integers(2**62, size=len(runs)).tolist(), strict=True)
        signal, gaps = self._shaped(values), self._shaped(np.isnan(self.clean[part]))
        each = [chain.apply(steps, signal[x], own, self._graph, 0, gaps[x]) for x, own in seeded]
        return torch.cat(each).flatten(1).contiguous().numpy()

    def _shaped(self, series: np.ndarray | Tensor) -> Tensor:
        return torch.as_tensor(series).reshape(-1, *self.source.shape[1:]).contiguous()

    def _graph(self, signal: Tensor) -> Tensor:
        """The adjacency as a degradation gets it: dense, unless it is too large."""
        assert self._adjacency is not None
        edges = self._adjacency.tocoo()
        given: Any = np.stack(edges.coords), edges.data, edges.shape
        graph = torch.sparse_coo_tensor(*given, dtype=signal.dtype, check_invariants=False)
        return graph.coalesce() if len(graph) > graphs.MAX_DENSE_NODES else graph.to_dense()

    def _seed(self, *key: int) -> int:
        return int(np.random.default_rng([self.settings.seed, *key]).integers(2**62))

    def _filled(self, part: str, values: np.ndarray) -> Tensor:
        """A part as (sensor, time), with the gaps of each segment bridged.

        A sensor with no reading in a segment gets its mean there, or else that of its channel.
        """
        series, width = torch.from_numpy(values).T, self.source.width
        usual = torch.stack([series[first::width].nanmean() for first in range(width)])
        means = series.nanmean(1)
        means = means.where(~means.isnan(), usual.nan_to_num().repeat(len(series) // width))
        segments = (series[:, rows] for rows in self._split.segments(part))
        filled = (
            torch.where(x.isnan().all(1, keepdim=True), means[:, None], interpolate_gaps(x))
            for x in segments
        )
        return torch.cat(list(filled), 1)

    def _add_noise(self, part: str, series: np.ndarray) -> np.ndarray:
        return self.noise.fixed(series, self.settings.seed, PARTS.index(part), dtype=self.dtype)


def _rms(values: list[float]) -> float:
    return float(np.sqrt(np.mean(np.square(values))))


def _shares(levels: list[float]) -> list[float]:
    """Each level over the root mean square of all."""
    whole = _rms(levels)
    return [level / whole if len(set(levels)) > 1 else 1.0 for level in levels]
