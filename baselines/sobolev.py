"""GraphTRSS (Giraldo et al. 2022): the signal's changes over time are smooth over the graph."""

from collections.abc import Callable
from functools import cache

import torch
from torch import Tensor
from torch.nn import functional

from dmpjnet import graphs
from dmpjnet.devices import full_precision
from dmpjnet.networks.base import DataDescription, Graph, Network
from dmpjnet.networks.operator import conjugate_gradients

_ITERATIONS = 200  # with nine readings in ten missing, half as many lose 0.5 dB
#: Candidates for υ and ε, on a graph whose mean degree is 1, and for β.
_GRID = (
    (1e-3, 0.03, 0.1, 0.3, 1, 3, 10, 30, 100, 300, 1000),
    (1e-3, 3e-3, 0.01, 0.03, 0.1, 0.3, 1, 3, 30),
    (1, 2),
)
_START = (4, 5, 0)  # places in the grid
_WORTH_A_STEP = 1e-3  # of the validation error; the search stops on ground that is flatter


class Sobolev(Network):
    """argmin ½‖J ∘ (X − Y)‖² + (υ/2) tr((X Dₕ)ᵀ (L + εI)^β X Dₕ), by conjugate gradients.

    J is 1 at the readings, Dₕ takes differences over time, and L is the graph's Laplacian.
    `constants` = (υ, ε, β) are chosen on validation data. The objective leaves the level of a node
    with no reading open, so that stays about where `y` has it.
    """

    scaling = ("centre", "centre")
    uses_mask = chooses_window = any_length = True
    laplacian: Tensor
    constants: Tensor

    def __init__(self, graph: Graph, window: int) -> None:
        super().__init__(graph, window)
        laplacian = torch.tensor(graphs.shift_operator(graph.adjacency, "lap")).float()
        self.register_buffer("laplacian", laplacian, persistent=False)
        self.register_buffer("constants", torch.ones(3))

    def calibrate(self, data: DataDescription) -> None:
        # The objective is over the whole signal, so the longest window is the closest to it.
        self.window = self.hop = max(data.windows)
        degree = float(self.laplacian.diagonal().mean()) or 1.0

        def choose(place: tuple[int, ...]) -> None:
            weight, shift, power = (values[k] for values, k in zip(_GRID, place, strict=True))
            size = (degree * (1 + shift)) ** power  # so that a step in ε or β smooths as much
            self.constants = self.constants.new_tensor([weight / size, shift * degree, power])

        @cache
        def error_at(place: tuple[int, ...]) -> float:
            choose(place)
            return data.validation_error()

        best: tuple[int, ...] = _START
        while True:
            near = min(_around(best), key=error_at)
            if not error_at(near) < (1 - _WORTH_A_STEP) * error_at(best):
                break
            best = near
        choose(best)
        self.hop = max(1, self.window // 4)

    def forward(self, y: Tensor, sigma: Tensor | None = None, mask: Tensor | None = None) -> Tensor:
        weight, shift, power = self.constants
        with full_precision(y):
            y, penalty = y.to(self.constants.dtype), self._penalty(y)
            seen = torch.ones_like(y) if mask is None else mask.to(y.dtype)
            diagonal = seen + 2 * weight * (self.laplacian.diagonal()[:, None] + shift) ** power
            # Solving for the change to y starts from its bridged gaps.
            return y - conjugate_gradients(
                lambda x: penalty(x).addcmul(seen, x), penalty(y), diagonal, _ITERATIONS
            )

    def _penalty(self, like: Tensor) -> Callable[[Tensor], Tensor]:
        """The map from X to υ (L + εI)^β X Dₕ Dₕᵀ."""
        weight, shift, power = self.constants
        shifted = self.laplacian + shift * torch.ones_like(self.laplacian[0]).diag()

        def over_time(x: Tensor) -> Tensor:
            return -weight * functional.pad(x.diff(), (1, 1)).diff()

        if torch.compiler.is_compiling() or like.device.type not in ("cpu", "cuda"):
            # These have no sparse tensors, and an exported program cannot branch on a buffer.
            spatial = shifted.where(power == 1, shifted @ shifted)
            temporal = over_time(shifted.new_ones(like.shape[-1]).diag())
            return lambda x: spatial @ x @ temporal
        sparse = shifted.to_sparse()

        def penalty(x: Tensor) -> Tensor:
            columns = over_time(x).transpose(0, 1).flatten(1)
            for _ in range(int(power)):
                columns = sparse @ columns
            return columns.unflatten(1, (len(x), -1)).transpose(0, 1)

        return penalty


def _around(place: tuple[int, ...]) -> list[tuple[int, ...]]:
    """The places in the grid that are one step away."""
    return [
        (*place[:axis], k, *place[axis + 1 :])
        for axis, values in enumerate(_GRID)
        for k in (place[axis] - 1, place[axis] + 1)
        if 0 <= k < len(values)
    ]
