"""Place a file's timestamps on a regular grid of steps."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

import numpy as np

from dmpjnet.errors import DmpjnetError, counted, some
from dmpjnet.formats.containers.stamps import Instants, on_grid
from dmpjnet.formats.series import spacing
from dmpjnet.formats.series.clock import Clock, spelled

_HOUR = 3600
_CLOCKS_GO_BACK = (2, 3, 4, 9, 10, 11)  # months, in the south and in the north
MANY_REPEATS = 0.1  # of the rows
_COLLISIONS = 0.02  # of the rows; with more on one tick, stations do not share a rate
_MOST_NAMED = 3  # gaps, breaks and the like


@dataclass
class Timeline:
    """The step that each record of a file falls on. Records may skip, repeat or reorder steps.

    Attributes:
        absent: The number of steps that no record falls on.
    """

    slots: np.ndarray
    clock: Clock
    notes: list[str] = field(default_factory=list)
    absent: int = 0

    @cached_property
    def steps(self) -> int:
        """The length of the regular series."""
        return int(self.slots.max(initial=-1)) + 1

    @cached_property
    def ordered(self) -> bool:
        """Whether the records run forward in time, so that they can be streamed."""
        return bool((np.diff(self.slots) >= 0).all())

    def locate(self, records: np.ndarray, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The steps and nodes of some readings."""
        return self.slots[records], columns

    def present(self, node: int) -> np.ndarray:
        """The steps at which the file has a cell for a sensor."""
        return np.bincount(self.slots, minlength=self.steps) > 0

    def regular(self, chunks: Iterable[np.ndarray]) -> Iterator[np.ndarray]:
        """Records to steps: gaps become NaN, and records of one step are averaged."""
        if not self.ordered:
            yield average_into(self.slots, np.concatenate(list(chunks)), self.steps)
            return
        pending, position, step = None, 0, 0
        for chunk in chunks:
            pending = chunk if pending is None else np.concatenate([pending, chunk])
            end = position + len(pending)
            # The next chunk may repeat this one's last step.
            whole = end if end == len(self.slots) else self.slots.searchsorted(self.slots[end])
            if whole > position:
                slots = self.slots[position:whole] - step
                yield average_into(slots, pending[: len(slots)], slots[-1] + 1)
                pending, position, step = pending[len(slots) :], int(whole), step + slots[-1] + 1

    def records(self, chunks: Iterable[np.ndarray]) -> Iterator[np.ndarray]:
        """Steps back to the file's records."""
        step = 0
        for chunk in chunks if self.ordered else [np.concatenate(list(chunks))]:
            slots = self.slots
            if self.ordered:
                slots = slots[slots.searchsorted(step) : slots.searchsorted(step + len(chunk))]
            yield chunk[slots - step]
            step += len(chunk)


def average_into(slots: np.ndarray, values: np.ndarray, count: int) -> np.ndarray:
    """The mean of the readings that fall on each of `count` slots, NaN where none does."""
    if len(slots) == count and np.array_equal(slots, np.arange(count)):
        return values
    total, seen = np.zeros((2, count, *values.shape[1:]))
    np.add.at(total, slots, np.where(np.isnan(values), 0, values))
    np.add.at(seen, slots, ~np.isnan(values))
    return np.divide(total, seen, out=np.full_like(total, np.nan), where=seen > 0)


