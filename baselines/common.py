"""What the GNN baselines share: the embedding and head, and fixed sparse operators.

Features are (node × batch, channel) with the node varying slowest. That is a disjoint union of
graphs to PyG, and a plain (node, batch × channel) matrix to a sparse product.
"""

import warnings
from collections.abc import Callable, Iterable
from typing import Any, cast

import numpy as np
import torch
from scipy import sparse
from torch import Tensor, nn

from dmpjnet.devices import for_linear_algebra, full_precision
from dmpjnet.errors import DmpjnetError
from dmpjnet.networks.base import DataDescription, Graph, Network

HIDDEN = 32
_STEADY_RATE = 0.1  # the linear path's highest learning rate, times the window length


class ResidualGNN(Network):
    """A window's steps as node features: a linear embedding, residual layers, a linear head.

    A linear path over time runs beside the layers. It starts as the least-squares filter that all
    nodes share, and the head as zero, so that no baseline spends its training on relearning that.
    """

    # Residual layers without normalisation meet rare huge gradients, which Adam takes hundreds of
    # steps to forget.
    gradient_limit = 0.01

    def __init__(
        self, graph: Graph, window: int, hidden: int, layers: int, layer: Callable[[], nn.Module]
    ) -> None:
        super().__init__(graph, window)
        self.embed = nn.Linear(window, hidden)
        self.layers = nn.ModuleList(layer() for _ in range(layers))
        self.head = nn.Linear(hidden, window, bias=False)
        self.direct = nn.Linear(window, window)
        nn.init.zeros_(self.head.weight)
        nn.init.eye_(self.direct.weight)
        nn.init.zeros_(self.direct.bias)

    def set_biases(self, bias: float) -> None:
        """Set the layers' biases. A positive one makes every ReLU active at the start.

        Where the ReLUs are the only path between nodes, an inactive one cuts that path, and which
        are inactive would differ from run to run.
        """
        for layer in self.layers:
            nn.init.constant_(cast(Tensor, layer.bias), bias)

    def calibrate(self, data: DataDescription) -> None:
        gram, cross = torch.zeros(2, self.window, self.window, dtype=torch.float64)
        noise = data.interference.over_time() if data.interference else torch.eye(self.window)
        if (drawn := data.noise_windows(self.window)) is not None:
            noise = (drawn.mT @ drawn).mean(0) / drawn.shape[1] + 1e-4 * noise
        for pair in data.examples(self.window):
            clean, degraded = (x.flatten(0, 1).double() for x in pair)
            gram += degraded.T @ degraded + len(clean) * (data.sigma**2 + 1e-4) * noise
            cross += degraded.T @ clean
        self.direct.weight.copy_(torch.linalg.solve(gram, cross).T)

    def parameter_groups(self, lr: float) -> list[dict[str, Any]]:
        # Adam moves each of the linear path's weights by the full rate, though they shrink as the
        # window grows: at a high rate, a few steps would undo the least-squares start.
        factor = min(1.0, _STEADY_RATE / self.window / lr)
        return self.with_slow(list(self.direct.parameters()), lr, factor)

    def forward(self, y: Tensor, sigma: Tensor | None = None) -> Tensor:
        batch, nodes, window = y.shape
        rows = y.transpose(0, 1).reshape(-1, window)
        restored = self.direct(rows) + self.decode(self.embed(rows), batch)
        return restored.view(nodes, batch, window).transpose(0, 1)

    def decode(self, features: Tensor, batch: int) -> Tensor:
        """Run the layers and the head."""
        arguments = self.layer_arguments(batch)
        for layer in self.layers:
            features = features + layer(features, *arguments).relu()
        return self.head(features)

    def layer_arguments(self, batch: int) -> tuple[Any, ...]:
        """What each layer takes after the features."""
        return ()


