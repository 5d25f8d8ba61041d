"""Wild readings and short bursts of them, and what speaks for their being real after all."""

from collections import Counter
from typing import NamedTuple

import numpy as np
from scipy import ndimage, stats

from dmpjnet.screening.runs import is_skewed, runs_of, step_size

LONGEST_BURST = 24
_SHOWERS = 12  # how many times the heaviest shower so far the next may be
_ABSURD = 8  # spans beyond the sensor's range, where no shared event is an excuse
_USUAL_DAYS = (7, 24, 48, 96, 144, 288, 1440)  # in steps, to try when there are no timestamps


class Spike(NamedTuple):
    """A suspect run of readings."""

    start: int
    stop: int
    absurd: bool


def find_spikes(x: np.ndarray) -> tuple[list[Spike], np.ndarray]:
    """The suspects among readings without gaps, and wherever the sensor is stirred at all."""
    if len(x) < 12 or not (step := step_size(x)):
        return [], np.zeros(len(x), bool)
    resting = np.mean(x == 0) > 0.1
    body = x[x != 0] if resting else x
    ranks, skewed = stats.rankdata(x), is_skewed(body, 1.4)
    # Rain has no limit that its past would show, and no reading announces the next.
    showery = np.diff(ranks).var() > 0.5 * ranks.var() and (resting or is_skewed(body))
    low, high = -_fence(-body, 0.75), _fence(body, _SHOWERS if showery else 2 if skewed else 0.75)
    low, high = (min(low, 0), max(high, 0)) if resting else (low, high)
    swing = np.ptp(np.quantile(x, [0.1, 0.9])) or np.median(np.abs(body))
    span = max(np.ptp(x[(x >= low) & (x <= high)]), swing)
    deviation = np.abs(x - ndimage.median_filter(x, 7, mode="mirror"))
    odd = (x < low) | (x > high)
    if not showery:  # within its range, a jump must be far beyond any that the sensor makes
        nearby = ndimage.median_filter(np.abs(np.diff(x, prepend=x[1])), 15, mode="mirror")
        odd |= deviation > np.maximum(8 * nearby, max(10 * step_size(x, 0.97), 0.3 * swing))
        jumps = deviation > np.maximum(3 * nearby, max(3 * step, swing))
        if not skewed and step_size(x[~jumps], 0.99) < 2.4 * step:  # no other step comes near
            odd |= jumps
    spikes = []
    for start, stop in runs_of(odd):
        absurd = max(x[start:stop].max() - high, low - x[start:stop].min()) > _ABSURD * span
        at_an_end = start == 0 or stop == len(x)  # with one side, it may be the start of a change
        longest = len(x) // 10 if absurd else 1 if at_an_end else LONGEST_BURST
        if stop - start <= longest and _is_sudden(x, start, stop, step):
            spikes.append(Spike(start, stop, bool(absurd)))
    stirred = odd | (deviation > max(3 * step, 0.5 * swing))
    return spikes, ndimage.maximum_filter1d(stirred, 3)


def _fence(x: np.ndarray, factor: float) -> float:
    """Above this, readings have lost touch with the rest. A long tail puts it further out."""
    if len(x) < 10:
        return np.inf
    ordered, middle = np.sort(x), np.median(x)
    top = ordered[int(0.85 * len(x)) - 1 :]
    least = 0.5 * abs(middle) if factor == _SHOWERS else 0.25 * (middle - ordered[len(x) // 10])
    reach = np.maximum(top[:-1] - middle, least)
    # The first empty stretch among the sorted readings holds however many lie beyond it.
    breaks = np.flatnonzero((np.diff(top) > factor * reach) & (reach > 0))
    fence = top[breaks[0]] + factor * reach[breaks[0]] if len(breaks) else np.inf
    high, higher = np.quantile(ordered, [0.8, 0.98])
    tail = max(4 * (higher - high), higher - middle, least)
    return float(min(fence, higher + factor * tail) if tail else fence)


def _is_sudden(x: np.ndarray, start: int, stop: int, step: float) -> bool:
    """Whether a run is entered and left in one jump each, from readings that are normal."""
    sides = (x[:start][::-1][:6], x[start]), (x[stop : stop + 6], x[stop - 1])
    levels = []
    # A side of three readings or fewer has no level that a second spike could not upset.
    for outward, edge in (side for side in sides if len(side[0]) > 3):
        jump, level = abs(edge - outward[0]), np.median(outward[1:])
        if jump <= 2 * step or abs(outward[0] - level) >= max(0.4 * jump, 2.5 * step):
            return False
        levels.append((level, jump))
    # A rise that lasts is an event, even if it starts with a peak.
    return bool(levels) and abs(levels[0][0] - levels[-1][0]) < 0.7 * min(j for _, j in levels)


def is_shared(spike: Spike, crowd: np.ndarray, chance: float, others: int) -> bool:
    """Whether more `others` are stirred with it than `chance`, their usual share, explains."""
    count = int(crowd[spike.start : spike.stop].max()) - 1
    return count > 0 and (2 * count >= others or stats.binom.sf(count - 1, others, chance) < 1e-4)


def habits(spikes: list[Spike], steps: int, day: int | None) -> set[Spike]:
    """The spikes that come at the same time on most days, or in most weeks."""
    found = set()
    for period in (day, 7 * day) if day else _USUAL_DAYS:
        if period < 4 or steps < 4 * period:
            continue
        counts = Counter(spike.start % period for spike in spikes)
        reach = 1 + period // 100 if period >= 24 else 0
        for spike in spikes:
            alike = sum(counts[(spike.start + lag) % period] for lag in range(-reach, reach + 1))
            if alike >= max(4, 0.6 * steps / period):
                by_chance = stats.binom.sf(alike - 2, len(spikes) - 1, (2 * reach + 1) / period)
                found |= {spike} if by_chance < 1e-3 else set()
    return found
