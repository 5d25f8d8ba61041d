"""2D GFRFTNet and 2D GBFRFTNet: filters on the product of the graph and a path over time."""

from dmpjnet.models.dmpjfrftnet import SpectralFilter
from dmpjnet.networks.base import Graph
from dmpjnet.transforms.joint import ProductGFRFT


class ProductFilter(SpectralFilter):
    """One fractional order for both factors if `shared` (2D GFRFT), else one each (2D GBFRFT).

    The paper's parameter counts imply a filter over graph frequency alone, `over_time=False`. The
    path's transform then cancels, and the two models coincide.
    """

    def __init__(
        self,
        graph: Graph,
        window: int,
        shared: bool = True,
        over_time: bool = True,
        order: float = 0.5,
    ) -> None:
        super().__init__(graph, ProductGFRFT(graph.shift(), window, shared, order), over_time)
