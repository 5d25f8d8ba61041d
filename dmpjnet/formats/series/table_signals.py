"""Signals in tables: wide, transposed, or long."""

import math
from array import array
from collections.abc import Iterator
from itertools import chain, islice
from pathlib import Path

import numpy as np

from dmpjnet.errors import DmpjnetError
from dmpjnet.formats.containers import cells, timeline
from dmpjnet.formats.containers.sheet import Sheet
from dmpjnet.formats.containers.tables import Row
from dmpjnet.formats.guards import check_values
from dmpjnet.formats.series.signal_file import SignalFile
from dmpjnet.formats.series.table_roles import Roles
from dmpjnet.settings import Reading


class TableSignal(SignalFile):
    """A table whose columns have been given their roles."""

    def __init__(self, sheet: Sheet, roles: Roles, reading: Reading) -> None:
        super().__init__(sheet.path, reading)
        self.sheet, self.roles = sheet, roles
        self.notes += sheet.table.notes + roles.notes
        self._survey()

    def _survey(self) -> None:
        raise NotImplementedError

    def _rows(self) -> Iterator[tuple[int, Row]]:
        if self.roles.time:  # with no time and no reading, such as dashes for units, it is no step
            return (pair for pair in self.sheet.body() if not all(map(cells.is_missing, pair[1])))
        return self.sheet.body(keep_empty=self.roles.sensor is None)

    def _stamp(self, row: Row) -> str:
        return " ".join(self._time_text(row[column]) for column in self.roles.time)

    def _time_text(self, cell: object) -> str:
        value = self.sheet.number(cell)
        if value is None:
            return cells.text(cell).removesuffix(" 00:00:00")
        return f"{value:.17g}"

    def _sensor(self, line: int, row: Row) -> str:
        assert self.roles.sensor is not None
        if name := cells.identifier(row[self.roles.sensor]):
            return name
        raise DmpjnetError(f"{self.path}, line {line}: the sensor id is empty. Fill it in.")

    def _write_rows(self, target: Path, values: Iterator[np.ndarray]) -> None:
        """Write the table with each data row's readings taken from `values`."""
        columns = [self.sheet.columns[column] for column in self.roles.values]
        pending = zip((line for line, _ in self._rows()), values, strict=True)
        upcoming = next(pending, None)

        def edit(line: int) -> dict[int, float]:
            nonlocal upcoming
            if upcoming is None or upcoming[0] != line:
                return {}
            changes = dict(zip(columns, upcoming[1].tolist(), strict=True))
            upcoming = next(pending, None)
            return {column: value for column, value in changes.items() if not math.isnan(value)}

        self.sheet.table.rewrite(target, edit)


class WideTable(TableSignal):
    """A row for each step and a column for each sensor. It streams."""

    def _survey(self) -> None:
        self.nodes = len(self.roles.values)
        names = self.sheet.names
        self._set_ids([names[column] for column in self.roles.values] if names else None)
        if self.roles.time:
            stamps = [self._stamp(row) for _, row in self._rows()]
            self.timeline = timeline.from_stamps(self.path, stamps, self.reading.dates)
        else:
            self.timeline = timeline.untimed(sum(1 for _ in self._rows()))

    def _read(self) -> Iterator[np.ndarray]:
        rows = (self.sheet.numbers(line, row, self.roles.values) for line, row in self._rows())
        while chunk := list(islice(rows, self.chunk_length)):
            yield np.stack(chunk)

    def _write(self, target: Path, records: Iterator[np.ndarray]) -> None:
        self._write_rows(target, chain.from_iterable(records))


class TransposedTable(TableSignal):
    """A row for each sensor and a column for each step."""

    def _survey(self) -> None:
        rows, ids = [], []
        for line, row in self._rows():
            rows.append(self.sheet.numbers(line, row, self.roles.values))
            ids += [] if self.roles.sensor is None else [self._sensor(line, row)]
            check_values(self.path, (len(rows), len(self.roles.values)))
        self.nodes, self._values = len(rows), np.stack(rows, 1)
        self._set_ids(ids or None)
        self.timeline = timeline.untimed(len(self._values))
        stamps = [self.sheet.names[c] for c in self.roles.values] if self.sheet.names else [""]
        if timeline.looks_like_time(stamps[0]):
            self.timeline = timeline.from_stamps(self.path, stamps, self.reading.dates)
        self.notes.append("read as node × time")

    def _read(self) -> Iterator[np.ndarray]:
        yield self._values

    def _write(self, target: Path, records: Iterator[np.ndarray]) -> None:
        self._write_rows(target, iter(np.concatenate(list(records)).T))


class LongTable(TableSignal):
    """A row for each reading: time, sensor, value.

    Sensors are ordered by number if all ids are integers, else by first appearance.
    """

    def _survey(self) -> None:
        stamps: dict[str, int] = {}
        sensors: dict[str, int] = {}
        moments, nodes, readings = array("q"), array("q"), array("d")
        for line, row in self._rows():
            moments.append(stamps.setdefault(self._stamp(row), len(stamps)))
            nodes.append(sensors.setdefault(self._sensor(line, row), len(sensors)))
            readings.extend(self.sheet.numbers(line, row, self.roles.values))
        usual = self._usual_spellings(list(sensors), np.array(nodes), np.array(moments))
        ids = list(dict.fromkeys(usual))
        ids = sorted(ids, key=int) if all(map(str.isdecimal, ids)) else ids
        self.nodes, self.ids = len(ids), ids
        placed = timeline.from_stamps(self.path, list(stamps), self.reading.dates, True)
        self.timeline = timeline.Timeline(np.arange(placed.steps), placed.notes)
        check_values(self.path, (self.steps, self.nodes))
        place = {name: node for node, name in enumerate(ids)}
        rank = np.array([place[name] for name in usual])
        self._places = placed.slots[moments] * self.nodes + rank[nodes]
        self._readings = np.array(readings)
        self.notes.append("read as long (time, sensor, value)")
        if repeats := len(self._places) - len(np.unique(self._places)):
            self.notes.append(f"{repeats:,} repeated readings averaged")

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

    def _read(self) -> Iterator[np.ndarray]:
        readings = self._masked(self._readings)
        cells_in_all = self.steps * self.nodes
        yield timeline.average_into(self._places, readings, cells_in_all).reshape(-1, self.nodes)

    def _write(self, target: Path, records: Iterator[np.ndarray]) -> None:
        self._write_rows(target, iter(np.concatenate(list(records)).ravel()[self._places, None]))
