"""`universal` for series."""

from typing import Any

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from dmpjnet.networks.base import BlindNetwork, Graph, Rows, Scene
from dmpjnet.networks.series.blind.fit import MIN_STEPS, Restoration, restore_series
from dmpjnet.networks.series.universal import evidence, kriging, lessons
from dmpjnet.networks.series.universal.refiner import Refiner
from dmpjnet.networks.series.universal.unet import UNet
from dmpjnet.windows import mirror

#: A run of readings is false if each more likely is than not, and their mean logit is high enough.
#: A longer run must be surer, as it is likelier to be a real event and more would be lost with it.
_SURE_OF_ONE, _SURE_OF_MANY, _MANY = 2.2, 5.5, 18
_PRIOR = -4.0  # the logit that the detector starts at
_CELLS = 2**15  # at a time, so that the hidden layers stay in the processor's cache
_WIDER = 1.06  # real networks have more surprises than the training ones
_SEPARATE = 0.85  # of its noise; the fit takes out this much only if the signal is well apart
_DEEPEST = 100  # steps from the nearest reading
_UNMOVED = 0.02  # deviations; a sensor that would change less has no noise to speak of


class UniversalSeries(BlindNetwork):
    """Restores any number of sensors: a detector of false readings, the blind fit, and a refiner.

    `transform` is "none", "fourier" or "fractional"; see `Refiner`.
    """

    def __init__(
        self, graph: Graph, window: int, hidden: int = 32, transform: str = "none"
    ) -> None:
        super().__init__(graph, window)
        self.hop = max(1, 4 * window // 5)
        self.detector = UNet(evidence.SIGNS, evidence.SIGN_TRAITS, 1, max(2, 3 * hidden // 4))
        self.refiner = Refiner(hidden, transform, graph.blank)

    def forward(self, y: Tensor, sigma: Tensor | None = None) -> Tensor:
        levels = [np.nan] * len(y) if sigma is None else sigma.tolist()
        padded = mirror(y, MIN_STEPS, 2)
        restored = [self._restore(*pair) for pair in zip(padded, levels, strict=True)]
        return torch.stack(restored)[..., : y.shape[2]]

    def false_readings(self, series: np.ndarray, adjacency: np.ndarray | None = None) -> np.ndarray:
        """Which readings are faults. Every sensor must have some readings."""
        with torch.no_grad():
            logits = torch.cat(
                [
                    self.detector(*part)[:, 0]
                    for part in self._parts(evidence.signs(series, adjacency))
                ]
            )
        odds = (logits + _PRIOR).cpu().numpy() * ~np.isnan(series)
        runs = ndimage.label(odds > 0, [[0, 0, 0], [1, 1, 1], [0, 0, 0]])[0]
        lengths = np.maximum(np.bincount(runs.ravel()), 1)
        needed = np.interp(lengths, [1, _MANY], [_SURE_OF_ONE, _SURE_OF_MANY])
        return (np.bincount(runs.ravel(), odds.ravel()) > needed * lengths)[runs] & (runs > 0)

    def restore(
        self,
        series: np.ndarray,
        sigma: np.ndarray,
        adjacency: np.ndarray | None = None,
        krige: bool = True,
    ) -> Restoration:
        """As `restore_series`, but refined. With `krige`, its gaps are then filled anew."""
        alive = ~np.isnan(series).all(1)
        if not alive.any() or not (np.isnan(series).any() or sigma.any()):
            return restore_series(series, sigma)
        mean, spread = lessons.standard(series[alive])
        links = None if adjacency is None else adjacency[np.ix_(alive, alive)]
        standard = (series[alive] - mean) / spread
        fit = self._refined(standard, sigma[alive] / spread[:, 0], links)
        if krige:
            fit = kriging.refill(standard, fit)
        (values, variance), levels = (
            np.full((2, *series.shape), np.nan),
            np.full(len(series), np.nan),
        )
        values[alive], variance[alive] = mean + spread * fit.values, spread**2 * fit.variance
        levels[alive] = spread[:, 0] * fit.sigma
        return Restoration(values, variance, levels)

    def _refined(self, x: np.ndarray, given: np.ndarray, links: np.ndarray | None) -> Restoration:
        own = restore_series(x, given, links)
        clues, unit = evidence.clues(x, given, own, links)
        with torch.no_grad():
            change, log_error = (part.double().cpu().numpy() for part in self.refine(clues))
        known = ~np.isnan(x)
        trust = _trust(own, known) * ~(_plainly_noisy(x, own, unit * change)[:, None] & known)
        values = own.values + trust * unit * change
        variance = trust * (unit * np.exp(log_error)) ** 2 + (1 - trust) * own.variance
        taken, left = (
            (part * known).sum(1) / known.sum(1)
            for part in (np.nan_to_num(x - values) ** 2, variance)
        )
        constant = np.fmax.reduce(x, 1) == np.fmin.reduce(x, 1)
        exact = (given == 0) | (np.isnan(given) & (taken < _UNMOVED**2)) | constant
        # The fit's estimate of white noise is the finer one, where that is all there is.
        total = np.sqrt(taken + left)
        level = np.where(
            np.isnan(given) & (np.abs(total - own.sigma) > 0.25 * total), total, own.sigma
        )
        kept = (exact[:, None] & known) | constant[:, None]
        values, variance = np.where(kept, np.nan_to_num(x), values), np.where(kept, 0, variance)
        variance[known] *= _WIDER**2
        return Restoration(values, variance, np.where(exact, 0, level))

    def refine(self, clues: Rows) -> tuple[Tensor, Tensor]:
        """The refiner's outputs for all sensors."""
        changes, errors = zip(*(self.refiner(*part) for part in self._parts(clues)), strict=True)
        return torch.cat(changes), torch.cat(errors)

    @staticmethod
    def digest(scene: Scene) -> tuple[str, Rows]:
        """What a scene teaches: the detector if it marks its false readings, else the refiner."""
        alive = ~np.isnan(scene.damaged).all(1)
        clean, damaged = scene.clean[alive], scene.damaged[alive]
        if scene.false is not None:
            return "signs", lessons.to_detect(clean, damaged, scene.false[alive])
        return "clues", lessons.to_refine(clean, damaged, scene.sigma[alive])

    def loss(self, batch: dict[str, Any], random: torch.Generator) -> tuple[Tensor, Tensor]:
        if "clues" not in batch:
            batch = self._digested(batch)
        # Blurred, the traits cannot serve to recognise the few real networks that there are.
        traits = batch["clues_traits"]
        traits = traits + 0.04 * torch.randn(traits.shape, generator=random).to(traits)
        loss, mse = lessons.refining_loss(self.refiner, batch["clues"], traits)
        logits = self.detector(batch["signs"][:, :-2], batch["signs_traits"])[:, 0] + _PRIOR
        return loss + 5 * lessons.detection_loss(logits, batch["signs"][:, -2:]), mse

    def _digested(self, batch: dict[str, Any]) -> dict[str, Tensor]:
        """The rows of a batch of plain windows."""
        clean = (
            batch["clean"].where(batch["known"], torch.nan) if "known" in batch else batch["clean"]
        )
        noisy = (
            batch["noisy"].masked_fill(batch["missing"], torch.nan)
            if "missing" in batch
            else batch["noisy"]
        )
        false = batch.get("false", torch.zeros_like(clean, dtype=torch.bool))
        found: dict[str, list[Rows]] = {"signs": [], "clues": []}
        padded = (
            mirror(x, MIN_STEPS, 2).cpu().numpy() for x in (clean.double(), noisy.double(), false)
        )
        for truth, damaged, wrong, level in zip(*padded, batch["sigma"].tolist(), strict=True):
            damaged, sigma = np.where(np.isnan(truth), np.nan, damaged), np.full(len(truth), level)
            for scene in (
                Scene(truth, damaged, sigma, wrong),
                Scene(truth, np.where(wrong, np.nan, damaged), sigma),
            ):
                name, rows = self.digest(scene)
                found[name].append(rows)
        return {
            name + suffix: torch.from_numpy(np.concatenate(arrays)).to(self.detector.read.weight)
            for name, rows in found.items()
            for suffix, arrays in zip(("", "_traits"), zip(*rows, strict=True), strict=True)
        }

    def _restore(self, y: Tensor, level: float) -> Tensor:
        series = y.detach().double().cpu().numpy().copy()
        restored = y.new_full(
            y.shape, float(np.nanmean(series)) if np.isfinite(series).any() else 0
        )
        if not (alive := ~np.isnan(series).all(1)).any():
            return restored
        series = series[alive]
        false = self.false_readings(series)
        series[false & ~(false | np.isnan(series)).all(1, keepdims=True)] = np.nan
        mean, spread = lessons.standard(series)
        series, sigma = (series - mean) / spread, level / spread[:, 0]
        fit = restore_series(series, sigma)
        clues, unit = evidence.clues(series, sigma, fit)
        free = (sigma != 0)[:, None] | np.isnan(series)
        start, scale = (
            torch.from_numpy(x).to(y) for x in (mean + spread * fit.values, spread * unit * free)
        )
        restored[torch.from_numpy(alive)] = start + scale * self.refine(clues)[0].to(y)
        return restored

    def _parts(self, found: Rows) -> list[tuple[Tensor, Tensor]]:
        rows, like = max(1, _CELLS // found.tracks.shape[2]), self.detector.read.weight
        tracks, traits = (torch.from_numpy(x).to(like).split(rows) for x in found)
        return list(zip(tracks, traits, strict=True))


def _trust(fit: Restoration, known: np.ndarray) -> np.ndarray:
    """How far to follow the refiner, which has not met overwhelming noise or very long gaps."""
    within_sight = np.clip(3 - 2 * evidence.depth(known) / _DEEPEST, 0, 1)
    return np.clip(3 * (0.9 - np.median(fit.sigma**2)), 0, 1) * within_sight


def _plainly_noisy(x: np.ndarray, fit: Restoration, change: np.ndarray) -> np.ndarray:
    """The sensors whose noise the refiner takes for real jitter, though it is all white."""
    before, after = (np.sqrt(np.nanmean((x - fit.values - part) ** 2, 1)) for part in (0, change))
    return (before > _SEPARATE * fit.sigma) & (after < 0.7 * before)
