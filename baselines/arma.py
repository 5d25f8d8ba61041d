"""ARMA graph convolutions (Bianchi, Grattarola, Livi and Alippi, 2021)."""

from torch_geometric.nn import ARMAConv

from dmpjnet.baselines.common import HIDDEN, MessagePassingGNN, Propagation
from dmpjnet.networks.base import Graph


class ARMA(MessagePassingGNN):
    """The mean of `stacks` recursions X̄ ← ReLU(Â X̄ W + X V), each run `depth` times."""

    def __init__(
        self,
        graph: Graph,
        window: int,
        hidden: int = HIDDEN,
        layers: int = 1,
        stacks: int = 2,
        depth: int = 2,
    ) -> None:
        super().__init__(
            graph, window, hidden, layers, lambda: ARMAConv(hidden, hidden, stacks, depth)
        )
        self.links = Propagation.normalised(graph, self.layers)
