"""Rows as CSV, Markdown and LaTeX, with users' text escaped for each."""

import csv
import io
import re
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


def markdown(header: list[str], body: list[list[str]]) -> str:
    """A Markdown table whose first column is text."""
    escaped = [[re.sub(r"([\\`*_<>|\[\]&])", r"\\\1", c) for c in row] for row in (header, *body)]
    rule = ["---", *["--:"] * (len(header) - 1)]
    return "".join(f"| {' | '.join(row)} |\n" for row in (escaped[0], rule, *escaped[1:]))


def latex(header: list[str], body: list[list[str]]) -> str:
    """A booktabs table whose first column is text."""
    head, *lines = (
        " & ".join(cell.translate(str.maketrans(_LATEX)) for cell in row) + r" \\"
        for row in (header, *body)
    )
    opening = rf"\begin{{tabular}}{{l{'r' * (len(header) - 1)}}}"
    top = [opening, r"\toprule", head, r"\midrule"]
    return "\n".join([*top, *lines, r"\bottomrule", r"\end{tabular}", ""])
