"""ChebyNet (Defferrard, Bresson and Vandergheynst, 2016)."""

from typing import Any

from torch_geometric.nn import ChebConv

from dmpjnet.baselines.common import HIDDEN, MessagePassingGNN, Propagation
from dmpjnet.networks.base import Graph


class _Layer(ChebConv):
    def __norm__(self, propagation: Propagation, *_: Any, **__: Any) -> tuple[Propagation, None]:
        return propagation, None


class ChebyNet(MessagePassingGNN):
    """Layers Σₖ Tₖ(L − I) X Wₖ for k up to `degree`, with L the normalised Laplacian."""

    def __init__(
        self, graph: Graph, window: int, hidden: int = HIDDEN, layers: int = 2, degree: int = 3
    ) -> None:
        super().__init__(graph, window, hidden, layers, lambda: _Layer(hidden, hidden, degree + 1))
        self.links = Propagation.normalised(graph, self.layers, sign=-1)
