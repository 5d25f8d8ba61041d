"""The `judge` stage: a run is a fault only if something besides its oddness speaks against it.

`screen` and `detect` flag what is odd. The rest of what they flag becomes a suspect.
"""

from collections import Counter, defaultdict
from collections.abc import Iterator

import numpy as np

from dmpjnet.formats.columns import kinds
from dmpjnet.formats.columns.runs import Run, runs_of
from dmpjnet.restoring.pipeline.series.odd_runs import OddRuns
from dmpjnet.restoring.pipeline.series.related import relations
from dmpjnet.restoring.pipeline.series.state import Event, State
from dmpjnet.restoring.rules.evidence import Evidence
from dmpjnet.restoring.rules.flags import FAULTS, REASONS, Flag
from dmpjnet.restoring.thresholds.verdicts import Leaps, States, Support


def judge(state: State) -> None:
    """List each flagged run in `state.events`, with the evidence against it."""
    flagged = [n for n in range(len(state.sensors)) if (state.flags[:, n] & FAULTS).any()]
    for node in [node for node in flagged if not len(state.packed(node)[0])]:
        state.mark(node, state.flags[:, node] & FAULTS != 0, 0)  # if all are odd, none is
        flagged.remove(node)
    glitchy = _is_glitchy(state, flagged)
    abrupt: list[Event] = []
    habits: list[Event] = []
    unwitnessed: list[tuple[Event, str]] = []
    swells: dict[int, list[Event]] = defaultdict(list)
    for node, relation in relations(state, flagged):
        odd = OddRuns(state, node, relation, glitchy)
        for start, stop in odd.history.runs:
            event, unconfirmed = odd.event(start, stop)
            if event.reason == "line":
                state.events.append(event)
            elif not event.evidence and odd.history.is_usual_state(start, stop):
                habits.append(event)
            else:
                state.events.append(event)
                abrupt += [event] * odd.may_fail_with_others(start, stop)
                unwitnessed += [(event, unconfirmed)] * bool(unconfirmed)
                swells[odd.swell(start, stop)].append(event)
    _confirm(state, unwitnessed + ([] if glitchy else _in_company(state, abrupt)))
    _support(state, abrupt)
    _outages(state, abrupt)
    true = habits + _usual_events(state, swells[1]) + _usual_events(state, swells[-1])
    for event in true:
        state.mark_run(event, 0)
    cleared = set(map(id, true))
    state.events = [event for event in state.events if id(event) not in cleared]


def _usual_events(state: State, swells: list[Event]) -> list[Event]:
    """Return the runs that are true since many sensors have their like, as roads have jams."""
    swells = [event for event in swells if not event.evidence]
    if len({event.node for event in swells}) < States.sensors:
        return []
    readings = (state.packed(node)[1] for node in state.of_kinds(*kinds.AMOUNTS))
    ends = [(x.min(), x.max()) for x in readings if len(x)]
    low, high = np.min(ends), np.max(ends)
    runs = (state.values[event.start : event.stop, event.node] for event in swells)
    return [e for e, x in zip(swells, runs, strict=True) if low <= np.nanmedian(x) <= high]


def _in_company(state: State, abrupt: list[Event]) -> list[tuple[Event, str]]:
    """Withdraw what witnesses say against runs that sensors share, as when a machine stops."""
    runs = [event for event in abrupt if event.stop - event.start > 1]
    counts, withdrawn = Counter((event.start, event.stop) for event in runs), []
    for event in runs:
        hearsay = event.evidence in (Evidence.LEAP, Evidence.DISAGREE)
        shared = sum(counts[run] for run in _about(event)) > 1
        if hearsay and shared and not kinds.is_position(state.sensors[event.node].column):
            withdrawn.append((event, event.evidence))
            event.evidence = ""
    return withdrawn


def _about(event: Event) -> Iterator[Run]:
    """Yield the runs that start and end with an event."""
    shifts = range(-Support.slack, Support.slack + 1)
    return ((event.start + a, event.stop + b) for a in shifts for b in shifts)


def _confirm(state: State, unwitnessed: list[tuple[Event, str]]) -> None:
    """Let evidence stand without a witness, if many sensors have proven faults of its kind."""
    proven = defaultdict(set)
    for event in (event for event in state.events if event.evidence):
        proven[event.reason, event.stop - event.start > 1].add(event.node)
    for event, evidence in unwitnessed:
        # Among many single faults, two come side by side by chance.
        single = proven[event.reason, False] if event.stop - event.start <= 2 else set()
        if len(proven[event.reason, True] | single) >= Leaps.glitchy_sensors:
            event.evidence = evidence


def _is_glitchy(state: State, flagged: list[int]) -> bool:
    """Tell whether most sensors of a network have spikes both up and down."""
    count = 0
    for node in flagged:
        x, spiked = state.values[:, node], state.flags[:, node] & Flag.SPIKE != 0
        above = x[spiked] > np.nanmedian(x)
        count += above.any() and not above.all()
    return bool(count >= max(Leaps.glitchy_sensors, len(state.sensors) / 2))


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
    for event in (event for event in abrupt if not event.evidence):
        if any(map(proven.get, _about(event))):
            event.evidence = Evidence.TOGETHER


def _outages(state: State, abrupt: list[Event]) -> None:
    """Take zeros in all sensors at once for dropouts, if zero is known to stand for one.

    Otherwise they may be a machine at rest.
    """
    dropouts = [event for event in abrupt if event.reason == REASONS[Flag.DROPOUT]]
    measuring = state.of_kinds(*kinds.AMOUNTS)
    if len(measuring) >= Support.min_outage and any(event.evidence for event in dropouts):
        for event in (event for event in dropouts if not event.evidence):
            zeros = np.nan_to_num(state.values[event.start : event.stop][:, measuring]) == 0
            if zeros.mean(1).max() > Support.outage:
                event.evidence = Evidence.OUTAGE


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
        if overruling:
            state.mark_run(event, 0)
        else:
            ours.append(event)
    state.events = sorted(ours + decisions, key=lambda event: (event.node, event.start))
    bits = {word: flag for flag, word in REASONS.items()} | {"line": Flag.STUCK}
    for event in state.events:
        state.mark_run(event, Flag.SUSPECT if event.action == "keep" else bits[event.reason])
