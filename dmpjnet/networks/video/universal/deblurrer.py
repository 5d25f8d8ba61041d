"""The blind video deblurrer. Frames are in orthonormal opponent colours, on a 0-255 scale.

A blur profile is the share of the luma's contrast that has survived at four scales, finest first.
"""

from itertools import pairwise

import torch
from torch import Tensor, nn

from dmpjnet.networks.video.universal import gauge
from dmpjnet.networks.video.universal.unet import CELL, STRIDE, UNet
from dmpjnet.resampling import blur, enlarge, shrink

_WIDTHS = (1.0, 2.0, 4.0)
_SCALES = len(_WIDTHS) + 1
_SCORED, _RIM = 2, 4
#: Of the patches, from the most blurred up. A background out of focus must not pass for blur.
_SHARPEST = 0.92


class Deblurrer(nn.Module):
    """A gauge of the blur, and a U-Net that steers the contrast at each scale and corrects it."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.gauge = gauge.Gauge(_SCALES)
        self.unet = UNet(3 + _SCALES, _SCALES + 1, _SCALES, width)

    def undamaged(self) -> Tensor:
        """The profile of no blur."""
        return torch.ones(_SCALES)

    def survey(self, clips: Tensor) -> Tensor:
        """The blur profile of (frame, patch, 3, height, width) samples."""
        shares, doubt = self.gauge(clips[-1], None)
        return gauge.quantile(shares, (-doubt).exp(), _SHARPEST).clamp(0, 1)

    def forward(self, clips: Tensor, profile: Tensor, keep: range) -> Tensor:
        """Deblur the frames `keep` of (time, batch, 3, height, width) clips."""
        profiles = profile.expand(clips.shape[1], -1)
        return torch.stack([self._sharpen(clips[t], *_bands(clips[t]), profiles) for t in keep])

    def loss(
        self, clips: Tensor, clean: Tensor, sigma: Tensor, random: torch.Generator
    ) -> tuple[Tensor, Tensor]:
        """The loss and the MSE of a batch."""
        count, chosen = clips.shape[1], torch.randperm(len(clips), generator=random)[:_SCORED]
        frames, clean = clips[chosen].flatten(0, 1), clean[chosen].flatten(0, 1)
        base, bands = _bands(frames)
        sharp = _inner(_bands(clean)[1])
        kept, whole = (
            (x * sharp).mean((2, 3)).view(-1, count, _SCALES).mean(0)
            for x in (_inner(bands), sharp)
        )
        truth = ((kept + 0.01) / (whole + 0.01)).clamp(0, 1).repeat(len(chosen), 1)
        shares, doubt = self.gauge(frames, None)
        # A survey sees more than one patch, so it comes nearer to the truth than the gauge does.
        trust = torch.rand(len(frames), 1, generator=random).sqrt().to(frames)
        profiles = torch.lerp(shares.detach().clamp(0, 1), truth, trust)
        errors = (
            _inner(self._sharpen(frames, base, bands, profiles) - clean).square().mean((1, 2, 3))
        )
        # On a log scale, harm to a sharp frame weighs as much as help to a blurred one.
        return (errors + 2).log().mean() + 0.05 * gauge.miss(shares, doubt, truth), errors.mean()

    def _sharpen(self, frames: Tensor, base: Tensor, bands: Tensor, profiles: Tensor) -> Tensor:
        size = frames.shape[-2], frames.shape[-1]
        shares = profiles[..., None, None]
        lost = 1.15 - shares[:, :2].mean(1, keepdim=True)
        inputs = torch.cat([(frames - base) / 32, bands / (2 + 16 * shares)], 1)
        brightness = base[:, :1, ::CELL, ::CELL] / 128
        maps = torch.cat([(4 * shares - 2).expand(-1, -1, *brightness.shape[-2:]), brightness], 1)
        correction, gains = self.unet(inputs, maps)
        luma = (enlarge(gains, size) * bands).sum(1, keepdim=True)
        return frames + lost * (6 * correction + torch.cat([luma, 0 * luma, 0 * luma], 1))


def _bands(frames: Tensor) -> tuple[Tensor, Tensor]:
    """The local mean, and the rest of the luma by scale."""
    size = frames.shape[-2], frames.shape[-1]
    base = enlarge(shrink(frames, (size[0] // STRIDE, size[1] // STRIDE), 0.9), size)
    stages = [frames[:, :1], *(blur(frames[:, :1], width) for width in _WIDTHS), base[:, :1]]
    return base, torch.cat([finer - coarser for finer, coarser in pairwise(stages)], 1)


def _inner(x: Tensor) -> Tensor:
    return x[..., _RIM:-_RIM, _RIM:-_RIM]
