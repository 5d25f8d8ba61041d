"""Tests of whether something is noise. Each takes one sensor's values without gaps."""

import numpy as np
from scipy import fft, linalg, ndimage

from dmpjnet.formats.columns.runs import inner_range, quantiles
from dmpjnet.restoring.thresholds.verdicts import Noisiness

_QUARTERS = 4


def white_share(x: np.ndarray) -> float:
    """Return the share of the variance that is plainly white noise, or 0 if none is.

    Such noise makes the spectrum of the fast changes flat, and is Gaussian and even.
    """
    # Differences, so that strong slow changes do not leak into the fast ones.
    changes, fast = np.diff(x), np.diff(x, 3)
    if len(x) < Noisiness.min_readings or not np.ptp(fast):
        return 0.0
    angles = 2 * np.pi * fft.rfftfreq(len(changes))[1:]
    power = np.abs(fft.rfft(changes - changes.mean())[1:] / (2 * np.sin(angles / 2))) ** 2
    bands = np.array_split(power[int(Noisiness.slow * len(power)) :], Noisiness.bands)
    # Medians pass over tones, such as a day's harmonics.
    levels = np.log([np.median(band) + 1e-300 for band in bands])
    flat = np.ptp(levels) <= Noisiness.max_slope + Noisiness.chance_slope / np.sqrt(len(bands[0]))
    gaussian = _moment(fast, 4) - 3 <= Noisiness.max_kurtosis
    if not (flat and gaussian and _unevenness(fast, x[2:-1]) <= Noisiness.max_uneven_floor):
        return 0.0
    # The median of a periodogram is its mean times ln 2.
    return float(np.exp(levels.mean()) / np.log(2) / len(changes) / x.var())


def is_like_noise(removed: np.ndarray, x: np.ndarray) -> bool:
    """Tell whether what was `removed` from `x` goes both ways, alike at all times and levels."""
    low, high = inner_range(removed, 1 - Noisiness.outliers)
    if low == high:
        return False
    chance = Noisiness.chance_skew / np.sqrt(len(x))
    balanced = abs(_moment(removed.clip(low, high), 3)) <= Noisiness.max_skew + chance
    return bool(balanced and _unevenness(removed, x - removed) <= Noisiness.max_uneven)


def _moment(x: np.ndarray, order: int) -> float:
    """Return the skewness or the kurtosis. SciPy's take far longer, on checks of their own."""
    scores = (x - x.mean()) / x.std()
    return float(np.mean(scores**2 * scores ** (order - 2)))


def _unevenness(noise: np.ndarray, x: np.ndarray) -> float:
    """Return how much its size varies over time or with the level, less what chance explains."""
    sizes, level = np.abs(noise - np.median(noise)), ndimage.uniform_filter1d(x, Noisiness.level)
    sizes, found = np.minimum(sizes, quantiles(sizes, [Noisiness.outliers])), 0.0
    by_time, by_level = (sizes, len(x) // Noisiness.block), (sizes[level.argsort()], _QUARTERS)
    for ordered, count in (pair for pair in (by_time, by_level) if pair[1] > 1):
        blocks = ordered[: len(x) // count * count].reshape(count, -1)
        excess = blocks.mean(1).var() - Noisiness.alike * sizes.var() / blocks.shape[1]
        found = max(found, np.sqrt(max(0, excess)) / (sizes.mean() + 1e-300))
    return found


def unpredictable(x: np.ndarray) -> float:
    """Return the RMS error with which each reading follows from those on both sides of it.

    White noise cannot be predicted, so it is no larger than this.
    """
    lags = min(Noisiness.lags, len(x) // Noisiness.readings_a_lag)
    if not lags:
        return float(x.std())
    rows = np.lib.stride_tricks.sliding_window_view(x - x.mean(), 2 * lags + 1)
    rows = rows[:: -(-len(rows) // Noisiness.rows)]
    around = rows[:, :lags] + rows[:, :lags:-1]
    misses = rows[:, lags] - around @ linalg.lstsq(around, rows[:, lags])[0]
    return float(np.sqrt(np.mean(misses**2)) * len(rows) / (len(rows) - lags))
