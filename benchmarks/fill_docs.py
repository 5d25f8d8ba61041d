"""Write the committed results into the docs, between `<!-- table: NAME -->` and `<!-- end -->`.

NAME is a function of model_tables.py or restore_tables.py, or else a benchmark that has a function
`table`. Further words are its arguments.
"""

import re
from importlib import import_module
from pathlib import Path

from benchmarks import model_tables, restore_tables
from dmpjnet.reports.tables import markdown
from dmpjnet.storage import write_text

ROOT = Path(__file__).parent.parent


def filled(text: str) -> str:
    """A page with each of its tables made afresh."""

    def render(match: re.Match[str]) -> str:
        name, *arguments = match[1].split()
        make = getattr(model_tables, name, None) or getattr(restore_tables, name, None)
        make = make or import_module(f"benchmarks.{name}").table
        frame = make(*arguments).rename_axis(columns=None).reset_index()
        body = markdown(list(frame.columns), frame.to_numpy().tolist())
        body = re.sub(r"\\([_`])", r"\1", body)  # our labels may hold code, so undo its escapes
        return f"<!-- table: {match[1]} -->\n{body}<!-- end -->"

    return re.sub(r"<!-- table: ([\w ]+) -->.*?<!-- end -->", render, text, flags=re.DOTALL)


if __name__ == "__main__":
    for page in (ROOT / "README.md", *(ROOT / "docs").glob("*.md")):
        write_text(page, filled(page.read_text(encoding="utf-8")))
