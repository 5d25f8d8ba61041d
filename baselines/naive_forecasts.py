"""The forecasts that a useful model must beat."""

from torch import Tensor

from dmpjnet.networks.base import DataDescription, Graph, Network
from dmpjnet.networks.seasons import Seasons


class LastValue(Network):
    """Repeats the window's last reading."""

    takes_sparse = True

    def __init__(self, graph: Graph, window: int, horizon: int = 12) -> None:
        super().__init__(graph, window)
        self.horizon = horizon

    def forward(self, y: Tensor, sigma: Tensor | None = None) -> Tensor:
        return y[..., -1:].expand(-1, -1, self.horizon)


class SeasonalMean(Network):
    """Each node's training mean at that time of the week.

    With under two weeks to train on it goes by the time of day, and without times it is the mean.
    """

    uses_week = takes_sparse = True
    reads_input = False

    def __init__(self, graph: Graph, window: int, horizon: int = 12) -> None:
        super().__init__(graph, window)
        self.horizon, self.seasons = horizon, Seasons(prior=0.0)

    def calibrate(self, data: DataDescription) -> None:
        self.seasons.fit(data)

    def forward(
        self, y: Tensor, sigma: Tensor | None = None, time_of_week: Tensor | None = None
    ) -> Tensor:
        return self.seasons(y, self.window + self.horizon, time_of_week, None)[
            1, ..., self.window :
        ]
