"""The one exception for bad input, and helpers that word it."""

from collections.abc import Iterable
from difflib import get_close_matches
from importlib import import_module
from types import ModuleType


class DmpjnetError(ValueError):
    """Raised for bad input. It is a `ValueError`.

    The message names the cause and a remedy. Commands print it without a traceback, and exit with
    status 2.

    Args:
        *args (object): The message, as for any exception.

    Example:
        >>> from dmpjnet import DmpjnetError, graphs
        >>> try:
        ...     graphs.from_adjacency([[0, 1, 0]])
        ... except DmpjnetError as error:
        ...     print(error)
        The adjacency must be a square matrix, but its shape is (1, 3).
    """

    def __str__(self) -> str:
        return printable(super().__str__())


def printable(text: str) -> str:
    """Blank out control characters, so that a name from a file cannot steer the terminal."""
    return "".join(letter if letter.isprintable() else " " for letter in text)


def check_name(kind: str, name: str, known: Iterable[str]) -> None:
    """Refuse a name that is not among `known`, suggesting the nearest one."""
    names = list(known)
    if name in names:
        return
    hint = suggestion(name, names)
    choices = f" Choose from: {', '.join(names)}." if 0 < len(names) <= 25 else ""
    raise DmpjnetError(f"Unknown {kind} '{name}'.{hint}{choices}")


def suggestion(name: str, known: Iterable[str]) -> str:
    """A sentence that proposes the nearest known name, or nothing if none is near."""
    nearest = get_close_matches(str(name).lower(), list(known), n=1, cutoff=0.6)
    return f" Did you mean '{nearest[0]}'?" if nearest else ""


def some(items: Iterable[object], most: int = 4) -> str:
    """The first few items, for a message."""
    listed = [str(item) for item in items]
    rest = f" and {len(listed) - most} more" if len(listed) > most else ""
    return ", ".join(listed[:most]) + rest


def counted(count: int, noun: str) -> str:
    """A number of things, for a message: 1 row, or 1,200 rows."""
    return f"{count:,} {noun}{'s' * int(count != 1)}"


def first_line(error: BaseException) -> str:
    """What a library's exception says, cut to fit inside a message of ours."""
    lines = str(error).strip().splitlines()
    return lines[0][:200].rstrip(".") if lines else type(error).__name__


def described(error: OSError) -> str:
    """What the system refused, as a message of ours."""
    where = f"{error.filename}: " if error.filename else ""
    remedy = "Check the path, its permissions and the free space."
    return printable(f"{where}{error.strerror or error}. {remedy}")


def need(module: str, extra: str, user: object) -> ModuleType:
    """Import a library that only some files or models need, or say how to get it."""
    try:
        return import_module(module)
    except ImportError:
        raise DmpjnetError(
            f"{user} needs {module.partition('.')[0]}, which is not installed. Install dmpjnet's "
            f"""'{extra}' extra: pip install ".[{extra}]" in its folder."""
        ) from None
