"""DMPJFRFTNet, its layer with channels, and their simpler kin, in plain torch.

From Cui, Yan, He and Zhang, "Dynamic Multiple-Parameter Joint Time-Vertex Fractional Fourier
Transform and its Intelligent Filtering Methods". For a window Y on N nodes over T steps:

    F^a = V diag(λₖ^aₖ) V⁻¹                       on the graph; V diag(λₖ) V⁻¹ is its GFT
    D^b = W diag(μₖ^bₖ) W⁻¹                       over time; W diag(μₖ) W⁻¹ is the DFT
    S   = (D^b ⊗ I) blkdiag(F^a₁, …, F^a_T)       the DMPJFRFT, of y = vec(Y)

    x̃  = Re(S⁻¹ H S y)                            DMPJFRFTNet
    x̃ₒ = Re(S⁻¹ Σᵢ Hᵢₒ S yᵢ) + biasₒ              DMPJFRFTConv, from channels i to channels o

The N·T graph orders a₁ … a_T, the T time orders b and each complex diagonal H are learned. These
F^a and D^b are of type I. Type II is a polynomial in the Fourier matrix, with an order for each
coefficient: see `MPGFRFT` and `MPDFRFT`. S is never formed, and a window costs O(N²T + NT²).
"""

from numbers import Integral
from typing import Any

import torch
from torch import Tensor, nn

from dmpjnet.devices import full_precision
from dmpjnet.errors import DmpjnetError, check_name
from dmpjnet.formats import memory
from dmpjnet.formats.graphs.objects import weights_of
from dmpjnet.formats.graphs.over_time import ChangingGraph
from dmpjnet.networks.base import Graph, Network
from dmpjnet.settings import ALL_SHIFTS, Reading
from dmpjnet.transforms import DMPJFRFT, JFRFT, planes
from dmpjnet.transforms.basis import TYPES, TimeBasis
from dmpjnet.transforms.changing import SYMMETRIC_SHIFTS, StepBases, check_bases_fit, graphs_for
from dmpjnet.transforms.constant import Constant
from dmpjnet.transforms.joint import JointTransform
from dmpjnet.transforms.single import learnable_orders

_WIDTHS = (1 / 8, 1 / 3)  # shares of the spectrum; a narrow and a wide low-pass filter to mix
#: Shares of the learning rate. Adam's full steps would swamp small corrections, and orders in bases
#: that change would learn the training steps' graphs by heart.
_CORRECTION_RATE, _ORDER_RATE = 0.2, 0.01
_STEADY_WINDOW = 12  # steps; up to this window, time orders can learn at the full rate


class SpectralFilter(Network):
    """x̃ = Re(F⁻¹ H F y), with the orders of F and the complex diagonal H learned.

    H starts at 1 and is stored as the planes `gain`, (2, T, N). Without `over_time` it has one
    entry for each graph frequency, shared by all T.
    """

    scaling = ("node", "none")

    def __init__(self, graph: Graph, transform: JointTransform, over_time: bool = True) -> None:
        super().__init__(graph, transform.time.size)
        self.transform = transform
        ones = torch.ones(self.window if over_time else 1, graph.nodes)
        self.gain = nn.Parameter(planes.from_complex(ones))

    def forward(self, y: Tensor, sigma: Tensor | None = None) -> Tensor:
        return self.transform.filter_fixed(y, self.gain)

    def parameter_groups(self, lr: float) -> list[dict[str, Any]]:
        # A time order multiplies angles of up to πT/2, so in a long window it must move slowly.
        if self.window <= _STEADY_WINDOW or not isinstance(self.transform.time, TimeBasis):
            return super().parameter_groups(lr)
        return self.with_slow([self.transform.time_orders], lr, (_STEADY_WINDOW / self.window) ** 2)

    def response(self, sigma: Tensor) -> Tensor:
        return self.gain.norm(dim=planes.AXIS)


