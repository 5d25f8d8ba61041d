"""Give the filling of an outage the shape of the sensor's usual day.

With all sensors down, the model sees a faint daily cycle only in its one window, and draws too
little of it.
"""

import numpy as np
from scipy import ndimage

from dmpjnet.formats.series.clock import Clock
from dmpjnet.restoring.thresholds.estimates import UsualDay


def with_usual_day(x: np.ndarray, filled: np.ndarray, down: np.ndarray, clock: Clock) -> np.ndarray:
    """Return a channel's filling, with what it lacks of that shape added where all are `down`."""
    day, result = clock.day or 0, filled.copy()
    for part in clock.segments if day >= UsualDay.min_steps else ():
        gaps = down[part] & np.isnan(x[part])
        if gaps.any() and np.sum(~np.isnan(x[part])) >= UsualDay.min_days * day:
            shape = _less_bridge(_profile(x[part], filled[part], day), gaps)
            drawn = _less_bridge(filled[part], gaps) @ shape / (shape @ shape or 1)
            result[part][gaps] += np.clip(UsualDay.share - drawn, 0, UsualDay.share) * shape
    return result


def _profile(x: np.ndarray, filled: np.ndarray, day: int) -> np.ndarray:
    """Return the mean departure from the day's level at each time of day, over the days around."""
    departures = np.append(x - ndimage.uniform_filter1d(filled, day), [np.nan] * (-len(x) % day))
    days = departures.reshape(-1, day)
    total, count = (
        ndimage.uniform_filter1d(part, UsualDay.days, 0, mode="constant") * UsualDay.days
        for part in (np.nan_to_num(days), 1.0 - np.isnan(days))
    )
    return (total / np.maximum(count, 1)).ravel()[: len(x)]


def _less_bridge(series: np.ndarray, gaps: np.ndarray) -> np.ndarray:
    """Return how far it lies, in the gaps, from a straight line across each."""
    return series[gaps] - np.interp(np.flatnonzero(gaps), np.flatnonzero(~gaps), series[~gaps])
