"""Graphs that are handed over in Python. Each library's is known by its attributes."""

import math
import os
from dataclasses import dataclass
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from dmpjnet import graphs
from dmpjnet.errors import DmpjnetError
from dmpjnet.formats.containers import cells
from dmpjnet.formats.graphs.forms import LENGTH_NAMES, NodeTable, StaticGraph, from_lengths

#: Correlations of edges' values with their lengths. At the first they are those, rescaled. From
#: the second they may be lengths of another kind, such as by road.
_SAME, _GROWING = 1 - 1e-6, 0.5
_ROUNDING = 1e-5  # relative; the edges of a lattice differ by less in single precision


def node_count(graph: Any) -> int | None:
    """The nodes of a graph that states their number, which a list of edges does not."""
    if hasattr(graph, "edge_index"):
        return graph.num_nodes if {"num_nodes", "x", "pos"} & set(graph.keys()) else None
    if hasattr(graph, "number_of_nodes"):
        return graph.number_of_nodes()
    if _is_edges_and_weights(graph):
        return None
    shape = _shape(graph if hasattr(graph, "shape") else getattr(graph, "W", graph))
    return shape[0] if len(shape) == 2 and shape[0] == shape[1] else None


@dataclass(frozen=True)
class GraphObject(StaticGraph):
    """A graph in memory, with the user's word on what it holds. It answers as a file's does."""

    graph: Any
    kind: str | None

    @property
    def nodes(self) -> int:
        """The nodes that it states, or else those that its edges need."""
        return node_count(self.graph) or weights_of(self.graph, kind=self.kind)[0].shape[0]

    def weights(self, nodes: int, ids: list[str] | None) -> tuple[csr_array, str]:
        return weights_of(self.graph, nodes, ids, self.kind)


def is_several(graph: Any) -> bool:
    """Whether this is a (time, node, node) array, or a list of graphs."""
    if not isinstance(graph, list | tuple):
        return len(getattr(graph, "shape", ())) == 3
    if not graph or not _is_graph(graph[0]):
        return False
    # Or it is an edge_index with its weights, which may be a column.
    return len(graph) != 2 or (_is_graph(graph[1]) and not _is_column(graph[1]))


def _is_graph(item: Any) -> bool:
    """Whether an item of a list is a whole graph, and not a row of numbers."""
    if isinstance(item, list | tuple):
        return bool(item) and len(_shape(item[0])) > 0
    known = any(hasattr(item, name) for name in ("edge_index", "number_of_nodes", "W"))
    is_file = isinstance(item, str | os.PathLike) and bool(Path(item).suffix)
    return known or is_file or len(getattr(item, "shape", ())) == 2


def _is_column(item: Any) -> bool:
    row = _shape(item[0]) if isinstance(item, list | tuple) else getattr(item, "shape", ())[1:]
    return tuple(row) == (1,)


def weights_of(
    graph: Any, nodes: int | None = None, ids: list[str] | None = None, kind: str | None = None
) -> tuple[csr_array, str]:
    """Read a matrix, an `edge_index`, that with its weights, or a PyG, networkx or PyGSP graph.

    `nodes` and `ids` are those of the signal that it is for, if there is one. `kind` is the
    user's `graph_kind`, which says whether the values are weights or distances.

    Returns:
        The weights, which keep the direction of the edges, and what they were made from.
    """
    count, far = node_count(graph), None if kind is None else kind.endswith("distances")
    if hasattr(graph, "number_of_nodes"):
        return _from_networkx(graph, nodes, ids, far), "the networkx graph"
    if hasattr(graph, "edge_index"):
        _check_count(count, nodes)
        return _from_pyg(graph, nodes or count, far), "the PyG graph"
    if _is_edges_and_weights(graph):
        return _from_edges(graph[0], graph[1], nodes, far), "the given edges"
    form = "distances" if far else "adjacency"
    if hasattr(graph, "columns") and count and set(graph.index) == set(graph.columns):
        names = [cells.identifier(label) for label in graph.index]
        table = NodeTable(Path("The graph"), form, graph[graph.index].to_numpy(), names)
        if ids and set(ids) <= set(names):
            return table.weights(len(ids), ids)[0], "the given matrix"
    matrix = graph if hasattr(graph, "shape") else getattr(graph, "W", graph)
    if _shape(matrix)[:1] == (2,) and (count is None or nodes not in (None, count)):
        return _from_edges(matrix, None, nodes, far), "the given edges"
    if far:
        table = NodeTable(Path("The graph"), form, graphs.entries(matrix, "distance matrix"))
        matrix, origin = table.weights(table.nodes, None)
    else:
        origin = "the given matrix" if matrix is graph else "the PyGSP graph"
    weights = graphs.from_adjacency(matrix, directed=True, sparse=True)
    _check_count(weights.shape[0], nodes)
    return weights, origin


