"""Find a model, task, degradation, loss, metric or dataset by its name. This needs no torch.

A name is that of a registered part, or MODULE:NAME. Only `import_named` imports the latter, and it
is called only with what the user typed. So a stored file can name code, but never run it.
"""

import inspect
import os
import re
import sys
from collections.abc import Mapping
from importlib import import_module
from pkgutil import resolve_name
from typing import Any, TypeVar

from dmpjnet.errors import DmpjnetError, check_name, first_line

Part = TypeVar("Part")

#: Modules that register more parts. They are imported when a name is not known without them.
PLUGINS: list[str] = []
#: What `import_named` has imported, by name.
IMPORTED: dict[str, Any] = {}


def load_plugins() -> None:
    """Complete every table of parts."""
    for name in PLUGINS:
        import_module(name)


def find(table: Mapping[str, Part], name: str, kind: str) -> Part:
    """A registered part. `kind` is what the error calls it."""
    if name not in table:
        load_plugins()
        check_name(kind, name, table)
    return table[name]


def register(table: dict[str, Part], name: str, part: Part, kind: str) -> None:
    """Add a part to its table, under a name that is free."""
    load_plugins()
    if name in table:
        raise DmpjnetError(f"A {kind} named '{name}' exists already. Choose another name.")
    table[name] = part


def is_reference(name: object) -> bool:
    """Whether a name is MODULE:NAME, unlike "gcn" or "jpeg:60"."""
    return isinstance(name, str) and bool(
        re.fullmatch(r"[^\W\d][\w.]*:[^\W\d][\w.<>]*|\S+:<\w+>", name)
    )


def import_named(name: str) -> None:
    """Import the MODULE:NAME that the user typed, also from the working folder."""
    if (folder := os.getcwd()) not in sys.path:  # noqa: PTH109
        sys.path.append(folder)  # last, so that no file there stands in for a library
    try:
        IMPORTED[name] = resolve_name(name)
    except Exception as error:
        raise DmpjnetError(
            f"{name} cannot be imported ({type(error).__name__}: {first_line(error)}). It must be "
            "defined at the top level of a module that is installed or in the working folder."
        ) from error


def imported(name: str, flag: str, among: str = "{}") -> Any:
    """What `import_named` found for a MODULE:NAME. If it was not asked to, ask the user.

    `among` is the flag's whole value, with {} in the place of the name.
    """
    if name not in IMPORTED:
        typed = "MODULE:NAME" if "<" in name or name.startswith("__main__:") else name
        typed = among.replace("{}", typed)
        raise DmpjnetError(
            f"This needs {name}, and a stored name is never imported. If you trust that code, give "
            f"it again: {flag} {typed} for a dmpjnet command, or the object itself in Python."
        )
    return IMPORTED[name]


def name_of(part: Any) -> str:
    """MODULE:NAME of a function, a class or an object's class, for the record.

    An object that may have had arguments is marked, as its class alone would make another.
    """
    named = part if hasattr(part, "__qualname__") else type(part)
    module = re.sub(r"[^\w.]|^(?=\d)", "_", str(named.__module__))  # runpy's is "<run_path>"
    has_arguments = named is not part and keywords_of(named) - {"args", "kwargs"}
    return f"{module}:{named.__qualname__}" + ".<object>" * bool(has_arguments)


def short_name(name: str) -> str:
    """The last part of MODULE:NAME. Any other name stays as it is."""
    return re.split(r"[:.]", name.removesuffix(".<object>"))[-1] if is_reference(name) else name


def keywords_of(function: Any) -> set[str]:
    """The parameters that a function, a class or a torch module names."""
    if not inspect.isclass(function):
        function = getattr(function, "forward", function)
    try:
        return set(inspect.signature(function).parameters)
    except ValueError:  # one written in C
        return set()
