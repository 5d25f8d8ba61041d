"""What the detector and the refiner read. All of it is free of units, and of the sensors' order.

Relations between sensors are worked out here, so that the networks see one sensor at a time.
"""

import numpy as np
from scipy import fft, ndimage

from dmpjnet.networks.base import Rows
from dmpjnet.networks.series.blind.cycles import other_cycles, period_of
from dmpjnet.networks.series.blind.fit import Restoration
from dmpjnet.networks.series.blind.gaps import interpolate
from dmpjnet.networks.series.universal import relations
from dmpjnet.networks.series.universal.relations import NEAREST, local_mean

#: How many tracks and traits the detector and the refiner get.
SIGNS, SIGN_TRAITS = 17, 12
CLUES, CLUE_TRAITS = 25, 54
#: The refiner's first tracks are directions in which the fit may be moved.
DIRECTIONS = 9 + NEAREST
KNOWN, DOUBT = DIRECTIONS, DIRECTIONS + 1
_OCTAVES = 7


def signs(series: np.ndarray, adjacency: np.ndarray | None = None) -> Rows:
    """The detector's evidence, of readings in their own units. Every sensor must have some."""
    known, (low, middle, high) = ~np.isnan(series), _quantiles(series, [0.1, 0.5, 0.9])
    spread = np.maximum(
        (high - low) / 2.56, 0.02 * np.ptp(_quantiles(series, [0.01, 0.99]), axis=0)
    )
    spread = np.where(spread > 0, spread, np.nanstd(series, 1, keepdims=True) + 1e-30)
    x = interpolate(((series - middle) / spread).clip(-1e6, 1e6)).astype(np.float32)
    tame = x.clip(-7, 7)
    moves = _moves(x)
    step = _size(moves, known)
    residual = x - relations.from_others(tame, known)
    residual -= np.median(residual, 1, keepdims=True)
    order, correlations, fitted = relations.nearest(tame, adjacency)
    beside = x - np.sort(fitted, 0)[1:3].mean(0)
    period, rhythm = period_of(tame)
    lively = np.arcsinh(np.abs(moves) / step)
    still, zero = (known & (moves == 0)).astype(np.float32), (series == 0).astype(np.float32)
    sizes = [step, _size(residual, known), _size(_moves(residual), known), _size(beside, known)]
    scaled = [
        x,
        moves / step,
        moves * 2,
        (x - ndimage.median_filter(x, (1, 9), mode="mirror")) / step,
        residual / sizes[1],
        _moves(residual) / sizes[2],
        beside / sizes[3],
        fitted[0],
        x - other_cycles(tame, known, period),
    ]
    company = [lively[order].mean(0), lively.mean(0), (still + zero)[order].mean(0)]
    habits = [other_cycles(track, known, period) for track in (lively, still + zero)]
    tracks = [*(np.arcsinh(track / 2) * known for track in scaled), known, still, zero, *habits]
    tracks += [np.broadcast_to(track * (len(x) > 1), x.shape) for track in company]
    traits = [
        *(np.log(size[:, 0]) / 2 for size in sizes),
        np.arcsinh(((high + low - 2 * middle) / spread)[:, 0]),
        np.log(np.quantile(np.abs(moves), 0.99, axis=1) / step[:, 0] + 0.3),
        np.abs(correlations).max(0),
        np.abs(correlations).mean(0),
        np.sqrt(still.mean(1)),
        np.sqrt(zero.mean(1)),
        np.full(len(x), rhythm),
        np.full(len(x), np.log(len(x)) / 3),
    ]
    return Rows(np.stack(tracks, 1, dtype=np.float32), np.stack(traits, 1, dtype=np.float32))


