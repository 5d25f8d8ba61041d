"""Find the faults that look like ordinary readings. Each rule takes a sensor's values without gaps.

None of them has the evidence to change a reading.
"""

from itertools import product

import numpy as np
from scipy import ndimage, signal

from dmpjnet.formats.columns.runs import Run, inner_range, quantiles, runs_of, step_size
from dmpjnet.restoring.thresholds.suspects import Glitches, Steps, Wraps


def wraps(x: np.ndarray) -> tuple[list[Run], float]:
    """Return the runs that have passed the end of an integer register, and its period."""
    changes = np.diff(x)
    if len(x) < Wraps.min_readings or not (across := np.abs(changes) > np.ptp(x) / 2).any():
        return [], 0
    turns, jumps = np.append(0, np.cumsum(np.sign(changes) * across)), np.abs(changes[across])
    finest, low, high = np.diff(np.unique(x)).min(), x.min(), x.max()
    for count, bits in product(Wraps.counts, Wraps.bits):
        period = count * 2**bits
        unsigned, signed = low >= 0 and high < period, max(-low, high) <= period / 2
        near = Wraps.near if abs(finest - count) < Wraps.tolerance * count else Wraps.very_near
        if not (unsigned or signed) or across.all() or period - jumps.max() > near * period:
            continue
        unwrapped = x - period * turns
        reach = min(Wraps.max_step * step_size(unwrapped, Wraps.large_step), near * period)
        if np.mean(period - jumps <= reach) < Wraps.min_continued:
            continue
        if unsigned and np.ptp(unwrapped) < Wraps.narrow * period:
            return runs_of(x > period / 2), period  # they are small negative numbers
        if (np.diff(unwrapped) >= 0).all():  # a counter is right again from the next reading on
            return runs_of(np.append(False, across)), period
        levels, counts = np.unique(turns, return_counts=True)
        return runs_of(turns != levels[counts.argmax()]), period
    return [], 0


def glitches(x: np.ndarray) -> list[Run]:
    """Return the short runs that a smooth sensor leaps to and back from, within its range too."""
    if len(x) < Glitches.min_readings:
        return []
    # A small glitch on a slope shows once the slope is taken out.
    changes = np.diff(x) - ndimage.median_filter(np.diff(x), Glitches.slope, mode="mirror")
    level, swing = np.append(0, changes.cumsum()), np.ptp(inner_range(x, Glitches.tail))
    least = max(Glitches.steps * step_size(level), Glitches.swings * swing)
    found: list[Run] = []
    calm = np.ones(len(x), bool)
    for start in (1 + np.flatnonzero(np.abs(changes) > least)).tolist():
        if found and start <= found[-1][1]:
            continue
        apart = np.abs(level[start : start + Glitches.max_length + 1] - level[start - 1])
        length = int(np.argmax(apart < Glitches.back * apart[0]))
        if length and abs(changes[start + length - 1]) > least:
            found.append((start, start + length))
            calm[start : start + length] = False
    if not found or (~calm).mean() > Glitches.max_share:
        return []
    moves, swing = np.abs(np.diff(x[calm])), np.ptp(inner_range(x[calm], Glitches.tail))
    if not moves.any() or np.median(moves[moves > 0]) > Glitches.smooth * swing:
        return []
    nearby = ndimage.maximum_filter1d(np.abs(changes) * (calm[1:] & calm[:-1]), Glitches.nearby)
    rivals = Glitches.unrivalled * np.maximum(nearby, step_size(level[calm], Glitches.large_step))
    return [(start, stop) for start, stop in found if abs(changes[start - 1]) > rivals[start - 1]]


def lasting_steps(
    x: np.ndarray, others: np.ndarray, predicted: np.ndarray, waits: np.ndarray
) -> list[Run]:
    """Return where a sensor has jumped off its relation to (node, time) `others`, and stayed.

    `waits` are the steps from each reading to the next.
    """
    edges = _edges(x, x - predicted)
    while len(edges):
        # The relation is fitted anew with a level for each part, as the steps have bent it.
        both, lengths = np.vstack([others, x]), np.diff([0, *edges, len(x)])
        means = np.add.reduceat(both, [0, *edges], 1) / lengths
        centred = both - np.repeat(means, lengths, 1)
        slopes = np.linalg.lstsq(centred[:-1].T, centred[-1])[0]
        levels, apart = means[-1] - slopes @ means[:-1], x - slopes @ others
        error, std = np.std(centred[-1] - slopes @ centred[:-1]), centred[-1].std()
        least, moves = max(Steps.min_errors * error, Steps.min_std * std), np.diff(levels)
        at_once = np.abs(_jumps(apart)[edges - Steps.width] - moves) < Steps.at_once * np.abs(moves)
        at_once &= (apart[edges] - apart[edges - 1]) * moves > Steps.in_one * moves**2
        close = np.where(waits[edges - 1] > Steps.width, Steps.explained_unseen, Steps.explained)
        if (real := at_once & (np.abs(moves) > least) & (error**2 < (1 - close) * std**2)).all():
            usual = levels[np.argmax(lengths >= Steps.settled * len(x))]
            runs = runs_of(np.repeat(np.abs(levels - usual) > least, lengths))
            return [(a, b) for a, b in runs if b - a >= Steps.min_length or b == len(x)]
        edges = edges[real]
    return []


def _edges(x: np.ndarray, apart: np.ndarray) -> np.ndarray:
    """Return the readings with which `x` has jumped furthest `apart` from its prediction."""
    if len(x) < Steps.min_widths * Steps.width:
        return np.zeros(0, int)
    jumps, near = _jumps(apart), np.arange(-(Steps.width // 4), Steps.width // 4 + 1)
    least = Steps.unusual * quantiles(np.abs(jumps), [Steps.usual])[0]
    peaks = signal.find_peaks(np.abs(jumps), least, distance=Steps.width)[0]
    peaks = peaks[np.argsort(-np.abs(jumps[peaks]))]
    around = (peaks[:, None] + near).clip(0, len(jumps) - 1) + Steps.width
    leaps = (apart[around] - apart[around - 1]) / jumps[peaks, None]
    edges = around[np.arange(len(peaks)), leaps.argmax(1)]
    # When it is the prediction that jumps, another sensor has.
    own = (x[edges] - x[edges - 1]) / jumps[peaks] > Steps.in_one
    return np.sort(edges[own & (leaps.max(1) > Steps.in_one)][: Steps.most])


def _jumps(x: np.ndarray) -> np.ndarray:
    """Return the mean of each `Steps.width` readings, less that of as many before them."""
    sums, width = np.append(0, np.cumsum(x - x.mean())), Steps.width
    return (sums[2 * width :] - 2 * sums[width:-width] + sums[: -2 * width]) / width
