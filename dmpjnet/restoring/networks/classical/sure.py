"""Denoise by weighing a few simple estimates with Stein's unbiased risk estimate (SURE)."""

import numpy as np

from dmpjnet.restoring.networks.classical import cycles, estimators, noise
from dmpjnet.restoring.networks.classical.spectra import principal_axes
from dmpjnet.restoring.networks.classical.window import Estimate, Window
from dmpjnet.restoring.thresholds.estimates import Denoising

_MOST_PROBES, _NUDGE = 3, 0.05  # random probes of the divergence, and their size in noise levels
_PROBED_CELLS = 50_000  # a probe's error averages out over its cells, so large windows need fewer
_WEIGHT_PRIOR = 0.25  # the standard deviation of a weight around its default
_OPTIMISM = 1.35  # the divergence misses patterns too weak to detect; measured on validation data
_LEVEL_ERROR = 0.01  # the relative error of an estimated noise variance


def denoise(window: Window, filled: Estimate, negligible: float = 0.0) -> Estimate:
    """Remove white noise from a window whose gaps are `filled`. Unknown levels are estimated.

    If there is no noise but what was estimated at less than `negligible`, it is left in.
    """
    values, variance, levels = filled.values.copy(), filled.variance.copy(), window.sigma.copy()
    if (unknown := np.isnan(levels)).any():
        levels[unknown] = noise.unitless_noise(values[unknown], window.known[unknown])
        levels[unknown & (levels < Denoising.min_noise)] = 0
    if (levels <= negligible * unknown).all():
        return Estimate(values, np.maximum(variance, levels[:, None] ** 2), levels)
    if (noisy := (levels > 0) & (np.ptp(values, axis=1) > 0)).any():
        neighbours = None
        if window.adjacency is not None:
            weights = window.adjacency[np.ix_(noisy, noisy)]
            neighbours = weights / np.maximum(weights.sum(1, keepdims=True), 1e-300)
        scale, known = levels[noisy, None], window.known[noisy]
        y = values[noisy] / scale
        estimate, risk = _best_blend(y, known, neighbours)
        near = estimate.clip(y - Denoising.max_move, y + Denoising.max_move)
        values[noisy] = np.where(known, near, estimate) * scale
        variance[noisy] = np.maximum(variance[noisy] - scale**2, risk[:, None] * scale**2)
    return Estimate(values, variance, levels)


def _best_blend(
    y: np.ndarray, known: np.ndarray, neighbours: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    """Return the estimate of a signal in unit noise, and each sensor's expected squared error."""
    random = np.random.RandomState(0)
    # Filled gaps get noise too, since the estimators count on it; its sign flips to cancel it.
    dither = np.where(known, 0, random.standard_normal(y.shape))
    mean = y.mean(1, keepdims=True)
    # The strongest patterns show a rhythm even if no single sensor does.
    period = cycles.period_of(principal_axes(y - mean)[:, :2].T @ (y - mean))[0]
    terms, defaults = estimators.terms(y + dither, neighbours, period)
    basis = np.empty((len(terms), y.size))  # one buffer for all probes, as it is large
    divergences, covariance = np.zeros((len(terms), len(y))), np.zeros((len(terms), len(terms)))
    probes = min(_MOST_PROBES, -(-_PROBED_CELLS // y.size))
    for _ in range(probes):
        # The patterns are fitted to the same noise, so the divergence is measured through it all.
        probe = random.choice([-1.0, 1.0], y.shape) * known
        nudged = estimators.terms(y + dither + _NUDGE * probe, neighbours, period)[0]
        for row, divergence, new, old in zip(basis, divergences, nudged, terms, strict=True):
            # The probe is ±1 at readings and 0 in gaps, so this also masks the products below.
            response = np.multiply(new - old, probe / _NUDGE, out=row.reshape(y.shape))
            divergence += response.sum(1) / probes
        covariance += basis @ basis.T * 2 * (1 + 1 / probes) / probes
    for row, term in zip(basis, terms, strict=True):
        np.multiply(term, known, out=row.reshape(y.shape))
    gram, divergence = basis @ basis.T, divergences.sum(1)
    slope = basis @ (y - mean).ravel() - divergence - gram @ defaults
    # SURE's own variance decides how far the weights leave their defaults; free descent overfits.
    covariance += gram + np.outer(divergence, divergence) * _LEVEL_ERROR**2
    scaled = _WEIGHT_PRIOR**2 * gram
    system = gram @ scaled + covariance + 1e-9 * np.eye(len(gram))
    weights = defaults + scaled @ np.linalg.lstsq(system, slope, rcond=1e-15)[0]
    passes = [terms]
    if not known.all():
        passes.append(estimators.terms(y - dither, neighbours, period)[0])
    total = sum(w * term for terms in passes for w, term in zip(weights, terms, strict=True))
    # For an estimate near the posterior mean, the error is the divergence (Tweedie's formula).
    spent = max(weights @ divergences, defaults @ divergences, key=np.sum)
    return mean + total / len(passes), np.clip(_OPTIMISM * (spent + 1) / known.sum(1), 0, 1)
