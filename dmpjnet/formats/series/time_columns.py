"""Find the columns of a table that say when."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise, product
from operator import gt, lt

import numpy as np

from dmpjnet.formats.containers import cells, stamps
from dmpjnet.formats.containers.names import (
    DAY_OF_YEAR_NAMES,
    HOUR_NAMES,
    SENSOR_NAMES,
    SHORT_TIME_NAMES,
    TIME_NAMES,
)
from dmpjnet.formats.containers.sheet import Sheet
from dmpjnet.formats.containers.tables import Row
from dmpjnet.formats.series.signal_file import gaps_as_nan

# Year, month, day, j for the day of the year, hour, c for a clock as 1830, minute and second.
_RANGES = {"Y": (1800, 2200), "m": (1, 12), "d": (1, 31), "j": (1, 366)}
_RANGES |= {"H": (0, 24), "c": (0, 2400), "M": (0, 59), "S": (0, 59)}
_DAYS, _TIMES = ("Ymd", "dmY", "mdY", "Yj"), ("", "H", "c", "HM", "HMS")
# The first of equals wins, and numbers up to 12 after a year are months.
_LAYOUTS = ["Ym", *(day + time for day, time in product(_DAYS, _TIMES)), "Y"]
_LAYOUTS += [layout[::-1] for layout in _LAYOUTS if layout[::-1] not in _LAYOUTS]
_PROBED = 25  # cells, from all over a column, since settings may come before the first time
_EDGE = 12  # dates stand among the first or the last columns
_Columns = dict[int, np.ndarray]


@dataclass(frozen=True)
class When:
    """The time columns. If they are to be put together, `parts` has a letter for each.

    D is a whole date, T a written time of day, and h hours with a fraction.
    """

    columns: Sequence[int] = ()
    parts: str = ""

    def stamp(self, sheet: Sheet, row: Row) -> str:
        """Return a row's time, as one text."""
        return self.joined(sheet, [row[column] for column in self.columns])

    def joined(self, sheet: Sheet, chosen: Row) -> str:
        """Return the same, given only the row's time cells."""
        numbers = [sheet.number(cell) for cell in chosen]
        texts = [
            cells.text(cell).removesuffix(" 00:00:00") if value is None else f"{value:.17g}"
            for cell, value in zip(chosen, numbers, strict=True)
        ]
        known = dict(zip(self.parts, texts, strict=False))
        if "h" in known and numbers[-1] is not None and 0 <= numbers[-1] <= 24:
            minutes, seconds = divmod(round(3600 * float(known.pop("h"))), 60)
            known["T"] = f"{minutes // 60:02}:{minutes % 60:02}:{seconds:02}"
        if not known or not all(known[part].isdecimal() for part in known.keys() - {"D", "T"}):
            return " ".join(texts)
        date = known.get("D") or f"{known['Y']}-{known.get('m', 1):0>2}-{known.get('d', 1):0>2}"
        if "j" in known:
            date = str(np.datetime64(known["Y"].zfill(4)[:4], "D") + int(known["j"]) - 1)
        elif date.isdecimal():
            date = f"{date[:4]}-{date[4:6]}-{date[6:]}"
        hour, minute = divmod(int(known.get("c", 0)), 100)
        clock = known.get("H", hour), known.get("M", minute), known.get("S", 0)
        return f"{date} " + (known.get("T") or ":".join(f"{part:0>2}" for part in clock))


