"""Build graphs and their shift operators.

A graph is a symmetric, non-negative float64 adjacency matrix with a zero diagonal. Every builder
here returns one: a NumPy array up to 10,000 nodes, and a SciPy `csr_array` above that, or if it is
given `sparse=True`. Directed input keeps the larger weight of the two directions, repeated edges
count once, and self-loops are dropped. Disconnected graphs and isolated nodes are kept.
To keep the direction of edges, build with `directed=True` and use the "magnetic" shift operator.

Example:
    >>> from dmpjnet import graphs
    >>> graphs.shift_operator(graphs.grid(3), "lap").diagonal().tolist()
    [1.0, 2.0, 1.0]
"""

import os
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from scipy.sparse import coo_array, csr_array, issparse

from dmpjnet.errors import DmpjnetError, check_name
from dmpjnet.settings import ALL_SHIFTS, MAGNETIC

__all__ = [
    "from_adjacency",
    "from_coordinates",
    "from_correlations",
    "from_distances",
    "from_edge_index",
    "grid",
    "shift_operator",
]

NEIGHBOURS = 5
#: Turns of phase across a one-way edge. At the usual 1/4 a smooth signal is no low frequency.
CHARGE = 0.05
#: The most nodes of any graph, and of one that is held as an N×N array. Near either, a model
#: needs several gigabytes.
MAX_NODES, MAX_DENSE_NODES = 100_000, 10_000
_SAME_WEIGHT = 1e-6  # relative; a smaller difference between two directions is rounding
_MATRICES_AT_PEAK = 12  # float64 N×N arrays alive while a basis is computed
_BLOCK_CELLS = 2**22  # of an N×N matrix that are held at once; 2,048 nodes are one block
_AS_SPARSE = "Give it as a sparse matrix or a list of edges"
_TIED = 4  # times the neighbours that a tree is asked for, so that a lattice's ties are among them


def check_size(nodes: int, source: object = "The graph") -> None:
    """Refuse a graph that is too large even if it is sparse, before anything is allocated."""
    if nodes > (limit := _limit(MAX_NODES)):
        raise DmpjnetError(
            f"{source} has {nodes:,} nodes, and the limit is {limit:,}. Split it, or "
            "set DMPJNET_MAX_NODES if you have the memory."
        )


def check_dense(nodes: int, way_out: str = _AS_SPARSE, source: object = "The graph") -> None:
    """Refuse a graph whose dense basis would not fit, before anything is allocated."""
    if nodes > (limit := _limit(MAX_DENSE_NODES)):
        raise DmpjnetError(
            f"{source} has {nodes:,} nodes, which as an N×N matrix need about "
            f"{_MATRICES_AT_PEAK * 8 * nodes**2 / 1e9:,.1f} GB of memory; the limit is {limit:,} "
            f"nodes. {way_out}, or set DMPJNET_MAX_NODES if you have that memory."
        )


def _limit(usual: int) -> int:
    return int(os.environ.get("DMPJNET_MAX_NODES", usual))


def for_users(matrix: csr_array, sparse: bool = False) -> Any:
    """A graph as users get it: dense, unless it is too large for that or they ask otherwise."""
    return matrix if sparse or matrix.shape[0] > MAX_DENSE_NODES else matrix.toarray()


