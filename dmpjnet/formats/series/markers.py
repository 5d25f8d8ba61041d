"""Text among a column's numbers. A customary mark for "no reading" is a gap, and the rest stays."""

import re
from collections import Counter
from typing import Any

from dmpjnet.errors import some
from dmpjnet.formats.containers import cells

# Unlike `cells.is_missing`, these count only among readings: elsewhere, M and mm may be names.
# "nil", "ND" and "T" are not here, as they say that there was little or nothing to measure.
_GAP_WORDS = (
    r"mm?|miss(ing)?( data| value)?|no ?(data|value|reading)|not available|unavailable|unknown",
    r"fehlt|fehlend|keine daten|k\. ?a\.|manquante?|mq|sin datos|sem dados|s/d|mancante",
    r"н/д|нет данных|欠測|缺测|缺失",
    r"[-–—*/?._#]+|\\n|<null>|\(null\)|-?nan\(\w*\)|-?1\.#(ind|qnan)0*",
    # The errors of spreadsheets, in their commonest languages.
    r"#(n/?[abdv]|н/д)|err:\d{3}|#[¡¿]?(\w+/0|value|valeur|valore?|wert|waarde|знач|error)!",
    r"#[¡¿]?(ref|rif|bezug|verw|ссылка|n[uú]m|nombre|zahl|getal|число|nul[lo]?|name|nome?|имя)[!?]",
)
_GAP = re.compile("|".join(_GAP_WORDS))
# Beyond a limit, a trace, or a number with a sign of its quality.
_QUALIFIED = re.compile(r"[<>≤≥~≈].*|t|tr|trace|[-+]?\d+([.,]\d*)? ?([^\W\d]{1,2}|[*#?!]+)", re.I)
_MOST_NAMED = 8  # words


class Markers:
    """Tells the two kinds apart, and counts them. `missing` names more gaps, or is "none"."""

    def __init__(self, missing: list[str] | None) -> None:
        self.named = {cells.text(word).casefold() for word in missing or ()}
        self.gaps, self.kept = Counter[str](), Counter[str]()

    def is_gap(self, cell: Any) -> bool:
        """Whether a cell that is no number stands for "no reading"."""
        word = cells.text(cell).casefold()
        if word in self.named or cells.is_missing(word):
            return True
        return "none" not in self.named and bool(_GAP.fullmatch(word))

    def notes(self) -> list[str]:
        """Return a line on each kind of text that was met."""

        def listing(counts: Counter[str]) -> str:
            return some((f"'{text[:20]}' ({n:,})" for text, n in counts.most_common()), _MOST_NAMED)

        kinds = {"read as no reading": self.gaps, "kept as typed": self.kept}
        return [f"{kind}: {listing(x)} (see --missing)" for kind, x in kinds.items() if x]


def is_qualified(cell: Any) -> bool:
    """Whether a cell that is no number still reports an amount, as <0.5 and 12.3E do."""
    return bool(_QUALIFIED.fullmatch(cells.text(cell)))
