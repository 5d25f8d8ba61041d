"""Work out what a signal table's columns stand for: time, station, label or reading."""

from dataclasses import dataclass, field
from fnmatch import fnmatchcase
from itertools import islice, pairwise

import numpy as np

from dmpjnet.errors import DmpjnetError, check_name
from dmpjnet.formats.containers import cells
from dmpjnet.formats.containers.names import SENSOR_NAMES
from dmpjnet.formats.containers.sheet import Sheet
from dmpjnet.formats.containers.stamps import looks_like_time
from dmpjnet.formats.containers.tables import SAMPLE_ROWS, Row, is_data
from dmpjnet.formats.series.markers import Markers, is_qualified
from dmpjnet.formats.series.signal_file import nodes_come_first
from dmpjnet.formats.series.table_header import has_header
from dmpjnet.formats.series.time_columns import When, counts_up, find_time, mostly_times
from dmpjnet.settings import Reading

FIRST_IS_TIME = "first column read as time (see --index)"
_COUNTER_NAMES = {"", "index", "unnamed", "indexlevel", "row"}
_CALENDAR_NAMES = {"year", "month", "day", "hour", "minute", "second", "seconds", "weekday"}
_MOST_KEYS = 12  # a station's id stands among the first columns, or is text
_FEW_WORDS = 4  # a sensor that gives no number has few things to say
_LEAST_NUMBERS = 3  # among words; fewer may be names
LEAST_COUNTED = 10  # rows; fewer readings may rise one by one by chance


@dataclass
class Roles:
    """Column numbers by role. Columns without one are labels, copied but not read.

    Attributes:
        titles: Each column's name, or its number from 1.
        keys: The columns that might name stations, or count the rows.
        named_keys: Those of them that are named as stations are.
        station: The columns that name stations, if that is settled already.
        transposed: Whether each row is a sensor.
    """

    titles: list[str]
    values: list[int]
    when: When
    keys: list[int] = field(default_factory=list)
    named_keys: list[int] = field(default_factory=list)
    station: list[int] | None = None
    transposed: bool = False
    notes: list[str] = field(default_factory=list)


def assign_roles(sheet: Sheet, reading: Reading, nodes: int | None) -> Roles:
    """Settle the header, the layout and the columns. `nodes` is the expected count, if known."""
    if sheet.table.named or (has_header(sheet) if reading.header is None else reading.header):
        sheet.take_header()
    sheet.sample = _records(sheet) or sheet.sample
    everything = range(len(sheet.columns))
    names = sheet.names or [""] * len(everything)
    titles = [name or f"column {c + 1}" for c, name in enumerate(names)]
    # "t1" and "node7" name sensors, so a name with digits says nothing of a column's role.
    plain = [name.removeprefix("Unnamed: 0").removeprefix("__index_level_0__") for name in names]
    words = ["#" if any(map(str.isdigit, name)) else cells.keyword(name) or name for name in plain]
    markers = Markers(reading.missing)
    later = _later_cells(sheet, [c for c in everything if words[c] not in SENSOR_NAMES], markers)
    shares = [
        _share_of_amounts(sheet, later.get(c) or sheet.column(c), markers) for c in everything
    ]
    numeric = [c for c in everything if shares[c] >= 1 / 2]
    when, times = find_time(sheet, words, numeric)
    worded = [c for c in everything if c not in numeric and not mostly_times(sheet.column(c))]
    named = [
        c
        for c in everything
        if words[c] in SENSOR_NAMES and (c in worded or (c in numeric and _is_whole(sheet, c)))
    ]
    counters = [
        c
        for c in (numeric if sheet.names else ())
        if words[c] in _COUNTER_NAMES or (words[c] in _CALENDAR_NAMES and _is_whole(sheet, c))
    ]
    values = [c for c in numeric if c not in (*times, *named, *counters)]
    if when.columns and not values:  # a lone sensor that mostly says OFF
        values = [c for c in worded if shares[c] and c not in named]
        worded = [c for c in worded if c not in values]
    roles = Roles(titles, values, when, named_keys=named)
    if reading.index is False and 0 in numeric:
        roles.values, roles.when = sorted({0, *values}), When() if 0 in when.columns else when
    elif 0 in values and (reading.index or (not when.columns and counts_up(sheet, 0))):
        roles.values, roles.when = values[1:], when if when.columns else When([0])
        roles.notes.append(FIRST_IS_TIME)
    whole = [c for c in roles.values[:_MOST_KEYS] if _is_whole(sheet, c)]
    whole += [c for c in roles.values if _ticks(sheet, c)]
    roles.keys = list(dict.fromkeys([*named, *worded[:_MOST_KEYS], *whole]))
    _settle_layout(sheet, roles, reading, words, next(iter(named or worded), None), nodes)
    if roles.station is not None:
        roles.keys = list(dict.fromkeys([*roles.station, *whole]))
    if reading.columns and sheet.names and not roles.transposed:
        roles.values = [c for c in _pick(sheet, roles, reading.columns) if c not in when.columns]
    if not roles.values:
        raise DmpjnetError(
            f"{sheet.path} has no column of readings. It needs numbers, with a column for each "
            "sensor, or the columns time, sensor, value."
        )
    return roles


