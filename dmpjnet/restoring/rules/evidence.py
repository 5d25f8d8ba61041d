"""Weigh what speaks against one sensor's odd runs, besides their oddness."""

from enum import StrEnum
from functools import cached_property

import numpy as np
from scipy import ndimage

from dmpjnet.formats.columns.runs import Run, inner_range, is_skewed, quantiles, step_size
from dmpjnet.restoring.rules.flags import Flag
from dmpjnet.restoring.thresholds.verdicts import Disagreement, Impossible, Leaps, States


class Evidence(StrEnum):
    """Why a run is taken for a fault."""

    IMPOSSIBLE = "an impossible value"
    ERROR_VALUE = "one value, far from all others"
    FALLS = "a meter cannot fall"
    LEAP = "a leap that its history rules out"
    DISAGREE = "related sensors disagree"
    TOGETHER = "it fails together with another sensor"
    OUTAGE = "zero stands for no reading elsewhere in the file"
    DECIDED = "your decision"


class History:
    """What a sensor does when it is not odd. Each verdict is an `Evidence`, or "" for none.

    Args:
        x: Its readings, without gaps.
        runs: The odd ones.
        cuts: The readings that follow a break or a gap, so that the step to them is no leap.
    """

    def __init__(self, x: np.ndarray, runs: list[Run], cuts: np.ndarray) -> None:
        self.x, self.runs, self.cuts, self.odd = x, runs, set(cuts.tolist()), np.zeros(len(x), bool)
        for start, stop in runs:
            self.odd[start:stop] = True
        # The rise and the recession of a real event must not excuse its own peak.
        calm = ~ndimage.maximum_filter1d(self.odd, 2 * Leaps.margin + 1)
        calm = calm if calm.sum() >= Leaps.min_readings else ~self.odd
        paired = calm[1:] & calm[:-1] & ~np.isin(np.arange(1, len(x)), cuts)
        self.known = bool(paired.sum() >= Leaps.min_readings)
        self.usual, self.changes = (x[calm], np.abs(np.diff(x))[paired]) if self.known else (x, x)
        self.low, self.high = inner_range(self.usual, Leaps.tail)
        finest = self.changes[self.changes > 0].min() if self.changes.any() else 0.0
        self.large_step = max(quantiles(self.changes, [Leaps.large_step])[0], finest)

    def impossible(self, start: int, stop: int) -> str:
        """Tell whether no real state of the sensor gives these readings."""
        run = self.x[start:stop]
        if not self.known or self.high == self.low or not self.is_abrupt(start, stop):
            return ""
        # A price that has never been negative may become so, for a while.
        negative = (len(run) == 1 or self.low == 0) and self.is_below_zero(start, stop)
        if negative or np.abs(run).min() > Impossible.huge * np.abs(self.usual).max():
            return Evidence.IMPOSSIBLE
        return Evidence.ERROR_VALUE if np.isin(run, self._error_values).all() else ""

    def is_below_zero(self, start: int, stop: int) -> bool:
        """Tell whether a run leaps far below zero, in a sensor that is never negative otherwise."""
        far = self.x[start:stop].max() < -Impossible.negative * (self.high - self.low)
        return bool(far and self.known and self.usual.min() >= 0 and self.is_abrupt(start, stop))

    def leap(self, start: int, stop: int, reason: Flag, glitchy: bool) -> str:
        """Tell whether a short run is entered and left by leaps that the sensor never makes.

        In a `glitchy` network most sensors spike both ways, which real bursts do not.
        """
        span = self.high - self.low
        if not self.known or stop - start > Leaps.max_length or reason == Flag.STUCK:
            return ""
        smooth = self.large_step <= Leaps.smooth * span
        if not smooth and not (
            self._is_steady and (reason == Flag.DROPOUT or glitchy or self._goes_both_ways)
        ):
            return ""
        if self._may_be_burst(start, stop) or self._is_switched_on(start, stop):
            return ""
        size = np.abs(self.x[start:stop] - np.median(self.usual)).min()
        near = max(Leaps.rest * self.large_step, Leaps.rest_share * size)
        settled = all(abs(side[0] - np.median(side)) <= near for side in self._sides(start, stop))
        # Gaussian steps have no tail to speak of, so that any leap beyond them will do.
        least = 1 if glitchy and self._is_steady else Leaps.min_leap
        return Evidence.LEAP if settled and self.is_abrupt(start, stop, least) else ""

    def disagreement(
        self,
        start: int,
        stop: int,
        reason: Flag,
        predicted: np.ndarray,
        explained: float,
        misses: np.ndarray,
    ) -> str:
        """Tell whether related sensors, which `predicted` the readings, saw nothing of a run.

        They explain the share `explained` of its variance, with errors of the sizes `misses`.
        """
        run, expected = self.x[start:stop], predicted[start:stop]
        usual, rare = quantiles(misses, [1 / 2, Disagreement.rare])
        if np.ptp(run) == 0 and stop - start >= Disagreement.min_frozen:
            moved = np.nanmax(expected) - np.nanmin(expected) > Disagreement.moved * usual
            if moved and not self._is_limit(run[0]):
                return Evidence.DISAGREE
        needed = rare * (Disagreement.short_factor if stop - start <= Leaps.max_length else 1)
        if reason == Flag.STUCK or np.nanmedian(np.abs(run - expected)) <= needed:
            return ""
        burst = self._tails[1] and self.direction(start, stop) > 0
        if (burst or self._is_switched_on(start, stop)) and explained < Disagreement.close:
            return ""
        apart = self.x - predicted
        gradual = self._builds_up(start, stop, apart) and not self._is_shifted(start, stop, apart)
        return "" if gradual and run.any() else Evidence.DISAGREE

    def falls(self, start: int, stop: int) -> str:
        """Tell whether a meter's fall is more than it ever counts. A growing amount may dip."""
        fall = -np.diff(self.x[max(0, start - 1) : stop + 1]).min(initial=0)
        return Evidence.FALLS if fall > self._large_rise else ""

    def is_abrupt(self, start: int, stop: int, large_steps: float = Leaps.min_leap) -> bool:
        """Tell whether a run is entered and left in one leap each, which is most of its size."""
        run, jumps = self.x[start:stop], []
        for beside, edge, boundary in ((start - 1, run[0], start), (stop, run[-1], stop)):
            if 0 <= beside < len(self.x) and boundary not in self.cuts:
                size = np.median(np.abs(run - self.x[beside]))
                least = max(large_steps * self.large_step, Leaps.min_share * size)
                jumps.append(abs(edge - self.x[beside]) > least)
        return bool(jumps) and all(jumps)

    def is_usual_state(self, start: int, stop: int) -> bool:
        """Tell whether runs like this are too common to be suspects, as nights and shifts are."""
        if self._is_one_off(start, stop):
            return False
        run = self.x[start:stop]
        switches = self.large_step > Leaps.smooth * (self.high - self.low)
        if switches and np.ptp(run) and self.low <= np.median(run) <= self.high:
            return True
        return self._states[self.direction(start, stop) if run.any() else 0]

    @cached_property
    def _states(self) -> dict[int, bool]:
        """That verdict for zeros, and for runs that go down and up."""
        states, middle = {0: bool(np.mean(self.x == 0) > States.zeros)}, np.median(self.usual)
        odd = self.odd.copy()
        for start, stop in (run for run in self.runs if self._is_one_off(*run)):
            odd[start:stop] = False
        for direction in (-1, 1):
            at = np.flatnonzero(odd & (np.sign(self.x - middle) == direction))
            parts = len(np.unique(at * States.parts // len(self.x)))
            states[direction] = len(at) > States.share * len(self.x) and parts > States.parts / 2
        return states

    @cached_property
    def _error_values(self) -> np.ndarray:
        """The values that come again and again to the last digit, far outside the range.

        One that never comes singly may be a real state, such as rest.
        """
        values, counts = np.unique(self.x[self.odd], return_counts=True)
        beyond = np.maximum(self.low - values, values - self.high)
        far = beyond > Impossible.error_ranges * (self.high - self.low)
        moves = np.mean(self.changes > 0) > Impossible.min_moving and np.median(self.usual) != 0
        often = counts >= np.maximum(
            Impossible.error_repeats, counts.sum() * Impossible.error_share
        )
        singly = np.isin(values, [self.x[start] for start, stop in self.runs if stop - start == 1])
        return np.array([v for v in values[far & often & singly & moves] if v and not _is_round(v)])

    @cached_property
    def _is_steady(self) -> bool:
        return bool(self.large_step <= Leaps.steady * step_size(self.usual))

    @cached_property
    def _goes_both_ways(self) -> bool:
        directions = [self.direction(*run) for run in self.runs if self.is_abrupt(*run)]
        return min(directions.count(1), directions.count(-1)) >= Leaps.both_ways

    @cached_property
    def _on_levels(self) -> np.ndarray:
        """The level of each run that may be a machine at work."""
        runs = (self.x[start:stop] for start, stop in self.runs)
        levels = np.array([np.median(run) for run in runs if np.ptp(run) > 0])
        idle = np.median(self.usual) if self.usual.min() >= 0 else np.inf
        return levels[levels > States.on_ratio * idle]

    def _is_one_off(self, start: int, stop: int) -> bool:
        """Tell whether a run takes up too much of the record to be a habit."""
        return stop - start > States.max_run * len(self.x)

    def _is_switched_on(self, start: int, stop: int) -> bool:
        level = np.median(self.x[start:stop])
        alike = np.abs(self._on_levels - level) <= States.on_tolerance * abs(level)
        return bool(alike.sum() >= States.on_runs)

    def _may_be_burst(self, start: int, stop: int) -> bool:
        """Tell whether a run lies along a long tail of the true readings, and within its reach."""
        span, level = self.high - self.low, np.median(self.usual)
        far = np.abs(self.x[start:stop] - level).min() > Leaps.max_burst * span
        narrow = span < Leaps.narrow * abs(level)
        return self._tails[self.direction(start, stop)] and not (far and narrow)

    def _is_limit(self, value: float) -> bool:
        """Tell whether a sensor may rest at a value: its floor of zero, a ceiling or a setting."""
        if value == 0:
            return bool(self.usual.min() <= 0)
        inside = self.low < value < self.high
        return _is_round(value) and not (inside and self._is_coarse)

    @cached_property
    def _large_rise(self) -> float:
        return quantiles(np.diff(self.usual, prepend=self.usual[0]).clip(0), [Leaps.large_step])[0]

    @cached_property
    def _is_coarse(self) -> bool:
        """Whether round values come by chance, as they do in small whole numbers."""
        return bool(np.mean([*map(_is_round, np.unique(self.usual))]) > States.round_chance)

    def _builds_up(self, start: int, stop: int, apart: np.ndarray) -> bool:
        """Tell whether the sensor parts from its prediction, or rejoins it, over several steps.

        A jam or a shower does. A fault is there from one reading to the next.
        """
        if {start, stop} & self.cuts and not self.is_abrupt(start, stop):
            return True
        width = min(Disagreement.edge, stop - start)
        for edge, inner in ((start, apart[start:][:width]), (stop, apart[:stop][-width:])):
            outer = apart[max(0, start - Disagreement.edge) : start]
            outer = outer if edge == start else apart[stop : stop + Disagreement.edge]
            if not len(outer) or edge in self.cuts or np.isnan([*inner, *outer]).any():
                continue
            # The edge of a slow rise is just where it crossed a threshold, so the whole run counts.
            whole = np.nanmedian(apart[start:stop]) - np.median(outer)
            step = abs(np.median(inner) - np.median(outer))
            inwards = np.sign(whole) * (1 if edge == start else -1)
            jump = np.max(inwards * np.diff(apart[max(0, edge - 2) : edge + 2]))
            if jump < max(Disagreement.at_once * step, Disagreement.of_whole * abs(whole)):
                return True
        return False

    def _is_shifted(self, start: int, stop: int, apart: np.ndarray) -> bool:
        """Tell whether a long run stays as far from its prediction as a jump at one end puts it.

        Its other end may have been found a little early or late.
        """
        if stop - start <= Leaps.max_length:
            return False
        shift = np.nanmedian(apart[start:stop])
        near = Disagreement.same_shift * abs(shift)
        if np.nanmedian(np.abs(apart[start:stop] - shift)) > near:
            return False
        return any(
            abs(inwards * (apart[edge] - apart[edge - 1]) - shift) <= near
            for edge, inwards in ((start, 1), (stop, -1))
            if 0 < edge < len(apart) and edge not in self.cuts
        )

    def direction(self, start: int, stop: int) -> int:
        """Return 1 for a run above the readings around it, and −1 for one below."""
        beside = np.concatenate([self.usual[:0], *self._sides(start, stop)])
        level = np.median(beside if len(beside) else self.usual)
        return 1 if np.median(self.x[start:stop]) > level else -1

    @cached_property
    def _tails(self) -> dict[int, bool]:
        """Whether its true readings have a long tail downwards, and upwards."""
        body = self.usual[self.usual != 0] if self.usual.any() else self.usual
        return {direction: is_skewed(direction * body, Leaps.skew) for direction in (-1, 1)}

    def _sides(self, start: int, stop: int) -> list[np.ndarray]:
        """Return the readings that are not odd on each side of a run, the nearest first."""
        before, after = (
            slice(max(0, start - Leaps.context), start),
            slice(stop, stop + Leaps.context),
        )
        sides = self.x[before][~self.odd[before]][::-1], self.x[after][~self.odd[after]]
        return [side for side in sides if len(side)]


def _is_round(value: float) -> bool:
    """Tell whether a person may have chosen a value, as for a limit: 100, 2000 or 3600."""
    size = abs(value)
    return size >= States.round_from and size == float(f"{size:.{2 if size >= 1000 else 1}g}")
