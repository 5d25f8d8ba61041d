"""The 64/16/20 split into training, validation and test parts."""

import numpy as np

PARTS = ("train", "val", "test")


def in_order(count: int) -> dict[str, range]:
    """Split `count` things, at least 3, keeping their order. No part is empty."""
    test = min(round(0.8 * count), count - 1)
    val = min(round(0.64 * count), test - 1)
    return {"train": range(val), "val": range(val, test), "test": range(test, count)}


def at_random(count: int, seed: int) -> dict[str, list[int]]:
    """Split `count` things at random, each part sorted."""
    order = np.random.RandomState(seed).permutation(count)
    return {part: sorted(order[span].tolist()) for part, span in in_order(count).items()}
