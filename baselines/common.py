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
from torch.nn import functional

from dmpjnet.changing import GraphSequence
from dmpjnet.devices import for_linear_algebra, full_precision
from dmpjnet.errors import DmpjnetError
from dmpjnet.networks.base import DataDescription, Graph, Network
from dmpjnet.windows import PATCH

HIDDEN = 32
_STEADY_RATE = 0.1  # the linear path's highest learning rate, times the window length
_LEAST_POWER = 1e-6  # of the signal's, so that flat footage does not divide by zero


class ResidualGNN(Network):
    """A window's steps as node features: a linear embedding, residual layers, a linear head.

    A linear path over time runs beside the layers. It starts as the least-squares filter that all
    nodes share, and the head as zero, so that no baseline spends its training on relearning that.

    On video it is fitted to the noise alone: fitted to blur, it would sharpen over time, which
    suits only footage that moves as the training clips do. There each patch loses its mean
    brightness, and each pixel is told its `Detail`.
    """

    detail: "Detail | None"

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
        self.register_module("detail", None)

    def set_biases(self, bias: float) -> None:
        """Set the layers' biases. A positive one makes every ReLU active at the start.

        Where the ReLUs are the only path between nodes, an inactive one cuts that path, and which
        are inactive would differ from run to run.
        """
        for layer in self.layers:
            nn.init.constant_(cast(Tensor, layer.bias), bias)

    def calibrate(self, data: DataDescription) -> None:
        examples = data.examples(self.window)
        if data.series is None:
            self._add_detail().calibrate(data)
            if not data.sigma:
                return
            examples = ((y - _brightness(y),) * 2 for _, y in examples)
        gram, cross = torch.zeros(2, self.window, self.window, dtype=torch.float64)
        noise = data.interference.over_time() if data.interference else torch.eye(self.window)
        if (drawn := data.noise_windows(self.window)) is not None:
            noise = (drawn.mT @ drawn).mean(0) / drawn.shape[1] + 1e-4 * noise
        for pair in examples:
            clean, degraded = (x.flatten(0, 1).double() for x in pair)
            gram += degraded.T @ degraded + len(clean) * (data.sigma**2 + 1e-4) * noise
            cross += degraded.T @ clean
        self.direct.weight.copy_(torch.linalg.solve(gram, cross).T)

    def _add_detail(self) -> "Detail":
        self.detail = Detail(self.embed)
        self.crop = PATCH  # patches of one crop are alike, so each comes from a place of its own
        return self.detail

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *args: Any) -> None:
        if f"{prefix}detail.weight" not in state_dict:
            self.detail = None
        elif self.detail is None:
            self._add_detail()
        super()._load_from_state_dict(state_dict, prefix, *args)

    def parameter_groups(self, lr: float) -> list[dict[str, Any]]:
        # Adam moves each of the linear path's weights by the full rate, though they shrink as the
        # window grows: at a high rate, a few steps would undo the least-squares start.
        factor = min(1.0, _STEADY_RATE / self.window / lr)
        return self.with_slow(list(self.direct.parameters()), lr, factor)

    def forward(self, y: Tensor, sigma: Tensor | None = None) -> Tensor:
        if self.detail is None:
            return self._restore(y)
        brightness = _brightness(y)
        return self._restore(y - brightness) + brightness

    def _restore(self, y: Tensor) -> Tensor:
        batch, nodes, window = y.shape
        rows = y.transpose(0, 1).reshape(-1, window)
        direct, features = self.direct(rows), self.embed(rows)
        if self.detail is not None:
            features = features + self.detail(rows)
        restored = direct + self.decode(features, batch)
        return restored.view(nodes, batch, window).transpose(0, 1)

    def decode(self, features: Tensor, batch: int) -> Tensor:
        """Run the layers and the head."""
        return self.head(self.run_layers(features, *self.layer_arguments(batch)))

    def run_layers(self, features: Tensor, *arguments: Any) -> Tensor:
        """Add each layer's result to the features."""
        for layer in self.layers:
            features = features + layer(features, *arguments).relu()
        return features

    def layer_arguments(self, batch: int) -> tuple[Any, ...]:
        """What each layer takes after the features."""
        return ()


