"""Go through a series sensor by sensor, and flag what is no true reading."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from dmpjnet.screening import codes, faults, kinds, spikes
from dmpjnet.screening.choices import Choice, choices_for
from dmpjnet.screening.flags import UNTRUE, Flag
from dmpjnet.screening.runs import Run
from dmpjnet.screening.spikes import Spike
from dmpjnet.settings import Reading

#: A (time, node) array, in memory or on disk. Only slices of it are ever taken.
Grid = Any
_REST_AT_ZERO = (kinds.INTERMITTENT, kinds.COUNT)


@dataclass
class Sensor:
    """What the screen made of one sensor."""

    name: str
    #: The column that it was read from. Several stations may share one.
    column: str
    choice: Choice
    kind: str = kinds.CONTINUOUS
    #: 360 or 2π, for an angle.
    turn: float = 0.0
    #: How often each missing-value code stood in it.
    codes: Counter[float] = field(default_factory=Counter)
    #: Wild readings that were left, as other sensors share them or they come every day.
    excused: list[Run] = field(default_factory=list)


def true_readings(values: Grid, flags: Grid, node: int) -> tuple[np.ndarray, np.ndarray]:
    """The steps at which a sensor has a true reading, and those readings."""
    steps = np.flatnonzero(flags[:, node] & UNTRUE == 0)
    return steps, values[:, node][steps]


def code_notes(sensors: Sequence[Sensor]) -> list[str]:
    """A line on the missing-value codes that were met, if any were."""
    counts = sum((sensor.codes for sensor in sensors), Counter[float]())
    listing = ", ".join(f"{code:.7g} ({count:,})" for code, count in counts.most_common(6))
    return [f"codes for no reading: {listing} (see --missing)"] if counts else []


class Screen:
    """Fills `flags` for `values`, in which NaN is a gap and infinity is text to be left alone.

    It holds one sensor's readings at a time. `names` are each sensor's own and its column's;
    `named` says that a column may be something other than a sensor.
    """

    def __init__(
        self,
        values: Grid,
        flags: Grid,
        names: Sequence[tuple[str, str]],
        named: bool,
        reading: Reading,
        tick: Callable[[], None] = lambda: None,
    ) -> None:
        self.values, self.flags, self.reading, self.tick = values, flags, reading, tick
        self.sensors = [
            Sensor(*name, choice)
            for name, choice in zip(names, choices_for(names, reading), strict=True)
        ]
        own_codes = [self._own_codes(node) for node in range(len(names))]
        shared = set().union(*own_codes)
        for node, own in enumerate(own_codes):
            self._read(node, own, shared, named)
            tick()
        self.name_amounts()

    def leave(self, node: int) -> None:
        """Take a column for a label, of which no cell is changed."""
        self.sensors[node].kind, self.sensors[node].codes = kinds.LABEL, Counter()
        self.flags[:, node] = 0

    def find_faults(self, adjacency: np.ndarray | None, day: int | None) -> None:
        """Flag dropouts, stuck runs and spikes. `day` is its length in steps, if that is known."""
        suspects: dict[int, list[Spike]] = {}
        crowd = np.zeros(len(self.values), np.int32)
        for node, sensor in enumerate(self.sensors):
            self.tick()
            if sensor.kind in (kinds.LABEL, kinds.EMPTY):
                continue
            if sensor.kind == kinds.CUMULATIVE:
                self._mark(node, Flag.SPIKE, faults.meter_faults)
                continue
            if sensor.kind != kinds.ANGLE and sensor.choice.kind not in _REST_AT_ZERO:
                self._mark(node, Flag.DROPOUT, faults.dropouts)
            self._mark(node, Flag.STUCK, faults.stuck_runs)
            if sensor.kind != kinds.ANGLE:
                steps, x = true_readings(self.values, self.flags, node)
                found, stirred = spikes.find_spikes(x)
                suspects[node] = [Spike(steps[a], steps[b - 1] + 1, wild) for a, b, wild in found]
                crowd[steps[stirred]] += 1
        self._judge(suspects, crowd, adjacency, day)
        self.name_amounts()

    def _own_codes(self, node: int) -> set[float]:
        column = self.values[:, node]
        if self.reading.missing is not None:
            return set(self.reading.missing_numbers())
        return codes.find_codes(column[np.isfinite(column)])

    def _read(self, node: int, own: set[float], shared: set[float], named: bool) -> None:
        """Flag gaps, codes and readings out of bounds, and tell what is not an amount."""
        sensor, column = self.sensors[node], self.values[:, node]
        choice, finite = sensor.choice, np.isfinite(column)
        flags = np.select([np.isnan(column), ~finite], [Flag.GAP, Flag.TEXT]).astype(np.uint16)
        for code in shared:
            # A file of float32 holds −999.9 only roughly.
            at = np.isclose(column, code, rtol=1e-7, atol=0)
            if at.any() and (code in own or codes.applies(code, column[finite], shared)):
                flags[at], sensor.codes[code] = Flag.CODE, int(at.sum())
        if self.reading.zeros_missing and (zeros := column == 0).any():
            flags[zeros], sensor.codes[0.0] = Flag.CODE, int(zeros.sum())
        flags[(flags == 0) & ((column < choice.low) | (column > choice.high))] = Flag.BOUNDS
        x = column[flags == 0]
        if choice.listed is False or choice.kind == kinds.LABEL:
            sensor.kind = kinds.LABEL
        elif not len(x):
            sensor.kind = kinds.EMPTY
        elif choice.kind:
            sensor.kind = choice.kind
        elif named and not choice.listed and kinds.is_label(x, sensor.column):
            sensor.kind = kinds.LABEL
        elif kinds.is_angle(x, sensor.column):
            sensor.kind = kinds.ANGLE
        elif kinds.is_cumulative(x):
            sensor.kind = kinds.CUMULATIVE
        if sensor.kind == kinds.ANGLE:
            sensor.turn = 360.0 if np.abs(x).max() > 2 * np.pi * 1.001 else 2 * np.pi
            flags[(flags == 0) & (np.abs(column) > 1.001 * sensor.turn)] = Flag.BOUNDS
        self.flags[:, node] = flags
        if sensor.kind == kinds.LABEL:
            self.leave(node)

    def name_amounts(self) -> None:
        """Tell counts, intermittent and continuous sensors apart, by their true readings."""
        for node, sensor in enumerate(self.sensors):
            if not sensor.choice.kind and sensor.kind in (kinds.CONTINUOUS, *_REST_AT_ZERO):
                sensor.kind = kinds.kind_of_amount(true_readings(self.values, self.flags, node)[1])

    def _mark(self, node: int, flag: Flag, find: Callable[[np.ndarray], list[Run]]) -> None:
        steps, x = true_readings(self.values, self.flags, node)
        if runs := find(x):
            flags = self.flags[:, node]
            for start, stop in runs:
                zero = flag == Flag.SPIKE and not x[start:stop].any()
                flags[steps[start:stop]] = Flag.DROPOUT if zero else flag
            self.flags[:, node] = flags

    def _judge(
        self,
        suspects: dict[int, list[Spike]],
        crowd: np.ndarray,
        adjacency: np.ndarray | None,
        day: int | None,
    ) -> None:
        """What other sensors share, or a sensor does every day, is no fault."""
        others, chance = len(suspects) - 1, crowd.mean() / max(1, len(suspects))
        for node, own in suspects.items():
            if not own:
                continue
            near = [] if adjacency is None else np.flatnonzero(adjacency[node]).tolist()
            beside = {t for n in near for s in suspects.get(n, ()) for t in range(s.start, s.stop)}
            flags, usual = self.flags[:, node], spikes.habits(own, len(crowd), day)
            for spike in own:
                steps = slice(spike.start, spike.stop)
                shared = spikes.is_shared(spike, crowd, chance, others) or spike.start in beside
                if spike in usual or (shared and not spike.absurd):
                    self.sensors[node].excused.append((spike.start, spike.stop))
                else:
                    flags[steps] = np.where(flags[steps], flags[steps], Flag.SPIKE)
            self.flags[:, node] = flags
