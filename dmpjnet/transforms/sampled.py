"""The fractional Fourier transform over time in its sampled form: chirp, FFT, chirp."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor, nn

from dmpjnet.devices import for_linear_algebra
from dmpjnet.errors import DmpjnetError
from dmpjnet.transforms.planes import check_tensor
from dmpjnet.transforms.single import learnable_orders


class SampledFRFT(nn.Module):
    """The continuous fractional Fourier transform, sampled as by Pei and Ding (2000).

        X(u) = √(1 − j cot φ) ∫ x(t) exp(jπ((t² + u²) cot φ − 2tu csc φ)) dt,   φ = πb/2

    Step n of T is the time t = (n − T // 2) / √T. The result holds √s X(u) at u = s t, where the
    `spacing` s is the larger of |sin φ| and |cos φ|. On that grid it is unitary and costs
    O(T log T). The order b = 0 gives the identity, and b = 1 the DFT with zero in the middle.
    Unlike the `DFRFT`, it turns a linear sweep into one peak, at the `order_for` its rate. It maps
    (..., T) to complex (..., T), for any T.

    Args:
        order: The starting value of b.

    Attributes:
        orders (torch.nn.Parameter): The order b, a scalar.

    Example:
        Each of two sweeps, at its own order, has all its energy in one coefficient.

        >>> import torch
        >>> from dmpjnet import SampledFRFT
        >>> rates, steps = torch.tensor([0.002, -0.005]), torch.arange(64) - 32
        >>> sweeps = torch.exp(1j * torch.pi * rates[:, None] * steps**2) / 8
        >>> spectra = SampledFRFT()(sweeps, order=SampledFRFT.order_for(rates, 64))
        >>> spectra.abs().amax(1).round(decimals=3)
        tensor([1., 1.])
    """

    def __init__(self, order: float = 0.5) -> None:
        super().__init__()
        self.orders = learnable_orders(order)

    def forward(self, x: Tensor, dim: int = -1, order: Tensor | float | None = None) -> Tensor:
        """Transform signals along one axis.

        Args:
            x: Real or complex signals, with their steps along `dim`.
            dim: The axis to transform.
            order: Orders to use in place of the module's own. Their axes are the first ones of
                `x`, so (batch,) gives each window of (batch, node, time) an order of its own.

        Returns:
            The complex spectrum, in the shape of `x`.
        """
        return transform(x, self.orders if order is None else order, dim)

    def inverse(self, z: Tensor, dim: int = -1, order: Tensor | float | None = None) -> Tensor:
        """Undo `forward`, to within rounding. The transform of order −b does not.

        Args:
            z: Spectra, with their entries along `dim`.
            dim: The axis to transform.
            order: The orders that `forward` was given, if any.

        Returns:
            The complex signals, in the shape of `z`. Take `.real` if they were real.
        """
        return transform(z, self.orders if order is None else order, dim, inverse=True)

    @staticmethod
    def spacing(order: Tensor | float) -> Tensor:
        """Give the spacing of the result's grid, as a share of the signal's.

        Args:
            order: The orders b.

        Returns:
            The spacings s, between √½ and 1.
        """
        angle = torch.pi / 2 * torch.as_tensor(order)
        return angle.sin().abs().maximum(angle.cos().abs())

    @staticmethod
    def order_for(rate: Tensor | float, length: int) -> Tensor:
        """Give the order at which a linear sweep becomes one peak.

        Args:
            rate: How far the frequency, in cycles a step, rises with each step. Within ±1/T the
                peak is as sharp as that of a steady tone in a DFT.
            length: The number of steps T.

        Returns:
            The order b, for which cot φ = −rate · T.
        """
        return 1 + 2 / torch.pi * torch.atan(torch.as_tensor(rate) * length)


class SampledTime(nn.Module):
    """Stands for the sampled transform as the time axis of a joint one."""

    def __init__(self, size: int) -> None:
        super().__init__()
        self.size = size


def transform(x: Tensor, order: Tensor | float, dim: int = -1, inverse: bool = False) -> Tensor:
    """What `SampledFRFT` computes, or its inverse."""
    check_tensor(x)
    # The phases reach T/4 half-turns, of which float32 would keep too few digits.
    orders = for_linear_algebra(order).double() if isinstance(order, Tensor) else order
    orders = torch.as_tensor(orders, dtype=torch.float64)
    _check(x, orders, dim)
    x = x.movedim(dim, -1)
    x = x.to(torch.promote_types(x.dtype, torch.complex64))
    orders = orders.view(*orders.shape, *[1] * (x.ndim - orders.ndim))
    # Near an even order the chirps would alias, so a DFT takes one off the order first.
    near_even = ((orders + 1) % 2 - 1).abs() < 0.5
    angle = torch.pi / 2 * ((orders - near_even.double() + 2) % 4 - 2)
    before, after = (_unit(-phases if inverse else phases, x) for phases in _phases(angle, x))
    forwards, backwards = (partial(fft, norm="ortho") for fft in (torch.fft.fft, torch.fft.ifft))
    if inverse:
        x = _either(angle > 0, backwards, forwards, x * after) * before
        x = _either(near_even, partial(_centred, backwards), _unchanged, x)
    else:
        x = _either(near_even, partial(_centred, forwards), _unchanged, x)
        x = _either(angle > 0, forwards, backwards, x * before) * after
    return x.movedim(-1, dim)


def _check(x: Tensor, orders: Tensor, dim: int) -> None:
    leading = x.shape[: dim % x.ndim]
    pairs = zip(orders.shape, leading, strict=False)
    if orders.ndim > len(leading) or any(a != b and 1 not in (a, b) for a, b in pairs):
        raise DmpjnetError(
            f"The orders have the shape {tuple(orders.shape)}, but the axes before the steps have "
            f"{tuple(leading)}. Give one order, or one for each signal along the first axes."
        )
    if not x.numel():
        raise DmpjnetError(f"The signal is empty: its shape is {tuple(x.shape)}.")


def _phases(angle: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
    """The phases of the chirps before and after the FFT. They also move its zero to the middle."""
    length, sign = x.shape[-1], angle.sign()
    steps = torch.arange(length, dtype=angle.dtype, device=angle.device)
    squares = torch.pi / length * (steps - length // 2) ** 2
    turn = 2 * torch.pi * (length // 2) / length * sign
    constant = angle / 2 - torch.pi / 4 * sign - turn * (length // 2)
    return (
        squares / angle.tan() + turn * steps,
        squares * (2 * angle).sin() / 2 + turn * steps + constant,
    )


def _unit(phases: Tensor, like: Tensor) -> Tensor:
    wrapped = (phases % (2 * torch.pi)).to(like.real.dtype).to(like.device)
    return torch.complex(wrapped.cos(), wrapped.sin())


def _centred(fft: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
    return torch.fft.fftshift(fft(torch.fft.ifftshift(x, -1)), -1)


def _unchanged(x: Tensor) -> Tensor:
    return x


def _either(
    where: Tensor, yes: Callable[[Tensor], Tensor], no: Callable[[Tensor], Tensor], x: Tensor
) -> Tensor:
    """`torch.where(where, yes(x), no(x))`, which skips the side that no signal needs."""
    if not (x.is_meta or torch.compiler.is_compiling()):
        if where.all():
            return yes(x)
        if not where.any():
            return no(x)
    return torch.where(where.to(x.device), yes(x), no(x))
