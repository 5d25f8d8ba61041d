"""Closed-form estimators for a signal in white noise of unit variance."""

from functools import lru_cache
from itertools import pairwise

import numpy as np
import torch
from scipy import fft
from torch import Tensor

from dmpjnet.devices import for_linear_algebra


def dct(x: Tensor) -> Tensor:
    """The orthonormal DCT-II along the last axis. It carries no gradient."""
    if torch.compiler.is_compiling():  # SciPy cannot be traced
        return x.detach() @ cosines(x)
    return torch.from_numpy(fft.dct(x.detach().cpu().numpy(), norm="ortho")).to(x.device)


def idct(x: Tensor) -> Tensor:
    """The inverse of `dct`."""
    if torch.compiler.is_compiling():
        return x.detach() @ cosines(x).T
    return torch.from_numpy(fft.idct(x.detach().cpu().numpy(), norm="ortho")).to(x.device)


def cosines(like: Tensor) -> Tensor:
    """The matrix that, applied on the right, takes the orthonormal DCT-II of the last axis."""
    return torch.from_numpy(_cosines(like.shape[-1])).to(like.dtype).to(like.device)


@lru_cache(maxsize=8)
def _cosines(length: int) -> np.ndarray:
    return fft.dct(np.eye(length), norm="ortho")


def bands(length: int, edges: tuple[float, ...]) -> list[slice]:
    """Cut `length` frequencies at the fractions `edges`. A band may be empty."""
    cuts = [0, *(round(length * edge) for edge in edges), length]
    return [slice(low, high) for low, high in pairwise(cuts)]


def shrink_singular_values(y: Tensor) -> Tensor:
    """The low-rank part of noisy matrices, by the shrinker of Gavish and Donoho (2017).

    Singular values that noise alone could reach go to zero; the others lose their bias.
    """
    rows, columns = y.shape[-2:]
    if rows > columns:
        return shrink_singular_values(y.mT).mT
    if rows == 0:
        return y
    aspect = rows / columns
    exact = for_linear_algebra(y).double()
    energies, vectors = torch.linalg.eigh(exact @ exact.mT / columns)
    energies = energies.clamp_min((1 + aspect**0.5) ** 2)
    gains = ((energies - aspect - 1) ** 2 - 4 * aspect).clamp_min(0).sqrt() / energies
    return ((vectors * gains.unsqueeze(-2)) @ vectors.mT).to(y.dtype).to(y.device) @ y


def smooth(x: Tensor, width: float) -> Tensor:
    """Gaussian-weighted local means along the last axis."""
    return x @ torch.from_numpy(smoother(x.shape[-1], width)).to(x)


@lru_cache(maxsize=32)
def smoother(length: int, width: float) -> np.ndarray:
    """The matrix that, applied on the right, takes Gaussian-weighted local means."""
    steps = np.arange(length)
    weights = np.exp(-0.5 * ((steps[:, None] - steps) / width) ** 2)
    weights[weights < 1e-12] = 0  # subnormal numbers make products crawl
    return (weights / weights.sum(0)).astype(np.float32)
