"""Weigh the odd runs of one sensor against its own history and its related sensors."""

from itertools import pairwise

import numpy as np

from dmpjnet.formats.columns import kinds
from dmpjnet.formats.columns.runs import runs_of
from dmpjnet.restoring.pipeline.series.related import Relation
from dmpjnet.restoring.pipeline.series.state import Event, State
from dmpjnet.restoring.rules.evidence import Evidence, History
from dmpjnet.restoring.rules.flags import ABSENT, FAULTS, REASONS, Flag
from dmpjnet.restoring.thresholds.faults import Spikes
from dmpjnet.restoring.thresholds.verdicts import Disagreement, Impossible, Leaps, Related

_FROZEN = np.uint16(Flag.DROPOUT | Flag.STUCK)


class OddRuns:
    """One sensor's odd runs, which are counted in its readings. Events are counted in steps.

    Args:
        glitchy: Whether most sensors of the file spike both ways.
    """

    def __init__(self, state: State, node: int, relation: Relation | None, glitchy: bool) -> None:
        self.node, self.sensor, self.glitchy = node, state.sensors[node], glitchy
        flags = state.flags[:, node]
        suspected = flags == Flag.SUSPECT
        self.steps = np.flatnonzero((flags & (ABSENT | Flag.TEXT) == 0) & ~suspected)
        self.flags = flags = flags[self.steps]
        runs = sorted(runs_of(flags & _FROZEN != 0) + runs_of(flags & FAULTS & ~_FROZEN != 0))
        # No run reaches across what `suspect` has set aside.
        aside = 1 + np.flatnonzero(np.diff(np.cumsum(suspected)[self.steps]))
        runs = [
            part
            for a, b in runs
            for part in pairwise([a, *aside[(a < aside) & (aside < b)].tolist(), b])
        ]
        after_gaps = 1 + np.flatnonzero(np.diff(self.steps) > 1 + Leaps.max_gap)
        cuts = np.union1d(self.steps.searchsorted(state.clock.cuts), after_gaps)
        self.history = History(state.values[:, node][self.steps], runs, cuts)
        self.related = (
            relation if relation and relation.explained >= Related.min_explained else None
        )
        self.predicted, self.close = np.full(len(flags), np.nan), False
        if self.related:
            self.predicted = self.related.predict(state)[self.steps]
            self.sensor.related = self.related.others[0]
            # Other quantities may share little more than its day, and see nothing of its events.
            twinned = self.related.twins >= Related.twins
            self.close = twinned or self.related.explained >= Disagreement.close

    def event(self, start: int, stop: int) -> tuple[Event, str]:
        """Return a run as an event with its evidence, and the evidence that lacks a witness."""
        bits = int(np.bincount(self.flags[start:stop]).argmax())
        # `screen` suspects ruled lines, shared spikes, and excursions that no other rule found.
        reason, suspected = Flag(bits & FAULTS), bool(bits & Flag.SUSPECT)
        if reason == Flag.OFFSET and suspected and stop - start <= Spikes.max_length:
            reason = Flag.SPIKE
        first, last = self.steps[[start, stop - 1]].tolist()
        event = Event(self.node, first, last + 1, REASONS[reason])
        if suspected and reason == Flag.STUCK:
            event.reason = "line"
        elif self.sensor.kind == kinds.CUMULATIVE:
            told = self.sensor.choice.kind
            event.evidence = Evidence.FALLS if told else self.history.falls(start, stop)
        elif self.sensor.kind != kinds.ANGLE:
            shared = bits == Flag.SPIKE | Flag.SUSPECT
            impossible = self.history.impossible(start, stop)
            evidence = impossible or self._evidence(start, stop, reason, suspected, shared)
            if not impossible and self._may_be_real(start, stop, reason):
                return event, evidence
            event.evidence = evidence
        return event, ""

    def may_fail_with_others(self, start: int, stop: int) -> bool:
        """Tell whether another sensor's fault at the same steps would speak against a run."""
        abrupt = self.sensor.kind in kinds.AMOUNTS and self.history.is_abrupt(start, stop)
        return abrupt and not self._may_be_rest(start, stop)

    def swell(self, start: int, stop: int) -> int:
        """Return the way that a run goes if it may have built up and died away, and else 0."""
        if self.sensor.kind not in kinds.AMOUNTS or (self.flags[start:stop] & _FROZEN).any():
            return 0
        history = self.history
        gradual = {start, stop} & history.cuts or not history.is_abrupt(start, stop)
        return history.direction(start, stop) if gradual else 0

    def _evidence(self, start: int, stop: int, reason: Flag, suspected: bool, shared: bool) -> str:
        """Return what its history or its related sensors say against a run."""
        history, found = self.history, ""
        if history.is_below_zero(start, stop):
            return Evidence.IMPOSSIBLE
        if not suspected or (self.glitchy and shared):
            found = history.leap(start, stop, reason, self.glitchy)
        if found or not self.related or not self._is_seen(start, stop):
            return found
        if suspected and not (shared and history.is_abrupt(start, stop)):
            return ""
        misses = self.related.misses * (Disagreement.shared_factor if shared else 1)
        explained = self.related.explained
        return history.disagreement(start, stop, reason, self.predicted, explained, misses)

    def _may_be_real(self, start: int, stop: int, reason: Flag) -> bool:
        """Tell whether a run may be a sag, a trip or a pause, which no witness rules out."""
        floored = self.history.low < Impossible.floor * (self.history.high - self.history.low)
        plain = reason == Flag.STUCK or (floored and self.history.is_below_zero(start, stop))
        witnessed = self._is_seen(start, stop) and (self.close or plain)
        if self._may_be_rest(start, stop):  # with one edge, it may be the rest that is shifted
            return not (witnessed and reason & _FROZEN)
        has_none = self.glitchy or kinds.is_position(self.sensor.column)
        return stop - start > 1 and not (witnessed or has_none)

    def _is_seen(self, start: int, stop: int) -> bool:
        return bool(np.isnan(self.predicted[start:stop]).mean() <= Disagreement.max_unseen)

    def _may_be_rest(self, start: int, stop: int) -> bool:
        """Tell whether a run may be the state before a machine started, or after it stopped."""
        at_an_end = start == 0 or stop == len(self.steps)
        return at_an_end and (stop - start > 1 or self.history.x[start] == 0)
