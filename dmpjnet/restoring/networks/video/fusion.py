"""Average frames along their motion, forwards and backwards, as far as they agree.

Chroma is fused at half the resolution, which halves the work. It has little finer detail.
"""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor, nn

from dmpjnet.devices import low_precision, lowered
from dmpjnet.resampling import enlarge, halve, shrink
from dmpjnet.restoring.networks.video import flow as motion
from dmpjnet.restoring.networks.video import noise_profile
from dmpjnet.restoring.networks.video.unet import CELL, channels_last

BANDS = 5  # fine luma, middle luma, chroma, coarse luma and coarse chroma; each has a gain
_FEATURES, _WIDTH = 20, 32
_FINE_CHROMA = 4.0  # levels; the usual deviation of chroma's finest detail


class Fused(NamedTuple):
    """Frames with their noise averaged down.

    Attributes:
        frames: (batch, 3, height, width).
        disagreement: Their prediction from earlier frames, minus that from later ones.
        variance: For each band and 4×4 cell, the share of the noise variance that is left.
    """

    frames: Tensor
    disagreement: Tensor
    variance: Tensor


class _Picture(NamedTuple):
    """(batch, 1, height, width) luma, and two planes of chroma at half its resolution."""

    luma: Tensor
    chroma: Tensor


class _Error(NamedTuple):
    """A prediction's error: its luma, all three planes at half resolution, and by 4×4 cells."""

    fine: Tensor
    half: Tensor
    coarse: Tensor


class Misfit(nn.Sequential):
    """Reads from a cell's features how far the past fails to fit a new frame, in each band."""

    def __init__(self) -> None:
        super().__init__(
            nn.Conv2d(_FEATURES, _WIDTH, 3, padding=1),
            nn.ReLU(inplace=True),
            nn.Conv2d(_WIDTH, _WIDTH, 3, padding=2, dilation=2),
            nn.ReLU(inplace=True),
            nn.Conv2d(_WIDTH, BANDS, 1),
        )
        self.to(memory_format=torch.channels_last)  # type: ignore[call-overload]

    def forward(self, features: Tensor) -> Tensor:
        """Return the process noise, as a multiple of the frames' noise variance."""
        with low_precision(features):
            logs = super().forward(channels_last(lowered(features)))
        logs = logs.to(features.dtype, memory_format=torch.contiguous_format)
        return (2 * logs - 1).clamp(-8, 12).exp()


class Fusion(nn.Module):
    """A Kalman filter over time. A small network sets its process noise, cell by cell."""

    def __init__(self) -> None:
        super().__init__()
        self.misfit = Misfit()

    def forward(self, clips: Tensor, flows: Tensor, levels: Tensor, keep: range) -> Iterator[Fused]:
        """Fuse the frames `keep` of (time, batch, 3, height, width) clips.

        `flows` lead from each frame to the one before, and `levels` are each cell's noise. The
        `disagreement` is that of luma.
        """
        length, count, size = len(clips), clips.shape[1], (clips.shape[-2], clips.shape[-1])
        luma, chroma, onward = clips[:, :, :1], halve(clips[:, :, 1:]), flows
        if length > 1:
            onward = motion.reverse(flows.flatten(0, 1), size).view(flows.shape)

        def both(x: Tensor, step: int) -> Tensor:  # the two directions go through as one batch
            return torch.cat([x[step], x[-1 - step]])

        state = _Picture(both(luma, 0), both(chroma, 0))
        variance = torch.ones_like(both(levels, 0)[:, :BANDS])
        views = [(*state, torch.zeros_like(variance))]
        for step in range(1, max(keep.stop, length - keep.start)):
            frames, noise = _Picture(both(luma, step), both(chroma, step)), both(levels, step)
            flow = torch.cat([flows[step - 1], onward[-step]])
            expected, error, precision = self._predict(state, variance, flow, frames, noise)
            views.append((*expected, precision))
            variance = 1 / (1 + precision)
            state = _corrected(expected, error, variance)
        for index in keep:
            past = [x[:count] for x in views[index]]
            future = [x[count:] for x in views[length - 1 - index]]
            precision, disagreement = past[2] + future[2], past[0] - future[0]
            share = (past[2][:, 1:3] + 1e-4) / (precision[:, 1:3] + 2e-4)
            expected = _Picture(
                torch.addcmul(future[0], enlarge(share[:, :1], size), disagreement),
                torch.lerp(future[1], past[1], enlarge(share[:, 1:], _size(chroma))),
            )
            frames, variance = _Picture(luma[index], chroma[index]), 1 / (1 + precision)
            fused = _corrected(expected, _error(frames, expected), variance)
            colours = _whole_chroma(fused.chroma, frames.chroma, clips[index, :, 1:], levels[index])
            yield Fused(torch.cat([fused.luma, colours], 1), disagreement, variance)

    def _predict(
        self, state: _Picture, variance: Tensor, flow: Tensor, frames: _Picture, noise: Tensor
    ) -> tuple[_Picture, _Error, Tensor]:
        """Predict `frames` from the state: the prediction, its error, and its precision."""
        size, cells = _size(frames.luma), _size(variance)
        luma = motion.sample(state.luma, motion.positions(flow, size))
        chroma = motion.sample(state.chroma, motion.positions(flow / 2, _size(state.chroma)))
        places = motion.positions(flow / CELL, cells)
        variance, inside = motion.sample(variance, places, "bilinear"), motion.inside(places)
        # The state is cleaner than any frame, so it shows what the flow has missed.
        slopes = motion.gradients(luma.detach())
        products = motion.products(slopes, frames.luma - luma)
        sums = torch.cat([halve(product.detach(), 2) for product in products], 1)
        damping = 2 * halve(noise[:, :1]).square() + 8
        nudge = motion.solve(shrink(sums, _size(flow), 1.0), torch.zeros_like(flow), damping)
        nudge = nudge.clamp(-0.7, 0.7)
        across, down = enlarge(nudge, size).split(1, 1)
        expected = _Picture(
            luma.addcmul(across, slopes[:, :1]).addcmul_(down, slopes[:, 1:]), chroma
        )
        error = _error(frames, expected)
        fine, middle, broad, _, middle_chroma, broad_chroma = noise.square().split(1, 1)
        half_energy = halve(error.half.detach().square())
        fine_energy = (halve(error.fine.detach().square(), 2) - half_energy[:, :1]).clamp_min(0)
        energies = [
            fine_energy / fine,
            half_energy[:, :1] * 4 / middle,
            half_energy[:, 1:].sum(1, keepdim=True) * 2 / middle_chroma,
            error.coarse[:, :1].square() * 64 / broad,
            error.coarse[:, 1:].square().sum(1, keepdim=True) * 32 / broad_chroma,
            sums[:, :2].sum(1, keepdim=True) / fine,
        ]
        light = noise_profile.brightness(halve(frames.luma, 2))
        features = misfit_features(energies, flow, nudge, variance, inside, light, noise)
        return expected, error, inside / (variance + self.misfit(features.detach()))