class OwnGraphs(nn.Module):
    """What a changing graph adds to the filter M on its mean.

        x̃ = G₀ (M y + W₁ G₁ y + W₂ G₂ y),   Gᵢ = Re(S⁻¹ Hᵢ S)

    S is the `ChangingDMPJFRFT`. Coefficients in the bases of two graphs do not correspond, so a
    diagonal H cannot smooth over time. Each Hᵢ has one gain for each graph frequency, the time
    transform cancels, and the T×T matrices Wᵢ smooth at the nodes instead. G₁ and G₂ start as
    low-pass filters, the Wᵢ at 0, and G₀ as the identity.
    """

    def __init__(self, graph: Graph, window: int, orders: tuple[int, ...]) -> None:
        super().__init__()
        self.gso = graph.gso
        # At order 1 alone, a filter does not depend on the signs of eigenvectors, which jump.
        self.graph_orders = learnable_orders(1.0, *orders)
        roughness = torch.linspace(0, 1, graph.nodes)
        roughness = roughness if "lap" in graph.gso else roughness.flip(0)
        responses = torch.stack([(-roughness / width).exp() for width in (torch.inf, *_WIDTHS)])
        self.gains = nn.Parameter(planes.from_complex(responses[:, None, None]))
        self.over_time = nn.Parameter(torch.zeros(len(_WIDTHS), 1, window, window))
        # A restorer scales each node by itself, which makes a smooth field rough. These undo that.
        self.log_scale = nn.Parameter(torch.zeros(graph.nodes, 1))
        self.offset = nn.Parameter(torch.zeros(graph.nodes, 1))

    def forward(self, y: Tensor, filtered: Tensor, graphs: Any) -> Tensor:
        orders = self.graph_orders.to(torch.promote_types(self.graph_orders.dtype, torch.float32))
        graphs, scale = graphs_for(y, graphs), self.log_scale.exp()
        if self.training:  # each epoch meets all of them
            check_bases_fit(len(graphs.graphs), graphs.nodes, orders.dtype)
        with full_precision(y):
            bases = StepBases(graphs, self.gso, orders)

            def smoothed(x: Tensor, gains: Tensor) -> Tensor:
                steps = (x * scale + self.offset).reshape(-1, *y.shape[-2:]).mT.to(orders.dtype)
                x = bases.synthesise(planes.multiply(gains, bases.analyse(steps))).mT
                return (x - self.offset) / scale

            added = smoothed(y, self.gains[1:]) @ self.over_time.to(orders.dtype)
            return smoothed(filtered + added.sum(0).view(y.shape), self.gains[0]).reshape(y.shape)

    def parameter_groups(self, lr: float) -> list[dict[str, Any]]:
        """The optimiser's parameter groups."""
        return [
            {"params": [self.gains], "lr": lr},
            {"params": [self.over_time, self.log_scale, self.offset], "lr": lr * _CORRECTION_RATE},
            {"params": [self.graph_orders], "lr": lr * _ORDER_RATE},
        ]


