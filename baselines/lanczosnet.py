"""LanczosNet (Liao, Zhao, Urtasun and Zemel, 2019)."""

from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from dmpjnet.baselines.common import HIDDEN, Propagation, ResidualGNN, normalised_adjacency
from dmpjnet.networks.base import Graph

SHORT_SCALES = 3  # S⁰, S¹ and S²
LONG_SCALES = (5, 10, 30)
#: Nodes. Rounding decides among Ritz vectors, and the zoo's come from dense products.
_SMALL = 2000


def lanczos(matrix: Any, steps: int) -> tuple[np.ndarray, np.ndarray]:
    """Ritz values and vectors after `steps` fully reorthogonalised Lanczos steps."""
    random = np.random.RandomState(0)
    basis = np.zeros((matrix.shape[0], steps))
    vector = random.standard_normal(matrix.shape[0])
    for step in range(steps):
        rest = vector - basis @ (basis.T @ vector)
        # The Krylov space ran out, as it does at repeated eigenvalues: go on from a new vector.
        if np.linalg.norm(rest) < 1e-8:
            rest = random.standard_normal(matrix.shape[0])
        rest -= basis @ (basis.T @ rest)
        basis[:, step] = rest / np.linalg.norm(rest)
        vector = matrix @ basis[:, step]
    values, rotation = np.linalg.eigh(basis.T @ matrix @ basis)
    return values, basis @ rotation


def _dense_affinity(graph: Graph) -> np.ndarray:
    looped = graph.adjacency + np.eye(graph.nodes)
    scale = looped.sum(1) ** -0.5
    return scale[:, None] * looped * scale


class _Layer(nn.Module):
    def __init__(self, hidden: int) -> None:
        super().__init__()
        scales = len(LONG_SCALES)
        self.spectral_filter = nn.Sequential(
            nn.Linear(scales, hidden), nn.ReLU(), nn.Linear(hidden, scales)
        )
        self.short = nn.Linear(SHORT_SCALES * hidden, hidden)
        self.long = nn.Linear(scales * hidden, hidden, bias=False)

    def forward(
        self, features: Tensor, propagation: Propagation, values: Tensor, vectors: Tensor
    ) -> Tensor:
        walks = [features]
        for _ in range(SHORT_SCALES - 1):
            walks.append(propagation(walks[-1]))
        responses = self.spectral_filter(torch.stack([values**s for s in LONG_SCALES], 1))
        nodes, hidden = len(vectors), features.shape[1]
        modes = (vectors.T @ features.view(nodes, -1)).view(len(values), -1, 1, hidden)
        # Channels are mixed before leaving the Ritz basis, which is the smaller of the two.
        mixed = self.long((modes * responses[:, None, :, None]).flatten(2))
        return self.short(torch.cat(walks, 1)) + (vectors @ mixed.flatten(1)).view(features.shape)


class LanczosNet(ResidualGNN):
    """Layers [X, S X, S² X, V f₁(R) Vᵀ X, …] W, for the renormalised adjacency S ≈ V R Vᵀ.

    The approximation takes `steps` Lanczos steps, and an MLP f maps powers of the Ritz values R
    to one spectral filter for each long scale.
    """

    takes_sparse = True
    ritz_values: Tensor
    ritz_vectors: Tensor

    def __init__(
        self, graph: Graph, window: int, hidden: int = HIDDEN, layers: int = 2, steps: int = 64
    ) -> None:
        super().__init__(graph, window, hidden, layers, lambda: _Layer(hidden))
        affinity = normalised_adjacency(graph.sparse, loops=True)
        steps = min(steps, graph.nodes)
        values, vectors = np.zeros(steps), np.zeros((graph.nodes, steps))
        if not graph.blank:
            matrix = _dense_affinity(graph) if graph.nodes <= _SMALL else affinity
            values, vectors = lanczos(matrix, steps)
        self.propagation = Propagation(affinity)
        self.register_buffer("ritz_values", torch.tensor(values).float())
        self.register_buffer("ritz_vectors", torch.tensor(vectors).float())

    def layer_arguments(self, batch: int) -> tuple[Any, ...]:
        return self.propagation, self.ritz_values, self.ritz_vectors
