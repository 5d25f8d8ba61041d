"""Small spectral helpers."""

import numpy as np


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
    """The left singular vectors, strongest first."""
    if samples.shape[0] > samples.shape[1]:
        return np.linalg.svd(samples, full_matrices=False)[0]
    return np.linalg.eigh(samples @ samples.T)[1][:, ::-1]
