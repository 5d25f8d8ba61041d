"""Estimate the noise of a series."""

import numpy as np
from scipy import fft, ndimage, special

from dmpjnet.restoring.networks.classical.spectra import principal_axes

_QUIET_SHARES, _BLOCK = (0.3, 0.1), 12
_SIGNAL_FALL = 0.6  # real series have at least this much more power in the middle band than on top
_CLIP = 2.5  # deviations at which squares are capped, so that outliers weigh little
_CLIPPED_VARIANCE = special.chdtr(3, _CLIP**2) + _CLIP**2 * special.chdtrc(1, _CLIP**2)


def series_noise(filled: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Return each sensor's noise level, as a standard deviation.

    Noise is what is left of the fastest changes once the other sensors have explained what they
    can, at the quietest times: a signal's own roughness comes and goes, and noise does not.
    """
    order = 4 if known.mean() > 0.97 and filled.shape[1] > 100 else 2
    changes = np.diff(filled, order) / np.sqrt(special.comb(2 * order, order))
    valid = np.asarray(np.lib.stride_tricks.sliding_window_view(known, order + 1, 1).all(-1))
    if valid.sum() < 0.02 * known.sum():
        valid = np.ones_like(valid)
    rough = np.sqrt(_variance(changes, valid))
    live = rough > 1e-9 * rough.max()
    if not live.any():
        return np.zeros(len(filled))
    changes, valid = changes[live] / rough[live, None], valid[live]
    residuals = _unexplained(changes)
    variance = _variance(residuals, valid)
    busyness = _busyness(residuals**2 / np.maximum(variance, 1e-12)[:, None], valid)
    for share in _QUIET_SHARES:
        quiet = valid & (busyness <= np.quantile(busyness, share, axis=1, keepdims=True))
        if (calm := _variance(residuals, quiet)).mean() >= 0.9 * variance.mean():
            break
        variance, valid = np.where(quiet.sum(1) > 10, calm, variance), quiet
    levels = np.zeros(len(filled))
    levels[live] = np.sqrt(_pool(variance * rough[live] ** 2, valid.sum(1)))
    # A sensor that mostly stands still has next to no noise, and must not be divided by that.
    units = np.maximum(levels, 1e-6 * rough.max())[live, None]
    return levels * np.sqrt(_white_share(filled[live] / units, known.mean()))


def unitless_noise(filled: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Run `series_noise` on sensors in any units, each scaled by its step size."""
    steps = np.sqrt(_variance(np.diff(filled), known[:, 1:] & known[:, :-1]))
    steps = np.where(steps > 0, steps, 1)
    return series_noise(filled / steps[:, None], known) * steps


def _variance(values: np.ndarray, valid: np.ndarray) -> np.ndarray:
    """Return each row's variance about zero, with outliers clipped."""
    squares, count = np.where(valid, values**2, 0), np.maximum(valid.sum(1), 1)
    variance = squares.sum(1) / count
    for _ in range(12):
        clipped = np.minimum(squares, _CLIP**2 * variance[:, None])
        variance = clipped.sum(1) / count / _CLIPPED_VARIANCE
    return variance


def _unexplained(changes: np.ndarray) -> np.ndarray:
    """Return each sensor less its regression on the others, fitted on other times."""
    nodes, length = changes.shape
    folds = np.arange(length) // _BLOCK % 4
    residuals = changes.copy()
    for fold in range(4 if length > 4 * _BLOCK else 0):
        rest = changes[:, folds != fold].clip(-4, 4)
        vectors = principal_axes(rest)
        powers = np.mean((vectors.T @ rest) ** 2, 1)
        floor = max(np.median(powers) * min(1, rest.shape[1] / nodes), 1e-6)
        edge = (1 + np.sqrt(2.5 * nodes / rest.shape[1])) ** 2  # what noise alone would reach
        shares = np.where(powers > edge * floor, 1 - floor / np.maximum(powers, floor), 0)
        tested = changes[:, folds == fold]
        leverage = np.minimum(vectors**2 @ shares, 1 - 1e-6)[:, None]
        fitted = (tested - (vectors * shares) @ (vectors.T @ tested)) / (1 - leverage)
        residuals[:, folds == fold] = fitted
    better = (residuals**2).sum(1) < (changes**2).sum(1)
    return np.where(better[:, None], residuals, changes)


def _white_share(whitened: np.ndarray, known_share: float) -> float:
    """Return the share of the estimate that is white. A spectrum that still falls is signal."""
    length = whitened.shape[1]
    spectrum = fft.dct(whitened, norm="ortho")
    upper = np.split(spectrum, [int(0.45 * length), int(0.7 * length)], 1)[1:]
    middle, top = (
        np.mean((_unexplained(b / b.std()) * b.std()) ** 2) / known_share if b.any() else 0
        for b in upper
    )
    chance = 2 * np.sqrt(4 / upper[0].size) + 1 - known_share
    if middle <= top * (1 + chance):
        return 1.0
    return float(np.clip(top - (middle - top * (1 + chance / 2)) / _SIGNAL_FALL, 0.1, 1))


def _busyness(energy: np.ndarray, valid: np.ndarray) -> np.ndarray:
    """Return the local energy at each time, from the other half of the sensors to add no bias."""
    busyness = np.ones_like(energy)
    for half in (0, 1) if len(energy) > 1 else ():
        others = slice(1 - half, None, 2)
        total, count = (
            ndimage.uniform_filter1d(x[others].sum(0, dtype=float), 2 * _BLOCK)
            for x in (np.minimum(energy, 9) * valid, valid)
        )
        busyness[half::2] = (total + 1) / (count + 1)
    return busyness


def _pool(variances: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Draw the sensors' variances together as far as sampling error explains their scatter."""
    error = 7 / np.maximum(counts, 1)  # variance of the log, for overlapping differences
    logs = np.log(np.maximum(variances, 1e-6 * variances.mean() + 1e-300)) + error / 2
    centre = np.average(logs, weights=1 / error)
    scatter = max(0, np.average((logs - centre) ** 2 - error, weights=1 / error))
    trust = scatter / (scatter + error)
    # One odd sensor among many alike hardly moves the scatter, and must keep its own level.
    trust = np.where(np.abs(logs - centre) > 4 * np.sqrt(error), 1, trust)
    return np.exp(centre + trust * (logs - centre))
