"""The refiner: it corrects the classical estimate, and gives the standard error of the result."""

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from dmpjnet import graphs
from dmpjnet.errors import check_name
from dmpjnet.restoring.networks.series import features
from dmpjnet.restoring.networks.series.relations import NEAREST
from dmpjnet.restoring.networks.series.unet import UNet
from dmpjnet.transforms import DMPJFRFT, planes
from dmpjnet.transforms.decompose import blank_shift
from dmpjnet.windows import taper

TRANSFORMS = ("none", "fourier", "fractional")
#: Standard errors are trained so that this share of the truth lies within this many of them.
COVERED, REACH = 0.9, 1.645
_FRAME = 16


class Refiner(nn.Module):
    """Moves an estimate along the directions among its features. Untrained, it changes nothing.

    A `transform` adds one more: a shrinkage in the joint spectrum of a sensor and its nearest.
    """

    def __init__(self, width: int, transform: str, blank: bool) -> None:
        super().__init__()
        check_name("transform", transform, TRANSFORMS)
        fractional = transform == "fractional"
        self.spectral = None if transform == "none" else _Shrinkage(fractional, blank)
        directions = features.DIRECTION_TRACKS + (self.spectral is not None)
        tracks = directions + features.CONTEXT_TRACKS
        self.unet = UNet(tracks, features.REFINER_TRAITS, directions + 3, width)

    def forward(self, inputs: dict[str, Tensor]) -> tuple[Tensor, Tensor]:
        """Map `features.for_refiner` to the (sensor, time) change and log standard error."""
        directions = [inputs[name] for name in features.DIRECTIONS]
        tracks = [*directions, *(inputs[name] for name in features.CONTEXT)]
        if self.spectral is not None:
            shrunk = self.spectral(torch.cat([inputs["to_readings"], inputs["to_nearest"]], 1))
            directions, tracks = [*directions, shrunk], [*tracks, shrunk]
        x = torch.cat(tracks, 1)
        outputs = self.unet(x * (1 + x.abs() / 2).rsqrt(), inputs["traits"])
        gates, free, in_gaps, at_readings = outputs.split([outputs.shape[1] - 3, 1, 1, 1], 1)
        change = 0.3 * ((gates * torch.cat(directions, 1)).sum(1) + free[:, 0])
        log_error = inputs["log_error"] + torch.lerp(in_gaps, at_readings, inputs["known"])
        return change, log_error[:, 0]


def interval_loss(errors: Tensor, log_error: Tensor, weights: Tensor) -> Tensor:
    """Return the pinball loss that is least when the interval covers the share `COVERED`."""
    excess = (errors.detach().abs() / REACH + 0.01).log() - log_error
    pinball = torch.maximum(COVERED * excess, (COVERED - 1) * excess)
    return (pinball * weights).sum() / (weights.sum() + 1)


class _Shrinkage(nn.Module):
    def __init__(self, fractional: bool, blank: bool) -> None:
        super().__init__()
        star = np.zeros((NEAREST + 1, NEAREST + 1))
        star[0, 1:] = np.linspace(1, 0.4, NEAREST)
        shift = blank_shift(len(star)) if blank else graphs.shift_operator(star, "lap")
        self.transform = DMPJFRFT(shift, _FRAME, order=1.0).requires_grad_(fractional)
        self.slope = nn.Parameter(torch.ones(_FRAME, len(star)))
        self.offset = nn.Parameter(-torch.ones(_FRAME, len(star)))

    def forward(self, star: Tensor) -> Tensor:
        length, hop = star.shape[2], _FRAME // 2
        frames = functional.pad(star, (hop, hop + -length % hop)).unfold(2, _FRAME, hop)

        def respond(spectrum: Tensor) -> Tensor:
            energy = spectrum.detach().square().sum(planes.AXIS, keepdim=True).log1p()
            return spectrum * (self.slope * energy + self.offset).sigmoid()

        filtered = self.transform.filter(frames.transpose(1, 2), respond)
        centre = filtered[:, :, 0] * taper(_FRAME, star)
        return (centre[:, 1:, :hop] + centre[:, :-1, hop:]).flatten(1)[:, None, :length]
