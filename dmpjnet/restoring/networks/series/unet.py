"""The body of the detector and of the refiner: a U-Net over one sensor's time."""

from collections.abc import Iterator
from contextlib import nullcontext

import torch
from torch import Tensor, nn
from torch.nn import functional

from dmpjnet.devices import low_precision
from dmpjnet.restoring.networks.examples import Examples

_STRIDES, _GROWTH = (2, 2, 4, 4), (2, 3, 4, 4, 4)
_COARSEST = 64  # steps
_CELLS = 2**15  # at a time, so that the hidden layers stay in the processor's cache


class _Residual(nn.Module):
    def __init__(self, channels: int, gap: int = 1) -> None:
        super().__init__()
        self.first = nn.Conv2d(channels, channels, (1, 3), padding=(0, gap), dilation=gap)
        self.last = nn.Conv2d(channels, channels, (1, 3), padding=(0, 1), bias=False)
        nn.init.zeros_(self.last.weight)

    def forward(self, x: Tensor) -> Tensor:
        return self.last(self.first(x).relu_()).add_(x)


class UNet(nn.Module):
    """Maps (sensor, track, time) to (sensor, output, time), steered by each sensor's traits."""

    def __init__(self, tracks: int, traits: int, outputs: int, width: int) -> None:
        super().__init__()
        widths = [width * growth // 2 for growth in _GROWTH]
        levels = list(zip(widths, widths[1:], _STRIDES, strict=False))
        self.steer = nn.Sequential(
            nn.Linear(traits, 3 * width), nn.ReLU(), nn.Linear(3 * width, 3 * width), nn.ReLU()
        )
        self.biases = nn.ModuleList(nn.Linear(3 * width, size) for size in widths)
        self.gains = nn.Linear(3 * width, width)
        self.read = nn.Conv2d(tracks, width, (1, 3), padding=(0, 1))
        self.inward = nn.ModuleList(_Residual(size) for size in widths)
        self.down = nn.ModuleList(nn.Conv2d(a, b, (1, step), (1, step)) for a, b, step in levels)
        self.up = nn.ModuleList(nn.Conv2d(b, a * step, 1) for a, b, step in levels)
        self.outward = nn.ModuleList(_Residual(size, 2) for size in widths[:-1])
        self.write = nn.Conv2d(width, outputs, 1)
        self.written_bias = nn.Linear(3 * width, outputs)
        for layer in (self.write, self.written_bias, self.gains):
            for parameter in layer.parameters():
                nn.init.zeros_(parameter)
        self.to(memory_format=torch.channels_last)  # type: ignore[call-overload]

    def forward(self, tracks: Tensor, traits: Tensor) -> Tensor:
        count, _, length = tracks.shape
        x = functional.pad(tracks, (0, -length % _COARSEST))[:, :, None]
        # A user's result must not hang on rounding, so only training is in low precision.
        with low_precision(x) if self.training else nullcontext():
            steering = self.steer(traits)
            x, skipped = self.read(x.contiguous(memory_format=torch.channels_last)), []
            for level, (block, bias) in enumerate(zip(self.inward, self.biases, strict=True)):
                x = self.down[level - 1](x) if level else x
                x = block(x + bias(steering)[..., None, None])
                skipped.append(x)
            for level in reversed(range(len(self.up))):
                finer = self.up[level](x).permute(0, 2, 3, 1)
                finer = finer.reshape(count, 1, -1, skipped[level].shape[1])
                x = self.outward[level](skipped[level] + finer.permute(0, 3, 1, 2))
            x = self.write(x * (1 + self.gains(steering)[..., None, None]))
        bias = self.written_bias(steering.to(tracks.dtype))
        return x[:, :, 0, :length].to(tracks.dtype) + bias[..., None]

    def batches(self, features: Examples, length: int) -> Iterator[dict[str, Tensor]]:
        """Yield features of `length` steps as tensors on its device, a few sensors at a time."""
        rows, like = max(1, _CELLS // length), self.read.weight
        for start in range(0, len(next(iter(features.values()))), rows):
            yield {name: like.new_tensor(x[start : start + rows]) for name, x in features.items()}
