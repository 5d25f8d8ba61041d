"""Blind deconvolution: a gain at each spatial frequency, predicted from the clip's spectrum."""

import torch
from torch import Tensor, nn
from torch.nn import functional

from dmpjnet.devices import for_linear_algebra, full_precision
from dmpjnet.windows import mirror, taper

SIDE = 32  # pixels; that of the patches whose spectra are averaged, and of the kernel
_REACH = SIDE // 2
_PREDICTORS = 10  # the pixels before a border from which those past it are predicted
_SAMPLES = 600  # pieces of rows, from all over a clip, that fit that prediction
_SCATTER = 7919  # a prime, so that its multiples reach every column
_LEAST_POWER = 1e-7  # of footage of unit variance; far below the rounding to 8 bits
_STRONGEST = 5.0  # the limit of sinh's argument, so no gain is above 75


class Sharpener(nn.Module):
    """Filters each clip by a kernel of its own. It starts as the identity."""

    def __init__(self, hidden: int) -> None:
        super().__init__()
        bins = SIDE * (_REACH + 1)
        self.blur = nn.Sequential(
            nn.Linear(bins, 4 * hidden),
            nn.SiLU(),
            nn.Linear(4 * hidden, 4 * hidden),
            nn.SiLU(),
            nn.Linear(4 * hidden, 2 * hidden),
        )
        self.read = nn.Conv2d(6, hidden, 3, padding=1, padding_mode="replicate")
        self.gains = nn.Sequential(
            nn.SiLU(), nn.Conv2d(hidden, hidden, 1), nn.SiLU(), last := nn.Conv2d(hidden, 2, 1)
        )
        for parameter in last.parameters():
            nn.init.zeros_(parameter)

    def forward(self, clips: Tensor) -> Tensor:
        """Sharpen (batch, 3, window, height, width) clips in opponent colours."""
        height, width = clips.shape[-2:]
        with full_precision(clips):
            clips = mirror(mirror(clips, SIDE, -2), SIDE, -1)
            kernels = self._kernels(log_spectra(clips))[:, [0, 1, 1], None]
            padded = extrapolated(extrapolated(clips).mT).mT
            size = padded.shape[-2:]
            spectrum = torch.fft.rfft2(padded) * torch.fft.rfft2(kernels, size)
            sharpened = clips + torch.fft.irfft2(spectrum, size)[..., SIDE:, SIDE:]
        return sharpened[..., :height, :width]

    def _kernels(self, spectra: Tensor) -> Tensor:
        """What to add to luminance and to colour, as (batch, 2, SIDE, SIDE) kernels."""
        # The shape of a spectrum tells the blur, and its level what is lost in noise.
        level = spectra[:, :1].mean((2, 3), keepdim=True)
        shape = (spectra - level) / 3
        scale, shift = self.blur(shape[:, 0].flatten(1))[..., None, None].chunk(2, 1)
        axes = (torch.arange(-_REACH, _REACH), torch.arange(_REACH + 1))
        down, across = (x.to(spectra) / 8 for x in torch.meshgrid(*axes, indexing="ij"))
        radius = torch.hypot(down, across)
        others = torch.broadcast_tensors(level / 3 + 2, down, across - 1, 2 * radius - 2)
        hidden = self.read(torch.cat([shape, *others], 1)) * (1 + scale) + shift
        # Gains span orders of magnitude, and are negative where the blur inverts contrast.
        gains = (_STRONGEST * (self.gains(hidden) / _STRONGEST).tanh()).sinh() * (radius > 0)
        kernels = torch.fft.irfft2(torch.fft.ifftshift(gains, -2), (SIDE, SIDE))
        return torch.fft.fftshift(kernels, (-2, -1))


def log_spectra(clips: Tensor) -> Tensor:
    """Welch's estimate for luminance and for colour, as (batch, 2, SIDE, SIDE / 2 + 1)."""
    # Without this filter, the strong low frequencies would leak into the faint high ones.
    frames = functional.pad(clips.detach().flatten(1, 2), [1] * 4, mode="replicate")
    detail = frames[..., 1:-1, 1:-1] - functional.avg_pool2d(frames, 3, 1)
    side = taper(SIDE, clips)
    patches = detail.unfold(2, SIDE, _REACH).unfold(3, SIDE, _REACH) * torch.outer(side, side)
    powers = torch.view_as_real(torch.fft.rfft2(patches, norm="ortho")).square().sum(-1)
    luminance, *colours = powers.unflatten(1, (3, -1)).mean((2, 3, 4)).unbind(1)
    spectra = torch.stack([luminance, colours[0] + colours[1]], 1)
    return torch.fft.fftshift(spectra + _LEAST_POWER, -2).log()


def extrapolated(clips: Tensor) -> Tensor:
    """Continue each row past both ends, by the linear prediction that fits its clip and colour.

    A mirrored border has a kink that no blurred picture has, and deconvolution would ring there.
    """
    rows = clips.detach().flatten(2, 3)
    pieces, samples = rows.unfold(3, _PREDICTORS + _REACH, 1), torch.arange(_SAMPLES)
    pieces = pieces[:, :, samples * rows.shape[2] // _SAMPLES, samples * _SCATTER % pieces.shape[3]]
    pieces = for_linear_algebra(torch.cat([pieces, pieces.flip(3)], 2)).double()
    known, unknown = (pieces - pieces[..., _PREDICTORS - 1, None]).split([_PREDICTORS, _REACH], 3)
    ridge = _LEAST_POWER * known.shape[2] * torch.eye(_PREDICTORS).to(known)
    weights = torch.linalg.solve(known.mT @ known + ridge, known.mT @ unknown).to(clips)[:, :, None]

    def after(ends: Tensor) -> Tensor:
        return ends[..., -1:] + (ends - ends[..., -1:]) @ weights

    before = after(clips[..., :_PREDICTORS].flip(-1)).flip(-1)
    return torch.cat([before, clips, after(clips[..., -_PREDICTORS:])], -1)