def row_blocks(nodes: int) -> Iterator[slice]:
    """Cut the rows of an N×N matrix into blocks that are small enough to be dense."""
    rows = max(1, _BLOCK_CELLS // nodes)
    return (slice(first, first + rows) for first in range(0, nodes, rows))


def _side(matrix: Any, what: str) -> int:
    shape = tuple(matrix.shape) if hasattr(matrix, "shape") else np.shape(matrix)
    if len(shape) != 2 or shape[0] != shape[1] or shape[0] == 0:
        raise DmpjnetError(f"The {what} must be a square matrix, but its shape is {shape}.")
    return shape[0]


def square_matrix(matrix: Any, what: str, real: bool = True) -> np.ndarray:
    """A double-precision copy of a square NumPy, SciPy or torch matrix, dense or sparse."""
    check_dense(_side(matrix, what), "Take a part of it" if is_sparse(matrix) else _AS_SPARSE)
    array = to_numpy(matrix)
    if not np.iscomplexobj(array):
        return array.astype(np.float64)
    if real:
        raise DmpjnetError(f"The {what} must be real, but it is complex.")
    return array.astype(np.complex128)


def is_sparse(matrix: Any) -> bool:
    """Whether a matrix is a sparse one of SciPy or torch."""
    return issparse(matrix) or "sparse" in str(getattr(matrix, "layout", ""))


def entries(matrix: Any, what: str) -> coo_array:
    """A float64 copy of the entries of a real square matrix that are not 0."""
    if not is_sparse(matrix):
        array = square_matrix(matrix, what)
        ends = np.divmod(np.flatnonzero(array != 0), len(array))  # far quicker than `nonzero`
        return coo_array((array[ends], ends), array.shape)
    check_size(_side(matrix, what))
    if not issparse(matrix):
        listed = matrix.detach().cpu().to_sparse().coalesce()
        matrix = coo_array((listed.values().numpy(), tuple(listed.indices().numpy())), listed.shape)
    if matrix.dtype.kind == "c":
        raise DmpjnetError(f"The {what} must be real, but it is complex.")
    summed = csr_array(matrix, copy=True).astype(np.float64, copy=False)
    summed.sum_duplicates()
    summed.eliminate_zeros()
    return summed.tocoo()


def strongest(ends: np.ndarray, values: np.ndarray, nodes: int) -> csr_array:
    """The matrix with `values` at the (2, E) `ends`. Of repeats, the largest in size holds."""
    order = np.argsort(-np.abs(values))
    cells, first = np.unique((ends[0].astype(np.int64) * nodes + ends[1])[order], return_index=True)
    return csr_array((values[order[first]], np.divmod(cells, nodes)), (nodes, nodes))


def from_adjacency(adjacency: Any, directed: bool = False, sparse: bool = False) -> Any:
    """Validate a matrix of edge weights, and make it symmetric.

    The result is max(W, Wᵀ) with a zero diagonal.

    Args:
        adjacency: The N×N weights W, with 0 for no edge: a NumPy, SciPy or torch matrix, dense or
            sparse, or nested lists.
        directed: Whether to leave W unsymmetric. Wᵢⱼ is then the edge from node i to node j.
        sparse: Whether to return a SciPy `csr_array` at any size.

    Returns:
        The (N, N) adjacency matrix, as a new float64 array.

    Raises:
        DmpjnetError: If the matrix is not square, has a negative, infinite or missing weight, or
            has more than 100,000 nodes, or 10,000 if it is dense. `DMPJNET_MAX_NODES` sets another
            limit.

    Example:
        >>> from dmpjnet import graphs
        >>> graphs.from_adjacency([[1, 2], [0, 0]])
        array([[0., 2.],
               [2., 0.]])
    """
    listed = entries(adjacency, "adjacency")
    if not (np.isfinite(listed.data) & (listed.data >= 0)).all():
        raise DmpjnetError(
            "The adjacency has negative, infinite or missing weights. Use 0 for 'no edge', and "
            "pass the adjacency itself, not its Laplacian."
        )
    listed.data[listed.row == listed.col] = 0
    weights = listed.tocsr()
    weights.eliminate_zeros()
    return for_users(weights if directed else weights.maximum(weights.T), sparse)


def from_edge_index(
    edge_index: Any,
    weights: Any = None,
    nodes: int | None = None,
    directed: bool = False,
    sparse: bool = False,
) -> Any:
    """Build a graph from a list of edges, as PyTorch Geometric stores it.

    Args:
        edge_index: The two ends of E edges, as (2, E) node indices from 0.
        weights: The E non-negative weights. None gives every edge 1. An edge that is listed more
            than once, in either direction, keeps its largest weight.
        nodes: The number of nodes N. None means the largest index plus 1.
        directed: Whether each edge leads only from its first end to its second.
        sparse: Whether to return a SciPy `csr_array` at any size.

    Returns:
        The (N, N) adjacency matrix.

    Raises:
        DmpjnetError: If a shape is wrong, an index is out of range, or a weight is invalid.

    Example:
        >>> from dmpjnet import graphs
        >>> graphs.from_edge_index([[0, 1], [1, 2]], weights=[1, 5])
        array([[0., 1., 0.],
               [1., 0., 5.],
               [0., 5., 0.]])
    """
    edges = to_numpy(edge_index)
    if edges.ndim != 2 or len(edges) != 2 or (edges != np.round(edges)).any():
        raise DmpjnetError(f"edge_index must be integers of shape (2, E), not {edges.shape}.")
    edges = edges.astype(np.int64)
    nodes = int(edges.max(initial=0)) + 1 if nodes is None else nodes
    if edges.size and (edges.min() < 0 or edges.max() >= nodes):
        raise DmpjnetError(
            f"The edges name nodes {edges.min()} to {edges.max()}, outside 0 to {nodes - 1}."
        )
    check_size(nodes)
    values = np.ones(edges.shape[1]) if weights is None else to_numpy(weights)
    if values.shape != edges.shape[1:] or not (values >= 0).all():
        raise DmpjnetError("Give each edge one weight, which is neither negative nor missing.")
    return from_adjacency(strongest(edges, values.astype(np.float64), nodes), directed, sparse)


def from_distances(distances: Any, neighbours: int = NEIGHBOURS, sparse: bool = False) -> Any:
    """Build the nearest-neighbour graph of a distance matrix.

    Args:
        distances: The N×N distances, in any unit. inf and NaN mean unreachable. Ties go to the
            lower index.
        neighbours: How many nearest nodes each node is joined to. A node can end up with more
            edges, as others choose it too.
        sparse: Whether to return a SciPy `csr_array` at any size.

    Returns:
        The (N, N) adjacency matrix, of zeros and ones.

    Raises:
        DmpjnetError: If the matrix is not square, or has a negative entry.

    Example:
        >>> from dmpjnet import graphs
        >>> graphs.from_distances([[0, 1, 9], [1, 0, 4], [9, 4, 0]], neighbours=1)
        array([[0., 1., 0.],
               [1., 0., 1.],
               [0., 1., 0.]])
    """
    lengths = square_matrix(distances, "distance matrix")
    return for_users(_nearest_by_rows(lambda rows: lengths[rows], len(lengths), neighbours), sparse)


def nearest(ends: np.ndarray, lengths: np.ndarray, nodes: int, neighbours: int) -> csr_array:
    """Join each node to its nearest, among the distinct (2, E) pairs whose `lengths` are given."""
    return from_edge_index(_shortest(ends, lengths, neighbours), nodes=nodes, sparse=True)


def _shortest(ends: np.ndarray, lengths: np.ndarray, count: int) -> np.ndarray:
    """So many pairs from each first end. Ties go to the lower index."""
    if (lengths < 0).any():
        raise DmpjnetError("The distance matrix has negative entries. Use inf for 'unreachable'.")
    kept = np.isfinite(lengths) & (ends[0] != ends[1])
    ends, lengths = ends[:, kept], lengths[kept]
    ends = ends[:, np.lexsort((ends[1], lengths, ends[0]))]
    return ends[:, np.arange(len(lengths)) - np.searchsorted(ends[0], ends[0]) < count]


def _nearest_by_rows(
    distances: Callable[[slice], np.ndarray], nodes: int, neighbours: int
) -> csr_array:
    """`nearest` among all pairs, given the `distances` from a block of nodes at a time."""
    chosen, last = [], min(neighbours, nodes - 1)  # one more, as a node may be its own nearest
    for rows in row_blocks(nodes):
        block = distances(rows)
        reach = np.nan_to_num(np.partition(block, last)[:, last, None], nan=np.inf)
        row, column = np.divmod(np.flatnonzero(block <= reach), nodes)
        ends = np.stack([rows.start + row, column])
        chosen.append(_shortest(ends, block[row, column], neighbours))
    return from_edge_index(np.hstack(chosen), nodes=nodes, sparse=True)


def from_coordinates(
    coordinates: Any, neighbours: int = NEIGHBOURS, geographic: bool = False, sparse: bool = False
) -> Any:
    """Build the nearest-neighbour graph of a set of points.

    Args:
        coordinates: N points in D dimensions, (N, D).
        neighbours: How many nearest nodes each node is joined to. A node can end up with more
            edges, as others choose it too.
        geographic: Whether rows are (latitude, longitude) in degrees, with distances along great
            circles. Otherwise distances are Euclidean.
        sparse: Whether to return a SciPy `csr_array` at any size.

    Returns:
        The (N, N) adjacency matrix, of zeros and ones.

    Raises:
        DmpjnetError: If a coordinate is not finite, or a latitude is beyond ±90.

    Example:
        The first two places are close, across the date line.

        >>> from dmpjnet import graphs
        >>> places = [[0, 179], [0, -179], [0, 170]]
        >>> graphs.from_coordinates(places, neighbours=1, geographic=True)
        array([[0., 1., 1.],
               [1., 0., 0.],
               [1., 0., 0.]])
    """
    points = to_numpy(coordinates).astype(np.float64)
    if points.ndim != 2 or not np.isfinite(points).all():
        raise DmpjnetError("Coordinates must be one row of finite numbers for each node.")
    check_size(len(points))
    if geographic:
        if points.shape[1] != 2 or np.abs(points[:, 0]).max() > 90:
            raise DmpjnetError("Geographic coordinates must be (latitude, longitude) in degrees.")
        # Chords through the sphere rank neighbours exactly as great circles do.
        lat, lon = np.radians(points).T
        points = np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], 1)
    from scipy import spatial  # slow to import, and footage has no use for it

    # Distances are rounded so that ties on a regular lattice break the same way on every machine.
    if (nodes := len(points)) > MAX_DENSE_NODES:
        lengths, others = spatial.KDTree(points).query(points, range(1, _TIED * neighbours + 2))
        lengths = np.round(lengths / (np.ptp(points, axis=0).max() or 1), 12)
        ends = np.stack([np.indices(others.shape)[0].ravel(), others.ravel()])
        return nearest(ends, lengths.ravel(), nodes, neighbours)
    longest = max(spatial.distance.cdist(points[rows], points).max() for rows in row_blocks(nodes))

    def distances(rows: slice) -> np.ndarray:
        return np.round(spatial.distance.cdist(points[rows], points) / (longest or 1), 12)

    return for_users(_nearest_by_rows(distances, nodes, neighbours), sparse)


