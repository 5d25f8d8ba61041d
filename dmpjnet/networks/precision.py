"""Whether float32, in which networks compute, can hold a (time, sensor) series as it is."""

import numpy as np

from dmpjnet.networks import unseen

# Rounding to float32 errs by up to 6e-8 of a reading. These keep that below 0.01% of the
# sensor's standard deviation, and below 0.1% of the noise.
_MOST_DEVIATIONS, _MOST_SIGMAS = 1e3, 1e4
_MOST_UNIT = 1e12  # and its inverse; beyond them, squared errors leave float32's range


def largest(series: np.ndarray) -> np.ndarray:
    """The largest size of each sensor's readings, with no copy of the series."""
    return np.maximum(np.fmax.reduce(series, initial=0), -np.fmin.reduce(series, initial=0))


def needs_float64(series: np.ndarray, training: np.ndarray, sigma: float) -> bool:
    """Whether float32 would lose the noise of one channel, or the variation that `training` has."""
    sizes, spreads = largest(series), unseen.deviations(training)
    if (aside := unseen.find(training, sigma)).any():  # they may come to vary as the others do
        spreads[aside] = 0 if aside.all() else np.median(spreads[~aside])
    coarse = (spreads > 0) & (sizes > _MOST_DEVIATIONS * spreads)
    extreme = sizes.max() > _MOST_UNIT or 0 < spreads.max() < 1 / _MOST_UNIT
    return bool(coarse.any() or extreme or 0 < _MOST_SIGMAS * sigma < sizes.max())
