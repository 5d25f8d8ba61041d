"""Graphs that are handed over in Python. Each library's is known by its attributes."""

from pathlib import Path
from typing import Any

import numpy as np

from dmpjnet import graphs
from dmpjnet.errors import DmpjnetError
from dmpjnet.formats.containers import cells
from dmpjnet.formats.graphs.forms import NodeTable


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


def least_nodes(graph: Any) -> int:
    """The nodes that a graph states, or else those that its edges need."""
    return node_count(graph) or len(weights_of(graph)[0])


def weights_of(
    graph: Any, nodes: int | None = None, ids: list[str] | None = None
) -> tuple[np.ndarray, str]:
    """Read a matrix, an `edge_index`, that with its weights, or a PyG, networkx or PyGSP graph.

    `nodes` and `ids` are those of the signal that it is for, if there is one.

    Returns:
        The weights, which keep the direction of the edges, and what they were made from.
    """
    count = node_count(graph)
    if hasattr(graph, "number_of_nodes"):
        return _from_networkx(graph, nodes, ids), "the networkx graph"
    if hasattr(graph, "edge_index"):
        _check_count(count, nodes)
        edges = graph.edge_index, _pyg_weights(graph)
        return _from_edges(*edges, nodes or count), "the PyG graph"
    if _is_edges_and_weights(graph):
        return _from_edges(graph[0], graph[1], nodes), "the given edges"
    if hasattr(graph, "columns") and count and set(graph.index) == set(graph.columns):
        names = [cells.identifier(label) for label in graph.index]
        table = NodeTable(Path("The graph"), "adjacency", graph[graph.index].to_numpy(), names)
        if ids and set(ids) <= set(names):
            return table.weights(len(ids), ids)[0], "the given matrix"
    matrix = graph if hasattr(graph, "shape") else getattr(graph, "W", graph)
    if _shape(matrix)[:1] == (2,) and (count is None or nodes not in (None, count)):
        return _from_edges(matrix, None, nodes), "the given edges"
    weights = graphs.from_adjacency(matrix, directed=True)
    _check_count(len(weights), nodes)
    return weights, "the given matrix" if matrix is graph else "the PyGSP graph"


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


def _from_edges(edge_index: Any, weights: Any, nodes: int | None) -> np.ndarray:
    if edge_index is None:
        raise DmpjnetError("The PyG graph has no edge_index. Give it one, or pass no graph.")
    if weights is not None and _shape(weights)[1:] == (1,):
        weights = weights[:, 0] if hasattr(weights, "shape") else np.ravel(weights)
    return graphs.from_edge_index(edge_index, weights, nodes, directed=True)


def _pyg_weights(graph: Any) -> Any:
    """PyG keeps weights as `edge_weight` or `weight`, or as an `edge_attr` of one column."""
    for name in ("edge_weight", "weight", "edge_attr"):
        if (values := getattr(graph, name, None)) is not None and np.prod(_shape(values)[1:]) == 1:
            return values
    return None


def _from_networkx(graph: Any, nodes: int | None, ids: list[str] | None) -> np.ndarray:
    """Nodes are matched to sensors by name, else by number from 0 or 1, else in their order."""
    labels = list(graph.nodes)
    names = [cells.identifier(label) for label in labels]
    for first in (0, 1):
        if set(labels) == set(range(first, first + len(labels))):
            labels = sorted(labels)
            by_name = bool(ids) and set(ids or ()) <= set(names)
            names = [str(label if by_name else label - first) for label in labels]
    place = {label: node for node, label in enumerate(labels)}
    edges = list(graph.edges(data="weight", default=1))
    ends = [[place[edge[end]] for edge in edges] for end in (0, 1)]
    values = [weight for *_, weight in edges]
    weights = graphs.from_edge_index(ends, values, len(labels), graph.is_directed())
    table = NodeTable(Path("The networkx graph"), "adjacency", weights, names)
    return table.weights(nodes or len(labels), ids)[0]
