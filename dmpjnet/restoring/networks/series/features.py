"""Build the input features of the detector and of the refiner.

A *track* is a feature with a value at each step, and a *trait* has one value for each sensor. None
depends on the units or on the order of the sensors. Relations between sensors are worked out here,
so that the networks see one sensor at a time. Published weights depend on the features' order.
"""

import numpy as np
from scipy import fft, ndimage

from dmpjnet.restoring.networks.classical.cycles import other_cycles, period_of
from dmpjnet.restoring.networks.classical.gaps import interpolate
from dmpjnet.restoring.networks.classical.window import Estimate, Window
from dmpjnet.restoring.networks.examples import Examples
from dmpjnet.restoring.networks.series import relations
from dmpjnet.restoring.networks.series.relations import NEAREST, local_mean

DETECTOR_TRACKS, DETECTOR_TRAITS = 17, 12
#: The refiner's tracks. It moves its estimate along the directions, and only reads the context.
DIRECTIONS = ("to_readings", "to_regression", "to_nearest", "other_directions")
CONTEXT = ("known", "log_error", "other_context")
DIRECTION_TRACKS, CONTEXT_TRACKS, REFINER_TRAITS = 9 + NEAREST, 8 + NEAREST, 54
_OCTAVES = 7


def for_detector(series: np.ndarray, adjacency: np.ndarray | None = None) -> Examples:
    """Build the detector's features from a (node, time) series whose sensors all have readings.

    Returns:
        "detector_tracks", shaped (node, track, time), and "detector_traits", (node, trait).
    """
    known = ~np.isnan(series)
    lowest, low, middle, high, highest = _quantiles(series, [0.01, 0.1, 0.5, 0.9, 0.99])
    # A std that faults do not inflate: a Gaussian's middle four fifths span 2.56 of it.
    std = np.maximum((high - low) / 2.56, 0.02 * (highest - lowest))
    std = np.where(std > 0, std, np.nanstd(series, 1, keepdims=True) + 1e-30)
    x = interpolate(((series - middle) / std).clip(-1e6, 1e6)).astype(np.float32)
    clipped, changes = x.clip(-7, 7), _changes(x)
    residual = x - relations.from_others(clipped, known)
    residual -= np.median(residual, 1, keepdims=True)
    order, correlations, fitted = relations.nearest(clipped, adjacency)
    from_nearest = x - np.sort(fitted, 0)[1:3].mean(0)  # the median of the four
    period, periodicity = period_of(clipped)
    sizes = [_size(track, known) for track in (changes, residual, _changes(residual), from_nearest)]
    step, residual_size, residual_step, nearest_size = sizes
    activity = np.arcsinh(np.abs(changes) / step)
    still, zero = (known & (changes == 0)).astype(np.float32), (series == 0).astype(np.float32)
    departures = [
        x,
        changes / step,
        changes * 2,
        (x - ndimage.median_filter(x, (1, 9), mode="mirror")) / step,
        residual / residual_size,
        _changes(residual) / residual_step,
        from_nearest / nearest_size,
        fitted[0],
        x - other_cycles(clipped, known, period),
    ]
    at_other_sensors = [activity[order].mean(0), activity.mean(0), (still + zero)[order].mean(0)]
    tracks = [*(np.arcsinh(track / 2) * known for track in departures), known, still, zero]
    tracks += [other_cycles(track, known, period) for track in (activity, still + zero)]
    tracks += [np.broadcast_to(track * (len(x) > 1), x.shape) for track in at_other_sensors]
    traits = [
        *(np.log(size[:, 0]) / 2 for size in sizes),
        np.arcsinh(((high + low - 2 * middle) / std)[:, 0]),  # skew
        np.log(np.quantile(np.abs(changes), 0.99, axis=1) / step[:, 0] + 0.3),  # heavy tails
        np.abs(correlations).max(0),
        np.abs(correlations).mean(0),
        np.sqrt(still.mean(1)),
        np.sqrt(zero.mean(1)),
        np.full(len(x), periodicity),
        np.full(len(x), np.log(len(x)) / 3),
    ]
    return {"detector_tracks": _stacked(tracks), "detector_traits": _stacked(traits)}


