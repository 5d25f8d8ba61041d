"""Transforms along one axis: over a graph's nodes, or over time."""

from typing import Any

import torch
from torch import Tensor, nn

from dmpjnet.devices import full_precision
from dmpjnet.errors import DmpjnetError
from dmpjnet.transforms import planes
from dmpjnet.transforms.basis import Basis, graph_basis, time_basis


class _AxisTransform(nn.Module):
    orders: Tensor

    def __init__(self, basis: Basis) -> None:
        super().__init__()
        self.basis = basis

    def forward(self, x: Tensor, dim: int = -1) -> Tensor:
        """Transform signals along one axis.

        Args:
            x: Real or complex signals, with N nodes or T steps along `dim`.
            dim: The axis to transform.

        Returns:
            The spectrum, in the shape of `x`. It is complex, except for the `GFT` of a real `x`.
        """
        with full_precision(x):
            return self._along(x, dim, self._eigenvalues())

    def inverse(self, z: Tensor, dim: int = -1) -> Tensor:
        """Undo `forward`.

        Args:
            z: Spectra, with N or T entries along `dim`.
            dim: The axis to transform.

        Returns:
            The signals, in the shape of `z`. They are complex, except for the `GFT` of a real `z`.
        """
        with full_precision(z):
            reciprocals = planes.conjugate(planes.conjugate_reciprocal(self._eigenvalues()))
            return self._along(z, dim, reciprocals)

    def matrix(self) -> Tensor:
        """Build the transform's dense matrix, at the current orders.

        Returns:
            A complex (N, N) or (T, T) matrix M, such that `forward(x)` is `M @ x` for a vector x.
        """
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
            lambda part: basis.signal(basis.apply_operator(mixing, part.to(basis.dtype))),
            x.movedim(dim, -1).unsqueeze(-2),
        )
        return result.squeeze(-2).movedim(-1, dim)


def learnable_orders(order: Any, *shape: int) -> nn.Parameter:
    """A parameter of `shape`, filled from a number or an array that broadcasts to it."""
    values = torch.as_tensor(order, dtype=torch.get_default_dtype())
    return nn.Parameter(values.detach().expand(shape).contiguous().clone())


class GFT(_AxisTransform):
    """The graph Fourier transform (GFT), which expands a signal in the eigenvectors of a shift.

        x ↦ F x,   F = U⁻¹,   Z = U J U⁻¹

    Z is the shift operator of a graph of N nodes. The columns of U are its unit eigenvectors, and
    the diagonal J holds their eigenvalues in ascending order. It maps (..., N) to (..., N), and
    real input gives real output unless Z is complex. Nothing is learned.

    Args:
        shift: The N×N graph shift operator, dense or sparse, as `dmpjnet.graphs.shift_operator`
            returns it.

    Raises:
        DmpjnetError: If `shift` is invalid, or has no Fourier basis.

    Example:
        A constant signal has only the Laplacian's lowest frequency.

        >>> import torch
        >>> from dmpjnet import GFT, graphs
        >>> transform = GFT(graphs.shift_operator(graphs.grid(4), "lap"))
        >>> transform(torch.ones(4)).round().abs()
        tensor([2., 0., 0., 0.])
    """

    def __init__(self, shift: Any) -> None:
        super().__init__(graph_basis(shift))
        self.register_buffer("orders", torch.ones(()), persistent=False)

    def matrix(self) -> Tensor:
        """Build the graph Fourier matrix.

        Returns:
            The (N, N) matrix F, which is real if the shift is.
        """
        return super().matrix().real if self.basis.real else super().matrix()

    def _along(self, x: Tensor, dim: int, eigenvalues: Tensor) -> Tensor:
        result = super()._along(x, dim, eigenvalues)
        return result if x.is_complex() or not self.basis.real else result.real


class GFRFT(_AxisTransform):
    """The graph fractional Fourier transform: a learnable power of the `GFT`.

        x ↦ Fᵃ x,   Fᵃ = V diag(λₖᵃ) V⁻¹

    F = V diag(λₖ) V⁻¹ is the graph Fourier matrix, with eigenvectors V and eigenvalues λₖ. The
    order a = 0 gives the identity and a = 1 the GFT. It maps (..., N) to complex (..., N).

    Args:
        shift: The N×N graph shift operator, dense or sparse, as `dmpjnet.graphs.shift_operator`
            returns it.
        order: The starting value of a.

    Attributes:
        orders (torch.nn.Parameter): The order a, a scalar.

    Raises:
        DmpjnetError: If `shift` is invalid, or has no Fourier basis.

    Example:
        Two transforms of order ½ make one GFT.

        >>> import torch
        >>> from dmpjnet import GFRFT, GFT, graphs
        >>> shift = graphs.shift_operator(graphs.grid(4), "lap")
        >>> half, x = GFRFT(shift, order=0.5), torch.arange(4.0)
        >>> torch.allclose(half(half(x)).real, GFT(shift)(x), atol=1e-5)
        True
    """

    def __init__(self, shift: Any, order: float = 0.5) -> None:
        super().__init__(graph_basis(shift))
        self.orders = learnable_orders(order)


