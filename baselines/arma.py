"""ARMA graph convolutions (Bianchi, Grattarola, Livi and Alippi, 2021)."""

from torch_geometric.nn import ARMAConv

from dmpjnet import graphs
from dmpjnet.baselines.common import HIDDEN, Propagation, ResidualGNN
from dmpjnet.networks.base import Graph


class ARMA(ResidualGNN):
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
        shift = graphs.shift_operator(graph.adjacency, "sym-adj")
        self.propagation = Propagation(shift, self.layers)

    def layer_arguments(self, batch: int) -> tuple[Propagation]:
        return (self.propagation,)
