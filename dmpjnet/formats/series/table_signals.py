"""Signals in tables: what all share, and the wide and the transposed layout."""

import csv
import math
from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import chain, islice
from pathlib import Path

import numpy as np

from dmpjnet.errors import DmpjnetError, some
from dmpjnet.formats.containers import cells, stamps
from dmpjnet.formats.containers.sheet import Sheet
from dmpjnet.formats.containers.tables import Row
from dmpjnet.formats.guards import check_values
from dmpjnet.formats.series import timeline
from dmpjnet.formats.series.markers import Markers
from dmpjnet.formats.series.signal_file import SignalFile, Spelling
from dmpjnet.formats.series.stations import Survey
from dmpjnet.formats.series.table_roles import Roles
from dmpjnet.settings import Reading


def data_rows(sheet: Sheet, roles: Roles) -> Iterator[tuple[int, Row]]:
    """The rows that are steps, stations or sensors, with their numbers."""
    if roles.when.columns:  # with no time and no reading, such as dashes for units, it is no step
        return (pair for pair in sheet.body() if not all(map(cells.is_missing, pair[1])))
    return sheet.body(keep_empty=not roles.transposed)


class TableSignal(SignalFile):
    """A table whose columns have been given their roles."""

    def __init__(self, sheet: Sheet, roles: Roles, reading: Reading) -> None:
        super().__init__(sheet.path, reading)
        self.sheet, self.roles = sheet, roles
        self.notes += sheet.table.notes + roles.notes
        self._markers = Markers(reading.missing)
        used = {*roles.values, *roles.when.columns, *(roles.station or ())}
        titles = [title for c, title in enumerate(roles.titles) if c not in used]
        if len(roles.when.columns) > 1:
            self.notes.append(f"time: {' + '.join(roles.titles[c] for c in roles.when.columns)}")
        if unread := [
            t for t in titles if not t.startswith(("__index_level", "Unnamed: ", "column "))
        ]:
            self.notes.append(f"left as they are: {some(unread, 8)} (see --columns)")

    def remarks(self) -> list[str]:
        return self.notes + self._markers.notes()

    def by_row(self, records: Iterable[np.ndarray]) -> Iterator[np.ndarray]:
        """Chunks of records as the values of each data row, in the order of `roles.values`."""
        raise NotImplementedError

    def placed(self, chunks: Iterable[np.ndarray]) -> Iterator[tuple[int, Row, np.ndarray]]:
        """Each data row with its number, and with its cells' values among (time, node) `chunks`."""
        values = self.by_row(self.timeline.records(chunks))
        for (line, row), own in zip(self._rows(), values, strict=True):
            yield line, row, own

    def write(self, target: Path, chunks: Iterable[np.ndarray]) -> None:
        columns = [self.sheet.columns[column] for column in self.roles.values]
        pending = self.placed(chunks)
        upcoming = next(pending, None)

        def edit(line: int) -> dict[int, float]:
            nonlocal upcoming
            if upcoming is None or upcoming[0] != line:
                return {}
            changes = dict(zip(columns, upcoming[2].tolist(), strict=True))
            upcoming = next(pending, None)
            return {column: value for column, value in changes.items() if not math.isnan(value)}

        self.sheet.table.rewrite(target, edit)

    def write_words(self, target: Path, chunks: Iterable[np.ndarray], spell: Spelling) -> None:
        with target.open("w", encoding="utf-8", newline="") as file:
            writer = csv.writer(file, lineterminator="\n")
            if self.sheet.names:
                writer.writerow(cells.inert(name, ".") for name in self.sheet.names)
            for _, row, codes in self.placed(chunks):
                words = dict(zip(self.roles.values, map(spell, codes.tolist()), strict=True))
                writer.writerow(
                    words.get(c) or cells.inert(cells.text(cell), ".") for c, cell in enumerate(row)
                )

    def _rows(self) -> Iterator[tuple[int, Row]]:
        return data_rows(self.sheet, self.roles)

    def _numbers(self, line: int, row: Row) -> np.ndarray:
        """A row's readings: NaN for a gap, and infinity for text that is to stay."""
        chosen = [row[column] for column in self.roles.values]
        if self.sheet.table.decimal == ".":
            with suppress(ValueError, TypeError):
                values = np.array(chosen, dtype=np.float64)
                return np.where(np.isinf(values), np.nan, values)
        pairs = zip(self.roles.values, chosen, strict=True)
        return np.array([self._number(line, column, cell) for column, cell in pairs])

    def _number(self, line: int, column: int, cell: object) -> float:
        if (value := self.sheet.number(cell)) is not None:
            return math.nan if math.isinf(value) else value
        if (value := self._markers.value(cell)) is not None:
            return value
        if all(map(cells.is_missing, self.sheet.column(column))):  # notes, written now and then
            return self._markers.keep(cell)
        raise DmpjnetError(
            f"{self.path}, line {line}, column {self.sheet.columns[column] + 1}: "
            f"'{cells.text(cell)[:40]}' is not a number. Correct it, or if it means 'no reading', "
            "name it in --missing."
        )

    def _no_id(self, row_number: int) -> DmpjnetError:
        line = next(islice(self._rows(), row_number, None))[0]
        return DmpjnetError(f"{self.path}, line {line}: the sensor id is empty. Fill it in.")


class WideTable(TableSignal):
    """A row for each step and a column for each sensor. It streams."""

    def __init__(self, sheet: Sheet, roles: Roles, reading: Reading, found: Survey) -> None:
        super().__init__(sheet, roles, reading)
        self.nodes = len(roles.values)
        self._set_ids([sheet.names[column] for column in roles.values] if sheet.names else None)
        self.columns = self.ids
        self.timeline = timeline.untimed(found.count)
        # Without dates, midnight would look like a repeat.
        undated = len(roles.when.columns) == 1 and stamps.are_clocks(
            sheet.column(roles.when.columns[0])
        )
        if found.instants is not None and not (undated and found.instants.dated):
            self.timeline = timeline.place(
                self.path, found.instants, reading.repeats, found.contents
            )

    def by_row(self, records: Iterable[np.ndarray]) -> Iterator[np.ndarray]:
        return chain.from_iterable(records)

    def _read(self) -> Iterator[np.ndarray]:
        self._markers = Markers(self.reading.missing)
        rows = (self._numbers(line, row) for line, row in self._rows())
        while chunk := list(islice(rows, self.chunk_length)):
            yield np.stack(chunk)


class TransposedTable(TableSignal):
    """A row for each sensor and a column for each step."""

    def __init__(self, sheet: Sheet, roles: Roles, reading: Reading) -> None:
        super().__init__(sheet, roles, reading)
        rows, ids = [], []
        for line, row in self._rows():
            rows.append(self._numbers(line, row))
            ids += [cells.identifier(row[column]) for column in roles.station or ()]
            check_values(self.path, (len(rows), len(roles.values)))
        if "" in ids:
            raise self._no_id(ids.index(""))
        self.nodes, self._values = len(rows), np.stack(rows, 1)
        self._set_ids(ids or None)
        self.timeline = timeline.untimed(len(self._values))
        written = [sheet.names[c] for c in roles.values] if sheet.names else [""]
        if stamps.looks_like_time(written[0]) and not stamps.are_clocks(written):
            instants = stamps.parse(self.path, written, reading.dates)
            self.timeline = timeline.place(self.path, instants, reading.repeats)
        self.notes.append("read as node × time")

    def by_row(self, records: Iterable[np.ndarray]) -> Iterator[np.ndarray]:
        return iter(np.concatenate(list(records)).T)

    def _read(self) -> Iterator[np.ndarray]:
        yield self._values
