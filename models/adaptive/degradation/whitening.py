"""Make steady noise white, so that a filter for white noise is the right one."""

import torch
from torch import Tensor

from dmpjnet.devices import full_precision
from dmpjnet.models.adaptive.degradation.spectra import resampled, smoothed
from dmpjnet.networks.fitted import Fitted
from dmpjnet.networks.shrinkage import cosines, dct, idct

_UNEVEN = 0.1  # the RMS log deviation above which noise is not white; chance gives 0.03
_QUIETEST = 0.05  # of the mean deviation: a quieter sensor or frequency would swamp the others
_SAMPLES = 400  # behind the power at the middle frequency, which is then known to 7%
_CHANCE_MARGIN = 2  # how many times stronger than by chance a shared pattern must be


class Whitening(Fitted):
    """A linear map of (..., node, time) signals that keeps the noise's power and makes it white.

    Attributes:
        scales: Each node's noise deviation, over the mean one.
        patterns: Unit vectors over the nodes along which the noise is stronger, as columns.
        strengths: The deviation along each of them.
        spectrum: The deviation at each frequency.
    """

    scales: Tensor | None
    patterns: Tensor | None
    strengths: Tensor | None
    spectrum: Tensor | None

    def __init__(self) -> None:
        super().__init__("scales", "patterns", "strengths", "spectrum")

    def fit(self, noise: Tensor, steps: int) -> float:
        """Fit to windows of noise cut from this many steps. Returns the whitened deviation."""
        nodes = noise.shape[1]
        self.scales = _if_uneven(noise.square().mean((0, 2))[:, None])
        samples = self(noise).transpose(0, 1).flatten(1)
        samples = samples[:, :: max(1, samples.shape[1] // (4 * steps))] / _deviation(samples)
        vectors, deviations, _ = torch.linalg.svd(samples, full_matrices=False)
        variances = deviations.square() / samples.shape[1]
        shared = variances > _CHANCE_MARGIN * (1 + (nodes / steps) ** 0.5) ** 2
        if shared.any():
            rest = (nodes - variances[shared].sum()) / (nodes - shared.sum())
            self.patterns = vectors[:, shared].contiguous()
            self.strengths = (variances[shared] / rest.clamp_min(_QUIETEST**2)).sqrt()[:, None]
        power = (self(noise) @ cosines(noise)).square().mean((0, 1))
        self.spectrum = _if_uneven(smoothed(power, min(0.5, _SAMPLES / (nodes * steps))))
        return float(_deviation(self(noise)))

    @property
    def active(self) -> bool:
        """Whether the noise was found not to be white."""
        return any(x is not None for x in (self.scales, self.patterns, self.spectrum))

    def forward(self, x: Tensor) -> Tensor:
        x = x if self.scales is None else x / self.scales
        with full_precision(x):
            return self._rescaled(x, -1)

    def inverse(self, x: Tensor) -> Tensor:
        """Undo `forward`."""
        with full_precision(x):
            x = self._rescaled(x, 1)
        return x if self.scales is None else x * self.scales

    def _rescaled(self, x: Tensor, exponent: int) -> Tensor:
        if self.patterns is not None and self.strengths is not None:
            x = x + self.patterns @ ((self.strengths**exponent - 1) * (self.patterns.T @ x))
        if self.spectrum is None:
            return x
        gains = resampled(self.spectrum, x.shape[-1]) ** exponent
        if x.ndim == 2:  # a whole series, which is too long for a matrix
            return idct(dct(x) * gains)
        basis = cosines(x)
        return (x @ basis * gains) @ basis.T


def _deviation(x: Tensor) -> Tensor:
    return x.square().mean().sqrt()


def _if_uneven(power: Tensor) -> Tensor | None:
    """Deviations over the mean one, unless they are all about the same."""
    shares = (power / power.mean()).sqrt().clamp_min(_QUIETEST)
    return shares if _deviation(shares.log()) > _UNEVEN else None
