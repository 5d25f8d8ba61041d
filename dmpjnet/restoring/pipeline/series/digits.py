"""Round new values to the digits that their errors warrant, for a table that people read."""

import numpy as np

from dmpjnet.formats.columns import kinds
from dmpjnet.formats.columns.runs import quantum
from dmpjnet.restoring.pipeline.series.state import State
from dmpjnet.restoring.rules.flags import Flag
from dmpjnet.restoring.thresholds.estimates import Digits


def round_off(state: State) -> None:
    """Round the changed cells, but never past what `constrain` holds them to."""
    for node, sensor in enumerate(state.sensors):
        values, error = state.restored[:, node], state.error[:, node]
        if not (changed := state.changed[:, node] & ~np.isnan(values)).any():
            continue
        new, error = values[changed], np.nan_to_num(error[changed])
        true = state.values[:, node][state.flags[:, node] & ~np.uint16(Flag.NOISE) == 0]
        finest = Digits.finest * (np.ptp(values[~np.isnan(values)]) or np.abs(new).max() or 1)
        if sensor.kind == kinds.CUMULATIVE:  # one step for all, or it might fall
            error = np.full(len(new), np.median(error))
        if sensor.kind != kinds.CONTINUOUS and not sensor.denoised and quantum(true):
            error = np.minimum(error, quantum(true) * Digits.of_quantum)
        worth = np.maximum(Digits.of_error * error, finest)
        decimals = -np.floor(np.log10(worth)).clip(max=0).astype(int)
        rounded = np.array(
            [round(x, n) for x, n in zip(new.tolist(), decimals.tolist(), strict=True)]
        )

        low, high = _limits(values, changed, sensor.kind)
        low, high = np.maximum(low, sensor.choice.low), np.minimum(high, sensor.choice.high)
        values[changed] = rounded.clip(low, high) + 0.0  # adding 0 turns −0 into 0
        state.restored[:, node] = values


def _limits(values: np.ndarray, changed: np.ndarray, kind: str) -> tuple[np.ndarray, np.ndarray]:
    """Return the readings that each changed cell lies between, or infinities."""
    kept, new = np.flatnonzero(~changed & ~np.isnan(values)), values[changed]
    if not len(kept):
        return np.full(len(new), -np.inf), np.full(len(new), np.inf)
    low, high = values[kept].min(), values[kept].max()
    if kind == kinds.CUMULATIVE:
        after = kept.searchsorted(np.flatnonzero(changed))
        low, high = (values[kept.take(k, mode="clip")] for k in (after - 1, after))
    return np.where(new >= low, low, -np.inf), np.where(new <= high, high, np.inf)
