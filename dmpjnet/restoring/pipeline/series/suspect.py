"""The `suspect` stage: list as suspects the faults that hide among ordinary readings.

Asking costs nothing, so these rules need far less evidence than `judge` does.
"""

from collections.abc import Iterable
from functools import cache

import numpy as np

from dmpjnet.formats.columns import kinds
from dmpjnet.formats.columns.runs import Run, at_rest, idle_runs, quantiles, runs_of
from dmpjnet.restoring.pipeline.series.related import Relation, relations
from dmpjnet.restoring.pipeline.series.state import Event, State
from dmpjnet.restoring.rules import suspects
from dmpjnet.restoring.rules.excursions import chatter
from dmpjnet.restoring.rules.faults import is_periodic
from dmpjnet.restoring.rules.flags import ABSENT, REASONS, UNTRUE, Flag
from dmpjnet.restoring.thresholds.faults import Spikes
from dmpjnet.restoring.thresholds.suspects import Dead, Steps, Wraps


def find_first(state: State) -> None:
    """Suspect what would upset every other rule: many wrapped readings, and a mostly dead probe."""
    for node in state.of_kinds(*kinds.AMOUNTS, kinds.CUMULATIVE):
        sensor, (steps, x) = state.sensors[node], state.packed(node)
        runs, period = suspects.wraps(x)
        if runs:
            sensor.wrapped = _in_steps(steps, runs)
            sensor.warnings.append(f"a register wraps at {period:.10g}")
            # A few are spikes, which `judge` may have the evidence to mend.
            if np.diff(runs).sum() > Wraps.many * len(x):
                _suspect(state, node, sensor.wrapped, Flag.OFFSET)
        elif sensor.kind != kinds.CUMULATIVE:
            dead = [(a, b) for a, b in idle_runs(x)[1] if b - a > Dead.most * len(x)]
            _suspect_idle(state, node, _less_habits(state, node, _in_steps(steps, dead)))


def find_rest(state: State) -> None:
    """Suspect loose contacts, glitches, dead probes and lasting steps, among the true readings."""
    for node, sensor in enumerate(state.sensors):
        _suspect(state, node, sensor.wrapped, Flag.OFFSET)
    idle: dict[int, list[Run]] = {}
    for node in state.of_kinds(*kinds.AMOUNTS, kinds.ANGLE):
        _suspect_leaps(state, node)
        steps, x = state.packed(node)
        runs, unprecedented = (_in_steps(steps, found) for found in idle_runs(x))
        unprecedented = _less_habits(state, node, unprecedented)
        idle[node] = sorted(set(runs) - set(unprecedented))
        _suspect_idle(state, node, unprecedented)
    # Idle runs would bend the relations that are to judge them.
    hidden = {node: _true_steps(state, node, runs) for node, runs in idle.items() if runs}
    for node, steps in hidden.items():
        state.mark(node, steps, Flag.SUSPECT)
    dead, shifted = {}, {}
    for node, relation in relations(state, list(idle)):
        if relation:
            dead[node] = _contradicted(state, node, relation, idle[node])
            shifted[node] = _shifted(state, node, relation)
            if dead[node] or shifted[node]:
                state.sensors[node].related = relation.others[0]
    for node, steps in hidden.items():
        state.mark(node, steps, 0)
    for node in dead:
        _suspect_idle(state, node, dead[node])
        _suspect(state, node, shifted[node], Flag.OFFSET, "it steps away from related sensors")


def _suspect_leaps(state: State, node: int) -> None:
    sensor = state.sensors[node]
    if sensor.kind == kinds.CONTINUOUS:
        # What `judge` has found of a loose contact shows the rest for what it is.
        steps = np.flatnonzero(state.flags[:, node] & (ABSENT | Flag.TEXT | Flag.STUCK) == 0)
        _suspect(state, node, _in_steps(steps, chatter(state.values[:, node][steps])), Flag.SPIKE)
    steps, x = state.packed(node)
    x = np.unwrap(x, period=sensor.turn) if sensor.turn else x
    runs = _in_steps(steps, suspects.glitches(x)) if sensor.kind != kinds.INTERMITTENT else []
    _suspect(state, node, (run for run in runs if not sensor.excuses(*run)), Flag.SPIKE)


