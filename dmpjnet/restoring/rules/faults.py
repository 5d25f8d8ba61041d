"""Find the faults that one sensor shows by itself. Each rule takes its readings without gaps."""

from itertools import compress

import numpy as np
from scipy import signal

from dmpjnet.formats.columns.runs import Run, inner_range, quantiles, runs_of, step_size
from dmpjnet.formats.columns.thresholds import Meters
from dmpjnet.restoring.thresholds.faults import Dropouts, Ruled, Stuck


def dropouts(x: np.ndarray) -> list[Run]:
    """Return the runs of zeros that are entered and left in one jump, and are no habit."""
    zero = x == 0
    runs, live = runs_of(zero), x[~zero]
    resting = zero.mean() > Dropouts.max_zeros and len(runs) > Dropouts.few_runs
    if not runs or len(live) < Dropouts.min_readings or resting or is_periodic(zero, runs):
        return []
    step, level = step_size(live), np.median(np.abs(live))
    jumps = []
    for start, stop in runs:
        sides = x[max(0, start - Dropouts.context) : start], x[stop : stop + Dropouts.context]
        nearby = max(step, *(step_size(side[side != 0]) for side in sides))
        edge = min(abs(x[i]) for i in (start - 1, stop) if 0 <= i < len(x))
        jump = edge / nearby if nearby else np.inf
        jumps.append(jump if edge > Dropouts.min_edge * level else 0.0)
    zeros_are_normal = sum(jump < Dropouts.gentle_jump for jump in jumps) > len(jumps) / 2
    longest = max(Dropouts.max_length, Dropouts.max_share * len(x))
    sudden = np.greater(jumps, [_dropout_jump(b - a, zeros_are_normal) for a, b in runs])
    return [(start, stop) for start, stop in compress(runs, sudden) if stop - start <= longest]


def _dropout_jump(length: int, zeros_are_normal: bool) -> float:
    """Return the jump, in step sizes, past which a run of this length is a dropout."""
    if zeros_are_normal:
        return Dropouts.min_jump_if_normal if length >= Dropouts.min_length_if_normal else np.inf
    return Dropouts.min_jump if length > 1 else Dropouts.min_jump_single


def is_periodic(zero: np.ndarray, runs: list[Run]) -> bool:
    """Tell whether runs come back at a fixed interval, as nights and weekends do."""
    if zero.mean() <= Dropouts.periodic_zeros or len(runs) < Dropouts.periodic_runs:
        return False
    centred, lags = zero - zero.mean(), len(zero) // Dropouts.periodic_cycles
    covariance = signal.correlate(centred, centred)[len(zero) - 1 :][:lags]
    past_first_peak = np.logical_or.accumulate(covariance <= 0)
    return bool((covariance[past_first_peak] > Dropouts.periodic_correlation * covariance[0]).any())


def stuck_runs(x: np.ndarray) -> list[Run]:
    """Return long runs of one value in a sensor that otherwise moves, less their first reading."""
    same = x[1:] == x[:-1]
    runs = [(a + 1, b + 1) for a, b in runs_of(same) if b - a >= Stuck.min_repeats]
    moving = np.ones(len(x), bool)
    for start, stop in runs:
        moving[start:stop] = False
    rest = x[moving]
    if not runs or len(rest) < max(Stuck.min_moving, Stuck.min_moving_share * len(x)):
        return []
    (low, high), step = inner_range(rest, Stuck.tail), step_size(rest)
    levels, usual_rate = [x[start] for start, _ in runs], same[moving[1:]].mean()
    found = []
    for start, stop in runs:
        value = x[start]
        at_a_limit = not low < value < high or (value == 0 and low >= 0)
        edge = max(abs(x[i] - value) for i in (start - 2, stop) if 0 <= i < len(x))
        set_point = levels.count(value) >= Stuck.set_point_runs
        if at_a_limit or set_point or edge < Stuck.min_edge * step:
            continue
        sides = same[: start - 1][-Stuck.context :], same[stop - 1 :][: Stuck.context]
        rates = [side.mean() for side in sides if len(side) >= Stuck.min_context]
        # Calm spells make real runs longer than chance would, so the rate is raised to its root.
        rate = np.sqrt(max(usual_rate, Stuck.min_repeat_rate, *rates))
        if rate ** (stop - start) < Stuck.max_chance:
            found.append((start, stop))
    return found


def ruled_runs(x: np.ndarray) -> list[Run]:
    """Return the insides of long sloping lines in a sensor that is otherwise rough.

    Someone has filled a gap there already.
    """
    if len(x) < Ruled.min_readings:
        return []
    bends, grain = np.abs(np.diff(x, 2)), _last_digit(x)
    straight = bends <= Ruled.rounding * grain
    runs = [(a + 1, b + 1) for a, b in runs_of(straight) if b - a >= Ruled.min_length]
    found = []
    for start, stop in runs:
        line = x[start - 1 : stop + 1]
        sides = straight[: start - 1][-Ruled.context :], straight[stop - 1 :][: Ruled.context]
        rate = max(Ruled.min_rate, np.concatenate(sides).mean() if any(map(len, sides)) else 1)
        misfit = np.abs(line - np.linspace(line[0], line[-1], len(line))).max()
        sloping = abs(line[-1] - line[0]) > Ruled.min_rise * grain
        unlikely = np.sqrt(rate) ** (stop - start) < Ruled.max_chance
        if sloping and unlikely and misfit <= Ruled.rounding * grain:
            found.append((start, stop))
    return found


def _last_digit(x: np.ndarray) -> float:
    """Return the worth of the last digit that the readings were written with."""
    finest = Ruled.precision * np.abs(x).max() or 1.0
    for decimals in range(max(0, int(-np.log10(finest))) + 1):
        if np.abs(x - x.round(decimals)).max() <= finest / 2:
            return 10.0**-decimals
    return float(finest)


def meter_faults(x: np.ndarray) -> list[Run]:
    """Return a meter's readings that fall out of line and come back. A lasting fall is a reset."""
    found: list[Run] = []
    resets, changes, sound = 0, np.diff(x), np.ones(len(x), bool)
    rises = changes[changes > 0]
    leap = Meters.leap * quantiles(rises, [Meters.large_rise])[0] if len(rises) else np.inf
    for fall in (np.flatnonzero(changes < 0) + 1).tolist():
        if found and fall < found[-1][1]:
            continue
        # Either the readings before the fall were too high, or those after it are too low.
        below = np.flatnonzero((x[:fall] <= x[fall]) & sound[:fall])
        peak = fall - 1 - int(below[-1]) if len(below) else 0
        reach = len(x) if x[fall] == 0 else Meters.max_dip
        back = np.flatnonzero(x[fall : fall + reach + 1] >= x[fall - 1])
        dip, depth = int(back[0]) if len(back) else None, x[fall - 1] - x[fall]
        if peak > Meters.max_peak and changes[fall - peak - 1] < Meters.min_recovery * depth:
            peak = 0  # it got there by counting
        if dip and changes[fall + dip - 1] < Meters.min_recovery * depth:
            dip = None  # it climbed back by counting
        if dip and x[fall + dip : fall + dip + 2].min() < x[fall - 1]:
            dip = None  # only a spike reached back up
        if peak and (dip is None or peak < dip):
            found.append((fall - peak, fall))
        elif dip:
            found.append((fall, fall + dip))
        else:
            resets += 1
        if found:
            sound[slice(*found[-1])] = False
    # A meter that is reset every day may also pass yesterday's total in one ordinary step.
    daily = resets >= Meters.daily_resets
    return [(a, b) for a, b in found if not daily or x[a] != 0 or changes[b - 1] > leap]
