"""Joint time-vertex transforms, in factored form and real arithmetic."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from dmpjnet import graphs
from dmpjnet.devices import full_precision
from dmpjnet.errors import DmpjnetError, check_name
from dmpjnet.transforms import paired, planes, sampled
from dmpjnet.transforms.basis import TYPES, Basis, Diagonal, Mixing, graph_basis, time_basis
from dmpjnet.transforms.decompose import blank_shift, is_blank
from dmpjnet.transforms.fused import fused_filter
from dmpjnet.transforms.single import learnable_orders

SAMPLED = "sampled"


class _Factors(NamedTuple):
    graph: Mixing | Diagonal
    graph_inverse_adjoint: Mixing | Diagonal
    time: Callable[[Tensor], Tensor]
    time_inverse: Callable[[Tensor], Tensor]


class JointTransform(nn.Module):
    """A graph transform of each step of (..., N, T) signals, then a transform over time.

    Orders may carry leading axes that match the signals', so that they differ between signals.
    """

    graph_orders: Tensor
    time_orders: Tensor

    def __init__(self, graph: Basis, time: Basis | sampled.SampledTime) -> None:
        super().__init__()
        self.graph, self.time = graph, time
        self._shape = graph.size, time.size

    def forward(self, x: Tensor, time_order: Tensor | float | None = None) -> Tensor:
        """Transform signals over the graph, and then over time.

        Args:
            x: Real or complex signals, (..., N, T).
            time_order: With a sampled time axis, orders to use in place of `time_orders`: one, or
                one for each signal along the first axes of `x`.

        Returns:
            The complex joint spectrum, (..., N, T).
        """
        self._check_shape(x, time_order)
        with full_precision(x):
            if self._shares_orders(x):
                return self._paired(paired.analyse, x)
            factors = self._factors(time_order)
            return planes.extend_to_complex(lambda part: self._analyse(part, factors), x).mT

    def inverse(self, z: Tensor, time_order: Tensor | float | None = None) -> Tensor:
        """Undo `forward`, over time and then over the graph.

        Args:
            z: Joint spectra, (..., N, T).
            time_order: The orders that `forward` was given, if any.

        Returns:
            The complex signals, (..., N, T). Take `.real` if they were real.
        """
        self._check_shape(z, time_order)
        with full_precision(z):
            if self._shares_orders(z):
                return self._paired(paired.synthesise, z)
            factors = self._factors(time_order)
            spectrum = planes.from_complex(z.mT).to(self.graph.dtype)
            real = self._synthesise(spectrum, factors)
            return torch.complex(real, self._synthesise(planes.times_minus_j(spectrum), factors))

    def matrix(self) -> Tensor:
        """Build the transform's dense matrix, at the current orders. It suits only small sizes.

        Returns:
            The complex (NT, NT) matrix that acts on vec(X), the columns of X stacked.
        """
        nodes, window = self.graph.size, self.time.size
        identity = torch.eye(nodes * window, device=self.graph_orders.device)
        return self(identity.view(-1, window, nodes).mT).mT.flatten(1).T

    def filter(self, x: Tensor, respond: Callable[[Tensor], Tensor]) -> Tensor:
        """Compute Re(inverse(respond(forward(x)))), in six real N×N products.

        Args:
            x: Real signals, (..., N, T).
            respond: Maps the spectrum to the filtered spectrum. Both are real (..., 2, T, N)
                tensors that hold the real part, then the imaginary part.

        Returns:
            The filtered real signals, (..., N, T).
        """
        self._check_shape(x)
        planes.refuse_complex(x)
        with full_precision(x):
            factors = self._factors()
            spectrum = self._analyse(x, factors)
        spectrum = respond(spectrum)
        with full_precision(x):
            return self._synthesise(spectrum.to(self.graph.dtype), factors)

    def filter_fixed(self, x: Tensor, gain: Tensor) -> Tensor:
        """Multiply the spectrum by a gain that does not depend on `x`: a fast case of `filter`.

        Args:
            x: Real signals, (..., N, T).
            gain: The real and the imaginary part of the gain, (..., 2, T or 1, N).

        Returns:
            The filtered real signals, (..., N, T).
        """
        self._check_shape(x)
        if gain.ndim > 3 or not self._can_pair(x):  # the fused filter has one gain for all
            return self.filter(x, lambda spectrum: planes.multiply(gain, spectrum))
        planes.refuse_complex(x)
        if x.ndim != 3:
            return self.filter_fixed(x.reshape(-1, *x.shape[-2:]), gain).reshape(x.shape)
        graph_orders, time_orders = self.orders()
        assert isinstance(self.time, Basis)
        with full_precision(x):
            return fused_filter(x, gain, (self.graph, graph_orders), (self.time, time_orders))

    def orders(self) -> tuple[Tensor, Tensor]:
        """Get the current orders.

        Returns:
            The graph orders, (N or 1, T or 1), and the time orders, (T or 1,).
        """
        return self.graph_orders, self.time_orders

    def _shares_orders(self, x: Tensor) -> bool:
        """Whether all signals have the same orders, so that the faster paired layout applies."""
        graph_orders, time_orders = self.orders()
        return graph_orders.ndim == 2 and time_orders.ndim == 1 and self._can_pair(x)

    def _can_pair(self, x: Tensor) -> bool:
        # A compiler cannot trace that layout's buffers, and fuses the plain operations itself.
        fits = self.graph.real and isinstance(self.time, Basis) and x.numel() > 0
        return fits and not torch.compiler.is_compiling()

    def _paired(self, apply: Callable[..., Tensor], x: Tensor) -> Tensor:
        graph_orders, time_orders = self.orders()
        steps = x.reshape(-1, *self._shape).permute(2, 0, 1)
        result = apply(steps, (self.graph, graph_orders), (self.time, time_orders))
        return result.permute(1, 2, 0).reshape(x.shape)

    def _factors(self, time_order: Tensor | float | None = None) -> _Factors:
        graph_orders, time_orders = (orders.to(self.graph.dtype) for orders in self.orders())
        graph_values = self.graph.both_ways(graph_orders.mT.contiguous())
        graph = [self.graph.mixing(values) for values in graph_values]
        if isinstance(self.time, Basis):
            time_values = self.time.both_ways(time_orders.unsqueeze(-2))
            time = [planes.as_real_matrix(self.time.matrix(values)) for values in time_values]
            there, back = partial(mix_steps, time[0]), partial(mix_steps, time[-1].mT)
        else:
            order = time_orders[..., 0] if time_order is None else time_order
            there, back = (partial(_sampled_steps, order, inverse) for inverse in (False, True))
        return _Factors(graph[0], graph[-1], there, back)

    def _analyse(self, x: Tensor, factors: _Factors) -> Tensor:
        steps = x.mT.to(self.graph.dtype).contiguous()
        coordinates = self.graph.apply_operator(factors.graph, steps)
        return self.graph.signal(factors.time(coordinates))

    def _synthesise(self, z: Tensor, factors: _Factors) -> Tensor:
        coordinates = factors.time_inverse(self.graph.coordinates(z))
        return self.graph.apply_adjoint(factors.graph_inverse_adjoint, coordinates).mT

    def _check_shape(self, x: Tensor, time_order: object = None) -> None:
        planes.check_tensor(x)
        if time_order is not None and isinstance(self.time, Basis):
            raise DmpjnetError(f'time_order needs a transform with time_type="{SAMPLED}".')
        if x.shape[-2:] != self._shape:
            raise DmpjnetError(
                f"Expected a signal of shape (..., {self.graph.size} nodes, {self.time.size} "
                f"steps), got {tuple(x.shape)}."
            )


def _time_axis(window: int, kind: str, shift: Any) -> Basis | sampled.SampledTime:
    check_name("transform type", kind, (*TYPES, SAMPLED))
    if kind == SAMPLED and window > 0:
        return sampled.SampledTime(window)
    return time_basis(window, TYPES[0] if kind == SAMPLED else kind, is_blank(shift))


def _sampled_steps(order: Tensor | float, inverse: bool, z: Tensor) -> Tensor:
    return planes.from_complex(sampled.transform(planes.to_complex(z), order, -2, inverse))


def mix_steps(matrix: Tensor, z: Tensor) -> Tensor:
    """A transform over time, as `planes.as_real_matrix` gives it, of (..., 2, T, N) planes."""
    stacked = z.flatten(planes.AXIS, -2)
    # Expanding keeps matmul from transposing the whole batch to fold it into one product.
    return (matrix.expand(*stacked.shape[:-2], -1, -1) @ stacked).view(z.shape)


class DMPJFRFT(JointTransform):
    """The dynamic multiple-parameter joint time-vertex fractional Fourier transform.

        X ↦ [F^a₁ x₁, …, F^a_T x_T] (Dᵇ)ᵀ

    X is a signal on N nodes over T steps, and xₜ is its column for step t. F^aₜ is an `MPGFRFT`
    whose N orders aₜ change with the step, which is what "dynamic" means. Dᵇ is an `MPDFRFT` with
    T orders b. All NT + T orders are learnable. It maps (..., N, T) to complex (..., N, T), at a
    cost of O(N²T + NT²) a signal.

    Args:
        shift: The N×N graph shift operator, dense or sparse, as `dmpjnet.graphs.shift_operator`
            returns it.
        window: The number of steps T.
        graph_type: The type of the MPGFRFT, "I" or "II".
        time_type: The type of the MPDFRFT, "I" or "II". Or "sampled", for the `SampledFRFT` in
            its place, which has one order.
        order: The starting value of every order.

    Attributes:
        graph_orders (torch.nn.Parameter): The orders over the graph, (N, T). Column t is aₜ.
        time_orders (torch.nn.Parameter): The orders b over time, (T,), or (1,) if sampled.

    Raises:
        DmpjnetError: If `shift` is invalid or has no Fourier basis, or type II is
            ill-conditioned on it.

    Example:
        >>> import torch
        >>> from dmpjnet import DMPJFRFT, graphs
        >>> transform = DMPJFRFT(graphs.shift_operator(graphs.grid(3, 3), "lap"), window=6)
        >>> x = torch.randn(2, 9, 6)  # (batch, node, time)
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
        time = _time_axis(window, time_type, shift)
        super().__init__(graph_basis(shift, graph_type), time)
        self.graph_orders = learnable_orders(order, self.graph.size, window)
        self.time_orders = learnable_orders(order, 1 if time_type == SAMPLED else window)


