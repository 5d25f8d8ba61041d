"""The noise estimator: a small network that reads the noise profile of a patch."""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional

from dmpjnet.devices import low_precision
from dmpjnet.resampling import halve
from dmpjnet.restoring.networks.video import noise_profile
from dmpjnet.restoring.networks.video.noise_profile import BRIGHTNESSES, SCALES, details
from dmpjnet.restoring.networks.video.unet import channels_last
from dmpjnet.restoring.thresholds.video import Pooling

SIDE = 64  # pixels; the side of the patches that it is trained on and applied to
HEADS = 4  # of the attention that pools a patch's cells
ENERGIES = 8 * SCALES + 3  # features of a cell
_DETAILS = 18  # three directions of three colours, in a frame and in its change
_WIDTH = 32


class Prediction(NamedTuple):
    """What the estimator makes of a batch of patches.

    Attributes:
        logs: (batch, brightness, 6). The log deviations, supposing that there is noise.
        log_scale: The logs of their expected absolute errors.
        evidence: (batch,). The log odds that there is noise, and not only texture.
    """

    logs: Tensor
    log_scale: Tensor
    evidence: Tensor


class NoiseEstimator(nn.Module):
    """Estimates a patch's noise from the energies of its wavelet details, and from their shapes.

    Energy alone cannot tell texture from noise. Shape can: texture has edges and repeats, its
    colours go together, and it stays from frame to frame.
    """

    def __init__(self) -> None:
        super().__init__()
        self.fine, self.middle = (
            nn.Sequential(
                nn.Conv2d(_DETAILS + before, _WIDTH, 3, padding=1),
                nn.ReLU(inplace=True),
                nn.Conv2d(_WIDTH, _WIDTH, 2, 2),
                nn.ReLU(inplace=True),
            )
            for before in (0, _WIDTH)
        )
        self.read = nn.Conv2d(_WIDTH + _DETAILS + ENERGIES, 3 * _WIDTH, 1)
        self.around = nn.Sequential(
            nn.ReLU(),
            nn.Conv2d(3 * _WIDTH, 2 * _WIDTH, 3, padding=1),
            nn.ReLU(inplace=True),
            nn.Conv2d(2 * _WIDTH, 3 * _WIDTH, 1),
        )
        self.cells = nn.Sequential(nn.ReLU(), nn.Conv2d(3 * _WIDTH, _WIDTH + HEADS, 1))
        self.verdict = nn.Sequential(
            nn.Linear(2 * HEADS * _WIDTH + 2, 4 * _WIDTH),
            nn.SiLU(),
            nn.Linear(4 * _WIDTH, 4 * _WIDTH),
            nn.SiLU(),
            nn.Linear(4 * _WIDTH, 4 * SCALES),
        )
        self.evidence = nn.Sequential(
            nn.Linear(HEADS * _WIDTH, 2 * _WIDTH), nn.SiLU(), nn.Linear(2 * _WIDTH, 1)
        )

    def membership(self, frames: Tensor) -> Tensor:
        """How far each 8×8 cell has each brightness of a profile: (batch, brightness, cell)."""
        return noise_profile.nearness(halve(frames[:, 0], SCALES).flatten(1), BRIGHTNESSES).mT

    def forward(self, frames: Tensor, change: Tensor | None) -> Prediction:
        """Read (batch, 3, height, width) patches.

        `change` is their difference from the frame before, once aligned, if there is one.
        """
        fine, middle, coarse = _shapes(frames, change)
        features = energies(frames, change)
        features[:, -3:-1].clamp_(-2, 2)
        with low_precision(frames):
            shapes = self.middle(torch.cat([self.fine(fine), middle], 1))
        hidden = self.read(torch.cat([shapes.to(frames.dtype), coarse, features], 1))
        with low_precision(frames):
            around = self.around(hidden)
        attention, values = self.cells(hidden + around).flatten(2).tensor_split([HEADS], 1)
        membership = self.membership(frames)
        by_row = (attention[:, None] + (membership[:, :, None] + 1e-6).log()).softmax(3)
        local = (by_row @ values[:, None].mT).flatten(2)
        whole = (attention.softmax(2) @ values.mT).flatten(1)[:, None].expand_as(local)
        share = membership.mean(2, keepdim=True).sqrt()
        row = torch.linspace(-1, 1, BRIGHTNESSES).to(share)[:, None].expand_as(share)
        estimates, log_scale = self.verdict(torch.cat([local, whole, share, row], 2)).chunk(2, 2)
        return Prediction(
            2 * estimates + 1, log_scale.clamp(-3, 2), self.evidence(whole[:, 0])[:, 0]
        )

    def pool(self, frames: Tensor, change: Tensor | None) -> tuple[Tensor, float]:
        """Estimate one profile from all the patches of a scene, and the chance that it is noise."""
        found, shares = self(frames, change), self.membership(frames).mean(2, keepdim=True)
        colour_photo = change is None and bool(frames[:, 1:].abs().max() > 1)
        return _profile(found, shares), _chance(found, shares, colour_photo)


