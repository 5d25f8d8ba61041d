"""Find the rows in which a logger notes an event, such as its own start, between its readings."""

import numpy as np

from dmpjnet.formats.containers import cells
from dmpjnet.formats.series import spacing, timeline
from dmpjnet.formats.series.markers import Markers
from dmpjnet.formats.series.stations import Survey
from dmpjnet.formats.series.table_roles import Roles

_LEAST_SLACK = 0.01  # of a step; times are rounded when they are written
_USUAL = 0.95  # of the waits between readings, whose jitter a row may have and still be a step


def event_rows(roles: Roles, found: Survey, markers: Markers) -> np.ndarray:
    """Mark the rows that have a word for an event and no number, at a time when none was due.

    A row without readings that keeps to the logger's rate is a gap, whatever it remarks.
    """
    events, blank, worded = np.zeros(found.count, bool), found.blank.copy(), found.worded.copy()
    if found.instants is None:
        return events
    for column in set(found.keys) & set(roles.values):
        codes, written = found.keys[column]
        blank &= ~np.array([cells.is_number(cell) for cell in written])[codes]
        worded |= ~np.array([markers.is_gap(cell) for cell in written])[codes]
    labelled = np.zeros(found.count, bool)
    for column in set(found.keys) - {*roles.values, *(roles.station or ())} if blank.any() else ():
        codes, written = found.keys[column]
        words = np.array([not (markers.is_gap(x) or cells.is_number(x)) for x in written])
        labelled |= words[codes] & ~np.isin(codes, codes[~blank])
    telling = labelled | worded
    telling[-1] = True  # it may be a cut line, to which a spreadsheet has added empty cells
    if not (blank & telling).any():
        return events
    keys = [found.keys[column][0] for column in roles.station or ()] or [np.zeros(found.count)]
    for rows in timeline.rows_of(np.unique(keys, axis=1, return_inverse=True)[1].ravel()):
        undue = _undue(found.instants.values[rows], blank[rows])
        events[rows] = labelled[rows] if undue is None else telling[rows] & undue
    return events & blank


def _undue(times: np.ndarray, blank: np.ndarray) -> np.ndarray | None:
    """Mark the times that are off the rate, or have readings already. None if there is no rate."""
    read = np.unique(times[~blank])
    if len(read) < 3:
        return np.zeros(len(times), bool)
    if spacing.rhythm_of(read).uneven:
        return None
    step = np.quantile(np.diff(read), 0.5, method="lower")
    every, places = np.unique(times, return_inverse=True)

    def offsets(waits: np.ndarray) -> np.ndarray:
        return np.abs(waits / step - np.round(waits / step).clip(1))

    slack = _LEAST_SLACK + 2 * np.quantile(offsets(np.diff(read)), _USUAL)
    off = np.pad(offsets(np.diff(every)) > slack, 1, constant_values=True)
    return (off[:-1] & off[1:])[places] | np.isin(times, read)
