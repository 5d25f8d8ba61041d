"""Runs and steps in one sensor's readings."""

from collections.abc import Sequence

import numpy as np

from dmpjnet.formats.columns.thresholds import Amounts, Idle

#: The first index of a run, and the one after its last.
Run = tuple[int, int]


def runs_of(mask: np.ndarray) -> list[Run]:
    """Return the runs of True."""
    edges = np.flatnonzero(np.diff(mask, prepend=False, append=False))
    return list(zip(edges[::2].tolist(), edges[1::2].tolist(), strict=True))


def run_sums(mask: np.ndarray, values: np.ndarray | None = None) -> np.ndarray:
    """Give each True the sum of `values` over its run, or else its run's length. The rest get 0."""
    ids = np.cumsum(mask & np.diff(mask, prepend=False)) * mask
    return np.where(mask, np.bincount(ids, values)[ids], 0)


def quantiles(x: np.ndarray, shares: Sequence[float]) -> np.ndarray:
    """Do as `np.quantile` does. One sort is several times faster than its selection."""
    return np.interp(np.multiply(shares, len(x) - 1), np.arange(len(x)), np.sort(x))


def step_size(x: np.ndarray, share: float = Amounts.step_quantile) -> float:
    """Return a quantile of the changes between readings. It is 0 only if nothing changes."""
    steps = np.abs(np.diff(x))
    moves = steps[steps > 0]
    return float(max(quantiles(steps, [share])[0], moves.min())) if len(moves) else 0.0


def inner_range(x: np.ndarray, tail: float) -> np.ndarray:
    """Return the lowest and the highest value, once the share `tail` is left off each end."""
    return quantiles(x, [tail, 1 - tail])


def quantum(x: np.ndarray) -> float:
    """Return the step of which all readings are whole multiples, or 0 if there is none."""
    levels = np.unique(np.append(x, 0))
    if len(levels) < 2:
        return 0.0
    step, largest = np.diff(levels).min(), np.abs(levels).max()
    if largest > Amounts.max_quanta * step:
        return 0.0
    step = largest / np.round(largest / step)  # a small difference has few exact digits
    misfit = np.abs(levels / step - np.round(levels / step)).max()
    return float(step) if misfit < Amounts.quantum_tolerance else 0.0


def is_skewed(x: np.ndarray, ratio: float = Amounts.skew) -> bool:
    """Tell whether readings reach much further up than down, as rain and concentrations do."""
    low, middle, high = quantiles(x, [Amounts.tail, 1 / 2, 1 - Amounts.tail])
    return bool(high - middle > ratio * (middle - low))


def idle_runs(x: np.ndarray) -> tuple[list[Run], list[Run]]:
    """Return the long runs of one value, and those among them that have no precedent."""
    x = at_rest(x)
    edges = np.flatnonzero(np.diff(x, prepend=np.nan, append=np.nan))
    order = np.argsort(-np.diff(edges), kind="stable")
    lengths = np.diff(edges)[order]
    long = [(int(edges[k]), int(edges[k + 1])) for k in order[lengths >= Idle.min_length]]
    if not long or lengths[len(long) :].sum() < Idle.min_moving:
        return [], []
    ahead = np.flatnonzero(lengths[:-1] >= Idle.longer * lengths[1:])
    count = ahead[ahead < min(len(long), Idle.few_runs)].max(initial=-1) + 1
    # A season without snow or flow is reached gently. So is a dead inverter's, but among nights.
    nightly, gentle = len(long) > count + Idle.few_runs, Idle.gentle * step_size(x[edges[:-1]])

    def is_season(start: int, stop: int) -> bool:
        sides = x[max(0, start - 1) : stop + 1][[0, -1]]
        at_a_limit, thawing = x[start] in (x.min(), x.max()), x.min() < x[start] == 0 < x.max()
        gently = np.abs(sides - x[start]).max() <= gentle
        return gently and (thawing or (at_a_limit and not nightly))

    return sorted(long), sorted(run for run in long[:count] if not is_season(*run))


def at_rest(x: np.ndarray) -> np.ndarray:
    """Return the readings with 0 for those that only jitter around it."""
    return np.where(np.abs(x) < Idle.jitter * quantiles(np.abs(x), [Idle.high])[0], 0, x)
