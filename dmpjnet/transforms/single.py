"""Transforms along one axis: over a graph's nodes, or over time."""

from typing import Any

import torch
from torch import Tensor, nn

from dmpjnet.errors import DmpjnetError
from dmpjnet.transforms import planes
from dmpjnet.transforms.basis import Basis, full_precision, graph_basis, time_basis


class _AxisTransform(nn.Module):
    orders: Tensor

    def __init__(self, basis: Basis) -> None:
        super().__init__()
        self.basis = basis

    def forward(self, x: Tensor, dim: int = -1) -> Tensor:
        """Transform a real or complex `x` along `dim`."""
        with full_precision(x):
            return self._along(x, dim, self._eigenvalues())

    def inverse(self, z: Tensor, dim: int = -1) -> Tensor:
        """Undo `forward`."""
        with full_precision(z):
            reciprocals = planes.conjugate(planes.conjugate_reciprocal(self._eigenvalues()))
            return self._along(z, dim, reciprocals)

    def matrix(self) -> Tensor:
        """The dense complex matrix of the transform."""
        with full_precision(self.orders):
            return planes.to_complex(self.basis.matrix(self._eigenvalues()))

    def _eigenvalues(self) -> Tensor:
        return self.basis.eigenvalues(self.orders.to(self.basis.dtype).view(1, -1))

    def _along(self, x: Tensor, dim: int, eigenvalues: Tensor) -> Tensor:
        basis = self.basis
        if x.shape[dim] != basis.size:
            raise DmpjnetError(
                f"Expected {basis.size} entries along dim {dim}, got shape {tuple(x.shape)}."
            )
        if x.numel() > basis.size**2:  # with this many signals, building the matrix pays
            matrix = planes.to_complex(basis.matrix(eigenvalues))
            return (x.movedim(dim, -1).to(matrix.dtype) @ matrix.T).movedim(-1, dim)
        mixing = basis.mixing(eigenvalues)
        result = planes.extend_to_complex(
            lambda part: basis.signal(mixing.apply(basis.coordinates(part.to(basis.dtype)))),
            x.movedim(dim, -1).unsqueeze(-2),
        )
        return result.squeeze(-2).movedim(-1, dim)


def learnable_orders(order: Any, *shape: int) -> nn.Parameter:
    """A parameter of `shape`, filled from a number or an array that broadcasts to it."""
    values = torch.as_tensor(order, dtype=torch.get_default_dtype())
    return nn.Parameter(values.detach().expand(shape).contiguous().clone())


class GFT(_AxisTransform):
    """Graph Fourier transform F = U⁻¹, for the shift Z = U J U⁻¹ with ascending eigenvalues.

    Maps (..., N) to (..., N); real input gives real output.

    >>> from dmpjnet import graphs
    >>> GFT(graphs.shift_operator(graphs.grid(4), "lap"))(torch.ones(4)).round().abs()
    tensor([2., 0., 0., 0.])
    """

    def __init__(self, shift: Any) -> None:
        super().__init__(graph_basis(shift))
        self.register_buffer("orders", torch.ones(()), persistent=False)

    def matrix(self) -> Tensor:
        """The dense real matrix of the transform."""
        return super().matrix().real

    def _along(self, x: Tensor, dim: int, eigenvalues: Tensor) -> Tensor:
        result = super()._along(x, dim, eigenvalues)
        return result if x.is_complex() else result.real


class GFRFT(_AxisTransform):
    """Graph fractional Fourier transform Fᵃ = V diag(λₖᵃ) V⁻¹, for the GFT F = V diag(λₖ) V⁻¹.

    Maps (..., N) to complex (..., N). The scalar a is the parameter `orders`.

    >>> from dmpjnet import graphs
    >>> shift = graphs.shift_operator(graphs.grid(4), "lap")
    >>> half = GFRFT(shift, order=0.5)
    >>> torch.allclose(half(half(torch.ones(4))).real, GFT(shift)(torch.ones(4)), atol=1e-5)
    True
    """

    def __init__(self, shift: Any, order: float = 0.5) -> None:
        super().__init__(graph_basis(shift))
        self.orders = learnable_orders(order)


class MPGFRFT(_AxisTransform):
    """Multiple-parameter GFRFT, with N orders a in the parameter `orders`.

    Type I is V diag(λₖ^aₖ) V⁻¹. Type II is Σₙ Cₙ Fⁿ with Cₙ = Σⱼ Pₙⱼ λⱼ^aₙ, where P inverts the
    Vandermonde matrix of the λₖ. Maps (..., N) to complex (..., N).

    >>> from dmpjnet import graphs
    >>> MPGFRFT(graphs.shift_operator(graphs.grid(5), "lap"), kind="II").orders.shape
    torch.Size([5])
    """

    def __init__(self, shift: Any, kind: str = "I", order: Any = 0.5) -> None:
        super().__init__(graph_basis(shift, kind))
        self.orders = learnable_orders(order, self.basis.size)


class DFRFT(_AxisTransform):
    """Discrete fractional Fourier transform Dᵇ = V diag(exp(−jπkb/2)) Vᵀ.

    V holds Hermite-like eigenvectors of the unitary DFT, and k runs 0 … T−2, then T−1 for odd T
    and T for even T. Maps (..., T) to complex (..., T). The scalar b is the parameter `orders`.

    >>> x = torch.arange(6.0)
    >>> torch.allclose(DFRFT(6, order=1.0)(x), torch.fft.fft(x, norm="ortho"), atol=1e-5)
    True
    """

    def __init__(self, length: int, order: float = 0.5) -> None:
        super().__init__(time_basis(length))
        self.orders = learnable_orders(order)


class MPDFRFT(_AxisTransform):
    """Multiple-parameter DFRFT, with T orders b in the parameter `orders`.

    Type I is V diag(exp(−jπk bₖ/2)) Vᵀ. Type II is Σₜ Dₜ Kᵗ, where K is the DFRFT of order 4/T and
    Dₜ = (1/T) Σₘ exp(j2πm(t − T bₜ/4)/T). Maps (..., T) to complex (..., T).

    >>> torch.allclose(MPDFRFT(5, kind="II", order=0.0).matrix().real, torch.eye(5), atol=1e-5)
    True
    """

    def __init__(self, length: int, kind: str = "I", order: Any = 0.5) -> None:
        super().__init__(time_basis(length, kind))
        self.orders = learnable_orders(order, length)