def clues(
    series: np.ndarray, sigma: np.ndarray, fit: Restoration, adjacency: np.ndarray | None = None
) -> tuple[Rows, np.ndarray]:
    """The refiner's evidence and its unit, for what `restore_series` took and gave."""
    known, estimate = ~np.isnan(series), fit.values.astype(np.float32)
    x = np.where(known, series, estimate).astype(np.float32)
    mean, paired = x.mean(1, keepdims=True), known & np.roll(known, 1, 1)
    unit = np.sqrt(
        _mean(_moves(x) ** 2, paired) / 2 + fit.sigma[:, None] ** 2 / 4 + 0.02**2
    ).astype(np.float32)
    others = relations.from_others(x, known)
    residual = x - others
    order, correlations, fitted = relations.nearest(x, adjacency)
    period, rhythm = period_of(estimate)
    near = fitted.mean(0)

    def bridged(track: np.ndarray) -> np.ndarray:
        return interpolate(np.where(known, track, np.nan))

    directions = [
        bridged(x) - estimate,
        others - estimate,
        *(fitted - estimate),
        (others + bridged(residual) - estimate) * ~known,
        (near + bridged(x - near) - estimate) * ~known,
        local_mean(residual, known, 2.0),
        local_mean(residual, known, 12.0),
        other_cycles(residual, known, period),
        mean + other_cycles(x - mean, known, period) - estimate,
        relations.smoothed(estimate, 2.5) - estimate,
    ]
    tracks = [
        *(direction / unit for direction in directions),
        known,
        np.log(np.sqrt(fit.variance) / unit + 0.05),
        estimate - mean,
        _moves(estimate) / unit,
        np.log1p(depth(known)),
        *known[order],
        np.broadcast_to(known.mean(0), x.shape),
        np.broadcast_to(np.sqrt(((_moves(x) / unit) ** 2).mean(0)), x.shape),
        ((x - estimate) / unit)[order].mean(0) * (len(x) > 1),
    ]
    rough = _moves(residual)
    rough /= np.sqrt(_mean(rough**2, paired)) + 1e-6
    calm = np.abs(rough) - _mean(np.abs(rough), paired)
    standard = (x - mean) / (x.std(1, keepdims=True) + 1e-6)
    own = np.hstack(
        [
            _octaves(x - mean),
            _octaves(residual * known),
            np.log(unit) / 2,
            np.log(fit.sigma[:, None] / unit + 0.1),
            np.log(_mean(rough**4, paired) / 3 + 0.1),
            5 * _mean(calm * np.roll(calm, 3, 1), paired),
            np.arcsinh(np.abs(_mean(standard**3, known))),
            np.sqrt(_mean(_moves(x) == 0, paired)),
            np.abs(correlations[[0, -1]]).T,
            1 - known.mean(1, keepdims=True),
        ]
    )
    scatter = own[:, [_OCTAVES + 1, _OCTAVES + 4, 2 * _OCTAVES]].std(0)
    shared = [
        *np.median(own, 0),
        *(4 * scatter),
        rhythm,
        np.log(len(x)) / 3,
        np.log(x.shape[1]) - 6,
    ]
    traits = np.hstack([own, np.tile(shared, (len(x), 1)), np.stack([sigma == 0, sigma > 0], 1)])
    return Rows(
        np.stack(tracks, 1, dtype=np.float32).clip(-1e3, 1e3), traits.astype(np.float32)
    ), unit


def _quantiles(series: np.ndarray, shares: list[float]) -> np.ndarray:
    """Like nanquantile, which is many times slower."""
    ranks = np.round(np.outer((~np.isnan(series)).sum(1) - 1, shares)).astype(int)
    return np.take_along_axis(np.sort(series, 1), ranks, 1).T[..., None]


def depth(known: np.ndarray) -> np.ndarray:
    """The steps to the nearest reading."""
    steps = np.arange(length := known.shape[1])
    back, on = (
        steps - np.maximum.accumulate(np.where(x, steps, -length), 1)
        for x in (known, known[:, ::-1])
    )
    return np.minimum(back, on[:, ::-1])


def _moves(x: np.ndarray) -> np.ndarray:
    return np.diff(x, prepend=x[:, :1])


def _mean(x: np.ndarray, where: np.ndarray) -> np.ndarray:
    return (x * where).sum(1, keepdims=True) / np.maximum(where.sum(1, keepdims=True), 1)


def _size(x: np.ndarray, known: np.ndarray) -> np.ndarray:
    """How large values usually are, even if most are zero."""
    usual, large = _quantiles(np.where(known, np.abs(x), np.nan), [0.75, 0.98])
    return np.maximum(usual, 0.1 * large) + 1e-3


def _octaves(x: np.ndarray) -> np.ndarray:
    """The log of the power in each octave, fastest first."""
    power, length = fft.dct(x, norm="ortho") ** 2, x.shape[1]
    bands = [slice(length >> (k + 1), max(1, length >> k)) for k in range(_OCTAVES)]
    return np.log(np.stack([power[:, band].mean(1) for band in bands], 1) + 1e-4) / 3