class JFRFT(JointTransform):
    """The joint time-vertex fractional Fourier transform, with two learnable orders.

        X ↦ Fᵃ X (Dᵇ)ᵀ

    X is a signal on N nodes over T steps. Fᵃ is the `GFRFT` of order a, and Dᵇ the `DFRFT` of
    order b. It maps (..., N, T) to complex (..., N, T).

    Args:
        shift: The N×N graph shift operator, dense or sparse, as `dmpjnet.graphs.shift_operator`
            returns it.
        window: The number of steps T.
        order: The starting value of both orders.
        time_type: "sampled" takes the `SampledFRFT` in place of the DFRFT.

    Attributes:
        graph_orders (torch.nn.Parameter): The order a, (1, 1).
        time_orders (torch.nn.Parameter): The order b, (1,).

    Raises:
        DmpjnetError: If `shift` is invalid, or has no Fourier basis.

    Example:
        At order 1 it is the GFT over nodes and the DFT over time.

        >>> import torch
        >>> from dmpjnet import GFT, JFRFT, graphs
        >>> shift, x = graphs.shift_operator(graphs.grid(4), "lap"), torch.randn(4, 3)
        >>> expected = torch.fft.fft(GFT(shift)(x, dim=0), norm="ortho")
        >>> torch.allclose(JFRFT(shift, window=3, order=1.0)(x), expected, atol=1e-4)
        True
    """

    def __init__(
        self, shift: Any, window: int = 6, order: float = 0.5, time_type: str = "I"
    ) -> None:
        check_name("transform type", time_type, ("I", SAMPLED))
        super().__init__(graph_basis(shift), _time_axis(window, time_type, shift))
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