class MessagePassingGNN(ResidualGNN):
    """A GNN that needs only edges, so that on a changing graph each step can have its own.

    The layers then run once for each step. A node's features are the window's embedding plus one
    of that step's reading and of the linear path's estimate, and the head gives that step alone.
    """

    takes_sparse = True
    links: "Propagation | BatchedEdges"

    def __init__(
        self, graph: Graph, window: int, hidden: int, layers: int, layer: Callable[[], nn.Module]
    ) -> None:
        super().__init__(graph, window, hidden, layers, layer)
        if graph.changes:
            self.uses_graphs, self.embed_step = True, nn.Linear(2, hidden, bias=False)
            self.shared_head = nn.Parameter(torch.zeros(hidden))

    def forward(
        self, y: Tensor, sigma: Tensor | None = None, graphs: GraphSequence | None = None
    ) -> Tensor:
        if not self.uses_graphs:
            return super().forward(y, sigma)
        batch, nodes, window = y.shape
        if graphs is None or (*graphs.shape, graphs.nodes) != (batch, window, nodes):
            raise DmpjnetError(
                f"This network takes each step's graph. Pass graphs=, a GraphSequence of the shape "
                f"{batch, window} and {nodes} nodes, not {graphs}."
            )
        ends, weights = (x.numpy() for x in graphs.union())
        union = sparse.csr_array((weights, tuple(ends)), (y.numel(),) * 2)
        links, direct = self.links.like(union.maximum(union.T)), self.direct(y)
        features = self.embed(y)[:, None] + self.embed_step(torch.stack([y.mT, direct.mT], -1))
        features = self.run_on(features.flatten(0, 2), links).view(features.shape)
        steps = features @ (self.head.weight + self.shared_head)[..., None]
        return direct + self.after_head(steps.reshape(-1, 1), links).view(batch, window, nodes).mT

    def decode(self, features: Tensor, batch: int) -> Tensor:
        links = self.links.batched(batch)
        return self.after_head(self.head(self.run_on(features, links)), links)

    def run_on(self, features: Tensor, links: Any) -> Tensor:
        """Run the layers, on a `Propagation` or an `edge_index`."""
        return self.run_layers(features, links)

    def after_head(self, predictions: Tensor, links: Any) -> Tensor:
        """The result, given the head's."""
        return predictions


class Detail(nn.Module):
    """Embeds how each pixel of a patch differs from the mean of its four neighbours.

    An unsharp mask adds a multiple of this. Under blur it is a few hundredths of the signal, and
    layers that average their neighbours would have to find it as the difference of two large,
    nearly equal terms, which gradient descent does not do. So it is scaled to a variance of 1.
    A pixel on the rim lacks a neighbour: it gets an embedding of its own instead.
    """

    gain: Tensor

    def __init__(self, embed: nn.Linear) -> None:
        super().__init__()
        # Other weights of the same distribution, with no draw that the run's seed would miss.
        self.weight = nn.Parameter(embed.weight.detach().flip(0))
        self.rim = nn.Parameter(embed.bias.detach().flip(0))
        self.register_buffer("gain", embed.weight.new_ones(()))

    def calibrate(self, data: DataDescription) -> None:
        """Measure the variance, with that of the noise."""
        crops = (x.transpose(0, 1) for _, x in data.examples(self.weight.shape[1]))
        power = torch.stack([_inner_detail(x).square().mean() for x in crops]).mean()
        self.gain = (power + (1 + 1 / 4) * data.sigma**2 + _LEAST_POWER).rsqrt().to(self.gain)

    def forward(self, rows: Tensor) -> Tensor:
        inner = functional.linear(_inner_detail(rows), self.gain * self.weight) - self.rim
        return (functional.pad(inner, (0, 0, 0, 0, 1, 1, 1, 1)) + self.rim).flatten(0, 2)


