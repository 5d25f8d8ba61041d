"""A command's help, for people: plain words in groups, and examples."""

import shutil
import textwrap
from dataclasses import dataclass

_FLAG_WIDTH = 28


@dataclass(frozen=True)
class Entry:
    """One flag or argument."""

    group: str
    spelling: str
    text: str


def render(usage: str, about: str, entries: list[Entry], examples: list[str], note: str) -> str:
    """The whole page. Groups come in the order of their first entries."""
    width = min(100, max(60, shutil.get_terminal_size().columns))
    blocks = [f"usage: {usage}", about, "\n  ".join(["examples:", *examples])]
    for group in dict.fromkeys(entry.group for entry in entries):
        lines = [_line(entry, width) for entry in entries if entry.group == group]
        blocks.append("\n".join([f"{group}:", *lines]))
    blocks.append(textwrap.fill(note, width))
    return "\n\n".join(filter(None, blocks)) + "\n"


def _line(entry: Entry, width: int) -> str:
    indent, head = " " * _FLAG_WIDTH, f"  {entry.spelling}  "
    text = textwrap.fill(
        entry.text, width, initial_indent=indent, subsequent_indent=indent, break_on_hyphens=False
    )
    return head + text[len(head) :] if len(head) <= _FLAG_WIDTH else f"{head.rstrip()}\n{text}"