def from_correlations(series: Any, neighbours: int = NEIGHBOURS, sparse: bool = False) -> Any:
    """Join each node to those whose readings correlate most with its readings.

    The distance between two nodes is 1 − r, where r is their Pearson correlation with missing
    values set to the node's mean. A constant or empty node stays isolated.

    Args:
        series: The readings, (time, N), with NaN for missing ones.
        neighbours: How many nearest nodes each node is joined to. A node can end up with more
            edges, as others choose it too.
        sparse: Whether to return a SciPy `csr_array` at any size.

    Returns:
        The (N, N) adjacency matrix, of zeros and ones.

    Example:
        >>> from dmpjnet import graphs
        >>> graphs.from_correlations([[1, 2, 7], [2, 4, 7], [3, 5, 7]], neighbours=1)
        array([[0., 1., 0.],
               [1., 0., 0.],
               [0., 0., 0.]])
    """
    values = np.ma.masked_invalid(to_numpy(series).astype(np.float64))
    check_size(values.shape[1])
    centred = (values - values.mean(0)).filled(0)
    norms = np.linalg.norm(centred, axis=0)
    unit = centred / np.where(norms > 1e-9 * norms.max(), norms, np.nan)  # NaN if constant

    def distances(rows: slice) -> np.ndarray:
        return np.maximum(1 - unit[:, rows].T @ unit, 0)

    return for_users(_nearest_by_rows(distances, len(norms), neighbours), sparse)


