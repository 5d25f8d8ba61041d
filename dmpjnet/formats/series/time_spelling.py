"""Write new times as a table's column writes its own."""

import datetime
import re
from collections.abc import Callable
from typing import Any

import numpy as np

from dmpjnet.formats.containers import cells, stamps
from dmpjnet.formats.containers.tables import Row
from dmpjnet.formats.series.clock import moment

#: Given a cell, its row's time, another time and the row's zone, the cell for that other time.
Respelling = Callable[[Any, float, float, int], Any]
_Part = Callable[[datetime.datetime], str]

_TOKEN = re.compile(r"\d+|[^\W\d]+|.", re.DOTALL)
_FIELDS = ("%Y", "%m", "%d", "%H", "%M", "%S", "%y", "%j", "%I", "%f", "%b", "%B", "%a", "%A", "%p")
_COMPACT = ("%H%M", "%H%M%S", "%Y%m", "%Y%m%d", "%Y%m%d%H", "%Y%m%d%H%M", "%Y%m%d%H%M%S")


def of_numbers(decimal: str) -> Respelling:
    """Return the spelling of times that are plain numbers."""
    return lambda cell, _, time, __: _like(cell, f"{time:.12g}".replace(".", decimal))


def of_dates(examples: Row, times: np.ndarray, whole: bool) -> Respelling:
    """Learn from its cells at `times` how a column spells the `whole` time, or a part of it."""
    if whole and isinstance(examples[0], datetime.datetime):
        return lambda cell, was, time, _: _later(cell, time - was)
    split = [_tokens(cell) for cell in examples]
    moments = [moment(time + offset_of([cell])) for cell, time in zip(examples, times, strict=True)]
    same = [k for k, tokens in enumerate(split) if len(tokens) == len(split[0])]
    parts = [
        _part([split[k][place] for k in same], [moments[k] for k in same])
        for place in range(len(split[0]))
    ]

    def spell(cell: Any, _: float, time: float, offset: int) -> Any:
        text = "".join(part(moment(time + offset)) for part in parts)
        return _like(cell, text + stamps.zone_of(cells.text(cell))[0])

    return spell


def offset_of(row: Row) -> int:
    """Return how far the clock of these cells is ahead of UTC, in seconds."""
    return sum(stamps.zone_of(cells.text(cell))[1] or 0 for cell in row)


def _tokens(cell: Any) -> list[str]:
    text = cells.identifier(cell)
    return _TOKEN.findall(text.removesuffix(stamps.zone_of(text)[0]))


def _later(cell: datetime.datetime, seconds: float) -> datetime.datetime:
    wait = datetime.timedelta(seconds=round(seconds, 3))
    if cell.tzinfo is None:
        return cell + wait
    return (cell.astimezone(datetime.UTC) + wait).astimezone(cell.tzinfo)


def _part(tokens: list[str], moments: list[datetime.datetime]) -> _Part:
    """Return the part of a time that these tokens are. One that is none is taken as fixed."""
    for code in (*_FIELDS, *_COMPACT):
        for form in _forms(code, len(tokens[0])):
            if all(form(when) == token for when, token in zip(moments, tokens, strict=True)):
                return form
    return lambda _: tokens[0]


def _forms(code: str, width: int) -> list[_Part]:
    if code == "%f":
        return [lambda when: when.strftime(code).ljust(width, "0")[:width]]
    return [
        lambda when: when.strftime(code),
        lambda when: when.strftime(code).lstrip("0") or "0",
        lambda when: when.strftime(code).upper(),
    ]


def _like(cell: Any, text: str) -> Any:
    """Return text in the type of `cell`."""
    if isinstance(cell, datetime.date | datetime.time):
        return type(cell).fromisoformat(text)
    return text if isinstance(cell, str) else type(cell)(float(text.replace(",", ".")))
