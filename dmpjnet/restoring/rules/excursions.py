"""Find long or frequent stays far outside a sensor's range, which upset the rules for spikes."""

import numpy as np

from dmpjnet.formats.columns.runs import Run, inner_range, quantiles, runs_of, step_size
from dmpjnet.restoring.thresholds.faults import Chatter, Excursions


def excursions(x: np.ndarray) -> list[Run]:
    """Return the runs beyond the sensor's range that hold a leap."""
    if len(x) < Excursions.min_readings:
        return []
    body = x[(x >= -_top(-x)) & (x <= _top(x))]
    low, high = inner_range(body, Excursions.tail)
    if high == low or np.mean(body == 0) > Excursions.resting_zeros:
        return []
    reach = Excursions.reach * (high - low)
    outside = (x < low - reach) | (x > high + reach)
    if not outside.any():
        return []
    least = Excursions.min_leap * step_size(x[~outside], Excursions.large_step)
    leaps = np.abs(np.diff(x, prepend=x[0], append=x[-1])) > max(least, reach)
    return [(a, b) for a, b in runs_of(outside) if leaps[a : b + 1].any()]


def chatter(x: np.ndarray) -> list[Run]:
    """Return the stays of a smooth sensor that keeps leaping off and back: a loose contact.

    They may be nearly half of its readings, at any level, so they leave no empty interval.
    """
    if len(x) < Excursions.min_readings:
        return []
    ordered, half = np.sort(x), len(x) // 2
    first = (ordered[half:] - ordered[: len(x) - half]).argmin()
    low, high = ordered[first], ordered[first + half]
    changes, reach = np.diff(x, prepend=x[0], append=x[-1]), Chatter.reach * (high - low)
    arrivals = np.abs(changes[:-1][(low <= x) & (x <= high)])
    smooth = 0 < np.median(arrivals) < Chatter.smooth * (high - low)
    runs = runs_of((x < low - reach) | (x > high + reach))
    returns = max(Chatter.min_returns, Chatter.return_share * len(runs))
    if not smooth or np.sum(arrivals > reach) < returns:
        return []
    return [(a, b) for a, b in runs if np.abs(changes[a : b + 1]).max() > reach]


def _top(x: np.ndarray) -> float:
    """Return the last value before a wide empty interval that cuts off the highest readings."""
    ordered, (low,) = np.sort(x), quantiles(x, [Excursions.most])
    top = ordered[int((1 - Excursions.most) * len(x)) :]
    span = top[:-1] - low + (top[0] - low)
    breaks = np.flatnonzero((np.diff(top) > Excursions.apart * span) & (top[0] > low))
    return float(top[breaks[0]] if len(breaks) else top[-1])
