"""The forms a graph comes in, and how each is matched to a signal's sensors."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from dmpjnet import graphs
from dmpjnet.changing import Edges, GraphSequence
from dmpjnet.errors import DmpjnetError, some
from dmpjnet.formats.containers.cells import loosely

LENGTH_NAMES = ("cost", "dist", "length", "km", "miles", "meters", "metres")
DENSE_SHARE = 0.9  # of the off-diagonal entries, as distances are hardly ever zero
LARGEST_WEIGHT = 10  # a sparse graph with larger values may hold the lengths of roads
#: The shares of triangles that break the inequality: at most for distances, at least for weights.
_BROKEN_IN_DISTANCES, _BROKEN_IN_WEIGHTS = 0.01, 0.03
_DISTANCE_RATIO = 4  # largest over smallest; within a narrow range, weights obey the inequality too
_DESCRIPTIONS = {
    "adjacency": "adjacency matrix",
    "distances": f"distance matrix, {graphs.NEIGHBOURS} nearest neighbours",
    "coordinates": f"coordinates, {graphs.NEIGHBOURS} nearest neighbours",
    "lat-lon": f"latitude and longitude, {graphs.NEIGHBOURS} nearest neighbours",
}
_Lengths = Callable[[np.ndarray], np.ndarray]  # of (2, E) pairs of nodes


class StaticGraph:
    """A graph that is the same at every step. A `ChangingGraph` answers the same questions."""

    def weights(self, nodes: int, ids: list[str] | None) -> tuple[csr_array, str]:
        """The directed weights in the order of the signal's sensors, and their origin."""
        raise NotImplementedError

    def sequence(
        self, nodes: int, ids: list[str] | None, steps: int, times: np.ndarray | None
    ) -> None:
        """It has no graph for each step."""


@dataclass(frozen=True)
class NodeTable(StaticGraph):
    """A graph given by one row for each node: a square matrix, dense or sparse, or coordinates."""

    path: Path
    kind: str
    values: Any
    ids: list[str] | None = None
    note: str = ""

    @property
    def nodes(self) -> int:
        """The number of nodes that the file describes."""
        return self.values.shape[0]

    def weights(self, nodes: int, ids: list[str] | None) -> tuple[csr_array, str]:
        numbered = [str(node) for node in range(self.nodes)]
        named = self.ids if self.ids and set(self.ids) != set(numbered) else None
        place = {name: row for row, name in enumerate(self.ids or numbered)}
        if ids and all(name in place for name in ids):
            order = [place[name] for name in ids]
        elif ids and named and ids != [str(node) for node in range(len(ids))]:
            raise DmpjnetError(
                f"{self.path} lacks the sensors {some(n for n in ids if n not in place)}; its "
                f"ids are like {some(named)}. Use the same ids in both."
            )
        elif nodes == self.nodes:
            order = list(range(nodes))
        else:
            raise DmpjnetError(
                f"{self.path} has {self.nodes:,} nodes, but the signal has {nodes:,}. Use the "
                "graph that belongs to it, or check --layout and --index."
            )
        try:
            return self._adjacency(order), _DESCRIPTIONS[self.kind] + self.note
        except DmpjnetError as error:
            raise DmpjnetError(f"{self.path}: {error}") from error

    def _adjacency(self, order: list[int]) -> csr_array:
        if self.kind in ("coordinates", "lat-lon"):
            on_earth = self.kind == "lat-lon"
            return graphs.from_coordinates(self.values[order], geographic=on_earth, sparse=True)
        matrix = graphs.entries(self.values, self.kind).tocsr()[order][:, order]
        if self.kind == "adjacency":
            matrix.data[np.isnan(matrix.data)] = 0
            return graphs.from_adjacency(matrix, directed=True, sparse=True)
        if not _is_sparse(matrix.nnz, len(order)):
            distances = matrix.toarray()
            nearest = graphs.from_distances(distances, sparse=True)
            return _the_shorter_way(nearest, lambda ends: distances[tuple(ends)])
        # Sensors can share a spot, but where most distances are 0, it stands for 'no road'.
        roads, listed = matrix.data > 0, matrix.tocoo()
        ends, lengths = np.stack(listed.coords)[:, roads], listed.data[roads]
        nearest = graphs.nearest(ends, lengths, len(order), graphs.NEIGHBOURS)
        return _the_shorter_way(nearest, _lookup(ends, lengths, len(order)))


