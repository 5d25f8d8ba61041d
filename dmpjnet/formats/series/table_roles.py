"""Work out what a signal table's first row and its columns stand for."""

from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np

from dmpjnet.errors import DmpjnetError, check_name, some
from dmpjnet.formats.containers import cells
from dmpjnet.formats.containers.names import SENSOR_NAMES
from dmpjnet.formats.containers.sheet import Sheet
from dmpjnet.formats.containers.tables import Row
from dmpjnet.formats.containers.timeline import looks_like_time
from dmpjnet.formats.series.signal_file import nodes_come_first
from dmpjnet.settings import Reading

TIME_NAMES = {"time", "t", "timestamp", "ts", "date", "datetime", "step", "timestep", "epoch", "ds"}
_COUNTER_NAMES = {"", "index", "unnamed", "indexlevel", "row"}
_CALENDAR_NAMES = {"year", "month", "day", "hour", "minute", "second", "seconds", "weekday"}
_VALUE_NAMES = {"value", "reading", "y"}


@dataclass
class Roles:
    """Column numbers by role. Columns without one are labels, copied but not read."""

    layout: str
    values: list[int]
    time: list[int]
    sensor: int | None = None
    notes: list[str] = field(default_factory=list)


def assign_roles(sheet: Sheet, reading: Reading, nodes: int | None) -> Roles:
    """Settle the header, the layout and the columns. `nodes` is the expected count, if known."""
    if sheet.table.named or (_has_header(sheet) if reading.header is None else reading.header):
        sheet.take_header()
    everything = range(len(sheet.columns))
    names = sheet.names or [""] * len(everything)
    # "t1" and "node7" name sensors, so a name with digits says nothing of a column's role.
    plain = [name.removeprefix("Unnamed: 0").removeprefix("__index_level_0__") for name in names]
    words = ["#" if any(map(str.isdigit, name)) else cells.keyword(name) or name for name in plain]
    numeric = [c for c in everything if sheet.is_numeric(sheet.column(c))]
    dated = [c for c in everything if c not in numeric and _mostly_times(sheet.column(c))]
    labels = [c for c in everything if c not in numeric and c not in dated]
    sensor = next((c for c in everything if words[c] in SENSOR_NAMES), None)
    time = dated[:1] or [c for c in numeric if words[c] in TIME_NAMES][:1]
    if len(dated) > 1 and len(cells.text(sheet.sample[0][dated[1]])) <= 11:
        time = dated[:2]  # a date and a time of day
    ignored = TIME_NAMES | _CALENDAR_NAMES | _COUNTER_NAMES if sheet.names else set()
    values = [c for c in numeric if c != sensor and words[c] not in ignored]
    notes = []
    if reading.index is False and 0 in numeric:
        values, time = sorted({0, *values}), [c for c in time if c]
    elif 0 in values and (reading.index or (not time and _counts_up(sheet, 0))):
        values, time = values[1:], time or [0]
        notes.append("first column read as time (see --index)")
    if not values:
        raise DmpjnetError(
            f"{sheet.path} has no column of readings. It needs numbers, with a column for each "
            "sensor, or the columns time, sensor, value."
        )
    if sensor is None and labels:
        sensor = labels[0]
    roles = Roles(reading.layout or "", values, time, sensor, notes)
    roles.layout = roles.layout or _layout(sheet, roles, words, nodes)
    if roles.layout == "long":
        _settle_long(sheet, roles, reading.key)
    elif roles.layout == "node-time":
        if roles.sensor is None and sheet.names and 0 not in values:
            roles.sensor = 0
        roles.time = []
    else:
        roles.sensor = None
        if unread := [names[c] or f"column {c + 1}" for c in labels]:
            notes.append(f"text columns left as they are: {some(unread)}")
    return roles


def _layout(sheet: Sheet, roles: Roles, words: list[str], nodes: int | None) -> str:
    if sheet.names and _mostly_times([sheet.names[c] for c in roles.values]):
        return "node-time"
    named_sensor = roles.sensor is not None and words[roles.sensor] in SENSOR_NAMES
    repeats = [c for c in range(len(words)) if _repeats(sheet.column(c))]
    if roles.sensor in repeats and (named_sensor or len(roles.values) + len(roles.time) <= 2):
        return "long"
    if roles.time and len(roles.values) == 1 and roles.sensor is not None:
        return "long"
    if roles.sensor is not None and named_sensor and not roles.time and roles.sensor not in repeats:
        row_numbers = words[roles.sensor] == "id" and _counts_up(sheet, roles.sensor)
        return "time-node" if row_numbers else "node-time"
    if len(words) == 3 and _is_unnamed_long(sheet, repeats):
        return "long"
    if roles.time or (sheet.names and nodes != sum(1 for _ in sheet.body())):
        return "time-node"
    if roles.sensor is not None and roles.sensor not in repeats:
        return "node-time"
    corner = np.array(
        [[sheet.number(row[c]) for c in roles.values[:300]] for row in sheet.sample], float
    )
    shape = sum(1 for _ in sheet.body(keep_empty=True)), len(roles.values)
    if sheet.names and nodes == shape[1]:
        return "time-node"
    return "node-time" if nodes_come_first(sheet.path, shape, corner, nodes) else "time-node"