def _records(sheet: Sheet) -> list[Row]:
    """The sample without its settings and remarks, which lack the time that most rows have."""
    for column in range(min(len(sheet.columns), _MOST_KEYS)):
        if mostly_times(sheet.column(column)):
            return [row for row in sheet.sample if looks_like_time(row[column])]
    numbered = [row for row in sheet.sample if cells.is_number(row[0])]
    if len(numbered) > len(sheet.sample) / 2 and len(sheet.columns) > 1:
        steps = np.diff(np.array([sheet.number(row[0]) for row in numbered], float))
        if (steps >= 0).all() and len(steps) >= LEAST_COUNTED:
            return numbered
    return []


def _later_cells(sheet: Sheet, columns: list[int], markers: Markers) -> dict[int, Row]:
    """What comes later in those `columns` whose sample is all gaps, or a few words such as OFF."""
    seen = {}
    for column in columns if sheet.table.typed is None and not sheet.is_sampled_whole else ():
        if not any(map(is_data, sheet.column(column))):
            seen[column] = set(sheet.column(column))
    seen = {column: words for column, words in seen.items() if len(words) <= _FEW_WORDS}
    later: dict[int, Row] = {column: [] for column in seen}
    for _, row in sheet.body() if seen else ():
        # The header of a joined file, or a remark, says nothing of its columns.
        news = [
            c for c, words in seen.items() if row[c] not in words and not markers.is_gap(row[c])
        ]
        for column in news if news and any(map(is_data, row)) else ():
            later[column].append(row[column])
            if len(later[column]) == SAMPLE_ROWS:
                del seen[column]
        if not seen:
            break
    for column, words in seen.items():
        unread = (cell for (cell,) in sheet.table.unread_cells([sheet.columns[column]]))
        new = (cell for cell in unread if cell not in words and not markers.is_gap(cell))
        later[column] += islice(new, SAMPLE_ROWS - len(later[column]))
    return later


def _pick(sheet: Sheet, roles: Roles, patterns: list[str]) -> list[int]:
    """The columns that have these names, or fit them as globs."""
    chosen = set()
    for pattern in patterns:
        exact = [c for c, title in enumerate(roles.titles) if title == pattern]
        fitting = exact or [c for c in roles.values if fnmatchcase(roles.titles[c], pattern)]
        if not fitting:
            check_name(f"column of {sheet.path}", pattern, roles.titles)
        chosen.update(fitting)
    return sorted(chosen)


