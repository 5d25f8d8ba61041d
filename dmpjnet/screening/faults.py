"""Faults that one sensor shows with near certainty. Each takes its readings without the gaps."""

import numpy as np
from scipy import signal

from dmpjnet.screening.runs import Run, runs_of, step_size

_LONGEST_DROPOUT = 288  # past this and a fifth of the record, the thing may have been shut down
_SHORTEST_STUCK = 12
_CHANCE = 1e-12  # of a run of equal readings, below which it is a fault
_LONGEST_DIP, _LONGEST_PEAK = 50, 5  # in a meter's readings


def dropouts(x: np.ndarray) -> list[Run]:
    """Zeros that the sensor falls to from far away and leaves as suddenly, and not by habit."""
    zero = x == 0
    runs, live = runs_of(zero), x[~zero]
    if not runs or len(live) < 10 or (zero.mean() > 0.25 and len(runs) > 3):
        return []
    step, usual = step_size(live), np.median(np.abs(live))
    leaps = []
    for start, stop in runs:
        before, after = x[max(0, start - 10) : start], x[stop : stop + 10]
        around = [side[side != 0] for side in (before, after)]
        local = max(step, *(step_size(side) for side in around if len(side) > 1), 1e-300)
        edge = min(abs(x[i]) for i in (start - 1, stop) if 0 <= i < len(x))
        leaps.append(edge / local if edge > 0.25 * usual else 0.0)
    if zero.mean() > 0.02 and _recurs(zero, runs):
        return []
    # Where the sensor also comes to zero gently, only a long and very sudden run is certain.
    natural = np.mean(np.array(leaps) < 2.5) > 0.5
    return [
        (start, stop)
        for (start, stop), leap in zip(runs, leaps, strict=True)
        if (leap > 6 and stop - start >= 6 if natural else leap > (3.5 if stop - start > 1 else 5))
        if stop - start <= max(_LONGEST_DROPOUT, 0.2 * len(x))
    ]


def _recurs(mask: np.ndarray, runs: list[Run]) -> bool:
    """Whether runs come back at a fixed interval, as nights and weekends do."""
    if len(runs) < 4:
        return False
    centred = mask - mask.mean()
    similarity = signal.correlate(centred, centred)[len(mask) - 1 :][: len(mask) // 3]
    apart = np.flatnonzero(similarity <= 0)
    return bool(len(apart) and similarity[apart[0] :].max() > 0.55 * similarity[0])


def stuck_runs(x: np.ndarray) -> list[Run]:
    """Long runs of one value in a sensor that otherwise keeps moving. The first reading is true."""
    same = x[1:] == x[:-1]
    runs = [(a + 1, b + 1) for a, b in runs_of(same) if b - a >= _SHORTEST_STUCK]
    moving = np.ones(len(x), bool)
    for start, stop in runs:
        moving[start:stop] = False
    rest = x[moving]
    if not runs or len(rest) < max(20, 0.3 * len(x)):
        return []
    low, high = np.quantile(rest, [0.002, 0.998])
    levels = [x[start] for start, _ in runs]
    found = []
    for start, stop in runs:
        value, length = x[start], stop - start
        # A floor, a ceiling, rest at zero, or a level that it is set to again and again.
        if not low < value < high or levels.count(value) >= 3 or (value == 0 and low >= 0):
            continue
        # A machine that comes to rest slows down first, and starts slowly.
        edges = [abs(x[i] - value) for i in (start - 2, stop) if 0 <= i < len(x)]
        if max(edges) < 0.25 * step_size(rest):
            continue
        sides = same[max(0, start - 31) : max(0, start - 1)], same[stop - 1 : stop + 29]
        rates = [same[moving[1:]].mean(), *(side.mean() for side in sides if len(side) > 5)]
        # Calm spells make real runs longer than chance would, so the rate is taken generously.
        if np.sqrt(max(*rates, 0.01)) ** length < _CHANCE:
            found.append((start, stop))
    return found


def meter_faults(x: np.ndarray) -> list[Run]:
    """Readings of a meter that fall out of line and come back. A fall that lasts is a reset."""
    found: list[Run] = []
    resets = 0
    for fall in (np.flatnonzero(np.diff(x) < 0) + 1).tolist():
        if found and fall <= found[-1][1] - 1:
            continue
        earlier = x[max(0, fall - _LONGEST_PEAK - 1) : fall]
        below = np.flatnonzero(earlier <= x[fall])
        peak = len(earlier) - 1 - int(below[-1]) if len(below) else None
        reach = len(x) if x[fall] == 0 else _LONGEST_DIP
        back = np.flatnonzero(x[fall : fall + reach + 1] >= x[fall - 1])
        dip = int(back[0]) if len(back) else None
        if dip and x[fall + dip] - x[fall + dip - 1] < 0.8 * (x[fall - 1] - x[fall]):
            dip = None  # it climbed back by counting
        if peak and (dip is None or peak < dip):
            found.append((fall - peak, fall))
        elif dip:
            found.append((fall, fall + dip))
        else:
            resets += 1
    # A meter that is reset every day may also pass yesterday's total in one step.
    return [run for run in found if resets < 3 or x[run[0]] != 0]