def misfit_features(
    energies: list[Tensor],
    flow: Tensor,
    nudge: Tensor,
    variance: Tensor,
    inside: Tensor,
    brightness: Tensor,
    noise: Tensor,
) -> Tensor:
    """Build what `Misfit` reads of each 4×4 cell.

    Args:
        energies: Those of the prediction's error in each band, and of its slopes, over the noise's.
        flow: The motion that the prediction followed.
        nudge: The correction that the flow then needed.
        variance: The prediction's, as a share of the noise variance.
        inside: 1 where the prediction comes from within the frame.
        brightness: The frame's luma, as a feature.
        noise: The six deviations.
    """
    cells = _size(variance)
    shifts = enlarge(flow, cells)
    speed = shifts.square().sum(1, keepdim=True) / 4
    nudged = enlarge(nudge.square().sum(1, keepdim=True), cells) * 30
    features = [
        torch.cat([*energies, speed, nudged], 1).log1p() - 0.5,
        (torch.pi * shifts).sin().square().mean(1, keepdim=True),  # resampling costs detail
        variance[:, :3].log() / 2,
        inside,
        brightness,
        noise_profile.features(noise),
    ]
    return torch.cat(features, 1)


def _size(x: Tensor) -> tuple[int, int]:
    return x.shape[-2], x.shape[-1]


def _error(frames: _Picture, expected: _Picture) -> _Error:
    fine = frames.luma - expected.luma
    half = torch.cat([halve(fine), frames.chroma - expected.chroma], 1)
    return _Error(fine, half, shrink(half, (half.shape[-2] // 2, half.shape[-1] // 2), 0.6))


def _corrected(expected: _Picture, error: _Error, gains: Tensor) -> _Picture:
    """Make the Kalman update: add to a prediction each band of its error, times its gain.

    A coarser band is part of the finer one, so it adds only the difference of their gains.
    """
    size, half_size = _size(error.fine), _size(error.half)
    middle = enlarge(torch.cat([gains[:, 1:2] - gains[:, :1], gains[:, 2:3]], 1), half_size)
    coarse = enlarge((gains[:, 3:] - gains[:, 1:3])[:, [0, 1, 1]] * error.coarse, half_size)
    smooth = enlarge(coarse[:, :1].addcmul(middle[:, :1], error.half[:, :1]), size)
    return _Picture(
        (expected.luma + smooth).addcmul(enlarge(gains[:, :1], size), error.fine),
        (expected.chroma + coarse[:, 1:]).addcmul(middle[:, 1:], error.half[:, 1:]),
    )


def _whole_chroma(fused: Tensor, halved: Tensor, noisy: Tensor, levels: Tensor) -> Tensor:
    """Enlarge fused chroma, with as much of the noisy frame's finest detail as stands out."""
    kept = 1 / (1 + (levels[:, 3:4] / _FINE_CHROMA).square())
    smooth = enlarge(fused - enlarge(kept, _size(halved)) * halved, _size(noisy))
    return smooth.addcmul(enlarge(kept, _size(noisy)), noisy)
