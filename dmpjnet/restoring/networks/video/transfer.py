"""What a blur does to each frequency: how to measure it, estimate it, and undo it linearly.

A transfer function is the share of the contrast that survives in each of `BINS` frequency bins:
each of `RADII`, in each of `DIRECTIONS`.
"""

from functools import lru_cache

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from dmpjnet.resampling import blur, halve

RADII, DIRECTIONS = (0.04, 0.08, 0.14, 0.22, 0.34), 6  # cycles a pixel
BINS = len(RADII) * DIRECTIONS
_WINDOW, _HEADS = 16, 4  # the side of a local spectrum in pixels; the attention heads
SMALLEST = 2 * _WINDOW  # pixels; the least side that shows a blur
_FILTER_RADII, _FILTER_DIRECTIONS = (0.0, 0.03, 0.06, 0.09, 0.12, 0.16, 0.2, 0.26, 0.33, 0.45), 8
_REACH = 14  # pixels; the radius of the inverse filter


def measured(blurred: Tensor, sharp: Tensor) -> tuple[Tensor, Tensor]:
    """Measure the transfer functions of (time, batch, height, width) pairs, as training targets.

    Returns them as (batch, bin), and a weight from 0 to 1 for each value, which is low where the
    sharp frames have little energy.
    """
    size = sharp.shape[-2], sharp.shape[-1]
    after, before = (_spectrum(x - blur(x, 2.0)) for x in (blurred, sharp))
    bins = _polar(size, RADII, DIRECTIONS).flatten(1).to(sharp)
    kept, whole = (
        (x * before.conj()).real.mean(0).flatten(1) @ bins.T / (bins.sum(1) + 1e-6)
        for x in (after, before)
    )
    return ((kept + 0.01) / (whole + 0.01)).clamp(-0.3, 1), whole / (whole + 1)


class Estimator(nn.Module):
    """Estimates a transfer function from a scene's local spectra, pooled by attention.

    Checkpoints fix the layers' names: `heed` gives the attention's scores, `say` its values, and
    `verdict` is the output head.
    """

    def __init__(self, width: int = 96) -> None:
        super().__init__()
        self.cells = nn.Sequential(
            nn.Linear(2 * _WINDOW * (_WINDOW // 2 + 1) + 2, width),
            nn.SiLU(),
            nn.Linear(width, width),
            nn.SiLU(),
        )
        self.heed, self.say = nn.Linear(width, _HEADS), nn.Linear(width, width // 2)
        self.verdict = nn.Sequential(
            nn.Linear(_HEADS * (width // 2), 2 * width),
            nn.SiLU(),
            nn.Linear(2 * width, 2 * BINS),
        )

    def forward(self, luma: Tensor) -> tuple[Tensor, Tensor]:
        """Map (patch, scene, height, width) to (scene, bin) values and their log error scales."""
        rim = slice(_WINDOW // 2, -_WINDOW // 2)
        fine = _local_spectra((luma - blur(luma, 1.5))[..., rim, rim], _WINDOW // 2)
        small = 2 * halve(blur(luma, 0.7))
        coarse = _local_spectra(small - blur(small, 1.5), _WINDOW // 4)
        powers = torch.cat([fine, coarse], -1).transpose(0, 1).flatten(1, 3)
        # Against its own contrast, a faint edge has the spectrum of a strong one.
        total = powers.mean(-1, keepdim=True) + 0.1
        shape = (powers / total + 1e-4).log() / 3 + 1
        fineness = powers[..., : fine.shape[-1]].mean(-1, keepdim=True) + 0.1
        hidden = self.cells(torch.cat([shape, total.log() - 3, fineness.log() - 2], -1))
        pooled = (3 * self.heed(hidden)).softmax(1).mT @ self.say(hidden)
        values, log_scale = self.verdict(pooled.flatten(1)).chunk(2, 1)
        return 0.6 + 0.5 * values, (log_scale - 1.5).clamp(-4, 1)


class Inverse(nn.Module):
    """A linear filter for luma and one for chroma, made from a description of the blur."""

    def __init__(self, inputs: int, width: int = 128) -> None:
        super().__init__()
        self.hidden = nn.Sequential(
            nn.Linear(inputs, width), nn.SiLU(), nn.Linear(width, width), nn.SiLU()
        )
        self.gains = nn.Linear(width, 2 * (len(_FILTER_RADII) - 1) * _FILTER_DIRECTIONS, bias=False)
        nn.init.zeros_(self.gains.weight)

    def forward(self, frames: Tensor, blurs: Tensor) -> Tensor:
        """Compute what the filter adds to (batch, 3, height, width) frames."""
        taps = 2 * _REACH + 1
        bins = _polar((taps, taps), _FILTER_RADII, _FILTER_DIRECTIONS)[_FILTER_DIRECTIONS:]
        gains = self.gains(self.hidden(blurs)).unflatten(1, (2, -1))
        kernels = torch.fft.irfft2(torch.tensordot(gains, bins.to(gains), 1), (taps, taps))
        padded = functional.pad(frames, [_REACH] * 4, mode="reflect")
        size = [16 * -(-side // 16) for side in padded.shape[-2:]]  # quick for the FFT
        response = torch.fft.rfft2(torch.fft.fftshift(kernels, (-2, -1)), size)[:, [0, 1, 1]]
        added = torch.fft.irfft2(torch.fft.rfft2(padded, size) * response, size)
        return added[..., 2 * _REACH : padded.shape[-2], 2 * _REACH : padded.shape[-1]]


def _spectrum(x: Tensor) -> Tensor:
    rows, columns = (torch.hann_window(n + 2, periodic=False)[1:-1].to(x) for n in x.shape[-2:])
    return torch.fft.rfft2(x * (rows[:, None] * columns / 0.375), norm="ortho")


def _local_spectra(x: Tensor, hop: int) -> Tensor:
    spectra = _spectrum(x.unfold(-2, _WINDOW, hop).unfold(-2, _WINDOW, hop)).flatten(-2)
    return spectra.real.square() + spectra.imag.square()


@lru_cache(maxsize=8)
def _polar(size: tuple[int, int], radii: tuple[float, ...], directions: int) -> Tensor:
    """(radius × direction, *frequencies of rfft2) weights that interpolate, and so sum to one."""
    places = np.fft.rfftfreq(size[1]) + 1j * np.fft.fftfreq(size[0])[:, None]
    rings = np.stack([np.interp(np.abs(places), radii, one) for one in np.eye(len(radii))])
    angles = np.pi * np.arange(directions) / directions
    rays = np.stack(
        [np.interp(np.angle(places), angles, one, period=np.pi) for one in np.eye(directions)]
    )
    with torch.inference_mode(False):  # or training could not use what inference has cached
        return torch.from_numpy(rings[:, None] * rays).flatten(0, 1).float()
