"""Specformer (Bo, Shi, Wang and Liao, 2023)."""

import torch
from torch import Tensor, nn

from dmpjnet.baselines.common import HIDDEN, ResidualGNN, head_width
from dmpjnet.networks.base import Graph


def encode_eigenvalues(values: Tensor, width: int) -> Tensor:
    """[λ, sin(100 λ / 10000^(2i/width)), cos(the same)], as (N, width + 1)."""
    rates = 100 / 10000 ** (torch.arange(0, width, 2, device=values.device) / width)
    angles = values[:, None] * rates
    return torch.cat([values[:, None], angles.sin(), angles.cos()], 1)


class _Layer(nn.Module):
    def __init__(self, hidden: int, heads: int) -> None:
        super().__init__()
        self.combine = nn.Parameter(torch.randn(heads + 1, hidden) * 0.2)
        self.mix = nn.Linear(hidden, hidden)

    def forward(self, features: Tensor, vectors: Tensor, spectra: Tensor) -> Tensor:
        nodes, hidden = len(vectors), features.shape[1]
        # Each channel combines the identity and the learned bases U diag(λₘ) Uᵀ in its own way.
        response = self.combine[0] + spectra @ self.combine[1:]
        spectrum = (vectors.T @ features.view(nodes, -1)).view(nodes, -1, hidden)
        return self.mix((vectors @ (spectrum * response[:, None]).flatten(1)).view(-1, hidden))


class Specformer(ResidualGNN):
    """A transformer reads the normalised Laplacian's whole spectrum and writes `heads` new ones."""

    values: Tensor
    vectors: Tensor

    def __init__(
        self, graph: Graph, window: int, hidden: int = HIDDEN, layers: int = 2, heads: int = 2
    ) -> None:
        head_width(hidden, heads)  # refuses a width that the heads do not divide
        super().__init__(graph, window, hidden, layers, lambda: _Layer(hidden, heads))
        values, vectors = graph.spectrum("norm-lap")
        self.register_buffer("values", values)
        self.register_buffer("vectors", vectors)
        self.read_spectrum = nn.Linear(encode_eigenvalues(values, hidden).shape[1], hidden)
        self.attend = nn.TransformerEncoderLayer(
            hidden, heads, hidden, dropout=0.0, activation="gelu", norm_first=True
        )
        self.write_spectra = nn.Linear(hidden, heads)

    def spectra(self) -> Tensor:
        """The learned eigenvalues, (N, heads)."""
        tokens = self.read_spectrum(encode_eigenvalues(self.values, self.embed.out_features))
        return self.write_spectra(self.attend(tokens))

    def layer_arguments(self, batch: int) -> tuple[Tensor, Tensor]:
        return self.vectors, self.spectra()
