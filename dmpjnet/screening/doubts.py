"""Find the faults that look like ordinary readings. Each rule takes a sensor's values without gaps.

None of them has the evidence to change a reading.
"""

import numpy as np
from scipy import signal

from dmpjnet.screening.runs import Run, inner_range, quantiles, runs_of, step_size
from dmpjnet.thresholds.doubts import Glitches, Idle, Steps, Wraps


def wraps(x: np.ndarray) -> tuple[list[Run], int]:
    """Return the runs that have passed the end of an integer register, and its number of bits."""
    changes = np.diff(x)
    if len(x) < Wraps.min_readings or not (across := np.abs(changes) > np.ptp(x) / 2).any():
        return [], 0
    # The smallest difference has few exact digits, least of all in float32.
    count = float(f"{np.diff(np.unique(x)).min():.2g}")
    count = next((c for c in Wraps.counts if abs(c - count) < Wraps.tolerance * c), np.nan)
    for bits in Wraps.bits:
        period = count * 2**bits
        unsigned, signed = 0 <= x.min() <= x.max() < period, np.abs(x).max() <= period / 2
        if not (unsigned or signed) or across.all():
            continue
        reach = Wraps.max_step * step_size(x - period * _turns(changes, across), Wraps.large_step)
        continued = np.abs(period - np.abs(changes[across])) <= min(reach, Wraps.near * period)
        if continued.mean() < Wraps.min_continued:
            continue
        turns = _turns(changes, across)
        if unsigned and np.ptp(x - period * turns) < Wraps.narrow * period:
            return runs_of(x > period / 2), bits  # they are small negative numbers
        levels, counts = np.unique(turns, return_counts=True)
        return runs_of(turns != levels[counts.argmax()]), bits
    return [], 0


def _turns(changes: np.ndarray, across: np.ndarray) -> np.ndarray:
    return np.append(0, np.cumsum(np.sign(changes) * across))


def glitches(x: np.ndarray) -> list[Run]:
    """Return the short runs that a smooth sensor leaps to and back from, within its range too."""
    if len(x) < Glitches.min_readings:
        return []
    changes = np.diff(x)
    least = max(
        Glitches.steps * step_size(x), Glitches.swings * np.ptp(inner_range(x, Glitches.tail))
    )
    found: list[Run] = []
    for start in (1 + np.flatnonzero(np.abs(changes) > least)).tolist():
        if found and start <= found[-1][1]:
            continue
        apart = np.abs(x[start : start + Glitches.max_length + 1] - x[start - 1])
        length = int(np.argmax(apart < Glitches.back * apart[0]))
        if length and abs(changes[start + length - 1]) > least:
            found.append((start, start + length))
    calm = np.ones(len(x), bool)
    for start, stop in found:
        calm[start:stop] = False
    if not found or (~calm).mean() > Glitches.max_share:
        return []
    moves, swing = np.abs(np.diff(x[calm])), np.ptp(inner_range(x[calm], Glitches.tail))
    if not moves.any() or np.median(moves[moves > 0]) > Glitches.smooth * swing:
        return []
    rival = Glitches.unrivalled * step_size(x[calm], Glitches.large_step)
    return [(start, stop) for start, stop in found if abs(changes[start - 1]) > rival]


def idle_runs(x: np.ndarray) -> tuple[list[Run], list[Run]]:
    """Return the long runs of one value, and those among them that have no precedent."""
    runs = sorted(runs_of(x[1:] == x[:-1]), key=lambda run: run[0] - run[1])
    lengths = np.array([stop + 1 - start for start, stop in runs] + [1])
    long = [(start, stop + 1) for start, stop in runs if stop + 1 - start >= Idle.min_length]
    if len(x) - lengths[: len(long)].sum() < Idle.min_moving:
        return [], []
    ahead = np.flatnonzero(lengths[:-1] >= Idle.longer * lengths[1:])
    ahead = ahead[ahead < min(len(long), Idle.few_runs)]
    return sorted(long), sorted(long[: ahead[-1] + 1]) if len(ahead) else []


def lasting_steps(x: np.ndarray, others: np.ndarray, predicted: np.ndarray) -> list[Run]:
    """Return where a sensor has jumped off its relation to (node, time) `others`, and stayed."""
    edges = _edges(x, x - predicted)
    while len(edges):
        # The relation is fitted anew with a level for each part, as the steps have bent it.
        both, lengths = np.vstack([others, x]), np.diff([0, *edges, len(x)])
        means = np.add.reduceat(both, [0, *edges], 1) / lengths
        centred = both - np.repeat(means, lengths, 1)
        slopes = np.linalg.lstsq(centred[:-1].T, centred[-1])[0]
        levels, apart = means[-1] - slopes @ means[:-1], x - slopes @ others
        error, spread = np.std(centred[-1] - slopes @ centred[:-1]), centred[-1].std()
        least, moves = max(Steps.min_errors * error, Steps.min_spread * spread), np.diff(levels)
        at_once = np.abs(_jumps(apart)[edges - Steps.width] - moves) < Steps.at_once * np.abs(moves)
        at_once &= (apart[edges] - apart[edges - 1]) * moves > Steps.in_one * moves**2
        if (real := at_once & (np.abs(moves) > least)).all():
            if error**2 > (1 - Steps.explained) * spread**2:
                break
            usual = levels[np.argmax(lengths >= Steps.settled * len(x))]
            off = (np.abs(levels - usual) > least) & (lengths >= 2 * Steps.width)
            return runs_of(np.repeat(off, lengths))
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