def grid(height: int, width: int = 1, sparse: bool = False) -> Any:
    """Build the graph of a pixel grid, where each pixel is joined to the four beside it.

    Args:
        height: The number of rows.
        width: The number of columns. With 1, the graph is a path.
        sparse: Whether to return a SciPy `csr_array` at any size.

    Returns:
        The (N, N) adjacency matrix of N = height × width nodes, numbered row by row.

    Example:
        >>> from dmpjnet import graphs
        >>> graphs.grid(2, 3).sum(1)  # the degrees
        array([2., 3., 2., 2., 3., 2.])
    """
    check_size(height * width)
    pixels = np.arange(height * width).reshape(height, width)
    pairs = [np.stack([x[:-1].ravel(), x[1:].ravel()]) for x in (pixels, pixels.T)]
    return from_edge_index(np.hstack(pairs), nodes=pixels.size, sparse=sparse)


def shift_operator(adjacency: Any, kind: str = "lap", charge: float = CHARGE) -> np.ndarray:
    """Build a graph shift operator: the matrix whose eigenvectors are the Fourier basis.

    With A the adjacency and D the diagonal matrix of its row sums:

    | `kind` | Operator | Formula |
    | --- | --- | --- |
    | "adj" | adjacency | A |
    | "lap" | Laplacian | D − A |
    | "norm-lap" | normalised Laplacian | D^-½ (D − A) D^-½ |
    | "row-adj" | random walk | D⁻¹ A |
    | "sym-adj" | normalised adjacency | D^-½ A D^-½ |
    | "magnetic" | magnetic Laplacian | D − A ⊙ exp(j2πqS) |

    Only "magnetic" keeps the direction of edges. For it, with W the directed weights, A is
    (W + Wᵀ)/2 and S is (W − Wᵀ)/max(W, Wᵀ), entry by entry. It is Hermitian, and on an undirected
    graph it equals "lap".

    Args:
        adjacency: The N×N edge weights, in any form that `from_adjacency` takes.
        kind: A name from the table.
        charge: The q of "magnetic": the turns of phase across a one-way edge.

    Returns:
        The (N, N) operator: complex for "magnetic", and else float64. An isolated node has a zero
        row and column in each.

    Raises:
        DmpjnetError: If `kind` is unknown, or the adjacency is invalid or has over 10,000 nodes.

    Example:
        >>> from dmpjnet import graphs
        >>> graphs.shift_operator(graphs.grid(3), "lap")
        array([[ 1., -1.,  0.],
               [-1.,  2., -1.],
               [ 0., -1.,  1.]])
    """
    check_name("shift operator", kind, ALL_SHIFTS)
    weights = square_matrix(from_adjacency(adjacency, kind == MAGNETIC, sparse=True), "adjacency")
    if kind == MAGNETIC:
        return _magnetic_laplacian(weights, charge)
    degrees = weights.sum(1)
    if kind == "adj":
        return weights
    if kind == "lap":
        return np.diag(degrees) - weights
    inverse = np.divide(1, degrees, out=np.zeros_like(degrees), where=degrees > 0)
    if kind == "row-adj":
        return inverse[:, None] * weights
    normalised = weights * np.sqrt(np.outer(inverse, inverse))
    return normalised if kind == "sym-adj" else np.diag(degrees > 0) - normalised


