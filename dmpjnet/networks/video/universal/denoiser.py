"""The video denoiser. Frames are in orthonormal opponent colours, on a 0-255 scale.

A noise profile is (brightness, 6) deviations: luma at three scales, finest first, then chroma.
"""

from collections.abc import Iterator

import torch
from torch import Tensor, nn

from dmpjnet.networks.video.blocks import BlockFilter
from dmpjnet.networks.video.universal import flow as motion
from dmpjnet.networks.video.universal import gauge
from dmpjnet.networks.video.universal.fusion import BANDS, Fused, Fusion, noise_features
from dmpjnet.networks.video.universal.unet import STRIDE, UNet
from dmpjnet.resampling import blur, enlarge, halve, shrink

ROUNDING = 0.3  # levels; the noise that rounding to whole levels leaves
_WHITE = 127.5 * 3**0.5  # luma runs from minus this to this
_BRIGHTNESSES = 5  # from black to white, each with its row in a profile
_SCORED = 4  # frames of a training clip; the others are context
_SHARES = torch.tensor([12, 3, 1, 24, 6, 2]) / 48  # of white noise, in each entry of a profile


def deviation(profile: Tensor, axis: int = -1) -> Tensor:
    """Combine the six deviations along `axis` into the overall one."""
    return (profile.movedim(axis, -1).square() @ _SHARES.to(profile)).sqrt().unsqueeze(axis)


