"""A basis rearranged for the fused filter.

Each layout has a linear map from eigenvalues, as planes (2, rows, n), to an `operator`, and the
`adjoint` of that map, which takes the operator's gradient back to the eigenvalues.
"""

import math
from typing import NamedTuple, Self

import torch
from torch import Tensor

from dmpjnet.transforms import planes

# A pair with the eigenvalues λ and μ has α = (λ + conj μ) / 2 and β = (λ − conj μ) / 2j. For the
# real and imaginary parts of α and of β, these are the plane to read, and the weights of λ and μ.
_PLANES = [[0, 1], [1, 0]]
_WEIGHTS = [[[0.5, 0.5], [0.5, -0.5]], [[0.5, -0.5], [0.5, 0.5]]]


class Paired(NamedTuple):
    """For the graph: the two columns of each rotation side by side.

    The coordinates `x @ analysis` of a real signal can then be viewed as one complex number u for
    each pair. A diagonal operator gives α·u for the real part of its result and β·u for the
    imaginary part, and `@ synthesis.T` leads back. A real mode is paired with a zero column.

    Attributes:
        places: The two terms of each real number in α and β, as places in the flat eigenvalues.
        weights: The weights of those terms.
    """

    analysis: Tensor
    synthesis: Tensor
    places: Tensor
    weights: Tensor

    @classmethod
    def of(cls, vectors: Tensor, dual: Tensor | None, rotations: int, rows: int) -> Self:
        """From the basis of a `Decomposition` that has this many conjugate pairs."""
        size = len(vectors)
        modes = torch.arange(rotations, size, device=vectors.device)
        rotating = modes >= size - rotations
        partner = torch.where(rotating, size - 1 - modes, modes)
        columns = torch.stack([modes, partner], 1).flatten()
        used = torch.stack([torch.ones_like(rotating), rotating], 1).flatten()
        synthesis = vectors.index_select(1, columns).mul_(used)
        analysis = synthesis if dual is None else dual.T.index_select(1, columns).mul_(used)

        # The axes are: λ or μ, α or β, row, pair, real or imaginary.
        row = torch.arange(rows, device=vectors.device).view(-1, 1, 1)
        starts = (modes.new_tensor(_PLANES).view(2, 1, 1, 2) * rows + row) * size
        places = starts + torch.stack([partner, modes]).view(2, 1, 1, -1, 1)
        weights = vectors.new_tensor(_WEIGHTS).view(2, 2, 1, 1, 2).expand(places.shape)
        shape = 2, 2, rows, 1, -1
        return cls(analysis, synthesis, places.view(shape), weights.contiguous().view(shape))

    def operator(self, eigenvalues: Tensor) -> Tensor:
        """α and β, as complex (2, rows, 1, pairs)."""
        terms = eigenvalues.reshape(-1).gather(0, self.places.view(-1)).view(self.places.shape)
        return torch.view_as_complex((terms * self.weights).sum(0).unflatten(-1, (-1, 2)))

    def adjoint(self, d_operator: Tensor) -> Tensor:
        """The gradient of the eigenvalues, from the operator's for each lane, step and signal."""
        shape = 2, self.places.shape[2], self.synthesis.shape[0]
        summed = d_operator.sum((0, 3) if shape[1] > 1 else (0, 2, 3), keepdim=True)
        terms = self.weights * summed.view(self.weights.dtype)
        total = terms.new_zeros(math.prod(shape))
        return total.index_add_(0, self.places.view(-1), terms.view(-1)).view(shape)


class Dense(NamedTuple):
    """For time: the complex eigenvectors W, as real matrices that act on stacked planes.

    Attributes:
        vectors: W and jW, each (2n, 2, n).
        inverse: W⁻¹, (2n, 2n).
    """

    vectors: Tensor
    inverse: Tensor

    @classmethod
    def of(cls, vectors: Tensor, dual: Tensor | None, rotations: int) -> Self:
        """From the basis of a `Decomposition` that has this many conjugate pairs."""
        dual = vectors.T if dual is None else dual
        index = torch.arange(len(vectors), device=vectors.device)
        paired = torch.minimum(index, index.flip(0)) < rotations
        modes = torch.stack([vectors, vectors.flip(1) * paired])
        rows = torch.stack([dual, -dual.flip(0) * paired[:, None]]) / (1 + paired[:, None])
        both = planes.as_real_matrix(torch.stack([modes, -planes.times_minus_j(modes)]))
        return cls(both.unflatten(-1, (2, -1)), planes.as_real_matrix(rows))

    def operator(self, eigenvalues: Tensor) -> Tensor:
        """The (2n, 2n) real matrix, for one row of eigenvalues."""
        scaled = (self.vectors * eigenvalues.unsqueeze(1)).sum(0)
        return torch.mm(scaled.view(self.inverse.shape), self.inverse)

    def adjoint(self, d_operator: Tensor) -> Tensor:
        """The gradient of the eigenvalues."""
        d_scaled = torch.mm(d_operator, self.inverse.mT).view(self.vectors.shape[1:])
        return (self.vectors * d_scaled).sum((1, 2)).unsqueeze(1)
