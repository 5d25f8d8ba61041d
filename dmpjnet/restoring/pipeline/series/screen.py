"""The `screen` stage: flag the odd runs that the `rules` find, sensor by sensor."""

from collections.abc import Callable, Iterator

import numpy as np

from dmpjnet.formats.columns import kinds
from dmpjnet.formats.columns.runs import Run
from dmpjnet.restoring.pipeline.series.state import State
from dmpjnet.restoring.rules import faults, spikes
from dmpjnet.restoring.rules.excursions import excursions
from dmpjnet.restoring.rules.flags import Flag
from dmpjnet.restoring.rules.spikes import Spike
from dmpjnet.restoring.thresholds.faults import Spikes


def screen(state: State) -> None:
    """Flag dropouts, stuck runs, ruled lines and spikes. `judge` then weighs them."""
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
            _apply(state, node, faults.ruled_runs, Flag.STUCK | Flag.SUSPECT)
            candidates[node] = []
            for steps, x in _segments(state, node):
                found, at = spikes.find_spikes(x)
                candidates[node] += [Spike(steps[a], steps[b - 1] + 1, far) for a, b, far in found]
                disturbed[steps[at]] += 1
        advance(1 / len(state.sensors))
    _flag_spikes(state, candidates, disturbed)


def screen_excursions(state: State) -> None:
    """Suspect what still lies far out. Before `detect`, this would hide part of a fault from it."""
    for node in state.of_kinds(*kinds.AMOUNTS):
        for steps, x in _segments(state, node):
            for run in (steps[start:stop] for start, stop in excursions(x)):
                if not state.sensors[node].excuses(run[0], run[-1] + 1):
                    state.mark(node, run, Flag.OFFSET | Flag.SUSPECT)


def _segments(state: State, node: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield the steps and the readings of each segment that has some."""
    steps, x = state.packed(node)
    cuts = steps.searchsorted(state.clock.cuts)
    return (x for x in zip(np.split(steps, cuts), np.split(x, cuts), strict=True) if len(x[0]))


def _apply(state: State, node: int, rule: Callable[[np.ndarray], list[Run]], flag: int) -> None:
    for steps, x in _segments(state, node):
        if runs := rule(x):
            flags = np.zeros(len(x), np.uint16)
            for start, stop in runs:
                at_zero = flag == Flag.SPIKE and not x[start:stop].any()
                flags[start:stop] = Flag.DROPOUT if at_zero else flag
            state.mark(node, steps, flags)


def _flag_spikes(state: State, candidates: dict[int, list[Spike]], disturbed: np.ndarray) -> None:
    """Flag the spikes but for those that come every day. Those that others share are suspects.

    `disturbed` is the number of sensors that are disturbed at each step.
    """
    others, rate = len(candidates) - 1, disturbed.mean() / max(1, len(candidates))
    for node, found in (pair for pair in candidates.items() if pair[1]):
        near = [] if state.adjacency is None else np.flatnonzero(state.adjacency[node]).tolist()
        beside = {t for n in near for s in candidates.get(n, ()) for t in range(s.start, s.stop)}
        flags, free = np.zeros(len(disturbed), np.uint16), state.flags[:, node] == 0
        habits = spikes.habits(found, len(disturbed), state.clock.day)
        for spike in found:
            run = slice(spike.start, spike.stop)
            company = int(disturbed[run].max()) - 1
            shared = spike.start in beside or spikes.is_shared(company, others, rate)
            if spike in habits:
                state.sensors[node].excused.append((spike.start, spike.stop))
            elif shared and not spike.absurd:
                flags[run] = Flag.SPIKE | Flag.SUSPECT
            else:
                flags[run] = Flag.SPIKE if free[run].sum() <= Spikes.max_length else Flag.OFFSET
        state.mark(node, free, flags[free])
