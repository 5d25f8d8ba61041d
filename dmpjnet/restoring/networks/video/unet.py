"""The convolutional body that the denoiser and the deblurrer share."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.nn import functional

from dmpjnet.devices import low_precision

STRIDE, CELL = 8, 4  # pixels: frames are padded to a multiple of the first; a map's cell


class _Residual(nn.Module):
    def __init__(self, channels: int) -> None:
        super().__init__()
        self.first = nn.Conv2d(channels, channels, 3, padding=1)
        self.last = nn.Conv2d(channels, channels, 3, padding=1, bias=False)
        nn.init.zeros_(self.last.weight)

    def forward(self, x: Tensor) -> Tensor:
        return self.last(self.first(x).relu_()).add_(x)


class UNet(nn.Module):
    """Works at a half, a quarter and an eighth of the resolution, steered by coarse maps.

    It returns a three-channel correction, and `gains` at half the resolution. Both start at zero.
    `deeper` adds so many residual blocks at each of the three resolutions.
    """

    def __init__(
        self, channels: int, maps: int, gains: int, width: int, deeper: Sequence[int] = (0, 0, 0)
    ) -> None:
        super().__init__()
        self.read = nn.Conv2d(channels, width, 4, 2, 1)
        self.steer = nn.Sequential(
            nn.Conv2d(maps, width, 1), nn.ReLU(), nn.Conv2d(width, 3 * width, 1)
        )
        self.half_in, self.half_out = _Residual(width), _Residual(width)
        self.to_quarter = nn.Conv2d(width, 2 * width, 2, 2)
        self.quarter_in, self.quarter_out = _Residual(2 * width), _Residual(2 * width)
        self.to_eighth = nn.Conv2d(2 * width, 3 * width, 2, 2)
        self.eighth = _Residual(3 * width)
        self.from_eighth = nn.Conv2d(3 * width, 8 * width, 1)
        self.from_quarter = nn.Conv2d(2 * width, 4 * width, 1)
        self.write = nn.Conv2d(width, 12 + gains, 3, padding=1, bias=False)
        nn.init.zeros_(self.write.weight)
        self.more_half, self.more_quarter, self.more_eighth = (
            nn.Sequential(*(_Residual(factor * width) for _ in range(count)))
            for factor, count in enumerate(deeper, 1)
        )
        self.to(memory_format=torch.channels_last)  # type: ignore[call-overload]

    def forward(self, x: Tensor, maps: Tensor) -> tuple[Tensor, Tensor]:
        with low_precision(maps):
            steering = self.steer(channels_last(maps))
            fine, coarse = steering.tensor_split([self.read.out_channels], 1)
            half = self.half_in(self.read(channels_last(x)) + _unpack(torch.cat([fine] * 4, 1)))
            quarter = self.quarter_in(self.to_quarter(half) + coarse)
            eighth = self.more_eighth(self.eighth(self.to_eighth(quarter)))
            quarter = self.quarter_out(quarter + _unpack(self.from_eighth(eighth)))
            half = self.half_out(half + _unpack(self.from_quarter(self.more_quarter(quarter))))
            out = self.write(self.more_half(half)).contiguous()
        return functional.pixel_shuffle(out[:, :12], 2).to(maps.dtype), out[:, 12:].to(maps.dtype)


def channels_last(x: Tensor) -> Tensor:
    """Copy to the memory layout that convolutions are fastest in."""
    return x.contiguous(memory_format=torch.channels_last)


def _unpack(x: Tensor) -> Tensor:
    """Double the resolution and quarter the channels: a pixel shuffle for channels-last memory."""
    count, channels, rows, columns = x.shape
    blocks = x.permute(0, 2, 3, 1).reshape(count, rows, columns, 2, channels // 2)
    return blocks.transpose(2, 3).reshape(count, 2 * rows, 2 * columns, -1).permute(0, 3, 1, 2)
