"""Blind deconvolution: a gain at each spatial frequency, predicted from the clip's spectrum."""

import torch
from torch import Tensor, nn
from torch.nn import functional

from dmpjnet.devices import full_precision
from dmpjnet.models.adaptive.video.blur_fit import SIDE, deconvolved, log_spectra
from dmpjnet.windows import mirror

SMALLEST = SIDE + 2  # pixels; a smaller picture has no whole patch to tell its blur by
_REACH = SIDE // 2  # pixels; the kernel's radius
_FAINTEST = -16.0  # the log of a power far below the rounding to 8 bits, and so of no use here
_STRONGEST = 3.0  # the limit of sinh's argument, so no gain is above 11


class Sharpener(nn.Module):
    """Undoes a blur that is recognised, and then filters by a kernel that a network predicts.

    That kernel starts as the identity. It serves the blurs whose marks compression has erased.
    """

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
            clips = mirror(mirror(clips, SMALLEST, -2), SMALLEST, -1)
            fitted = torch.stack([deconvolved(clip) for clip in clips.detach()])
            clips = clips + (fitted - clips).detach()
            spectra = log_spectra(clips.detach()).clamp_min(_FAINTEST)
            kernels = self._kernels(spectra)[:, [0, 1, 1], None]
            padded = functional.pad(clips, [_REACH] * 4 + [0, 0], mode="reflect")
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
