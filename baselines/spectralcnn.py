"""Spectral CNN (Bruna, Zaremba, Szlam and LeCun, 2014)."""

import torch
from torch import Tensor, nn

from dmpjnet.baselines.common import ResidualGNN
from dmpjnet.networks.base import Graph


class _Layer(nn.Module):
    def __init__(self, nodes: int, hidden: int) -> None:
        super().__init__()
        self.multipliers = nn.Parameter(torch.randn(nodes, hidden, hidden) * 0.1 / hidden**0.5)

    def forward(self, features: Tensor, vectors: Tensor) -> Tensor:
        nodes, hidden, _ = self.multipliers.shape
        spectrum = (vectors.T @ features.view(nodes, -1)).view(nodes, -1, hidden)
        return (vectors @ (spectrum @ self.multipliers).flatten(1)).view(features.shape)


class SpectralCNN(ResidualGNN):
    """Layers xⱼ = U Σᵢ Fᵢⱼ Uᵀ xᵢ: a free diagonal filter for each pair of channels.

    U holds the Laplacian's eigenvectors. A layer has N · hidden² weights, hence the narrow default.
    """

    vectors: Tensor

    def __init__(self, graph: Graph, window: int, hidden: int = 16, layers: int = 2) -> None:
        super().__init__(graph, window, hidden, layers, lambda: _Layer(graph.nodes, hidden))
        self.register_buffer("vectors", graph.spectrum("lap")[1])

    def layer_arguments(self, batch: int) -> tuple[Tensor]:
        return (self.vectors,)
