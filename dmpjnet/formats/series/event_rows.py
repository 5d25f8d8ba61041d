"""Find the rows in which a logger notes an event, such as its own start, between its readings."""

import numpy as np

from dmpjnet.formats.containers import cells
from dmpjnet.formats.series import spacing, timeline
from dmpjnet.formats.series.markers import Markers
from dmpjnet.formats.series.stations import Survey
from dmpjnet.formats.series.table_roles import Roles

_LEAST_SLACK = 0.01  # of a step; times are rounded when they are written
_LEAST_ROWS = 10  # with readings; fewer show no rate
_MOST_CODES = 10
_USUAL = 0.95  # of the waits between readings, whose jitter a row may have and still be a step


def event_rows(roles: Roles, found: Survey, markers: Markers) -> np.ndarray:
    """Mark the rows that have no reading, at a time when none was due.

    A row without readings that keeps to the logger's rate is a gap, whatever it remarks. In a log
    that has no rate, an event is known by a label that no row of readings has.
    """
    events, blank, worded = np.zeros(found.count, bool), found.blank.copy(), found.worded.copy()
    if found.instants is None:
        return events
    # A column of a few whole numbers may be the very code that tells events from readings.
    varied = [c for c in roles.values if c not in found.keys or found.keys[c][1][_MOST_CODES:]]
    for column in set(found.keys) & set(varied or roles.values):
        codes, written = found.keys[column]
        blank &= ~np.array([cells.is_number(cell) for cell in written])[codes]
        worded |= ~np.array([markers.is_gap(cell) for cell in written])[codes]
    if not blank.any():
        return events
    labelled = np.zeros(found.count, bool)
    for column in set(found.keys) - {*roles.values, *(roles.station or ())}:
        codes, written = found.keys[column]
        words = np.array([not (markers.is_gap(x) or cells.is_number(x)) for x in written])
        labelled |= words[codes] & ~np.isin(codes, codes[~blank])
    telling = labelled | worded
    telling[-1] = True  # it may be a cut line, to which a spreadsheet has added empty cells
    keys = [found.keys[column][0] for column in roles.station or ()]
    stations = (
        np.ravel_multi_index(keys, [x.max() + 1 for x in keys]) if keys else np.zeros(found.count)
    )
    for rows in timeline.rows_of(stations):
        undue = _undue(found.instants.values[rows], blank[rows], telling[rows])
        events[rows] = labelled[rows] if undue is None else undue
    return events & blank


def _undue(times: np.ndarray, blank: np.ndarray, telling: np.ndarray) -> np.ndarray | None:
    """Mark the times that are off the rate, or return None if there is no rate.

    A row with a `telling` word is also marked if another row has the readings for its time.
    """
    read = np.unique(times[~blank])
    if len(read) < _LEAST_ROWS or not blank.any():
        return np.zeros(len(times), bool)
    if (rhythm := spacing.rhythm_of(read)).uneven or rhythm.changes.any():
        return None
    step = np.quantile(np.diff(read), 0.5, method="lower")
    every, places = np.unique(times, return_inverse=True)

    def offsets(waits: np.ndarray) -> np.ndarray:
        return np.abs(waits / step - np.round(waits / step).clip(1))

    slack = _LEAST_SLACK + 2 * np.quantile(offsets(np.diff(read)), _USUAL)
    off = np.pad(offsets(np.diff(every)) > slack, 1, constant_values=True)
    return (off[:-1] & off[1:])[places] | (telling & np.isin(times, read))
