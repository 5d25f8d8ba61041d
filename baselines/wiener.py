"""The Wiener filter in the separable principal-component basis of the training windows."""

import torch
from torch import Tensor

from dmpjnet.networks.base import Calibration, Graph, Network


class Wiener(Network):
    """Scales each joint coefficient by P / (P + σ²), with P its power in the clean windows.

    The basis is the eigenvectors of the spatial and of the temporal covariance. Under blur, the
    numerator is the cross-power of sharp and blurred, and P the blurred power. Window and overlap
    are chosen on validation data.
    """

    scaling = ("centre", "centre")
    chooses_window = True
    uses_sigma = True
    spatial: Tensor
    temporal: Tensor
    cross: Tensor
    power: Tensor

    def __init__(self, graph: Graph, window: int) -> None:
        super().__init__(graph, window)
        self.register_buffer("spatial", torch.eye(graph.nodes))
        self.register_buffer("temporal", torch.eye(window))
        self.register_buffer("cross", torch.ones(graph.nodes, window))
        self.register_buffer("power", torch.ones(graph.nodes, window))

    def calibrate(self, data: Calibration) -> None:
        # Video is validated without overlap, so there it stays at a half.
        trials, overlaps = [], (2,) if data.series is None else (1, 2, 4, 12)
        for window in data.windows:
            self._fit(data, window)
            for hop in sorted({max(1, window // parts) for parts in overlaps}):
                self.hop = hop
                trials.append((data.validation_error(), window, hop))
        _, window, self.hop = min(trials)
        self._fit(data, window)

    def forward(self, y: Tensor, sigma: Tensor) -> Tensor:
        gains = self.cross / (self.power + sigma.view(-1, 1, 1) ** 2).clamp_min(1e-12)
        return ((self._analyse(y) * gains).mT @ self.spatial.T).mT @ self.temporal.T

    def _analyse(self, x: Tensor) -> Tensor:
        return (x.mT @ self.spatial).mT @ self.temporal

    def _fit(self, data: Calibration, window: int) -> None:
        self.window = window
        nodes = len(self.spatial)
        spatial, temporal = torch.zeros(nodes, nodes).double(), torch.zeros(window, window).double()
        for clean, _ in data.examples(window):
            steps, traces = clean.mT.flatten(0, 1), clean.flatten(0, 1)
            spatial += steps.T @ steps
            temporal += traces.T @ traces
        self.spatial, self.temporal = (torch.linalg.eigh(c)[1].float() for c in (spatial, temporal))
        cross, power = torch.zeros(2, nodes, window)
        count = 0
        for clean, degraded in data.examples(window):
            y = self._analyse(degraded)
            cross += (self._analyse(clean) * y).sum(0)
            power += y.square().sum(0)
            count += len(y)
        self.cross, self.power = cross / count, power / count
