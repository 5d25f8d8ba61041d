"""The `detect` stage: flag the odd runs that the rules have missed, with the learned detector."""

from itertools import pairwise

import numpy as np
import torch
from scipy import ndimage

from dmpjnet.formats.columns import kinds
from dmpjnet.formats.columns.runs import runs_of
from dmpjnet.restoring import parallel
from dmpjnet.restoring.networks.series import features
from dmpjnet.restoring.networks.series.detector import Detector
from dmpjnet.restoring.pipeline.series.groups import Group, groups_of
from dmpjnet.restoring.pipeline.series.state import State
from dmpjnet.restoring.rules.flags import UNTRUE, Flag
from dmpjnet.restoring.thresholds.estimates import Windows
from dmpjnet.restoring.thresholds.faults import Detection, Spikes


def detect(state: State, detector: Detector) -> None:
    """Flag faults among the continuous sensors and the counts, a window of a group at a time."""
    watched = state.of_kinds(kinds.CONTINUOUS, kinds.COUNT)
    windows = [bounds for segment in state.clock.segments for bounds in _windows(segment)]
    advance = state.progress("detecting")
    found: list[tuple[int, int, int]] = []

    def search(group: Group) -> None:
        series = state.grids.new(len(group.nodes))
        for column, node in enumerate(group.nodes):
            series[:, column] = state.readings(node)
        for first, start, stop, last in windows:
            window = np.ascontiguousarray(series[first:last].T)
            varied = np.fmax.reduce(window, 1) > np.fmin.reduce(window, 1)
            if (usable := varied & (np.isfinite(window).sum(1) >= Detection.min_readings)).any():
                nodes = np.array(group.nodes)[usable].tolist()
                false = false_readings(detector, window[usable], state.links(nodes))
                for node, row in zip(nodes, false[:, start - first : stop - first], strict=True):
                    runs = runs_of(row) if node in group.targets else []
                    found.extend((node, start + a, start + b) for a, b in runs)
            advance(len(group.targets) / len(watched) / len(windows))

    parallel.run_all(search, groups_of(state, watched))
    # Only now, so that no group sees what another has flagged.
    for node, start, stop in found:
        if not state.sensors[node].excuses(start, stop):
            flags, reason = state.flags[start:stop, node], _reason(state.values[start:stop, node])
            state.flags[start:stop, node] = np.where(flags & UNTRUE, flags, reason)


def _windows(segment: slice) -> list[tuple[int, int, int, int]]:
    """Return where each window starts, where the part that it decides starts, and their ends."""
    first, last, margin = segment.start, segment.stop, Detection.margin
    count = 1 + max(0, -(-(last - first - Windows.steps) // (Windows.steps - 2 * margin)))
    inner = (first + margin + (last - first - 2 * margin) * k // count for k in range(1, count))
    edges = pairwise([first, *inner, last])
    return [(max(first, a - margin), a, b, min(last, b + margin)) for a, b in edges]


def false_readings(
    detector: Detector, series: np.ndarray, adjacency: np.ndarray | None
) -> np.ndarray:
    """Mark the runs of a (node, time) series that the detector is sure enough are false."""
    batches = detector.batches(features.for_detector(series, adjacency), series.shape[1])
    with torch.no_grad():
        logits = torch.cat([detector.logits(batch) for batch in batches]).cpu().numpy()
    runs = ndimage.label((logits > 0) & ~np.isnan(series), [[0, 0, 0], [1, 1, 1], [0, 0, 0]])[0]
    lengths, ends = np.bincount(runs.ravel()), (Detection.single_logit, Detection.long_logit)
    needed = np.interp(lengths, [1, Detection.long_run], ends)
    return (np.bincount(runs.ravel(), logits.ravel()) > needed * lengths)[runs] & (runs > 0)


def _reason(run: np.ndarray) -> Flag:
    if not run.any():
        return Flag.DROPOUT
    if len(run) >= Detection.min_stuck and np.mean(run[1:] == run[:-1]) > Detection.stuck_repeats:
        return Flag.STUCK
    return Flag.SPIKE if len(run) <= Spikes.max_length else Flag.OFFSET
