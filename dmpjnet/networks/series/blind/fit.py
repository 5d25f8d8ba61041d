"""Restore a series with no clean data, by weighing a few estimates with Stein's risk estimate."""

from dataclasses import dataclass

import numpy as np

from dmpjnet.networks.series.blind import cycles, estimators, gaps, noise
from dmpjnet.networks.series.blind.spectra import principal_axes

MIN_STEPS = 8
_FAINTEST = 1e-6  # of the spread; fainter noise is none
_REACH = 4.0  # noise deviations that a reading may be moved by
_PROBES, _NUDGE = 3, 0.05
_FREEDOM = 0.25  # how far, as a deviation, a weight may plausibly lie from its default
_OPTIMISM = 1.35  # the divergence misses patterns too weak to detect; measured on validation data
_LEVEL_ERROR = 0.01  # the relative error of an estimated noise variance


@dataclass(frozen=True)
class Restoration:
    """A restored (node, time) series. A sensor with no readings is NaN throughout."""

    values: np.ndarray
    #: The expected squared error of each value.
    variance: np.ndarray
    #: Each sensor's noise deviation.
    sigma: np.ndarray


def restore_series(
    series: np.ndarray, sigma: np.ndarray, adjacency: np.ndarray | None = None
) -> Restoration:
    """Fill and denoise a (node, time) series whose sensors all have about the same spread.

    `sigma` is each one's noise deviation: NaN to estimate it, and 0 to keep its readings.
    """
    values, variance = np.full((2, *series.shape), np.nan)
    alive = ~np.isnan(series).all(1)
    levels = np.where(alive, sigma, np.nan)
    if not alive.any():
        return Restoration(values, variance, levels)
    known = ~np.isnan(series)
    values[alive], variance[alive] = gaps.fill_gaps(series[alive])
    if (unknown := alive & np.isnan(sigma)).any():
        levels[unknown] = noise.unitless_noise(values[unknown], known[unknown])
        levels[unknown & (levels < _FAINTEST)] = 0
    if (noisy := (levels > 0) & (np.ptp(values, axis=1) > 0)).any():
        neighbours = None if adjacency is None else _averaging(adjacency[np.ix_(noisy, noisy)])
        scale = levels[noisy, None]
        y = values[noisy] / scale
        estimate, risk = _denoise(y, known[noisy], neighbours)
        # Noise is never this large, so what stands out further is mostly real.
        estimate = np.where(known[noisy], estimate.clip(y - _REACH, y + _REACH), estimate)
        values[noisy] = estimate * scale
        variance[noisy] = np.maximum(variance[noisy] - scale**2, risk[:, None] * scale**2)
    return Restoration(values, variance, levels)


def _averaging(weights: np.ndarray) -> np.ndarray:
    return weights / np.maximum(weights.sum(1, keepdims=True), 1e-300)


def _denoise(
    y: np.ndarray, known: np.ndarray, neighbours: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    """The estimate of a signal in unit noise, and each sensor's expected squared error."""
    random = np.random.RandomState(0)
    # Filled gaps get noise too, since the estimators count on it; its sign flips to cancel it.
    dither = np.where(known, 0, random.standard_normal(y.shape))
    mean = y.mean(1, keepdims=True)
    # The strongest patterns show a rhythm even if no single sensor does.
    period = cycles.period_of(principal_axes(y - mean)[:, :2].T @ (y - mean))[0]
    terms, defaults = estimators.terms(y + dither, neighbours, period)
    divergences, doubt = np.zeros((len(terms), len(y))), np.zeros((len(terms), len(terms)))
    for _ in range(_PROBES):
        # The patterns are fitted to the same noise, so the divergence is measured through it all.
        probe = random.choice([-1.0, 1.0], y.shape) * known
        response = (
            estimators.terms(y + dither + _NUDGE * probe, neighbours, period)[0] - terms
        ) / _NUDGE
        divergences += np.einsum("knt,nt->kn", response, probe) / _PROBES
        doubt += response[:, known] @ response[:, known].T * 2 * (1 + 1 / _PROBES) / _PROBES
    basis, divergence = terms[:, known], divergences.sum(1)
    gram = basis @ basis.T
    slope = basis @ (y - mean)[known] - divergence - gram @ defaults
    # SURE's own noise decides how far the weights leave their defaults; free descent overfits.
    doubt += gram + np.outer(divergence, divergence) * _LEVEL_ERROR**2 + 1e-9 * np.eye(len(gram))
    scaled = _FREEDOM**2 * gram
    weights = defaults + scaled @ np.linalg.lstsq(gram @ scaled + doubt, slope, rcond=1e-15)[0]
    if not known.all():
        terms = (terms + estimators.terms(y - dither, neighbours, period)[0]) / 2
    # For an estimate near the posterior mean, the error is the divergence (Tweedie's formula).
    spent = max(weights @ divergences, defaults @ divergences, key=np.sum)
    risk = np.clip(_OPTIMISM * (spent + 1) / known.sum(1), 0, 1)
    return mean + np.tensordot(weights, terms, 1), risk
