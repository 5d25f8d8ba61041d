"""GAT (Veličković et al., 2018)."""

from functools import partial

from torch_geometric.nn import GATConv

from dmpjnet.baselines.common import HIDDEN, BatchedEdges, MessagePassingGNN, head_width
from dmpjnet.networks.base import Graph


class GAT(MessagePassingGNN):
    """Each node averages itself and its neighbours under additive attention, in `heads` heads.

    The layers' biases start at `bias`.
    """

    def __init__(
        self,
        graph: Graph,
        window: int,
        hidden: int = HIDDEN,
        layers: int = 2,
        heads: int = 2,
        bias: float = 0.0,
    ) -> None:
        layer = partial(GATConv, hidden, head_width(hidden, heads), heads, add_self_loops=False)
        super().__init__(graph, window, hidden, layers, layer)
        self.set_biases(bias)
        self.links = BatchedEdges(graph.sparse, loops=True)
