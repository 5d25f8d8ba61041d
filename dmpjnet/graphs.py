"""Build graphs and their shift operators.

A graph is a dense, symmetric, non-negative float64 adjacency matrix with a zero diagonal. Every
builder here returns one. Directed input keeps the larger weight of the two directions, repeated
edges count once, and self-loops are dropped. Disconnected graphs and isolated nodes are kept.
To keep the direction of edges, build with `directed=True` and use the "magnetic" shift operator.

Example:
    >>> from dmpjnet import graphs
    >>> graphs.shift_operator(graphs.grid(3), "lap").diagonal().tolist()
    [1.0, 2.0, 1.0]
"""

import os
from typing import Any

import numpy as np
from scipy import sparse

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
MAX_NODES = 10_000
_SAME_WEIGHT = 1e-6  # relative; a smaller difference between two directions is rounding
_MATRICES_AT_PEAK = 12  # float64 N×N arrays alive while a basis is computed


def check_size(nodes: int) -> None:
    """Refuse a graph whose dense basis would not fit, before anything is allocated."""
    limit = int(os.environ.get("DMPJNET_MAX_NODES", MAX_NODES))
    if nodes > limit:
        raise DmpjnetError(
            f"A graph of {nodes:,} nodes would need about "
            f"{_MATRICES_AT_PEAK * 8 * nodes**2 / 1e9:,.1f} GB of memory; the limit is {limit:,} "
            "nodes. Split the graph, or set DMPJNET_MAX_NODES if you have that memory."
        )


def square_matrix(matrix: Any, what: str, real: bool = True) -> np.ndarray:
    """A double-precision copy of a square NumPy, SciPy or torch matrix, dense or sparse."""
    shape = tuple(matrix.shape) if hasattr(matrix, "shape") else np.shape(matrix)
    if len(shape) != 2 or shape[0] != shape[1] or shape[0] == 0:
        raise DmpjnetError(f"The {what} must be a square matrix, but its shape is {shape}.")
    check_size(shape[0])
    array = to_numpy(matrix)
    if not np.iscomplexobj(array):
        return array.astype(np.float64)
    if real:
        raise DmpjnetError(f"The {what} must be real, but it is complex.")
    return array.astype(np.complex128)


def from_adjacency(adjacency: Any, directed: bool = False) -> np.ndarray:
    """Validate a matrix of edge weights, and make it symmetric.

    The result is max(W, Wᵀ) with a zero diagonal.

    Args:
        adjacency: The N×N weights W, with 0 for no edge: a NumPy, SciPy or torch matrix, dense or
            sparse, or nested lists.
        directed: Whether to leave W unsymmetric. Wᵢⱼ is then the edge from node i to node j.

    Returns:
        The (N, N) adjacency matrix, as a new float64 array.

    Raises:
        DmpjnetError: If the matrix is not square, has a negative, infinite or missing weight, or
            has more than 10,000 nodes. `DMPJNET_MAX_NODES` sets another limit.

    Example:
        >>> from dmpjnet import graphs
        >>> graphs.from_adjacency([[1, 2], [0, 0]])
        array([[0., 2.],
               [2., 0.]])
    """
    weights = square_matrix(adjacency, "adjacency")
    if not np.isfinite(weights).all() or (weights < 0).any():
        raise DmpjnetError(
            "The adjacency has negative, infinite or missing weights. Use 0 for 'no edge', and "
            "pass the adjacency itself, not its Laplacian."
        )
    np.fill_diagonal(weights, 0)
    return weights if directed else np.maximum(weights, weights.T)


