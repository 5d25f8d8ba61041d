"""Runs and steps in one sensor's readings."""

import numpy as np

#: The first index of a run, and the one after its last.
Run = tuple[int, int]


def runs_of(mask: np.ndarray) -> list[Run]:
    """The runs of True."""
    edges = np.flatnonzero(np.diff(mask, prepend=False, append=False))
    return list(zip(edges[::2].tolist(), edges[1::2].tolist(), strict=True))


def run_lengths(mask: np.ndarray) -> np.ndarray:
    """For each True, the length of its run; elsewhere 0."""
    ids = np.cumsum(mask & np.diff(mask, prepend=False)) * mask
    return np.bincount(ids)[ids] * mask


def step_size(x: np.ndarray, share: float = 0.8) -> float:
    """The change between readings that this share of changes stays within, and never 0 if any."""
    steps = np.abs(np.diff(x))
    moves = steps[steps > 0]
    return float(max(np.quantile(steps, share), moves.min())) if len(moves) else 0.0


def quantum(x: np.ndarray) -> float:
    """The step of which all readings are whole multiples, or 0."""
    levels = np.unique(np.append(x, 0))
    if len(levels) < 2:
        return 0.0
    step, largest = np.diff(levels).min(), np.abs(levels).max()
    if largest > 1e5 * step:
        return 0.0
    step = largest / np.round(largest / step)  # a small difference has few exact digits
    return float(step) if np.abs(levels / step - np.round(levels / step)).max() < 0.02 else 0.0


def is_skewed(x: np.ndarray, times: float = 2) -> bool:
    """Whether readings reach much further up than down, as rain and concentrations do."""
    low, middle, high = np.quantile(x, [0.05, 0.5, 0.95])
    return bool(high - middle > times * (middle - low))
