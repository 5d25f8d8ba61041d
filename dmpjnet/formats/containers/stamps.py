"""Timestamps as people write them."""

import datetime
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from dmpjnet.errors import DmpjnetError
from dmpjnet.formats.containers import cells

_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_QUARTER = re.compile(r"(?P<y>\d{4})[- ]?Q(?P<q>[1-4])$|Q(?P<q2>[1-4])[- /](?P<y2>\d{4})$", re.I)
_TIME = re.compile(
    rf"\d{{4}}[-/.]\d{{1,2}}[-/.]\d{{1,2}}|\d{{4}}[-/]\d\d$|\d{{1,2}}([-/.])\d{{1,2}}\1\d{{2,4}}"
    rf"|\d{{1,2}}:\d\d|\d{{8}}T\d|(\w+,? )?(\d{{1,2}}[-. ]+{_MONTH}[-,. ]+\d|{_MONTH}[-. ]+\d)"
    rf"|\d{{4}}[- ]{_MONTH}$|{_QUARTER.pattern}",
    re.IGNORECASE,
)
_DAY_OR_MONTH_FIRST = re.compile(r"(\d{1,2})[-/.](\d{1,2})[-/.](\d{4}|\d\d)\b")
_CLOCK = re.compile(r"([01]?\d|2[0-4])([:.])[0-5]\d(\2[0-5]\d(\.\d+)?)?( ?[AP]M)?", re.IGNORECASE)
_DOTTED_CLOCK = re.compile(r"(?<=[ T])(\d{1,2})\.(\d\d)(?:\.(\d\d))?$")
_MIDNIGHT = re.compile(r"(?<=[ T])24(?=:[0-5]\d)")
_ZONE = re.compile(
    r":\d\d(\.\d+)?(?P<zone> ?(Z|UTC|(?P<sign>[-+])(?P<hours>[01]\d):?(?P<minutes>[0-5]\d)?))$"
)
_COMPACT = {6: "%Y%m", 8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}
DAY = 86_400
LONGEST_GAP = 1000  # steps; a longer gap may be a break in the record, or a mistyped year


class GarbledError(DmpjnetError):
    """Some timestamps cannot be read. `places` says which."""

    places: Sequence[int] = ()


class Instants(NamedTuple):
    """Times as numbers.

    Attributes:
        dated: Whether they are seconds since 1970.
        offset: The seconds by which the first was ahead of UTC, if it names its zone.
    """

    values: np.ndarray
    dated: bool
    offset: int | None = None

    @classmethod
    def of(cls, array: np.ndarray) -> "Instants":
        """From numbers or datetime64."""
        if array.dtype.kind != "M":
            return cls(array, False)
        return cls((array - np.datetime64(0, "s")) / np.timedelta64(1, "s"), True)


def looks_like_time(cell: Any) -> bool:
    """Whether a cell is a date or a time of day."""
    return isinstance(cell, datetime.date | datetime.time) or bool(_TIME.match(cells.text(cell)))


def are_clocks(column: Sequence[Any]) -> bool:
    """Whether these cells are times of day, with no date."""
    texts = [text for text in map(cells.text, column) if text]
    # 18.00.00 is one, but 01.02.03 may be a date.
    sure = any(":" in text or ".00" in text for text in texts)
    return sure and all(_CLOCK.fullmatch(text) for text in texts)


def compact_dates(stamps: Sequence[str]) -> np.ndarray | None:
    """20250131, 202501312400 and their like as datetime64, if all are such."""
    import pandas as pd

    form = _COMPACT.get(len(stamps[0]))
    if not form or stamps[0][:2] not in ("18", "19", "20"):
        return None
    late = np.array([stamp[8:10] == "24" for stamp in stamps])
    early = [
        f"{s[:8]}00{s[10:]}" if is_late else s for s, is_late in zip(stamps, late, strict=True)
    ]
    parsed = pd.to_datetime(pd.Index(early), format=form, errors="coerce")
    return None if parsed.hasnans else parsed.to_numpy() + late * np.timedelta64(1, "D")


