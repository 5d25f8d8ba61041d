"""What was done to a cell, and why."""

from enum import IntEnum


class Flag(IntEnum):
    """The bits of `clean(...).flags`. A cell with none of them is as it was given.

    Attributes:
        NOISE: Denoised.
        GAP: Empty, or a word for that.
        CODE: A number that stands for "no reading", such as −9999.
        DROPOUT: A sudden fall to zero.
        SPIKE: A wild reading, or a short burst of them.
        STUCK: Part of a long run of one value, or of a ruled line.
        BOUNDS: Outside the bounds that the user gave.
        GUESS: Filled, but from little evidence.
        UNFILLED: Not filled.
        TEXT: Text that says something, such as `<0.5`. It stays as typed.
        OFFSET: Part of a long run that is shifted away from the truth.
        SUSPECT: Doubtful, and left as it was: nothing but its oddness speaks against it.

    Example:
        >>> [flag.name for flag in Flag if 130 & flag]
        ['GAP', 'GUESS']
    """

    # Not an IntFlag, which pandas takes for a sequence in `flags & Flag.GAP`.
    NOISE = 1
    GAP = 2
    CODE = 4
    DROPOUT = 8
    SPIKE = 16
    STUCK = 32
    BOUNDS = 64
    GUESS = 128
    UNFILLED = 256
    TEXT = 512
    OFFSET = 1024
    SUSPECT = 2048


FAULTS = Flag.DROPOUT | Flag.SPIKE | Flag.STUCK | Flag.OFFSET
ABSENT = Flag.GAP | Flag.CODE | Flag.BOUNDS
#: The cells that hold no reading to estimate others from.
UNTRUE = ABSENT | FAULTS | Flag.TEXT | Flag.SUSPECT
#: The word for each fault, as an event's reason.
REASONS = {flag: flag.name.lower() for flag in Flag if flag & FAULTS}


def spelled(bits: int) -> str:
    """Return flags in words, as in "gap+guess"."""
    return "+".join(flag.name.lower() for flag in Flag if bits & flag) or "ok"
