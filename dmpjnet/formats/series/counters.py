"""Tell the columns that only number a table's rows from meters, which rise too."""

import re

import numpy as np

from dmpjnet.formats.containers.sheet import Sheet
from dmpjnet.formats.series.stations import Survey
from dmpjnet.formats.series.table_roles import FIRST_IS_TIME, LEAST_COUNTED, Roles
from dmpjnet.settings import Reading, split_kind

_UNBROKEN = 0.9  # of a counter's steps; it skips deleted rows, and starts again in joined files
_NUMBERING = re.compile(r"#|(.*[\W_])?(id|no|nr|idx|seq|row|record)\.?", re.IGNORECASE)


def find_counters(sheet: Sheet, roles: Roles, found: Survey, reading: Reading) -> list[int]:
    """The row counters among the columns of readings, but for those that the user has named."""
    if reading.columns or reading.index is False or found.count < LEAST_COUNTED:
        return []
    declared = {split_kind(entry)[0] for entry in reading.kind or ()}
    times = np.arange(found.count) if found.instants is None else found.instants.values
    stations = found.stations(roles)
    order = np.lexsort([times, stations])
    onward = (np.diff(times[order]) > 0) & (np.diff(stations[order]) == 0)
    counters = []
    for column in roles.values:
        if column in found.keys and (title := roles.titles[column]) not in declared:
            codes, written = found.keys[column]
            numbers = np.array([sheet.number(cell) for cell in written], float)[codes]
            if _counts(numbers, np.diff(numbers[order])[onward], title, bool(roles.station)):
                counters.append(column)
    return counters if len(counters) < len(roles.values) else []


def time_counts_rows(roles: Roles, found: Survey) -> bool:
    """Whether a first column that was taken for time runs on through all the stations' rows."""
    if FIRST_IS_TIME not in roles.notes or found.instants is None:
        return False
    steps = np.diff(found.instants.values)
    return bool((steps > 0).all() and np.mean(steps == 1) >= _UNBROKEN)


def _counts(numbers: np.ndarray, steps: np.ndarray, title: str, long: bool) -> bool:
    """`steps` are the changes in `numbers` from each time to the next, at one station."""
    numbers, steps = numbers[np.isfinite(numbers)], steps[np.isfinite(steps)]
    if len(steps) < LEAST_COUNTED - 1 or (numbers % 1).any() or not steps.all():
        return False
    if _NUMBERING.fullmatch(title) and ((steps > 0).all() or (steps < 0).all()):
        return True
    # A meter of hours also ticks by one, but neither from the start nor on through all stations.
    from_start = numbers.min() in (0, 1)
    if from_start and max(np.mean(steps == 1), np.mean(steps == -1)) >= _UNBROKEN:
        return True
    each_once = len(np.unique(numbers)) == len(numbers) > _UNBROKEN * np.ptp(numbers)
    return bool(each_once and (from_start or long))
