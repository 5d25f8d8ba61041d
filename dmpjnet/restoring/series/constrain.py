"""Decide which cells change, and hold the new values to what held for all true readings."""

from dataclasses import dataclass

import numpy as np

from dmpjnet.restoring.series.work import Work
from dmpjnet.screening import kinds
from dmpjnet.screening.flags import ABSENT, FAULTS, UNTRUE, Flag
from dmpjnet.screening.runs import quantum, run_lengths, runs_of
from dmpjnet.screening.screen import Sensor

LONG_GAP = 24  # steps, past which a filling is a guess
_VAGUE = 0.8  # of a sensor's deviation: an error past which a filling is a guess too
_HEAP = 0.01  # of the readings; so many at the very end of the range show a limit there


@dataclass(frozen=True)
class Limits:
    """What may be done to one sensor."""

    denoise: bool
    fill_gaps: bool
    max_gap: int | None
    #: Whether new values stay near the range of the readings. A trained model knows better.
    near_range: bool


def settle(work: Work, node: int, limits: Limits) -> None:
    """Turn a sensor's estimate into its changes, flags and errors."""
    sensor, flags = work.sensors[node], work.flags[:, node]
    x, new, error = work.true(node), work.result[:, node], work.error[:, node]
    true, untrue = ~np.isnan(x), flags & UNTRUE != 0
    wanted = flags & (FAULTS | ABSENT if limits.fill_gaps else FAULTS) != 0
    lengths = run_lengths(untrue)
    longest = len(x) if limits.max_gap is None else limits.max_gap
    filled = wanted & ~np.isnan(new) & (lengths <= longest)
    denoised = true & ~np.isnan(new) & limits.denoise
    if true.any():
        new, resting = _constrained(sensor, x, new, limits)
        denoised &= ~resting & (new != x)
    elif filled.any():
        new = new.clip(sensor.choice.low, sensor.choice.high)
    spread = np.nanstd(x) if true.any() else 0.0
    for start, stop in runs_of(untrue):
        if stop - start > LONG_GAP or error[start:stop].mean() > _VAGUE * spread:
            flags[start:stop][filled[start:stop]] |= np.uint16(Flag.GUESS)
    flags[denoised] |= np.uint16(Flag.NOISE)
    flags[untrue & ~filled & (flags != Flag.TEXT)] |= np.uint16(Flag.UNFILLED)
    emptied = wanted & ~filled & ~np.isnan(work.values[:, node])
    work.result[:, node] = np.select([filled | denoised, emptied], [new, np.inf], np.nan)
    as_read = np.nan if sensor.kind == kinds.LABEL else 0.0
    work.error[:, node] = np.select([filled | denoised, true], [error, as_read], np.nan)
    work.flags[:, node] = flags
    work.noise[node] *= denoised.any()


def _constrained(
    sensor: Sensor, x: np.ndarray, new: np.ndarray, limits: Limits
) -> tuple[np.ndarray, np.ndarray]:
    """`new` within the sensor's limits, and the readings that lie on one of those and so stay."""
    known, resting = x[~np.isnan(x)], np.zeros(len(x), bool)
    if sensor.kind == kinds.ANGLE:
        return new, resting
    low, high = known.min(), known.max()
    floor, ceiling = (0 if low >= 0 else -np.inf), (0 if high <= 0 < -low else np.inf)
    if sensor.kind != kinds.CUMULATIVE and limits.near_range:
        floor, ceiling = max(floor, low - (high - low) / 4), min(ceiling, high + (high - low) / 4)
    if sensor.kind != kinds.CUMULATIVE and len(known) >= 20 and low < high:
        counts = np.unique(known, return_counts=True)[1]
        # Coarse readings repeat everywhere; at a limit they do so far more than just inside it.
        heaped = [c[0] >= max(3, _HEAP * len(known), 2 * c[1]) for c in (counts, counts[::-1])]
        floor, ceiling = low if heaped[0] else floor, high if heaped[1] else ceiling
        resting = (heaped[0] & (x == low)) | (heaped[1] & (x == high))
    if sensor.kind != kinds.CONTINUOUS and not limits.denoise:
        new = _in_steps(sensor, known, new)
    if sensor.kind == kinds.CUMULATIVE:
        for start, stop in runs_of(np.isnan(x)):
            before, after = x[start - 1] if start else -np.inf, x[stop] if stop < len(x) else np.inf
            new[start:stop] = new[start:stop].clip(before, after if after >= before else np.inf)
    return new.clip(floor, ceiling).clip(sensor.choice.low, sensor.choice.high), resting


def _in_steps(sensor: Sensor, known: np.ndarray, new: np.ndarray) -> np.ndarray:
    """Counts stay whole, and a drizzle finer than any that was measured is none."""
    if step := quantum(known):
        return np.round(new / step) * step + 0.0  # adding 0 turns −0 into 0
    if sensor.kind == kinds.INTERMITTENT and known.any():
        return np.where(np.abs(new) < np.abs(known[known != 0]).min() / 2, 0, new)
    return new
