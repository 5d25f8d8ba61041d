"""The Wiener filter in the separable principal-component basis of the training windows."""

from copy import deepcopy
from typing import Any

import torch
from torch import Tensor

from dmpjnet.devices import full_precision
from dmpjnet.interference import WHITE_SHARE, Interference
from dmpjnet.networks.base import DataDescription, Graph, Network
from dmpjnet.networks.operator import Operator, allocate_operator, find_operator

_MOST_ITERATIONS, _TOLERANCE = 500, 1e-4  # of conjugate gradients; the tolerance is relative


class Wiener(Network):
    """Scales each joint coefficient by P / (P + σ²), with P its power in the clean windows.

    The basis is the eigenvectors of the spatial and of the temporal covariance. Under blur, the
    numerator is the cross-power of sharp and blurred, and P the blurred power. Window and overlap
    are chosen on validation data. Interference that repeats in each window is not diagonal in that
    basis, so the filter is given its covariance, and solves the whole system. For any other noise
    that is not white, σ² is its power in each coefficient. If the pairs show a linear operator, and
    its own Wiener inverse validates better, that takes the place of all this.
    """

    scaling = ("centre", "centre")
    chooses_window = True
    uses_sigma = uses_mask = True
    spatial: Tensor
    temporal: Tensor
    cross: Tensor
    power: Tensor
    noise: Tensor | None
    interference: Interference | None
    operator: Operator | None

    def __init__(self, graph: Graph, window: int) -> None:
        super().__init__(graph, window)
        self.register_buffer("spatial", torch.eye(graph.nodes))
        self.register_buffer("temporal", torch.eye(window))
        self.register_buffer("cross", torch.ones(graph.nodes, window))
        self.register_buffer("power", torch.ones(graph.nodes, window))
        self.register_buffer("noise", None)
        self.register_module("interference", None)
        self.register_module("operator", None)
        self.register_load_state_dict_pre_hook(allocate_operator)
        self.register_load_state_dict_post_hook(type(self)._settle_length)
        self._adjacency = graph.adjacency

    def calibrate(self, data: DataDescription) -> None:
        self.interference = data.interference and deepcopy(data.interference).to(self.power)
        self.operator, trials = None, []
        for window in data.windows:
            self._fit(data, window)
            for hop in sorted({max(1, window // parts) for parts in data.overlaps}):
                self.hop = hop
                trials.append((data.validation_error(), window, hop))
        error, window, hop = min(trials)
        if self._undo_operator(data) < error:
            window, hop = self.window, self.hop
        else:
            self.operator = None
        self.hop = hop
        self._fit(data, window)
        self._settle_length()

    def _settle_length(self, *_: object) -> None:
        """An operator's inverse must know where a short signal ends."""
        self.any_length = self.operator is not None

    def _undo_operator(self, data: DataDescription) -> float:
        """Set up the inverse of the pairs' operator, if any, and return its validation error."""
        self.window = max(data.windows)
        self.hop = max(1, self.window // min(4, max(data.overlaps)))
        self.operator, errors = find_operator(data, self.window, self._adjacency), None
        if self.operator is None:
            return torch.inf
        if not data.white and data.pairs and data.series:
            pairs = self.operator.explained(data.pairs(self.window), data.series[0])
            errors = (pairs.noisy - pairs.clean) * (pairs.mask & pairs.known)
        return self.operator.calibrate(data, self.window, errors)

    def forward(self, y: Tensor, sigma: Tensor, mask: Tensor | None = None) -> Tensor:
        if self.operator is not None:
            return self.operator(y, self.operator.level(sigma), mask)
        variance, spectrum = sigma.view(-1, 1, 1) ** 2, self._analyse(y)
        if self.interference is None:
            variance = variance if self.noise is None else variance * self.noise
            gains = self.cross / (self.power + variance).clamp_min(1e-12)
            return self._synthesise(spectrum * gains)
        with full_precision(y):
            solution = self._solve(spectrum.to(self.power.dtype), variance, self.interference)
        return self._synthesise(self.cross * solution)

    def _solve(self, spectrum: Tensor, variance: Tensor, noise: Interference) -> Tensor:
        """(P + σ² C)⁻¹ y for each signal, by conjugate gradients, C being the noise covariance."""

        def dot(a: Tensor, b: Tensor) -> Tensor:
            return (a * b).sum((1, 2), keepdim=True).clamp_min(1e-30)

        diagonal = (self.power + WHITE_SHARE * variance).clamp_min(1e-12)
        solution, residual = torch.zeros_like(spectrum), spectrum
        direction = residual / diagonal
        first = size = dot(residual, direction)
        for _ in range(_MOST_ITERATIONS):
            coloured = self._analyse(noise.covariance(self._synthesise(direction)))
            product = self.power * direction + variance * coloured
            step = size / dot(direction, product)
            solution, residual = solution + step * direction, residual - step * product
            before, size = size, dot(residual, residual / diagonal)
            if (size <= _TOLERANCE**2 * first).all():
                break
            direction = residual / diagonal + size / before * direction
        return solution

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *args: Any) -> None:
        if f"{prefix}noise" in state_dict:
            self.noise = torch.empty_like(self.power)
        if (waves := state_dict.get(f"{prefix}interference.waves")) is not None:
            blank = Interference(torch.ones(self.power.shape), torch.ones(waves.shape), False)
            self.interference = blank.to(self.power)
        super()._load_from_state_dict(state_dict, prefix, *args)

    def _synthesise(self, z: Tensor) -> Tensor:
        return (z.mT @ self.spatial.T).mT @ self.temporal.T

    def _analyse(self, x: Tensor) -> Tensor:
        return (x.mT @ self.spatial).mT @ self.temporal

    def _fit(self, data: DataDescription, window: int) -> None:
        self.window = window
        nodes = len(self.spatial)
        spatial, temporal = torch.zeros(nodes, nodes).double(), torch.zeros(window, window).double()
        for clean, _ in data.examples(window):
            steps, traces = clean.mT.flatten(0, 1), clean.flatten(0, 1)
            spatial += steps.T @ steps
            temporal += traces.T @ traces
        self.spatial, self.temporal = (
            torch.linalg.eigh(covariance)[1].to(self.power) for covariance in (spatial, temporal)
        )
        cross, power = self.power.new_zeros(2, nodes, window)
        count = 0
        for clean, degraded in data.examples(window):
            y = self._analyse(degraded)
            cross += (self._analyse(clean) * y).sum(0)
            power += y.square().sum(0)
            count += len(y)
        self.cross, self.power = cross / count, power / count
        drawn = data.noise_windows(window)
        self.noise = None if drawn is None else self._analyse(drawn).square().mean(0)
