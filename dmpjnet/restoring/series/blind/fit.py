"""Restore a series with no clean data, by weighing a few estimates with Stein's risk estimate."""

from dataclasses import dataclass

import numpy as np

from dmpjnet.restoring.series.blind import estimators, gaps, noise

MIN_STEPS = 8
_PROBES, _NUDGE = 3, 0.05
_FREEDOM = 0.25  # how far, as a deviation, a weight may plausibly lie from its default
_OPTIMISM = 1.35  # the divergence misses patterns too weak to detect; measured on validation data
_LEVEL_ERROR = 0.01  # the relative error of an estimated noise variance


@dataclass(frozen=True)
class Restoration:
    """A restored (node, time) series, and what was found on the way."""

    values: np.ndarray
    #: Each sensor's noise deviation; NaN for a sensor with no readings.
    sigma: np.ndarray
    #: The expected mean squared error where there were readings.
    error: float
    spikes: int


def restore_series(
    series: np.ndarray, sigma: float | None = None, adjacency: np.ndarray | None = None
) -> Restoration:
    """Denoise and fill a (node, time) series of at least `MIN_STEPS` steps."""
    restored, levels = np.full_like(series, np.nan), np.full(len(series), np.nan)
    alive = ~np.isnan(series).all(1)
    if not alive.any():
        return Restoration(restored, levels, np.nan, 0)
    y = series[alive]
    spikes = noise.find_spikes(gaps.interpolate(y), ~np.isnan(y)) & (sigma != 0)
    known = ~np.isnan(y) & ~spikes
    y = gaps.fill_gaps(np.where(known, y, np.nan))
    level = noise.series_noise(y, known) if sigma is None else np.full(len(y), sigma)
    noisy = (level > 0) & (np.ptp(y, axis=1) > 0)
    error = 0.0
    if noisy.any():
        chosen = np.flatnonzero(alive)[noisy]
        neighbours = None if adjacency is None else _averaging(adjacency[np.ix_(chosen, chosen)])
        scale = level[noisy, None]
        estimate, risk = _denoise(y[noisy] / scale, known[noisy], neighbours)
        y[noisy] = estimate * scale
        error = float(np.sum(risk * level[noisy] ** 2) / len(y))
    restored[alive], levels[alive] = y, level
    # A sensor with no readings gets the mean of its neighbours, or else of all sensors.
    links = np.zeros((len(series), len(y))) if adjacency is None else adjacency[:, alive]
    restored[~alive] = _averaging(links[~alive] + 1e-9) @ y
    return Restoration(restored, levels, error, int(spikes.sum()))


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
    terms, defaults = estimators.terms(y + dither, neighbours)
    divergences, doubt = np.zeros((len(terms), len(y))), np.zeros((len(terms), len(terms)))
    for _ in range(_PROBES):
        # The patterns are fitted to the same noise, so the divergence is measured through it all.
        probe = random.choice([-1.0, 1.0], y.shape) * known
        response = (estimators.terms(y + dither + _NUDGE * probe, neighbours)[0] - terms) / _NUDGE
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
        terms = (terms + estimators.terms(y - dither, neighbours)[0]) / 2
    # For an estimate near the posterior mean, the error is the divergence (Tweedie's formula).
    spent = max(weights @ divergences, defaults @ divergences, key=np.sum)
    risk = np.clip(_OPTIMISM * (spent + 1) / known.sum(1), 0, 1)
    return mean + np.tensordot(weights, terms, 1), risk
