"""How wrong a filled value may be."""

import numpy as np

_PRIOR_CELLS = 30  # hidden readings that a sensor needs before its own errors count for half
_TRUSTED_STEPS = 48  # how far a lone sensor's rhythm is followed into a gap


def in_gaps(series: np.ndarray) -> np.ndarray:
    """The variance of each missing value, given only its sensor's nearest reading on each side."""
    variance = np.zeros_like(series)
    length = series.shape[1]
    lags = np.unique(np.geomspace(1, max(1, length // 2), 16).astype(int))
    for row, out in zip(series, variance, strict=True):
        missing = np.isnan(row)
        if not missing.any() or missing.all() or not (spread := np.nanvar(row)):
            continue
        squares = [(row[lag:] - row[:-lag]) ** 2 for lag in lags]
        halves = [np.nansum(s) / n / 2 if (n := np.isfinite(s).sum()) else 0 for s in squares]
        alike = np.clip(1 - np.maximum.accumulate(halves) / spread, 0, 1 - 1e-9)
        before, after = _distances(missing)
        left, right, across = (
            np.interp(steps, lags, alike, right=0) for steps in (before, after, before + after)
        )
        explained = (left**2 + right**2 - 2 * left * right * across) / (1 - across**2)
        # Smooth signals break the exponential decay that this formula is exact for.
        floor = np.minimum(1 - left, 1 - right) / 4
        out[missing] = spread * np.clip(1 - explained, floor, 1)
    return variance


def skill(errors: np.ndarray, expected: np.ndarray, hidden: np.ndarray) -> np.ndarray:
    """Each sensor's squared errors on `hidden` readings, over what `in_gaps` expected there."""
    made, foreseen, count = errors.sum(1), expected.sum(1), hidden.sum(1)
    overall = made.sum() / foreseen.sum() if foreseen.sum() else 1.0
    own = np.divide(made, foreseen, out=np.ones_like(made), where=foreseen > 0)
    return (count * own + _PRIOR_CELLS * overall) / (count + _PRIOR_CELLS)


def weigh(
    series: np.ndarray, filled: np.ndarray, skills: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """A filling and its variance. Far from all readings, the mean is the best guess there is."""
    variance, missing = in_gaps(series), np.isnan(series)
    outage = missing.mean(0) > 0.9
    for node in np.flatnonzero(missing.any(1)):
        gap, spread = missing[node], np.nanvar(series[node]) or 1.0
        unknown, alone = variance[node, gap] / spread, outage[gap]
        near = 1 / (1 + (np.minimum(*_distances(gap)) / _TRUSTED_STEPS) ** 2)
        trust = np.where(alone, np.maximum(near, 1 - unknown), 1)
        mean = np.nanmean(series[node])
        filled[node, gap] = mean + trust * (filled[node, gap] - mean)
        factor = np.where(alone, skills[node] + (1 - skills[node]) * unknown, skills[node])
        variance[node, gap] = np.minimum(variance[node, gap] * factor, 2 * spread)
    return filled, variance


def _distances(missing: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each missing step, the steps back to a reading and on to one; infinite if none."""
    known = np.concatenate([[-np.inf], np.flatnonzero(~missing), [np.inf]])
    steps = np.flatnonzero(missing)
    after = known.searchsorted(steps)
    return steps - known[after - 1], known[after] - steps
