"""The joint transform and its inverse in the fused filter's layout, but in plain operations.

So second derivatives and `torch.func` work. Signals are (T, batch, N): then each product, over
nodes or over time, is one contiguous GEMM, and each rotation one complex multiplication.
"""

import torch
from torch import Tensor

from dmpjnet.transforms import planes
from dmpjnet.transforms.basis import Basis
from dmpjnet.transforms.layouts import Dense, Paired

Factor = tuple[Basis, Tensor]


def analyse(x: Tensor, graph: Factor, time: Factor) -> Tensor:
    """The complex spectrum of real or complex (T, batch, N) signals."""
    paired, rotations, matrix = _operators(graph, time, inverse=False)
    if x.is_complex():
        turned = _turn(rotations, _planes(x, paired) @ paired.analysis)
    else:
        coordinates = x.to(paired.analysis.dtype).contiguous() @ paired.analysis
        turned = _reals(rotations * _pairs(coordinates))
    return _complex(_over_time(matrix, turned) @ paired.synthesis.mT)


def synthesise(z: Tensor, graph: Factor, time: Factor) -> Tensor:
    """The inverse of `analyse`."""
    paired, rotations, matrix = _operators(graph, time, inverse=True)
    coordinates = _over_time(matrix, _planes(z, paired) @ paired.analysis)
    return _complex(_turn(rotations, coordinates) @ paired.synthesis.mT)


def _operators(graph: Factor, time: Factor, inverse: bool) -> tuple[Paired, Tensor, Tensor]:
    def eigenvalues(basis: Basis, orders: Tensor) -> Tensor:
        orders = torch.atleast_2d(orders.t()).to(basis.dtype)
        if basis.unitary:
            angles = basis.angles.value
            return planes.phases(orders, -angles if inverse else angles).cos()
        values = basis.eigenvalues(orders)
        return planes.conjugate(planes.conjugate_reciprocal(values)) if inverse else values

    paired = graph[0].layout(Paired, graph[1].shape[1])
    rotations = paired.operator(eigenvalues(*graph))
    return paired, rotations, time[0].layout(Dense).operator(eigenvalues(*time))


def _turn(rotations: Tensor, coordinates: Tensor) -> Tensor:
    """A graph operator, given as α and β, on the two planes of a complex signal."""
    real, imaginary = _pairs(coordinates).unbind()
    alpha, beta = rotations.unbind()
    return _reals(torch.addcmul(rotations * real, torch.stack([-beta, alpha]), imaginary))


def _over_time(matrix: Tensor, z: Tensor) -> Tensor:
    return torch.mm(matrix, z.reshape(len(matrix), -1)).view(z.shape)


def _planes(z: Tensor, paired: Paired) -> Tensor:
    z = z.to(paired.analysis.dtype.to_complex()).resolve_conj()
    return torch.stack([z.real, z.imag])


def _complex(parts: Tensor) -> Tensor:
    return torch.complex(*parts.unbind())


def _pairs(x: Tensor) -> Tensor:
    return torch.view_as_complex(x.unflatten(-1, (-1, 2)))


def _reals(z: Tensor) -> Tensor:
    return torch.view_as_real(z).flatten(-2)
