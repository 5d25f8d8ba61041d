"""Signals in tables: what all share, and the wide and the transposed layout."""

import csv
import re
from array import array
from collections.abc import Iterable, Iterator
from heapq import merge
from itertools import chain, islice, product, repeat
from operator import itemgetter
from pathlib import Path

import numpy as np

from dmpjnet.errors import DmpjnetError, some
from dmpjnet.formats.containers import cells, stamps
from dmpjnet.formats.containers.sheet import Sheet
from dmpjnet.formats.containers.tables import Row
from dmpjnet.formats.guards import check_values
from dmpjnet.formats.series import signal_file, timeline
from dmpjnet.formats.series.axes import pairs_in
from dmpjnet.formats.series.markers import Markers
from dmpjnet.formats.series.signal_file import SignalFile, Spelling, gaps_as_nan
from dmpjnet.formats.series.stations import Survey
from dmpjnet.formats.series.table_roles import Roles
from dmpjnet.formats.series.table_rows import check_unread, data_rows, note_on_aside
from dmpjnet.settings import Reading

_UNNAMED = ("__index_level", "Unnamed: ", "column ")
_TWO_LEVELS = re.compile(r"""\((["']?)(.*?)\1, (["']?)(.*)\3\)""")


class TableSignal(SignalFile):
    """A table whose columns have been given their roles.

    Attributes:
        count: The number of data rows.
        survey: Their times, if each row is a step.
    """

    count: int
    survey: Survey | None = None

    def __init__(self, sheet: Sheet, roles: Roles, reading: Reading) -> None:
        super().__init__(sheet.path, reading)
        self.sheet, self.roles = sheet, roles
        self.notes += sheet.table.notes + roles.notes
        # The second holds the place of each cell of text, counting the readings row by row.
        self._markers, self._text = Markers(reading.missing), array("q")
        used = {*roles.values, *roles.when.columns, *(roles.station or ())}
        titles = [title for c, title in enumerate(roles.titles) if c not in used]
        if len(roles.when.columns) > 1:
            self.notes.append(f"time: {' + '.join(roles.titles[c] for c in roles.when.columns)}")
        if unread := [title for title in titles if not title.startswith(_UNNAMED)]:
            self.notes.append(f"left as they are: {some(unread, 8)} (see --columns)")

    def remarks(self) -> list[str]:
        return self.notes + note_on_aside(self.sheet) + self._markers.notes()

    def locate(self, rows: np.ndarray, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the steps and nodes of cells, given by data row and place in `roles.values`."""
        raise NotImplementedError

    def text_cells(self) -> tuple[np.ndarray, np.ndarray]:
        return self.locate(*np.divmod(np.array(self._text), len(self.roles.values)))

    def kept_cells(self) -> tuple[np.ndarray, np.ndarray]:
        if not (kept := self.sheet.table.kept):
            return self.text_cells()
        cells_read = product(
            self.lines().tolist(), [self.sheet.columns[c] for c in self.roles.values]
        )
        places = [place for place, cell in enumerate(cells_read) if cell in kept]
        if len(places) == self.count * len(self.roles.values):
            raise DmpjnetError(
                f"All the readings of {self.path} are formulas, which are never replaced. Restore "
                "the sheet that they come from, or paste them as values."
            )
        if places:
            self.notes.append(f"formulas or merged cells stay as they are: {len(places):,}")
        return self.locate(
            *np.divmod(np.array([*self._text, *places], int), len(self.roles.values))
        )

    def by_row(self, chunks: Iterable[np.ndarray]) -> Iterable[np.ndarray]:
        """Arrange (time, node) `chunks` as the data rows are, in the order of `roles.values`."""
        rows, columns = np.ogrid[: self.count, : len(self.roles.values)]
        return np.concatenate(list(chunks))[self.locate(rows, columns)]

    def lines(self) -> np.ndarray:
        """Return the number of each data row."""
        if self.sheet.table.typed is not None:
            return np.arange(self.count) + 2
        return np.array([line for line, _ in self._rows()])

    def _placed(self, chunks: Iterable[np.ndarray]) -> Iterator[tuple[int, Row, np.ndarray]]:
        for (line, row), values in zip(self._rows(), self.by_row(chunks), strict=True):
            yield line, row, values

    def write(self, target: Path, chunks: Iterable[np.ndarray]) -> None:
        columns = [self.sheet.columns[column] for column in self.roles.values]
        pending = self._placed(chunks)
        upcoming = next(pending, None)

        def edit(line: int) -> dict[int, float]:
            nonlocal upcoming
            if upcoming is None or upcoming[0] != line:
                return {}
            changes = zip(columns, upcoming[2].tolist(), strict=True)
            upcoming = next(pending, None)
            return {column: value for column, (changed, value) in changes if changed}

        self.sheet.table.rewrite(target, edit)

    def write_words(self, target: Path, chunks: Iterable[np.ndarray], spell: Spelling) -> None:
        sheet, values = self.sheet, self.roles.values
        read = ((line, row, map(spell, x.tolist())) for line, row, x in self._placed(chunks))
        unread = ((line, row, repeat("text")) for line, row in sheet.rows_aside())
        with target.open("w", encoding="utf-8", errors="replace", newline="") as file:
            writer = csv.writer(file, lineterminator="\n")
            if sheet.names:
                writer.writerow(map(_copied, sheet.typed_names))
            for _, row, words in merge(read, unread, key=itemgetter(0)):
                flags = dict(zip(values, words, strict=False))
                writer.writerow(flags.get(c) or _copied(cell) for c, cell in enumerate(row))

    def _rows(self) -> Iterator[tuple[int, Row]]:
        return data_rows(self.sheet, self.roles)

    def _readings(self) -> Iterator[np.ndarray]:
        """Yield the data rows' readings in chunks, with NaN for gaps and for text."""
        self._markers, self._text = Markers(self.reading.missing), array("q")
        if self.sheet.table.typed is not None:
            frame = self.sheet.table.typed[[self.sheet.columns[c] for c in self.roles.values]]
            if all(dtype.kind in "iuf" for dtype in frame.dtypes):
                yield gaps_as_nan(frame.to_numpy(np.float64, na_value=np.nan))
                return
        rows = (self._numbers(index, *pair) for index, pair in enumerate(self._rows()))
        length = max(1, signal_file.CHUNK_VALUES // len(self.roles.values))
        while chunk := list(islice(rows, length)):
            yield gaps_as_nan(np.stack(chunk))

    def _numbers(self, index: int, line: int, row: Row) -> np.ndarray:
        chosen = [row[column] for column in self.roles.values]
        if (plain := self.sheet.plain_numbers(chosen)) is not None:
            return plain
        values = [self.sheet.number(cell) for cell in chosen]
        for place in (place for place, value in enumerate(values) if value is None):
            gap = self._is_gap(line, self.roles.values[place], chosen[place])
            (self._markers.gaps if gap else self._markers.kept)[cells.text(chosen[place])] += 1
            if not gap:
                self._text.append(index * len(chosen) + place)
        return np.array(values, dtype=np.float64)

    def _is_gap(self, line: int, column: int, cell: object) -> bool:
        """Tell whether a cell that is no number is a gap, or else text that stays."""
        is_kept = (line, self.sheet.columns[column]) in self.sheet.table.kept
        return not is_kept and self._markers.is_gap(cell)

    def _no_id(self, row_number: int) -> DmpjnetError:
        line = next(islice(self._rows(), row_number, None))[0]
        return DmpjnetError(f"{self.path}, line {line}: the sensor id is empty. Fill it in.")


def _copied(cell: object) -> str:
    return cells.inert(cell if isinstance(cell, str) else cells.text(cell), ".")


class WideTable(TableSignal):
    """A row for each step and a column for each sensor. It streams."""

    def __init__(self, sheet: Sheet, roles: Roles, reading: Reading, found: Survey) -> None:
        super().__init__(sheet, roles, reading)
        self.nodes, self.count, self.survey = len(roles.values), found.count, found
        self._set_ids([sheet.names[column] for column in roles.values] if sheet.names else None)
        self.columns = self.ids
        # pandas stores a label of two levels as the text of a tuple.
        labels = [_TWO_LEVELS.fullmatch(name) for name in self.ids or ()]
        if len(sheet.table.levels) == 2 and labels and all(labels):
            pairs = [label.group(2, 4) for label in labels if label]
            self.pairs, self.states_channels = pairs_in(pairs, sheet.table.levels), True
        self.timeline = timeline.untimed(found.count)
        # Without dates, midnight would look like a repeat.
        when, instants = roles.when.columns, found.instants
        undated = len(when) == 1 and stamps.are_clocks(sheet.column(when[0]))
        if instants is not None and not (undated and instants.dated):
            self.timeline = timeline.place(self.path, instants, reading.repeats, found.contents)
        else:
            self.survey = None

    def locate(self, rows: np.ndarray, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.timeline.slots[rows], columns

    def by_row(self, chunks: Iterable[np.ndarray]) -> Iterable[np.ndarray]:
        return chain.from_iterable(self.timeline.records(chunks))  # never all at once

    def _read(self) -> Iterator[np.ndarray]:
        return self._readings()


class TransposedTable(TableSignal):
    """A row for each sensor and a column for each step."""

    def __init__(self, sheet: Sheet, roles: Roles, reading: Reading) -> None:
        super().__init__(sheet, roles, reading)
        ids, self.count = [], 0
        for _, row in self._rows():
            self.count += 1
            ids += [cells.identifier(row[column]) for column in roles.station or ()]
            check_values(self.path, (self.count, len(roles.values)))
        check_unread(sheet, roles, 0, self.count)
        if "" in ids:
            raise self._no_id(ids.index(""))
        self.nodes, self._values = self.count, np.concatenate(list(self._readings())).T
        self._set_ids(ids or None)
        self.timeline = timeline.untimed(len(self._values))
        written = [sheet.names[c] for c in roles.values] if sheet.names else [""]
        if stamps.looks_like_time(written[0]) and not stamps.are_clocks(written):
            instants = stamps.parse(self.path, written, reading.dates)
            self.timeline = timeline.place(self.path, instants, reading.repeats)
        self.notes.append("read as node × time")

    def locate(self, rows: np.ndarray, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.timeline.slots[columns], rows

    def _read(self) -> Iterator[np.ndarray]:
        yield self._values
