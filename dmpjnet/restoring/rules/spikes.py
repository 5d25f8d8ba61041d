"""Find wild readings and short bursts of them, and the signs that they are real after all."""

from collections import Counter
from typing import NamedTuple

import numpy as np
from scipy import ndimage, stats

from dmpjnet.formats.columns.runs import inner_range, is_skewed, quantiles, runs_of, step_size
from dmpjnet.restoring.thresholds.faults import Edges, Fences, RealSpikes, Spikes

_WEEK = 7  # days


class Spike(NamedTuple):
    """A run of wild readings. An `absurd` one is too far out for any real event."""

    start: int
    stop: int
    absurd: bool


def find_spikes(x: np.ndarray) -> tuple[list[Spike], np.ndarray]:
    """Find the spikes among a sensor's readings, which have no gaps.

    Returns:
        The spikes, and a mask of where the sensor is disturbed enough to share another's spike.
    """
    if len(x) < Spikes.min_readings or not (step := step_size(x)):
        return [], np.zeros(len(x), bool)
    resting = np.mean(x == 0) > Spikes.resting_zeros
    body = x[x != 0] if resting else x
    skewed = is_skewed(body, Spikes.skew)
    showery = (resting or is_skewed(body)) and _is_erratic(x)
    width = Fences.showery if showery else Fences.skewed if skewed else Fences.usual
    low, high = -_fence(-body, Fences.usual), _fence(body, width)
    low, high = (min(low, 0), max(high, 0)) if resting else (low, high)
    swing = np.ptp(inner_range(x, Spikes.swing_tail)) or np.median(np.abs(body))
    deviation = np.abs(x - ndimage.median_filter(x, Spikes.median_width, mode="mirror"))
    wild = (x < low) | (x > high)
    span = max(np.ptp(x[~wild]), swing)
    if not showery:
        wild |= _jumps(x, deviation, step, swing, skewed)
    spikes = []
    for start, stop in runs_of(wild):
        beyond = max(x[start:stop].max() - high, low - x[start:stop].min())
        absurd = bool(beyond > Spikes.absurd_ranges * span)
        at_an_end = start == 0 or stop == len(x)  # with one side, it may be the start of a change
        usual = 1 if at_an_end else Spikes.max_length
        longest = Spikes.max_absurd_share * len(x) if absurd else usual
        if stop - start <= longest and _is_sudden(x, start, stop, step):
            spikes.append(Spike(start, stop, absurd))
    disturbed = wild | (deviation > max(Spikes.jump_steps * step, Spikes.disturbed_swings * swing))
    return spikes, ndimage.maximum_filter1d(disturbed, RealSpikes.shared_width)


def _is_erratic(x: np.ndarray) -> bool:
    """Tell whether a reading says little about the next."""
    ranks = stats.rankdata(x)
    return bool(np.diff(ranks).var() > Spikes.showery * ranks.var())


def _jumps(x: np.ndarray, size: np.ndarray, step: float, swing: float, skewed: bool) -> np.ndarray:
    """Mark departures from the local median, of this `size`, far beyond the sensor's steps."""
    steps = np.abs(np.diff(x, prepend=x[1]))
    nearby = ndimage.median_filter(steps, Spikes.local_width, mode="mirror")
    least = max(Spikes.far_large_steps * step_size(x, Spikes.large_step), Spikes.far_swings * swing)
    far = size > np.maximum(Spikes.far_local_steps * nearby, least)
    jumps = size > np.maximum(Spikes.jump_steps * np.maximum(nearby, step), swing)
    unrivalled = not skewed and step_size(x[~jumps], Spikes.rival_step) < Spikes.rival_steps * step
    return far | jumps if unrivalled else far


def _fence(x: np.ndarray, width: float) -> float:
    """Return the value above which readings have lost touch with the rest; see `Fences`."""
    if len(x) < Fences.min_readings:
        return np.inf
    ordered, middle = np.sort(x), np.median(x)
    top = ordered[int(Fences.search_from * len(x)) - 1 :]
    least = Fences.min_reach * (middle - ordered[int(Fences.lower_spread * len(x))])
    least = Fences.min_reach_showery * abs(middle) if width == Fences.showery else least
    reach = np.maximum(top[:-1] - middle, least)
    # The first empty interval among the sorted readings holds however many lie beyond it.
    breaks = np.flatnonzero((np.diff(top) > width * reach) & (reach > 0))
    fence = top[breaks[0]] + width * reach[breaks[0]] if len(breaks) else np.inf
    high, higher = quantiles(ordered, Fences.tail)
    tail = max(Fences.tail_growth * (higher - high), higher - middle, least)
    return float(min(fence, higher + width * tail) if tail else fence)


def _is_sudden(x: np.ndarray, start: int, stop: int, step: float) -> bool:
    """Tell whether a run is entered and left in one jump each, from the same normal level."""
    levels, jumps = [], []
    for outward, edge in ((x[:start][::-1], x[start]), (x[stop:], x[stop - 1])):
        if len(outward) < Edges.min_context:
            continue
        levels.append(np.median(outward[1 : Edges.context]))
        jumps.append(abs(edge - outward[0]))
        lead_in = max(Edges.max_lead_in * jumps[-1], Edges.max_lead_in_steps * step)
        if jumps[-1] <= Edges.min_jump * step or abs(outward[0] - levels[-1]) >= lead_in:
            return False
    return bool(levels) and abs(levels[0] - levels[-1]) < Edges.max_shift * min(jumps)


def is_shared(count: int, others: int, rate: float) -> bool:
    """Tell whether `count` of the `others`, each disturbed at this `rate`, are more than chance."""
    if count <= 0 or count >= RealSpikes.shared_by * others:
        return count > 0
    return bool(stats.binom.sf(count - 1, others, rate) < RealSpikes.shared_chance)


def habits(spikes: list[Spike], steps: int, day: int | None) -> set[Spike]:
    """Return the spikes that come at one time on most days or weeks. `day` is in steps."""
    found = set()
    for period in (day, _WEEK * day) if day else RealSpikes.usual_days:
        if period < RealSpikes.min_period or steps < RealSpikes.min_cycles * period:
            continue
        counts = Counter(spike.start % period for spike in spikes)
        reach = 1 + int(RealSpikes.jitter * period) if period >= RealSpikes.jitter_from else 0
        for spike in spikes:
            alike = sum(counts[(spike.start + lag) % period] for lag in range(-reach, reach + 1))
            if alike >= max(RealSpikes.min_cycles, RealSpikes.min_cycle_share * steps / period):
                by_chance = stats.binom.sf(alike - 2, len(spikes) - 1, (2 * reach + 1) / period)
                found |= {spike} if by_chance < RealSpikes.habit_chance else set()
    return found
