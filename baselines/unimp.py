"""UniMP's graph transformer (Shi et al., 2021). Restoration has no labels to propagate."""

from torch import Tensor, nn
from torch_geometric.nn import TransformerConv

from dmpjnet.baselines.common import HIDDEN, BatchedEdges, MessagePassingGNN, head_width
from dmpjnet.networks.base import Graph


class _Layer(nn.Module):
    def __init__(self, hidden: int, heads: int) -> None:
        super().__init__()
        self.attend = TransformerConv(hidden, head_width(hidden, heads), heads, beta=True)
        self.norm = nn.LayerNorm(hidden)

    def forward(self, features: Tensor, edges: Tensor) -> Tensor:
        return self.norm(self.attend(features, edges))


class UniMP(MessagePassingGNN):
    """Dot-product attention over neighbours, a gated residual, and layer normalisation."""

    def __init__(
        self, graph: Graph, window: int, hidden: int = HIDDEN, layers: int = 2, heads: int = 2
    ) -> None:
        super().__init__(graph, window, hidden, layers, lambda: _Layer(hidden, heads))
        self.links = BatchedEdges(graph.sparse)
