"""Simple ways to fill one sensor's gaps: a line, a curve, and the usual value at that time."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import interpolate, ndimage

from dmpjnet.formats.columns.runs import run_sums
from dmpjnet.formats.containers.stamps import DAY
from dmpjnet.formats.series.clock import Clock
from dmpjnet.restoring.networks.classical.cycles import period_of
from dmpjnet.restoring.thresholds.estimates import Profiles

_WEEK, _YEAR = 7, 365.2425  # days


class Cycle(NamedTuple):
    """For each step, the number of its day or week, and its place in that."""

    number: np.ndarray
    phase: np.ndarray


def cycles_of(x: np.ndarray, clock: Clock, steps: np.ndarray) -> list[Cycle]:
    """Return the calendar's cycles that fit these `steps`, or else those that the readings show."""
    times, step = clock.times[steps], clock.step
    if clock.instants.dated:
        periods: list[float] = [DAY, _WEEK * DAY, *[_YEAR * DAY] * (step >= DAY)]
    else:
        times, step, known = np.arange(len(x)), 1.0, np.flatnonzero(~np.isnan(x))
        period = period_of(np.interp(times[: Profiles.searched], known, x[known])[None])[0]
        periods = [period, _WEEK * period, *[period / _WEEK] * (period % _WEEK == 0)]
    found = []
    for length in periods:
        if Profiles.min_period * step <= length <= np.ptp(times) / Profiles.min_cycles:
            places = min(round(length / step), len(x))
            ticks = np.floor((times - times[0]) / length * places + 0.5).astype(np.int64)
            number = np.unique(ticks // places, return_inverse=True)[1]
            found.append(Cycle(number, ticks % places))
    return found


def simple_fills(
    x: np.ndarray, times: np.ndarray, cycles: list[Cycle], at: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Fill the gaps of `x` in every way.

    Returns:
        The (way, cell) values at the steps `at`, and a mask of those at which the sensor reads
        nearly the same in every cycle, as a solar panel does at night.
    """
    known = ~np.isnan(x)
    fills, calm = list(_departures(x, times, at)), np.zeros(len(at), bool)
    curve = fills[0]  # a trial may hide all but one reading, and must still have every way
    if known.sum() > 1:
        curve = interpolate.CubicSpline(np.flatnonzero(known), x[known], extrapolate=False)(at)
    short = (run_sums(~known)[at] <= Profiles.max_curved) & ~np.isnan(curve)
    fills.append(np.where(short, curve, fills[0]))
    for cycle in cycles:
        for reach in Profiles.reaches:
            usual, scatter = _profile(x, cycle, reach)
            fills += [usual[at], *(usual[at] + part for part in _departures(x - usual, times, at))]
            fills.append(_scaled(x, usual, times, at))
        calm |= scatter[at] <= Profiles.calm * x[known].std()
    return np.array(fills), calm


def _profile(x: np.ndarray, cycle: Cycle, reach: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the median at each step's place in the cycles around it, and those readings' range."""
    known, shape = ~np.isnan(x), (cycle.number.max() + 1, cycle.phase.max() + 1)
    cells = np.ravel_multi_index(cycle, shape)[known]
    total, count = (np.bincount(cells, w, shape[0] * shape[1]) for w in (x[known], None))
    table = (total / np.where(count, count, np.nan)).reshape(shape)
    padded = np.pad(table, ((reach, reach), (0, 0)), constant_values=np.nan)
    others = np.stack([padded[k : k + shape[0]] for k in range(2 * reach + 1) if k != reach], -1)
    low, usual, high = _quantiles(others, [Profiles.tail, 1 / 2, 1 - Profiles.tail])
    # Deep in a long gap no cycle nearby has readings, and all cycles stand in.
    all_low, overall, all_high = _quantiles(table.T, [Profiles.tail, 1 / 2, 1 - Profiles.tail])
    usual = np.where(np.isnan(usual), np.nan_to_num(overall, nan=np.median(x[known])), usual)
    few = (~np.isnan(others)).sum(-1) < Profiles.min_calm
    return usual[cycle], np.where(few, all_high - all_low, high - low)[cycle]


def _quantiles(x: np.ndarray, shares: list[float]) -> Iterator[np.ndarray]:
    """Do as `np.nanquantile` does along the last axis, which is many times slower."""
    ordered, last = np.sort(x, -1), (~np.isnan(x)).sum(-1, keepdims=True) - 1
    for share in shares:
        ends = np.concatenate([np.floor(share * last), np.ceil(share * last)], -1).astype(int)
        yield np.take_along_axis(ordered, ends, -1).mean(-1)


def _departures(x: np.ndarray, times: np.ndarray, at: np.ndarray) -> Iterator[np.ndarray]:
    """Yield a straight line, and local means to which the readings at a gap's ends fade."""
    known = np.flatnonzero(~np.isnan(x))
    yield np.interp(times[at], times[known], x[known])
    after = known.searchsorted(at)
    ends = known[(after - 1).clip(0)], known[after.clip(max=len(known) - 1)]
    for width, memory in Profiles.fading:
        level = np.interp(np.arange(len(x)), known, ndimage.uniform_filter1d(x[known], width))
        a, b = (np.exp(-np.abs(at - end) / memory) for end in ends)
        # The best guess for a process that forgets at this rate, given one reading on each side.
        a, b = a * (after > 0), b * (after < len(known))
        left, right = ((x - level)[end] for end in ends)
        yield level[at] + (a * (1 - b**2) * left + b * (1 - a**2) * right) / (1 - (a * b) ** 2)


def _scaled(x: np.ndarray, usual: np.ndarray, times: np.ndarray, at: np.ndarray) -> np.ndarray:
    """Return the profile, as high above its floor as the readings around each gap are."""
    known, floor = np.flatnonzero(~np.isnan(x)), usual.min()
    lit, expected = (ndimage.uniform_filter1d(y[known] - floor, Profiles.lit) for y in (x, usual))
    prior = Profiles.prior * (usual.mean() - floor) + 1e-12
    ratio = (lit.clip(0) + prior) / (expected.clip(0) + prior)
    return floor + (usual[at] - floor) * np.interp(times[at], times[known], ratio)