class Propagation(nn.Module):
    """Multiplies features by a fixed symmetric (node, node) matrix, in one sparse product.

    `pyg_layers` are linear PyG layers, whose message passing is replaced by that product. Call
    them with this module where PyG expects `edge_index`.
    """

    offsets: Tensor
    columns: Tensor
    weights: Tensor
    rows: Tensor

    def __init__(self, matrix: np.ndarray, pyg_layers: Iterable[Any] = ()) -> None:
        super().__init__()
        for layer in pyg_layers:  # PyG compiles a `propagate` onto the class; the instance's wins
            layer.propagate = _propagate
        compressed = sparse.csr_array(matrix.astype(np.float32))
        parts = (
            compressed.indptr,
            compressed.indices,
            compressed.data,
            compressed.tocoo().row.astype(np.int64),
        )
        for name, part in zip(("offsets", "columns", "weights", "rows"), parts, strict=True):
            self.register_buffer(name, torch.from_numpy(part), persistent=False)

    def forward(self, features: Tensor) -> Tensor:
        if features.ndim == 3:
            return torch.stack([self(stack) for stack in features])
        nodes = len(self.offsets) - 1
        if torch.compiler.is_compiling():  # sparse tensors cannot be exported
            x = features.reshape(nodes, -1)
            terms = x[self.columns.long()] * self.weights[:, None]
            rows = self.rows[:, None].expand_as(terms)
            return torch.zeros_like(x).scatter_add(0, rows, terms).view(features.shape)
        parts = self.offsets, self.columns, self.weights, features
        offsets, columns, weights, x = map(for_linear_algebra, parts)
        with warnings.catch_warnings(action="ignore"):  # torch calls its CSR support beta
            matrix = torch.sparse_csr_tensor(
                offsets, columns, weights, (nodes, nodes), check_invariants=False
            )
        product = _SymmetricProduct.apply(matrix, x.reshape(nodes, -1).to(weights.dtype))
        return product.view(features.shape).to(features.device)


class _SymmetricProduct(torch.autograd.Function):
    """A product with a symmetric sparse matrix, whose backward pass needs no transpose."""

    @staticmethod
    def forward(ctx: Any, matrix: Tensor, columns: Tensor) -> Tensor:
        ctx.matrix = matrix
        with full_precision(columns):
            return matrix @ columns

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[None, Tensor]:
        return None, ctx.matrix @ gradient.contiguous()


def _propagate(propagation: Propagation, x: Tensor, **_: Any) -> Tensor:
    return propagation(x)


class BatchedEdges(nn.Module):
    """The `edge_index` of a batch of copies of the graph, kept until the batch size changes."""

    edges: Tensor

    def __init__(self, adjacency: np.ndarray) -> None:
        super().__init__()
        targets, sources = np.nonzero(adjacency)
        self.register_buffer("edges", torch.tensor(np.stack([sources, targets])), persistent=False)
        self._key: object = None
        self._batched = self.edges

    def forward(self, batch: int) -> Tensor:
        if torch.compiler.is_compiling():  # the batch size is not known yet
            return self._copied(batch)
        key = batch, self.edges.device, torch.is_inference_mode_enabled()
        if key != self._key:
            self._key, self._batched = key, self._copied(batch)
        return self._batched

    def _copied(self, batch: int) -> Tensor:
        copies = torch.arange(batch, device=self.edges.device)
        return (self.edges[..., None] * batch + copies).flatten(1)


def renormalised_adjacency(graph: Graph) -> np.ndarray:
    """Kipf and Welling's D̃^-½ (A + I) D̃^-½."""
    looped = graph.adjacency + np.eye(graph.nodes)
    scale = looped.sum(1) ** -0.5
    return scale[:, None] * looped * scale


def head_width(hidden: int, heads: int) -> int:
    """The channels of one attention head."""
    if hidden % heads:
        raise DmpjnetError(f"The option hidden ({hidden}) must be a multiple of heads ({heads}).")
    return hidden // heads