def from_edge_index(
    edge_index: Any, weights: Any = None, nodes: int | None = None, directed: bool = False
) -> np.ndarray:
    """Build a graph from a list of edges, as PyTorch Geometric stores it.

    Args:
        edge_index: The two ends of E edges, as (2, E) node indices from 0.
        weights: The E non-negative weights. None gives every edge 1. An edge that is listed more
            than once, in either direction, keeps its largest weight.
        nodes: The number of nodes N. None means the largest index plus 1.
        directed: Whether each edge leads only from its first end to its second.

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
    adjacency = np.zeros((nodes, nodes))
    np.maximum.at(adjacency, (edges[0], edges[1]), values)
    return from_adjacency(adjacency, directed)


def from_distances(distances: Any, neighbours: int = NEIGHBOURS) -> np.ndarray:
    """Build the nearest-neighbour graph of a distance matrix.

    Args:
        distances: The N×N distances, in any unit. inf and NaN mean unreachable. Ties go to the
            lower index.
        neighbours: How many nearest nodes each node is joined to. A node can end up with more
            edges, as others choose it too.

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
    if (lengths < 0).any():
        raise DmpjnetError("The distance matrix has negative entries. Use inf for 'unreachable'.")
    lengths[np.isnan(lengths)] = np.inf
    np.fill_diagonal(lengths, np.inf)
    nearest = np.argsort(lengths, axis=1, kind="stable")[:, :neighbours]
    adjacency = np.zeros_like(lengths)
    np.put_along_axis(adjacency, nearest, np.isfinite(np.take_along_axis(lengths, nearest, 1)), 1)
    return from_adjacency(adjacency)


def from_coordinates(
    coordinates: Any, neighbours: int = NEIGHBOURS, geographic: bool = False
) -> np.ndarray:
    """Build the nearest-neighbour graph of a set of points.

    Args:
        coordinates: N points in D dimensions, (N, D).
        neighbours: How many nearest nodes each node is joined to. A node can end up with more
            edges, as others choose it too.
        geographic: Whether rows are (latitude, longitude) in degrees, with distances along great
            circles. Otherwise distances are Euclidean.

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
    from scipy.spatial.distance import cdist  # slow to import, and footage has no use for it

    distances = cdist(points, points)
    # Rounded so that ties on a regular lattice break the same way on every machine.
    return from_distances(np.round(distances / (distances.max() or 1), 12), neighbours)


def from_correlations(series: Any, neighbours: int = NEIGHBOURS) -> np.ndarray:
    """Join each node to those whose readings correlate most with its readings.

    The distance between two nodes is 1 − r, where r is their Pearson correlation with missing
    values set to the node's mean. A constant or empty node stays isolated.

    Args:
        series: The readings, (time, N), with NaN for missing ones.
        neighbours: How many nearest nodes each node is joined to. A node can end up with more
            edges, as others choose it too.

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
    return from_distances(np.maximum(1 - unit.T @ unit, 0), neighbours)


def grid(height: int, width: int = 1) -> np.ndarray:
    """Build the graph of a pixel grid, where each pixel is joined to the four beside it.

    Args:
        height: The number of rows.
        width: The number of columns. With 1, the graph is a path.

    Returns:
        The (N, N) adjacency matrix of N = height × width nodes, numbered row by row.

    Example:
        >>> from dmpjnet import graphs
        >>> graphs.grid(2, 3).sum(1)  # the degrees
        array([2., 3., 2., 2., 3., 2.])
    """
    rows, columns = (np.eye(n, k=1) + np.eye(n, k=-1) for n in (height, width))
    return np.kron(rows, np.eye(width)) + np.kron(np.eye(height), columns)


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
        DmpjnetError: If `kind` is unknown, or the adjacency is invalid.

    Example:
        >>> from dmpjnet import graphs
        >>> graphs.shift_operator(graphs.grid(3), "lap")
        array([[ 1., -1.,  0.],
               [-1.,  2., -1.],
               [ 0., -1.,  1.]])
    """
    check_name("shift operator", kind, ALL_SHIFTS)
    if kind == MAGNETIC:
        return _magnetic_laplacian(from_adjacency(adjacency, directed=True), charge)
    weights = from_adjacency(adjacency)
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


def one_way_edges(weights: np.ndarray) -> int:
    """Count the edges that are stronger in one direction than in the other."""
    return int(np.sum(weights > weights.T * (1 + _SAME_WEIGHT)))


def _magnetic_laplacian(weights: np.ndarray, charge: float) -> np.ndarray:
    mean, larger = (weights + weights.T) / 2, np.maximum(weights, weights.T)
    direction = (weights - weights.T) / np.where(larger > 0, larger, 1)
    return np.diag(mean.sum(1)) - mean * np.exp(2j * np.pi * charge * direction)


def to_numpy(array: Any) -> np.ndarray:
    """The numbers of a graph, from NumPy, SciPy, torch or lists, as a dense array."""
    if sparse.issparse(array):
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
