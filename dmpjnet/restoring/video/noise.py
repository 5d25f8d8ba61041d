"""Estimate the noise of a video."""

import numpy as np
from scipy import ndimage


def video_noise(frames: np.ndarray) -> float:
    """The noise deviation of (frame, height, width, channel) video on a 0-255 scale."""
    detail = np.diff(np.diff(frames, 2, axis=1), 2, axis=2) / 6
    if len(frames) > 1:
        detail = np.diff(detail, axis=0) / np.sqrt(2)  # texture that stands still cancels
    if not detail.size:
        return 0.0
    # Near black and white, clipping hides part of the noise.
    brightness = ndimage.uniform_filter(frames, (1, 7, 7, 1))[: len(detail), 1:-1, 1:-1]
    midtones = np.abs(brightness - 127.5) < 45
    return float(np.median(np.abs(detail[midtones] if midtones.mean() > 0.02 else detail)) / 0.6745)
