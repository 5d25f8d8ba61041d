"""Estimate the nodes that have no readings from those that do, by sparse solves."""

from collections.abc import Callable, Sequence

import numpy as np
import torch
from scipy import sparse
from scipy.sparse.csgraph import laplacian
from scipy.sparse.linalg import splu
from torch import Tensor

_LEAK = 1e-9  # of a usual degree: it draws a node with no path to a reading to the mean of all

#: Maps the (node, time) deviations from each step's mean, which are 0 at the absent nodes, and the
#: mask of those nodes, to their deviations.
Estimator = Callable[[np.ndarray, np.ndarray], np.ndarray]


class Neighbours:
    """The estimators of one graph."""

    def __init__(self, adjacency: np.ndarray | sparse.sparray) -> None:
        weights = sparse.csr_array(adjacency, dtype=float)
        self.weights = weights / (weights.sum(1).mean() or 1)
        self._laplacian = sparse.csr_array(laplacian(self.weights))
        # A walk may rest, as likely as it takes a usual edge: so it has an end after any count.
        looped = self.weights + sparse.eye_array(weights.shape[0]) * (
            self.weights.data.mean() if weights.nnz else 1
        )
        self._walk = sparse.csr_array(looped / looped.sum(1)[:, None])

    def estimates(self, y: Tensor, absent: Tensor, estimators: Sequence[Estimator]) -> Tensor:
        """(batch, node, time) signals with their (batch, node) `absent` nodes filled in.

        The result has a last axis for the estimators, and no gradient.
        """
        signals, masks = y.detach().cpu().double().numpy(), absent.cpu().numpy()
        filled = np.repeat(signals[..., None], len(estimators), -1)
        patterns, pattern_of = np.unique(masks, axis=0, return_inverse=True)
        for number, gone in enumerate(patterns):
            if gone.all() or not gone.any():
                continue
            windows = np.flatnonzero(pattern_of == number)
            x = np.hstack(list(signals[windows]))
            mean = x[~gone].mean(0)
            centred = np.where(gone[:, None], 0, x - mean)
            found = np.stack([mean + estimate(centred, gone) for estimate in estimators], -1)
            filled[np.ix_(windows, gone)] = np.split(found, len(windows), 1)
        return torch.from_numpy(filled).to(y.dtype).to(y.device)

    def fill(self, y: Tensor, absent: Tensor) -> Tensor:
        """`estimates` by the `mean` alone."""
        return self.estimates(y, absent, [self.mean])[..., 0]

    def mean(self, x: np.ndarray, absent: np.ndarray) -> np.ndarray:
        """The weighted mean of the neighbours that have readings, or else of their estimates."""
        rows = self.weights[absent]
        further = sparse.diags_array((rows @ ~absent == 0).astype(float)) @ rows[:, absent]
        return _solve(sparse.diags_array(rows @ ~absent + further.sum(1)) - further, rows @ x)

    def harmonic(self, x: np.ndarray, absent: np.ndarray) -> np.ndarray:
        """What makes xᵀLx least, with L the Laplacian."""
        rows = self._laplacian[absent]
        return _solve(rows[:, absent], -(rows @ x))

    def spline(self, x: np.ndarray, absent: np.ndarray) -> np.ndarray:
        """What makes ‖Lx‖ least. Unlike a mean, it follows a slope."""
        rows = self._laplacian[absent] @ self._laplacian
        return _solve(rows[:, absent], -(rows @ x))

    def within(self, hops: int, x: np.ndarray, absent: np.ndarray) -> np.ndarray:
        """The mean of the readings at which a random walk of so many `hops` ends."""
        reached = np.column_stack([x, ~absent])
        for _ in range(hops):
            reached = self._walk @ reached
        return reached[absent, :-1] / (reached[absent, -1:] + _LEAK)


def _solve(matrix: sparse.sparray, right: np.ndarray) -> np.ndarray:
    return splu(sparse.csc_array(matrix + _LEAK * sparse.eye_array(len(right)))).solve(right)
