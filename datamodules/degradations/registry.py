"""The table of degradations, which --degrade looks names up in. It needs no torch."""

import inspect
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass
from pkgutil import resolve_name
from typing import Any, Literal, cast

from dmpjnet import parts
from dmpjnet.errors import DmpjnetError, first_line
from dmpjnet.settings import FAULTS

#: Takes a clean tensor and a torch.Generator, and returns a degraded tensor of the same shape.
Degradation = Callable[..., Any]
Kind = Literal["blur", "noise", "codec", "mixture"]


@dataclass(frozen=True)
class Entry:
    """A degradation in the table. `register_degradation` explains the first three attributes.

    Attributes:
        levels: The whole numbers that may follow its name, if not just any number may.
        arguments: What its class is given before the level.
        staged: Whether it is a stage of making a video. A list of only these is applied in the
            table's order, and has the usual noise.
    """

    source: Degradation | str
    medium: Literal["series", "video"] | None = None
    kind: Kind | None = None
    levels: range | None = None
    arguments: tuple[Any, ...] = ()
    staged: bool = False


_HERE, _NO_LEVEL = "dmpjnet.datamodules.degradations.", range(0)
_CODEC = _HERE + "codecs:Compression"

DEGRADATIONS: dict[str, Entry] = {
    "gaussian-noise": Entry(_HERE + "noise:GaussianNoise"),
    "gaussian-blur": Entry(_HERE + "blurs:GaussianBlur", kind="blur"),
    "graph-blur": Entry(_HERE + "blurs:GraphBlur", kind="blur"),
    "defocus": Entry(_HERE + "blurs:Lens", "video", "blur", _NO_LEVEL, ("defocus",), staged=True),
    "motion": Entry(_HERE + "blurs:Lens", "video", "blur", _NO_LEVEL, ("motion",), staged=True),
    "camera": Entry(_HERE + "camera:Camera", "video", "noise", _NO_LEVEL, staged=True),
    "chroma": Entry(_CODEC, "video", "codec", _NO_LEVEL, ("chroma",), staged=True),
    "jpeg": Entry(_CODEC, "video", "codec", range(101), ("jpeg",), staged=True),
    "h264": Entry(_CODEC, "video", "codec", range(52), ("h264",), staged=True),
    "sweeps": Entry(_HERE + "interference:Interfering", "series", arguments=("sweeps",)),
    "fronts": Entry(_HERE + "interference:Interfering", "series", arguments=("fronts",)),
    **{x: Entry(_HERE + "faults:Fault", "series", None, _NO_LEVEL, (x,)) for x in FAULTS},
}


def register_degradation(
    name: str,
    degradation: Degradation | str,
    medium: Literal["series", "video"] | None = None,
    kind: Kind | None = None,
) -> None:
    """Give a degradation a name, for `degrade=` and --degrade.

    Args:
        name: The new name, which has no colon or comma.
        degradation: A callable of `(clean, generator)`, or a class of them, which is given the
            LEVEL of NAME:LEVEL. "module:Name" imports either when it is first used.
        medium: "series" or "video", if it suits only one.
        kind: A "blur" takes the place of the Gaussian blur of "deblur". For video, a "noise" takes
            the place of the white noise and is given its `sigma`, and a "codec" comes after the
            noise. A "mixture" draws the clips too: its `crops(task)` is a class of `DegradedCrops`.

    Example:
        >>> from dmpjnet import SeriesDataModule, register_degradation
        >>> register_degradation("rounding", lambda clean, generator: clean.round())
        >>> SeriesDataModule("weather", degrade="rounding").settings.degrade
        ['rounding']
    """
    if not name or {":", ","} & set(name):
        raise DmpjnetError(f"A degradation's name has no colon or comma, so '{name}' will not do.")
    parts.register(DEGRADATIONS, name, Entry(degradation, medium, kind), "degradation")


def look_up(text: str) -> tuple[Entry, list[float]]:
    """The entry that NAME[:LEVEL] or MODULE:NAME stands for, and its level if it has one."""
    if parts.is_reference(text):
        return Entry(parts.imported(text, "--degrade")), []
    name, colon, level = text.partition(":")
    entry = parts.find(DEGRADATIONS, name, "--degrade")
    if not colon:
        return entry, []
    with suppress(ValueError):
        number = int(level) if level.isdecimal() else float(level)
        if entry.levels is None or (level.isdecimal() and number in entry.levels):
            return entry, [number]
    takes = f"a level from 0 to {entry.levels[-1]}" if entry.levels else "no level"
    takes = "a number" if entry.levels is None else takes
    raise DmpjnetError(f"--degrade {name} takes {takes}, so '{text}' will not do.")


def create(text: str, entry: Entry, level: Iterable[float] = ()) -> Degradation:
    """Make an entry's degradation. `text` is what errors call it."""
    source: Any = resolve_name(entry.source) if isinstance(entry.source, str) else entry.source
    if not inspect.isclass(source):
        if level:
            raise DmpjnetError(f"--degrade {text} takes no level, since it is no class.")
        return source
    try:
        return cast(Degradation, source(*entry.arguments, *level))
    except TypeError as error:
        raise DmpjnetError(
            f"The degradation {text} cannot be made ({first_line(error)}). A class is given the "
            "LEVEL of NAME:LEVEL, or else no arguments."
        ) from error
