"""`dmpjfrft-adaptive` for forecasts."""

from typing import Any

import torch
from torch import Tensor, nn

from dmpjnet import graphs
from dmpjnet.models.dmpjfrftnet import DMPJFRFTNet
from dmpjnet.networks.base import DataDescription, Graph, Network
from dmpjnet.networks.seasons import Seasons

_RECENT = 3  # steps, whose mean is the level that a forecast starts from
_GAIN = 3.0  # changes are about this much smaller than a node's deviation
_RANK, _MESSAGE = 16, 32  # the widths of a node's keys, and of what it tells the others
_EDGE_LOGIT = 3.0  # how much more a node attends at first to its neighbours than to the rest


class AdaptiveForecaster(Network):
    """A residual network over each node's recent changes and its seasons, with attention between.

    A node reads its window, its daily and weekly means over the window and the horizon, and how far
    it and its five most correlated nodes are from those means. Between the layers, nodes attend to
    each other by learned weights, which start at the graph's edges. With `transform`, a node also
    reads what a `DMPJFRFTNet` makes of the deviations.
    """

    uses_week = uses_muon = True
    related: Tensor
    edges: Tensor

    def __init__(
        self,
        graph: Graph,
        window: int,
        horizon: int = 12,
        hidden: int = 96,
        layers: int = 3,
        dropout: float = 0.1,
        transform: bool = False,
    ) -> None:
        super().__init__(graph, window)
        self.horizon, self.seasons = horizon, Seasons()
        self.register_buffer("related", torch.zeros(graph.nodes, graph.nodes))
        self.register_buffer("edges", torch.tensor(graph.adjacency > 0), persistent=False)
        self.filter = DMPJFRFTNet(graph, window, order=1.0) if transform else None
        self.uses_graphs = bool(self.filter and self.filter.uses_graphs)
        self.read = nn.Linear((4 + transform) * window + 2 * horizon, hidden)
        self.identity = nn.Parameter(0.02 * torch.randn(graph.nodes, hidden))
        self.layers = nn.ModuleList(
            nn.Sequential(
                nn.Linear(hidden, hidden), nn.ReLU(), nn.Dropout(dropout), nn.Linear(hidden, hidden)
            )
            for _ in range(layers)
        )
        self.attention = nn.ModuleList(_Attention(graph.nodes, hidden) for _ in range(layers - 1))
        self.write = nn.Linear(hidden, horizon)
        nn.init.zeros_(self.write.weight)
        nn.init.zeros_(self.write.bias)

    def calibrate(self, data: DataDescription) -> None:
        assert data.series is not None
        self.seasons.fit(data)
        held_out = self.seasons.held_out
        deviations = data.series[0].T - (0 if held_out is None else held_out[1])
        related = graphs.shift_operator(graphs.from_correlations(deviations), "row-adj")
        self.related.copy_(torch.from_numpy(related))

    def prepare_training(self, data: DataDescription) -> None:
        self.seasons.fit(data)

    def parameter_groups(self, lr: float) -> list[dict[str, Any]]:
        groups = self.filter.parameter_groups(lr) if self.filter else []
        own = [x for name, x in self.named_parameters() if not name.startswith("filter.")]
        return [{"params": own, "lr": lr}, *(group | {"orthogonal": False} for group in groups)]

    def forward(self, y: Tensor, sigma: Tensor | None = None, **context: Any) -> Tensor:
        return self.forward_training(y, sigma, None, **context)

    def forward_training(self, y: Tensor, sigma: Any, starts: Any, **context: Any) -> Tensor:
        times = context.pop("time_of_week", None)
        daily, weekly = self.seasons(y, self.window + self.horizon, times, starts)
        before, after = weekly.split([self.window, self.horizon], -1)
        level, usual = (x[..., -_RECENT:].mean(-1, keepdim=True) for x in (y, before))
        deviation = y - before
        # With the level, the last step follows from the others.
        features = [(y - level)[..., :-1], level / _GAIN, deviation, self.related @ deviation]
        features += [after - usual, daily - level]
        if self.filter is not None:
            features.append(self.filter(deviation, **context))
        hidden = self.read(_GAIN * torch.cat(features, -1)) + self.identity
        for number, layer in enumerate(self.layers):
            if number:
                hidden = hidden + self.attention[number - 1](hidden, self.edges)
            hidden = hidden + layer(hidden)
        return level + self.write(hidden) / _GAIN


class _Attention(nn.Module):
    """Mixes the nodes by weights that are learned, and are the same for every window."""

    def __init__(self, nodes: int, hidden: int) -> None:
        super().__init__()
        self.queries, self.keys = (nn.Parameter(0.3 * torch.randn(nodes, _RANK)) for _ in "qk")
        self.edge_logit = nn.Parameter(torch.tensor(_EDGE_LOGIT))
        self.send, self.receive = nn.Linear(hidden, _MESSAGE), nn.Linear(_MESSAGE, hidden)

    def forward(self, hidden: Tensor, edges: Tensor) -> Tensor:
        weights = (self.queries @ self.keys.T + self.edge_logit * edges).softmax(-1)
        return self.receive(weights @ self.send(hidden))
