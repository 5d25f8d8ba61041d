"""The damage that a run's settings do to the parts of a series. Arrays are (time, sensor)."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from dmpjnet import graphs
from dmpjnet.datamodules import degradations, disturbances, faults, hiding
from dmpjnet.datamodules.series_schemes import ByTime
from dmpjnet.datamodules.source import Source
from dmpjnet.datamodules.splits import PARTS
from dmpjnet.errors import DmpjnetError
from dmpjnet.interference import KINDS, Interference
from dmpjnet.networks import precision
from dmpjnet.settings import DataSettings, split_hiding
from dmpjnet.windows import interpolate_gaps

_MOST_SIZE = 1e30  # of readings, and its inverse: a model keeps their spread in float32


class SeriesDamage:
    """Splits `values` by a scheme, and hides, blurs and adds noise and faults to the parts.

    Attributes:
        clean: Each part. The training part lacks its `hidden` readings, which nothing may learn.
        dtype: float32, or float64 if that would lose the readings' variation or their noise.
        source: The source, with a graph from the training part if it had none.
        filled: The training part as (sensor, time), with its gaps bridged.
        blurred: The same under the blur, if there is one.
        faulty: Whether there is damage beside noise and blur.
        level: The deviation of all the damage, and `shares` that of each channel over it.
    """

    def __init__(
        self, settings: DataSettings, source: Source, scheme: ByTime, values: np.ndarray
    ) -> None:
        self.settings, self.source, self._scheme = settings, source, scheme
        self.clean = {part: values[rows] for part, rows in scheme.rows.items()}
        self.hidden: dict[str, np.ndarray] = {}
        if settings.hide:
            self._hide(settings.hide)
        self.dtype: type[np.floating] = np.float64
        self._refuse_empty_parts()
        if not self._needs_float64(values):
            self.dtype = np.float32
            self.clean = {part: x.astype(np.float32) for part, x in self.clean.items()}
        if source.weights is None:
            origin = "none given, so built from correlations in the training part"
            self.source = replace(source, weights=self._correlation_graph(), graph_origin=origin)
        self.interference: Interference | None = None
        self.channel_sigmas: list[float] | None = None
        self.noise = self._noise()
        self.filled, degraded = self._filled("train", self.clean["train"]), self._degraded("train")
        self.blurred = degraded if settings.task == "deblur" else self.filled
        self.means = torch.from_numpy(self.clean["train"]).nanmean(0).nan_to_num()[:, None]
        noisy = degraded.T.contiguous().numpy()
        if not scheme.fresh_noise:
            noisy = self._add_noise("train", noisy)
        self._training = {"clean": self.filled.T.contiguous(), "noisy": torch.from_numpy(noisy)}
        if (missing := np.isnan(self.clean["train"])).any() or settings.hide:
            known = torch.from_numpy(~missing)
            self._training |= {"known": known, "observed": known, "scored": known}
        if (recorded := self._recorded("train")) is not None and np.isnan(recorded).any():
            self._training["observed"] = torch.from_numpy(~missing & ~np.isnan(recorded))
        own_gaps = ["holes", "gaps"] * (settings.task == "impute" and not settings.hide)
        self._faults = [*(settings.faults or ()), *own_gaps]
        self.faulty = bool(self._faults or settings.hide)
        self._epoch: tuple[int, dict[str, Tensor]] = -1, {}
        self.level, self.shares = self._levels()

    def training(self, epoch: int) -> dict[str, Tensor]:
        """The training part under an epoch's faults, drawn whole because runs outlast windows."""
        if self.faulty and self._epoch[0] != epoch:
            series = self._damaged(self._training["noisy"].numpy(), len(PARTS) + epoch)
            if self.settings.hide:
                series.values[self._imitation.draw(series.values.shape, series.random)] = np.nan
            hidden, known = (
                torch.from_numpy(np.isnan(series.values)),
                self._training.get("known", True),
            )
            drawn = {"observed": ~hidden & known, "faulty": torch.from_numpy(series.false)}
            if self.settings.task == "impute":
                drawn["scored"] = hidden & known
            drawn["noisy"] = self._filled("train", series.values).T.to(self.filled).contiguous()
            self._epoch = epoch, drawn
        return self._training | self._epoch[1]

    def scored(self, part: str) -> tuple[np.ndarray, np.ndarray]:
        """A part under its fixed damage, and its clean values with NaN where none is scored."""
        clean, recorded = self.clean[part], self._recorded(part)
        noisy = self._add_noise(part, self._degraded(part).T.contiguous().numpy())
        noisy[np.isnan(clean if recorded is None else recorded)] = np.nan
        if self._faults:
            noisy = self._damaged(noisy, PARTS.index(part)).values.astype(self.dtype)
        if self.hidden:
            noisy[self.hidden[part]] = np.nan
        if self.settings.task == "impute":  # only what was hidden is scored
            clean = np.where(np.isnan(noisy), clean, np.nan)
        return noisy, clean

    def _hide(self, hide: str) -> None:
        given, pattern = self.source.hidden, split_hiding(hide)
        for index, (part, clean) in enumerate(self.clean.items()):
            if given is not None:
                self.hidden[part] = given[self._scheme.rows[part]]
                continue
            assert pattern is not None
            # RandomState, unlike Generator, promises the same stream in every NumPy release.
            random = np.random.RandomState([self.settings.seed, index, 3])
            shapes = (clean[rows].shape for rows in self._scheme.stretches(part))
            self.hidden[part] = np.concatenate([hiding.draw(pattern, x, random) for x in shapes])
        scored = {part: mask & ~np.isnan(self.clean[part]) for part, mask in self.hidden.items()}
        if not scored["test"].any():
            steps = self._scheme.rows["test"]
            raise DmpjnetError(
                f"No reading is hidden in the test part, steps {steps[0]:,} to {steps[-1]:,}, so "
                "there is nothing to score. Hide some there, or change --fractions."
            )
        self._imitation = hiding.Imitation(np.concatenate(list(self.hidden.values())))
        if not scored["val"].any():  # a user's mask may be for the test part alone
            generator = np.random.default_rng([self.settings.seed, PARTS.index("val"), 3])
            self.hidden["val"] = self._imitation.draw(scored["val"].shape, generator)
        self.clean["train"][self.hidden["train"]] = np.nan
        if scored["train"].any() and np.isnan(self.clean["train"]).all():
            raise DmpjnetError(
                "Every reading to train on is hidden. A mask is True at the cells to hide."
            )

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
        for size in (np.fmax.reduce(np.abs(x), None, initial=0) for x in channels):
            if size and not 1 / _MOST_SIZE < size < _MOST_SIZE:
                raise DmpjnetError(
                    f"{self.settings.data} has readings of up to {size:.3g}, and models take sizes "
                    f"from {1 / _MOST_SIZE:g} to {_MOST_SIZE:g}. Change its units, or name a code "
                    "for no reading with --missing."
                )
        training = self._channels(self.clean["train"])
        return any(map(precision.needs_float64, channels, training, self._sigmas()))

    def _correlation_graph(self) -> np.ndarray:
        training = self.clean["train"]
        if self.source.channels:  # each channel counts alike, as further steps of the nodes
            scaled = np.ma.masked_invalid(training).anom(0) / faults.deviations(training)
            training = np.concatenate(self._channels(scaled.filled(np.nan)))
        return graphs.from_correlations(training)

    def _channels(self, series: np.ndarray) -> list[np.ndarray]:
        return [series[:, first :: self.source.width] for first in range(self.source.width)]

    def _noise(self) -> degradations.GaussianNoise:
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
            return degradations.RecordedNoise(float(sigma))
        noise = degradations.GaussianNoise(float(sigma))
        kind, adjacency = self.settings.interference, self.source.adjacency
        assert adjacency is not None
        if kind in KINDS and self._scheme.window:
            self.interference = KINDS[kind](adjacency, self._scheme.window)
            noise = degradations.InterferingNoise(noise.sigma, self.interference)
        elif kind:
            noise = degradations.DisturbedNoise(noise.sigma, disturbances.KINDS[kind](adjacency))
        if self.source.channels:
            return degradations.ChannelNoise(noise.sigma, noise, _shares(sigmas))
        return noise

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
        if settings.task != "denoise" or settings.faults:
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
        return None if noisy is None else noisy[self._scheme.rows[part]].astype(self.dtype)

    def _degraded(self, part: str) -> Tensor:
        """A part as (sensor, time) without gaps, lacking only the noise that is to be added."""
        if (recorded := self._recorded(part)) is not None:
            return self._filled(part, recorded)
        filled = self._filled(part, self.clean[part])
        if self.settings.task != "deblur":
            return filled
        blur = degradations.GaussianBlur(self.settings.blur or degradations.BLUR_WIDTH, axes=(-1,))
        runs = [blur(filled[:, rows].numpy(), self.dtype) for rows in self._scheme.runs(part)]
        return torch.from_numpy(np.concatenate(runs, 1))

    def _filled(self, part: str, values: np.ndarray) -> Tensor:
        """A part as (sensor, time), with the gaps of each stretch bridged.

        A sensor with no reading in a stretch gets its mean there, or else that of its channel.
        """
        series, width = torch.from_numpy(values).T, self.source.width
        usual = torch.stack([series[first::width].nanmean() for first in range(width)])
        means = series.nanmean(1)
        means = means.where(~means.isnan(), usual.nan_to_num().repeat(len(series) // width))
        stretches = (series[:, rows] for rows in self._scheme.stretches(part))
        filled = (
            torch.where(x.isnan().all(1, keepdim=True), means[:, None], interpolate_gaps(x))
            for x in stretches
        )
        return torch.cat(list(filled), 1)

    def _damaged(self, series: np.ndarray, *key: int) -> faults.Damaged:
        random = np.random.default_rng([self.settings.seed, *key, 2])
        return faults.damage(series, self._faults, random, faults.deviations(self.clean["train"]))

    def _add_noise(self, part: str, series: np.ndarray) -> np.ndarray:
        return self.noise.fixed(series, self.settings.seed, PARTS.index(part), dtype=self.dtype)


def _rms(values: list[float]) -> float:
    return float(np.sqrt(np.mean(np.square(values))))


def _shares(levels: list[float]) -> list[float]:
    """Each level over the root mean square of all."""
    whole = _rms(levels)
    return [level / whole if len(set(levels)) > 1 else 1.0 for level in levels]
