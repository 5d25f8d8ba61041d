"""The pixel-domain stage of the adaptive video model."""

import torch
from torch import Tensor, nn
from torch.nn import functional

_LEAST_UNIT = 0.005  # of the footage's deviation; about the rounding to 8 bits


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
    """A two-scale U-Net that predicts a correction. It starts at zero.

    If `relative`, what the estimate removed and the correction are in units of the noise level.
    """

    def __init__(self, hidden: int, relative: bool) -> None:
        super().__init__()
        self.relative = relative
        self.read = nn.Conv2d(7, hidden, 4, stride=2, padding=1)
        self.before, self.after = _Residual(hidden, 1), _Residual(hidden, 1)
        self.down = nn.Conv2d(hidden, 2 * hidden, 2, stride=2)
        self.coarse = nn.ModuleList(_Residual(2 * hidden, gap) for gap in (1, 2))
        self.up = nn.Conv2d(2 * hidden, 4 * hidden, 1)
        self.write = nn.Conv2d(hidden, 12, 3, padding=1, bias=False)
        nn.init.zeros_(self.write.weight)

    def forward(self, estimate: Tensor, degraded: Tensor, sigma: Tensor) -> Tensor:
        """Clips are (batch, 3, window, height, width), with sides that 4 divides."""
        clips, _, frames = estimate.shape[:3]
        level = sigma.view(-1, 1, 1, 1, 1).expand_as(estimate[:, :1])
        unit = level[:, :, :1, :1, :1] + _LEAST_UNIT if self.relative else 1
        features = torch.cat([estimate, (degraded - estimate) / unit, level], 1)
        features = features.permute(0, 2, 3, 4, 1).flatten(0, 1).contiguous().permute(0, 3, 1, 2)
        fine = self.before(self.read(features), frames)
        coarse = self.down(fine)
        for block in self.coarse:
            coarse = block(coarse, frames)
        fine = self.after(fine + functional.pixel_shuffle(self.up(coarse), 2), frames)
        correction = functional.pixel_shuffle(self.write(fine), 2)
        return estimate + unit * correction.unflatten(0, (clips, frames)).transpose(1, 2)
