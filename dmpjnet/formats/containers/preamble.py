"""Find where a table of readings starts, below what an instrument or a portal says of itself."""

from collections import Counter
from itertools import groupby
from typing import NamedTuple

from dmpjnet.formats.containers import cells
from dmpjnet.formats.containers.names import TIME_NAMES
from dmpjnet.formats.containers.stamps import looks_like_time
from dmpjnet.formats.containers.tables import Row, is_data

_EDGE = 8  # columns, which show what kind a row is
_LEAST_RUN = 10  # rows of one shape; fewer may be settings
_MOST_VOTES = 3  # a row counts once for each number, so that readings outvote "name, value"
_HEADER_ROWS = 3  # names, units and the statistic that was logged
_MOST_BETWEEN = 3  # rules and remarks between a header and its data


class _Shape(NamedTuple):
    """What rows of readings have in common. `time` is the first column with a written time."""

    width: int
    time: int | None
    starts_with_number: bool


def table_start(top: list[tuple[int, Row]]) -> int:
    """The place among these numbered rows of the header, or else of the first readings."""
    rows = [row for _, row in top]
    amounts = [sum(map(is_data, _edges(row))) for row in rows]
    shapes = [_shape(row) if amount else None for row, amount in zip(rows, amounts, strict=True)]
    votes = Counter[_Shape]()
    for shape, amount in zip(shapes, amounts, strict=True):
        if shape:
            votes[shape] += min(amount, _MOST_VOTES)
    if not votes:
        return 0
    usual = votes.most_common(1)[0][0]
    fits = [shape == usual for shape in shapes]
    runs = [list(run) for fit, run in groupby(range(len(rows)), fits.__getitem__) if fit]
    run = max(runs, key=lambda run: min(len(run), _LEAST_RUN))
    records = [rows[k] for k in run[:_LEAST_RUN]]
    columns = [c for c in _edges(list(range(usual.width))) if any(is_data(x[c]) for x in records)]

    fits = [
        fit and all(cells.number(row[c]) is not None or is_data(row[c]) for c in columns)
        for row, fit in zip(rows[: run[0]], fits, strict=False)
    ]
    start, between, doubtful = run[0], 0, None
    for place in reversed(range(run[0])):
        if _holds_names(rows[place], columns) and (not between or len(rows[place]) == usual.width):
            header = _header_start(top, place, columns, fits)
            if not (header and fits[header - 1] and top[header - 1][0] + 1 == top[header][0]):
                return header
            # Words straight under readings are an event, or the header again, if there is one.
            doubtful = header if len(set(map(cells.text, rows[header]))) > 1 else doubtful
        if fits[place] or (not between and _is_full(rows[place], columns, usual.width)):
            start = place
        elif (between := between + 1) > _MOST_BETWEEN and not any(fits[:place]):
            break
    return start if doubtful is None else doubtful


def _edges(row: Row) -> Row:
    return row if len(row) <= 2 * _EDGE else row[:_EDGE] + row[-_EDGE:]


def _shape(row: Row) -> _Shape:
    time = next((c for c, cell in enumerate(row[:_EDGE]) if looks_like_time(cell)), None)
    return _Shape(len(row), time, time is None and cells.number(row[0]) is not None)


def _is_lone(row: Row, columns: list[int]) -> bool:
    """Whether a row is a title: one word where readings have several cells, or left of them."""
    filled = [c for c, cell in enumerate(row) if cells.text(cell)]
    lone = len(filled) == 1 and not is_data(row[filled[0]])
    return lone and filled[0] <= columns[0] and filled[0] < columns[-1]


def _is_full(row: Row, columns: list[int], width: int) -> bool:
    return len(row) > columns[-1] and len(row) >= width - 1 and not _is_lone(row, columns)


def _holds_names(row: Row, columns: list[int]) -> bool:
    """Whether a row has words over most of the `columns`, which hold numbers and times."""
    if len(row) <= columns[-1] or _is_lone(row, columns):
        return False
    over = [row[c] for c in columns if c or cells.text(row[c])]  # pandas leaves the corner empty
    words = [cell for cell in over if not cells.is_missing(cell) and not is_data(cell)]
    if len(words) > len(over) / 2:
        return not any(map(looks_like_time, over))
    numbered = len(over) > 2 and all(cells.identifier(cell).isdecimal() for cell in over[1:])
    return numbered and cells.keyword(over[0]) in TIME_NAMES


def _header_start(
    top: list[tuple[int, Row]], place: int, columns: list[int], fits: list[bool]
) -> int:
    """Go up from a header's last row, over units, to its first."""
    seen = [top[place][1]]
    while place and top[place - 1][0] + 1 == top[place][0] and not fits[place - 1]:
        row, below = top[place - 1][1], [cells.text(cell) for cell in seen[-1]]
        if row not in seen:  # a sensor may start by saying OFF again and again
            repeats = len(set(filter(None, below))) < len(list(filter(None, below)))
            timed = any(cells.keyword(cell) in TIME_NAMES for cell in below)
            if (timed and all(below) and not repeats) or len(seen) > _HEADER_ROWS:
                break
            worded = _holds_names(row, columns) and not any(map(is_data, row))
            # Over units that repeat, channels may be named by their numbers.
            if not worded and not (repeats and len(row) == len(below) and all(row)):
                break
            seen.append(row)
        place -= 1
    return place
