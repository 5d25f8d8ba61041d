"""Graphs that change over time, kept as their distinct sparse graphs and an index into those."""

import hashlib
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np
from scipy.sparse import csr_array

from dmpjnet.errors import DmpjnetError
from dmpjnet.graphs import check_dense, check_size, entries, for_users

if TYPE_CHECKING:  # reading a graph must not import torch
    from torch import Tensor

UNCOVERED = -1


class Edges(NamedTuple):
    """One graph: its directed edges in ascending order, their weights, and a hash of both."""

    ends: np.ndarray
    weights: np.ndarray
    nodes: int
    key: str

    @classmethod
    def of(cls, ends: np.ndarray, weights: np.ndarray, nodes: int) -> "Edges":
        """From (2, E) indices. Self-loops go, and a repeated edge keeps its largest weight."""
        if not (np.isfinite(weights) & (weights >= 0)).all():
            raise DmpjnetError("Give each edge one weight, which is neither negative nor missing.")
        kept = (ends[0] != ends[1]) & (weights > 0)
        cells, weights = (ends[0].astype(np.int64) * nodes + ends[1])[kept], weights[kept]
        strongest_first = np.argsort(-weights.astype(np.float64))
        cells, first = np.unique(cells[strongest_first], return_index=True)
        weights = weights[strongest_first[first]].astype(np.float64)
        digest = hashlib.sha256(b"%d:" % nodes + cells.tobytes() + weights.tobytes())
        return cls(np.array(np.divmod(cells, nodes), np.int32), weights, nodes, digest.hexdigest())

    @classmethod
    def of_matrix(cls, matrix: Any) -> "Edges":
        """From an adjacency matrix, dense or sparse."""
        listed = entries(matrix, "adjacency")
        return cls.of(np.stack([listed.row, listed.col]), listed.data, listed.shape[0])

    def dense(self) -> np.ndarray:
        """The N×N weights, with their direction."""
        check_dense(self.nodes, "Use its edges")
        matrix = np.zeros((self.nodes, self.nodes))
        matrix[tuple(self.ends)] = self.weights
        return matrix


