"""One band of the drift estimate of `dmpjfrft-adaptive`.

Whitened by what the prior expects, a band of the noisy series should look like pure noise. What
stands out of it is new structure and is kept; the rest gets the Wiener gain. With W whitening the
covariance plus noise, that is y − Wᵀ(Wy − shrink(Wy)), whichever W is taken.

Bands are (batch, node, frequency), in units of the noise deviation `sigma`, (batch, 1, 1).
"""

import torch
from torch import Tensor

from dmpjnet.devices import for_linear_algebra
from dmpjnet.networks.series.shrinkage import shrink_singular_values

DIAGONAL_LOADING = 0.05  # the share of each variance added to a covariance, to regularise it


def by_eigenvectors(y: Tensor, sigma: Tensor, vectors: Tensor, powers: Tensor) -> Tensor:
    """The estimate, for a covariance with these eigenvectors and (node, 1) eigenvalues."""
    expected = powers / sigma**2 + 1
    coefficients = vectors.T @ y
    novel = shrink_singular_values(coefficients / expected.sqrt()) * expected.sqrt()
    return vectors @ (coefficients - (coefficients - novel) / expected)


def by_factor(y: Tensor, sigma: Tensor, factor: Tensor) -> Tensor:
    """The same for the covariance `factor @ factor.T`, diagonally loaded, without an N×N matrix."""
    scale = (DIAGONAL_LOADING * factor.square().sum(1, keepdim=True) / sigma**2 + 1).rsqrt()
    tall = for_linear_algebra(scale * factor / sigma).double()
    squares, rotation = torch.linalg.eigh(tall.mT @ tall)
    roots = (1 + squares.clamp_min(0)).sqrt().unsqueeze(-2)
    reduced = tall @ (rotation / (roots * (1 + roots)).sqrt())

    def inverse_root(z: Tensor) -> Tensor:  # of I + tall @ tall.mT
        return z - reduced @ (reduced.mT @ z)

    white = inverse_root(for_linear_algebra(scale * y).double())
    rest = inverse_root(white - shrink_singular_values(white))
    return y - scale * rest.to(y.dtype).to(y.device)
