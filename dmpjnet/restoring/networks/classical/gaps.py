"""Fill gaps from a sensor's own past and future, and from the other sensors."""

import numpy as np
import torch
from scipy import fft, ndimage
from scipy.sparse.linalg import LinearOperator, cg

from dmpjnet.restoring.networks.classical import gap_variance
from dmpjnet.restoring.networks.classical.spectra import principal_axes, smooth_spectrum, smoothed
from dmpjnet.windows import interpolate_gaps

_ROUNDS = 3
_RANKS = (4, 12)
_FEW_SENSORS = 40  # too few for shared patterns to show, and few enough to regress on each
_LAGS, _MEMORY = (0, -2, 2), 12


def interpolate(series: np.ndarray) -> np.ndarray:
    """Fill gaps linearly in time."""
    return interpolate_gaps(torch.from_numpy(series)).numpy()


def fill_gaps(
    series: np.ndarray, wanted: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Return the filled series, and the expected squared error in its gaps.

    Several fillings are blended, by weights fitted on readings that are hidden for the purpose.
    Those also show how much better the blend is than the nearest readings alone would allow.
    They are shaped like the `wanted` gaps, or else like all.
    """
    missing = np.isnan(series)
    if not missing.any():
        return series, np.zeros_like(series)
    hidden = _to_hide(missing, missing if wanted is None else wanted)
    first, *others = (x[hidden] for x in _fillings(np.where(hidden, np.nan, series)))
    changes = np.stack(others, 1) - first[:, None]
    gram = changes.T @ changes
    ridge = (np.trace(gram) / (hidden.sum() + 1) + 1e-300) * np.eye(len(others))
    weights = np.linalg.solve(gram + ridge, changes.T @ (series[hidden] - first))
    errors, expected = np.zeros((2, *series.shape))
    errors[hidden] = (series[hidden] - first - changes @ weights) ** 2
    expected[hidden] = gap_variance.from_nearest(np.where(hidden, np.nan, series))[hidden]
    first, *others = _fillings(series)
    filled = first + np.tensordot(weights, np.array(others) - first, 1)
    ratios = gap_variance.error_ratios(errors, expected, hidden)
    filled, variance = gap_variance.faded(series, filled, ratios)
    return np.where(missing, filled, series), variance


def _to_hide(missing: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Choose readings in runs shaped like `wanted` gaps, and single ones too if those are few."""
    nodes, length = missing.shape
    if nodes <= _FEW_SENSORS:  # each is like no other, so it is tried on its own readings
        hidden = np.roll(wanted, length // 3, 1) & ~missing
        hidden &= hidden.cumsum(1) <= 0.3 * (~missing).sum(1, keepdims=True)
    else:
        hidden = np.roll(wanted, (1, length // 3), (0, 1))
        hidden[::2] &= wanted.mean() < 0.05
    if (count := hidden.sum()) < 200:
        share = min(0.02, max(count, 30) / missing.size)  # or they would outvote the runs
        hidden |= np.random.RandomState(0).random_sample(missing.shape) < share
    hidden &= ~missing
    hidden[(hidden | missing).all(1)] = False
    return hidden


def _fillings(series: np.ndarray) -> list[np.ndarray]:
    """Return the candidates, of which the first is linear interpolation."""
    missing = np.isnan(series)
    straight = interpolate(series)
    mean = np.nanmean(series, 1, keepdims=True)
    # A line between two noisy readings is a poor guess, so the fit starts from local means.
    total, count = smoothed(np.nan_to_num(series), 2.0), smoothed(1.0 - missing, 2.0)
    local = interpolate(np.where(count > 0.2, total / np.maximum(count, 0.2), np.nan))
    local = np.where((count > 0.2).any(1, keepdims=True), local, mean)
    fillings = [straight, local]
    current = np.where(missing, local, series) - mean
    scale = np.diff(current).std(1, keepdims=True)
    scale = np.maximum(scale, 0.3 * scale.mean() + 1e-300)
    current /= scale
    for rank in _RANKS:
        fillings.append(_low_rank(current, missing, rank) * scale + mean)
    if 1 < len(series) <= _FEW_SENSORS:
        current = _regressed(_regressed(current, missing), missing)
        fillings.append(current * scale + mean)
    for _ in range(_ROUNDS):
        current = _most_likely(current, missing)
        fillings.append(current * scale + mean)
    return fillings


def _low_rank(current: np.ndarray, missing: np.ndarray, rank: int) -> np.ndarray:
    """Refill the missing cells from `rank` patterns that all sensors share."""
    axes = principal_axes(current)[:, : min(rank, len(current) // 3)]
    current, axes = current.astype(np.float32), axes.astype(np.float32)
    for _ in range(20 if axes.size else 0):
        level = current.mean(1, keepdims=True)
        centred = current - level
        axes = np.linalg.qr(centred @ (centred.T @ axes))[0]
        np.copyto(current, level + axes @ (axes.T @ centred), where=missing)
    return current


def _regressed(current: np.ndarray, missing: np.ndarray) -> np.ndarray:
    """Refill the missing cells by regression on the other sensors, then and just around then."""
    nodes, length = current.shape
    steps = np.arange(length)
    lagged = [current[:, (steps + lag).clip(0, length - 1)] for lag in _LAGS]
    inputs = np.vstack(lagged)
    updated = current.copy()
    for node in np.flatnonzero(missing.any(1)):
        known, others = ~missing[node], inputs[np.arange(len(inputs)) % nodes != node]
        seen = others[:, known] - (centre := others[:, known].mean(1, keepdims=True))
        gram = seen @ seen.T
        ridge = len(gram) / known.sum() * 0.05 * gram.diagonal() + 1e-9 * gram.max() + 1e-300
        weights = np.linalg.solve(gram + np.diag(ridge), seen @ current[node, known])
        fitted = current[node, known].mean() + weights @ (others - centre)
        # What the others miss at the edges of a gap, they go on missing for a while.
        left = np.where(known, current[node] - fitted, np.nan)
        fading = np.exp(-ndimage.distance_transform_cdt(~known) / _MEMORY)
        updated[node, ~known] = (fitted + fading * interpolate(left[None])[0])[~known]
    return updated


def _most_likely(current: np.ndarray, missing: np.ndarray) -> np.ndarray:
    """Refill the missing cells as is likeliest under a Gaussian with `current`'s joint spectrum."""
    spectrum = fft.dct(current, norm="ortho")
    level = smooth_spectrum((spectrum**2).mean(0)) + 1e-12
    axes = principal_axes(spectrum / level**0.25)
    energy = (axes.T @ spectrum) ** 2
    power = ndimage.uniform_filter1d(smooth_spectrum(energy), 3, axis=0) + 0.05 * level
    power[:2] = smooth_spectrum(energy[:2]) + 0.05 * level
    outside = 1 / power.min(0)  # for directions past the rank, when sensors outnumber steps
    inside, cells = 1 / power - outside, np.flatnonzero(missing)

    def precision(spectrum: np.ndarray, axes: np.ndarray, inside: np.ndarray) -> np.ndarray:
        weighted = axes @ ((axes.T @ spectrum) * inside) + spectrum * outside.astype(axes.dtype)
        return fft.idct(weighted, norm="ortho", overwrite_x=True).take(cells)

    single = axes.astype(np.float32), inside.astype(np.float32)  # ample for a solution to 1%

    def among_missing(values: np.ndarray) -> np.ndarray:
        x = np.zeros(current.shape, np.float32)
        x.put(cells, values)
        return precision(fft.dct(x, norm="ortho", overwrite_x=True), *single)

    operator = LinearOperator((len(cells),) * 2, among_missing, dtype=float)
    with np.errstate(divide="ignore", invalid="ignore"):
        step = cg(operator, precision(spectrum, axes, inside), rtol=0.01, maxiter=30)[0]
    updated = current.copy()
    if np.isfinite(step).all():  # with next to no readings, the system is singular in float32
        updated[missing] -= step
    return updated
