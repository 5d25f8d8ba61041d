"""Place a file's timestamps on a regular grid of steps."""

import datetime
import re
import warnings
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from dmpjnet.errors import DmpjnetError
from dmpjnet.formats.containers import cells

LONGEST_GAP = 1000  # steps; a longer gap tells a model nothing more, and may be a mistyped year
_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_TIME = re.compile(
    rf"\d{{4}}[-/.]\d{{1,2}}[-/.]\d{{1,2}}|\d{{4}}[-/]\d\d$|\d{{1,2}}([-/.])\d{{1,2}}\1\d{{2,4}}"
    rf"|\d{{1,2}}:\d\d|\d{{8}}T\d|(\w+,? )?(\d{{1,2}}[-. ]+{_MONTH}[-,. ]+\d|{_MONTH}[-. ]+\d)",
    re.IGNORECASE,
)
_DAY_OR_MONTH_FIRST = re.compile(r"(\d{1,2})[-/.](\d{1,2})[-/.](\d{4}|\d\d)\b")
_CLOCK = re.compile(r"\d{1,2}:\d\d")


def looks_like_time(cell: Any) -> bool:
    """Whether a cell is a date or a time of day."""
    return isinstance(cell, datetime.date | datetime.time) or bool(_TIME.match(cells.text(cell)))


@dataclass(frozen=True)
class Timeline:
    """The step that each record of a file falls on. Records may skip, repeat or reorder steps."""

    slots: np.ndarray
    notes: list[str] = field(default_factory=list)

    @cached_property
    def steps(self) -> int:
        """The length of the regular series."""
        return int(self.slots.max(initial=-1)) + 1

    @cached_property
    def ordered(self) -> bool:
        """Whether the records run forward in time, so that they can be streamed."""
        return bool((np.diff(self.slots) >= 0).all())

    def regular(self, chunks: Iterable[np.ndarray]) -> Iterator[np.ndarray]:
        """Records to steps: gaps become NaN, and repeats are averaged."""
        if not self.ordered:
            yield average_into(self.slots, np.concatenate(list(chunks)), self.steps)
            return
        held, position, step = None, 0, 0
        for chunk in chunks:
            held = chunk if held is None else np.concatenate([held, chunk])
            end = position + len(held)
            # The next chunk may repeat this one's last step.
            whole = end if end == len(self.slots) else self.slots.searchsorted(self.slots[end])
            if whole > position:
                slots = self.slots[position:whole] - step
                yield average_into(slots, held[: len(slots)], slots[-1] + 1)
                held, position, step = held[len(slots) :], int(whole), step + slots[-1] + 1

    def records(self, chunks: Iterable[np.ndarray]) -> Iterator[np.ndarray]:
        """Steps back to the file's records."""
        step = 0
        for chunk in chunks if self.ordered else [np.concatenate(list(chunks))]:
            slots = self.slots
            if self.ordered:
                slots = slots[slots.searchsorted(step) : slots.searchsorted(step + len(chunk))]
            yield chunk[slots - step]
            step += len(chunk)


def average_into(slots: np.ndarray, values: np.ndarray, count: int) -> np.ndarray:
    """The mean of the readings that fall on each of `count` slots, NaN where none does."""
    if len(slots) == count and np.array_equal(slots, np.arange(count)):
        return values
    total, seen = np.zeros((2, count, *values.shape[1:]))
    np.add.at(total, slots, np.nan_to_num(values))
    np.add.at(seen, slots, ~np.isnan(values))
    return np.divide(total, seen, out=np.full_like(total, np.nan), where=seen > 0)


def untimed(count: int) -> Timeline:
    """Records that are simply consecutive."""
    return Timeline(np.arange(count))


