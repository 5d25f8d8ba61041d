"""Tables that hold several stations, row by row."""

import numpy as np

from dmpjnet.errors import DmpjnetError, check_name
from dmpjnet.formats.containers import cells, stamps
from dmpjnet.formats.containers.sheet import Sheet
from dmpjnet.formats.guards import check_values
from dmpjnet.formats.series import timeline
from dmpjnet.formats.series.stations import Survey
from dmpjnet.formats.series.table_roles import Roles
from dmpjnet.formats.series.table_signals import TableSignal
from dmpjnet.settings import Reading

_VALUE_NAMES = {"value", "reading", "y"}


class LongTable(TableSignal):
    """A row for each station and time. Each of a station's columns is a sensor.

    Stations are ordered by number if all ids are integers, else by first appearance.
    """

    def __init__(self, sheet: Sheet, roles: Roles, reading: Reading, found: Survey) -> None:
        keys = [found.keys[column] for column in roles.station or ()]
        pairs, codes = np.unique([codes for codes, _ in keys], axis=1, return_inverse=True)
        labels = [np.array(known, object)[row] for (_, known), row in zip(keys, pairs, strict=True)]
        names = ["/".join(parts) for parts in zip(*labels, strict=True)]
        codes = codes.ravel()
        roles.values = _measures(sheet, roles, reading)
        super().__init__(sheet, roles, reading, found.lines)
        if "" in names:
            raise self._no_id(int(np.argmax(codes == names.index(""))))
        instants = found.instants or stamps.Instants(timeline.turns(found.lines, codes), False)
        usual = self._usual_spellings(names, codes, instants.values)
        ids = list(dict.fromkeys(usual))
        ids = sorted(ids, key=int) if all(map(str.isdecimal, ids)) else ids
        place = {name: station for station, name in enumerate(ids)}
        station = np.array([place[name] for name in usual])[codes]
        placed = timeline.place(self.path, instants, reading.repeats, found.contents, station)
        self.timeline = timeline.StationTimeline(placed, station, len(roles.values))
        measures = [roles.titles[column] for column in roles.values]
        self.columns, self.nodes = measures * len(ids), len(ids) * len(measures)
        self.pairs = [(name, measure) for name in ids for measure in measures]
        self.ids = ["/".join(pair) for pair in self.pairs] if measures[1:] else ids
        check_values(self.path, (self.steps, self.nodes))
        self.survey = found
        by = " + ".join(roles.titles[column] for column in roles.station or ())
        self.notes.append(f"{len(ids):,} stations, told apart by {by} (see --station)")

    def _usual_spellings(
        self, names: list[str], nodes: np.ndarray, moments: np.ndarray
    ) -> list[str]:
        """Each name's commonest spelling. Names that report at the same time stay apart."""
        usual, commonest = list(names), dict[str, int]()
        for node in np.argsort(-np.bincount(nodes), kind="stable").tolist():
            other = commonest.setdefault(cells.loosely(names[node]), node)
            if other != node and not np.isin(moments[nodes == node], moments[nodes == other]).any():
                usual[node] = names[other]
                self.notes.append(f"'{names[node]}' taken as '{names[other]}'")
        return usual


def _measures(sheet: Sheet, roles: Roles, reading: Reading) -> list[int]:
    """The columns of a long table to read."""
    titles = {roles.titles[column]: column for column in roles.values}
    usual = [title for title in titles if cells.keyword(title) in _VALUE_NAMES]
    if not titles:
        raise DmpjnetError(f"{sheet.path} has no column of readings beside its stations' ids.")
    if len(titles) == 1 or reading.columns:
        return roles.values
    has_parts = sheet.path.suffix.lower() in (".xlsx", ".zip")  # which --key may name instead
    if reading.key in titles or (reading.key and not has_parts):
        check_name(f"column of {sheet.path}", str(reading.key), titles)
        return [titles[str(reading.key)]]
    return [titles[usual[0]]] if len(usual) == 1 else roles.values
