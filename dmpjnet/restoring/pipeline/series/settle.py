"""The pipeline's last step: decide which cells take their estimate, and flag them."""

from collections import defaultdict
from itertools import compress

import numpy as np

from dmpjnet.formats.columns import kinds
from dmpjnet.formats.columns.runs import run_sums
from dmpjnet.restoring.pipeline.series.related import relations
from dmpjnet.restoring.pipeline.series.state import Event, State
from dmpjnet.restoring.rules.flags import ABSENT, FAULTS, REASONS, UNTRUE, Flag
from dmpjnet.restoring.thresholds.estimates import Constraints
from dmpjnet.restoring.thresholds.verdicts import Related


def leave_ends(state: State) -> None:
    """Drop the estimate long before a sensor's first reading and after its last, unless related
    sensors have readings then. It may not have been there at all.
    """
    ends = {}
    for node, sensor in enumerate(state.sensors):
        steps = np.flatnonzero(state.flags[:, node] & ABSENT == 0)
        if sensor.kind not in (kinds.LABEL, kinds.EMPTY) and len(steps):
            waits = np.sort(np.diff(steps, prepend=steps[0]))
            usual = waits[: 1 - Constraints.usual_gaps].max(initial=Constraints.long_gap)
            longest = max(usual, Constraints.end_waits * np.median(waits))
            if max(steps[0], len(state.values) - 1 - steps[-1]) > longest:
                ends[node] = steps[0], steps[-1] + 1, longest
    for node, relation in relations(state, list(ends), for_gaps=True):
        (start, stop, longest), unseen = ends[node], np.ones(len(state.values), bool)
        witnesses = [] if state.adjacency is None else [*np.flatnonzero(state.adjacency[node])]
        # Strong noise leaves little of the relation between sensors of one quantity.
        twinned = relation and relation.twins >= Related.twins
        if relation and relation.explained > (0 if twinned else Constraints.end_explained):
            shares = relation.influence / relation.influence.sum()
            witnesses += compress(relation.others, shares >= Constraints.end_influence)
        for other in witnesses:
            unseen &= np.isnan(state.readings(other))
        unseen[start:stop] = False
        if (dropped := run_sums(unseen) > longest).any():
            state.restored[:, node] = np.where(dropped, np.nan, state.restored[:, node])
            state.sensors[node].partial = True


def settle(state: State, fill_gaps: bool = True, max_gap: int | None = None) -> None:
    """Turn the estimates into the final values, errors and flags.

    Faults are replaced or emptied, as their events say, and gaps are filled with `fill_gaps`. Runs
    over `max_gap` steps are left empty. Suspects stay as they are.
    """
    state.changed = state.grids.new(len(state.sensors), bool, False)
    events = defaultdict(list)
    for event in state.events:
        events[event.node].append(event)
    for node, sensor in enumerate(state.sensors):
        old, flags, x = state.values[:, node], state.flags[:, node], state.readings(node)
        new, error = state.restored[:, node], state.error[:, node]
        true, suspect = ~np.isnan(x), flags & Flag.SUSPECT != 0
        untrue, unwanted = (flags & UNTRUE != 0) & ~suspect, np.zeros(len(x), bool)
        for event in events[node]:
            run = slice(event.start, event.stop)
            _measure(event, np.where(flags[run] & ABSENT, np.nan, old[run]), new[run])
            unwanted[run] = event.action == "empty"
        new = _among_suspects(old, new, suspect, untrue, events[node])
        wanted = flags & (FAULTS | ABSENT if fill_gaps else FAULTS) != 0
        lengths, estimated = run_sums(untrue), ~np.isnan(new) & ~unwanted
        filled = wanted & estimated & (max_gap is None or lengths <= max_gap)
        denoised = true & estimated & (new != x) & sensor.denoised
        emptied = wanted & ~filled & ~np.isnan(old)
        std = x[true].std() if true.any() else 0.0
        vague = run_sums(untrue, error) > Constraints.vague * std * lengths
        flags[filled & (vague | (lengths > Constraints.long_gap))] |= np.uint16(Flag.GUESS)
        flags[denoised] |= np.uint16(Flag.NOISE)
        flags[untrue & ~filled & (flags != Flag.TEXT)] |= np.uint16(Flag.UNFILLED)
        as_read = np.nan if sensor.kind == kinds.LABEL else 0.0
        state.restored[:, node] = np.select([filled | denoised, emptied], [new, np.nan], old)
        cases = [filled | denoised, true | suspect]
        state.error[:, node] = np.select(cases, [error, as_read], np.nan)
        state.flags[:, node], state.changed[:, node] = flags, filled | denoised | emptied
        sensor.noise *= denoised.any()
        for event in events[node]:
            if event.action == "mend" and not filled[event.start : event.stop].any():
                event.action = "empty"


def _among_suspects(
    old: np.ndarray, new: np.ndarray, suspect: np.ndarray, untrue: np.ndarray, events: list[Event]
) -> np.ndarray:
    """Fill gaps inside suspects at their level. The estimate would cut a hole into them."""
    if not (suspect.any() and untrue.any()):
        return new
    kept, shifted = np.zeros((2, len(old)), bool)
    for event in (event for event in events if event.action == "keep"):
        run = slice(event.start, event.stop)
        kept[run] = suspect[run].sum() >= Constraints.lasting
        shifted[run] = event.reason == REASONS[Flag.OFFSET]
    # A shift goes on across the faults inside it, and up to an end of the record.
    gaps, readings = np.flatnonzero(untrue), np.flatnonzero(~untrue)
    shifted[gaps] = np.interp(gaps, readings, shifted[readings]) == 1
    inside, at = np.flatnonzero(untrue & (kept | shifted)), np.flatnonzero(suspect)
    course, result = np.nan_to_num(new) * shifted, new.copy()
    level = course[inside] + np.interp(inside, at, (old - course)[at])
    result[inside] = level.clip(old[at].min(), old[at].max()) + 0 * new[inside]  # NaN stays
    return result


def _measure(event: Event, readings: np.ndarray, estimate: np.ndarray) -> None:
    if not np.isnan(readings).all():
        furthest = np.nanargmax(np.abs(readings - np.nan_to_num(estimate)))
        event.reading, event.size = readings[furthest], readings[furthest] - estimate[furthest]