class GraphSequence:
    """A graph for each step. Equal graphs are stored once, and all are sparse.

    Edges keep their direction, and self-loops are dropped. Index it as you would its `index`: the
    result shares the graphs. A network with `uses_graphs` gets one of the shape (batch, window).

    Args:
        graphs: N×N adjacency matrices, dense or sparse, or one (time, N, N) array.
        index: Which of `graphs` each step has, in any shape, with −1 for none. By default, step t
            has graph t.

    Attributes:
        graphs (list): The distinct graphs, each with its (2, E) `ends`, its `weights`, and a `key`
            that equal graphs share.
        index (numpy.ndarray): Which of those each step has.
        nodes (int): The number of nodes N.

    Raises:
        DmpjnetError: If a matrix is invalid, their sizes differ, or `index` is out of range.

    Example:
        >>> from dmpjnet import GraphSequence
        >>> there, back = [[0, 4], [0, 0]], [[0, 0], [4, 0]]
        >>> graphs = GraphSequence([there, there, back, there])
        >>> len(graphs), graphs.distinct, graphs[1:].index.tolist()
        (4, 2, [0, 1, 0])
        >>> graphs.mean()
        array([[0., 3.],
               [1., 0.]])
    """

    def __init__(self, graphs: Iterable[Any], index: Any = None) -> None:
        distinct: dict[str, tuple[int, Edges]] = {}
        places = []
        for graph in graphs:
            edges = graph if isinstance(graph, Edges) else Edges.of_matrix(graph)
            places.append(distinct.setdefault(edges.key, (len(distinct), edges))[0])
        self.graphs = [edges for _, edges in distinct.values()]
        sizes = sorted({edges.nodes for edges in self.graphs})
        if len(sizes) != 1:
            raise DmpjnetError(
                f"A changing graph needs the same nodes at every step, but has the sizes {sizes}. "
                "Keep an absent node, without edges."
            )
        self.nodes = sizes[0]
        index = np.arange(len(places)) if index is None else np.asarray(index)
        if index.dtype.kind not in "iu" or ((index < UNCOVERED) | (index >= len(places))).any():
            raise DmpjnetError(f"index must hold whole numbers from -1 to {len(places) - 1}.")
        self.index = np.asarray(np.array([*places, UNCOVERED])[index])

    def __len__(self) -> int:
        return len(self.index)

    def __getitem__(self, key: Any) -> Self:
        # NumPy would take a tensor of one element for a scalar, and drop its axes.
        key = key.cpu().numpy() if hasattr(key, "cpu") else key
        return self._with(self.graphs, self.index[key])

    def __getstate__(self) -> dict[str, Any]:
        return vars(self.compact())  # a batch crosses between processes

    def __repr__(self) -> str:
        return f"GraphSequence(shape={self.shape}, nodes={self.nodes}, distinct={self.distinct})"

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of `index`."""
        return self.index.shape

    @property
    def distinct(self) -> int:
        """The number of distinct graphs that the steps have."""
        return len(np.unique(self.index[self.index != UNCOVERED]))

    def keys(self) -> list[str]:
        """Get a hash of each step's graph.

        Returns:
            The hashes, in the order of `index.flat`, with "" for a step that has no graph.
        """
        return [self.graphs[i].key if i != UNCOVERED else "" for i in self.index.flat]

    def mean(self, sparse: bool = False) -> Any:
        """Average the graphs, over the steps that have one.

        Args:
            sparse: Whether to return a SciPy `csr_array`, as it does anyway above 10,000 nodes.

        Returns:
            The (N, N) mean weights, with their direction.
        """
        check_size(self.nodes)
        total = csr_array((self.nodes, self.nodes))
        used, counts = np.unique(self.index[self.index != UNCOVERED], return_counts=True)
        for edges, count in zip((self.graphs[place] for place in used), counts, strict=True):
            total += csr_array((count * edges.weights, tuple(edges.ends)), total.shape)
        total.data /= max(counts.sum(), 1)
        return for_users(total, sparse)

    def reordered(self, order: Any) -> Self:
        """Put the nodes in another order, or keep only some.

        Args:
            order: Node i of the result is node `order[i]`.

        Returns:
            A new sequence, of the same shape.
        """
        if np.array_equal(order, np.arange(self.nodes)):
            return self
        place = np.full(self.nodes, -1)
        place[np.asarray(order)] = np.arange(len(order))

        def moved(edges: Edges) -> Edges:
            ends = place[edges.ends]
            return Edges.of(ends, edges.weights * (ends >= 0).all(0), len(order))

        return type(self)(map(moved, self.graphs), self.index)

    def steps(self) -> list[Edges]:
        """Get each step's graph.

        Returns:
            Members of `graphs`, in the order of `index.flat`.

        Raises:
            DmpjnetError: If a step has none.
        """
        if (self.index == UNCOVERED).any():
            raise DmpjnetError("Some steps have no graph. Pass graphs that cover every step.")
        return [self.graphs[place] for place in self.index.flat]

    def dense(self) -> "Tensor":
        """Build every step's adjacency matrix. It suits a batch, and not a long series.

        Returns:
            The float32 weights on the CPU, (*shape, N, N), with their direction.
        """
        import torch

        matrices = np.array([edges.dense() for edges in self.steps()], np.float32)
        return torch.from_numpy(matrices).view(*self.shape, self.nodes, self.nodes)

    def union(self) -> tuple["Tensor", "Tensor"]:
        """Join the steps' graphs into one, as PyG does with a batch.

        Node n at the k-th step of `index.flat` becomes node k·N + n. So for (batch, node, window)
        signals `y`, the nodes' readings are `y.mT.flatten()`.

        Returns:
            The directed (2, E) `edge_index` and its E float32 weights, on the CPU.
        """
        import torch

        steps = self.steps()
        ends = [edges.ends.astype(np.int64) + k * self.nodes for k, edges in enumerate(steps)]
        weights = np.concatenate([edges.weights for edges in steps], dtype=np.float32)
        return torch.from_numpy(np.hstack(ends)), torch.from_numpy(weights)

    def compact(self) -> Self:
        """Drop the graphs that no step has.

        Returns:
            An equal sequence, whose `index` may have other numbers.
        """
        used = np.unique(self.index[self.index != UNCOVERED])
        index = np.where(self.index == UNCOVERED, UNCOVERED, np.searchsorted(used, self.index))
        return self._with([self.graphs[place] for place in used], index)

    def _with(self, graphs: list[Edges], index: Any) -> Self:
        other = object.__new__(type(self))
        other.graphs, other.index, other.nodes = graphs, np.asarray(index), self.nodes
        return other
