"""GCN (Kipf and Welling, 2017)."""

from torch_geometric.nn import GCNConv

from dmpjnet.baselines.common import HIDDEN, MessagePassingGNN, Propagation
from dmpjnet.networks.base import Graph


class GCN(MessagePassingGNN):
    """Layers Â X W, with Â the renormalised adjacency. Their biases start at `bias`."""

    def __init__(
        self, graph: Graph, window: int, hidden: int = HIDDEN, layers: int = 2, bias: float = 0.0
    ) -> None:
        super().__init__(
            graph, window, hidden, layers, lambda: GCNConv(hidden, hidden, normalize=False)
        )
        self.set_biases(bias)
        self.links = Propagation.normalised(graph, self.layers, loops=True)
