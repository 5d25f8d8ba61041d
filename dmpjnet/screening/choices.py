"""What the user said of the sensors, in place of guesses."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase

from dmpjnet.errors import DmpjnetError, some, suggestion
from dmpjnet.settings import Reading, split_bounds, split_kind


@dataclass(frozen=True)
class Choice:
    """For one sensor."""

    kind: str | None = None
    #: Whether --columns names it; None without that flag.
    listed: bool | None = None
    low: float = -math.inf
    high: float = math.inf


def matching(pattern: str, names: Sequence[tuple[str, ...]], flag: str) -> list[int]:
    """The sensors that have this among their `names`, or else a name that fits it as a glob."""
    exact = [node for node, own in enumerate(names) if pattern in own]
    found = exact or [n for n, own in enumerate(names) if any(fnmatchcase(x, pattern) for x in own)]
    if not found:
        known = list(dict.fromkeys(own[-1] for own in names))
        raise DmpjnetError(
            f"{flag} names '{pattern}', which is no column of readings."
            f"{suggestion(pattern, known)} They are {some(known, 8)}."
        )
    return found


def choices_for(names: Sequence[tuple[str, ...]], reading: Reading) -> list[Choice]:
    """Each sensor's. It goes by any of its `names`: its own, and that of its column."""
    said: list[dict[str, object]] = [{} for _ in names]
    if reading.columns:
        listed = {node for name in reading.columns for node in matching(name, names, "--columns")}
        said = [{"listed": node in listed} for node in range(len(names))]
    for name, kind in map(split_kind, reading.kind or ()):
        for node in matching(name, names, "--kind"):
            said[node]["kind"] = kind
    for name, low, high in map(split_bounds, reading.bounds or ()):
        for node in matching(name, names, "--bounds"):
            said[node] |= {"low": low, "high": high}
    return [Choice(**own) for own in said]  # type: ignore[arg-type]
