"""Tell a table's rows of readings from its settings, events and remarks, which are only copied."""

import math
import re
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from itertools import groupby

from dmpjnet.errors import DmpjnetError, some
from dmpjnet.formats.containers import cells
from dmpjnet.formats.containers.sheet import CUT, RAGGED, REMARK, Sheet
from dmpjnet.formats.containers.stamps import looks_like_time
from dmpjnet.formats.containers.tables import Row
from dmpjnet.formats.series.markers import Markers, is_qualified
from dmpjnet.formats.series.table_roles import LEAST_COUNTED, Roles
from dmpjnet.formats.series.time_columns import mostly_times

#: Why a row is set aside.
UNDATED, EVENT, OTHER_TABLE = "no time", "an event", "another table"
_MOST_UNREAD = 0.1  # of the rows; with more readings set aside, the table is not what we think
_EDGE = 20  # columns, which show what kind a row is
_LEAST_NEW = 0.75  # of a header's names, which differ from each other and from what sensors say
_MARKERS = Markers(None)
_Rows = Iterator[tuple[int, Row]]


def data_rows(sheet: Sheet, roles: Roles) -> _Rows:
    """Yield the rows that are steps, stations or sensors, with their numbers."""
    rows = _own_rows(sheet, roles)
    if roles.transposed or sheet.table.named:
        return rows
    if not roles.when.columns and 0 in roles.values[:-1]:
        rows = _without_remarks(sheet, roles.values[-1], rows)
    return _without_cut(sheet, rows)


def _own_rows(sheet: Sheet, roles: Roles) -> _Rows:
    """Pass on the rows that have a time, if any do, up to where another table starts."""
    timed, objection = bool(roles.when.columns), _judge(sheet, roles)
    renamed = False
    for line, row in sheet.body(keep_empty=not timed and not roles.transposed):
        if timed and all(map(cells.is_missing, row)):  # such as dashes for units
            continue
        if reason := OTHER_TABLE if renamed else objection(row):
            renamed = reason == OTHER_TABLE or _is_other_header(sheet, row)
            sheet.aside[line] = OTHER_TABLE if renamed else reason
        else:
            yield line, row


def _without_remarks(sheet: Sheet, last: int, rows: _Rows) -> _Rows:
    """Set aside the settings and the footer of a table without times, and empty rows beside them.

    Each starts with a word of its own, whereas a sensor that says OFF says it again. Settings stop
    short of the `last` column of readings.
    """
    run: list[tuple[int, Row]] = []

    def settled(ends: bool) -> list[tuple[int, Row]]:
        words = [row[0] for _, row in run if cells.text(row[0])]
        short = words and not any(cells.text(row[last]) for _, row in run)
        if len(set(words)) < len(words) or not (ends or short):
            return run
        sheet.aside |= {line: REMARK for line, _ in run}
        return []

    for line, row in rows:
        if _is_word(row[0]) or not any(map(cells.text, row)):
            run.append((line, row))
            continue
        if run:
            yield from settled(ends=False)
            run = []
        yield line, row
    yield from settled(ends=True)


def _without_cut(sheet: Sheet, rows: _Rows) -> _Rows:
    recent = deque[tuple[int, Row]](maxlen=LEAST_COUNTED + 1)
    for pair in rows:
        if recent:
            yield recent[-1]
        recent.append(pair)
    if recent:
        line, row = recent.pop()
        if _is_cut(sheet, line, row, (above for _, above in recent)):
            sheet.aside[line] = CUT
        else:
            yield line, row


def check_unread(sheet: Sheet, roles: Roles, first: int, count: int) -> None:
    """Refuse a table of `count` data rows, from line `first`, if it has none or many are unread."""
    doubtful = {
        line
        for line, reason in sheet.aside.items()
        if reason in (RAGGED, OTHER_TABLE) or (reason == UNDATED and line > first)
    }
    if count and len(doubtful) <= _MOST_UNREAD * count:
        return
    # A footer has numbers too, but after a word.
    rows = [(line, row) for line, row in sheet.table.rows() if line in doubtful]
    lead, worded = sheet.columns.start, 0 in (roles.station or roles.keys) and 0 not in roles.values
    unread = [
        (line, row)
        for line, row in rows
        if any(map(cells.is_number, row[lead + 1 :]))
        and (worded or sheet.number(row[lead]) is not None or looks_like_time(row[lead]))
    ]
    if not (count or unread):
        raise DmpjnetError(f"{sheet.path} has no data. Export it again.")
    if len(unread) <= _MOST_UNREAD * count:
        return
    line, row = unread[0]
    if sheet.aside[line] == RAGGED:
        raise sheet.ragged(line, row)
    if sheet.aside[line] == OTHER_TABLE:
        line = min(line for line in doubtful if sheet.aside[line] == OTHER_TABLE)
        raise DmpjnetError(
            f"{sheet.path}, line {line}: a table with other columns starts here. Give each table "
            "a file of its own."
        )
    raise DmpjnetError(
        f"{sheet.path}: {len(unread):,} rows have readings but no time, from line {line}. Give "
        "each its time, as in 2025-01-31 18:00, or delete them."
    )


