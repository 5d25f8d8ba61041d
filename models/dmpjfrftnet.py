"""The paper's networks: a learned diagonal filter between a joint transform and its inverse."""

from typing import Any

import torch
from torch import Tensor, nn

from dmpjnet.errors import check_name
from dmpjnet.networks.base import Graph, Network
from dmpjnet.transforms import DMPJFRFT, JFRFT, planes
from dmpjnet.transforms.basis import TimeBasis
from dmpjnet.transforms.joint import JointTransform
from dmpjnet.transforms.single import learnable_orders

_STEADY_WINDOW = 12  # steps; up to this window, time orders can learn at the full rate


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

    def parameter_groups(self, lr: float) -> list[dict[str, Any]]:
        # A time order multiplies angles of up to πT/2, so in a long window it must move slowly.
        if self.window <= _STEADY_WINDOW or not isinstance(self.transform.time, TimeBasis):
            return super().parameter_groups(lr)
        return self.with_slow([self.transform.time_orders], lr, (_STEADY_WINDOW / self.window) ** 2)

    def response(self, sigma: Tensor) -> Tensor:
        return self.gain.norm(dim=planes.AXIS)


class DMPJFRFTNet(SpectralFilter):
    """The filter in the DMPJFRFT domain. All orders start at `order`.

    `orders` says how many are learned: none if "fixed", "one" for the graph and one for time, one
    for each "frequency", or the paper's "dynamic" ones, which also change with the step.
    """

    def __init__(
        self,
        graph: Graph,
        window: int,
        graph_type: str = "I",
        time_type: str = "I",
        order: float = 0.5,
        orders: str = "dynamic",
    ) -> None:
        rows = {"fixed": (1, 1), "one": (1, 1), "frequency": (graph.nodes, window)}
        check_name("kind of orders", orders, [*rows, "dynamic"])
        transform = DMPJFRFT(graph.shift(), window, graph_type, time_type, order)
        if orders in rows:
            transform.graph_orders = learnable_orders(order, rows[orders][0], 1)
            transform.time_orders = learnable_orders(order, rows[orders][1])
        super().__init__(graph, transform.requires_grad_(orders != "fixed"))


class JFRFTNet(SpectralFilter):
    """The filter in the JFRFT domain. Both orders start at `order`."""

    def __init__(self, graph: Graph, window: int, order: float = 0.5) -> None:
        super().__init__(graph, JFRFT(graph.shift(), window, order))