class DMPJFRFTNet(SpectralFilter):
    """The paper's network: a learned diagonal filter between the `DMPJFRFT` and its inverse.

        x̃ = Re(S⁻¹ H S y)

    It maps real (batch, node, window) signals to the same shape. H is complex and starts at 1, so
    a new network changes nothing. This is the class behind `dmpjfrft-i-i` and its three siblings.
    `SeriesRestorer` takes it as its `model`, and adds scaling and training.

    Made on a graph that changes, it runs this filter on the mean graph and further ones on each
    step's own, and is called with `graphs=`.

    Args:
        graph: An N×N adjacency matrix, dense or sparse; a (2, E) `edge_index`, or that with its
            weights; a PyG, networkx or PyGSP graph; or the `graph` that a restorer hands to a
            network's class, which brings its own `gso`. A changing graph is a (time, N, N) array,
            a list of graphs, or a `GraphSequence`.
        window: The number of steps T.
        graph_type: The type of the transform on the graph, "I" or "II".
        time_type: The type of the transform over time, "I" or "II".
        gso: The graph shift operator: "adj", "lap", "norm-lap", "row-adj", "sym-adj" or
            "magnetic", which alone keeps the direction of edges.
        order: The starting value of every order.
        orders: How many are learned: none if "fixed", "one" for the graph and one for time, one
            for each "frequency", or the paper's "dynamic" ones, which also change with the step.

    Attributes:
        transform (DMPJFRFT): S, with its `graph_orders` and `time_orders`.
        gain (torch.nn.Parameter): The real and the imaginary part of H, (2, T, N).

    Raises:
        DmpjnetError: If the graph or an argument is invalid, or a signal is complex or has
            another shape.

    Example:
        >>> import torch
        >>> from dmpjnet import DMPJFRFTNet, graphs
        >>> net, y = DMPJFRFTNet(graphs.grid(4, 4), window=6), torch.randn(2, 16, 6)
        >>> torch.allclose(net(y), y, atol=1e-4)
        True
    """

    def __init__(
        self,
        graph: Any,
        window: int = 6,
        graph_type: str = "I",
        time_type: str = "I",
        gso: str = "lap",
        order: float = 0.5,
        orders: str = "dynamic",
    ) -> None:
        graph = as_graph(graph, gso)
        rows = {"fixed": (1, 1), "one": (1, 1), "frequency": (graph.nodes, window)}
        check_name("kind of orders", orders, [*rows, "dynamic"])
        transform = _dmpjfrft(graph, window, graph_type, time_type, order)
        if orders in rows:
            transform.graph_orders = learnable_orders(order, rows[orders][0], 1)
            transform.time_orders = learnable_orders(order, rows[orders][1])
        super().__init__(graph, transform.requires_grad_(orders != "fixed"))
        if graph.changes and graph.gso in SYMMETRIC_SHIFTS:
            self.uses_graphs, self.own = (
                True,
                OwnGraphs(graph, window, transform.graph_orders.shape),
            )
            self.own.graph_orders.requires_grad_(orders != "fixed")
        if type(self) is DMPJFRFTNet:  # a subclass must not load as the built-in model
            name = f"dmpjfrft-{graph_type}-{time_type}".lower()
            self.made_from = name, graph, {"order": float(order), "orders": orders}

    def forward(self, y: Tensor, sigma: Tensor | None = None, graphs: Any = None) -> Tensor:
        """Filter signals.

        Args:
            y: Real signals, (batch, node, window).
            sigma: Ignored.
            graphs: For a network that was made on a changing graph, those of the steps: `window`
                adjacency matrices, or a `GraphSequence` of the shape (window,) or (batch, window).

        Returns:
            The real result, of the same shape.
        """
        if self.uses_graphs != (graphs is not None):
            raise DmpjnetError(
                "A network takes graphs= if, and only if, it was made on a changing graph with one "
                f"of the shift operators {', '.join(SYMMETRIC_SHIFTS)}."
            )
        filtered = super().forward(y)
        return self.own(y, filtered, graphs) if self.uses_graphs else filtered

    def parameter_groups(self, lr: float) -> list[dict[str, Any]]:
        groups = super().parameter_groups(lr)
        if not self.uses_graphs:
            return groups
        own = set(self.own.parameters())
        groups[0]["params"] = [p for p in groups[0]["params"] if p not in own]
        return groups + self.own.parameter_groups(lr)


