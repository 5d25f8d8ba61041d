"""The video deblurrer. Frames are in orthonormal opponent colours, on a 0-255 scale.

A blur profile is a transfer function (see `transfer`), followed by the log of each of its values'
expected error.
"""

from collections.abc import Iterator
from itertools import pairwise

import torch
from torch import Tensor, nn

from dmpjnet.resampling import blur, enlarge, shrink
from dmpjnet.restoring.networks.video import noise_estimator, transfer
from dmpjnet.restoring.networks.video.transfer import BINS, DIRECTIONS, RADII
from dmpjnet.restoring.networks.video.unet import CELL, STRIDE, UNet

_WIDTHS = (1.0, 2.5)  # pixels; the blurs that split luma into bands
_BANDS = len(_WIDTHS) + 1
_MAPS = 24  # channels in which the profile steers the U-Net
_BT601 = (1.0, 0.2266, -0.5381)  # BT.601's weights of red, green and blue, in opponent colours
_FINE = slice(2, 4)  # the radii by which a blur is called weak or strong


class Deblurrer(nn.Module):
    """An estimate of the blur, a linear filter against it, and a U-Net that corrects the filter.

    Attributes:
        patch_side: Pixels. The side of the patches that `estimate` takes.
        least_side: Pixels. Smaller frames must be padded to this.
    """

    patch_side, least_side = 128, transfer.SMALLEST

    def __init__(self, width: int) -> None:
        super().__init__()
        self.estimator, self.inverse = transfer.Estimator(), transfer.Inverse(2 * BINS)
        self.describe = nn.Sequential(nn.Linear(2 * BINS, 64), nn.SiLU(), nn.Linear(64, _MAPS))
        self.unet = UNet(6 + _BANDS, _MAPS + 1, _BANDS + 1, width)

    def undamaged(self) -> Tensor:
        """The profile of no blur."""
        return torch.cat([torch.ones(BINS), torch.full((BINS,), -4.0)])

    def estimate(self, clips: Tensor) -> tuple[Tensor, float]:
        """Estimate the blur profile of (frame, patch, 3, height, width) samples, as certain."""
        return torch.cat(self.estimator(_luma(clips[-1:]).transpose(0, 1)), 1)[0], 1.0

    def amount(self, profile: Tensor) -> Tensor:
        """The share of the fine contrast that is lost, for each profile."""
        shares = profile[..., :BINS].unflatten(-1, (len(RADII), DIRECTIONS))
        return 1 - shares[..., _FINE, :].clamp(0, 1).mean((-2, -1))

    def forward(self, clips: Tensor, profile: Tensor, keep: range) -> Iterator[Tensor]:
        """Deblur the frames `keep` of (time, batch, 3, height, width) clips."""
        profiles = profile.expand(clips.shape[1], -1)
        return (self._sharpen(clips[t], profiles)[0] for t in keep)

    def loss(self, clips: Tensor, clean: Tensor, random: torch.Generator) -> tuple[Tensor, Tensor]:
        """Compute a batch's loss and MSE."""
        count, order = clips.shape[1], torch.randperm(len(clips), generator=random)
        truth, known = transfer.measured(clips[order[:2], :, 0], clean[order[:2], :, 0])
        shares, log_scale = self.estimator(_luma(clips[order[:2]]))
        # In use, the estimate pools many patches, so it is nearer to the truth than this one.
        trust = 0.6 * known * torch.rand(count, 1, generator=random).square().to(clips)
        profiles = torch.cat([torch.lerp(shares, truth, trust), log_scale.detach()], 1)
        restored, filtered = self._sharpen(clips[order[0]], profiles)
        errors = [(x - clean[order[0]]).square().mean((1, 2, 3)) for x in (restored, filtered)]
        # On a log scale, harm to a sharp frame weighs as much as help to a blurred one.
        final, halfway = ((error + 2).log().mean() for error in errors)
        estimation = (known * noise_estimator.laplace_loss(shares, log_scale, truth)).mean()
        return final + 0.15 * halfway + 0.15 * estimation, errors[0].mean()

    def _sharpen(self, frames: Tensor, profiles: Tensor) -> tuple[Tensor, Tensor]:
        """Deblur frames. Returns the result, and that of the linear filter alone."""
        size = frames.shape[-2], frames.shape[-1]
        lost = 0.15 + self.amount(profiles.detach()).view(-1, 1, 1, 1)
        blurs = torch.cat([3 * profiles[:, :BINS] - 1.5, profiles[:, BINS:] + 2.5], 1)
        added = lost * self.inverse(frames, blurs)
        filtered = frames + added
        base = enlarge(shrink(frames, (size[0] // STRIDE, size[1] // STRIDE), 0.9), size)
        luma = filtered[:, :1].detach()
        stages = [luma, *(blur(luma, width) for width in _WIDTHS), base[:, :1]]
        bands = torch.cat([finer - coarser for finer, coarser in pairwise(stages)], 1)
        inputs = torch.cat([(frames - base) / 32, added.detach() / 12, bands / 12], 1)
        brightness = base[:, :1, ::CELL, ::CELL] / 128
        steering = self.describe(blurs)[..., None, None].expand(-1, -1, *brightness.shape[-2:])
        correction, gains = self.unet(inputs, torch.cat([steering, brightness], 1))
        more, by_band = enlarge(gains, size).split([1, _BANDS], 1)
        correction = 6 * correction
        correction[:, :1] += (by_band * bands).sum(1, keepdim=True)
        return filtered + more * added + lost * correction, filtered


def _luma(clips: Tensor) -> Tensor:
    """Take BT.601 luma, as codecs keep it whole. The steps of subsampled colour look like edges."""
    return torch.tensordot(clips.movedim(2, -1), clips.new_tensor(_BT601), 1)
