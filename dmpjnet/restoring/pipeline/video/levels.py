"""The `levels` stage: map pixel values to the networks' 0-255 scale, and map changes back."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dmpjnet.restoring.thresholds.video import Scaling


@dataclass(frozen=True)
class Levels:
    """A map between the data's units and the 0-255 scale. The default changes nothing.

    Attributes:
        black: The data's value that becomes 0.
        step: The size of one of the 255 levels, in the data's units.
        measured: Whether these were measured on the data. The map is then applied in float64,
            since a high black level would swallow small changes.
        knee: The map is linear near black, and becomes a square root at about so much above it,
            in the data's units. `step` is then the size of the lowest level.
        noise: The deviation, in levels, of the noise that the map was fitted to, if it was.
        usual: How far above black most of the data lie, in their units, if the map is bent.
    """

    black: float = 0.0
    step: float = 1.0
    measured: bool = False
    knee: float = np.inf
    noise: float = 0.0
    usual: float = 0.0

    @property
    def usual_step(self) -> float:
        """The size of a level at the `usual` brightness, in the data's units."""
        return self.step * (1 + self.usual / self.knee) ** 0.5

    @property
    def wide(self) -> bool:
        """Whether values may lie far beyond white, as they do on a scale that follows the noise."""
        return self.noise > 0

    @classmethod
    def measure(cls, frames: Iterable[np.ndarray]) -> "Levels":
        """Find the levels that spread an instrument's frames from black to white."""
        low, high, least, most = np.inf, -np.inf, np.inf, -np.inf
        for frame in frames:
            if (known := frame[np.isfinite(frame)]).size:
                ends = np.quantile(known, [0, Scaling.outliers, 1 - Scaling.outliers, 1])
                least, low = min(least, ends[0]), min(low, ends[1])
                high, most = max(high, ends[2]), max(most, ends[3])
        if most <= least or (least >= 0 and most <= 255 and high - low > Scaling.min_span):
            return cls()
        return cls(low, ((high - low) or (most - least)) / 255, measured=True)

    @classmethod
    def of_array(cls, frames: np.ndarray, sigma: float | None) -> "Levels":
        """Take an array to be on a 0-255 scale, unless it is plainly on 0-1 or far brighter."""
        sample = frames[:: max(1, len(frames) // Scaling.sampled_frames)]
        brightness = np.quantile(np.abs(sample), Scaling.bright_quantile)
        if brightness > Scaling.max_display:
            return cls.measure(frames)
        small = 0 < brightness < Scaling.max_fraction and (sigma or 0) < 1
        return cls(step=1 / 255) if small and (frames != frames.round()).any() else cls()

    def is_filled_by(self, frames: np.ndarray) -> bool:
        """Whether frames use this scale as a picture does: most of it, and not much more."""
        low, high = self.forward(np.quantile(frames, [Scaling.outliers, 1 - Scaling.outliers]))
        peak = self.forward(np.abs(frames).max())
        return bool(high - low > Scaling.min_span and low < 255 / 2 and peak < Scaling.max_display)

    def to_model(self, frame: np.ndarray | Tensor) -> Tensor:
        """Map a frame to float32 on the 0-255 scale. What is not finite becomes NaN."""
        frame = torch.as_tensor(frame)
        if not frame.sum().isfinite():  # quicker than asking each pixel
            frame = frame.where(frame.isfinite(), torch.nan)
        scaled = self.forward(frame.double() if self.measured else frame)
        room = Scaling.wide_headroom if self.wide else Scaling.headroom
        return scaled.clamp(-room, 255 + room).float()

    def forward(self, values: Any) -> Any:
        """Map values in the data's units to the 0-255 scale."""
        return values if self == Levels() else self.from_above_black(values - self.black)

    def from_above_black(self, light: Any) -> Any:
        """Map heights above black, in the data's units, to the 0-255 scale."""
        if self.knee == np.inf:
            return light / self.step
        return 2 * light / (1 + (1 + light.clip(0) / self.knee) ** 0.5) / self.step

    def above_black(self, scaled: Tensor) -> Tensor:
        """Invert `from_above_black`."""
        linear = scaled * self.step
        return linear + linear.clamp_min(0).square() / (4 * self.knee)

    def add(self, frame: np.ndarray | Tensor, change: Tensor, factor: float) -> Tensor:
        """Add `factor` times a change on the 0-255 scale to a frame in the data's units."""
        frame = torch.as_tensor(frame)
        if self.knee == np.inf:
            return (frame.double() if self.measured else frame).add(
                change, alpha=factor * self.step
            )
        scaled = self.to_model(frame).double()
        return frame + (self.above_black(scaled + factor * change) - self.above_black(scaled))