def parse(path: Path, stamps: Sequence[str], dates: str | None) -> Instants:
    """Written timestamps. `dates` is "dmy", "mdy", or None to work it out."""
    if are_clocks(stamps[:50]) and looks_like_time(stamps[0]):
        stamps = [f"1970-01-01 {stamp}" for stamp in stamps]
    if not looks_like_time(stamps[0]):
        return _counters(path, stamps)
    orders = [dates] if dates else ["dmy", "mdy"]
    ambiguous = _DAY_OR_MONTH_FIRST.match(stamps[0])
    readings = [_instants(stamps, order) for order in (orders[:2] if ambiguous else orders[:1])]
    valid = [Instants.of(reading) for reading in readings if not np.isnat(reading).any()]
    if not valid:
        best = min(readings, key=lambda reading: np.isnat(reading).sum())
        raise _bad_stamps(path, stamps, np.isnat(best))
    slots = [on_grid(instants.values)[0] for instants in valid]
    # The right reading seldom turns back in time, or skips a step.
    roughness = [int(np.sum(np.abs(np.diff(x)) > 1)) for x in slots]
    clear = min(roughness) == 0 or 3 * min(roughness) < max(roughness)
    if not np.array_equal(slots[0], slots[-1]) and (not clear or len(set(roughness)) == 1):
        raise DmpjnetError(
            f"{path}: '{stamps[0]}' may put the day or the month first. Add --dates dmy or "
            "--dates mdy."
        )
    return valid[int(np.argmin(roughness))]._replace(offset=zone_of(stamps[0])[1])


def zone_of(stamp: str) -> tuple[str, int | None]:
    """The zone that a timestamp ends in, as typed, and the seconds by which it is ahead of UTC."""
    if not (match := _ZONE.search(stamp)):
        return "", None
    seconds = 3600 * int(match["hours"] or 0) + 60 * int(match["minutes"] or 0)
    return match["zone"], -seconds if match["sign"] == "-" else seconds


def on_grid(instants: np.ndarray) -> tuple[np.ndarray, float]:
    """Each instant's step on a grid at their median spacing, and that spacing."""
    distinct, inverse = np.unique(instants, return_inverse=True)
    spacing = np.diff(distinct).astype(np.float64)
    step = float(np.quantile(spacing, 0.5, method="lower")) if len(spacing) else 1.0
    jumps = np.clip(np.round(spacing / step), 1, LONGEST_GAP + 1).astype(np.int64)
    return np.concatenate([[0], jumps.cumsum()])[inverse], step


def _instants(stamps: Sequence[str], order: str) -> np.ndarray:
    import pandas as pd

    # Reordered here because pandas takes `dayfirst` as a hint, and swaps the two when it must.
    def year_first(match: re.Match[str]) -> str:
        day, month = (match[1], match[2]) if order == "dmy" else (match[2], match[1])
        year = match[3] if len(match[3]) == 4 else ("20" if match[3] < "69" else "19") + match[3]
        return f"{year}-{month:0>2}-{day:0>2}" if int(month) <= 12 else "?"

    def first_month(match: re.Match[str]) -> str:
        return f"{match['y'] or match['y2']}-{3 * int(match['q'] or match['q2']) - 2:02}"

    if _QUARTER.match(stamps[0]):
        stamps = [_QUARTER.sub(first_month, stamp) for stamp in stamps]
    if _DAY_OR_MONTH_FIRST.match(stamps[0]):
        stamps = [_DAY_OR_MONTH_FIRST.sub(year_first, stamp, count=1) for stamp in stamps]
    stamps = [_DOTTED_CLOCK.sub(lambda m: ":".join(filter(None, m.groups())), s) for s in stamps]
    late = np.array([bool(_MIDNIGHT.search(stamp)) for stamp in stamps])  # 24:00 ends the day
    stamps = [_MIDNIGHT.sub("00", stamp) for stamp in stamps] if late.any() else stamps
    for form in ("ISO8601", "mixed"):
        parsed = pd.to_datetime(pd.Index(stamps), format=form, utc=True, errors="coerce")
        if not parsed.hasnans:
            break
    return parsed.tz_localize(None).to_numpy() + late * np.timedelta64(1, "D")


def _counters(path: Path, stamps: Sequence[str]) -> Instants:
    """Numbers as time: counters and epochs as they are, 20250131 and 202501 as dates."""
    if (dates := compact_dates(stamps)) is not None:
        return Instants.of(dates)
    values = np.array([cells.number(stamp) for stamp in stamps], dtype=np.float64)
    if not np.isfinite(values).all():
        raise _bad_stamps(path, stamps, ~np.isfinite(values))
    return Instants(values, False)


def _bad_stamps(path: Path, stamps: Sequence[str], bad: np.ndarray) -> GarbledError:
    error = GarbledError(
        f"{path}: '{stamps[int(bad.argmax())][:40]}' stands among the timestamps but is not one. "
        "Correct it, as in 2025-01-31 18:00, or delete its row."
    )
    error.places = np.flatnonzero(bad).tolist()
    return error
