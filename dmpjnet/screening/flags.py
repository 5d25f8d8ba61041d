"""What was done to a cell, and why."""

from enum import IntEnum


class Flag(IntEnum):
    """The bits of `clean(...).flags`. A cell without any is as it was given.

    >>> [flag.name for flag in Flag if 130 & flag]
    ['GAP', 'GUESS']
    """

    # Not an IntFlag, which pandas takes for a sequence in `flags & Flag.GAP`.

    #: Denoised.
    NOISE = 1
    #: Empty, or a word for that.
    GAP = 2
    #: A number that stands for "no reading".
    CODE = 4
    #: A sudden fall to zero.
    DROPOUT = 8
    #: A wild reading, or a short burst of them.
    SPIKE = 16
    #: Part of a long run of one value.
    STUCK = 32
    #: Outside the bounds that the user gave.
    BOUNDS = 64
    #: Filled, but from little evidence.
    GUESS = 128
    #: Not filled.
    UNFILLED = 256
    #: Text that says something, such as <0.5, and stays.
    TEXT = 512
    #: Part of a long run that is shifted away from the truth.
    OFFSET = 1024


FAULTS = Flag.DROPOUT | Flag.SPIKE | Flag.STUCK | Flag.OFFSET
ABSENT = Flag.GAP | Flag.CODE | Flag.BOUNDS
#: The cells that hold no true reading.
UNTRUE = ABSENT | FAULTS | Flag.TEXT


def spelled(bits: int) -> str:
    """Flags in words, as in "gap+guess"."""
    return "+".join(flag.name.lower() for flag in Flag if bits & flag) or "ok"
