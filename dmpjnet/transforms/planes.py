"""Complex arithmetic on real tensors.

"Planes" have shape (..., 2, rows, columns): the real part, then the imaginary part. Products with
a real basis then stay real GEMMs, and DDP and mixed precision never meet a complex tensor.
"""

from collections.abc import Callable
from functools import cache

import torch
from torch import Tensor

from dmpjnet.errors import DmpjnetError

AXIS = -3


def check_tensor(x: object) -> None:
    """Raise for an array or a list, of which torch would only miss some attribute."""
    if not isinstance(x, Tensor):
        raise DmpjnetError(f"The signal is a {type(x).__name__}. Convert it with torch.as_tensor.")


def refuse_complex(x: Tensor) -> None:
    """Raise for a complex signal, where a cast would silently drop its imaginary part."""
    if x.is_complex():
        raise DmpjnetError(
            "The signal is complex, and this model is real. Pass its real and its imaginary part "
            "one at a time, or train on them as two channels."
        )


def unit(angles: Tensor) -> Tensor:
    """exp(j · angles)."""
    return torch.stack([angles.cos(), angles.sin()], AXIS)


def phases(orders: Tensor, angles: Tensor) -> Tensor:
    """Angles whose cosines are the planes of exp(j · orders · angles), for at most two axes."""
    return torch.addcmul(_per_plane(0, -torch.pi / 2, angles), orders, angles)


def times_minus_j(z: Tensor) -> Tensor:
    """−j · z."""
    return conjugate(z.flip(AXIS))


def conjugate(z: Tensor) -> Tensor:
    """The complex conjugate."""
    return z * _per_plane(1, -1, z)


def _per_plane(real: float, imaginary: float, like: Tensor) -> Tensor:
    # What is made while torch.export traces holds no data, so it must not be kept.
    make = _constant.__wrapped__ if torch.compiler.is_compiling() else _constant
    return make(real, imaginary, like.dtype, like.device)


@cache
@torch.inference_mode(False)  # or training could not use a tensor that inference asked for first
def _constant(real: float, imaginary: float, dtype: torch.dtype, device: torch.device) -> Tensor:
    return torch.tensor([real, imaginary], dtype=dtype, device=device).view(2, 1, 1)


def multiply(gain: Tensor, z: Tensor) -> Tensor:
    """gain · z, entry by entry."""
    real, imaginary = gain.split(1, AXIS)
    return torch.addcmul(real * z, imaginary, times_minus_j(z), value=-1)


def matmul(z: Tensor, matrix: Tensor) -> Tensor:
    """z @ matrix, for one (2, n, m) matrix."""
    return z @ matrix[0] - times_minus_j(z @ matrix[1])


def conjugate_reciprocal(z: Tensor) -> Tensor:
    """conj(1 / z). Under √eps in modulus it falls to 0, as a pseudo-inverse does."""
    return z / z.square().sum(AXIS, keepdim=True).clamp_min(torch.finfo(z.dtype).eps)


def as_real_matrix(matrix: Tensor) -> Tensor:
    """The (2n, 2n) real matrix that acts on stacked planes as an (n, n) complex one does."""
    return torch.cat([matrix, conjugate(matrix).flip(AXIS)], -1).flatten(AXIS, -2)


def to_complex(z: Tensor) -> Tensor:
    """Planes as a complex tensor."""
    return torch.complex(*z.unbind(AXIS))


def from_complex(z: Tensor) -> Tensor:
    """A complex or real tensor as planes."""
    return torch.stack([z.real, z.imag if z.is_complex() else torch.zeros_like(z)], AXIS)


def extend_to_complex(linear: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
    """Apply a linear map from real tensors to planes to `x`, real or complex."""
    result = to_complex(linear(x.real))
    return result + 1j * to_complex(linear(x.imag)) if x.is_complex() else result
