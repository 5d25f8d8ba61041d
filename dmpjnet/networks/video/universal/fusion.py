"""Average frames along their motion, forwards and backwards, as far as they agree."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor, nn

from dmpjnet.devices import low_precision
from dmpjnet.networks.video.universal import flow as motion
from dmpjnet.networks.video.universal.unet import CELL, STRIDE, channels_last
from dmpjnet.resampling import blur, enlarge, halve, shrink

#: Fine luma, middle luma, chroma, then coarse luma and coarse chroma: each has a gain of its own.
BANDS = 5
_FEATURES, _WIDTH = 20, 32
_SOFTNESS = 0.8  # pixels; parts fine luma from the rest


class Fused(NamedTuple):
    """Frames with their noise averaged down."""

    frames: Tensor
    #: What the past says of each, less what the future says.
    discord: Tensor
    #: For each cell and band, the share of the noise variance that is left.
    left: Tensor


class Fusion(nn.Module):
    """A Kalman filter over time. A small network says how badly the past fits each new frame."""

    def __init__(self) -> None:
        super().__init__()
        self.misfit = nn.Sequential(
            nn.Conv2d(_FEATURES, _WIDTH, 3, padding=1),
            nn.ReLU(inplace=True),
            nn.Conv2d(_WIDTH, _WIDTH, 3, padding=2, dilation=2),
            nn.ReLU(inplace=True),
            nn.Conv2d(_WIDTH, BANDS, 1),
        ).to(memory_format=torch.channels_last)  # type: ignore[call-overload]

    def forward(self, clips: Tensor, flows: Tensor, levels: Tensor, keep: range) -> Iterator[Fused]:
        """Fuse the frames `keep` of (time, batch, 3, height, width) clips.

        `flows` lead from each frame to the one before, and `levels` are each cell's noise.
        """
        length, count, size = len(clips), clips.shape[1], (clips.shape[-2], clips.shape[-1])
        onward = (
            motion.reverse(flows.flatten(0, 1), size).view(flows.shape) if length > 1 else flows
        )
        # Both directions go through as one batch.
        state = torch.cat([clips[0], clips[-1]])
        left = torch.ones_like(levels[0, :, :BANDS]).repeat(2, 1, 1, 1)
        views = [(state, torch.zeros_like(left))]
        for step in range(1, max(keep.stop, length - keep.start)):
            frames, noise = (torch.cat([x[step], x[-1 - step]]) for x in (clips, levels))
            flow = torch.cat([flows[step - 1], onward[-step]])
            expected, parts, precision = self._expect(state, left, flow, frames, noise)
            views.append((expected, precision))
            left = 1 / (1 + precision.detach())
            state = _corrected(expected, parts, left)
        for index in keep:
            past, from_past = (x[:count] for x in views[index])
            future, from_future = (x[count:] for x in views[length - 1 - index])
            precision, discord = from_past + from_future, past - future
            share = enlarge((from_past[:, 1:2] + 1e-4) / (precision[:, 1:2] + 2e-4), size)
            expected, left = torch.addcmul(future, share, discord), 1 / (1 + precision)
            frames = _corrected(expected, _parts(clips[index] - expected), left)
            yield Fused(frames, discord, left)

    def _expect(
        self, state: Tensor, left: Tensor, flow: Tensor, frames: Tensor, noise: Tensor
    ) -> tuple[Tensor, tuple[Tensor, Tensor, Tensor], Tensor]:
        """What the past says of `frames`, how they differ from it, and its precision by band."""
        size, cells = (frames.shape[-2], frames.shape[-1]), (left.shape[-2], left.shape[-1])
        expected = motion.sample(state, motion.positions(flow, size))
        places = motion.positions(flow / CELL, cells)
        left, inside = motion.sample(left, places, "bilinear"), motion.inside(places)
        # The state is cleaner than any frame, so it shows what the flow has missed.
        slopes, grid = motion.gradients(expected[:, :1]), (size[0] // STRIDE, size[1] // STRIDE)
        equations = motion.evidence(slopes, frames[:, :1] - expected[:, :1], grid)
        variance = 2 * halve(noise[:, :1]).square() + 8
        nudge = motion.solve(equations, torch.zeros_like(flow), variance).clamp(-0.7, 0.7)
        expected[:, :1] += (enlarge(nudge, size) * slopes).sum(1, keepdim=True)
        parts = difference, soft, coarse = _parts(frames - expected)
        fine, middle, broad, _, middle_chroma, broad_chroma = noise.square().split(1, 1)
        shifts = enlarge(flow, cells)
        energies = [
            halve((difference[:, :1] - soft).square(), 2) / fine,
            halve(soft.square(), 2) * 8 / middle,
            halve(halve(difference[:, 1:]).square()).sum(1, keepdim=True) * 2 / middle_chroma,
            coarse[:, :1].square() * 64 / broad,
            coarse[:, 1:].square().sum(1, keepdim=True) * 32 / broad_chroma,
            halve(slopes.square().sum(1, keepdim=True), 2) / fine,
            shifts.square().sum(1, keepdim=True) / 4,
            enlarge(nudge.square().sum(1, keepdim=True), cells) * 30,
        ]
        features = [
            torch.cat(energies, 1).log1p() - 0.5,
            (torch.pi * shifts).sin().square().mean(1, keepdim=True),  # resampling costs detail
            left[:, :3].log() / 2,
            inside,
            halve(frames[:, :1], 2) / 128,
            described(noise),
        ]
        with low_precision(frames):
            misfit = self.misfit(channels_last(torch.cat(features, 1)))
        misfit = misfit.to(frames.dtype, memory_format=torch.contiguous_format)
        return expected, parts, inside / (left + (2 * misfit - 1).clamp(-8, 12).exp())


def described(noise: Tensor) -> Tensor:
    """Noise levels as a network reads them: the first on a log scale, and the others beside it."""
    logs = noise.log()
    return torch.cat([logs[:, :1] / 2 - 1, logs[:, 1:] - logs[:, :1]], 1)


def _parts(difference: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    cells = difference.shape[-2] // CELL, difference.shape[-1] // CELL
    return difference, blur(difference[:, :1], _SOFTNESS), shrink(difference, cells, 0.6)


def _corrected(expected: Tensor, parts: tuple[Tensor, Tensor, Tensor], gains: Tensor) -> Tensor:
    difference, soft, coarse = parts
    size = difference.shape[-2], difference.shape[-1]
    fine, middle, chroma = enlarge(gains[:, :3], size).split(1, 1)
    extra = (gains[:, 3:] - gains[:, 1:3])[:, [0, 1, 1]]
    luma = torch.addcmul(fine * difference[:, :1], middle - fine, soft)
    return (
        torch.cat([luma, chroma * difference[:, 1:]], 1) + expected + enlarge(extra * coarse, size)
    )
