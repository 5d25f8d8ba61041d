"""Render the `Example:` section of a docstring as a Python session.

Griffe does that only for `Examples:`. It reads the singular as prose, where >>> opens a quotation.
"""

import re

import griffe


class ExampleSections(griffe.Extension):
    """Renames the section as each docstring is loaded."""

    def on_instance(self, *, obj: griffe.Object, **_: object) -> None:
        if obj.docstring:
            obj.docstring.value = re.sub(r"(?m)^Example:$", "Examples:", obj.docstring.value)
