"""Tell a column that says when an edge exists from one that says how long it takes to travel."""

import numpy as np

from dmpjnet.errors import DmpjnetError
from dmpjnet.formats.containers import cells, stamps
from dmpjnet.formats.containers.names import SHORT_TIME_NAMES, TIME_NAMES
from dmpjnet.formats.containers.sheet import Sheet
from dmpjnet.formats.containers.stamps import Instants
from dmpjnet.formats.containers.tables import Row

_MOMENTS = TIME_NAMES - {"time"} | {"snapshot", "frame"}
#: Names that begin so may also be durations.
_PERIODS = ("time", "step", "snapshot", "hour", "day", "week", "month", "year", "period")
#: The share of rows that repeat an edge at another time. Parallel roads are fewer, while two
#: graphs that have half their edges in common reach it.
_RECURRING = 0.25


def time_columns(sheet: Sheet, words: list[str], ends: list[int | None]) -> list[int]:
    """The columns that may hold times, by their values or their names, the likeliest first."""
    others = [c for c in range(len(words)) if c not in ends]
    written = [c for c in others if stamps.looks_like_time(sheet.sample[0][c])]
    if None in ends and written[1:]:  # they may be ids, such as 10-11-12
        written = []
    written.sort(key=lambda c: stamps.are_clocks(sheet.column(c)))
    sure = [c for c in others if words[c] in _MOMENTS]
    maybe = [c for c in others if words[c] in SHORT_TIME_NAMES or words[c].startswith(_PERIODS)]
    return list(dict.fromkeys(written + sure + maybe))


def read_times(
    sheet: Sheet,
    rows: list[tuple[int, Row]],
    columns: list[int],
    ends: np.ndarray,
    leads: bool,
    dates: str | None,
) -> tuple[Instants | None, list[int]]:
    """Each edge's time and the `columns` that gave it, or nothing if the graph does not change.

    The first column `leads` if it stands before the edges' `ends`, as their values do not.
    """
    first = columns[0]
    clocks = [c for c in columns if stamps.are_clocks(sheet.column(c))]
    dated = stamps.looks_like_time(sheet.sample[0][first]) and first not in clocks
    used = [first, *clocks[:1]] if dated else [first]
    sure = dated or (sheet.names is not None and cells.keyword(sheet.names[first]) in _MOMENTS)
    distinct: dict[tuple[object, ...], int] = {}
    slots = np.array(
        [distinct.setdefault(tuple(row[c] for c in used), len(distinct)) for _, row in rows]
    )
    texts = [" ".join(_spelled(sheet, cell) for cell in chosen) for chosen in distinct]
    recurs = _recurs(ends, slots)
    try:
        instants = stamps.parse(sheet.path, texts, dates)
    except DmpjnetError:
        if sure or recurs:
            raise
        return None, []
    values = instants.values[slots]
    counts = not (instants.dated or (values % 1).any())
    from_zero = values[0] == 0 and (np.diff(values) >= 0).all() and ends[0, 0] != ends[0, 1]
    stamped = sure or (counts and (leads or from_zero)) or (recurs and (counts or instants.dated))
    return (instants._replace(values=values), used) if stamped and np.ptp(values) else (None, [])


def _spelled(sheet: Sheet, cell: object) -> str:
    number = sheet.number(cell)
    return cells.text(cell).removesuffix(" 00:00:00") if number is None else f"{number:.17g}"


def _recurs(ends: np.ndarray, slots: np.ndarray) -> bool:
    pairs = ends[:, 0] * (ends.max() + 1) + ends[:, 1]
    edges, numbers = np.unique(pairs, return_inverse=True)
    return len(np.unique(slots * len(edges) + numbers)) - len(edges) >= _RECURRING * len(slots)
