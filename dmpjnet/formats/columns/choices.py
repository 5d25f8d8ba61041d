"""Match --columns, --kind and --bounds to the sensors. They take the place of guesses."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase

from dmpjnet.errors import DmpjnetError, some, suggestion
from dmpjnet.formats.columns.kinds import LABEL
from dmpjnet.settings import Reading, split_bounds, split_kind

_MOST_LISTED = 8


@dataclass
class Choice:
    """What the user said of one sensor.

    Attributes:
        listed: Whether --columns names it; None without that flag.
    """

    kind: str | None = None
    listed: bool | None = None
    low: float = -math.inf
    high: float = math.inf

    @property
    def is_label(self) -> bool:
        """Whether the user has said that it holds no readings."""
        return self.listed is False or self.kind == LABEL


def choices_for(names: Sequence[tuple[str, str]], reading: Reading) -> list[Choice]:
    """Return each sensor's choice. `names` has its id and its column's name; either may be used."""
    choices = [Choice(listed=False if reading.columns else None) for _ in names]

    def matching(pattern: str, flag: str) -> list[Choice]:
        pairs = list(zip(names, choices, strict=True))
        found = [choice for both, choice in pairs if pattern in both]
        found = found or [c for both, c in pairs if any(fnmatchcase(x, pattern) for x in both)]
        if not found:
            known = list(dict.fromkeys(column for _, column in names))
            raise DmpjnetError(
                f"{flag} names '{pattern}', which is no column of readings."
                f"{suggestion(pattern, known)} They are {some(known, _MOST_LISTED)}."
            )
        return found

    for name in reading.columns or ():
        for choice in matching(name, "--columns"):
            choice.listed = True
    for name, kind in map(split_kind, reading.kind or ()):
        for choice in matching(name, "--kind"):
            choice.kind = kind
    for name, low, high in map(split_bounds, reading.bounds or ()):
        for choice in matching(name, "--bounds"):
            choice.low, choice.high = low, high
    return choices