def _profile(found: Prediction, shares: Tensor) -> Tensor:
    """Take the patches' weighted median. `shares` say how much of each has each brightness."""
    errors = found.log_scale.exp()
    weights = shares / (errors.square() + Pooling.usual_error**2)
    excess = (shares * errors).sum(1).mean() - Pooling.usual_error
    margin = (Pooling.margin * excess).clamp(0, Pooling.most_margin)
    rows = quantile(found.logs, weights, 0.5).T + margin
    steps = torch.eye(BRIGHTNESSES).to(rows).diff(dim=0)
    trust = weights.mean(0).T + 1e-6
    equations = torch.diag_embed(trust) + Pooling.smoothness * steps.T @ steps
    return torch.linalg.solve(equations, trust * rows).T.exp()


def _chance(found: Prediction, shares: Tensor, colour_photo: bool) -> float:
    """Turn the patches' evidence into the probability that their scene has noise."""
    amount = float(noise_profile.deviation((shares * found.logs.exp()).sum(1)).median())
    needed = Pooling.photo_evidence if colour_photo else Pooling.evidence
    needed += Pooling.evidence_growth * math.log(max(1, amount / Pooling.faint_noise))
    return float((Pooling.witnesses * (found.evidence.mean() - needed)).sigmoid())


def laplace_loss(estimates: Tensor, log_scale: Tensor, truth: Tensor) -> Tensor:
    """The negative log-likelihood of each estimate, under Laplace errors of this log scale."""
    return (estimates - truth).abs() * (-log_scale).exp() + log_scale


def quantile(values: Tensor, weights: Tensor, share: float) -> Tensor:
    """Take a weighted quantile along the first axis."""
    ordered, order = values.sort(0)
    mass = weights.expand_as(values).gather(0, order).cumsum(0)
    return ordered.gather(0, (mass < share * mass[-1:]).sum(0, keepdim=True))[0]


def _shapes(frames: Tensor, change: Tensor | None) -> list[Tensor]:
    """Take the details at each scale, divided by their RMS in each 8×8 cell."""
    moved = torch.zeros_like(frames) if change is None else change
    found = []
    for scale, both in enumerate(details(torch.cat([frames, moved], 1))):
        planes = both.flatten(1, 2)
        power = halve(planes[:, : _DETAILS // 2].square().mean(1, keepdim=True), SCALES - 1 - scale)
        size = functional.interpolate((power + 0.2).sqrt(), planes.shape[-2:])
        found.append(channels_last((planes / size).clamp(-8, 8)))
    return found


def energies(frames: Tensor, change: Tensor | None) -> Tensor:
    """Describe each 8×8 cell: its log energies, brightness and colour, and if it is alone."""
    moved = torch.zeros_like(frames) if change is None else change
    planes, luma = [], frames[:, :1]
    for scale, (spatial, temporal) in enumerate(zip(details(frames), details(moved), strict=True)):
        spatial, temporal = spatial.square(), temporal.square().mean(2)
        # Curvature beside slope tells a sharp edge from a strong one.
        around = functional.pad(luma, [1] * 4, mode="replicate")
        bends = [around[..., 1:-1, :].diff(2, 3), around[..., 1:-1].diff(2, 2)]
        bent = halve(torch.cat(bends, 1).square())
        parts = [spatial[:, 0], spatial[:, 1:].mean((1, 2))[:, None], bent]
        parts += [temporal[:, :1], temporal[:, 1:].mean(1, keepdim=True)]
        planes.append(halve(torch.cat(parts, 1), SCALES - 1 - scale))
        luma = 2 * halve(luma)
    energies = (torch.cat(planes, 1) + 0.05).log() / 3 - 1
    means = halve(frames, SCALES) / 128
    alone = torch.full_like(means[:, :1], change is None)
    return torch.cat([energies, means[:, :1], means[:, 1:].norm(dim=1, keepdim=True), alone], 1)