class Denoiser(nn.Module):
    """A noise estimator, a fusion of neighbouring frames, and a U-Net for the noise that is left.

    With `spectral`, the U-Net also sees a shrinkage in the DMPJFRFT of the aligned frames.

    Attributes:
        patch_side: Pixels. The side of the patches that `estimate` takes.
        least_side: Pixels. Smaller frames must be padded to this.
    """

    patch_side, least_side = gauge.SIDE, 2 * STRIDE

    def __init__(self, width: int, align: bool, spectral: bool, blank: bool) -> None:
        super().__init__()
        self.align = align
        self.gauge, self.fusion = gauge.Gauge(2 * gauge.SCALES), Fusion()
        self.blocks = BlockFilter(3, 2 * width, blank) if spectral else None
        self.unet = UNet(9 + 3 * spectral, 2 * gauge.SCALES + BANDS + 1, 2, width)

    def undamaged(self) -> Tensor:
        """The profile of no noise."""
        return torch.full((1, 2 * gauge.SCALES), ROUNDING)

    def estimate(self, clips: Tensor) -> Tensor:
        """Estimate the noise profile of (one or two frames, patch, 3, height, width) samples."""
        change = _change(clips, self._flows(clips), range(len(clips) - 1, len(clips)))
        logs, log_scale = self.gauge(clips[-1], change)
        weights = (-log_scale).exp()
        overall = gauge.quantile(logs, weights, 0.5)
        nearness = _nearness(clips[-1, :, 0].mean((1, 2)), _BRIGHTNESSES)
        profile = []
        for near in nearness.T:  # a brightness that few patches have leans on the overall level
            local = gauge.quantile(logs, weights * near[:, None], 0.5)
            trust = near.sum() / (near.sum() + 3 + len(logs) / 25)
            profile.append(torch.lerp(overall, local, trust))
        return torch.stack(profile).exp()

    def amount(self, profile: Tensor) -> Tensor:
        """The noise deviation at mid-grey, in levels."""
        return deviation(profile[len(profile) // 2])

    def forward(self, clips: Tensor, profile: Tensor, keep: range) -> Iterator[Tensor]:
        """Denoise the frames `keep` of (time, batch, 3, height, width) clips."""
        levels = _levels(clips, profile.expand(clips.shape[1], -1, -1))
        fused = self.fusion(clips, self._flows(clips), levels, keep)
        for index, frame in zip(keep, fused, strict=True):
            yield self._finish(clips[index], frame, levels[index])

    def loss(
        self, clips: Tensor, clean: Tensor, sigma: Tensor, random: torch.Generator
    ) -> tuple[Tensor, Tensor]:
        """Compute a batch's loss and MSE. `sigma` is NaN where the noise is not white."""
        length, count = clips.shape[:2]
        first = int(torch.randint(max(1, length - _SCORED + 1), (), generator=random))
        keep, flows = range(first, min(length, first + _SCORED)), self._flows(clips)
        gauged = range(keep.stop - min(2, max(1, len(keep) - 1)), keep.stop)
        frames = clips[gauged.start : gauged.stop].flatten(0, 1)
        logs, log_scale = self.gauge(frames, _change(clips, flows, gauged))
        truth = _measured(frames - clean[gauged.start : gauged.stop].flatten(0, 1))
        # In use, the estimate pools many patches, so it is nearer to the truth than this one.
        draws = torch.rand(2, count, 1, generator=random).to(clips)
        found, real = (x.view(-1, count, x.shape[1]).mean(0) for x in (logs.detach(), truth))
        profile = torch.lerp(found.clamp(real - 1, real + 1), real, draws[0]).exp()
        given = ~sigma[:, None].isnan() & (draws[1] < 0.5)
        levels = _levels(clips, torch.where(given, sigma[:, None], profile)[:, None])
        fused = Fused(*map(torch.cat, zip(*self.fusion(clips, flows, levels, keep), strict=True)))
        kept = slice(keep.start, keep.stop)
        noisy, levels, clean = (x[kept].flatten(0, 1) for x in (clips, levels, clean))
        restored = self._finish(noisy, fused, levels)
        errors = [
            (x - clean).square().view(len(keep), count, -1).mean((0, 2))
            for x in (restored, fused.frames)
        ]
        # On a log scale, as PSNR is, so that every level of noise counts alike.
        final, halfway = ((error + 2).log().mean() for error in errors)
        if length == 1:  # every process of a distributed run must have a gradient for every weight
            final = final + 0 * sum(weights.sum() for weights in self.fusion.parameters())
        estimation = gauge.laplace_loss(logs, log_scale, truth).mean()
        return final + 0.1 * halfway + 0.05 * estimation, errors[0].mean()

    def _flows(self, clips: Tensor) -> Tensor:
        """Estimate the motion from each frame to the one before."""
        length, count, _, height, width = clips.shape
        if length == 1 or not self.align:
            return clips.new_zeros(length - 1, count, 2, height // STRIDE, width // STRIDE)
        luma = clips[:, :, :1]
        flows = motion.estimate(luma[1:].flatten(0, 1), luma[:-1].flatten(0, 1))
        return flows.unflatten(0, (-1, count))

    def _finish(self, noisy: Tensor, fused: Fused, levels: Tensor) -> Tensor:
        """Correct the fused frames with the U-Net."""
        frames, size = fused.frames, (noisy.shape[-2], noisy.shape[-1])
        sigma = enlarge(deviation(levels, 1), size)
        base = shrink(frames.detach(), (size[0] // STRIDE, size[1] // STRIDE), 0.7)
        removed, half = noisy - frames, fused.disagreement / 2
        views = [2 * (frames - enlarge(base, size)), removed / 2, half]
        if self.blocks is not None:
            aligned = torch.stack([frames + half, noisy, frames - half], 2)
            shrunk = 64 * self.blocks(aligned / 64, sigma.mean((1, 2, 3)) / 64)
            views.append(shrunk[:, :, 1] - frames)
        brightness = enlarge(base[:, :1], (levels.shape[-2], levels.shape[-1])) / 128
        maps = torch.cat([noise_features(levels), fused.variance.log() / 2 + 0.5, brightness], 1)
        correction, gains = self.unet(torch.cat(views, 1) / (2 * sigma + 6), maps)
        put_back, lean = enlarge(gains, size).split(1, 1)
        mixed = put_back * removed + lean * fused.disagreement
        return frames + 0.5 * sigma * correction + 0.2 * mixed


def _change(clips: Tensor, flows: Tensor, frames: range) -> Tensor | None:
    """Subtract from each of these frames the one before it, aligned to it."""
    if len(clips) == 1:
        return None
    before = slice(frames.start - 1, frames.stop - 1)
    places = motion.positions(flows[before].flatten(0, 1), (clips.shape[-2], clips.shape[-1]))
    aligned = motion.sample(clips[before].flatten(0, 1), places)
    return clips[frames.start : frames.stop].flatten(0, 1) - aligned


def _measured(noise: Tensor) -> Tensor:
    """Measure the log profile of each frame of pure noise, as the estimator's target."""
    powers = torch.stack([d.square().mean((2, 3, 4)) for d in gauge.details(noise)], 2)
    return (torch.cat([powers[:, 0], powers[:, 1:].mean(1)], 1) + ROUNDING**2).log() / 2


def _nearness(luma: Tensor, count: int) -> Tensor:
    """Weights that interpolate between `count` brightnesses, along a new last axis."""
    place = ((luma / _WHITE + 1) / 2).clamp(0, 1) * (count - 1)
    return (1 - (place[..., None] - torch.arange(count).to(luma)).abs()).clamp_min(0)


def _levels(clips: Tensor, profiles: Tensor) -> Tensor:
    """Look up each 4×4 cell's six deviations in its clip's profile, by the cell's brightness."""
    nearness = _nearness(blur(halve(clips[:, :, 0], 2), 4.0), profiles.shape[1])
    return torch.einsum("tbhwk,bkc->tbchw", nearness, profiles).clamp_min(ROUNDING).contiguous()
