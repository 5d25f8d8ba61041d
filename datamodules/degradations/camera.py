"""Noise as cameras make it, for clips on a 0-255 scale."""

from dataclasses import dataclass

import torch
from torch import Tensor

from dmpjnet.metrics import PEAK
from dmpjnet.resampling import blur, enlarge


@dataclass(frozen=True)
class Camera:
    """Shot and read noise in linear light, spread over pixels and channels by the processing.

    Attributes:
        read: The share of the variance at mid-grey that does not depend on the light.
        mosaic: Whether each pixel measures one colour, and the others are interpolated.
        smear: How far the noise of brightness and of colour is smeared, in pixels.
        colour: The noise of colour over that of brightness.
        gains: The gain of each channel.
        lag: The correlation from frame to frame.
        banding: The share of the noise that is common to a row.
        sharpening: The strength of an unsharp mask on the noise of brightness.
        blotches: The coarse noise that is added, over the fine: for brightness and for colour.
        coring: Noise within so many deviations is suppressed, as a camera's own denoising does.
        toe: The share of white by which the tone curve lifts black, which calms the shadows.
        shoulder: How far the tone curve flattens the noise of highlights, from 0 to 1.
        drift: How far the noise varies across the frame, as the deviation of its log.
    """

    gamma: float = 2.2
    read: float = 0.1
    mosaic: bool = True
    smear: tuple[float, float] = (0.0, 0.8)
    colour: float = 1.0
    gains: tuple[float, ...] = (1.25, 0.8, 1.2)
    lag: float = 0.0
    banding: float = 0.0
    sharpening: float = 0.0
    blotches: tuple[float, float] = (0.0, 0.0)
    coring: float = 0.0
    toe: float = 0.0
    shoulder: float = 0.0
    drift: float = 0.0

    def __call__(self, clean: Tensor, generator: torch.Generator, sigma: float) -> Tensor:
        return self.record(clean.movedim(-1, 0), sigma, generator).movedim(0, -1)

    def record(self, clip: Tensor, sigma: float, random: torch.Generator) -> Tensor:
        """A (channel, time, height, width) clip with noise of deviation `sigma` at mid-grey."""
        white, middle = PEAK * (1 + self.toe), (0.5 + self.toe) / (1 + self.toe)
        light = ((clip + PEAK * self.toe) / white).clamp(1e-4, 1) ** self.gamma
        at_grey = sigma / white * self.gamma * middle ** (self.gamma - 1)
        deviation = at_grey * (self.read + (1 - self.read) * light / middle**self.gamma).sqrt()
        if self.shoulder:
            deviation = deviation * (1 - self.shoulder * light)
        noisy = torch.addcmul(light, deviation, self._field(clip.shape, random))
        return (white * noisy.clamp(1e-12, 1) ** (1 / self.gamma) - PEAK * self.toe).clamp_min(0)

    def _field(self, shape: torch.Size, random: torch.Generator) -> Tensor:
        """Noise of unit deviation, correlated over time, pixels and channels."""
        field = torch.randn(shape, generator=random)
        for step in range(1, shape[1] if self.lag else 0):
            innovation = (1 - self.lag**2) ** 0.5 * field[:, step]
            field[:, step] = self.lag * field[:, step - 1] + innovation
        if self.mosaic and len(field) == 3:
            field = _demosaiced(field[0])
        brightness = field.mean(0, keepdim=True)
        parts = zip((brightness, self.colour * (field - brightness)), self.smear, strict=True)
        luma, chroma = (blur(x, width) * (1 + 2 * width) if width else x for x, width in parts)
        field = self._processed(luma, chroma, random)
        field = field * torch.tensor(self.gains[: len(field)]).float().view(-1, 1, 1, 1)
        if self.banding:
            field += self.banding * field.std() * torch.randn(*shape[1:3], 1, generator=random)
        return field / field.std()

    def _processed(self, luma: Tensor, chroma: Tensor, random: torch.Generator) -> Tensor:
        """Join the noise of brightness and of colour, after the camera's own processing."""
        size = luma.shape[-2], luma.shape[-1]
        if self.coring:
            luma = luma - 0.8 * luma.clamp(-(limit := self.coring * luma.std()), limit)
        if self.sharpening:
            luma = torch.lerp(blur(luma, 1.0), luma, 1 + self.sharpening) / (
                1 + self.sharpening / 2
            )
        field = luma + chroma
        if any(self.blotches):
            coarse = blur(torch.randn(field.shape, generator=random), 3.0)
            coarse, (grey, coloured) = coarse * field.std() / coarse.std(), self.blotches
            field += coloured * coarse + (1.7 * grey - coloured) * coarse.mean(0, keepdim=True)
        if self.drift:
            field *= enlarge(self.drift * torch.randn(4, 4, generator=random), size).exp()
        return field


def _demosaiced(raw: Tensor) -> Tensor:
    """A Bayer mosaic's three colours, each interpolated from the pixels that measure it."""
    sites = torch.zeros(3, 1, *raw.shape[1:])
    sites[0, :, ::2, ::2] = sites[2, :, 1::2, 1::2] = 1
    sites[1] = 1 - sites[0] - sites[2]
    return torch.lerp(blur(raw * sites, 0.6) / blur(sites, 0.6), raw, sites)
