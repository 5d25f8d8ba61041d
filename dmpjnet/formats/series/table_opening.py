"""Open a table as the kind of signal that it holds, or as a list of ids."""

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import chain
from pathlib import Path

import numpy as np

from dmpjnet import formats
from dmpjnet.errors import DmpjnetError
from dmpjnet.formats.containers import cells, stamps
from dmpjnet.formats.containers.names import SENSOR_NAMES
from dmpjnet.formats.containers.sheet import Sheet, open_table
from dmpjnet.formats.containers.tables import Row, Table
from dmpjnet.formats.guards import TABLES, check_file
from dmpjnet.formats.series import stations, timeline
from dmpjnet.formats.series.counters import find_counters, time_counts_rows
from dmpjnet.formats.series.event_rows import event_rows
from dmpjnet.formats.series.markers import Markers
from dmpjnet.formats.series.table_roles import FIRST_IS_TIME, assign_roles
from dmpjnet.formats.series.table_rows import EVENT
from dmpjnet.formats.series.table_signals import TableSignal, TransposedTable, WideTable
from dmpjnet.formats.series.time_columns import When
from dmpjnet.settings import Reading

_MOST_TITLES = 3  # rows above the header of a list of ids


def open_table_signal(
    path: Path, reading: Reading, nodes: int | None, used: int | None
) -> TableSignal:
    """The signal in a table's file, of which only the first steps may be `used`."""
    table = open_table(path, reading, used)
    if not table.unread:
        return open_sheet(table, reading, nodes)
    with suppress(DmpjnetError):  # the whole table may be sound, or else gets the right refusal
        signal = open_sheet(table, reading, nodes)
        if isinstance(signal, WideTable) and (whole := _with_unread(signal)):
            signal.timeline, signal.stop = whole, int(whole.slots[len(signal.lines) - 1]) + 1
            return signal
    return open_sheet(open_table(path, reading), reading, nodes)


def _with_unread(signal: WideTable) -> timeline.Timeline | None:
    """The timeline of all of a table's rows, if they are one station's and run forward in time."""
    sheet, roles, table = signal.sheet, signal.roles, signal.sheet.table
    if sheet.aside or len(signal.lines) != sum(1 for _ in table.rows()) - 1:
        return None

    def whole(columns: Sequence[int]) -> Iterator[Row]:
        read = ([row[column] for column in columns] for _, row in sheet.body())
        return chain(read, table.unread_cells([sheet.columns[column] for column in columns]))

    if (keys := roles.named_keys) and len(set(map(tuple, whole(keys)))) > 1:
        return None
    if signal.survey is None:
        return timeline.untimed(len(signal.lines) + table.unread)
    written = [roles.when.joined(sheet, row) for row in whole(roles.when.columns)]
    instants = stamps.parse(sheet.path, written, signal.reading.dates)
    rising = (np.diff(instants.values) > 0).all()
    return timeline.place(sheet.path, instants, None, np.arange(len(written))) if rising else None


def open_sheet(table: Table, reading: Reading, nodes: int | None) -> TableSignal:
    """The signal in a table. `nodes` is the size of its graph or checkpoint, if it has one."""
    sheet = Sheet(table, lenient=True)
    roles = assign_roles(sheet, reading, nodes)
    if roles.transposed:
        return TransposedTable(sheet, roles, reading)
    found = stations.survey(sheet, roles, reading)
    roles.station = stations.station_columns(sheet, roles, found)
    roles.values = [column for column in roles.values if column not in roles.station]
    if roles.station and not reading.index and time_counts_rows(roles, found):
        roles.when, found.instants = When(), None
        roles.notes.remove(FIRST_IS_TIME)
    counters = find_counters(sheet, roles, found, reading)
    roles.values = [column for column in roles.values if column not in counters]
    if (events := event_rows(roles, found, Markers(reading.missing))).any():
        sheet.aside |= dict.fromkeys(found.lines[events].tolist(), EVENT)
        table.typed = None
        found = stations.survey(sheet, roles, reading)
    if roles.station:
        return formats.LongTable(sheet, roles, reading, found)
    return WideTable(sheet, roles, reading, found)


def read_ids(path: Path, reading: Reading) -> list[str]:
    """Sensor ids from a file: one a line, all on one line, or a table's column of them."""
    if check_file(path) not in TABLES:
        raise DmpjnetError(f"{path} is no list of ids. Write them in a text file, one a line.")
    table = open_table(path, Reading(encoding=reading.encoding, decimal="."))
    rows = [[cells.identifier(cell) for cell in row] for _, row in table.rows()]
    rows = [row for row in rows if any(row) and not cells.is_comment(row[0])]
    if not rows:
        raise DmpjnetError(f"{path} lists no ids. Write them one a line.")
    if len(rows) == 1:
        return list(filter(None, rows[0]))
    for place, names in enumerate(rows[: _MOST_TITLES + 1]):
        header = ["" if re.search(r"\d", name) else cells.keyword(name) for name in names]
        named = [column for column, word in enumerate(header) if word in SENSOR_NAMES]
        if named and (not place or len(names) > 1):  # in a plain list, "site" may be an id
            return [row[named[0]] for row in rows[place + 1 :] if any(row[named[0] :][:1])]
    spaced = getattr(table, "delimiter", "") == " "
    return [" ".join(row) if spaced else row[0] for row in rows]
