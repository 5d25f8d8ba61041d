"""APPNP (Gasteiger, Bojchevski and Günnemann, 2019)."""

from torch import Tensor, nn
from torch_geometric import nn as pyg

from dmpjnet.baselines.common import HIDDEN, MessagePassingGNN, Propagation
from dmpjnet.networks.base import Graph


class APPNP(MessagePassingGNN):
    """Predict H at each node alone, then propagate: Z ← (1 − α) Â Z + α H, `hops` times."""

    def __init__(
        self,
        graph: Graph,
        window: int,
        hidden: int = HIDDEN,
        layers: int = 2,
        hops: int = 10,
        alpha: float = 0.1,
    ) -> None:
        super().__init__(graph, window, hidden, layers, lambda: nn.Linear(hidden, hidden))
        self.page_rank = pyg.APPNP(hops, alpha, normalize=False)
        self.links = Propagation.normalised(graph, [self.page_rank], loops=True)

    def run_on(self, features: Tensor, links: Propagation) -> Tensor:
        return self.run_layers(features)

    def after_head(self, predictions: Tensor, links: Propagation) -> Tensor:
        return self.page_rank(predictions, links)
