"""ImputeFormer (Nie, Qin, Ma, Mei and Sun, 2024), on PyPOTS's attention layers.

PyPOTS's own model leaves out the paper's time of day and its Fourier loss, so those are here.
"""

import torch
from torch import Tensor, nn

from dmpjnet.baselines.common import head_width
from dmpjnet.baselines.imputers import Imputer, pypots_layers
from dmpjnet.networks.base import Graph


class ImputeFormer(Imputer):
    """Layers of low-rank attention: over time through `rank` projectors, then over the nodes.

    A reading is embedded with its mask and time of day, beside a learned embedding of its node
    and step. The attention over nodes comes from that embedding alone, and not from the graph.
    """

    uses_time = True

    def __init__(
        self,
        graph: Graph,
        window: int,
        hidden: int = 32,
        layers: int = 2,
        heads: int = 2,
        rank: int = 8,
        fourier: float = 0.01,
        dropout: float = 0.0,
        residual: bool = True,
    ) -> None:
        super().__init__(graph, window, residual)
        head_width(hidden, heads)  # refuses a width that the heads do not divide
        blocks, learned = pypots_layers("imputeformer"), hidden // 2
        self.fourier = fourier
        self.read = nn.Linear(4, hidden - learned)
        self.embedding = nn.Parameter(
            nn.init.xavier_uniform_(torch.empty(window, graph.nodes, learned))
        )
        self.over_time = nn.ModuleList(
            blocks.ProjectedAttentionLayer(graph.nodes, rank, hidden, heads, hidden, dropout)
            for _ in range(layers)
        )
        self.over_nodes = nn.ModuleList(
            blocks.EmbeddedAttentionLayer(hidden, learned, 2 * hidden, dropout)
            for _ in range(layers)
        )
        for layer in self.over_nodes:  # it is never called, and DDP refuses weights without a use
            layer.get_submodule("attn.out_proj").requires_grad_(False)
        self.write = blocks.MLP(hidden, hidden, 1, n_layers=2)

    def estimates(
        self, x: Tensor, mask: Tensor, base: Tensor, time_of_day: Tensor | None
    ) -> list[Tensor]:
        clock = [torch.zeros_like(x)] * 2
        if time_of_day is not None:
            angle = 2 * torch.pi * time_of_day[..., None].expand_as(x)
            clock = [angle.sin(), angle.cos()]
        readings = self.read(torch.stack([x, mask, *clock], -1))
        hidden = torch.cat([readings, self.embedding.expand(len(x), -1, -1, -1)], -1).transpose(
            1, 2
        )
        for over_time, over_nodes in zip(self.over_time, self.over_nodes, strict=True):
            hidden = over_nodes(over_time(hidden), self.embedding, dim=1)
        return [base + self.write(hidden).squeeze(-1).mT]

    def penalty(self, estimates: list[Tensor], x: Tensor, mask: Tensor) -> Tensor:
        """The mean modulus of the filled window's spectrum, which stands in for its rank."""
        filled = torch.where(mask > 0, x, estimates[-1]).float()
        return self.fourier * torch.fft.fft2(filled).abs().mean()
