"""The fixed diagonal filter as one autograd node: 6 real N×N products forward and 5 backward.

It computes what `JointTransform.filter` does, laid out as (2, T, batch, N): then the products over
nodes and over time are each one contiguous GEMM. Every step is linear, so the backward pass is the
same chain, transposed and run in reverse.
"""

from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from dmpjnet.transforms.basis import Basis


class FusedFilter(torch.autograd.Function):
    """Filters (T, batch, N) by the planes `gain`, given the eigenvalues of the graph factor.

    `values_back` are those of its inverse's adjoint, and `time_back` is the adjoint of the inverse
    of the matrix `time`. For a unitary factor they are the same again, and None stands for that.
    """

    @staticmethod
    def forward(
        ctx: Any,
        basis: Basis,
        x: Tensor,
        gain: Tensor,
        values: Tensor,
        values_back: Tensor | None,
        time: Tensor,
        time_back: Tensor | None,
    ) -> Tensor:
        vectors, inverse = basis.vectors.value, basis.inverse_vectors
        there = _per_signal(basis, values)
        back = there if values_back is None else _per_signal(basis, values_back)
        source = _with_partners(_over_nodes(x, inverse.T))
        turned = _spread(there, source)
        spectrum = _over_nodes(_over_time(time, turned), vectors.T)
        filtered = _over_nodes(_multiply(gain.unsqueeze(2), spectrum, 1), inverse.T)
        returned = _over_time((time if time_back is None else time_back).T, filtered)
        ctx.basis, ctx.steps = basis, (there, back, source, turned, spectrum, filtered, returned)
        ctx.save_for_backward(gain, time, time_back)
        return _over_nodes(_gather(back, returned), vectors.T)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, d_output: Tensor) -> tuple[Tensor | None, ...]:
        gain, time, time_back = ctx.saved_tensors
        there, back, source, turned, spectrum, filtered, returned = ctx.steps
        basis = ctx.basis
        vectors, inverse = basis.vectors.value, basis.inverse_vectors
        d_target = _with_partners(_over_nodes(d_output.contiguous(), vectors))
        d_returned = _spread(back, d_target)
        d_filtered = _over_time(time if time_back is None else time_back, d_returned)
        d_product = _over_nodes(d_filtered, inverse)
        d_mixed = _over_nodes(_multiply(gain.unsqueeze(2), d_product, -1), vectors)
        d_turned = _over_time(time.T, d_mixed)

        d_x = _over_nodes(_gather(there, d_turned), inverse) if ctx.needs_input_grad[1] else None
        d_gain = _multiply(spectrum, d_product, -1).sum(2).sum_to_size(gain.shape)
        d_there = [d_turned * part for part in source]
        d_values_back = None
        if back is there:
            d_there = [
                d.addcmul_(returned, part) for d, part in zip(d_there, d_target, strict=True)
            ]
        else:
            d_values_back = basis.mixing_adjoint(*((returned * part).sum(2) for part in d_target))
        d_values = basis.mixing_adjoint(*(d.sum(2) for d in d_there))
        d_time, d_time_back = _outer(d_mixed, turned), _outer(filtered, d_returned)
        if time_back is None:
            return None, d_x, d_gain, d_values, d_values_back, d_time.add_(d_time_back), None
        return None, d_x, d_gain, d_values, d_values_back, d_time, d_time_back


def _per_signal(basis: Basis, values: Tensor) -> list[Tensor]:
    return [part.unsqueeze(2) for part in basis.mixing(values)]


def _over_nodes(z: Tensor, matrix: Tensor) -> Tensor:
    return torch.mm(z.view(-1, len(matrix)), matrix).view_as(z)


def _over_time(matrix: Tensor, z: Tensor) -> Tensor:
    return torch.mm(matrix, z.view(len(matrix), -1)).view_as(z)


def _outer(a: Tensor, b: Tensor) -> Tensor:
    rows = 2 * a.shape[1]
    return torch.mm(a.view(rows, -1), b.view(rows, -1).T)


def _with_partners(c: Tensor) -> tuple[Tensor, Tensor]:
    return c, c.flip(-1)


def _spread(mixing: list[Tensor], source: tuple[Tensor, Tensor]) -> Tensor:
    return (mixing[0] * source[0]).addcmul_(mixing[1], source[1])


def _gather(mixing: list[Tensor], z: Tensor) -> Tensor:
    real, imaginary = z.unbind()
    own, partner = ((a * real).addcmul_(b, imaginary) for a, b in map(torch.unbind, mixing))
    return own.add_(partner.flip(-1))


def _multiply(a: Tensor, z: Tensor, sign: int) -> Tensor:
    """a · z, or conj(a) · z if `sign` is −1."""
    (a_real, a_imaginary), (real, imaginary) = a.unbind(), z.unbind()
    product = a_real * z
    new_real, new_imaginary = product.unbind()
    new_real.addcmul_(a_imaginary, imaginary, value=-sign)
    new_imaginary.addcmul_(a_imaginary, real, value=sign)
    return product