def _settle_layout(
    sheet: Sheet,
    roles: Roles,
    reading: Reading,
    words: list[str],
    label: int | None,
    nodes: int | None,
) -> None:
    """Settle what the first rows can. `label` is the likeliest column of sensor ids."""
    layout = reading.layout
    if reading.station:
        roles.station = [] if reading.station == ["none"] else _pick(sheet, roles, reading.station)
    elif layout == "time-node":
        roles.station = []
    elif layout == "long" or (
        layout is None and not roles.when.parts[1:] and _is_unnamed_long(sheet)
    ):
        if not roles.when.columns:
            roles.when = When([next(c for c in range(len(words)) if c != label)])
        roles.values = [c for c in roles.values if c not in roles.when.columns]
        roles.station = roles.values[:1] if label is None else [label]
    elif layout == "node-time" or _is_transposed(sheet, roles, words, label, nodes):
        first = 0 if sheet.names and 0 not in roles.values else None
        roles.station = [c for c in (label, first) if c is not None][:1]
        roles.transposed, roles.when = True, When()
    if roles.station is not None:
        roles.values = [c for c in roles.values if c not in roles.station]


def _is_transposed(
    sheet: Sheet, roles: Roles, words: list[str], label: int | None, nodes: int | None
) -> bool:
    if sheet.names and mostly_times([sheet.names[c] for c in roles.values]):
        return True
    if not roles.values or roles.when.columns or (label is not None and _repeats(sheet, label)):
        return False
    if label in roles.named_keys:
        return not (words[label] == "id" and counts_up(sheet, label))
    if sheet.names and nodes != sum(1 for _ in sheet.body()):
        return False
    if label is not None:
        return True
    corner = [[sheet.number(row[c]) for c in roles.values[:300]] for row in sheet.sample]
    shape = sum(1 for _ in sheet.body(keep_empty=True)), len(roles.values)
    settled = sheet.names and nodes == shape[1]
    return not settled and nodes_come_first(sheet.path, shape, np.array(corner, float), nodes)


def _is_unnamed_long(sheet: Sheet) -> bool:
    """Three columns whose first two are a key: one of them repeats, but no pair does."""
    if len(sheet.columns) != 3:
        return False
    keys = [(cells.text(row[0]), cells.text(row[1])) for row in sheet.sample]
    whole = all(first.isdecimal() or looks_like_time(first) for first, _ in keys)
    whole &= all(second.isdecimal() for _, second in keys)
    if not whole or len(set(keys)) < 0.9 * len(keys):
        return False
    if sheet.names:  # with real timestamps, the survey of all rows decides
        counters = [int(first) for first, _ in keys if first.isdecimal()]
        in_order = len(counters) == len(keys) and counters == sorted(counters)
        return in_order and _repeats(sheet, 0) and _repeats(sheet, 1)
    # Sorted by sensor, the sample may hold one sensor only, and then no time repeats in it.
    changes = sum(before[1] != after[1] for before, after in pairwise(keys))
    return _repeats(sheet, 0) or changes < len(keys) // 10


def _share_of_amounts(sheet: Sheet, column: Row, markers: Markers) -> float:
    """The share of a column's cells, gaps aside, that are numbers or such as <0.5."""
    if sheet.is_numeric(column):
        return 1.0
    given = [cell for cell in column if not cells.is_missing(cell)]
    others = [cell for cell in given if sheet.number(cell) is None]
    if (numbers := len(given) - len(others)) < _LEAST_NUMBERS:
        return 0.0
    words = [cell for cell in others if not markers.is_gap(cell)]
    return (numbers + sum(map(is_qualified, words))) / (numbers + len(words))


def _is_whole(sheet: Sheet, index: int) -> bool:
    numbers = (sheet.number(cell) for cell in sheet.column(index))
    return all(value is not None and value % 1 == 0 for value in numbers)


def _ticks(sheet: Sheet, index: int) -> bool:
    numbers = np.array([sheet.number(row[index]) for row in sheet.sample[:LEAST_COUNTED]], float)
    return set(np.diff(numbers)) in ({1}, {-1})


def _repeats(sheet: Sheet, index: int) -> bool:
    return len(set(map(cells.text, sheet.column(index)))) <= len(sheet.sample) * 0.6
