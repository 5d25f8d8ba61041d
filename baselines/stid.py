"""STID (Shao, Zhang, Wang, Wei and Xu, 2022)."""

import torch
from torch import Tensor, nn

from dmpjnet.networks.base import Graph, Network
from dmpjnet.networks.seasons import DAYS, SLOTS, slot_of


class STID(Network):
    """Residual layers Z + FC₂(ReLU(FC₁ Z)) on Z = [FC(x), Eᵢ, T^day, T^week], and a linear head.

    x is node i's window. E, T^day and T^week are learned identities: of the node, and of the last
    step's five minutes of the day and its day of the week. Each part has the width `hidden`. The
    graph is not used. The identities of time start at 0, so one that training lacks does no harm.
    """

    scaling = ("global", "global")
    uses_week = takes_sparse = True
    gradient_limit = 5.0

    def __init__(
        self,
        graph: Graph,
        window: int,
        horizon: int = 12,
        hidden: int = 32,
        layers: int = 3,
        dropout: float = 0.15,
    ) -> None:
        super().__init__(graph, window)
        self.horizon, width = horizon, 4 * hidden
        self.embed = nn.Linear(window, hidden)
        self.nodes = nn.Parameter(nn.init.xavier_uniform_(torch.empty(graph.nodes, hidden)))
        self.times, self.days = (nn.Parameter(torch.zeros(n, hidden)) for n in (SLOTS, DAYS))
        self.layers = nn.ModuleList(
            nn.Sequential(
                nn.Linear(width, width), nn.ReLU(), nn.Dropout(dropout), nn.Linear(width, width)
            )
            for _ in range(layers)
        )
        self.head = nn.Linear(width, horizon)

    def forward(
        self, y: Tensor, sigma: Tensor | None = None, time_of_week: Tensor | None = None
    ) -> Tensor:
        last = y.new_zeros(len(y)) if time_of_week is None else time_of_week[:, self.window - 1]
        slot = slot_of(last)[:, None]
        parts = self.embed(y), self.nodes, self.times[slot % SLOTS], self.days[slot // SLOTS]
        hidden = torch.cat(torch.broadcast_tensors(*parts), -1)
        for layer in self.layers:
            hidden = hidden + layer(hidden)
        return self.head(hidden)