def _shape(graph: Any) -> tuple[int, ...]:
    try:
        return tuple(graph.shape) if hasattr(graph, "shape") else np.shape(graph)
    except ValueError:
        raise DmpjnetError(
            "The graph's rows differ in length. Pass a square matrix, a (2, E) edge_index, or "
            "(edge_index, weights)."
        ) from None


def _is_edges_and_weights(graph: Any) -> bool:
    return isinstance(graph, tuple | list) and len(graph) == 2 and len(_shape(graph[0])) == 2


def _check_count(count: int | None, nodes: int | None) -> None:
    if count is not None and nodes is not None and count != nodes:
        raise DmpjnetError(
            f"The graph has {count} nodes, but the data has {nodes}. Pass the data as (time, node) "
            "or (time, node, channel)."
        )


def _from_edges(edge_index: Any, values: Any, nodes: int | None, far: bool | None) -> csr_array:
    """`far` says that the edges' `values` are lengths, and not weights."""
    if values is not None and _shape(values)[1:] == (1,):
        values = graphs.to_numpy(values)[:, 0]
    weights = graphs.from_edge_index(edge_index, values, nodes, directed=True, sparse=True)
    if not far or values is None:
        return weights
    edges = graphs.to_numpy(edge_index).astype(np.int64)
    return from_lengths(edges, graphs.to_numpy(values), weights.shape[0])[0]


def _from_pyg(graph: Any, nodes: int | None, far: bool | None) -> csr_array:
    """PyG keeps weights as `edge_weight` or `weight`, or as an `edge_attr` of one column.

    Its transforms append geometry to `edge_attr`, which is told from weights by `pos`.
    """
    if graph.edge_index is None:
        raise DmpjnetError("The PyG graph has no edge_index. Give it one, or pass no graph.")
    plain = _from_edges(graph.edge_index, None, nodes, None)
    edges, offsets, lengths = graphs.to_numpy(graph.edge_index).astype(np.int64), None, None
    if getattr(graph, "pos", None) is not None and len(graph.pos) == plain.shape[0]:
        points = graphs.to_numpy(graph.pos).astype(np.float64).reshape(len(graph.pos), -1)
        offsets = points[edges[1]] - points[edges[0]]
        lengths = np.linalg.norm(offsets, axis=1)
    for name in ("edge_weight", "weight"):
        if (values := getattr(graph, name, None)) is not None and np.prod(_shape(values)[1:]) == 1:
            if far is None:
                _refuse_lengths(f"The PyG graph's {name}", graphs.to_numpy(values), lengths)
            return _from_edges(edges, values, nodes, far)
    if getattr(graph, "edge_attr", None) is None or not edges.size:
        return plain
    columns = list(np.atleast_2d(graphs.to_numpy(graph.edge_attr).T))
    if far is not False and _correlation(columns[-1], lengths) > _SAME:  # `Distance` appended it
        columns.pop()
        if far or len(columns) != 1:
            return _from_edges(edges, lengths, nodes, True)
    if len(columns) != 1 or columns[0].ndim != 1:
        return plain
    if far is None and offsets is not None:
        if offsets.shape[1] == 1 and abs(_correlation(columns[0], offsets[:, 0])) > _SAME:
            return plain  # `Cartesian`, on a line
        if _correlation(columns[0], lengths) > _GROWING:
            raise _weights_or_lengths("The PyG graph's edge_attr")
    return _from_edges(edges, columns[0], nodes, far)


