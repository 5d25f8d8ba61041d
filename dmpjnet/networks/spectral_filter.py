"""The paper's networks: a learned diagonal filter between a joint transform and its inverse."""

import torch
from torch import Tensor, nn

from dmpjnet.networks.base import Graph, Network
from dmpjnet.transforms import DMPJFRFT, JFRFT, planes
from dmpjnet.transforms.joint import JointTransform


class SpectralFilter(Network):
    """x̃ = Re(F⁻¹ H F y), with the orders of F and the complex diagonal H learned.

    H starts at 1 and is stored as the planes `gain`, (2, T, N). Without `over_time` it has one
    entry for each graph frequency, shared by all T.
    """

    scaling = ("node", "none")

    def __init__(self, graph: Graph, transform: JointTransform, over_time: bool = True) -> None:
        super().__init__(graph, transform.time.size)
        self.transform = transform
        ones = torch.ones(self.window if over_time else 1, graph.nodes)
        self.gain = nn.Parameter(planes.from_complex(ones))

    def forward(self, y: Tensor, sigma: Tensor | None = None) -> Tensor:
        return self.transform.filter_fixed(y, self.gain)

    def response(self, sigma: Tensor) -> Tensor:
        return self.gain.norm(dim=planes.AXIS)


class DMPJFRFTNet(SpectralFilter):
    """The filter in the DMPJFRFT domain. All orders start at `order`."""

    def __init__(
        self,
        graph: Graph,
        window: int,
        graph_type: str = "I",
        time_type: str = "I",
        order: float = 0.5,
    ) -> None:
        super().__init__(graph, DMPJFRFT(graph.shift(), window, graph_type, time_type, order))


class JFRFTNet(SpectralFilter):
    """The filter in the JFRFT domain. Both orders start at `order`."""

    def __init__(self, graph: Graph, window: int, order: float = 0.5) -> None:
        super().__init__(graph, JFRFT(graph.shift(), window, order))
