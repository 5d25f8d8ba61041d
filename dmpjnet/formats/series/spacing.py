"""Read the rhythm of a file's timestamps: its rates, its absent rows, its breaks and bad clocks."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from dmpjnet.formats.containers.stamps import DAY, LONGEST_GAP, Instants

_JITTER = 0.25  # of a step; a timestamp may be this far off its tick
_ON_TICKS = 0.75  # of the waits; those of an event log fall on ticks less than half the time
_MOST_STEPS = 3  # for each row, at a rate finer than the usual wait; fewer rows are a sample
_SETTLED = 25  # waits; so many at one rate are a rate, and fewer are absent rows
_STEADY = 0.8  # the share of those waits that must keep to it
_NEW_RATE = 1.5  # times the old one; months differ by less
_LOG_BREAK = 100  # usual waits; an event log that is silent for longer was switched off
_MOST_ABSENT = 9  # steps for each row; beyond that, the longest gaps are breaks
_YEAR = 365 * DAY
#: Where clocks start again when they lose their time.
_EPOCHS = Instants.of(np.array(["1970", "1980", "2000"], "datetime64[s]")).values


class Rhythm(NamedTuple):
    """How distinct times in rising order follow each other. Each array is one shorter than they.

    Attributes:
        jumps: The steps from each time to the next: 1, and one more for each absent row.
        breaks: Marks the waits after which a record starts afresh.
        changes: Marks those after which it goes on at another rate.
        uneven: Whether most rows keep to no rate, and so are taken as consecutive.
    """

    jumps: np.ndarray
    breaks: np.ndarray
    changes: np.ndarray
    uneven: bool


def rhythm_of(times: np.ndarray) -> Rhythm:
    """Find the rhythm of distinct times in rising order."""
    waits = np.diff(times).astype(float)
    jumps, (breaks, changes, uneven) = np.ones(len(waits)), np.zeros((3, len(waits)), bool)
    changes[_changes_of_rate(waits)] = True
    for start, stop in pairwise([-1, *np.flatnonzero(changes), len(waits)]):
        if not len(part := waits[start + 1 : stop]):
            continue
        if step := _step(part):
            jumps[start + 1 : stop] = np.maximum(np.round(part / step), 1)
        else:
            uneven[start + 1 : stop] = True
            breaks[start + 1 : stop] = part > _LOG_BREAK * np.median(part)
    for wait in np.flatnonzero(changes[:-1]):
        breaks[wait] = waits[wait] > LONGEST_GAP * max(waits[wait - 1], waits[wait + 1])
    breaks |= jumps > max(LONGEST_GAP, len(times) / 2)
    shortest = np.argsort(jumps, kind="stable")
    breaks[shortest] |= (jumps[shortest] - 1).cumsum() > _MOST_ABSENT * len(times) + LONGEST_GAP
    jumps = np.where(breaks, 1, jumps).astype(np.int64)
    return Rhythm(jumps, breaks, changes & ~breaks, bool(uneven.sum() > len(waits) / 2))


def _step(waits: np.ndarray) -> float:
    """Return the step of which the waits are multiples, or 0 if they keep to none."""
    usual, short = np.quantile(waits, [0.5, 0.1], method="lower")
    for step in (usual, short) if usual <= _MOST_STEPS * short else (usual,):
        multiples = waits / step
        if np.mean(np.abs(multiples - np.round(multiples).clip(1)) <= _JITTER) >= _ON_TICKS:
            return float(step)
    return 0.0


def _changes_of_rate(waits: np.ndarray) -> list[int]:
    """Return the first wait after each span at one rate that is followed by another rate."""
    if len(waits) < 2 * _SETTLED or waits.max() < _NEW_RATE * waits.min():
        return []

    def keeps(rate: np.ndarray | float, part: slice) -> np.ndarray:
        return (np.abs(waits[part] / rate - 1) <= _JITTER).astype(float)

    rates = ndimage.median_filter(waits, _SETTLED, mode="mirror")
    on_rate = keeps(rates, slice(None))
    steady = np.flatnonzero(ndimage.uniform_filter1d(on_rate, _SETTLED) >= _STEADY)
    spans = np.split(steady, 1 + np.flatnonzero(_differ(rates[steady][1:], rates[steady][:-1])))
    found = []
    for old, new in pairwise(x for x in spans if len(x) >= _SETTLED):
        if _differ(before := rates[old[-1]], after := rates[new[0]]):
            between = slice(old[-_SETTLED // 2], new[_SETTLED // 2])
            lead = (keeps(before, between) - keeps(after, between)).cumsum()
            found.append(int(between.start + lead.argmax() + 1))
    return found


def _differ(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.maximum(a / b, b / a) >= _NEW_RATE


def misdated(seconds: np.ndarray) -> np.ndarray:
    """Mark the rows, of a file that is otherwise in order, whose clock was reset or mistyped.

    They are years from the rest, and stand among them or start at a clock's epoch after them.
    """
    moves = np.sign(np.diff(seconds))
    if abs(moves.sum()) <= _STEADY * np.abs(moves).sum():
        return np.zeros(len(seconds), bool)
    if moves.sum() < 0:
        return misdated(seconds[::-1])[::-1]
    distinct = np.unique(seconds)
    waits = np.diff(distinct)
    eras = distinct[1:][waits > max(_YEAR, _LOG_BREAK * np.median(waits))].searchsorted(
        seconds, "right"
    )
    main, rows = np.bincount(eras).argmax(), np.arange(len(seconds))
    first, last = np.flatnonzero(eras == main)[[0, -1]]
    reset = (eras < main) & (rows > last)
    if reset.any() and np.abs(seconds[reset].min() - _EPOCHS).min() > DAY:
        reset[:] = False  # an older record was appended
    return (eras != main) & (rows > first) & (rows < last) | reset


def redated(seconds: np.ndarray, wrong: np.ndarray) -> np.ndarray:
    """Give the `wrong` rows the times that their places among the others suggest."""
    rows, right = np.arange(len(seconds)), np.flatnonzero(~wrong)
    outside = rows - rows.clip(right[0], right[-1])
    step = np.median(np.diff(seconds[right]) / np.diff(right))
    return np.interp(rows, right, seconds[right]) + step * outside
