"""Flag the faults that the rules have missed, with the detector of `universal`."""

from collections.abc import Callable
from itertools import pairwise

import numpy as np

from dmpjnet.networks.series.universal.network import UniversalSeries
from dmpjnet.pipeline import jobs
from dmpjnet.restoring.series.groups import STEPS, Group, groups_of
from dmpjnet.restoring.series.work import Work
from dmpjnet.screening import kinds
from dmpjnet.screening.flags import UNTRUE, Flag
from dmpjnet.screening.runs import runs_of
from dmpjnet.screening.spikes import LONGEST_BURST

_MARGIN = 250  # steps on either side of a stretch that only show its surroundings
_FEWEST = 40  # readings; with fewer, nothing is known to be usual


def detect(
    work: Work,
    network: UniversalSeries,
    adjacency: np.ndarray | None,
    advance: Callable[[float], None],
) -> None:
    """Set flags in `work`. `advance` hears of each share of the whole that is done."""
    watched = [n for n, s in enumerate(work.sensors) if s.kind in (kinds.CONTINUOUS, kinds.COUNT)]
    steps = work.grids.steps
    found: list[tuple[int, int, int]] = []
    count = 1 + max(0, -(-(steps - STEPS) // (STEPS - 2 * _MARGIN)))
    edges = [0, *(_MARGIN + (steps - 2 * _MARGIN) * k // count for k in range(1, count)), steps]

    def search(group: Group) -> None:
        series = work.grids.new(len(group.nodes))
        for column, node in enumerate(group.nodes):
            series[:, column] = work.true(node)
        for start, stop in pairwise(edges):
            first = max(0, start - _MARGIN)
            window = np.ascontiguousarray(series[first : stop + _MARGIN].T)
            varied = np.fmax.reduce(window, 1) > np.fmin.reduce(window, 1)
            if (usable := varied & (np.isfinite(window).sum(1) >= _FEWEST)).any():
                nodes = np.array(group.nodes)[usable]
                links = None if adjacency is None else adjacency[np.ix_(nodes, nodes)]
                false = network.false_readings(window[usable], links)[
                    :, start - first : stop - first
                ]
                for node, row in zip(nodes.tolist(), false, strict=True):
                    found.extend(
                        (node, start + a, start + b) for a, b in runs_of(row) if node in group.own
                    )
            advance(len(group.own) / len(watched) / count)

    jobs.run_all(search, groups_of(work, watched))
    # Only now, so that no group sees what another has flagged.
    for node, start, stop in found:
        if not any(start < end and begin < stop for begin, end in work.sensors[node].excused):
            flags = work.flags[start:stop, node]
            reason = _reason(work.values[start:stop, node])
            work.flags[start:stop, node] = np.where(flags & UNTRUE, flags, reason)


def _reason(run: np.ndarray) -> Flag:
    if not run.any():
        return Flag.DROPOUT
    if len(run) > 3 and np.mean(run[1:] == run[:-1]) > 0.9:
        return Flag.STUCK
    return Flag.SPIKE if len(run) <= LONGEST_BURST else Flag.OFFSET