def for_refiner(window: Window, first: Estimate) -> Examples:
    """Build the refiner's features from a window and its first estimate.

    Returns:
        Each of `DIRECTIONS` and `CONTEXT`, shaped (node, track, time), and "traits", (node, trait).
        "unit", (node, 1), is each sensor's usual change, in which directions and outputs are given.
    """
    known, estimate = window.known, first.values.astype(np.float32)
    x = np.where(known, window.x, estimate).astype(np.float32)
    mean, paired = x.mean(1, keepdims=True), known & np.roll(known, 1, 1)
    unit = _mean(_changes(x) ** 2, paired) / 2 + first.sigma[:, None] ** 2 / 4 + 0.02**2
    unit = np.sqrt(unit).astype(np.float32)
    regression = relations.from_others(x, known)
    order, correlations, fitted = relations.nearest(x, window.adjacency)
    period, periodicity = period_of(estimate)
    residual, near = x - regression, fitted.mean(0)

    def bridged(track: np.ndarray) -> np.ndarray:
        return interpolate(np.where(known, track, np.nan))

    directions = {
        "to_readings": [bridged(x) - estimate],
        "to_regression": [regression - estimate],
        "to_nearest": list(fitted - estimate),
        "other_directions": [
            (regression + bridged(residual) - estimate) * ~known,
            (near + bridged(x - near) - estimate) * ~known,
            local_mean(residual, known, 2.0),
            local_mean(residual, known, 12.0),
            other_cycles(residual, known, period),
            mean + other_cycles(x - mean, known, period) - estimate,
            relations.smoothed(estimate, 2.5) - estimate,
        ],
    }
    tracks = {name: [part / unit for part in parts] for name, parts in directions.items()} | {
        "known": [known],
        "log_error": [np.log(np.sqrt(first.variance) / unit + 0.05)],
        "other_context": [
            estimate - mean,
            _changes(estimate) / unit,
            np.log1p(gap_depth(known)),
            *known[order],
            np.broadcast_to(known.mean(0), x.shape),
            np.broadcast_to(np.sqrt(((_changes(x) / unit) ** 2).mean(0)), x.shape),
            ((x - estimate) / unit)[order].mean(0) * (len(x) > 1),
        ],
    }
    rough = _changes(residual)
    # Clipped, or it would overflow at a sensor that never has two readings in a row.
    rough = (rough / (np.sqrt(_mean(rough**2, paired)) + 1e-6)).clip(-1e6, 1e6)
    volatility = np.abs(rough) - _mean(np.abs(rough), paired)
    standard = (x - mean) / (x.std(1, keepdims=True) + 1e-6)
    of_sensor = {
        "spectrum": _octaves(x - mean),
        "residual_spectrum": _octaves(residual * known),
        "unit": np.log(unit) / 2,
        "noise": np.log(first.sigma[:, None] / unit + 0.1),
        "kurtosis": np.log(_mean(np.square(rough**2), paired) / 3 + 0.1),
        "burstiness": 5 * _mean(volatility * np.roll(volatility, 3, 1), paired),
        "skew": np.arcsinh(np.abs(_mean(standard**2 * standard, known))),
        "repeats": np.sqrt(_mean(_changes(x) == 0, paired)),
        "best_and_worst_correlation": np.abs(correlations[[0, -1]]).T,
        "gaps": 1 - known.mean(1, keepdims=True),
    }
    traits = np.hstack(list(of_sensor.values()))
    scatter = 4 * np.hstack([of_sensor["residual_spectrum"][:, [1, 4]], of_sensor["unit"]]).std(0)
    size = np.log(len(x)) / 3, np.log(x.shape[1]) - 6
    of_network = np.tile([*np.median(traits, 0), *scatter, periodicity, *size], (len(x), 1))
    traits = _stacked([*traits.T, *of_network.T, window.sigma == 0, window.sigma > 0])
    features = {name: _stacked(parts).clip(-1e3, 1e3) for name, parts in tracks.items()}
    return features | {"traits": traits, "unit": unit}


def gap_depth(known: np.ndarray) -> np.ndarray:
    """Return each cell's distance in steps to its sensor's nearest reading."""
    return np.stack([ndimage.distance_transform_cdt(~row) for row in known])


def _stacked(features: list[np.ndarray]) -> np.ndarray:
    return np.stack(features, 1, dtype=np.float32)


def _quantiles(series: np.ndarray, shares: list[float]) -> np.ndarray:
    """Do as nanquantile does, which is many times slower."""
    ranks = np.round(np.outer((~np.isnan(series)).sum(1) - 1, shares)).astype(int)
    return np.take_along_axis(np.sort(series, 1), ranks, 1).T[..., None]


def _changes(x: np.ndarray) -> np.ndarray:
    return np.diff(x, prepend=x[:, :1])


def _mean(x: np.ndarray, where: np.ndarray) -> np.ndarray:
    return (x * where).sum(1, keepdims=True) / np.maximum(where.sum(1, keepdims=True), 1)


def _size(x: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Return how large each row's values usually are, even if most are zero."""
    usual, large = _quantiles(np.where(known, np.abs(x), np.nan), [0.75, 0.98])
    return np.maximum(usual, 0.1 * large) + 1e-3


def _octaves(x: np.ndarray) -> np.ndarray:
    """Return the log of the power in each octave, fastest first."""
    power, length = fft.dct(x, norm="ortho") ** 2, x.shape[1]
    bands = [slice(length >> (k + 1), max(1, length >> k)) for k in range(_OCTAVES)]
    return np.log(np.stack([power[:, band].mean(1) for band in bands], 1) + 1e-4) / 3
