"""Split a window into a Gaussian signal and terms of error, by conjugate gradients.

With P the inverse covariance of signal plus steady noise, and errors Σ Bᵢ aᵢ whose amplitudes have
the precisions Λᵢ, the most probable amplitudes solve (BᵀPB + Λ) a = BᵀP y.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

_MOST_ITERATIONS = 60  # with nine readings in ten missing, the error stops falling at about 50
_TOLERANCE = 1e-3  # of the first residual
_EDGE_COST = 0.1  # of a node's mean precision, for each edge of a gap; it sets only the speed
_TINY = 1e-20


@dataclass(frozen=True)
class Precision:
    """P for (batch, node, time) windows. It is diagonal over cosines and each band's components.

    Attributes:
        cosines: The transform over time.
        bands: The frequencies of each band, with its (node, component) basis.
        weights: The inverse power of each coefficient, as (batch, component, frequency).
    """

    cosines: Tensor
    bands: Sequence[tuple[slice, Tensor]]
    weights: Tensor

    def __call__(self, x: Tensor) -> Tensor:
        return self.synthesise(self.analyse(x) * self.weights)

    def analyse(self, x: Tensor) -> Tensor:
        """The coefficients of signals."""
        spectrum = x @ self.cosines
        return torch.cat([basis.mT @ spectrum[..., band] for band, basis in self.bands], -1)

    def synthesise(self, z: Tensor) -> Tensor:
        """The signals of coefficients."""
        return torch.cat([basis @ z[..., band] for band, basis in self.bands], -1) @ self.cosines.T

    def by_node(self) -> Tensor:
        """Each node's precision at each frequency, given all the other nodes."""
        return torch.cat(
            [basis.square() @ self.weights[..., band] for band, basis in self.bands], -1
        )


class Term(NamedTuple):
    """One kind of error: B, Bᵀ, Λ, and a rough inverse of its part of the system."""

    synthesise: Callable[[Tensor], Tensor]
    analyse: Callable[[Tensor], Tensor]
    precision: Tensor
    precondition: Callable[[Tensor], Tensor]


def in_cells(distrust: Tensor, precision: Precision) -> Term:
    """Errors in single readings. A `distrust` of 1 ignores a reading, and 0 takes it as it is."""
    by_node, share, basis = precision.by_node(), distrust.sqrt(), precision.cosines
    usual = by_node.mean(-1, keepdim=True)
    # Inside a long gap the system is a node's own spectrum, and at a lone reading it is flat.
    edges = (distrust[..., 1:] - distrust[..., :-1]).abs().sum(-1, keepdim=True)
    spectrum = by_node + _EDGE_COST * usual * edges / distrust.sum(-1, keepdim=True).clamp_min(1)

    def precondition(x: Tensor) -> Tensor:
        return (
            distrust * (((distrust * x) @ basis / spectrum) @ basis.T) + (1 - distrust) * x / usual
        )

    return Term(share.mul, share.mul, usual * (1 - distrust), precondition)


def in_waves(waves: Tensor, variances: Tensor, precision: Precision) -> Term:
    """(batch, wave, time) waveforms, each with an amplitude of its own at each node."""
    weights = 1 / variances.clamp_min(_TINY).unsqueeze(-2)
    diagonal = precision.by_node() @ (waves @ precision.cosines).square().mT + weights
    return Term(lambda a: a @ waves, lambda x: x @ waves.mT, weights, lambda x: x / diagonal)


def in_modes(modes: Tensor, variances: Tensor, precision: Precision) -> Term:
    """(mode, node, time) patterns. A window has one amplitude for each: (batch, 1, mode)."""
    flat, weights = modes.flatten(1), 1 / variances.clamp_min(_TINY)
    energies = (modes @ precision.cosines).square().flatten(1)
    diagonal = precision.by_node().flatten(1).unsqueeze(1) @ energies.T + weights
    return Term(
        lambda a: (a @ flat).view(-1, *modes.shape[1:]),
        lambda x: x.flatten(1).unsqueeze(1) @ flat.T,
        weights,
        lambda x: x / diagonal,
    )


def most_probable(y: Tensor, precision: Precision, terms: Sequence[Term]) -> Tensor:
    """The sum of the most probable errors of each term. A window's does not depend on its batch."""

    def dot(first: Sequence[Tensor], second: Sequence[Tensor]) -> Tensor:
        products = [(a * b).sum((1, 2), keepdim=True) for a, b in zip(first, second, strict=True)]
        return sum(products[1:], products[0]).clamp_min(_TINY)

    errors, weighted = torch.zeros_like(y), precision(y)
    residuals = [term.analyse(weighted) for term in terms]
    directions = [term.precondition(x) for term, x in zip(terms, residuals, strict=True)]
    first = size = dot(residuals, directions)
    for _ in range(_MOST_ITERATIONS):
        going = size > (_TOLERANCE**2 * first).clamp_min(_TINY)
        if not (torch.compiler.is_compiling() or y.is_meta or going.any()):
            break
        parts = [term.synthesise(x) for term, x in zip(terms, directions, strict=True)]
        change = sum(parts[1:], parts[0])
        weighted = precision(change)
        products = [
            term.analyse(weighted) + term.precision * x
            for term, x in zip(terms, directions, strict=True)
        ]
        step = (size / dot(directions, products)).where(going, 0)
        errors = errors + step * change
        residuals = [x - step * product for x, product in zip(residuals, products, strict=True)]
        fresh = [term.precondition(x) for term, x in zip(terms, residuals, strict=True)]
        before, size = size, dot(residuals, fresh)
        directions = [x + size / before * old for x, old in zip(fresh, directions, strict=True)]
    return errors
