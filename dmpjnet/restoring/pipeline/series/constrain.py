"""The `constrain` stage: hold new values to what was so of all the sensor's true readings."""

import numpy as np

from dmpjnet.formats.columns import kinds
from dmpjnet.formats.columns.runs import quantum, runs_of
from dmpjnet.restoring.pipeline.series.state import Sensor, State
from dmpjnet.restoring.thresholds.estimates import Constraints


def constrain(state: State, near_range: bool = True) -> None:
    """Limit every estimate. With `near_range` it also stays close to the range of the readings."""
    for node, sensor in enumerate(state.sensors):
        x, new = state.readings(node), state.restored[:, node]
        if sensor.kind not in (kinds.ANGLE, kinds.LABEL):
            new = new if sensor.kind == kinds.EMPTY else _constrained(sensor, x, new, near_range)
            state.restored[:, node] = new.clip(sensor.choice.low, sensor.choice.high)


def _constrained(sensor: Sensor, x: np.ndarray, new: np.ndarray, near_range: bool) -> np.ndarray:
    known = x[~np.isnan(x)]
    low, high = known.min(), known.max()
    floor, ceiling = (0 if low >= 0 else -np.inf), (0 if high <= 0 < -low else np.inf)
    if sensor.kind != kinds.CONTINUOUS and not sensor.denoised:
        new = _in_steps(sensor, known, new)
    if sensor.kind == kinds.CUMULATIVE:
        # It stays between the readings around each gap, or is reset.
        tolerance = Constraints.reset * (high - low)
        for start, stop in runs_of(np.isnan(x)):
            before, after = x[start - 1] if start else -np.inf, x[stop] if stop < len(x) else np.inf
            resets = np.flatnonzero(np.diff(new[max(0, start - 1) : stop + 1]) < -tolerance)
            if after < before or (len(resets) and new[start:stop].min() <= low):
                continue
            new[start:stop] = new[start:stop].clip(before, after)
    else:
        margin = Constraints.overshoot * (high - low) if near_range else np.inf
        floor, ceiling = max(floor, low - margin), min(ceiling, high + margin)
        if _is_heaped(known):
            floor, new = low, np.where(x == low, low, new)
        if _is_heaped(-known):
            ceiling, new = high, np.where(x == high, high, new)
    return new.clip(floor, ceiling).clip(*kinds.limits(known, sensor.column))


def _is_heaped(known: np.ndarray) -> bool:
    """Tell whether readings pile up at their lowest value, which is then the sensor's limit."""
    counts = np.unique(known, return_counts=True)[1]
    if len(known) < Constraints.min_readings or len(counts) < 2:
        return False
    least = max(Constraints.heap_count, Constraints.heap_share * len(known))
    return bool(counts[0] >= max(least, Constraints.heap_ratio * counts[1]))


def _in_steps(sensor: Sensor, known: np.ndarray, new: np.ndarray) -> np.ndarray:
    """Keep counts whole, and turn a drizzle finer than any that was measured into none."""
    if step := quantum(known):
        return np.round(new / step) * step + 0.0  # adding 0 turns −0 into 0
    if sensor.kind == kinds.INTERMITTENT and known.any():
        return np.where(np.abs(new) < np.abs(known[known != 0]).min() / 2, 0, new)
    return new
