"""The `judge` stage: a run is a fault only if something besides its oddness speaks against it.

`screen` and `detect` flag what is odd. The rest of what they flag becomes a suspect.
"""

from collections import defaultdict

import numpy as np

from dmpjnet.pipeline.series.related import Relation, relations
from dmpjnet.pipeline.series.state import Event, State
from dmpjnet.screening import kinds
from dmpjnet.screening.evidence import Evidence, History
from dmpjnet.screening.excursions import chatter
from dmpjnet.screening.flags import ABSENT, FAULTS, REASONS, Flag
from dmpjnet.screening.runs import runs_of
from dmpjnet.thresholds.faults import Spikes
from dmpjnet.thresholds.verdicts import Disagreement, Leaps, Related, Support

_FROZEN = np.uint16(Flag.DROPOUT | Flag.STUCK)


def judge(state: State, weigh: bool = True) -> None:
    """List each flagged run in `state.events`. Unless we `weigh` the evidence, all are faults."""
    flagged = [n for n in range(len(state.sensors)) if (state.flags[:, n] & FAULTS).any()]
    glitchy = _is_glitchy(state, flagged)
    abrupt: list[Event] = []
    habits: list[Event] = []
    for node, relation in relations(state, flagged):
        sensor, flags = state.sensors[node], state.flags[:, node]
        steps = np.flatnonzero(flags & (ABSENT | Flag.TEXT) == 0)
        flags, x = flags[steps], state.values[:, node][steps]
        runs = sorted(runs_of(flags & _FROZEN != 0) + runs_of(flags & FAULTS & ~_FROZEN != 0))
        after_gaps = 1 + np.flatnonzero(np.diff(steps) > 1 + Leaps.max_gap)
        history = History(x, runs, np.union1d(steps.searchsorted(state.clock.cuts), after_gaps))
        related = relation if relation and relation.explained >= Related.min_explained else None
        predicted = _predicted(related, state, steps)
        sensor.related = related.others[0] if related else None
        for start, stop in runs:
            bits = int(np.bincount(flags[start:stop]).argmax())
            reason = Flag(bits & FAULTS)
            # `screen` doubts ruled lines, shared spikes, and excursions that no other rule found.
            doubt, shared = bool(bits & Flag.SUSPECT), bits == Flag.SPIKE | Flag.SUSPECT
            if reason == Flag.OFFSET and doubt and stop - start <= Spikes.max_length:
                reason = Flag.SPIKE
            event = Event(node, int(steps[start]), int(steps[stop - 1]) + 1, REASONS[reason])
            if doubt and reason == Flag.STUCK:
                event.reason = "line"
            elif not weigh:
                event.evidence = Evidence.ODD
            elif sensor.kind == kinds.CUMULATIVE:
                event.evidence = (
                    Evidence.FALLS if sensor.choice.kind else history.falls(start, stop)
                )
            elif sensor.kind != kinds.ANGLE:
                event.evidence = history.impossible(start, stop)
                if not event.evidence and (not doubt or (glitchy and shared)):
                    event.evidence = history.leap(start, stop, reason, glitchy)
                sudden = history.is_abrupt(start, stop)
                if not event.evidence and related and (not doubt or (sudden and shared)):
                    misses = related.misses * (Disagreement.shared_factor if shared else 1)
                    event.evidence = history.disagreement(
                        start, stop, reason, predicted, related.explained, misses
                    )
                abrupt += [event] * sudden
                event.gradual = not reason & _FROZEN and (
                    not sudden or history.is_cut_off(start, stop)
                )
            if (
                not event.evidence
                and event.reason != "line"
                and history.is_usual_state(start, stop)
            ):
                habits.append(event)
            else:
                state.events.append(event)
    _support(state, abrupt)
    for event in habits:
        state.mark_run(event, 0)
    state.events.sort(key=lambda event: (event.node, event.start))


def doubt_chatter(state: State) -> None:
    """List what is left of a loose contact as suspects. Nothing in it rules out a machine."""
    for node in (n for n, sensor in enumerate(state.sensors) if sensor.kind == kinds.CONTINUOUS):
        steps = np.flatnonzero(state.flags[:, node] & (ABSENT | Flag.TEXT | Flag.STUCK) == 0)
        loose = np.zeros(len(steps), bool)
        for start, stop in chatter(state.values[:, node][steps]):
            loose[start:stop] = True
        for start, stop in runs_of(loose & (state.flags[:, node][steps] == 0)):
            reason = REASONS[Flag.SPIKE if stop - start <= Spikes.max_length else Flag.OFFSET]
            state.events.append(Event(node, int(steps[start]), int(steps[stop - 1]) + 1, reason))


def _is_glitchy(state: State, flagged: list[int]) -> bool:
    """Tell whether most sensors of a network have spikes both up and down."""
    count = 0
    for node in flagged:
        x, spiked = state.values[:, node], state.flags[:, node] & Flag.SPIKE != 0
        above = x[spiked] > np.nanmedian(x)
        count += above.any() and not above.all()
    return bool(count >= max(Leaps.glitchy_sensors, len(state.sensors) / 2))


def _predicted(relation: Relation | None, state: State, steps: np.ndarray) -> np.ndarray:
    if relation is None:
        return np.empty(0)
    predicted, seen = relation.predict(state)
    return np.where(seen, predicted, np.nan)[steps]


def _support(state: State, abrupt: list[Event]) -> None:
    """Take abrupt runs for faults if they start and end with another sensor's fault."""
    if len(state.sensors) > Support.max_sensors:
        return
    proven = defaultdict(set)
    for event in (event for event in abrupt if event.evidence):
        proven[event.start, event.stop].add(event.node)
    for node in range(len(state.sensors)):
        for run in runs_of(state.flags[:, node] & Flag.CODE != 0):
            proven[run].add(node)
    shifts = range(-Support.slack, Support.slack + 1)
    for event in (event for event in abrupt if not event.evidence):
        if any(proven.get((event.start + a, event.stop + b)) for a in shifts for b in shifts):
            event.evidence = Evidence.TOGETHER


def act(state: State, suspects: str, decisions: list[Event]) -> None:
    """Give each event its action, and its cells their flags. The user's `decisions` come first."""
    decided = defaultdict(list)
    for decision in decisions:
        decided[decision.node].append(decision)
    ours = []
    for event in state.events:
        event.action = "mend" if event.evidence else suspects
        overruling = [
            d for d in decided[event.node] if d.start < event.stop and event.start < d.stop
        ]
        for decision in overruling:
            decision.gradual = event.gradual
            state.mark_run(event, 0)
        if not overruling:
            ours.append(event)
    state.events = sorted(ours + decisions, key=lambda event: (event.node, event.start))
    bits = {word: flag for flag, word in REASONS.items()} | {"line": Flag.STUCK}
    for event in state.events:
        kept = 0 if event.gradual else Flag.SUSPECT  # `settle` flags the gradual ones
        state.mark_run(event, kept if event.action == "keep" else bits[event.reason])
