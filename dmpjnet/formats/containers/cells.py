"""Table cells as people write them: numbers, missing values and names."""

import math
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from dmpjnet.errors import DmpjnetError

_MISSING = {"", "na", "n/a", "n.a.", "#n/a", "nan", "nat", "<na>", "null", "none"}
_MISSING |= {"-", "--", "–", "—", "?", "."}
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
_OPERAND = r"[-+( ]*(\d+([.,]\d+)?(e[-+]?\d+)?%?|\$?[a-z]{1,3}\$?\d+)[) ]*"  # -2, 1e3 or $A$1
_UNIT = r"\d+([.,]\d+)?(?!e[-+]?\d)[^\W\d]"  # a formula's parser stops at 5V or 80C
_FUNCTION = rf"(?!{_UNIT})(.*[-+*/^&(,;=<>@])?\s*[^\W\d][\w.]*"
#: After a sign or an @, a spreadsheet runs only these. So -ve and +5V rail are text.
_RUNNABLE = (
    r"[^|]*\|.*!",  # another program, as in +cmd|' /C calc'!A0
    rf"{_FUNCTION}\(",
    rf"{_FUNCTION}\s+\([^()]*(\"|\(|\b[a-z]{{1,3}}\$?\d)",  # unlike a unit in brackets
    rf"(?!{_UNIT}).*?[\w'\]]![$\w]",  # a cell of another sheet
    rf"{_OPERAND}([-+*/^&]{_OPERAND})*$",  # arithmetic
)
_FORMULA = re.compile(rf"=(?![=<>])|[-+@=]({'|'.join(_RUNNABLE)})", re.IGNORECASE | re.DOTALL)
_SPACERS = re.compile(r"(?<=\d)[ '’](?=\d{3}(\D|$))")
_GROUPED = {
    mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}(\{other}\d{{3}})+(\{mark}\d*)?")
    for mark, other in ((".", ","), (",", "."))
}
_NEGATIVE = re.compile(r"\(([\d.,]+)\)|([\d.,]+)-")  # as accountants and SAP write them
_PLAIN_NUMBER = re.compile(r"-?[0-9]+(\.[0-9]*)?")
_NUMBER_LIKE = re.compile(r"[-+]?[\d.,]*\d[\d.,]*([eE][-+]?\d+)?")
_AMOUNT = re.compile(r"[-+][\d.,]+%?")
_MANY_NUMBERS = 20  # such as 1,234; fewer may have been typed by hand


def text(cell: Any) -> str:
    """A cell as trimmed, normalised text."""
    if cell is None or (isinstance(cell, float) and math.isnan(cell)):
        return ""
    if isinstance(cell, bytes):
        cell = cell.decode("utf-8", "replace")
    plain = str(cell)
    if not plain.isascii():
        plain = re.sub("[\udc80-\udcff]", "\ufffd", plain)  # a stray byte, which a copy keeps
        plain = re.sub("[\u200b\ufeff]", "", unicodedata.normalize("NFKC", plain)).replace("−", "-")
    return plain.strip()


def is_missing(cell: Any) -> bool:
    """Whether a cell says 'no value'."""
    return text(cell).lower() in _MISSING


def is_number(cell: Any) -> bool:
    """Whether a cell holds a number, under either decimal mark."""
    value = number(cell)
    if value is None:
        value = number(cell, ",")
    return value is not None and not math.isnan(value)


def is_comment(first: Any) -> bool:
    """Whether a row's first cell starts a comment. #N/A and #DIV/0! are cells."""
    plain = text(first)
    return plain.startswith(("#", "sep=")) and not re.fullmatch(r"#[A-Z/0]+[!?A]", plain)


def _plain_digits(plain: str) -> str:
    """A number without spaces between thousands, and with its minus sign in front."""
    negative = _NEGATIVE.fullmatch(plain := _SPACERS.sub("", plain))
    return f"-{negative[1] or negative[2]}" if negative else plain


def number(cell: Any, decimal: str = ".") -> float | None:
    """A cell's value; NaN if it is missing, None if it is no number."""
    if isinstance(cell, int | float):
        return None if isinstance(cell, bool) else float(cell)
    if decimal == "." and isinstance(cell, str) and _PLAIN_NUMBER.fullmatch(cell):  # for speed
        return float(cell)
    if (plain := text(cell)).lower() in _MISSING:
        return math.nan
    if ":" in plain:  # a timestamp, of which a table has many
        return None
    plain = _plain_digits(plain)
    other = "," if decimal == "." else "."
    if _GROUPED[decimal].fullmatch(plain):
        plain = plain.replace(other, "")
    if other in plain or "_" in plain:
        return None
    try:
        return float(plain.replace(",", "."))
    except ValueError:
        return None


def identifier(cell: Any) -> str:
    """A sensor id, spelled the same whether a file stored it as text, an integer or a float."""
    plain = text(cell)
    if plain.startswith("'") and plain[1:].startswith(_FORMULA_STARTS):
        return plain[1:]
    return re.sub(r"^(\d+)[.,]0+$", r"\1", plain)


def loosely(name: str) -> str:
    """An id without the differences that typing it by hand brings: case, and a final stop."""
    return name.casefold().rstrip(".")


def keyword(cell: Any) -> str:
    """A column name reduced to its letters, without a unit in brackets."""
    return re.sub(r"[(\[].*|[^a-z]", "", text(cell).lower())


def inert(cell: str, decimal: str) -> str:
    """Text that a spreadsheet would run as a formula, quoted so that it stays text."""
    plain = cell.lstrip()
    if not plain.startswith(_FORMULA_STARTS) or _AMOUNT.fullmatch(plain):
        return cell
    runs = plain.strip("-+=@ ") and _FORMULA.match(plain)
    return f"'{cell}" if runs and number(cell, decimal) is None else cell


def decimal_mark(path: Path, cells: Iterable[Any], delimiter: str) -> str:
    """The decimal mark that the numbers among `cells` show."""
    votes = {".": 0, ",": 0}
    ambiguous, commas = {".": "", ",": ""}, 0
    for cell, count in Counter(cell for cell in cells if isinstance(cell, str)).items():
        plain = _plain_digits(text(cell))
        if _NUMBER_LIKE.fullmatch(plain):
            readable = [mark for mark in votes if number(plain, mark) is not None]
            if len(readable) == 1:
                votes[readable[0]] += count
            elif readable and not plain.lstrip("+-").isdigit():
                ambiguous["," if "," in plain else "."] = plain
                commas += "," in plain
    if any(votes.values()):
        return max(votes, key=votes.__getitem__)
    # A spreadsheet turns to semicolons because its decimal mark is the comma.
    if delimiter == ";" and commas >= _MANY_NUMBERS and not ambiguous["."]:
        return ","
    # 1.234 is a plain decimal, except where semicolons hint at a European spreadsheet.
    if example := ambiguous[","] or (ambiguous["."] if delimiter == ";" else ""):
        raise DmpjnetError(
            f"{path}: in '{example}', the mark may set off decimals or thousands. Name the decimal "
            "mark with --decimal . or --decimal ,"
        )
    return "."