def _suspect_idle(state: State, node: int, runs: list[Run]) -> None:
    x = at_rest(np.nan_to_num(state.values[:, node])) if runs else np.empty(0)
    for run in runs:
        value = x[run[0]]
        reason = Flag.STUCK if value else Flag.DROPOUT
        _suspect(state, node, [run], reason, f"it stays at {value:.7g}")


def _contradicted(state: State, node: int, relation: Relation, runs: list[Run]) -> list[Run]:
    """Return the idle runs during which the related sensors ran on."""
    if not runs or relation.explained < Dead.explained:
        return []
    x, found = state.values[:, node], []
    moving, least = state.packed(node)[1], Dead.errors * quantiles(relation.misses, [Dead.rare])[0]
    predicted = relation.predict(state)
    for start, stop in runs:
        # A sensor may rest at a floor or a ceiling that its prediction passes.
        limits = min(x[start], moving.min()), max(x[start], moving.max())
        apart = np.abs(predicted[start:stop].clip(*limits) - x[start])
        if np.mean(apart > least) >= Dead.min_share:
            found.append((start, stop))
    return _less_habits(state, node, found)


def _less_habits(state: State, node: int, runs: list[Run]) -> list[Run]:
    """Leave out the idle runs that come as nights and weekends do."""
    if not runs:
        return []
    idle, read = np.zeros(len(state.values), bool), state.flags[:, node] & ABSENT == 0
    for start, stop in runs:
        idle[start:stop] = True
    if is_periodic(idle, runs):
        return []
    if not state.clock.day:
        return runs
    x = at_rest(np.where(read, np.nan_to_num(state.values[:, node]), 0))
    hours = state.clock.ticks % state.clock.day
    days = np.bincount(hours[read], minlength=state.clock.day)

    @cache
    def nights(value: float) -> np.ndarray:
        """Mark the times of day at which it reads this on most days, if at others it does not."""
        shares = np.bincount(hours[read], x[read] == value, len(days)) / days.clip(1)
        return shares > shares[days > 0].min() + Dead.nightly

    def is_night(start: int, stop: int) -> bool:
        times = hours[start:stop][read[start:stop]]
        times = times[days[times] > 1]
        return bool(len(times) and nights(x[start])[times].mean() >= Dead.night)

    return [run for run in runs if not is_night(*run)]


def _shifted(state: State, node: int, relation: Relation) -> list[Run]:
    x, (others, seen) = state.readings(node), relation.inputs(state, Steps.min_seen)
    steps = np.flatnonzero(seen & ~np.isnan(x))
    others = others[:, steps]
    runs = suspects.lasting_steps(x[steps], others, relation.weights @ others, np.diff(steps))
    # A step outlasts its witnesses.
    return [(a, len(x) if b > steps[-1] else b) for a, b in _in_steps(steps, runs)]


def _suspect(state: State, node: int, runs: Iterable[Run], reason: Flag, cause: str = "") -> None:
    """Make events of the readings in these runs of steps that are still taken for true."""
    for start, stop in runs:
        flags = state.flags[start:stop, node]
        steps = np.flatnonzero(flags & (ABSENT | Flag.TEXT) == 0)
        for first, last in _in_steps(start + steps, runs_of(flags[steps] == 0)):
            long = reason == Flag.SPIKE and last - first > Spikes.max_length
            word = REASONS[Flag.OFFSET if long else reason]
            state.events.append(Event(node, first, last, word))
            state.mark_run(state.events[-1], Flag.SUSPECT)
            if cause and cause not in state.sensors[node].warnings:
                state.sensors[node].warnings.append(cause)


def _in_steps(steps: np.ndarray, runs: list[Run]) -> list[Run]:
    """Turn runs of the readings at `steps` into runs of steps."""
    return [(int(steps[start]), int(steps[stop - 1]) + 1) for start, stop in runs]


def _true_steps(state: State, node: int, runs: list[Run]) -> np.ndarray:
    steps = np.concatenate([np.arange(*run) for run in runs])
    return steps[state.flags[:, node][steps] & UNTRUE == 0]
