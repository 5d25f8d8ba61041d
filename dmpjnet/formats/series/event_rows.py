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
_MOST_ODD = 0.1  # of the rows with numbers; more that lack some are a sensor's gaps


def event_rows(roles: Roles, found: Survey, markers: Markers) -> np.ndarray:
    """Mark the rows that have fewer numbers than readings do, at a time when none was due.

    Such a row that keeps to the logger's rate has gaps, whatever it remarks. In a log that has no
    rate, an event has no number, and a label that no row of readings has.
    """
    events, blank, worded = np.zeros(found.count, bool), found.blank.copy(), found.worded.copy()
    if found.instants is None:
        return events
    numbers = np.isfinite(found.probes).sum(1)
    # A column of a few whole numbers may be the very code that tells events from readings.
    varied = [c for c in roles.values if c not in found.keys or found.keys[c][1][_MOST_CODES:]]
    for column in set(found.keys) & set(varied or roles.values):
        codes, written = found.keys[column]
        given = np.array([cells.is_number(cell) for cell in written])[codes]
        blank, numbers = blank & ~given, numbers + given
        worded |= ~given & ~np.array([markers.is_gap(cell) for cell in written])[codes]
    numbers -= worded
    odd = blank | (numbers < np.quantile(numbers[~blank | blank.all()], _MOST_ODD, method="lower"))
    if not odd.any():
        return events
    labelled = np.zeros(found.count, bool)
    for column in set(found.keys) - {*roles.values, *(roles.station or ())}:
        codes, written = found.keys[column]
        words = np.array([not (markers.is_gap(x) or cells.is_number(x)) for x in written])
        labelled |= blank & words[codes] & ~np.isin(codes, codes[~blank])
    telling = labelled | worded
    telling[-1] |= blank[-1]  # it may be a cut line, to which a spreadsheet has added empty cells
    for rows in timeline.rows_of(found.stations(roles)):
        events[rows] = _undue(*(x[rows] for x in (found.instants.values, odd, telling, labelled)))
    return events


def _undue(
    times: np.ndarray, odd: np.ndarray, telling: np.ndarray, labelled: np.ndarray
) -> np.ndarray:
    """Mark the `odd` rows that are off the rate, or the `labelled` ones where there is no rate.

    One with a `telling` word is also marked if another row has the readings for its time.
    """
    undue = np.zeros(len(times), bool)
    if not odd.any() or len(read := np.unique(times[~odd])) < _LEAST_ROWS:
        return undue
    if (rhythm := spacing.rhythm_of(read)).changes.any():
        for rows in timeline.rows_of(read[:-1][rhythm.changes].searchsorted(times)):
            undue[rows] = _undue(times[rows], odd[rows], telling[rows], labelled[rows])
        return undue
    if rhythm.uneven:
        return labelled
    step = np.quantile(np.diff(read), 0.5, method="lower")
    every, places = np.unique(times, return_inverse=True)

    def offsets(waits: np.ndarray) -> np.ndarray:
        return np.abs(waits / step - np.round(waits / step).clip(1))

    slack = _LEAST_SLACK + 2 * np.quantile(offsets(np.diff(read)), _USUAL)
    off = np.pad(offsets(np.diff(every)) > slack, 1, constant_values=True)
    return odd & np.where(np.isin(times, read), telling, (off[:-1] & off[1:])[places])