def _is_unnamed_long(sheet: Sheet, repeats: list[int]) -> bool:
    """Three columns whose first two are a key: one of them repeats, but no pair does."""
    keys = [(cells.text(row[0]), cells.text(row[1])) for row in sheet.sample]
    whole = all(first.isdecimal() or looks_like_time(first) for first, _ in keys)
    whole &= all(second.isdecimal() for _, second in keys)
    if not whole or len(set(keys)) < 0.9 * len(keys):
        return False
    # Sorted by sensor, the sample may hold one sensor only, and then no time repeats in it.
    changes = sum(before[1] != after[1] for before, after in pairwise(keys))
    return 0 in repeats or (not sheet.names and changes < len(keys) // 10)


def _settle_long(sheet: Sheet, roles: Roles, key: str | None) -> None:
    if not roles.time:
        roles.time = [next(c for c in range(len(sheet.columns)) if c != roles.sensor)]
    roles.values = [c for c in roles.values if c not in roles.time]
    if roles.sensor is None and roles.values:
        roles.sensor = roles.values.pop(0)
    names = {sheet.names[c] if sheet.names else str(c + 1): c for c in roles.values}
    usual = [name for name in names if cells.keyword(name) in _VALUE_NAMES]
    if len(names) != 1 and key is None and len(usual) != 1:
        raise DmpjnetError(
            f"{sheet.path} is a long table with {len(names)} columns that could hold the readings "
            f"({some(names)}). Name one with --key, or add --layout time-node if it is wide."
        )
    if len(names) > 1:
        key = key or usual[0]
        check_name(f"column of {sheet.path}", key, names)
        roles.values = [names[key]]


def _has_header(sheet: Sheet) -> bool:
    first, *rest = sheet.sample
    if not rest:
        return any(sheet.number(cell) is None for cell in first)
    columns = [[row[c] for row in rest] for c in range(len(first))]
    numeric = [c for c, column in enumerate(columns) if sheet.is_numeric(column)]
    dated = [c for c, column in enumerate(columns) if _mostly_times(column)]
    if dated:
        return not looks_like_time(first[dated[0]])
    values = [sheet.number(first[c]) for c in numeric]
    if None in values:
        # Among fractions, one word is a bad reading and not a name.
        return sum(value is not None and value % 1 > 0 for value in values) <= len(values) / 2
    if not cells.text(first[0]) and all(cells.text(cell) for cell in columns[0]):
        numeric = [c for c in numeric if c]  # pandas leaves the corner above its index empty
    ids = [cells.text(first[c]) for c in numeric]
    if len(ids) < 2 or not all(map(str.isdecimal, ids)) or len(set(ids)) < len(ids):
        return False
    body = np.array([[sheet.number(cell) for cell in columns[c]] for c in numeric], float)
    return _are_ids(sheet, np.array(ids, float), np.ma.masked_invalid(body))


def _are_ids(sheet: Sheet, row: np.ndarray, body: np.ma.MaskedArray) -> bool:
    """Whether a first row of distinct integers names the (column, row) `body` or belongs to it."""
    low, high = body.min(1), body.max(1)
    outside = np.ma.filled((row < 2 * low - high) | (row > 2 * high - low), False)
    numbered = row[0] in (0, 1) and (np.diff(row) == 1).all()
    if outside.mean() > 0.5 or (numbered and len(row) > 3):
        return True
    whole_rows = np.ma.filled(body == np.round(body), True).all(0)
    rising_rows = np.ma.filled(np.ma.diff(body, axis=0) > 0, False).all(0)
    odd_order = len(row) > 7 and (np.diff(row) > 0).all() and not rising_rows.any()
    if whole_rows.any() and not odd_order and not outside.any():
        return False
    if numbered and outside.any():
        return True
    raise DmpjnetError(
        f"{sheet.path}: the first row ({some(row.astype(int))}) may be sensor ids or readings. "
        "Add --header true or --header false."
    )


def _mostly_times(column: Row) -> bool:
    return sum(map(looks_like_time, column[:20])) > len(column[:20]) / 2


def _repeats(column: Row) -> bool:
    return len(set(map(cells.text, column))) <= len(column) * 0.6


def _counts_up(sheet: Sheet, index: int) -> bool:
    """Whether a column rises in even steps, bar a few gaps, as a counter or a clock does."""
    steps = np.diff(np.array([sheet.number(cell) for cell in sheet.column(index)], float))
    if len(steps) < 4 or len(sheet.columns) < 2 or not (steps >= 0).all():
        return False
    step = np.median(steps)
    return bool(step > 0 and np.isclose(steps, step, rtol=1e-3, atol=0).mean() >= 0.9)