def mostly_times(column: Row) -> bool:
    """Whether a column holds written dates or times of day."""
    probed = column[:: len(column) // _PROBED + 1]
    return sum(map(stamps.looks_like_time, probed)) > len(probed) / 2


def find_time(sheet: Sheet, words: list[str], numeric: list[int]) -> tuple[When, list[int]]:
    """The columns that give each row's time, and all numeric ones that are times of some kind."""
    dated = [c for c in range(len(words)) if c not in numeric and mostly_times(sheet.column(c))]
    whole = {c: values for c in numeric if (values := _whole(sheet, c)) is not None}
    compact = [c for c, values in whole.items() if _are_compact_dates(values, words[c])]
    clocks = [c for c in dated if stamps.are_clocks(sheet.column(c))]
    dates = [c for c in dated if c not in clocks] or compact
    when = When(dates[:1]) if dates else _from_parts(whole, words)
    if when.columns and _is_daily(sheet, when, bool(clocks)):
        hours = {c: _values(sheet, c) for c in numeric if words[c] in HOUR_NAMES}
        when = _with_time_of_day(when, clocks, whole, hours, words)
    short = [c for c in numeric if words[c] in SHORT_TIME_NAMES and _runs_one_way(sheet, c)]
    named = [c for c in numeric if words[c] in TIME_NAMES or c in short]
    when = when if when.columns else When(clocks[:1] or named[:1])
    return when, [*when.columns, *compact, *named]


def counts_up(sheet: Sheet, index: int) -> bool:
    """Whether a column rises in even steps, bar a few gaps, as a counter or a clock does."""
    steps = np.diff(_values(sheet, index))
    if len(steps) < 4 or len(sheet.columns) < 2 or not (steps >= 0).all():
        return False
    step = np.median(steps)
    return bool(step > 0 and np.isclose(steps, step, rtol=1e-3, atol=0).mean() >= 0.9)


def _values(sheet: Sheet, index: int) -> np.ndarray:
    return gaps_as_nan(np.array([sheet.number(cell) for cell in sheet.column(index)], float))


def _whole(sheet: Sheet, index: int) -> np.ndarray | None:
    first = sheet.number(sheet.sample[0][index])
    if first is None or first % 1 != 0:
        return None
    values = _values(sheet, index)
    return values.astype(np.int64) if ((values % 1 == 0) & (abs(values) < 1e18)).all() else None


def _runs_one_way(sheet: Sheet, index: int) -> bool:
    moves = np.sign(np.diff(_values(sheet, index)))
    return bool(np.isfinite(moves).all() and abs(moves.sum()) >= 0.9 * np.abs(moves).sum())


def _are_compact_dates(values: np.ndarray, word: str) -> bool:
    texts = [str(value) for value in values]
    varied = len(set(texts)) > 1 or len(texts[0]) >= 8
    return varied and word not in SENSOR_NAMES and stamps.compact_dates(texts) is not None


def _fits(values: np.ndarray | None, part: str) -> bool:
    if values is None or values.min() < _RANGES[part][0] or values.max() > _RANGES[part][1]:
        return False
    return part != "c" or bool((values % 100 < 60).all())


def _from_parts(whole: dict[int, np.ndarray], words: list[str]) -> When:
    """Neighbouring columns such as year, month, day and hour: the fewest that tell rows apart."""
    best, most = When(), 1
    outer = (c for c in whole if not _EDGE <= c < len(words) - _EDGE)
    for year in (c for c in outer if _fits(whole[c], "Y")):
        for parts in _LAYOUTS:
            columns = range(year - parts.index("Y"), year - parts.index("Y") + len(parts))
            if not all(
                _fits(whole.get(c), part)
                and words[c] not in SENSOR_NAMES
                and (part == "j" or words[c] not in DAY_OF_YEAR_NAMES)
                for c, part in zip(columns, parts, strict=True)
            ):
                continue
            keys = (whole[columns[parts.index(p)]].tolist() for p in "YmjdHcMS" if p in parts)
            rows = list(zip(*keys, strict=True))
            forward, back = (sum(test(a, b) for a, b in pairwise(rows)) for test in (lt, gt))
            # Several stations may each start again; readings go both ways all the time.
            if min(back, forward) <= 0.05 * max(back, forward) and len(set(rows)) > most:
                best, most = When(columns, parts), len(set(rows))
    return best


def _is_daily(sheet: Sheet, when: When, has_clock: bool) -> bool:
    """Whether `when` gives only dates, and a time of day is to be looked for."""
    texts = [when.stamp(sheet, row).removesuffix(" 00:00:00") for row in sheet.sample]
    timed = any(":" in text or (text.isdecimal() and len(text) > 8) for text in texts)
    return not timed and (has_clock or len(set(texts)) < len(texts))


def _with_time_of_day(
    when: When, clocks: list[int], whole: _Columns, hours: _Columns, words: list[str]
) -> When:
    """Add to a date a column of clock times, or else of whole hours, or of such as 13.5."""
    if clocks:
        return When([*when.columns, clocks[0]], f"{when.parts or 'D'}T")
    for column, values in whole.items() if not when.parts else ():
        all_day = len(set(values)) == 24 and words[column] not in SENSOR_NAMES
        for part in "Hc":
            if _fits(values, part) and (words[column] in HOUR_NAMES or (all_day and part == "H")):
                return When([*when.columns, column], f"D{part}")
    for column, values in hours.items() if not set(when.parts) & set("Hc") else ():
        known = values[~np.isnan(values)]  # a row without its hour is set aside, as having no time
        in_a_day = np.sum((known >= 0) & (known <= 24))
        if in_a_day == len(known) > len(values) / 2 and (known % 1).any():
            return When([*when.columns, column], f"{when.parts or 'D'}h")
    return when