def from_instants(instants: np.ndarray, repeats_expected: bool = False) -> Timeline:
    """The timeline of numeric instants; the step is their median spacing."""
    distinct, inverse = np.unique(instants, return_inverse=True)
    spacing = np.diff(distinct).astype(np.float64)
    step = np.quantile(spacing, 0.5, method="lower") if len(spacing) else 1
    jumps = np.clip(np.round(spacing / step), 1, LONGEST_GAP + 1).astype(np.int64)
    notes = []
    if jumps.sum() > 10 * len(distinct) + LONGEST_GAP:
        jumps[:] = 1
        notes.append("timestamps too irregular for a grid, so taken as consecutive")
    if skipped := int(jumps.sum() - len(jumps)):
        notes.append(f"{skipped:,} steps absent from the timestamps count as missing")
    if not repeats_expected and (repeats := len(instants) - len(distinct)):
        notes.append(f"{repeats:,} repeated timestamps averaged")
    return Timeline(np.concatenate([[0], jumps.cumsum()])[inverse], notes)


def from_stamps(
    path: Path, stamps: Sequence[str], dates: str | None, repeats_expected: bool = False
) -> Timeline:
    """The timeline of written timestamps. `dates` is "dmy", "mdy", or None to work it out."""
    if not looks_like_time(stamps[0]):
        return from_instants(_counters(path, stamps), repeats_expected)
    if _CLOCK.match(stamps[0]) and len(stamps[0]) <= 12:
        if not repeats_expected:
            return untimed(len(stamps))  # without dates, midnight would look like a repeat
        stamps = [f"2000-01-01 {stamp}" for stamp in stamps]
    orders = [dates] if dates else ["dmy", "mdy"]
    readings = [
        _instants(stamps, order)
        for order in orders[: 1 + bool(_DAY_OR_MONTH_FIRST.match(stamps[0]))]
    ]
    valid = [from_instants(r, repeats_expected) for r in readings if not np.isnat(r).any()]
    if not valid:
        best = min(readings, key=lambda reading: np.isnat(reading).sum())
        raise _bad_stamp(path, stamps[int(np.isnat(best).argmax())])
    steady = [line for line in valid if set(np.diff(line.slots)) - {0} in ({1}, {-1})]
    candidates = steady or valid
    if not np.array_equal(candidates[0].slots, candidates[-1].slots):
        raise DmpjnetError(
            f"{path}: '{stamps[0]}' may put the day or the month first. Add --dates dmy or "
            "--dates mdy."
        )
    return candidates[0]


def _instants(stamps: Sequence[str], order: str) -> np.ndarray:
    import pandas as pd

    # Reordered here because pandas takes `dayfirst` as a hint, and swaps the two when it must.
    def year_first(match: re.Match[str]) -> str:
        day, month = (match[1], match[2]) if order == "dmy" else (match[2], match[1])
        year = match[3] if len(match[3]) == 4 else ("20" if match[3] < "69" else "19") + match[3]
        return f"{year}-{month:0>2}-{day:0>2}" if int(month) <= 12 else "?"

    if _DAY_OR_MONTH_FIRST.match(stamps[0]):
        stamps = [_DAY_OR_MONTH_FIRST.sub(year_first, stamp, count=1) for stamp in stamps]
    with warnings.catch_warnings(action="ignore"):
        for form in ("ISO8601", "mixed"):
            parsed = pd.to_datetime(pd.Index(stamps), format=form, utc=True, errors="coerce")
            if not parsed.hasnans:
                break
    return parsed.tz_localize(None).to_numpy()


def _counters(path: Path, stamps: Sequence[str]) -> np.ndarray:
    """Numbers as time: counters and epochs as they are, 20250131 and 202501 as dates."""
    import pandas as pd

    forms = {6: "%Y%m", 8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}
    if (form := forms.get(len(stamps[0]))) and stamps[0][:2] in ("19", "20"):
        parsed = pd.to_datetime(pd.Index(stamps), format=form, errors="coerce")
        if not parsed.hasnans:
            return parsed.to_numpy()
    values = np.array([cells.number(stamp) for stamp in stamps], dtype=np.float64)
    if not np.isfinite(values).all():
        raise _bad_stamp(path, stamps[int(np.isfinite(values).argmin())])
    return values


def _bad_stamp(path: Path, stamp: str) -> DmpjnetError:
    return DmpjnetError(
        f"{path}: '{stamp[:40]}' stands among the timestamps but is not one. Correct it, as in "
        "2025-01-31 18:00, or delete its row."
    )
