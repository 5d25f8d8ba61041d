"""Text among a column's numbers: words for "no reading", and remarks such as <0.5."""

import re
from collections import Counter
from typing import Any

from dmpjnet.formats.containers import cells

# Beyond a limit, or a number with a sign of its quality.
_REMARK = re.compile(r"(<=?|>=?|[≤≥~≈]).*|[-+]?\d+([.,]\d*)? ?([^\W\d]{1,2}|[*#?!]+)")
_SPEAKING = {"t", "tr", "trace", "calm", "vrb", "var", "nd", "n.d.", "bdl", "lod", "loq", "dry"}


class Markers:
    """Tells such cells apart, and counts them. `missing` replaces the usual words for a gap."""

    def __init__(self, missing: list[str] | None) -> None:
        self.missing = None if missing is None else {word.casefold() for word in missing}
        self.gaps, self.kept = Counter[str](), Counter[str]()

    def is_gap(self, cell: Any) -> bool | None:
        """True for a gap's word, False for text to keep, None if it may be a mistyped number."""
        text = cells.text(cell)
        word = text.casefold()
        remark = bool(_REMARK.fullmatch(text)) or word in _SPEAKING
        wordy = not re.search(r"\d", text) or word == "#div/0!"
        gap = wordy and not remark if self.missing is None else word in self.missing
        return gap if gap or wordy or remark else None

    def notes(self) -> list[str]:
        """Return a line on each kind of text that was met."""

        def listing(counts: Counter[str]) -> str:
            return ", ".join(f"'{text[:20]}' ({count:,})" for text, count in counts.most_common(5))

        found = [f"read as no reading: {listing(self.gaps)} (see --missing)"] * bool(self.gaps)
        return found + [f"kept as typed: {listing(self.kept)}"] * bool(self.kept)


def is_marker(cell: Any) -> bool:
    """Whether a cell that is no number is short enough to stand among numbers."""
    text = cells.text(cell)
    return isinstance(cell, str) and (len(text) <= 8 or bool(_REMARK.fullmatch(text)))
