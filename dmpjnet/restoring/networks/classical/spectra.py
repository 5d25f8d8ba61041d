"""Small spectral helpers."""

from functools import lru_cache

import numpy as np
from scipy import fft, ndimage

_WIDE = 5.0  # steps; from this width on, a Gaussian filter is quicker through the DCT


def smoothed(x: np.ndarray, width: float, truncate: float = 4.0) -> np.ndarray:
    """Filter the last axis as `scipy.ndimage.gaussian_filter1d` does."""
    if width < _WIDE:
        return ndimage.gaussian_filter1d(x, width, truncate=truncate)
    gains = _gaussian_gains(x.shape[-1], width, truncate)
    return fft.idct(fft.dct(x) * gains.astype(x.dtype), overwrite_x=True)


@lru_cache(maxsize=32)
def _gaussian_gains(length: int, width: float, truncate: float) -> np.ndarray:
    # The DCT diagonalises a symmetric filter with mirrored ends, so one impulse gives its gains.
    impulse = np.eye(1, length)[0]
    return fft.dct(ndimage.gaussian_filter1d(impulse, width, truncate=truncate)) / fft.dct(impulse)


def smooth_spectrum(energy: np.ndarray, width: float = 0.15) -> np.ndarray:
    """Average along the last axis over bands that widen with frequency, as spectra flatten."""
    length = energy.shape[-1]
    frequencies = np.arange(length)
    reach = np.maximum(2, width * frequencies).astype(int)
    low, high = np.maximum(frequencies - reach, 0), np.minimum(frequencies + reach + 1, length)
    # Summed from the top, where values are small, so that they are not lost beside large ones.
    above = np.pad(energy[..., ::-1].cumsum(-1)[..., ::-1], [(0, 0)] * (energy.ndim - 1) + [(0, 1)])
    return (above[..., low] - above[..., high]) / (high - low)


def principal_axes(samples: np.ndarray) -> np.ndarray:
    """Return the left singular vectors, strongest first."""
    if samples.shape[0] > samples.shape[1]:
        return np.linalg.svd(samples, full_matrices=False)[0]
    return np.linalg.eigh(samples @ samples.T)[1][:, ::-1]
