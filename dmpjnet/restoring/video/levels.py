"""Bring an instrument's levels into the range that the models know."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from dmpjnet.formats.video.frames import Track

_FAR_BEYOND = 600
_HEADROOM = 255  # what lies further beyond black or white, as a hot pixel does, passes unseen


@dataclass(frozen=True)
class Levels:
    """The value that a model sees as black, and the size of one of its 255 steps."""

    black: float = 0.0
    step: float = 1.0

    @classmethod
    def of(cls, track: Track) -> "Levels":
        """The levels that spread a track, bar its rarest values, from black to white."""
        low, high, least, most = np.inf, -np.inf, np.inf, -np.inf
        for frame in () if track.displayed else track.frames():
            if (known := frame[np.isfinite(frame)]).size:
                ends = np.quantile(known, [0, 0.001, 0.999, 1])
                least, low = min(least, ends[0]), min(low, ends[1])
                high, most = max(high, ends[2]), max(most, ends[3])
        if most <= least or (least >= 0 and most <= 255 and high - low > 128):
            return cls()
        return cls(low, ((high - low) or (most - least)) / 255)

    @classmethod
    def of_array(cls, frames: np.ndarray, sigma: float | None) -> "Levels":
        """An array is on a 0-255 scale, unless it is plainly on one of 0 to 1, or far beyond."""
        high = np.quantile(np.abs(frames[:: max(1, len(frames) // 8)]), 0.99)
        if high > _FAR_BEYOND:
            return cls.of(Track(partial(iter, frames), displayed=False))
        fractions = 0 < high < 2 and (sigma or 0) < 1 and (frames != frames.round()).any()
        return cls(step=1 / 255) if fractions else cls()

    def shown(self, frame: np.ndarray) -> np.ndarray:
        """A frame as the model is to see it."""
        known = np.isfinite(frame)
        filled = frame if known.all() else np.where(known, frame, _middle(frame[known]))
        scaled = (filled - self.black) / self.step
        return np.clip(scaled, -_HEADROOM, 255 + _HEADROOM).astype(np.float32)


def _middle(values: np.ndarray) -> float:
    return float(np.median(values)) if values.size else 0.0
