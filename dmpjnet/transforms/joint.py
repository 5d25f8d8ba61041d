"""Joint time-vertex transforms, in factored form and real arithmetic."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from dmpjnet import graphs
from dmpjnet.errors import DmpjnetError
from dmpjnet.transforms import paired, planes
from dmpjnet.transforms.basis import (
    Basis,
    Mixing,
    blank_shift,
    full_precision,
    graph_basis,
    is_blank,
    time_basis,
)
from dmpjnet.transforms.fused import fused_filter
from dmpjnet.transforms.single import learnable_orders


class _Factors(NamedTuple):
    graph: Mixing
    graph_inverse_adjoint: Mixing
    time: Tensor
    time_inverse: Tensor


class JointTransform(nn.Module):
    """A graph transform of each step of (..., N, T) signals, then a transform over time.

    Orders may carry leading axes that match the signals', to give each signal its own.
    """

    graph_orders: Tensor
    time_orders: Tensor

    def __init__(self, graph: Basis, time: Basis) -> None:
        super().__init__()
        self.graph, self.time = graph, time
        self._shape = graph.size, time.size

    def forward(self, x: Tensor) -> Tensor:
        """Transform a real or complex (..., N, T) signal."""
        self._check_shape(x)
        with full_precision(x):
            if self._shares_orders(x):
                return self._paired(paired.analyse, x)
            factors = self._factors()
            return planes.extend_to_complex(lambda part: self._analyse(part, factors), x).mT

    def inverse(self, z: Tensor) -> Tensor:
        """Undo `forward`, time first and then the graph. The result is complex."""
        self._check_shape(z)
        with full_precision(z):
            if self._shares_orders(z):
                return self._paired(paired.synthesise, z)
            factors = self._factors()
            spectrum = planes.from_complex(z.mT).to(self.graph.dtype)
            real = self._synthesise(spectrum, factors)
            return torch.complex(real, self._synthesise(planes.times_minus_j(spectrum), factors))

    def matrix(self) -> Tensor:
        """The dense NT×NT matrix that acts on the column-stacked vec(X)."""
        nodes, window = self.graph.size, self.time.size
        identity = torch.eye(nodes * window, device=self.graph_orders.device)
        return self(identity.view(-1, window, nodes).mT).mT.flatten(1).T

    def filter(self, x: Tensor, respond: Callable[[Tensor], Tensor]) -> Tensor:
        """Re(inverse(respond(forward(x)))) for a real (..., N, T) `x`, in six real N×N products.

        `respond` takes and returns the spectrum as (..., 2, T, N): real part, imaginary part.
        """
        self._check_shape(x)
        with full_precision(x):
            factors = self._factors()
            spectrum = self._analyse(x, factors)
        spectrum = respond(spectrum)
        with full_precision(x):
            return self._synthesise(spectrum.to(self.graph.dtype), factors)

    def filter_fixed(self, x: Tensor, gain: Tensor) -> Tensor:
        """`filter` by the complex `gain`, (..., 2, T or 1, N), which does not depend on `x`."""
        # There is no one GEMM to be had if each signal has its own gain, or if there is no signal.
        # A compiler cannot follow the fused filter's buffers, and does its own fusing.
        if gain.ndim > 3 or not x.numel() or torch.compiler.is_compiling():
            return self.filter(x, lambda spectrum: planes.multiply(gain, spectrum))
        self._check_shape(x)
        if x.ndim != 3:
            return self.filter_fixed(x.reshape(-1, *x.shape[-2:]), gain).reshape(x.shape)
        graph_orders, time_orders = self.orders()
        with full_precision(x):
            return fused_filter(x, gain, (self.graph, graph_orders), (self.time, time_orders))

    def orders(self) -> tuple[Tensor, Tensor]:
        """The graph orders and the time orders."""
        return self.graph_orders, self.time_orders

    def _shares_orders(self, x: Tensor) -> bool:
        """Whether all of `x` can go through one GEMM. A compiler is left to find its own way."""
        graph_orders, time_orders = self.orders()
        shared = graph_orders.ndim == 2 and time_orders.ndim == 1
        return shared and x.numel() > 0 and not torch.compiler.is_compiling()

    def _paired(self, apply: Callable[..., Tensor], x: Tensor) -> Tensor:
        graph_orders, time_orders = self.orders()
        steps = x.reshape(-1, *self._shape).permute(2, 0, 1)
        result = apply(steps, (self.graph, graph_orders), (self.time, time_orders))
        return result.permute(1, 2, 0).reshape(x.shape)

    def _factors(self) -> _Factors:
        graph_orders, time_orders = (orders.to(self.graph.dtype) for orders in self.orders())
        graph_values = self.graph.both_ways(graph_orders.mT.contiguous())
        time_values = self.time.both_ways(time_orders.unsqueeze(-2))
        graph = [self.graph.mixing(values) for values in graph_values]
        time = [planes.as_real_matrix(self.time.matrix(values)) for values in time_values]
        return _Factors(graph[0], graph[-1], time[0], time[-1].mT)

    def _analyse(self, x: Tensor, factors: _Factors) -> Tensor:
        coordinates = self.graph.coordinates(x.mT.to(self.graph.dtype).contiguous())
        return self.graph.signal(_mix_steps(factors.time, factors.graph.apply(coordinates)))

    def _synthesise(self, z: Tensor, factors: _Factors) -> Tensor:
        coordinates = _mix_steps(factors.time_inverse, self.graph.coordinates(z))
        return self.graph.signal(factors.graph_inverse_adjoint.real_adjoint(coordinates)).mT

    def _check_shape(self, x: Tensor) -> None:
        if x.shape[-2:] != self._shape:
            raise DmpjnetError(
                f"Expected a signal of shape (..., {self.graph.size} nodes, {self.time.size} "
                f"steps), got {tuple(x.shape)}."
            )


def _mix_steps(matrix: Tensor, z: Tensor) -> Tensor:
    stacked = z.flatten(planes.AXIS, -2)
    # Expanding keeps matmul from transposing the whole batch to fold it into one product.
    return (matrix.expand(*stacked.shape[:-2], -1, -1) @ stacked).view(z.shape)


class DMPJFRFT(JointTransform):
    """Dynamic multiple-parameter joint time-vertex fractional Fourier transform.

        X ↦ [F^a₁ x₁, …, F^a_T x_T] (Dᵇ)ᵀ

    xₜ is step t of X. F^aₜ is the `MPGFRFT` of type `graph_type` whose orders are column t of the
    parameter `graph_orders` (N, T). Dᵇ is the `MPDFRFT` of type `time_type` with the parameter
    `time_orders` (T,). All orders start at `order`. Maps (..., N, T) to complex (..., N, T), at a
    cost of O(N²T + NT²) a signal.

    >>> transform = DMPJFRFT(graphs.shift_operator(graphs.grid(3, 3), "lap"), window=6)
    >>> x = torch.randn(2, 9, 6)
    >>> torch.allclose(transform.inverse(transform(x)).real, x, atol=1e-4)
    True
    """

    def __init__(
        self,
        shift: Any,
        window: int = 6,
        graph_type: str = "I",
        time_type: str = "I",
        order: float = 0.5,
    ) -> None:
        time = time_basis(window, time_type, is_blank(shift))
        super().__init__(graph_basis(shift, graph_type), time)
        self.graph_orders = learnable_orders(order, self.graph.size, window)
        self.time_orders = learnable_orders(order, window)


class JFRFT(JointTransform):
    """Joint time-vertex fractional Fourier transform, X ↦ Fᵃ X (Dᵇ)ᵀ.

    Fᵃ is the `GFRFT` and Dᵇ the `DFRFT`; a is the parameter `graph_orders` (1, 1) and b is
    `time_orders` (1,). Maps (..., N, T) to complex (..., N, T).

    >>> transform = JFRFT(graphs.shift_operator(graphs.grid(4), "adj"), window=3, order=0.0)
    >>> torch.allclose(transform.matrix().real, torch.eye(12), atol=1e-5)
    True
    """

    def __init__(self, shift: Any, window: int = 6, order: float = 0.5) -> None:
        super().__init__(graph_basis(shift), time_basis(window, blank=is_blank(shift)))
        self.graph_orders = learnable_orders(order, 1, 1)
        self.time_orders = learnable_orders(order, 1)


class ProductGFRFT(JointTransform):
    """The GFRFT on the product of a graph and a path over time, X ↦ Fᵃ X (Pᵇ)ᵀ.

    P is the GFT of the path's Laplacian. With `shared`, b is a: the 2D GFRFT. Without, it is the
    2D graph bi-fractional Fourier transform.
    """

    def __init__(self, shift: Any, window: int, shared: bool, order: float = 0.5) -> None:
        path = graphs.shift_operator(graphs.grid(window), "lap")
        time = graph_basis(blank_shift(window) if is_blank(shift) else path)
        super().__init__(graph_basis(shift), time)
        self.shared = shared
        self.graph_orders = learnable_orders(order, 1, 1)
        if not shared:
            self.time_orders = learnable_orders(order, 1)

    def orders(self) -> tuple[Tensor, Tensor]:
        """The graph orders and the time orders."""
        return self.graph_orders, self.graph_orders[..., 0] if self.shared else self.time_orders
