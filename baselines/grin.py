"""GRIN (Cini, Marisca and Alippi, 2022)."""

import numpy as np
import torch
from torch import Tensor, nn

from dmpjnet.baselines.imputers import Imputer
from dmpjnet.networks.base import Graph

_EMBEDDING = 8  # learned features of each node, for the last stage


def diffuse(x: Tensor, walks: Tensor, order: int) -> list[Tensor]:
    """Features (node, batch, channel) after 1 to `order` steps along each of the two `walks`."""
    found = []
    for walk in walks:
        moved = x.flatten(1)
        for _ in range(order):
            moved = walk @ moved
            found.append(moved.view(x.shape))
    return found


class _Direction(nn.Module):
    """Reads a window step by step. Each gap is filled twice before the state takes it in."""

    def __init__(self, nodes: int, hidden: int, order: int) -> None:
        super().__init__()
        self.order, width = order, (2 * order + 1) * (hidden + 2)
        self.start = nn.Parameter(torch.randn(nodes, 1, hidden) / (nodes * hidden) ** 0.5)
        self.first, self.second = nn.Linear(hidden, 1), nn.Linear(2 * hidden, 1)
        self.message = nn.Linear(hidden + 2, hidden)
        self.decode = nn.Sequential(nn.Linear(3 * hidden, hidden), nn.PReLU())
        self.gates, self.candidate = nn.Linear(width, 2 * hidden), nn.Linear(width, hidden)

    def forward(self, inputs: Tensor, walks: Tensor) -> Tensor:
        """(step, node, batch, [reading, mask, base]) to both estimates and their features."""
        state, outputs = self.start.expand(-1, inputs.shape[2], -1), []
        for step in inputs:
            x, mask, base = step.split(1, -1)
            first = base + self.first(state)
            # The walks have no self-loops, so a node's estimate does not see its own reading.
            message = self.message(torch.cat([torch.where(mask > 0, x, first), mask, state], -1))
            near = self.decode(torch.cat([*diffuse(message, walks, 1), state], -1))
            features = torch.cat([near, state], -1)
            second = base + self.second(features)
            outputs.append(torch.cat([first, second, features], -1))
            state = self._update(
                torch.cat([torch.where(mask > 0, x, second), mask], -1), state, walks
            )
        return torch.stack(outputs)

    def _update(self, filled: Tensor, state: Tensor, walks: Tensor) -> Tensor:
        """A GRU whose products are diffusion convolutions."""

        def diffused(hidden: Tensor) -> Tensor:
            both = torch.cat([filled, hidden], -1)
            return torch.cat([both, *diffuse(both, walks, self.order)], -1)

        reset, keep = self.gates(diffused(state)).sigmoid().chunk(2, -1)
        return keep * state + (1 - keep) * self.candidate(diffused(reset * state)).tanh()


class GRIN(Imputer):
    """A graph recurrent network forward in time, one backward, and an MLP on both their features.

    Messages follow the edges and, apart from those, run against them, for up to `order` hops.
    """

    walks: Tensor

    def __init__(
        self, graph: Graph, window: int, hidden: int = 16, order: int = 1, residual: bool = True
    ) -> None:
        super().__init__(graph, window, residual)
        both = np.stack([graph.weights, graph.weights.T])
        degrees = both.sum(2, keepdims=True)
        self.register_buffer(
            "walks", torch.tensor(both / np.where(degrees > 0, degrees, 1)).float()
        )
        self.ahead, self.back = (_Direction(graph.nodes, hidden, order) for _ in range(2))
        self.embedding = nn.Parameter(torch.randn(graph.nodes, 1, _EMBEDDING) / _EMBEDDING**0.5)
        self.write = nn.Sequential(
            nn.Linear(4 * hidden + 1 + _EMBEDDING, 2 * hidden), nn.ReLU(), nn.Linear(2 * hidden, 1)
        )

    def estimates(
        self, x: Tensor, mask: Tensor, base: Tensor, time_of_day: Tensor | None
    ) -> list[Tensor]:
        inputs = torch.stack([x, mask, base], -1).permute(1, 2, 0, 3).contiguous()
        ahead, back = self.ahead(inputs, self.walks), self.back(inputs.flip(0), self.walks).flip(0)
        nodes = self.embedding.expand(*inputs.shape[:3], -1)
        features = torch.cat([ahead[..., 2:], back[..., 2:], inputs[..., 1:2], nodes], -1)
        stages = ahead[..., :2], back[..., :2], inputs[..., 2:] + self.write(features)
        return list(torch.cat(stages, -1).permute(3, 2, 0, 1))