@dataclass(frozen=True)
class EdgeList(StaticGraph):
    """A graph given by pairs of indices or of sensor ids, with weights, distances or neither.

    `ends` is (E, 2), and holds places in `names`.
    """

    path: Path
    kind: str
    names: list[str]
    ends: np.ndarray
    values: np.ndarray | None = None
    note: str = ""

    @property
    def nodes(self) -> int:
        """The number of nodes that have an edge."""
        return len(self.names)

    def weights(self, nodes: int, ids: list[str] | None) -> tuple[csr_array, str]:
        graphs.check_size(nodes, self.path)
        whole, origin = self.split([np.arange(len(self.ends))], nodes, ids)
        return whole.mean(sparse=True), origin

    def split(
        self, groups: Iterable[np.ndarray], nodes: int, ids: list[str] | None
    ) -> tuple[GraphSequence, str]:
        """A graph for each group of rows, and what they were made from."""
        place, origin = self._places(nodes, ids)
        ends = np.array([place.get(name, -1) for name in self.names])[self.ends.T]
        kept = (ends >= 0).all(0)
        if not kept.any():
            raise DmpjnetError(
                f"{self.path}: no edge joins two of the signal's sensors. Name the columns of the "
                "two ends from,to."
            )
        if not kept.all():
            origin += f", without {np.sum(~kept):,} edges to sensors that the signal lacks"
        values = np.ones(len(kept)) if self.values is None else self.values
        ways: dict[str, None] = {}

        def graph(rows: np.ndarray) -> Edges:
            if self.kind == "edges" or self.values is None:
                return Edges.of(ends[:, rows], values[rows], nodes)
            weights, how = from_lengths(ends[:, rows], values[rows], nodes)
            ways[how] = None
            return Edges.of_matrix(weights)

        try:
            made = GraphSequence(graph(rows[kept[rows]]) for rows in groups)
        except DmpjnetError as error:
            raise DmpjnetError(f"{self.path}: {error}") from error
        return made, ", ".join([origin, *ways]) + self.note

    def _places(self, nodes: int, ids: list[str] | None) -> tuple[dict[str, int], str]:
        named = set(self.names)
        by_id = {name: node for node, name in enumerate(ids or ())}
        loose = {loosely(name): node for name, node in by_id.items()}
        by_id |= {end: loose[loosely(end)] for end in named - set(by_id) if loosely(end) in loose}
        if named <= set(by_id):
            return by_id, "edge list by sensor id"
        for first in (0, 1):
            by_index = {str(node + first): node for node in range(nodes)}
            if named <= set(by_index):
                return by_index, f"edge list by index from {first}"
        if len(named & set(by_id)) > nodes / 2:
            return by_id, "edge list by sensor id"
        sensors = f"the sensors are {some(ids)}" if ids else "the signal has no ids"
        raise DmpjnetError(
            f"{self.path} joins nodes such as {some(sorted(named - set(by_id), reverse=True))}, "
            f"but {sensors}. Use the signal's ids or indices from 0 to {nodes - 1}, or list the "
            "signal's ids in a file for --ids."
        )


def from_lengths(edges: np.ndarray, lengths: np.ndarray, nodes: int) -> tuple[csr_array, str]:
    """Directed weights from (2, E) edges and their lengths, and how they were made."""
    listed = graphs.from_edge_index(edges, nodes=nodes, sparse=True)
    # A list of all pairs is a matrix of distances, and says nothing but by its lengths.
    all_pairs = nodes > graphs.NEIGHBOURS + 1 and listed.nnz == nodes * (nodes - 1)
    if not all_pairs and listed.nnz <= 2 * graphs.NEIGHBOURS * nodes:
        roads = edges[:, ~np.isinf(lengths)]
        weights = graphs.from_edge_index(roads, nodes=nodes, directed=True, sparse=True)
        return weights, "unweighted as its values are distances"
    zeros = np.unique(edges[:, lengths == 0], axis=1).shape[1]
    if all_pairs and _is_sparse(nodes**2 - zeros, nodes):  # as in a matrix, they mean 'no road'
        edges, lengths = edges[:, lengths != 0], lengths[lengths != 0]
    length_of, ends = _lookup(edges, lengths, nodes), np.stack(listed.nonzero())
    shorter = np.fmin(length_of(ends), length_of(ends[::-1]))
    nearest = graphs.nearest(ends, shorter, nodes, graphs.NEIGHBOURS)
    return _the_shorter_way(nearest, length_of), f"{graphs.NEIGHBOURS} nearest neighbours"


def matrix_kind(path: Path, matrix: Any) -> str:
    """Whether a square matrix, dense or sparse, holds weights or distances."""
    listed = graphs.entries(matrix, "adjacency")
    if np.isinf(listed.data).any():
        return "distances"
    listed.data = others = np.nan_to_num(listed.data)
    others = others[others != 0]
    if listed.diagonal().any() or len(np.unique(others)) <= 1 or others.min() < 0:
        return "adjacency"
    if _is_sparse(len(others), listed.shape[0]):
        if others.max() <= LARGEST_WEIGHT:
            return "adjacency"
    else:
        known = listed.toarray()
        # Distances obey the triangle inequality; weights have no reason to.
        a, b, c = np.random.RandomState(0).randint(len(known), size=(3, 5000))
        broken = np.mean(known[a, c] > 1.001 * (known[a, b] + known[b, c]))
        wide = others.max() > min(1, _DISTANCE_RATIO * others.min())
        if broken < _BROKEN_IN_DISTANCES and wide:
            return "distances"
        if broken > _BROKEN_IN_WEIGHTS and others.max() <= 1:
            return "adjacency"
    raise DmpjnetError(
        f"{path} may hold weights (large is close) or distances (large is far). Add --graph-kind "
        "adjacency or --graph-kind distances."
    )


def _lookup(ends: np.ndarray, lengths: np.ndarray, nodes: int) -> _Lengths:
    """From (2, E) edges. A repeated one has its least length, and an absent one is infinite."""
    cells = np.append(np.ravel_multi_index(tuple(ends), (nodes, nodes)), nodes**2)
    lengths = np.append(lengths, np.inf)
    order = np.lexsort((lengths, cells))

    def length_of(pairs: np.ndarray) -> np.ndarray:
        wanted = np.ravel_multi_index(tuple(pairs), (nodes, nodes))
        found = order[np.searchsorted(cells[order], wanted)]
        return np.where(cells[found] == wanted, lengths[found], np.inf)

    return length_of


def _the_shorter_way(adjacency: csr_array, length_of: _Lengths) -> csr_array:
    """Point each edge in the direction in which it is shorter, or both ways if neither is."""
    ends = np.stack(adjacency.nonzero())
    there, back = (np.fmin(length_of(x), np.inf) for x in (ends, ends[::-1]))  # NaN is no road
    kept = ends[:, (there < back) | np.isclose(there, back)]
    return graphs.from_edge_index(kept, nodes=adjacency.shape[0], directed=True, sparse=True)


def _is_sparse(entries: int, nodes: int) -> bool:
    return entries < DENSE_SHARE * nodes * (nodes - 1)