class DMPJFRFTConv(nn.Module):
    """The paper's filter as a layer with channels, which it mixes at each coefficient.

        x̃ₒ = Re(S⁻¹ Σᵢ Hᵢₒ S xᵢ) + biasₒ

    It maps real (batch, node, window, in_channels) signals to (batch, node, window, out_channels).
    All channels share the `DMPJFRFT` S. Each of its N·T coefficients has a complex matrix of
    weights, as in a Fourier neural operator. They all start as one real matrix, drawn by Glorot's
    rule, so a new layer acts as a linear layer on the channels. Layers on one graph share the
    memory of its basis.

    Args:
        graph: The graph, in any form that `DMPJFRFTNet` takes. Of one that changes, it uses the
            mean.
        window: The number of steps T.
        in_channels: The channels of the input.
        out_channels: The channels of the output.
        graph_type: The type of the transform on the graph, "I" or "II".
        time_type: The type of the transform over time, "I" or "II".
        gso: The graph shift operator, as for `DMPJFRFTNet`.
        order: The starting value of every order.
        bias: Whether to add a learned number to each channel of the output.

    Attributes:
        transform (DMPJFRFT): S, with its `graph_orders` and `time_orders`.
        weight (torch.nn.Parameter): The real and the imaginary part of H, as
            (2, T, N, in_channels, out_channels).
        bias (torch.nn.Parameter | None): (out_channels,).

    Raises:
        DmpjnetError: If the graph or an argument is invalid, or a signal is complex or has
            another shape.

    Example:
        >>> import torch
        >>> from dmpjnet import DMPJFRFTConv, graphs
        >>> grid = graphs.grid(4, 4)
        >>> first, last = DMPJFRFTConv(grid, 6, 1, 8), DMPJFRFTConv(grid, 6, 8, 3)
        >>> last(first(torch.randn(2, 16, 6, 1)).relu()).shape
        torch.Size([2, 16, 6, 3])
    """

    def __init__(
        self,
        graph: Any,
        window: int,
        in_channels: int,
        out_channels: int,
        graph_type: str = "I",
        time_type: str = "I",
        gso: str = "lap",
        order: float = 0.5,
        bias: bool = True,
    ) -> None:
        super().__init__()
        _check_sizes(in_channels=in_channels, out_channels=out_channels)
        graph = as_graph(graph, gso)
        self.transform = _dmpjfrft(graph, window, graph_type, time_type, order)
        for part in self.transform.graph.children():
            if isinstance(part, Constant):
                part.share()
        self.nodes, self.window, self.order = graph.nodes, window, order
        self.in_channels, self.out_channels = in_channels, out_channels
        self.weight = nn.Parameter(torch.empty(2, window, graph.nodes, in_channels, out_channels))
        self.bias = nn.Parameter(torch.empty(out_channels)) if bias else None
        self.reset_parameters()

    @torch.no_grad()
    def reset_parameters(self) -> None:
        """Draw new weights, and put the orders and the bias back to their start."""
        self.weight.zero_()
        self.weight[0] = nn.init.xavier_uniform_(self.weight.new_empty(self.weight.shape[-2:]))
        for orders in self.transform.orders():
            orders.fill_(self.order)
        if self.bias is not None:
            self.bias.zero_()

    def forward(self, x: Tensor) -> Tensor:
        """Filter signals.

        Args:
            x: Real signals, (batch, node, window, in_channels).

        Returns:
            The real result, (batch, node, window, out_channels).
        """
        planes.check_tensor(x)
        if x.shape[1:] != (self.nodes, self.window, self.in_channels):
            raise DmpjnetError(
                f"Expected a signal of shape (batch, {self.nodes} nodes, {self.window} steps, "
                f"{self.in_channels} channels), got {tuple(x.shape)}."
            )
        filtered = self.transform.filter(x.movedim(-1, 1), self._mix).movedim(1, -1)
        return filtered if self.bias is None else filtered + self.bias

    def _mix(self, spectrum: Tensor) -> Tensor:
        """Mix the channels of (batch, channel, 2, T, N), in one small product a coefficient."""
        rows = spectrum.permute(3, 4, 2, 0, 1).flatten(2, 3)
        real, imaginary = ((rows @ part).unflatten(2, (2, -1)) for part in self.weight.unbind())
        return (real - planes.times_minus_j(imaginary)).permute(3, 4, 2, 0, 1)

    def extra_repr(self) -> str:
        sizes = f"{self.in_channels}, {self.out_channels}, nodes={self.nodes}"
        return f"{sizes}, window={self.window}, bias={self.bias is not None}"


class JFRFTNet(SpectralFilter):
    """The filter in the JFRFT domain. Both orders start at `order`."""

    def __init__(self, graph: Graph, window: int, order: float = 0.5) -> None:
        super().__init__(graph, JFRFT(graph.shift(), window, order))


def as_graph(graph: Any, gso: str) -> Graph:
    """Check a graph in any form that users hold one. A `Graph` keeps its own shift operator."""
    check_name("shift operator", gso, ALL_SHIFTS)
    if isinstance(graph, Graph):
        return graph
    source = memory.opened(graph, Reading())
    changes = isinstance(source, ChangingGraph)
    weights, _ = source.weights(source.nodes, None) if changes else weights_of(graph)
    return Graph(weights, gso, directed=weights, changes=changes)


def _dmpjfrft(graph: Graph, window: int, graph_type: str, time_type: str, order: float) -> DMPJFRFT:
    _check_sizes(window=window)
    check_name("transform type", time_type, TYPES)
    return DMPJFRFT(graph.shift(), window, graph_type, time_type, order)


def _check_sizes(**sizes: int) -> None:
    for name, size in sizes.items():
        if not isinstance(size, Integral) or size < 1:
            raise DmpjnetError(f"{name} must be a whole number of at least 1, not {size!r}.")
