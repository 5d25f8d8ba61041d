"""Correct the blind fit, and say how wrong the result may be."""

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from dmpjnet import graphs
from dmpjnet.errors import check_name
from dmpjnet.networks.series.universal.evidence import CLUE_TRAITS, CLUES, DIRECTIONS, DOUBT, KNOWN
from dmpjnet.networks.series.universal.relations import NEAREST
from dmpjnet.networks.series.universal.unet import UNet
from dmpjnet.transforms import DMPJFRFT, planes
from dmpjnet.transforms.basis import blank_shift
from dmpjnet.windows import taper

TRANSFORMS = ("none", "fourier", "fractional")
#: Standard errors are trained so that this share of the truth lies within this many of them.
COVERED, REACH = 0.9, 1.645
_FRAME = 16


class Refiner(nn.Module):
    """Steers along the directions that the evidence offers. It starts as the fit itself.

    A `transform` offers one more: a shrinkage in the joint spectrum of a sensor and its nearest.
    """

    def __init__(self, width: int, transform: str, blank: bool) -> None:
        super().__init__()
        check_name("transform", transform, TRANSFORMS)
        self.spectral = (
            None if transform == "none" else _Shrinkage(transform == "fractional", blank)
        )
        extra = self.spectral is not None
        self.unet = UNet(CLUES + extra, CLUE_TRAITS, DIRECTIONS + extra + 3, width)

    def forward(self, tracks: Tensor, traits: Tensor) -> tuple[Tensor, Tensor]:
        """The change to the fit, and the log of its standard error, both in the evidence's unit."""
        directions, known = tracks[:, :DIRECTIONS], tracks[:, KNOWN]
        if self.spectral is not None:
            offered = self.spectral(torch.cat([tracks[:, :1], tracks[:, 2 : 2 + NEAREST]], 1))
            directions, tracks = (torch.cat([x, offered], 1) for x in (directions, tracks))
        squashed = tracks * (1 + tracks.abs() / 2).rsqrt()
        gates, free, in_gaps, elsewhere = self.unet(squashed, traits).split(
            [directions.shape[1], 1, 1, 1], 1
        )
        change = 0.3 * ((gates * directions).sum(1) + free[:, 0])
        return change, tracks[:, DOUBT] + torch.lerp(in_gaps[:, 0], elsewhere[:, 0], known)


def interval_loss(errors: Tensor, log_error: Tensor, weights: Tensor) -> Tensor:
    """The pinball loss that is least when the interval covers the share `COVERED`."""
    excess = (errors.detach().abs() / REACH + 0.01).log() - log_error
    return (torch.maximum(COVERED * excess, (COVERED - 1) * excess) * weights).sum() / (
        weights.sum() + 1
    )


class _Shrinkage(nn.Module):
    def __init__(self, fractional: bool, blank: bool) -> None:
        super().__init__()
        star = np.zeros((NEAREST + 1, NEAREST + 1))
        star[0, 1:] = np.linspace(1, 0.4, NEAREST)
        shift = blank_shift(len(star)) if blank else graphs.shift_operator(star, "lap")
        self.transform = DMPJFRFT(shift, _FRAME, order=1.0).requires_grad_(fractional)
        self.slope, self.offset = (
            nn.Parameter(torch.zeros(_FRAME, len(star)) + x) for x in (1, -1)
        )

    def forward(self, star: Tensor) -> Tensor:
        length, hop = star.shape[2], _FRAME // 2
        frames = functional.pad(star, (hop, hop + -length % hop)).unfold(2, _FRAME, hop)

        def respond(spectrum: Tensor) -> Tensor:
            energy = spectrum.detach().square().sum(planes.AXIS, keepdim=True).log1p()
            return spectrum * (self.slope * energy + self.offset).sigmoid()

        own = self.transform.filter(frames.transpose(1, 2), respond)[:, :, 0] * taper(_FRAME, star)
        return (own[:, 1:, :hop] + own[:, :-1, hop:]).flatten(1)[:, None, :length]
