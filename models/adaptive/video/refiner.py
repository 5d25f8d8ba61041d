"""The pixel-domain stage of the adaptive video model."""

import math
from collections.abc import Callable

import torch
from torch import Tensor, nn
from torch.nn import functional

from dmpjnet.windows import taper

_TILE = 192  # pixels; the refiner's features for a whole frame would take gigabytes
_OVERLAP = 12  # tiles overlap by one part in so many


class _Residual(nn.Module):
    """Convolutions over space, time and space, on (clips × frames, channel, height, width)."""

    def __init__(self, channels: int, gap: int) -> None:
        super().__init__()
        self.first = nn.Conv2d(channels, channels, 3, padding=1)
        self.over_time = nn.Conv2d(channels, channels, (3, 1), padding=(gap, 0), dilation=(gap, 1))
        self.last = nn.Conv2d(channels, channels, 3, padding=1)
        nn.init.zeros_(self.last.weight)

    def forward(self, x: Tensor, frames: int) -> Tensor:
        hidden = self.first(x).relu()
        count, channels, height, width = hidden.shape
        # With channels last in memory, these reshapes copy nothing.
        traces = hidden.permute(0, 2, 3, 1).reshape(-1, frames, height * width, channels)
        mixed = self.over_time(traces.permute(0, 3, 1, 2)).permute(0, 2, 3, 1)
        mixed = mixed.reshape(count, height, width, channels).permute(0, 3, 1, 2)
        return x + self.last((hidden + mixed).relu())


class VideoRefiner(nn.Module):
    """A two-scale U-Net that predicts a correction. It starts at zero."""

    def __init__(self, inputs: int, hidden: int) -> None:
        super().__init__()
        self.read = nn.Conv2d(inputs, hidden, 4, stride=2, padding=1)
        self.before, self.after = _Residual(hidden, 1), _Residual(hidden, 1)
        self.down = nn.Conv2d(hidden, 2 * hidden, 2, stride=2)
        self.coarse = nn.ModuleList(_Residual(2 * hidden, gap) for gap in (1, 2))
        self.up = nn.Conv2d(2 * hidden, 4 * hidden, 1)
        self.write = nn.Conv2d(hidden, 12, 3, padding=1, bias=False)
        nn.init.zeros_(self.write.weight)

    def forward(self, features: Tensor) -> Tensor:
        """Map (batch, inputs, window, height, width), with sides that 4 divides, to 3 colours."""
        clips, _, frames = features.shape[:3]
        features = features.permute(0, 2, 3, 4, 1).flatten(0, 1).contiguous().permute(0, 3, 1, 2)
        fine = self.before(self.read(features), frames)
        coarse = self.down(fine)
        for block in self.coarse:
            coarse = block(coarse, frames)
        fine = self.after(fine + functional.pixel_shuffle(self.up(coarse), 2), frames)
        correction = functional.pixel_shuffle(self.write(fine), 2)
        return correction.unflatten(0, (clips, frames)).transpose(1, 2)


def in_tiles(
    restore: Callable[[Tensor], Tensor],
    clips: Tensor,
    largest: int = _TILE,
    axes: tuple[int, ...] = (3, 4),
) -> Tensor:
    """Map (batch, channel, window, height, width) to 3 colours, by blending overlapping tiles."""
    if not axes:
        return restore(clips)
    axis, side = axes[0], clips.shape[axes[0]]
    if side <= largest:
        return in_tiles(restore, clips, largest, axes[1:])
    count, overlap = math.ceil(side / largest), largest // _OVERLAP
    length = math.ceil((side - overlap) / count) + overlap
    total = torch.zeros_like(clips[:, :3]).movedim(axis, -1)
    weight, fade = clips.new_zeros(side), taper(length, clips)
    for start in ((side - length) * index // (count - 1) for index in range(count)):
        tile = in_tiles(restore, clips.narrow(axis, start, length), largest, axes[1:])
        total[..., start : start + length] += tile.movedim(axis, -1) * fade
        weight[start : start + length] += fade
    return (total / weight).movedim(-1, axis)
