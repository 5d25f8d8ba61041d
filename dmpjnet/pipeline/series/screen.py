"""The `screen` stage: flag the faults that the rules in `screening` find, sensor by sensor."""

from collections.abc import Callable

import numpy as np

from dmpjnet.pipeline.series.state import State
from dmpjnet.screening import faults, kinds, spikes
from dmpjnet.screening.flags import Flag
from dmpjnet.screening.runs import Run
from dmpjnet.screening.spikes import Spike


def screen(state: State) -> None:
    """Flag dropouts, stuck runs and spikes."""
    candidates: dict[int, list[Spike]] = {}
    disturbed, advance = np.zeros(len(state.values), np.int32), state.progress("screening")
    for node, sensor in enumerate(state.sensors):
        if sensor.kind == kinds.CUMULATIVE:
            _apply(state, node, faults.meter_faults, Flag.SPIKE)
        elif sensor.kind == kinds.ANGLE:
            _apply(state, node, faults.stuck_runs, Flag.STUCK)
        elif sensor.kind in kinds.AMOUNTS:
            if sensor.choice.kind not in (kinds.INTERMITTENT, kinds.COUNT):  # those rest at zero
                _apply(state, node, faults.dropouts, Flag.DROPOUT)
            _apply(state, node, faults.stuck_runs, Flag.STUCK)
            steps, x = state.packed(node)
            found, at = spikes.find_spikes(x)
            candidates[node] = [Spike(steps[a], steps[b - 1] + 1, absurd) for a, b, absurd in found]
            disturbed[steps[at]] += 1
        advance(1 / len(state.sensors))
    _judge(state, candidates, disturbed)


def _apply(state: State, node: int, rule: Callable[[np.ndarray], list[Run]], flag: Flag) -> None:
    steps, x = state.packed(node)
    if runs := rule(x):
        flags = np.zeros(len(x), np.uint16)
        for start, stop in runs:
            at_zero = flag == Flag.SPIKE and not x[start:stop].any()
            flags[start:stop] = Flag.DROPOUT if at_zero else flag
        state.mark(node, steps, flags)


def _judge(state: State, candidates: dict[int, list[Spike]], disturbed: np.ndarray) -> None:
    """Flag the spikes, but for those that other sensors share or that come every day.

    `disturbed` is the number of sensors that are disturbed at each step.
    """
    others, rate = len(candidates) - 1, disturbed.mean() / max(1, len(candidates))
    for node, found in (pair for pair in candidates.items() if pair[1]):
        near = [] if state.adjacency is None else np.flatnonzero(state.adjacency[node]).tolist()
        beside = {t for n in near for s in candidates.get(n, ()) for t in range(s.start, s.stop)}
        false = np.zeros(len(disturbed), bool)
        habits = spikes.habits(found, len(disturbed), state.day)
        for spike in found:
            company = int(disturbed[spike.start : spike.stop].max()) - 1
            shared = spike.start in beside or spikes.is_shared(company, others, rate)
            if spike in habits or (shared and not spike.absurd):
                state.sensors[node].excused.append((spike.start, spike.stop))
            else:
                false[spike.start : spike.stop] = True
        state.mark(node, false & (state.flags[:, node] == 0), Flag.SPIKE)
