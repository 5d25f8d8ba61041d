"""Where the first design differs: its estimator reads energies alone, and it has one U-Net."""

import torch
from torch import Tensor, nn

from dmpjnet.resampling import blur, enlarge, halve, shrink
from dmpjnet.restoring.networks.video import noise_estimator, noise_profile
from dmpjnet.restoring.networks.video.denoiser import MAPS, Denoiser
from dmpjnet.restoring.networks.video.first.fusion import Fusion
from dmpjnet.restoring.networks.video.fusion import Fused
from dmpjnet.restoring.networks.video.noise_profile import SCALES, deviation, nearness
from dmpjnet.restoring.networks.video.unet import STRIDE, UNet, channels_last

_BRIGHTNESSES = 5  # rows of its profiles, evenly spaced from black to white
_WIDTH = 32


class NoiseEstimator(nn.Module):
    """It gives a patch one estimate for all brightnesses, and no evidence."""

    def __init__(self) -> None:
        super().__init__()
        self.cells = nn.Sequential(
            nn.Conv2d(noise_estimator.ENERGIES, _WIDTH, 1),
            nn.ReLU(),
            nn.Conv2d(_WIDTH, _WIDTH, 3, padding=1, padding_mode="replicate"),
            nn.ReLU(),
            nn.Conv2d(_WIDTH, _WIDTH + noise_estimator.HEADS, 1),
        )
        self.verdict = nn.Sequential(
            nn.Linear(noise_estimator.HEADS * _WIDTH, 2 * _WIDTH),
            nn.ReLU(),
            nn.Linear(2 * _WIDTH, 4 * SCALES),
        )

    def membership(self, frames: Tensor) -> Tensor:
        """Every 8×8 cell counts towards the one row."""
        return torch.ones_like(halve(frames[:, :1], SCALES).flatten(2))

    def forward(self, frames: Tensor, change: Tensor | None) -> noise_estimator.Prediction:
        hidden = self.cells(channels_last(noise_estimator.energies(frames, change))).flatten(2)
        attention, values = hidden.tensor_split([noise_estimator.HEADS], 1)
        pooled = (attention.softmax(2) @ values.mT).flatten(1)
        estimates, log_scale = self.verdict(pooled)[:, None].chunk(2, 2)
        return noise_estimator.Prediction(
            estimates, log_scale.clamp(-4, 2), frames.new_zeros(len(frames))
        )

    def pool(self, frames: Tensor, change: Tensor | None) -> tuple[Tensor, float]:
        """Estimate one profile from all the patches of a scene."""
        logs, log_scale = (x[:, 0] for x in self(frames, change)[:2])
        weights = (-log_scale).exp()
        overall, profile = noise_estimator.quantile(logs, weights, 0.5), []
        for near in nearness(frames[:, 0].mean((1, 2)), _BRIGHTNESSES, 1).T:
            local = noise_estimator.quantile(logs, weights * near[:, None], 0.5)
            trust = near.sum() / (near.sum() + 3 + len(logs) / 25)  # few patches lean on all
            profile.append(torch.lerp(overall, local, trust))
        return torch.stack(profile).exp(), 1.0


class FirstDenoiser(Denoiser):
    """The denoiser under `--options.design 1`."""

    def _build(self, width: int, spectral_views: int) -> None:
        self.gauge, self.fusion = NoiseEstimator(), Fusion()
        self.unet = UNet(9 + spectral_views, MAPS, 2, width)

    def _nearness(self, luma: Tensor, rows: int) -> Tensor:
        return nearness(blur(luma, 4.0), rows, 1)

    def _finish(self, noisy: Tensor, fused: Fused, levels: Tensor, alone: bool) -> Tensor:
        frames, size = fused.frames, (noisy.shape[-2], noisy.shape[-1])
        sigma, removed = enlarge(deviation(levels, 1), size), noisy - frames
        base = shrink(frames.detach(), (size[0] // STRIDE, size[1] // STRIDE), 0.7)
        views = [2 * (frames - enlarge(base, size)), removed / 2, fused.disagreement / 2]
        views += self._spectral_views(noisy, fused, sigma)
        brightness = enlarge(base[:, :1], (levels.shape[-2], levels.shape[-1])) / 128
        maps = [noise_profile.features(levels), fused.variance.log() / 2 + 0.5, brightness]
        correction, gains = self.unet(torch.cat(views, 1) / (2 * sigma + 6), torch.cat(maps, 1))
        put_back, lean = enlarge(gains, size).split(1, 1)
        mixed = put_back * removed + lean * fused.disagreement
        return frames + 0.5 * sigma * correction + 0.2 * mixed
