"""Joint time-vertex Tikhonov smoothing."""

import torch
from torch import Tensor

from dmpjnet.networks.base import DataDescription, Graph, Network
from dmpjnet.networks.shrinkage import dct

_WEIGHTS = (0.0, *(10 ** (half / 2) for half in range(-4, 8)))  # candidates for α and β


class Tikhonov(Network):
    """argmin ‖X − Y‖² + α tr(Xᵀ L X) + β tr(X Lₜ Xᵀ), around the node means.

    L and Lₜ are the Laplacians of the graph and of a path over time. The window and
    `weights` = (α, β) are chosen on validation data.
    """

    scaling = ("centre", "centre")
    chooses_window = True
    any_length = True
    values: Tensor
    vectors: Tensor
    weights: Tensor

    def __init__(self, graph: Graph, window: int) -> None:
        super().__init__(graph, window)
        values, vectors = graph.spectrum("lap")
        self.register_buffer("values", values)
        self.register_buffer("vectors", vectors)
        self.register_buffer("weights", torch.zeros(2))

    def calibrate(self, data: DataDescription) -> None:
        # The objective is over the whole signal, so the longest window is the closest to it.
        self.window = self.hop = max(data.windows)

        def error_with(axis: int, weight: float) -> float:
            self.weights[axis] = weight
            return data.validation_error()

        for axis in (1, 0, 1, 0):  # two rounds of coordinate descent
            self.weights[axis] = min((error_with(axis, w), w) for w in _WEIGHTS)[1]
        self.hop = max(1, self.window // 4)

    def forward(self, y: Tensor, sigma: Tensor | None = None) -> Tensor:
        length = y.shape[-1]
        # The eigenvectors of a path's Laplacian are the cosines of the DCT.
        cosines = dct(torch.eye(length)).to(y)
        path = 2 - 2 * torch.cos(torch.pi * torch.arange(length).to(y) / length)
        gains = 1 / (1 + self.weights[0] * self.values[:, None] + self.weights[1] * path)
        return ((y @ cosines).mT @ self.vectors * gains.T @ self.vectors.T).mT @ cosines.T
