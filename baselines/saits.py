"""SAITS (Du, Côté and Liu, 2023), on PyPOTS's layers."""

from typing import Any

import torch
from torch import Tensor, nn

from dmpjnet.baselines.common import head_width
from dmpjnet.baselines.imputers import Imputer, pypots_layers
from dmpjnet.networks.base import Graph


class SAITS(Imputer):
    """Two blocks of attention over time, in which no step sees itself, and a blend of the two.

    The nodes are its features, so it has no use for the graph.
    """

    def __init__(
        self,
        graph: Graph,
        window: int,
        hidden: int = 64,
        layers: int = 1,
        heads: int = 4,
        dropout: float = 0.0,
        residual: bool = True,
    ) -> None:
        super().__init__(graph, window, residual)
        width = head_width(hidden, heads)
        self.backbone = pypots_layers("saits").BackboneSAITS(
            window, graph.nodes, layers, hidden, heads, width, width, 2 * hidden, dropout, dropout
        )
        self.base_share: Tensor  # how much of `base` the second block sees in the gaps
        self.register_buffer("base_share", torch.ones(()))
        self.register_load_state_dict_pre_hook(_keep_stored_behaviour)

    def estimates(
        self, x: Tensor, mask: Tensor, base: Tensor, time_of_day: Tensor | None
    ) -> list[Tensor]:
        # The backbone's own forward would fill the gaps with the first block's bare correction.
        net = self.backbone
        hidden, _ = self._attend(net.embedding_1(x, mask), net.layer_stack_for_first_block)
        first = net.reduce_dim_z(hidden)
        filled = mask * x + (1 - mask) * (self.base_share * base + first)
        hidden, attention = self._attend(
            net.embedding_2(filled, mask), net.layer_stack_for_second_block
        )
        second = net.reduce_dim_gamma(net.reduce_dim_beta(hidden).relu())
        weight = net.weight_combine(torch.cat([mask, attention.mean(1)], 2)).sigmoid()
        return [base + stage for stage in (first, second, (1 - weight) * second + weight * first)]

    def _attend(self, hidden: Tensor, layers: nn.ModuleList) -> tuple[Tensor, Tensor]:
        """A block's output, and its last layer's (batch, head, window, window) attention."""
        others = 1 - torch.eye(self.window, device=hidden.device)[None]
        for layer in layers:
            hidden, attention = layer(hidden, others)
        return hidden, attention


def _keep_stored_behaviour(_: nn.Module, state: dict[str, Any], prefix: str, *rest: Any) -> None:
    """Weights stored without a `base_share` were trained on the bare correction."""
    state.setdefault(f"{prefix}base_share", torch.zeros(()))
