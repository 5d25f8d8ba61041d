"""The `compete` stage: weigh the model's filling against simple ones, on readings that are hidden.

The weights are fitted for each sensor, and for each depth into a gap.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dmpjnet.formats.columns.runs import runs_of
from dmpjnet.formats.series.clock import Clock
from dmpjnet.restoring.networks.classical.gap_variance import distances
from dmpjnet.restoring.networks.classical.window import Estimate
from dmpjnet.restoring.networks.series.refiner import COVERED, REACH
from dmpjnet.restoring.pipeline.series.grids import Grid, chunks_of
from dmpjnet.restoring.pipeline.series.simple_fills import cycles_of, simple_fills
from dmpjnet.restoring.thresholds.estimates import Competing, Windows


class Trial(NamedTuple):
    """The steps at which one channel's readings were hidden at once, and the model's filling.

    `down` marks those of them that were `outages`.
    """

    steps: np.ndarray
    filled: np.ndarray
    down: np.ndarray


def outages(readings: Grid) -> np.ndarray:
    """Mark the steps at which nearly all of the (time, channel) readings are missing."""
    shares = [np.isnan(x).mean(1) for x in chunks_of(readings, Windows.steps)]
    return np.concatenate(shares) > Competing.outage


def run_trials(
    readings: Grid,
    channels: list[int],
    clock: Clock,
    down: np.ndarray,
    fill: Callable[[np.ndarray], Estimate],
) -> dict[int, list[Trial]]:
    """Hide readings of `channels` in the shapes of their gaps, and have the model `fill` them.

    `readings` is (time, channel), `down` marks its `outages`, and `fill` takes (channel, time).
    """
    random, width = np.random.default_rng(0), readings.shape[1]
    own = {c: _lengths(np.isnan(readings[:, c]) & ~down, clock) for c in channels}
    shared = _lengths(down, clock)
    counts = [(segment, -(-_size(segment) // Windows.steps)) for segment in clock.segments]
    windows = [
        slice(s.start + _size(s) * k // count, s.start + _size(s) * (k + 1) // count)
        for s, count in counts
        for k in range(count if _size(s) >= Competing.min_steps else 0)
    ]
    affordable = Competing.cells / width / max(1, sum(map(_size, windows)))
    windows = windows[:: int(np.ceil(1 / affordable))]
    trials: dict[int, list[Trial]] = {channel: [] for channel in channels}
    for _ in range(int(np.clip(affordable, 1, Competing.max_rounds))):
        found: dict[int, list[Trial]] = {channel: [] for channel in channels}
        for window in windows:
            x = np.array(readings[window].T)
            hidden = np.tile(_hidden(shared, x.shape[1], random), (width, 1))
            for channel in channels:
                hidden[channel] |= _hidden(own[channel], x.shape[1], random)
            hidden &= ~np.isnan(x)
            hidden[(hidden | np.isnan(x)).all(1)] = False
            if hidden.any():
                seen = np.where(hidden, np.nan, x)
                filled, lacking = fill(seen).values, outages(seen.T)
                for channel in channels:
                    at = np.flatnonzero(hidden[channel])
                    found[channel].append(
                        Trial(window.start + at, filled[channel, at], lacking[at])
                    )
        for channel in (channel for channel in channels if found[channel]):
            trials[channel].append(Trial(*map(np.concatenate, zip(*found[channel], strict=True))))
    return trials


def _size(steps: slice) -> int:
    return steps.stop - steps.start


def _lengths(missing: np.ndarray, clock: Clock) -> np.ndarray:
    parts = (missing[segment] for segment in clock.segments)
    return np.array([b - a for part in parts if not part.all() for a, b in runs_of(part)])


def _hidden(lengths: np.ndarray, steps: int, random: np.random.Generator) -> np.ndarray:
    """Mark runs of these lengths at random. Rare long gaps get as many cells as short ones."""
    hidden = np.zeros(steps, bool)
    lengths = lengths.clip(max=int(Competing.max_run * steps))
    classes = np.log(lengths) // np.log(Competing.class_ratio)
    for alike in (lengths[classes == k] for k in np.unique(classes)):
        cells = Competing.hidden * steps / len(set(classes))
        runs = random.choice(alike, max(1, round(cells / alike.mean())))
        for start, run in zip(random.integers(steps - runs + 1), runs, strict=True):
            hidden[start : start + run] = True
    return hidden


def compete(
    x: np.ndarray, model: Estimate, trials: list[Trial], clock: Clock, down: np.ndarray, others: int
) -> Estimate:
    """Blend simple fills into the `model`'s estimate of one channel `x`, as far as they did better.

    `down` marks the `outages`, in which the model has less to go by. If there are `others` to fill
    from, simple fills must do clearly better, as the trials leave out kriging.
    """
    kept = [s for s in clock.segments if not np.isnan(x[s]).all()]
    steps = np.concatenate([np.arange(len(x))[segment] for segment in kept])
    x, times = x[steps], np.maximum.accumulate(clock.times[steps])
    cycles, gaps = cycles_of(x, clock, steps), np.flatnonzero(np.isnan(x))
    errors, classes = list[np.ndarray](), list[np.ndarray]()
    for trial in (trial for trial in trials if len(trial.steps)):
        at, seen = steps.searchsorted(trial.steps), x.copy()
        seen[at] = np.nan
        fills, calm = simple_fills(seen, times, cycles, at)
        errors.append(np.vstack([trial.filled, fills]) - x[at])
        classes.append(np.stack([_depths(seen, at), calm, trial.down]))
    if sum(part.shape[1] for part in errors) < Competing.min_hidden or not len(gaps):
        return model
    missed, (depths, calms, downs) = np.hstack(errors), np.hstack(classes)
    fills, calm = simple_fills(x, times, cycles, gaps)
    fills, depth = np.vstack([model.values[steps[gaps]], fills]), _depths(x, gaps)
    in_outage = down[steps[gaps]]
    values, variance = model.values.copy(), model.variance.copy()
    for deep, is_calm, is_down in set(
        zip(depth.tolist(), calm.tolist(), in_outage.tolist(), strict=True)
    ):
        if not (alike := downs == is_down).any():
            continue
        if np.sum(alike & (calms == is_calm)) >= Competing.min_hidden:
            alike &= calms == is_calm
        apart = np.abs(depths[alike] - deep)
        votes, tried = Competing.other_depths ** (apart - apart.min()), missed[:, alike]
        weights = _best_blend(tried, votes)
        left = np.abs(weights @ tried)
        # Errors are alike over about the depth of their gap, so that many count as one run.
        runs = np.sum(votes == 1) / Competing.class_ratio ** depths[alike][votes == 1].mean()
        chance = np.sqrt(others / max(1, runs))
        needed = Competing.min_gain + Competing.chance_gain * chance if others else 0.0
        if left @ votes > (1 - needed) * (np.abs(tried[0]) @ votes):
            continue
        cells = (depth == deep) & (calm == is_calm) & (in_outage == is_down)
        at, reach = steps[gaps[cells]], np.quantile(left[votes == 1], COVERED)
        # The hidden readings held noise, which the result is not to have.
        measured = max((reach / REACH) ** 2 - model.sigma**2, (reach / REACH) ** 2 / 4)
        # Deeper than any trial went, the error is at least what the model expects.
        measured = np.maximum(measured, variance[at] * (deep > depths.max() and not is_calm))
        # Other sensors may show the model an event, the like of which no trial has hidden.
        tested = np.abs(weights @ tried - tried[0]).max() if others else np.inf
        moves = weights @ fills[:, cells] - values[at]
        values[at] += moves * np.minimum(1, tested / np.abs(moves).clip(1e-12)) ** 2
        variance[at] += (1 - weights[0]) * (measured - variance[at])
    return Estimate(values, variance, model.sigma)


def _depths(x: np.ndarray, at: np.ndarray) -> np.ndarray:
    """Class cells by how deep they lie in their gaps."""
    before, after = distances(np.isnan(x), at)
    depth = 2 / (1 / before + 1 / after)
    return (np.log(depth) / np.log(Competing.class_ratio) + 1 / 2).astype(int)


def _best_blend(errors: np.ndarray, votes: np.ndarray) -> np.ndarray:
    """Return the weights, which sum to 1, under which (way, cell) errors are least in size.

    Ways are added one at a time, which overfits less than a free fit does (Caruana et al. 2004).
    """
    counts, total = np.zeros(len(errors)), np.zeros(errors.shape[1])
    best, least = counts, np.inf
    for count in range(1, Competing.picks + 1):
        sizes = np.abs(total + errors) @ votes / count
        counts[pick := sizes.argmin()] += 1
        total += errors[pick]
        if sizes[pick] < least:
            best, least = counts / count, sizes[pick]
    return best
