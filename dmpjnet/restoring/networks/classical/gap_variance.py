"""Estimate how wrong a filled value may be."""

import numpy as np

_PRIOR_CELLS = 30  # hidden readings that a sensor needs before its errors count for half
_TRUSTED_STEPS = 48  # how far a rhythm is followed into a gap that all sensors share
_OUTAGE = 0.9  # the share of sensors that are missing in such a gap
_LAGS = 16  # at which the autocorrelation is measured


def from_nearest(series: np.ndarray) -> np.ndarray:
    """Return each gap cell's variance, given only its sensor's nearest reading on each side."""
    variance, missing = np.zeros_like(series), np.isnan(series)
    lags = np.unique(np.geomspace(1, max(1, series.shape[1] // 2), _LAGS).astype(int))
    for row, gaps, out in zip(series, missing, variance, strict=True):
        if not gaps.any() or gaps.all() or not (total := row[~gaps].var()):
            continue
        changes = [(row[lag:] - row[:-lag])[~(gaps[lag:] | gaps[:-lag])] for lag in lags]
        semivariances = [x @ x / max(1, len(x)) / 2 for x in changes]
        correlations = np.clip(1 - np.maximum.accumulate(semivariances) / total, 0, 1 - 1e-9)
        before, after = distances(gaps, np.flatnonzero(gaps))
        left, right, across = np.interp(
            [before, after, before + after], lags, correlations, right=0
        )
        explained = (left**2 + right**2 - 2 * left * right * across) / (1 - across**2)
        # Smooth signals break the exponential decay that this formula is exact for.
        floor = np.minimum(1 - left, 1 - right) / 4
        out[gaps] = total * np.clip(1 - explained, floor, 1)
    return variance


def error_ratios(errors: np.ndarray, expected: np.ndarray, hidden: np.ndarray) -> np.ndarray:
    """Return each sensor's squared errors on `hidden` readings, over those `expected` there."""
    made, foreseen, count = errors.sum(1), expected.sum(1), hidden.sum(1)
    overall = made.sum() / foreseen.sum() if foreseen.sum() else 1.0
    ratios = np.divide(made, foreseen, out=np.ones_like(made), where=foreseen > 0)
    return (count * ratios + _PRIOR_CELLS * overall) / (count + _PRIOR_CELLS)


def faded(
    series: np.ndarray, filled: np.ndarray, ratios: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Fade a filling to the mean far from all readings, and return it with its variance."""
    variance, missing = from_nearest(series), np.isnan(series)
    outage = missing.mean(0) > _OUTAGE
    for node in np.flatnonzero(missing.any(1)):
        gap = missing[node]
        mean, total = series[node, ~gap].mean(), series[node, ~gap].var() or 1.0
        unknown, alone = variance[node, gap] / total, outage[gap]
        near = 1 / (1 + (np.minimum(*distances(gap, np.flatnonzero(gap))) / _TRUSTED_STEPS) ** 2)
        trust = np.where(alone, np.maximum(near, 1 - unknown), 1)
        filled[node, gap] = mean + trust * (filled[node, gap] - mean)
        factor = np.where(alone, ratios[node] + (1 - ratios[node]) * unknown, ratios[node])
        variance[node, gap] = np.minimum(variance[node, gap] * factor, 2 * total)
    return filled, variance


def distances(missing: np.ndarray, steps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return how far these missing steps are from the last reading and the next; inf if none."""
    known = np.concatenate([[-np.inf], np.flatnonzero(~missing), [np.inf]])
    after = known.searchsorted(steps)
    return steps - known[after - 1], known[after] - steps
