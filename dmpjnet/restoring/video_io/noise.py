"""Estimate white noise in video, for the models that must be given its level."""

import numpy as np
from scipy import ndimage

_MIDTONES = 45  # levels from mid-grey; nearer to black and white, clipping hides part of the noise
_LEAST_MIDTONES = 0.02  # share of the pixels; with fewer, all pixels are used


def video_noise(frames: np.ndarray) -> float:
    """Estimate the noise deviation of (frame, height, width, channel) video on a 0-255 scale."""
    detail = np.diff(np.diff(frames, 2, axis=1), 2, axis=2) / 6
    if len(frames) > 1:
        detail = np.diff(detail, axis=0) / np.sqrt(2)  # texture that stands still cancels
    if not detail.size:
        return 0.0
    brightness = ndimage.uniform_filter(frames, (1, 7, 7, 1))[: len(detail), 1:-1, 1:-1]
    midtones = np.abs(brightness - 127.5) < _MIDTONES
    sample = detail[midtones] if midtones.mean() > _LEAST_MIDTONES else detail
    return float(np.median(np.abs(sample)) / 0.6745)  # the median of |x| for unit Gaussian noise