def note_on_aside(sheet: Sheet) -> list[str]:
    """Return a line that names the rows that were set aside, if there are any."""
    parts, lines = [], sorted(sheet.aside)
    for reason in dict.fromkeys(sheet.aside[line] for line in lines):
        own = [line for line in lines if sheet.aside[line] == reason]
        runs = [[x for _, x in run] for _, run in groupby(enumerate(own), lambda x: x[1] - x[0])]
        spans = some(f"{run[0]}–{run[-1]}" if run[1:] else run[0] for run in runs)
        parts.append(f"line{'s' * (len(own) > 1)} {spans} ({reason})")
    rows = "1 row is" if len(lines) == 1 else f"{len(lines):,} rows are"
    return [f"{rows} kept as typed, and not read: {', '.join(parts)}"] * bool(lines)


def _judge(sheet: Sheet, roles: Roles) -> Callable[[Row], str | None]:
    """Return the test that says why a row is no data, or None if it is."""
    parts = roles.when.parts or "D"
    needed = [c for c, part in zip(roles.when.columns, parts, strict=False) if part != "T"]
    written = [c for c in needed if mostly_times(sheet.column(c))]
    counted = [c for c in needed if c not in written]

    def undated(row: Row) -> str | None:
        known = all(looks_like_time(row[c]) for c in written) and all(
            (value := sheet.number(row[c])) is not None and math.isfinite(value) for c in counted
        )
        return None if known else UNDATED

    if needed:
        return undated
    if roles.transposed or sheet.table.named:
        return lambda _: None
    edge = range(min(len(sheet.columns), _EDGE))
    numeric = [c for c in edge if sum(map(cells.is_number, sheet.column(c))) > LEAST_COUNTED]

    def words_of(row: Row) -> list[str]:
        """The words that a row has in place of numbers, if they are most."""
        words = [cells.text(row[c]).casefold() for c in numeric if _is_word(row[c])]
        return words if len(words) > max(1, len(numeric) / 2) else []

    # What a sensor says beside the numbers of others is no name.
    known = {cells.text(row[c]) for row in sheet.sample if not words_of(row) for c in numeric}
    known = {word.casefold() for word in (*known, *(sheet.names or ()))}

    def worded(row: Row) -> str | None:
        if not _is_word(row[0]):
            return None
        if 0 in roles.values and len(row) > 1 and not any(map(cells.text, row[1:])):
            return REMARK
        named = len(set(words := words_of(row)) - known) > _LEAST_NEW * len(words)
        return OTHER_TABLE if named or _is_other_header(sheet, row) else None

    return worded


def _is_word(cell: object) -> bool:
    return not (cells.is_number(cell) or _MARKERS.is_gap(cell) or is_qualified(cell))


def _is_other_header(sheet: Sheet, row: Row) -> bool:
    """Whether a row names the columns anew, as in files that were joined."""
    if not sheet.names or any(map(cells.is_number, row)):
        return False
    names = [cells.identifier(cell) for cell in row]
    alike = [name.casefold() for name in names] == [name.casefold() for name in sheet.names]
    return not alike and all(names[1:]) and not set(filter(None, names)).isdisjoint(sheet.names)


def _is_cut(sheet: Sheet, line: int, row: Row, above: Iterable[Row]) -> bool:
    """Whether the last row ends within a number, which starts as those `above` do, but is shorter.

    Lost decimals count only if the line has no end, since a spreadsheet drops zeros too.
    """
    column = max((c for c, cell in enumerate(row) if cells.text(cell)), default=0)

    def shapes(rows: Iterable[Row]) -> list[str]:
        numbers = (cells.text(x[column]) for x in rows if cells.is_number(x[column]))
        return [re.sub(r"(?<=.)\d", "0", number) for number in numbers]

    own, recent = "".join(shapes([row])), shapes(above)
    if not own or len(recent) <= LEAST_COUNTED / 2 or not any(x.startswith(own) for x in recent):
        return False
    if all(len(own) < len(x.partition(sheet.table.decimal)[0]) for x in recent):
        return True
    others = recent + shapes(other for other in sheet.sample if other != row)
    is_open = line == sheet.table.unfinished and column == len(row) - 1
    return is_open and len(own) < min(map(len, others))