class StationTimeline(Timeline):
    """For records that each hold `width` readings of one station, whose nodes lie side by side.

    Its `slots` are simply the steps, as each step holds all the stations.
    """

    def __init__(self, placed: Timeline, stations: np.ndarray, width: int) -> None:
        super().__init__(np.arange(placed.steps), placed.clock, placed.notes, placed.absent)
        self._steps, self._stations, self._width = placed.slots, stations, width

    def locate(self, records: np.ndarray, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self._steps[records], self._stations[records] * self._width + columns

    def present(self, node: int) -> np.ndarray:
        return np.isin(self.slots, self._steps[self._stations == node // self._width])

    def regular(self, chunks: Iterable[np.ndarray]) -> Iterator[np.ndarray]:
        readings, count = np.concatenate(list(chunks)), self._stations.max() + 1
        places = self._steps * count + self._stations
        yield average_into(places, readings, self.steps * count).reshape(self.steps, -1)


def untimed(count: int, *notes: str) -> Timeline:
    """Records that are simply consecutive."""
    return Timeline(np.arange(count), Clock.counting(count), list(notes))


def place(
    path: Path,
    instants: Instants,
    repeats: str | None,
    contents: np.ndarray | None = None,
    stations: np.ndarray | None = None,
) -> Timeline:
    """The timeline of records at these instants, each perhaps from one of several `stations`.

    Records with the same time and `contents`, a hash that a table's rows have, are copies of one.
    Others with the same time are separate steps, unless `repeats` is "mean".
    """
    count, notes = len(instants.values), list[str]()
    stations = np.zeros(count, np.int64) if stations is None else stations
    times = with_clocks_set(instants, stations, notes)
    aligned = _aligned(times, stations)
    if count_distinct(times, stations) - count_distinct(aligned, stations) > _COLLISIONS * count:
        return _end_to_end(
            path, instants._replace(values=times), repeats, contents, stations, notes
        )
    times = aligned
    turn = np.zeros(count, np.int64)
    if repeated := count - count_distinct(times, stations):
        turn = turns(np.arange(count) if contents is None else contents, times, stations)
        if copies := count - count_distinct(times, stations, turn):
            notes.append(
                f"{copies:,} rows are copies of others" if copies > 1 else "1 row is a copy"
            )
        repeated -= copies
    twice = _clocks_went_back(times, turn) if instants.dated else np.zeros(count, bool)
    if twice.any():
        notes.append("the hour that came twice when the clocks went back is two hours")
    if repeats == "mean":
        turn = np.where(twice, turn, 0)
    if others := repeated - int(twice.sum()):
        if repeats is None and others > MANY_REPEATS * count:
            raise DmpjnetError(
                f"{path}: {others:,} of {count:,} rows repeat the time of another, with other "
                "readings. If they are from several stations, name their column with --station. "
                "Otherwise add --repeats apart or --repeats mean."
            )
        done = "averaged" if repeats == "mean" else "kept as separate steps (see --repeats)"
        notes.append(f"{counted(others, 'repeated timestamp')} {done}")
    distinct, inverse = np.unique(times, return_inverse=True)
    rhythm = spacing.rhythm_of(distinct)
    slots = np.concatenate([[0], rhythm.jumps.cumsum()])[inverse]
    if turn.any():
        slots = _with_repeats(slots, times, turn, twice)
    taken, records = np.unique(slots, return_index=True)
    afresh = np.concatenate([[False], rhythm.breaks | rhythm.changes])[inverse] & (turn == 0)
    every = np.interp(np.arange(taken[-1] + 1), taken, times[records])
    clock = Clock(instants._replace(values=every), tuple(np.unique(slots[afresh]).tolist()))
    notes += _rhythm_notes(rhythm, distinct, clock, taken, addable=contents is not None)
    return Timeline(slots, clock, notes, len(every) - len(taken))


def _rhythm_notes(
    rhythm: spacing.Rhythm, times: np.ndarray, clock: Clock, taken: np.ndarray, addable: bool
) -> list[str]:
    def named(waits: np.ndarray) -> str:
        return some((spelled(clock.instants, x) for x in times[:-1][waits]), _MOST_NAMED)

    notes = ["the rows come at uneven times, so none counts as absent"] * rhythm.uneven
    if len(gaps := np.flatnonzero((jumps := np.diff(taken)) > 1)):
        longest = gaps[np.argsort(-jumps[gaps], kind="stable")[:_MOST_NAMED]]
        where = ", ".join(f"{jumps[k] - 1:,} from {clock.label(taken[k] + 1)}" for k in longest)
        notes.append(
            f"{counted((jumps - 1).sum(), 'step')} absent from the timestamps, so missing: "
            f"{where}{', and more' * (len(gaps) > _MOST_NAMED)}{' (see --regular)' * addable}"
        )
    if rhythm.breaks.any():
        notes.append(f"restored in parts, as it breaks off after {named(rhythm.breaks)}")
    if rhythm.changes.any():
        notes.append(f"restored in parts, as its rate changes after {named(rhythm.changes)}")
    return notes


def rows_of(stations: np.ndarray) -> list[np.ndarray]:
    """Return each station's records."""
    order = np.argsort(stations, kind="stable")
    return np.split(order, 1 + np.flatnonzero(np.diff(stations[order])))


def with_clocks_set(instants: Instants, stations: np.ndarray, notes: list[str]) -> np.ndarray:
    """Return the times, with those of a clock that was reset put where their rows stand."""
    times, wrong = instants.values.copy(), np.zeros(len(stations), bool)
    for rows in rows_of(stations) if instants.dated else ():
        wrong[rows] = spacing.misdated(times[rows])
        if wrong[rows].any():
            times[rows] = spacing.redated(times[rows], wrong[rows])
    if wrong.any():
        first, last = (spelled(instants, x) for x in instants.values[wrong][[0, -1]])
        notes.append(
            f"warning: {wrong.sum():,} rows are dated {first} to {last}, as by a clock that was "
            "reset, and are read in the order in which they stand. Their dates stay as typed"
        )
    return times


def _end_to_end(
    path: Path,
    instants: Instants,
    repeats: str | None,
    contents: np.ndarray | None,
    stations: np.ndarray,
    notes: list[str],
) -> Timeline:
    """Give each station a span of steps to itself, as they share no clock."""
    slots, times, cuts, start = np.zeros(len(stations), np.int64), [], [], 0
    for rows in rows_of(stations):
        own = instants._replace(values=instants.values[rows])
        placed = place(path, own, repeats or "apart", None if contents is None else contents[rows])
        slots[rows] = start + placed.slots
        times.append(placed.clock.times)
        cuts += [start + cut for cut in (0, *placed.clock.cuts)]
        start += placed.steps
    clock = Clock(instants._replace(values=np.concatenate(times)), tuple(cuts[1:]))
    return Timeline(slots, clock, [*notes, "each keeps its own times, so is restored by itself"])


def count_distinct(*keys: np.ndarray) -> int:
    """The number of distinct rows that these columns make."""
    order = np.lexsort(keys)
    return 1 + int(np.any([np.diff(key[order]) != 0 for key in keys], 0).sum())


def _aligned(times: np.ndarray, stations: np.ndarray) -> np.ndarray:
    """Stations that each keep a separate clock, moved to the nearest ticks of one."""
    order = np.lexsort((times, stations))
    waits = np.diff(times[order])[np.diff(stations[order]) == 0]
    if not stations.any() or not (waits > 0).any():
        return times
    step = np.median(waits[waits > 0])
    if on_grid(times)[1] > 0.6 * step:
        return times
    # Each is rounded around its offset, so that its jitter seldom crosses a tick.
    ticks = (times - times.min()) / step
    phases = np.exp(2j * np.pi * ticks)
    offsets = np.angle(np.bincount(stations, phases.real) + 1j * np.bincount(stations, phases.imag))
    return times.min() + step * np.round(ticks - offsets[stations] / 2 / np.pi)


def turns(contents: np.ndarray, *keys: np.ndarray) -> np.ndarray:
    """Number the different `contents` among the records with the same `keys`, as they come."""
    import pandas as pd

    codes = [np.unique(key, return_inverse=True)[1] for key in keys]  # pandas has one byte order
    first = pd.Series(contents).groupby([*codes, contents], sort=False).ngroup()
    return first.groupby(codes).rank("dense").to_numpy(np.int64) - 1


def _clocks_went_back(seconds: np.ndarray, turn: np.ndarray) -> np.ndarray:
    """The records in the second of two hours that local time gives the same name."""
    repeats = np.flatnonzero(turn > 0)
    hours = seconds[repeats] // _HOUR
    months = seconds[repeats].astype("datetime64[s]").astype("datetime64[M]").astype(int) % 12 + 1
    fitting = np.isin(months, _CLOCKS_GO_BACK) & np.isin(hours % 24, (23, 0, 1, 2, 3))
    # It happens once in a season, so other repeats near it speak against it.
    distinct = np.unique(hours)
    near = distinct.searchsorted(hours + 48) - distinct.searchsorted(hours - 48)
    twice = np.zeros(len(seconds), bool)
    twice[repeats] = fitting & (near <= 2) & (turn[repeats] == 1)
    return twice


def _with_repeats(
    slots: np.ndarray, times: np.ndarray, turn: np.ndarray, twice: np.ndarray
) -> np.ndarray:
    """Make room for each repeat: after its time, or for a repeated hour after all of that."""
    after = slots.copy()
    for hour in np.unique(times[twice] // _HOUR):
        within = times // _HOUR == hour
        after[within & twice] = slots[within].max()
    keys, inverse = np.unique(np.stack([after, turn, slots], 1), axis=0, return_inverse=True)
    return np.concatenate([[0], np.maximum(np.diff(keys[:, 0]), 1).cumsum()])[inverse.ravel()]