def equal(one: csr_array, other: csr_array) -> bool:
    """Whether two graphs have the same nodes and the same weights."""
    return one.shape == other.shape and not (one != other).nnz


def one_way_edges(weights: csr_array) -> int:
    """Count the edges that are stronger in one direction than in the other."""
    return int((weights > weights.T * (1 + _SAME_WEIGHT)).sum())


def _magnetic_laplacian(weights: np.ndarray, charge: float) -> np.ndarray:
    mean, larger = (weights + weights.T) / 2, np.maximum(weights, weights.T)
    direction = (weights - weights.T) / np.where(larger > 0, larger, 1)
    return np.diag(mean.sum(1)) - mean * np.exp(2j * np.pi * charge * direction)


def to_numpy(array: Any) -> np.ndarray:
    """The numbers of a graph, from NumPy, SciPy, torch or lists, as a dense array."""
    if issparse(array):
        return array.toarray()
    if hasattr(array, "detach"):
        return array.detach().cpu().to_dense().numpy()
    values = np.asarray(array)
    try:
        return values if values.dtype.kind in "biufc" else values.astype(np.float64)
    except (TypeError, ValueError):
        raise DmpjnetError(
            "A graph in memory holds numbers. Pass one with named edges as a networkx graph, or "
            "as a file with the columns from,to."
        ) from None
