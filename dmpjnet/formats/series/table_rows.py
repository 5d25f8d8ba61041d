"""Tell a table's rows of readings from its settings, events and remarks, which are only copied."""

import math
import re
from collections.abc import Callable, Iterator
from itertools import groupby

from dmpjnet.errors import DmpjnetError, some
from dmpjnet.formats.containers import cells
from dmpjnet.formats.containers.sheet import CUT, FOOTER, RAGGED, REMARK, Sheet
from dmpjnet.formats.containers.stamps import looks_like_time
from dmpjnet.formats.containers.tables import Row
from dmpjnet.formats.series.markers import Markers
from dmpjnet.formats.series.table_roles import LEAST_COUNTED, Roles
from dmpjnet.formats.series.time_columns import mostly_times

#: Why a row is set aside.
UNDATED, EVENT, OTHER_TABLE = "no time", "an event", "another table"
_MOST_UNREAD = 0.1  # of the rows; with more readings set aside, the table is not what we think
_STATISTIC = re.compile(
    r"(min|max)(im\w+)?|avg|median|std ?(dev)?|sd|count|sum\w*|mittel\w*|gesamt|moyenne|media|somme"
)
_FRACTION = re.compile(r"\D.*")


def data_rows(sheet: Sheet, roles: Roles) -> Iterator[tuple[int, Row]]:
    """Yield the rows that are steps, stations or sensors, with their numbers."""
    timed, objection = bool(roles.when.columns), _judge(sheet, roles)
    renamed = False
    for line, row in sheet.body(keep_empty=not timed and not roles.transposed):
        if timed and all(map(cells.is_missing, row)):  # such as dashes for units
            continue
        if line == sheet.table.unfinished and _is_cut(sheet, row):
            sheet.aside[line] = CUT
        elif reason := OTHER_TABLE if renamed else objection(row):
            renamed = renamed or _is_other_header(sheet, row)
            sheet.aside[line] = OTHER_TABLE if renamed else reason
        else:
            yield line, row


def check_unread(sheet: Sheet, roles: Roles, first: int, count: int) -> None:
    """Refuse a table of `count` data rows, from line `first`, if it has none or many are unread."""
    _check_share(sheet, roles, first, count)
    if not count:
        raise DmpjnetError(f"{sheet.path} has no data. Export it again.")


def _check_share(sheet: Sheet, roles: Roles, first: int, count: int) -> None:
    doubtful = {
        line
        for line, reason in sheet.aside.items()
        if reason in (RAGGED, OTHER_TABLE) or (reason == UNDATED and line > first)
    }
    if len(doubtful) <= _MOST_UNREAD * count:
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
    markers = Markers(None)

    def undated(row: Row) -> str | None:
        known = all(looks_like_time(row[c]) for c in written) and all(
            (value := sheet.number(row[c])) is not None and math.isfinite(value) for c in counted
        )
        return None if known else UNDATED

    def worded(row: Row) -> str | None:
        if sheet.number(row[0]) is not None or markers.is_gap(row[0]):
            return None
        if _STATISTIC.fullmatch(cells.text(row[0]).lower().rstrip(":.")):
            return FOOTER
        alone = len(row) > 1 and not any(map(cells.text, row[1:]))
        return REMARK if alone or _is_other_header(sheet, row) else None

    if needed:
        return undated
    return worded if 0 in roles.values and not roles.transposed else lambda _: None


def _is_other_header(sheet: Sheet, row: Row) -> bool:
    """Whether a row names the columns anew, as in files that were joined."""
    if not sheet.names or any(map(cells.is_number, row)):
        return False
    names = [cells.identifier(cell) for cell in row]
    alike = [name.casefold() for name in names] == [name.casefold() for name in sheet.names]
    return not alike and all(names[1:]) and not set(filter(None, names)).isdisjoint(sheet.names)


def _is_cut(sheet: Sheet, row: Row) -> bool:
    """Whether a last line ends within its last number, which has fewer decimals than all others."""

    def decimals(cell: object) -> int:
        return len("".join(_FRACTION.findall(cells.text(cell).lstrip("+-"))))

    others = [other[-1] for other in sheet.sample if other != row]
    if len(others) < LEAST_COUNTED or re.search(r"[^-+\d.,:/ T]", cells.text(row[-1])):
        return False
    usual = set(map(decimals, others))
    return (
        len(usual) == 1 and decimals(row[-1]) < min(usual) and sheet.number(others[0]) is not None
    )
