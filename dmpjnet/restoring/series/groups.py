"""Split a large network into overlapping groups of related sensors."""

import zlib
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.stats import rankdata

from dmpjnet.restoring.series.work import Work

#: The steps that are worked on at once. With the size of a group, this bounds memory.
STEPS = 2000
_WHOLE, _LARGEST, _LENT = 400, 320, 40
_SKETCH, _NEARBY = 250, 4


class Group(NamedTuple):
    """Sensors that are restored together. Those that are not its `own` only lend to the rest."""

    nodes: list[int]
    own: set[int]


def groups_of(work: Work, nodes: Sequence[int]) -> list[Group]:
    """Groups that own each of `nodes` once. Neither the columns' order nor their units matter."""
    signatures, sketches = {}, {}
    for node in nodes:
        x = work.true(node)[:STEPS]
        ranks = rankdata(np.nan_to_num(x, nan=np.inf))
        signatures[node] = zlib.crc32(ranks.tobytes())
        if len(nodes) > _WHOLE:
            sketches[node] = _sketch(
                np.where(np.isnan(x), 0, ranks - (1 + np.isfinite(x).sum()) / 2)
            )
    # The fit draws random probes by position, so the order must follow from the readings alone.
    ordered = np.array(sorted(nodes, key=signatures.__getitem__))
    if len(nodes) <= _WHOLE:
        return [Group(ordered.tolist(), set(nodes))] if nodes else []
    points = np.stack([sketches[node] for node in ordered])
    leaves, groups = _halved(points, np.arange(len(points))), []
    for index, leaf in enumerate(leaves):
        around = np.concatenate(leaves[max(0, index - _NEARBY) : index + _NEARBY + 1])
        outside = np.setdiff1d(around, leaf)
        likeness = np.abs(points[outside] @ points[leaf].T).max(1)
        members = np.union1d(leaf, outside[np.argsort(-likeness, kind="stable")[:_LENT]])
        groups.append(Group(ordered[members].tolist(), set(ordered[leaf].tolist())))
    return groups


def _sketch(centred: np.ndarray) -> np.ndarray:
    """A short unit vector, so that products of two are about the sensors' correlation."""
    sums = np.add.reduceat(centred, np.arange(0, len(centred), -(-len(centred) // _SKETCH)))
    return sums / (np.linalg.norm(sums) or 1)


def _halved(points: np.ndarray, members: np.ndarray) -> list[np.ndarray]:
    """Cut along the direction in which the sensors differ most, until the parts are small."""
    count = -(-len(members) // _LARGEST)
    if count == 1:
        return [members]
    centred = points[members] - points[members].mean(0)
    along = centred @ np.linalg.eigh(centred.T @ centred)[1][:, -1]
    order = np.argsort(along * np.sign(along[0] or 1), kind="stable")
    halves = np.split(members[order], [len(members) * (count // 2) // count])
    return [leaf for half in halves for leaf in _halved(points, half)]
