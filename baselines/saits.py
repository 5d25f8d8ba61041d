"""SAITS (Du, Côté and Liu, 2023), on PyPOTS's backbone."""

import torch
from torch import Tensor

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

    def estimates(
        self, x: Tensor, mask: Tensor, base: Tensor, time_of_day: Tensor | None
    ) -> list[Tensor]:
        others = 1 - torch.eye(self.window, device=x.device)[None]
        return [base + stage for stage in self.backbone(x, mask, others)[:3]]