class MPGFRFT(_AxisTransform):
    """The multiple-parameter `GFRFT`, with N learnable orders in place of one.

        type I:    V diag(λₖ^aₖ) V⁻¹
        type II:   Σₙ Cₙ Fⁿ,   Cₙ = Σⱼ Pₙⱼ λⱼ^aₙ

    F = V diag(λₖ) V⁻¹ is the graph Fourier matrix, P is the inverse of the Vandermonde matrix of
    the λₖ, and j, k and n run from 0 to N − 1. With all orders equal, both types are the GFRFT. It
    maps (..., N) to complex (..., N).

    Args:
        shift: The N×N graph shift operator, dense or sparse, as `dmpjnet.graphs.shift_operator`
            returns it.
        kind: The type, "I" or "II".
        order: The starting orders: one number for all, or N of them.

    Attributes:
        orders (torch.nn.Parameter): The orders a, (N,).

    Raises:
        DmpjnetError: If `shift` is invalid or has no Fourier basis, or type II is
            ill-conditioned on it.

    Example:
        >>> import torch
        >>> from dmpjnet import MPGFRFT, graphs
        >>> shift = graphs.shift_operator(graphs.grid(5), "lap")
        >>> transform, x = MPGFRFT(shift, order=torch.linspace(0, 1, 5)), torch.arange(5.0)
        >>> torch.allclose(transform.inverse(transform(x)).real, x, atol=1e-4)
        True
    """

    def __init__(self, shift: Any, kind: str = "I", order: Any = 0.5) -> None:
        super().__init__(graph_basis(shift, kind))
        self.orders = learnable_orders(order, self.basis.size)


class DFRFT(_AxisTransform):
    """The discrete fractional Fourier transform: a learnable power of the unitary DFT.

        x ↦ Dᵇ x,   Dᵇ = W diag(exp(−jπkb/2)) Wᵀ

    The columns of W are Candan's Hermite-like eigenvectors of the DFT of T steps, and j = √−1.
    Their index k runs 0 … T − 2, then T − 1 for odd T and T for even T. The order b = 0 gives the
    identity and b = 1 the DFT. It maps (..., T) to complex (..., T).

    Args:
        length: The number of steps T.
        order: The starting value of b.

    Attributes:
        orders (torch.nn.Parameter): The order b, a scalar.

    Raises:
        DmpjnetError: If `length` is below 1.

    Example:
        >>> import torch
        >>> from dmpjnet import DFRFT
        >>> x = torch.arange(6.0)
        >>> torch.allclose(DFRFT(6, order=1.0)(x), torch.fft.fft(x, norm="ortho"), atol=1e-5)
        True
    """

    def __init__(self, length: int, order: float = 0.5) -> None:
        super().__init__(time_basis(length))
        self.orders = learnable_orders(order)


class MPDFRFT(_AxisTransform):
    """The multiple-parameter `DFRFT`, with T learnable orders in place of one.

        type I:    W diag(exp(−jπk bₖ/2)) Wᵀ
        type II:   Σₜ Dₜ Kᵗ,   Dₜ = (1/T) Σₘ exp(j2πm(t − T bₜ/4)/T)

    W and k are as in the DFRFT, K is the DFRFT of order 4/T, and m and t run from 0 to T − 1. It
    maps (..., T) to complex (..., T).

    Args:
        length: The number of steps T.
        kind: The type, "I" or "II".
        order: The starting orders: one number for all, or T of them.

    Attributes:
        orders (torch.nn.Parameter): The orders b, (T,).

    Raises:
        DmpjnetError: If `length` is below 1, or `kind` is unknown.

    Example:
        At order 0 it is the identity.

        >>> import torch
        >>> from dmpjnet import MPDFRFT
        >>> transform = MPDFRFT(5, kind="II", order=0.0)
        >>> torch.allclose(transform.matrix().real, torch.eye(5), atol=1e-5)
        True
    """

    def __init__(self, length: int, kind: str = "I", order: Any = 0.5) -> None:
        super().__init__(time_basis(length, kind))
        self.orders = learnable_orders(order, length)
