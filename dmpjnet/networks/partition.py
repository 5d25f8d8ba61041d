"""Cut a graph into overlapping parts, and weigh their estimates of a node."""

import math
from collections.abc import Iterator

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components, dijkstra

_CORE = 0.75  # of a part's nodes are its own, and the rest are borrowed from around them
_LEAST_TIE = 1e-6  # an edge is at most this much weaker than the only edge between two nodes
_LEAST_WEIGHT = 1e-6  # so that a hub, of whose edges no part holds much, still has an estimate


def cut(adjacency: csr_array, size: int) -> list[np.ndarray]:
    """Parts of at most `size` nodes, each ascending, that cover an undirected graph.

    The graph is halved until the pieces are small enough, and each then grows along its edges.
    """
    nodes, ties = adjacency.shape[0], adjacency.tocoo(copy=True)
    # Against the degrees of its ends, an edge to a hub is weak, and so is no short cut.
    roots = np.sqrt(adjacency.sum(1))
    ties.data = np.maximum(ties.data / roots[ties.row] / roots[ties.col], _LEAST_TIE)
    ties, count = ties.tocsr(), math.ceil(nodes / math.ceil(_CORE * size))
    return [_grown(core, ties, size) for core in _cores(np.arange(nodes), ties, count)]


def blend_weights(adjacency: csr_array, parts: list[np.ndarray]) -> np.ndarray:
    """The weight of each node of each part, end to end. Those of a node add up to 1.

    A part counts by the square of the share of a node's edges that it holds, so little at its rim.
    """
    members, degrees = np.concatenate(parts), adjacency.sum(1)
    held = np.concatenate([adjacency[part][:, part].sum(1) for part in parts])
    weights = (held / np.where(degrees > 0, degrees, 1)[members]) ** 2 + _LEAST_WEIGHT
    return weights / np.bincount(members, weights)[members]


def _cores(nodes: np.ndarray, ties: csr_array, count: int) -> Iterator[np.ndarray]:
    """So many disjoint pieces of like size. `ties` are those among `nodes`."""
    if count == 1:
        yield nodes
        return
    border = len(nodes) * (count // 2) // count
    _, components = connected_components(ties, directed=False)
    # The largest come first, and only the one across the border is cut.
    order = np.lexsort((components, -np.bincount(components)[components]))
    across = components[order] == components[order[border]]
    order[across] = order[across][_end_to_end(ties[order[across]][:, order[across]])]
    for half, share in zip(np.split(order, [border]), (count // 2, (count + 1) // 2), strict=True):
        yield from _cores(nodes[half], ties[half][:, half], share)


def _end_to_end(ties: csr_array) -> np.ndarray:
    """The nodes of a connected graph, from one of two that are far apart to the other."""
    lengths = csr_array((1 / ties.data, ties.indices, ties.indptr), ties.shape)
    from_one = dijkstra(lengths, indices=dijkstra(lengths, indices=0).argmax())
    from_other = dijkstra(lengths, indices=from_one.argmax())
    return np.argsort(from_one - from_other, kind="stable")


def _grown(part: np.ndarray, ties: csr_array, size: int) -> np.ndarray:
    """With its neighbours, ring by ring, and of the last ring those that are tied to it most."""
    while len(part) < size:
        rows = ties[part]
        outside = ~np.isin(rows.indices, part)
        if not outside.any():
            break
        ring, which = np.unique(rows.indices[outside], return_inverse=True)
        order = np.argsort(-np.bincount(which, rows.data[outside]), kind="stable")
        part = np.append(part, ring[order[: size - len(part)]])
    return np.sort(part)
