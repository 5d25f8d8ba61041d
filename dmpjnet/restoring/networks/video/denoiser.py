"""The video denoiser. Frames are in orthonormal opponent colours, on a 0-255 scale."""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor, distributed, nn
from torch.nn import functional

from dmpjnet.devices import lowered
from dmpjnet.models.adaptive.video.blocks import BlockFilter
from dmpjnet.resampling import blur, enlarge, halve, shrink
from dmpjnet.restoring.networks.video import flow as motion
from dmpjnet.restoring.networks.video import noise_estimator, noise_profile
from dmpjnet.restoring.networks.video.fusion import BANDS, Fused, Fusion
from dmpjnet.restoring.networks.video.noise_profile import ROUNDING, SCALES, deviation
from dmpjnet.restoring.networks.video.unet import STRIDE, UNet

MAPS = 2 * SCALES + BANDS + 1  # that steer the U-Net: the noise, what fusion left, and brightness
_SCORED = 3  # frames of a training clip; the others are context
_MOST_CONTRAST = 128  # in the U-Net's units; beside a stronger edge, bfloat16 would lose the noise


class Denoiser(nn.Module):
    """A noise estimator, a fusion of neighbouring frames, and a U-Net for the noise that is left.

    A single picture has no neighbours to help it, and gets a larger U-Net instead. With
    `spectral`, the U-Net also sees a shrinkage in the DMPJFRFT of the aligned frames.

    Attributes:
        patch_side: Pixels. The side of the patches that `estimate` takes.
        least_side: Pixels. Smaller frames must be padded to this.
    """

    patch_side, least_side = noise_estimator.SIDE, 2 * STRIDE
    gauge: Any  # the noise estimator; checkpoints fix this name
    fusion: nn.Module

    def __init__(self, width: int, align: bool, spectral: bool, blank: bool) -> None:
        super().__init__()
        self.align = align
        self.blocks = BlockFilter(3, 2 * width, blank) if spectral else None
        self._build(width, 3 * spectral)

    def _build(self, width: int, spectral_views: int) -> None:
        self.gauge, self.fusion = noise_estimator.NoiseEstimator(), Fusion()
        self.unet = UNet(7 + spectral_views, MAPS, 3, width, deeper=(0, 0, 1))
        self.single = UNet(7 + spectral_views, MAPS, 3, 3 * width // 4 * 2, deeper=(1, 1, 0))

    def undamaged(self) -> Tensor:
        """The profile of no noise."""
        return torch.full((1, 2 * SCALES), ROUNDING)

    def estimate(self, clips: Tensor) -> tuple[Tensor, float]:
        """Estimate the noise profile of (one or two frames, patch, 3, height, width) samples.

        Also returns the probability that there is noise at all, and not only texture.
        """
        return self.gauge.pool(clips[-1], _change(clips, self._flows(clips), len(clips) - 1))

    def amount(self, profile: Tensor) -> Tensor:
        """The noise deviation at mid-grey, in levels."""
        return deviation(self._look_up(profile.new_zeros(1, 1, 1, 1), profile[None]).flatten())

    def forward(self, clips: Tensor, profile: Tensor, keep: range) -> Iterator[Tensor]:
        """Denoise the frames `keep` of (time, batch, 3, height, width) clips."""
        levels = self._levels(clips, profile.expand(clips.shape[1], -1, -1))
        fused = self.fusion(clips, self._flows(clips), levels, keep)
        for index, frame in zip(keep, fused, strict=True):
            yield self._finish(clips[index], frame, levels[index], alone=len(clips) == 1)

    def loss(
        self, clips: Tensor, clean: Tensor, sigma: Tensor, random: torch.Generator, twins: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Compute a batch's loss and MSE.

        `sigma` is NaN where the noise is not white. `twins` are the clips as they would be without
        their noise, but with their compression.
        """
        length, count = clips.shape[:2]
        first = int(torch.randint(max(1, length - _SCORED + 1), (), generator=random))
        keep, flows = range(first, min(length, first + _SCORED)), self._flows(clips)
        found, real, estimation = self._estimator_loss(clips, clean, twins, flows, keep[-1])
        # In use, the estimate pools many patches, so it is nearer to the truth than this one. On
        # clean clips it is taken as it is, so that the U-Net learns to doubt it.
        draws = torch.rand(2, count, 1, 1, generator=random).to(clips)
        noiseless = ~_differ(clips, twins).view(-1, 1, 1)
        pooled = torch.lerp(found.clamp(real - 1, real + 1), real, draws[0].square())
        profile, sigma = torch.where(noiseless, found, pooled).exp(), sigma.view(-1, 1, 1)
        given = (sigma > 0) & (draws[1] < 0.5)
        levels = self._levels(clips, torch.where(given, sigma, profile))
        fused = Fused(*map(torch.cat, zip(*self.fusion(clips, flows, levels, keep), strict=True)))
        kept = slice(keep.start, keep.stop)
        noisy, levels, clean = (x[kept].flatten(0, 1) for x in (clips, levels, clean))
        restored = self._finish(noisy, fused, levels, alone=length == 1)
        errors = [
            (x - clean).square().view(len(keep), count, -1).mean((0, 2))
            for x in (restored, fused.frames)
        ]
        # On a log scale, as PSNR is, so that every level of noise counts alike.
        final, halfway = ((error + 2).log().mean() for error in errors)
        if distributed.is_available() and distributed.is_initialized():
            # Every process must have a gradient for every weight, whichever U-Net it ran.
            final = final + 0 * sum(weights.sum() for weights in self.parameters())
        return final + 0.1 * halfway + 0.05 * estimation, errors[0].mean()

    def _estimator_loss(
        self, clips: Tensor, clean: Tensor, twins: Tensor, flows: Tensor, index: int
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Read the noise of one frame of each clip, and tell it from its noiseless twin.

        Returns:
            The frames' estimated and true log profiles, and the loss.
        """
        both, count = torch.cat([clips, twins], 1), clips.shape[1]
        change = _change(both, flows.repeat(1, 2, 1, 1, 1), index)
        logs, log_scale, evidence = self.gauge(both[index], change)
        membership = self.gauge.membership(clips[index])
        truth = noise_profile.measured(clips[index] - clean[index], membership)
        weights = functional.normalize(membership.mean(2, keepdim=True).sqrt(), p=1)
        amount = (
            weights * noise_estimator.laplace_loss(logs[:count], log_scale[:count], truth)
        ).sum(1)
        noisy = _differ(clips, twins).to(evidence)
        labels = functional.pad(noisy, (0, count))
        presence = functional.binary_cross_entropy_with_logits(evidence, labels)
        return logs[:count].detach(), truth, (noisy[:, None] * amount).mean() + 2 * presence

    def _flows(self, clips: Tensor) -> Tensor:
        """Estimate the motion from each frame to the one before."""
        length, count, _, height, width = clips.shape
        if length == 1 or not self.align:
            return clips.new_zeros(length - 1, count, 2, height // STRIDE, width // STRIDE)
        luma = clips[:, :, :1]
        flows = motion.estimate(luma[1:].flatten(0, 1), luma[:-1].flatten(0, 1))
        return flows.unflatten(0, (-1, count))

    def _levels(self, clips: Tensor, profiles: Tensor) -> Tensor:
        """Find each 4×4 cell's six deviations, as (time, batch, 6, rows, columns)."""
        return self._look_up(halve(clips[:, :, 0].detach(), 2), profiles)

    def _look_up(self, luma: Tensor, profiles: Tensor) -> Tensor:
        """Look up (time, batch, rows, columns) cells in their clip's profile, by brightness."""
        rows = self._nearness(luma, profiles.shape[1])
        return torch.einsum("tbhwk,bkc->tbchw", rows, profiles).clamp_min(ROUNDING).contiguous()

    def _nearness(self, luma: Tensor, rows: int) -> Tensor:
        return noise_profile.nearness(blur(luma, 0.8), rows)

    def _finish(self, noisy: Tensor, fused: Fused, levels: Tensor, alone: bool) -> Tensor:
        """Correct the fused frames with a U-Net."""
        frames, size = fused.frames, (noisy.shape[-2], noisy.shape[-1])
        sigma, cells = enlarge(deviation(levels, 1), size), halve(frames.detach(), 2)
        base = shrink(cells, (size[0] // STRIDE, size[1] // STRIDE), 0.7)
        removed = noisy - frames
        # The U-Net sees everything in units of the noise, with a floor for where there is none.
        unit = 1 / (1.5 * sigma + 4)
        views = [(frames - enlarge(base, size)).mul_(4), removed, fused.disagreement]
        views += [2 * view for view in self._spectral_views(noisy, fused, sigma)]
        inputs = [lowered(view * unit).clamp_(-_MOST_CONTRAST, _MOST_CONTRAST) for view in views]
        maps = [noise_profile.features(levels), fused.variance.log() / 2 + 0.5]
        correction, gains = (self.single if alone else self.unet)(
            torch.cat(inputs, 1),
            torch.cat([*maps, noise_profile.brightness(cells[:, :1])], 1),
        )
        # Beside its correction, it says how much to add back of what was removed or disagreed on.
        of_luma, of_chroma, lean = enlarge(0.2 * gains, size).split(1, 1)
        restored = frames.addcmul(sigma, correction, value=0.5)
        restored[:, :1].addcmul_(of_luma, removed[:, :1]).addcmul_(lean, fused.disagreement)
        restored[:, 1:].addcmul_(of_chroma, removed[:, 1:])
        return restored

    def _spectral_views(self, noisy: Tensor, fused: Fused, sigma: Tensor) -> list[Tensor]:
        """What a shrinkage in the DMPJFRFT would change in the fused frames, if there is one."""
        if self.blocks is None:
            return []
        half = torch.zeros_like(noisy)
        half[:, : fused.disagreement.shape[1]] = fused.disagreement / 2
        aligned = torch.stack([fused.frames + half, noisy, fused.frames - half], 2)
        return [64 * self.blocks(aligned / 64, sigma.mean((1, 2, 3)) / 64)[:, :, 1] - fused.frames]


def _differ(clips: Tensor, others: Tensor) -> Tensor:
    """Tell for each of (time, batch, 3, height, width) clips whether it differs from the other."""
    return (clips[0] != others[0]).flatten(1).any(1)


def _change(clips: Tensor, flows: Tensor, index: int) -> Tensor | None:
    """Subtract from a frame the one before it, aligned to it."""
    if not index:
        return None
    places = motion.positions(flows[index - 1], (clips.shape[-2], clips.shape[-1]))
    return clips[index] - motion.sample(clips[index - 1], places)
