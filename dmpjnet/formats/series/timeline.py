"""Place a file's timestamps on a regular grid of steps."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

import numpy as np

from dmpjnet.errors import DmpjnetError
from dmpjnet.formats.containers.stamps import DAY, LONGEST_GAP, Instants, on_grid

_HOUR = 3600
_CLOCKS_GO_BACK = (2, 3, 4, 9, 10, 11)  # months, in the south and in the north
MANY_REPEATS = 0.1  # of the rows


@dataclass(frozen=True)
class Timeline:
    """The step that each record of a file falls on. Records may skip, repeat or reorder steps.

    Attributes:
        day: The steps in a day, if that is known and whole.
    """

    slots: np.ndarray
    notes: list[str] = field(default_factory=list)
    day: int | None = None

    @cached_property
    def steps(self) -> int:
        """The length of the regular series."""
        return int(self.slots.max(initial=-1)) + 1

    @cached_property
    def ordered(self) -> bool:
        """Whether the records run forward in time, so that they can be streamed."""
        return bool((np.diff(self.slots) >= 0).all())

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


def untimed(count: int) -> Timeline:
    """Records that are simply consecutive."""
    return Timeline(np.arange(count))


def place(
    path: Path,
    instants: Instants,
    repeats: str | None,
    contents: np.ndarray | None = None,
    stations: np.ndarray | None = None,
) -> Timeline:
    """The timeline of records at these instants, each perhaps from one of several `stations`.

    Records with the same time and `contents`, a hash, are copies of one. Others with the same
    time are separate steps, unless `repeats` is "mean".
    """
    count, notes = len(instants.values), []
    stations = np.zeros(count, np.int64) if stations is None else stations
    times = _aligned(instants.values, stations)
    turn = np.zeros(count, np.int64)
    if repeated := count - count_distinct(times, stations):
        turn = _turns(times, stations, np.arange(count) if contents is None else contents)
        if copies := count - count_distinct(times, stations, turn):
            notes.append(f"{copies:,} rows are copies of others")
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
        notes.append(f"{others:,} repeated timestamps {done}")
    slots, step = on_grid(times)
    distinct = len(np.unique(slots))
    if slots.max() >= 10 * distinct + LONGEST_GAP:
        slots = np.unique(slots, return_inverse=True)[1]
        notes.append("timestamps too irregular for a grid, so taken as consecutive")
    if skipped := int(slots.max()) + 1 - distinct:
        notes.append(f"{skipped:,} steps absent from the timestamps count as missing")
    if turn.any():
        slots = _with_repeats(slots, times, turn, twice)
    whole_day = instants.dated and abs(DAY / step - round(DAY / step)) < 1e-6 and step <= DAY
    return Timeline(slots, notes, round(DAY / step) if whole_day else None)


def count_distinct(*keys: np.ndarray) -> int:
    """The number of distinct rows that these columns make."""
    order = np.lexsort(keys)
    return 1 + int(np.any([np.diff(key[order]) != 0 for key in keys], 0).sum())


def _aligned(times: np.ndarray, stations: np.ndarray) -> np.ndarray:
    """Stations that each keep a separate clock, moved to the nearest ticks of one."""
    order = np.lexsort((times, stations))
    spacing = np.diff(times[order])[np.diff(stations[order]) == 0]
    if not stations.any() or not (spacing > 0).any():
        return times
    step = np.median(spacing[spacing > 0])
    if on_grid(times)[1] > 0.6 * step:
        return times
    # Each is rounded around its offset, so that its jitter seldom crosses a tick.
    ticks = (times - times.min()) / step
    phases = np.exp(2j * np.pi * ticks)
    offsets = np.angle(np.bincount(stations, phases.real) + 1j * np.bincount(stations, phases.imag))
    return times.min() + step * np.round(ticks - offsets[stations] / 2 / np.pi)


def _turns(times: np.ndarray, stations: np.ndarray, contents: np.ndarray) -> np.ndarray:
    """For each record, how many different ones its station had at that time before it."""
    order = np.lexsort((times, stations))
    again = (np.diff(times[order]) == 0) & (np.diff(stations[order]) == 0)
    turn, seen = np.zeros(len(times), np.int64), dict[int, int]()
    for position in np.flatnonzero(again).tolist():
        if position == 0 or not again[position - 1]:
            seen = {int(contents[order[position]]): 0}
        record = order[position + 1]
        turn[record] = seen.setdefault(int(contents[record]), len(seen))
    return turn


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
