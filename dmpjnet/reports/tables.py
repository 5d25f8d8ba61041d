"""Rows as CSV, Markdown and LaTeX, with users' text escaped for each."""

import csv
import io
import re
from collections.abc import Container
from pathlib import Path
from typing import Any

from dmpjnet.formats.containers.cells import inert
from dmpjnet.storage import write_text

Row = dict[str, Any]
_LATEX = {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "±": r"$\pm$",
    "σ": r"$\sigma$",
    "<": "$<$",
    ">": "$>$",
    "|": "$|$",
    "[": "{[}",
    "]": "{]}",
}
_LATEX |= {mark: f"\\{mark}" for mark in "&%$#_{}"}


def write_rows(path: Path, rows: list[Row]) -> None:
    """Write rows as CSV. Text that a spreadsheet would take for a formula is escaped."""
    names = list(dict.fromkeys(name for row in sorted(rows, key=len, reverse=True) for name in row))
    text = io.StringIO()
    writer = csv.DictWriter(text, names, lineterminator="\n")
    writer.writeheader()
    for row in rows:
        writer.writerow({k: inert(v, ".") if isinstance(v, str) else v for k, v in row.items()})
    write_text(path, text.getvalue())


def markdown(header: list[str], body: list[list[str]], text: Container[int] = (0,)) -> str:
    """A Markdown table. The columns at `text` are text, and the others numbers."""
    escaped = [[re.sub(r"([\\`*_<>|\[\]&])", r"\\\1", c) for c in row] for row in (header, *body)]
    rule = ["---" if index in text else "--:" for index in range(len(header))]
    return "".join(f"| {' | '.join(row)} |\n" for row in (escaped[0], rule, *escaped[1:]))


def latex(header: list[str], body: list[list[str]], text: Container[int] = (0,)) -> str:
    """The same for booktabs."""
    head, *lines = (
        " & ".join(cell.translate(str.maketrans(_LATEX)) for cell in row) + r" \\"
        for row in (header, *body)
    )
    sides = "".join("l" if index in text else "r" for index in range(len(header)))
    opening = rf"\begin{{tabular}}{{{sides}}}"
    top = [opening, r"\toprule", head, r"\midrule"]
    return "\n".join([*top, *lines, r"\bottomrule", r"\end{tabular}", ""])
