"""Split a large network into overlapping groups of related sensors."""

import zlib
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.stats import rankdata

from dmpjnet.restoring.pipeline.series.state import State
from dmpjnet.restoring.thresholds.estimates import Windows

_SKETCH = 250  # numbers that sum up a sensor's series
_NEARBY = 4  # groups on each side, from which a group takes its context


class Group(NamedTuple):
    """Sensors that are restored together. Those that are not `targets` only give context."""

    nodes: list[int]
    targets: set[int]


def groups_of(state: State, nodes: Sequence[int]) -> list[Group]:
    """Make each of `nodes` the target of one group. Neither their order nor their units matter."""
    signatures, sketches = {}, {}
    for node, x, ranks in _ranked(state, nodes):
        signatures[node] = zlib.crc32(ranks.tobytes())
        if len(nodes) > Windows.max_ungrouped:
            middle = (1 + np.isfinite(x).sum()) / 2
            sketches[node] = _sketch(np.where(np.isnan(x), 0, ranks - middle))
    # Denoising draws random probes by position, so the order must follow from the readings alone.
    ordered = np.array(sorted(nodes, key=signatures.__getitem__))
    if len(nodes) <= Windows.max_ungrouped:
        return [Group(ordered.tolist(), set(nodes))] if nodes else []
    points = np.stack([sketches[node] for node in ordered])
    leaves, groups = _halved(points, np.arange(len(points))), []
    for index, leaf in enumerate(leaves):
        around = np.concatenate(leaves[max(0, index - _NEARBY) : index + _NEARBY + 1])
        outside = np.setdiff1d(around, leaf)
        likeness = np.abs(points[outside] @ points[leaf].T).max(1)
        members = np.union1d(leaf, outside[np.argsort(-likeness, kind="stable")[: Windows.context]])
        groups.append(Group(ordered[members].tolist(), set(ordered[leaf].tolist())))
    return groups


def _ranked(state: State, nodes: Sequence[int]) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
    """Yield each sensor with its first readings and their ranks. Many at once rank faster."""
    for first in range(0, len(nodes), Windows.group):
        batch = nodes[first : first + Windows.group]
        series = np.stack([state.readings(node, Windows.steps) for node in batch])
        ranks = rankdata(np.nan_to_num(series, nan=np.inf), axis=1)
        yield from zip(batch, series, ranks, strict=True)


def _sketch(centred: np.ndarray) -> np.ndarray:
    """Return a short unit vector, so that products of two are about the sensors' correlation."""
    sums = np.add.reduceat(centred, np.arange(0, len(centred), -(-len(centred) // _SKETCH)))
    return sums / (np.linalg.norm(sums) or 1)


def _halved(points: np.ndarray, members: np.ndarray) -> list[np.ndarray]:
    """Cut along the direction in which the sensors differ most, until the parts are small."""
    count = -(-len(members) // Windows.group)
    if count == 1:
        return [members]
    centred = points[members] - points[members].mean(0)
    along = centred @ np.linalg.eigh(centred.T @ centred)[1][:, -1]
    order = np.argsort(along * np.sign(along[0] or 1), kind="stable")
    halves = np.split(members[order], [len(members) * (count // 2) // count])
    return [leaf for half in halves for leaf in _halved(points, half)]