def _brightness(patches: Tensor) -> Tensor:
    return patches.mean((1, 2), keepdim=True)


def _inner_detail(rows: Tensor) -> Tensor:
    """Of (node[, batch], window) pixels, as (PATCH − 2, PATCH − 2, batch, window)."""
    x = rows.reshape(PATCH, PATCH, -1, rows.shape[-1])
    return x[1:-1, 1:-1] - (x[:-2, 1:-1] + x[2:, 1:-1] + x[1:-1, :-2] + x[1:-1, 2:]) / 4


class Propagation(nn.Module):
    """Multiplies features by a fixed symmetric (node, node) matrix, in one sparse product.

    `pyg_layers` are linear PyG layers, whose message passing is replaced by that product. Call
    them with this module where PyG expects `edge_index`.
    """

    offsets: Tensor
    columns: Tensor
    weights: Tensor
    rows: Tensor

    def __init__(
        self, matrix: Any, pyg_layers: Iterable[Any] = (), loops: bool = False, sign: int = 1
    ) -> None:
        super().__init__()
        self.loops, self.sign = loops, sign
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

    @classmethod
    def normalised(
        cls, graph: Graph, pyg_layers: Iterable[Any] = (), loops: bool = False, sign: int = 1
    ) -> "Propagation":
        """By `sign` times D^-½ A D^-½. With `loops`, A first gains self-loops."""
        return cls(sign * normalised_adjacency(graph.sparse, loops), pyg_layers, loops, sign)

    def like(self, adjacency: sparse.csr_array) -> "Propagation":
        """The `normalised` one of another graph."""
        matrix = self.sign * normalised_adjacency(adjacency, self.loops)
        return Propagation(matrix).to(self.weights.device, self.weights.dtype)

    def batched(self, batch: int) -> "Propagation":
        """It serves a batch of any size."""
        return self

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

    def __init__(self, adjacency: sparse.csr_array, loops: bool = False) -> None:
        super().__init__()
        self.loops = loops
        targets, sources = (_with_loops(adjacency) if loops else adjacency).nonzero()
        edges = torch.from_numpy(np.stack([sources, targets])).long()
        self.register_buffer("edges", edges, persistent=False)
        self._key: object = None
        self._batched = self.edges

    def like(self, adjacency: sparse.csr_array) -> Tensor:
        """The `edge_index` of another graph."""
        targets, sources = (_with_loops(adjacency) if self.loops else adjacency).nonzero()
        return torch.from_numpy(np.stack([sources, targets])).to(self.edges)

    def batched(self, batch: int) -> Tensor:
        """The `edge_index` of `batch` copies."""
        if torch.compiler.is_compiling():  # the batch size is not known yet
            return self._copied(batch)
        key = batch, self.edges.device, torch.is_inference_mode_enabled()
        if key != self._key:
            self._key, self._batched = key, self._copied(batch)
        return self._batched

    def _copied(self, batch: int) -> Tensor:
        copies = torch.arange(batch, device=self.edges.device)
        return (self.edges[..., None] * batch + copies).flatten(1)


def _with_loops(adjacency: sparse.csr_array) -> sparse.csr_array:
    return sparse.csr_array(adjacency + sparse.identity(adjacency.shape[0], adjacency.dtype, "csr"))


def normalised_adjacency(adjacency: sparse.csr_array, loops: bool) -> sparse.csr_array:
    """D^-½ A D^-½. With `loops`, A first gains self-loops, as with Kipf and Welling."""
    matrix = _with_loops(adjacency) if loops else adjacency.copy()
    degrees = matrix.sum(1)
    scale = np.where(degrees > 0, degrees, 1) ** -0.5
    matrix.data *= np.repeat(scale, np.diff(matrix.indptr)) * scale[matrix.indices]
    return matrix


def head_width(hidden: int, heads: int) -> int:
    """The channels of one attention head."""
    if hidden % heads:
        raise DmpjnetError(f"The option hidden ({hidden}) must be a multiple of heads ({heads}).")
    return hidden // heads
