"""The first design's fusion, which works on all three planes at full resolution."""

from collections.abc import Iterator

import torch
from torch import Tensor, nn

from dmpjnet.resampling import blur, enlarge, halve, shrink
from dmpjnet.restoring.networks.video import flow as motion
from dmpjnet.restoring.networks.video.fusion import BANDS, Fused, Misfit, misfit_features
from dmpjnet.restoring.networks.video.unet import CELL, STRIDE

_SOFTNESS = 0.8  # pixels; the blur that separates fine luma from the rest


class Fusion(nn.Module):
    """A Kalman filter over time. A small network sets its process noise, cell by cell."""

    def __init__(self) -> None:
        super().__init__()
        self.misfit = Misfit()

    def forward(self, clips: Tensor, flows: Tensor, levels: Tensor, keep: range) -> Iterator[Fused]:
        """Fuse the frames `keep` of (time, batch, 3, height, width) clips.

        `flows` lead from each frame to the one before, and `levels` are each cell's noise.
        """
        length, count, size = len(clips), clips.shape[1], (clips.shape[-2], clips.shape[-1])
        onward = flows
        if length > 1:
            onward = motion.reverse(flows.flatten(0, 1), size).view(flows.shape)
        # Both directions go through as one batch.
        state = torch.cat([clips[0], clips[-1]])
        variance = torch.ones_like(levels[0, :, :BANDS]).repeat(2, 1, 1, 1)
        views = [(state, torch.zeros_like(variance))]
        for step in range(1, max(keep.stop, length - keep.start)):
            frames, noise = (torch.cat([x[step], x[-1 - step]]) for x in (clips, levels))
            flow = torch.cat([flows[step - 1], onward[-step]])
            expected, parts, precision = self._predict(state, variance, flow, frames, noise)
            views.append((expected, precision))
            variance = 1 / (1 + precision.detach())
            state = _corrected(expected, parts, variance)
        for index in keep:
            past, from_past = (x[:count] for x in views[index])
            future, from_future = (x[count:] for x in views[length - 1 - index])
            precision, disagreement = from_past + from_future, past - future
            share = enlarge((from_past[:, 1:2] + 1e-4) / (precision[:, 1:2] + 2e-4), size)
            expected, variance = torch.addcmul(future, share, disagreement), 1 / (1 + precision)
            frames = _corrected(expected, _parts(clips[index] - expected), variance)
            yield Fused(frames, disagreement, variance)

    def _predict(
        self, state: Tensor, variance: Tensor, flow: Tensor, frames: Tensor, noise: Tensor
    ) -> tuple[Tensor, tuple[Tensor, Tensor, Tensor], Tensor]:
        """Predict `frames` from the state: the prediction, its error's parts, and its precision."""
        size, cells = (frames.shape[-2], frames.shape[-1]), (variance.shape[-2], variance.shape[-1])
        expected = motion.sample(state, motion.positions(flow, size))
        places = motion.positions(flow / CELL, cells)
        variance, inside = motion.sample(variance, places, "bilinear"), motion.inside(places)
        # The state is cleaner than any frame, so it shows what the flow has missed.
        slopes, grid = motion.gradients(expected[:, :1]), (size[0] // STRIDE, size[1] // STRIDE)
        equations = motion.normal_equations(slopes, frames[:, :1] - expected[:, :1], grid)
        damping = 2 * halve(noise[:, :1]).square() + 8
        nudge = motion.solve(equations, torch.zeros_like(flow), damping).clamp(-0.7, 0.7)
        expected[:, :1] += (enlarge(nudge, size) * slopes).sum(1, keepdim=True)
        parts = difference, soft, coarse = _parts(frames - expected)
        fine, middle, broad, _, middle_chroma, broad_chroma = noise.square().split(1, 1)
        energies = [
            halve((difference[:, :1] - soft).square(), 2) / fine,
            halve(soft.square(), 2) * 8 / middle,
            halve(halve(difference[:, 1:]).square()).sum(1, keepdim=True) * 2 / middle_chroma,
            coarse[:, :1].square() * 64 / broad,
            coarse[:, 1:].square().sum(1, keepdim=True) * 32 / broad_chroma,
            halve(slopes.square().sum(1, keepdim=True), 2) / fine,
        ]
        light = halve(frames[:, :1], 2) / 128
        features = misfit_features(energies, flow, nudge, variance, inside, light, noise)
        return expected, parts, inside / (variance + self.misfit(features))


def _parts(difference: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Give a prediction error whole, as slightly blurred luma, and as the means of its cells."""
    cells = difference.shape[-2] // CELL, difference.shape[-1] // CELL
    return difference, blur(difference[:, :1], _SOFTNESS), shrink(difference, cells, 0.6)


def _corrected(expected: Tensor, parts: tuple[Tensor, Tensor, Tensor], gains: Tensor) -> Tensor:
    """Make the Kalman update: add to a prediction each band of its error, times its gain."""
    difference, soft, coarse = parts
    size = difference.shape[-2], difference.shape[-1]
    fine, middle, chroma = enlarge(gains[:, :3], size).split(1, 1)
    extra = (gains[:, 3:] - gains[:, 1:3])[:, [0, 1, 1]]
    luma = torch.addcmul(fine * difference[:, :1], middle - fine, soft)
    update = torch.cat([luma, chroma * difference[:, 1:]], 1)
    return update + expected + enlarge(extra * coarse, size)
