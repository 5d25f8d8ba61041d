"""Decide which of a sensor's numbers are readings, and what it measures. No rule here sees gaps."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from dmpjnet.formats.columns import codes, kinds
from dmpjnet.formats.columns.choices import Choice
from dmpjnet.formats.columns.runs import idle_runs
from dmpjnet.formats.columns.thresholds import Angles, Codes
from dmpjnet.settings import Reading

_MOST_LISTED = 6


@dataclass
class Role:
    """What a sensor's column holds.

    Attributes:
        name: The sensor's id.
        column: The column that it was read from. Several stations may share one.
        choice: What the user said of it.
        kind: What it measures; one of those in `kinds`.
        turn: 360 or 2π, for an angle.
        codes: How often each missing-value code stood in it.
        warnings: What the owner should look at, where a rule can say.
    """

    name: str
    column: str
    choice: Choice
    kind: str = kinds.CONTINUOUS
    turn: float = 0.0
    codes: Counter[float] = field(default_factory=Counter)
    warnings: list[str] = field(default_factory=list)

    def settle(self, x: np.ndarray, named: bool) -> np.ndarray:
        """Find the kind from numbers without codes, and return which of them are out of bounds.

        Only a column that is `named` in words is guessed to be a label, which has no codes.
        """
        outside = (x < self.choice.low) | (x > self.choice.high)
        self.kind = self._kind(x[~outside], named)
        if self.kind == kinds.ANGLE:
            in_radians = np.abs(x[~outside]).max() <= kinds.RADIANS * Angles.rounding
            self.turn = kinds.RADIANS if in_radians else kinds.DEGREES
            outside |= np.abs(x) > Angles.rounding * self.turn
        if self.kind == kinds.LABEL:
            self.codes, self.warnings = Counter(), []
        return outside

    def _kind(self, x: np.ndarray, named: bool) -> str:
        if self.choice.is_label:
            return kinds.LABEL
        if not len(x):
            return kinds.EMPTY
        if self.choice.kind:
            return self.choice.kind
        if named and not self.choice.listed and kinds.is_label(x, self.column):
            # A probe that has died has few values too.
            live = np.delete(x, [k for run in idle_runs(x)[1] for k in range(*run)])
            if kinds.is_label(live, self.column):
                return kinds.LABEL
        if kinds.is_angle(x, self.column):
            return kinds.ANGLE
        return kinds.CUMULATIVE if kinds.is_cumulative(x) else kinds.CONTINUOUS


def locate_codes(
    roles: Sequence[Role], numbers: Callable[[int], np.ndarray], reading: Reading
) -> Iterator[np.ndarray]:
    """Yield which of each sensor's `numbers` stand for "no reading", and note them in its role.

    They are the user's codes, or else those that are found.
    """
    given = set(reading.missing_numbers()) or None  # naming only words leaves numbers to be found
    if "none" in (str(mark).casefold() for mark in reading.missing or ()):
        given = set()
    found = [codes.find_codes(numbers(n)) if given is None else given for n in range(len(roles))]
    in_file = set().union(*found)
    for node, role in enumerate(roles):
        x = numbers(node)
        coded = np.zeros(len(x), bool)
        for code in in_file | ({0.0} if reading.zeros_missing else set()):
            at = np.isclose(x, code, rtol=Codes.tolerance, atol=0)
            if at.any() and (code in (0, *found[node]) or codes.applies(code, x, in_file)):
                coded |= at
                role.codes[code] = int(at.sum())
                if given is None and code and not codes.is_customary(code):
                    role.warnings.append(f"{code:.7g} is taken for no reading (see --missing)")
        yield coded


def code_notes(roles: Sequence[Role]) -> list[str]:
    """Return a line on the missing-value codes that were met, if any were."""
    counts = sum((role.codes for role in roles), Counter[float]()).most_common(_MOST_LISTED)
    listing = ", ".join(f"{code:.7g} ({count:,})" for code, count in counts)
    return [f"codes for no reading: {listing} (see --missing)"] if counts else []
