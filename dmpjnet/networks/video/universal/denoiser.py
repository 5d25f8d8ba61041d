"""The blind video denoiser. Frames are in orthonormal opponent colours, on a 0-255 scale.

A noise profile is (brightness, 6) deviations: luma at three scales, finest first, then chroma.
"""

from collections.abc import Iterator

import torch
from torch import Tensor, nn

from dmpjnet.networks.video.blocks import BlockFilter
from dmpjnet.networks.video.universal import flow as motion
from dmpjnet.networks.video.universal import gauge
from dmpjnet.networks.video.universal.fusion import BANDS, Fused, Fusion, described
from dmpjnet.networks.video.universal.unet import STRIDE, UNet
from dmpjnet.resampling import blur, enlarge, halve, shrink

ROUNDING = 0.3  # the least noise there is
_WHITE = 127.5 * 3**0.5  # luma runs from minus this to this
_BRIGHTNESSES = 5
_SCORED = 4  # frames of a training clip; the others only lend to them
_SHARES = torch.tensor([12, 3, 1, 24, 6, 2]) / 48  # of white noise, in each entry of a profile


def deviation(profile: Tensor, axis: int = -1) -> Tensor:
    """The one deviation that the six along `axis` come to."""
    return (profile.movedim(axis, -1).square() @ _SHARES.to(profile)).sqrt().unsqueeze(axis)


class Denoiser(nn.Module):
    """A gauge of the noise, a fusion of frames, and a U-Net for the noise that is left.

    With `spectral`, the U-Net also sees a shrinkage in the DMPJFRFT of the aligned frames.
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
        """The noise profile of (one or two frames, patch, 3, height, width) samples."""
        change = _change(clips, self._flows(clips), range(len(clips) - 1, len(clips)))
        logs, doubt = self.gauge(clips[-1], change)
        weights = (-doubt).exp()
        overall = gauge.quantile(logs, weights, 0.5)
        nearness = _nearness(clips[-1, :, 0].mean((1, 2)), _BRIGHTNESSES)
        profile = []
        for near in nearness.T:  # a brightness that few patches have keeps to the whole scene's
            own = gauge.quantile(logs, weights * near[:, None], 0.5)
            profile.append(torch.lerp(overall, own, near.sum() / (near.sum() + 3 + len(logs) / 25)))
        return torch.stack(profile).exp()

    def amount(self, profile: Tensor) -> Tensor:
        """The noise deviation at mid-grey."""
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
        """The loss and the MSE of a batch. `sigma` is NaN where the noise is not white."""
        length, count = clips.shape[:2]
        first = int(torch.randint(max(1, length - _SCORED + 1), (), generator=random))
        keep, flows = range(first, min(length, first + _SCORED)), self._flows(clips)
        gauged = range(keep.stop - min(2, max(1, len(keep) - 1)), keep.stop)
        frames = clips[gauged.start : gauged.stop].flatten(0, 1)
        logs, doubt = self.gauge(frames, _change(clips, flows, gauged))
        truth = _measured(frames - clean[gauged.start : gauged.stop].flatten(0, 1))
        # A survey sees more than one patch, so it comes nearer to the truth than the gauge does.
        draws = torch.rand(2, count, 1, generator=random).to(clips)
        found, real = (x.view(-1, count, x.shape[1]).mean(0) for x in (logs.detach(), truth))
        profile = torch.lerp(found.clamp(real - 1, real + 1), real, draws[0]).exp()
        told = ~sigma[:, None].isnan() & (draws[1] < 0.5)
        levels = _levels(clips, torch.where(told, sigma[:, None], profile)[:, None])
        fused = Fused(*map(torch.cat, zip(*self.fusion(clips, flows, levels, keep), strict=True)))
        noisy, levels, clean = (
            x[keep.start : keep.stop].flatten(0, 1) for x in (clips, levels, clean)
        )
        restored = self._finish(noisy, fused, levels)
        errors = [
            (x - clean).square().view(len(keep), count, -1).mean((0, 2))
            for x in (restored, fused.frames)
        ]
        # On a log scale, as PSNR is, so that every level of noise counts alike.
        final, halfway = ((error + 2).log().mean() for error in errors)
        if length == 1:  # every process of a distributed run must have a gradient for every weight
            final = final + 0 * sum(weights.sum() for weights in self.fusion.parameters())
        miss = gauge.miss(logs, doubt, truth).mean()
        return final + 0.1 * halfway + 0.05 * miss, errors[0].mean()

    def _flows(self, clips: Tensor) -> Tensor:
        length, count, _, height, width = clips.shape
        if length == 1 or not self.align:
            return clips.new_zeros(length - 1, count, 2, height // STRIDE, width // STRIDE)
        luma = clips[:, :, :1]
        flows = motion.estimate(luma[1:].flatten(0, 1), luma[:-1].flatten(0, 1))
        return flows.unflatten(0, (-1, count))

    def _finish(self, noisy: Tensor, fused: Fused, levels: Tensor) -> Tensor:
        frames, size = fused.frames, (noisy.shape[-2], noisy.shape[-1])
        sigma = enlarge(deviation(levels, 1), size)
        base = shrink(frames.detach(), (size[0] // STRIDE, size[1] // STRIDE), 0.7)
        removed = noisy - frames
        views = [2 * (frames - enlarge(base, size)), removed / 2, fused.discord / 2]
        if self.blocks is not None:
            aligned = torch.stack(
                [frames + fused.discord / 2, noisy, frames - fused.discord / 2], 2
            )
            views.append(
                64 * self.blocks(aligned / 64, sigma.mean((1, 2, 3)) / 64)[:, :, 1] - frames
            )
        brightness = enlarge(base[:, :1], (levels.shape[-2], levels.shape[-1])) / 128
        maps = torch.cat([described(levels), fused.left.log() / 2 + 0.5, brightness], 1)
        correction, gains = self.unet(torch.cat(views, 1) / (2 * sigma + 6), maps)
        again, lean = enlarge(gains, size).split(1, 1)
        return frames + 0.5 * sigma * correction + 0.2 * (again * removed + lean * fused.discord)


def _change(clips: Tensor, flows: Tensor, frames: range) -> Tensor | None:
    """How these frames differ from the ones before them, once aligned."""
    if len(clips) == 1:
        return None
    before = slice(frames.start - 1, frames.stop - 1)
    places = motion.positions(flows[before].flatten(0, 1), (clips.shape[-2], clips.shape[-1]))
    aligned = motion.sample(clips[before].flatten(0, 1), places)
    return clips[frames.start : frames.stop].flatten(0, 1) - aligned


def _measured(noise: Tensor) -> Tensor:
    """The log of each frame's true profile."""
    powers = torch.stack([d.square().mean((2, 3, 4)) for d in gauge.details(noise)], 2)
    return (torch.cat([powers[:, 0], powers[:, 1:].mean(1)], 1) + ROUNDING**2).log() / 2


def _nearness(luma: Tensor, count: int) -> Tensor:
    """Weights that interpolate between `count` brightnesses, along a new last axis."""
    place = ((luma / _WHITE + 1) / 2).clamp(0, 1) * (count - 1)
    return (1 - (place[..., None] - torch.arange(count).to(luma)).abs()).clamp_min(0)


def _levels(clips: Tensor, profiles: Tensor) -> Tensor:
    """Each cell's six deviations, from each clip's profile."""
    nearness = _nearness(blur(halve(clips[:, :, 0], 2), 4.0), profiles.shape[1])
    return torch.einsum("tbhwk,bkc->tbchw", nearness, profiles).clamp_min(ROUNDING).contiguous()