def _correlation(values: np.ndarray, lengths: np.ndarray | None) -> float:
    """That of the edges' values with their lengths, or 0 if either does not vary."""
    if lengths is None or values.size != len(lengths):
        return 0.0
    pair = np.stack([values.ravel(), lengths])[:, lengths > 0]  # self-loops are given any value
    if not pair.size:
        return 0.0
    varied = np.isfinite(pair).all() and (np.ptp(pair, axis=1) > _ROUNDING * abs(pair).max(1)).all()
    return float(np.corrcoef(pair)[0, 1]) if varied else 0.0


def _refuse_lengths(name: str, weights: np.ndarray, lengths: np.ndarray | None) -> None:
    """Ask about weights that are the edges' lengths. Any two values would be in line with those."""
    if len(np.unique(weights)) > 2 and _correlation(weights, lengths) > _SAME:
        raise _weights_or_lengths(name)


def _weights_or_lengths(name: str) -> DmpjnetError:
    return DmpjnetError(
        f"{name} grows with the length of the edges, so it may be distances (large is far) and "
        "not weights (large is close). Pass graph_kind='edge-distances' or graph_kind='edges' "
        "with the data, or remove it from the graph."
    )


def _from_networkx(
    graph: Any, nodes: int | None, ids: list[str] | None, far: bool | None
) -> csr_array:
    """Nodes are matched to sensors by name, else by number from 0 or 1, else in their order."""
    labels = list(graph.nodes)
    names = [cells.identifier(label) for label in labels]
    for first in (0, 1):
        if set(labels) == set(range(first, first + len(labels))):
            labels = sorted(labels)
            by_name = bool(ids) and set(ids or ()) <= set(names)
            names = [str(label if by_name else label - first) for label in labels]
    place = {label: node for node, label in enumerate(labels)}
    edges = list(graph.edges(data=True))
    ends = np.array([[place[edge[end]] for edge in edges] for end in (0, 1)], np.int64)
    values, far = _networkx_values(graph, edges, far)
    if not graph.is_directed():
        ends, values = np.hstack([ends, ends[::-1]]), np.tile(values, 2)
    weights = _from_edges(ends, values, len(labels), far)
    table = NodeTable(Path("The networkx graph"), "adjacency", weights, names)
    return table.weights(nodes or len(labels), ids)[0]


def _networkx_values(graph: Any, edges: list[Any], far: bool | None) -> tuple[np.ndarray, bool]:
    """The edges' `weight`, or else their lengths, and whether they are lengths."""
    attributes, lengths = [edge[2] for edge in edges], None
    weights = graphs.to_numpy([edge.get("weight", 1) for edge in attributes])
    for key in attributes[0] if edges else ():
        is_length = cells.keyword(key).startswith(LENGTH_NAMES)
        if is_length and all(isinstance(edge.get(key), Real) for edge in attributes):
            lengths = np.array([edge[key] for edge in attributes], float)
            break
    weighted = any("weight" in edge for edge in attributes)
    if lengths is not None and (far or (far is None and not weighted)):
        return lengths, True
    if far is None and weighted:
        points = dict(graph.nodes(data="pos"))
        if lengths is None and all(np.ndim(point) == 1 for point in points.values()):
            lengths = np.array([math.dist(points[a], points[b]) for a, b, _ in edges])
        _refuse_lengths("The networkx graph's weight", weights, lengths)
    return weights, bool(far and weighted)
