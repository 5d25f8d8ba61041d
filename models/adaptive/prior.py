"""The statistics of the clean training data that `dmpjfrft-adaptive` filters with."""

from functools import reduce
from typing import Any

import torch
from torch import Tensor, nn

from dmpjnet.devices import for_linear_algebra
from dmpjnet.networks.shrinkage import bands, dct, idct, shrink_singular_values
from dmpjnet.transforms import DMPJFRFT, planes
from dmpjnet.transforms.decompose import blank_shift
from dmpjnet.windows import batches_of, mirror

BAND_EDGES = (1 / 32, 1 / 12, 1 / 4)  # as shares of the Nyquist frequency
LARGE_GRAPH = 1000  # nodes; above it there are fewer folds, as each costs an N×N basis
_DIAGONAL_LOADING = 0.05  # the share of each variance added to a covariance, to regularise it
_SAMPLES_AT_ONCE = 4096
_COUPLED = 12  # leading components whose cross-spectrum is kept


class Prior(nn.Module):
    """Node levels, the DMPJFRFT of the node covariance, and a covariance for each band of time.

    Those are stored as eigenvectors and powers or, with far fewer samples than nodes, as factors.
    """

    level: Tensor
    spread: Tensor
    band_vectors: Tensor | None
    band_powers: Tensor | None
    band_factors: Tensor | None
    cross_spectrum: Tensor

    def __init__(self, nodes: int, frame: int) -> None:
        super().__init__()
        self.transform = DMPJFRFT(blank_shift(nodes), frame, order=1.0)
        self.register_buffer("level", torch.zeros(nodes, 1))
        self.register_buffer("spread", torch.ones(nodes, 1))
        for name in ("band_vectors", "band_powers", "band_factors"):
            self.register_buffer(name, None)
        self._allocate_bands(rank=1)
        self.coupled = min(_COUPLED, nodes)
        shape = frame // 2 + 1, self.coupled, self.coupled, 2  # the last axis is real, imaginary
        self.register_buffer("cross_spectrum", torch.zeros(shape))

    def fit(self, clean: Tensor, shift: object = None) -> "Prior":
        """Take all statistics from a (node, time) series. `shift` replaces the covariance."""
        self.level = clean.mean(1, keepdim=True)
        self.spread = clean.std(1, keepdim=True)
        centred = clean - self.level
        shift = _covariance(centred) if shift is None else shift
        fitted = DMPJFRFT(shift, self.transform.time.size, order=1.0)
        self.transform.load_state_dict(fitted.state_dict())
        frame = self.transform.time.size
        # At order 1 the transform is the graph's and then the DFT, so project before framing.
        rows = fitted.graph.matrix(fitted.graph.eigenvalues(torch.ones(1, 1)))[:, -self.coupled :]
        projected = torch.complex(*(plane.to(centred) @ centred for plane in rows))
        frames = mirror(projected, frame, 1).unfold(1, frame, 1 + frame // 16)
        leading = torch.fft.fft(frames, norm="ortho")[..., : frame // 2 + 1]
        products = torch.einsum("kwf,lwf->fkl", leading, leading.conj()) / leading.shape[1]
        self.cross_spectrum.copy_(torch.view_as_real(products))
        for some in batches_of(centred):  # in place, as a series may be long
            some.copy_(dct(some.double()))
        self._fit_bands(centred)
        return self

    def _fit_bands(self, spectrum: Tensor) -> None:
        """Estimate each band's covariance from a DCT spectrum, 30% wider at each edge."""
        nodes, length = spectrum.shape
        cuts = bands(length, BAND_EDGES)
        wider = [spectrum[:, int(0.7 * band.start) : int(1.3 * band.stop) + 1] for band in cuts]
        rank = max(samples.shape[1] for samples in wider)
        self._allocate_bands(rank if 2 * rank <= nodes else None)
        for index, samples in enumerate(wider):
            count = samples.shape[1]
            if self.band_factors is not None:
                self.band_factors[index, :, :count] = samples / count**0.5
            else:
                assert self.band_vectors is not None and self.band_powers is not None
                powers, self.band_vectors[index] = torch.linalg.eigh(_covariance(samples))
                self.band_powers[index, :, 0] = powers.clamp_min(0)

    def _allocate_bands(self, rank: int | None) -> None:
        def zeros(columns: int) -> Tensor:
            return self.level.new_zeros(len(BAND_EDGES) + 1, len(self.level), columns)

        self.band_factors = zeros(rank) if rank else None
        self.band_vectors = None if rank else zeros(len(self.level))
        self.band_powers = None if rank else zeros(1)

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *args: Any) -> None:
        if (factors := state_dict.get(f"{prefix}band_factors")) is not None:
            self._allocate_bands(factors.shape[-1])
        elif f"{prefix}band_vectors" in state_dict:
            self._allocate_bands(None)
        super()._load_from_state_dict(state_dict, prefix, *args)

    def couple(self, leading: Tensor, noise: Tensor) -> Tensor:
        """The joint Wiener estimate of the leading components, planes (batch, frames, 2, T, K).

        A diagonal filter treats components as independent. A season or a travelling wave ties
        several together at one frequency, with fixed delays, and this uses those ties.
        """
        noise = noise.maximum(1e-5 * self.cross_spectrum.max())  # keeps it invertible in float32
        mirrored = slice(1, (leading.shape[-2] + 1) // 2)
        if torch.compiler.is_compiling():  # ONNX has neither complex numbers nor a solver
            half = self.cross_spectrum.movedim(-1, planes.AXIS).double()
            cross = planes.as_real_matrix(torch.cat([half, half[mirrored].flip(0).mT]))
            powers, vectors = (x.to(leading.dtype) for x in torch.linalg.eigh(cross))
            modes = leading.transpose(-3, -2).flatten(-2).unsqueeze(-2) @ vectors
            shrunk = (modes * (powers / (powers + noise)).unsqueeze(-2)) @ vectors.mT
            return shrunk.squeeze(-2).unflatten(-1, (2, -1)).transpose(-3, -2)
        half = torch.view_as_complex(self.cross_spectrum.to(leading.dtype))
        cross = torch.cat([half, half[mirrored].flip(0).conj()])
        # With the batch's axis, or `solve` would take it for vectors when all sizes are equal.
        system = cross + noise * torch.eye(self.coupled, device=leading.device), cross[None]
        gains = torch.linalg.solve(*map(for_linear_algebra, system)).to(leading.device)
        estimate = torch.einsum("btkl,bwtl->bwtk", gains, planes.to_complex(leading))
        return planes.from_complex(estimate)

    def follow_drift(self, centred: Tensor, sigma: Tensor) -> Tensor:
        """Estimate (batch, node, time) signals band by band, allowing for patterns never seen.

        Whitened by what the prior expects, a band of the noisy series should look like pure noise.
        What stands out of it is new structure and is kept; the rest gets the Wiener gain. With W
        whitening the covariance plus noise, that is y − Wᵀ(Wy − shrink(Wy)), whichever W is taken.
        """
        spectrum = dct(centred / sigma)
        parts = [spectrum[..., band] for band in bands(centred.shape[-1], BAND_EDGES)]
        for index, y in enumerate(parts):
            if self.band_factors is not None:
                parts[index] = _drift_by_factor(y, sigma, self.band_factors[index])
            else:
                assert self.band_vectors is not None and self.band_powers is not None
                covariance = self.band_vectors[index], self.band_powers[index]
                parts[index] = _drift_by_eigenvectors(y, sigma, *covariance)
        return idct(torch.cat(parts, -1)) * sigma


def _covariance(samples: Tensor) -> Tensor:
    """In float64, and so in pieces."""
    pieces = (x.double() for x in samples.split(_SAMPLES_AT_ONCE, 1))
    covariance = reduce(torch.add, (x @ x.T for x in pieces)) / samples.shape[1]
    return covariance + _DIAGONAL_LOADING * covariance.diagonal().diag()


def _drift_by_eigenvectors(y: Tensor, sigma: Tensor, vectors: Tensor, powers: Tensor) -> Tensor:
    """Estimate one band, for a covariance with these eigenvectors and (node, 1) eigenvalues.

    `y` is (batch, node, frequency), in units of the noise deviation `sigma`, (batch, 1, 1).
    """
    expected = powers / sigma**2 + 1
    coefficients = vectors.T @ y
    novel = shrink_singular_values(coefficients / expected.sqrt()) * expected.sqrt()
    return vectors @ (coefficients - (coefficients - novel) / expected)


def _drift_by_factor(y: Tensor, sigma: Tensor, factor: Tensor) -> Tensor:
    """The same for the covariance `factor @ factor.T`, diagonally loaded, without an N×N matrix."""
    scale = (_DIAGONAL_LOADING * factor.square().sum(1, keepdim=True) / sigma**2 + 1).rsqrt()
    tall = for_linear_algebra(scale * factor / sigma).double()
    squares, rotation = torch.linalg.eigh(tall.mT @ tall)
    roots = (1 + squares.clamp_min(0)).sqrt().unsqueeze(-2)
    reduced = tall @ (rotation / (roots * (1 + roots)).sqrt())

    def inverse_root(z: Tensor) -> Tensor:  # of I + tall @ tall.mT
        return z - reduced @ (reduced.mT @ z)

    white = inverse_root(for_linear_algebra(scale * y).double())
    rest = inverse_root(white - shrink_singular_values(white))
    return y - scale * rest.to(y.dtype).to(y.device)
