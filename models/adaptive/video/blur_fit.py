"""Recognise a common blur by a clip's power spectrum, and undo it with a Wiener filter.

Sharp footage has a spectrum near a power law S. A kernel H and white noise N make that H²S + N,
and each of some Gaussians and discs is scored by how well it explains the spectrum that is found.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from dmpjnet.datamodules.degradations import blurs
from dmpjnet.devices import for_linear_algebra
from dmpjnet.windows import taper

SIDE = 32  # pixels; that of the patches whose spectra are averaged
_FINE = 2 * SIDE  # the grid on which the expected spectra are made, before the taper smears them
_WIDTHS = np.geomspace(0.5, 4.8, 70)  # pixels; 3% apart
_NOISES = np.logspace(-10, 0, 21)  # as shares of the power at 0.1 cycles a pixel
_LEAST_POWER = 1e-12  # of footage of unit variance; near the rounding of float32
#: How far a scene's log spectrum strays from the power law: in each bin alone, in its level, in
#: its slope, in a smooth bend, and by direction.
_ALONE, _LEVEL, _SLOPE, _BEND, _DIRECTION = 0.7, 10.0, 0.6, 1.0, 0.6
_TEMPERATURE = 2  # neighbouring bins are not independent, so the likelihood is too sure
#: Nats by which a blur must explain the spectrum better than none does. In the training clips and
#: `stills`, sharp frames reach 5, and those with a blur of 1.2 pixels 17 or more.
_SHARP_BONUS = 12
_SURE = 0.99  # the probability of no blur from which a clip is left as it is
_LEAST_STORED = 2e-8  # of `_NOISES`; rounding to 8 bits leaves more
_KEPT = 8  # of the likeliest kernels, over which the filter is averaged
_WIDTH_ERROR = 0.03  # relative; it keeps the filter from dividing by the kernel's zeros
_GAP = 32  # pixels added between opposite borders; more than any kernel spans
_NOISELESS_ROUNDS = 5  # of filling the two gaps in turn; with noise, one settles their corner


class _Limits(NamedTuple):
    """Past these the kernel is wrong, as for a clip that was enlarged or has a sharp subtitle."""

    misfit: float  # the mean square over the bins
    change: float  # the filter's, as a multiple of what blurring the clip once more would change


# With no noise more can be restored, and a kernel's zeros show how coarse `_WIDTHS` are.
_WITH_NOISE, _NOISELESS = _Limits(0.4, 5), _Limits(1.5, 20)


class _Bank(NamedTuple):
    kernels: Tensor  # (kernel, side, side); the first is no blur
    whitening: Tensor  # (bin, bin); makes the deviations of log spectra independent
    expected: Tensor  # (kernel, noise, bin); whitened log spectra


def log_spectra(clips: Tensor) -> Tensor:
    """Welch's estimate for luminance and for colour, as (batch, 2, SIDE, SIDE / 2 + 1)."""
    # Without this filter, the strong low frequencies would leak into the faint high ones.
    frames = clips.flatten(1, 2)
    detail = frames[..., 1:-1, 1:-1] - functional.avg_pool2d(frames, 3, 1)
    patches = detail.unfold(2, SIDE, SIDE // 2).unfold(3, SIDE, SIDE // 2)
    spectra = torch.fft.rfft2(patches * torch.outer(*[taper(SIDE, clips)] * 2), norm="ortho")
    powers = (spectra.real.square() + spectra.imag.square()).unflatten(1, (3, -1)).mean((2, 3, 4))
    powers = torch.stack([powers[:, 0], powers[:, 1] + powers[:, 2]], 1)
    return torch.fft.fftshift(powers + _LEAST_POWER, -2).log()


@torch.no_grad()
def deconvolved(clip: Tensor) -> Tensor:
    """Deblur a (3, window, height, width) clip in opponent colours, if its blur is recognised."""
    spectra = log_spectra(clip[None])[0].flatten(1).cpu().float()
    kernels, whitening, expected = _bank()
    luminance, colour = spectra @ whitening.T
    misfits = (expected - luminance).square().sum(2)
    misfits[0] -= 2 * _SHARP_BONUS
    posterior = _probabilities(misfits)
    noiseless = _NOISES[posterior.sum(0).argmax()] < _LEAST_STORED
    limits = _NOISELESS if noiseless else _WITH_NOISE
    if posterior[0].sum() > _SURE or not misfits.min() < limits.misfit * len(whitening):
        return clip
    shares, likeliest = posterior.sum(1).topk(_KEPT)
    in_colour = _probabilities((expected[likeliest[0]] - colour).square().sum(1))
    noises = torch.stack([posterior.sum(0), in_colour]) @ torch.from_numpy(_NOISES).log()
    frames = for_linear_algebra(clip).double()
    likely, shares, noises = (x.to(frames) for x in (kernels[likeliest], shares, noises.exp()))
    rounds = _NOISELESS_ROUNDS if noiseless else 1
    restored = _wiener(frames, likely, shares / shares.sum(), noises, rounds).to(clip)
    again = blurs.convolve(blurs.padded(clip[0].cpu().float()), kernels[likeliest[0]].numpy())
    change, usual = (float((x.to(clip) - clip[0]).norm()) for x in (restored[0], again))
    return restored if change <= limits.change * usual else clip


def _probabilities(misfits: Tensor) -> Tensor:
    return (misfits.double() / (-2 * _TEMPERATURE)).flatten().softmax(0).view(misfits.shape)


def _wiener(clip: Tensor, kernels: Tensor, shares: Tensor, noises: Tensor, rounds: int) -> Tensor:
    """The linear filter with the least error, if the kernel is one of these."""
    height, width = clip.shape[-2:]
    size = height + _GAP, width + _GAP
    responses, radii = _responses(kernels, size), torch.hypot(*_frequencies(size)).to(clip)
    mean, square = (torch.tensordot(shares, x, 1) for x in (responses, responses.square()))
    slopes = ((mean.roll(1, axis) - mean.roll(-1, axis)) * size[axis] / 2 for axis in (0, 1))
    square = square + (_WIDTH_ERROR * radii * torch.hypot(*slopes)).square()
    scene = _power_law(radii)
    precision = 1 / (square * scene + noises[[0, 1, 1], None, None, None])
    extended, ramp = clip, torch.linspace(0, 1, _GAP + 2).to(clip)[1:-1]
    for _ in range(2):
        extended = torch.cat([extended, extended[..., -1:].lerp(extended[..., :1], ramp)], -1).mT
    for _ in range(2 * rounds):
        extended, precision = _with_likeliest_gap(extended, precision).mT, precision.mT
    gains = (mean * scene * precision).where(radii > 0, 1)[..., : size[1] // 2 + 1]
    return torch.fft.irfft2(torch.fft.rfft2(extended) * gains, size)[..., :height, :width]


def _with_likeliest_gap(clip: Tensor, precision: Tensor) -> Tensor:
    """Replace the last columns by their expectation, given the others and 1 / their spectrum.

    The FFT joins opposite borders. Any seam that a blurred picture could not have would ring.
    """
    precision = precision[..., : clip.shape[-2] // 2 + 1, :]
    steps = torch.arange(_GAP, device=clip.device)
    within = torch.fft.ifft(precision).real[..., (steps[:, None] - steps).abs()]
    pull = torch.fft.ifft(torch.fft.rfftn(clip, dim=(-1, -2)) * precision)[..., -_GAP:]
    change = torch.linalg.solve(within[:, 0].to(pull), pull.movedim(1, -1)).movedim(-1, 1)
    gap = clip[..., -_GAP:] - torch.fft.irfft(change, clip.shape[-2], -2)
    return torch.cat([clip[..., :-_GAP], gap], -1)


@cache
@torch.inference_mode(False)
def _bank() -> _Bank:
    kernels = [blurs.gaussian(1, radius=0), *(blurs.gaussian(x, blurs.REACH) for x in _WIDTHS)]
    kernels += [blurs.gaussian(x) for x in _WIDTHS if x > 1.6]  # wide enough for the cut to show
    kernels += [blurs.defocus(x) for x in _WIDTHS[::2]]
    stacked = torch.from_numpy(np.stack([x / x.sum() for x in kernels]))
    down, across = _frequencies((_FINE, _FINE))
    radii = torch.hypot(down, across)
    box = (1 + 2 * (2 * torch.pi * down).cos()) * (1 + 2 * (2 * torch.pi * across).cos()) / 9
    overlap = torch.fft.ifft(torch.fft.fft(taper(SIDE, radii), _FINE).abs().square()).real

    def as_measured(power: Tensor) -> Tensor:
        covariance = torch.fft.ifft2(power * (1 - box).square()) * torch.outer(overlap, overlap)
        return _binned(torch.fft.fft2(covariance).real).clamp_min(0)

    blurred = as_measured(_responses(stacked, (_FINE, _FINE)).square() * _power_law(radii))
    noise = torch.from_numpy(_NOISES)[:, None] * as_measured(torch.ones_like(radii))
    factor = torch.linalg.cholesky(_scene_covariance(_binned(down), _binned(across)))
    whitening = torch.linalg.inv(factor).float()
    return _Bank(stacked, whitening, (blurred[:, None] + noise).log().float() @ whitening.T)


def _scene_covariance(down: Tensor, across: Tensor) -> Tensor:
    """Of the log spectra of sharp scenes, between the bins at these frequencies."""
    radii, angles = torch.hypot(down, across).clamp_min(0.02), torch.atan2(down, across)

    def near(x: Tensor, reach: float) -> Tensor:
        return (-0.5 * ((x[:, None] - x) / reach).square()).exp()

    aligned = (((2 * (angles[:, None] - angles)).cos() - 1) / 0.3).exp()
    return (
        _ALONE**2 * torch.eye(len(radii))
        + _LEVEL**2
        + _SLOPE**2 * torch.outer(radii.log(), radii.log())
        + _BEND**2 * near(radii, 0.2)
        + _DIRECTION**2 * aligned * near(radii.log(), 1.5)
    )


def _binned(fine: Tensor) -> Tensor:
    """The values of the fine grid at the bins of `log_spectra`, flattened."""
    return torch.fft.fftshift(fine[..., ::2, : SIDE + 1 : 2], -2).flatten(-2)


def _power_law(radii: Tensor) -> Tensor:
    """A sharp scene's spectrum. It is 1 at 0.1 cycles a pixel, and levels off below 0.01."""
    return ((radii.square() + 0.01**2) / 0.1**2) ** -1.25


def _frequencies(size: tuple[int, int]) -> tuple[Tensor, ...]:
    axes = (torch.fft.fftfreq(side, dtype=torch.float64) for side in size)
    return torch.meshgrid(*axes, indexing="ij")


def _responses(kernels: Tensor, size: tuple[int, int]) -> Tensor:
    """The frequency responses of symmetric kernels."""
    side = kernels.shape[-1]
    padded = functional.pad(kernels, (0, size[1] - side, 0, size[0] - side))
    return torch.fft.fft2(padded.roll((-blurs.REACH,) * 2, (1, 2))).real
