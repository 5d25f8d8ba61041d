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
from dmpjnet.formats.containers.tables import Changes, Row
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
_TYPED_VALUES = 2**21  # at a time; pandas takes long for each column, however few its rows
_TWO_LEVELS = re.compile(r"""\((["']?)(.*?)\1, (["']?)(.*)\3\)""")


class TableSignal(SignalFile):
    """A table whose columns have been given their roles.

    Attributes:
        lines: The number of each data row.
        survey: Their times, if each row is a step.
    """

    survey: Survey | None = None

    def __init__(self, sheet: Sheet, roles: Roles, reading: Reading, lines: np.ndarray) -> None:
        super().__init__(sheet.path, reading)
        self.sheet, self.roles, self.lines = sheet, roles, lines
        #: The table's own number for each column of readings.
        self.places = [sheet.columns[column] for column in roles.values]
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
        return self.timeline.locate(rows, columns)

    def text_cells(self) -> tuple[np.ndarray, np.ndarray]:
        return self.locate(*np.divmod(np.array(self._text), len(self.roles.values)))

    def kept_cells(self) -> tuple[np.ndarray, np.ndarray]:
        if not (kept := self.sheet.table.kept):
            return self.text_cells()
        read = product(self.lines.tolist(), self.places)
        fixed = [index for index, cell in enumerate(read) if cell in kept]
        if len(fixed) == len(self.lines) * len(self.places):
            raise DmpjnetError(
                f"All the readings of {self.path} are formulas, which are never replaced. Restore "
                "the sheet that they come from, or paste them as values."
            )
        if fixed:
            self.notes.append(f"formulas or merged cells stay as they are: {len(fixed):,}")
        return self.locate(*np.divmod(np.array([*self._text, *fixed], int), len(self.places)))

    def by_row(self, chunks: Iterable[np.ndarray]) -> Iterable[np.ndarray]:
        """Arrange (time, node) `chunks` as the data rows are, in the order of `roles.values`."""
        rows, columns = np.ogrid[: len(self.lines), : len(self.places)]
        return np.concatenate(list(chunks))[self.locate(rows, columns)]

    def write(self, target: Path, chunks: Iterable[np.ndarray]) -> None:
        def changes() -> Changes:
            for line, row in zip(self.lines.tolist(), self.by_row(chunks), strict=True):
                pairs = zip(self.places, row.tolist(), strict=True)
                if new := {column: value for column, (changed, value) in pairs if changed}:
                    yield line, new

        self.sheet.table.rewrite(target, changes())

    def write_words(self, target: Path, chunks: Iterable[np.ndarray], spell: Spelling) -> None:
        sheet, values = self.sheet, self.roles.values
        rows = zip(data_rows(sheet, self.roles), self.by_row(chunks), strict=True)
        read = ((line, row, map(spell, x.tolist())) for (line, row), x in rows)
        unread = ((line, row, repeat("text")) for line, row in sheet.rows_aside())
        with target.open("w", encoding="utf-8", errors="replace", newline="") as file:
            writer = csv.writer(file, lineterminator="\n")
            if sheet.names:
                writer.writerow(map(_copied, sheet.typed_names))
            for _, row, words in merge(read, unread, key=itemgetter(0)):
                flags = dict(zip(values, words, strict=False))
                writer.writerow(flags.get(c) or _copied(cell) for c, cell in enumerate(row))

    def _read(self) -> Iterator[np.ndarray]:
        """Yield the data rows' readings in chunks, with NaN for gaps and for text."""
        self._markers, self._text = Markers(self.reading.missing), array("q")
        if self.sheet.table.typed is not None:
            frame = self.sheet.table.typed[self.places]
            if all(dtype.kind in "iuf" for dtype in frame.dtypes):
                for first in range(0, len(frame), step := max(1, _TYPED_VALUES // frame.shape[1])):
                    block = frame.iloc[first : first + step].to_numpy(np.float64, na_value=np.nan)
                    yield gaps_as_nan(np.ascontiguousarray(block))
                return
        rows = (self._numbers(k, *pair) for k, pair in enumerate(data_rows(self.sheet, self.roles)))
        length = max(1, signal_file.CHUNK_VALUES // len(self.roles.values))
        while chunk := list(islice(rows, length)):
            yield gaps_as_nan(np.stack(chunk))

    def _numbers(self, index: int, line: int, row: Row) -> np.ndarray:
        chosen = [row[column] for column in self.roles.values]
        if (plain := self.sheet.plain_numbers(chosen)) is not None:
            return plain
        values = [self.sheet.number(cell) for cell in chosen]
        for place in (place for place, value in enumerate(values) if value is None):
            is_kept = (line, self.places[place]) in self.sheet.table.kept
            gap = not is_kept and self._markers.is_gap(chosen[place])
            (self._markers.gaps if gap else self._markers.kept)[cells.text(chosen[place])] += 1
            if not gap:
                self._text.append(index * len(chosen) + place)
        return np.array(values, dtype=np.float64)

    def _no_id(self, row: int) -> DmpjnetError:
        line = self.lines[row]
        return DmpjnetError(f"{self.path}, line {line}: the sensor id is empty. Fill it in.")


def _copied(cell: object) -> str:
    return cells.inert(cell if isinstance(cell, str) else cells.text(cell), ".")


class WideTable(TableSignal):
    """A row for each step and a column for each sensor. It streams."""

    reads_in_part = True

    def __init__(self, sheet: Sheet, roles: Roles, reading: Reading, found: Survey) -> None:
        super().__init__(sheet, roles, reading, found.lines)
        self.nodes = len(roles.values)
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
            self.survey = found

    def by_row(self, chunks: Iterable[np.ndarray]) -> Iterable[np.ndarray]:
        return chain.from_iterable(self.timeline.records(chunks))  # never all at once


class TransposedTable(TableSignal):
    """A row for each sensor and a column for each step."""

    def __init__(self, sheet: Sheet, roles: Roles, reading: Reading) -> None:
        ids, lines = list[str](), list[int]()
        for line, row in data_rows(sheet, roles):
            lines.append(line)
            ids += [cells.identifier(row[column]) for column in roles.station or ()]
            check_values(sheet.path, (len(lines), len(roles.values)))
        check_unread(sheet, roles, 0, len(lines))
        super().__init__(sheet, roles, reading, np.array(lines))
        if "" in ids:
            raise self._no_id(ids.index(""))
        self.nodes, self._values = len(lines), np.concatenate(list(super()._read())).T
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
