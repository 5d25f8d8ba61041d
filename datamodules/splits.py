"""The split into training, validation and test parts."""

from collections.abc import Sequence

PARTS = ("train", "val", "test")
FRACTIONS = (0.64, 0.16, 0.2)


def in_order(count: int, fractions: Sequence[float] = FRACTIONS) -> dict[str, range]:
    """Split `count` things, at least 3, keeping their order. No part is empty."""
    test = max(2, min(round((fractions[0] + fractions[1]) * count), count - 1))
    val = max(1, min(round(fractions[0] * count), test - 1))
    return {"train": range(val), "val": range(val, test), "test": range(test, count)}
