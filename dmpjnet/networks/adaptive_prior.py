"""What `dmpjfrft-adaptive` knows of a sensor network before it sees the noisy series."""

import torch
from torch import Tensor, nn

from dmpjnet.networks.shrinkage import bands, dct, idct, shrink_singular_values
from dmpjnet.transforms import DMPJFRFT, planes
from dmpjnet.transforms.basis import blank_shift
from dmpjnet.windows import mirror

BAND_EDGES = (1 / 32, 1 / 12, 1 / 4)
_DIAGONAL_LOADING = 0.05
_COUPLED = 12  # leading components whose cross-spectrum is kept


class Prior(nn.Module):
    """Node levels, the DMPJFRFT of the node covariance, and a covariance for each band of time."""

    level: Tensor
    spread: Tensor
    band_vectors: Tensor
    band_powers: Tensor
    cross_spectrum: Tensor

    def __init__(self, nodes: int, frame: int) -> None:
        super().__init__()
        self.transform = DMPJFRFT(blank_shift(nodes), frame, order=1.0)
        self.register_buffer("level", torch.zeros(nodes, 1))
        self.register_buffer("spread", torch.ones(nodes, 1))
        self.register_buffer("band_vectors", torch.zeros(len(BAND_EDGES) + 1, nodes, nodes))
        self.register_buffer("band_powers", torch.zeros(len(BAND_EDGES) + 1, nodes, 1))
        self.coupled = min(_COUPLED, nodes)
        self.register_buffer(
            "cross_spectrum", torch.zeros(frame // 2 + 1, self.coupled, self.coupled, 2)
        )

    def fit(self, clean: Tensor, shift: object = None) -> "Prior":
        """Take all statistics from a (node, time) series. `shift` replaces the covariance."""
        self.level = clean.mean(1, keepdim=True)
        self.spread = clean.std(1, keepdim=True)
        centred = (clean - self.level).double()
        shift = _covariance(centred) if shift is None else shift
        fitted = DMPJFRFT(shift, self.transform.time.size, order=1.0)
        self.transform.load_state_dict(fitted.state_dict())
        frame = self.transform.time.size
        frames = mirror(centred, frame, 1).unfold(1, frame, 1 + frame // 16).transpose(0, 1)
        leading = fitted(frames)[:, -self.coupled :, : frame // 2 + 1]
        products = torch.einsum("wkf,wlf->fkl", leading, leading.conj()) / len(leading)
        self.cross_spectrum.copy_(torch.view_as_real(products))
        spectrum = dct(centred)
        for index, band in enumerate(bands(clean.shape[1], BAND_EDGES)):
            wider = spectrum[:, int(0.7 * band.start) : int(1.3 * band.stop) + 1]
            powers, vectors = torch.linalg.eigh(_covariance(wider))
            self.band_vectors[index] = vectors
            self.band_powers[index, :, 0] = powers.clamp_min(0)
        return self

    def couple(self, leading: Tensor, noise: Tensor) -> Tensor:
        """The joint Wiener estimate of the leading components, planes (batch, frames, 2, T, K).

        A diagonal filter treats components as independent. A season or a travelling wave ties
        several together at one frequency, with fixed delays, and this uses those ties.
        """
        half = torch.view_as_complex(self.cross_spectrum.to(leading.dtype))
        frame = leading.shape[-2]
        cross = torch.cat([half, half[1 : (frame + 1) // 2].flip(0).conj()])
        identity = torch.eye(self.coupled, device=leading.device)
        floor = 1e-5 * self.cross_spectrum.max()  # keeps it invertible in float32
        gains = torch.linalg.solve(cross + noise.clamp_min(floor) * identity, cross)
        return planes.from_complex(
            torch.einsum("btkl,bwtl->bwtk", gains, planes.to_complex(leading))
        )

    def follow_drift(self, centred: Tensor, sigma: Tensor) -> Tensor:
        """Estimate (batch, node, time) signals band by band, allowing for patterns never seen.

        Whitened by what the prior expects, a band of the noisy series should look like pure
        noise. What stands out of it is new structure and is kept; the rest gets the Wiener gain.
        """
        spectrum = dct(centred / sigma)
        parts = []
        cuts = bands(centred.shape[-1], BAND_EDGES)
        for band, vectors, powers in zip(cuts, self.band_vectors, self.band_powers, strict=True):
            expected = powers / sigma**2 + 1
            coefficients = vectors.T @ spectrum[..., band]
            novel = shrink_singular_values(coefficients / expected.sqrt()) * expected.sqrt()
            parts.append(vectors @ (coefficients - (coefficients - novel) / expected))
        return idct(torch.cat(parts, -1)) * sigma


def _covariance(samples: Tensor) -> Tensor:
    covariance = samples @ samples.T / samples.shape[1]
    return covariance + _DIAGONAL_LOADING * covariance.diagonal().diag()
