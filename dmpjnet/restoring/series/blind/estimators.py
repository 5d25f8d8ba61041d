"""Simple estimates of a signal in white noise of unit variance, for SURE to weigh."""

from collections.abc import Iterator

import numpy as np
import torch
from scipy import fft, ndimage, signal

from dmpjnet.networks.series.shrinkage import bands, dct, idct, shrink_singular_values
from dmpjnet.restoring.series.blind.spectra import principal_axes, smooth_spectrum
from dmpjnet.windows import blend

_MOST_SEASONS, _PADDING = 4, 8


def terms(y: np.ndarray, neighbours: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
    """Terms (K, node, time) whose weighted sum estimates the signal less its node means.

    Also returns the weights to use where the data cannot tell: those that suited validation data.
    """
    centred = y - y.mean(1, keepdims=True)
    seasons = _seasons(centred)
    centred = centred - seasons
    weights, estimates = zip(*_estimates(centred), strict=True)
    base = np.tensordot(weights, np.array(estimates), 1)
    # Differences from the base are small, so their weights can be told apart.
    pairs = [(1.0, seasons), (1.0, base), *((0.0, estimate - base) for estimate in estimates)]
    pairs += _corrections(centred - base, neighbours)
    return np.array([term for _, term in pairs]), np.array([weight for weight, _ in pairs])


def _seasons(centred: np.ndarray) -> np.ndarray:
    """Steady oscillations, each fitted as one sinusoid and not as the bins it leaks into."""
    length = centred.shape[1]
    seasons, steps, reach = np.zeros_like(centred), np.arange(length), 10 * _PADDING
    for _ in range(_MOST_SEASONS if length > 100 else 0):
        rest = centred - seasons
        power = (np.abs(fft.rfft(rest, _PADDING * length)) ** 2).mean(0) / length
        peak = 2 * reach + power[2 * reach :].argmax()
        if power[peak] < (2.5 + 15 / len(rest)) * np.median(power[peak - reach : peak + reach]):
            break
        offset = 0.0
        if 2 * reach < peak < len(power) - 1:  # the vertex of a parabola through three bins
            before, top, after = power[peak - 1 : peak + 2]
            offset = (before - after) / (2 * (before - 2 * top + after))
        angles = 2 * np.pi * (peak + offset) / (_PADDING * length) * steps
        waves = np.linalg.qr(np.stack([np.cos(angles), np.sin(angles)], 1))[0]
        seasons += shrink_singular_values(torch.from_numpy(rest @ waves)).numpy() @ waves.T
    return seasons


def _estimates(centred: np.ndarray) -> Iterator[tuple[float, np.ndarray]]:
    spectrum = fft.dct(centred, norm="ortho")
    power = _temporal_power(spectrum)
    axes, trust = _components(spectrum, power / (power + 1))
    coefficients, scaled_axes = axes.T @ spectrum, axes * trust
    for weight, energy, threshold in (
        (0.1, smooth_spectrum(coefficients**2), 1.2),
        (0.2, ndimage.gaussian_filter(coefficients**2, 1), 2.0),  # narrow, for periodic signals
    ):
        yield weight, scaled_axes @ fft.idct(coefficients * _gain(energy, threshold), norm="ortho")
    for frame in (32, 128):
        yield 0.2, scaled_axes @ _short_time_shrinkage(axes.T @ centred, frame)
    strongest_first = np.argsort(-power)
    for edges in ((1 / 32, 1 / 8, 1 / 2), (1 / 64, 1 / 16, 1 / 4)):
        low_rank = np.empty_like(spectrum)
        sorted_spectrum = torch.from_numpy(spectrum[:, strongest_first])
        low_rank[:, strongest_first] = _low_rank_by_band(sorted_spectrum, edges).numpy()
        yield 0.1, fft.idct(low_rank, norm="ortho")

    def locally(windows: torch.Tensor) -> torch.Tensor:
        return idct(_low_rank_by_band(dct(windows.mT), (1 / 16, 1 / 4))).mT

    yield 0.1, blend(locally, torch.from_numpy(centred.T), 96, 32).numpy().T


def _corrections(
    residual: np.ndarray, neighbours: np.ndarray | None
) -> Iterator[tuple[float, np.ndarray]]:
    """What single sensors did that no shared pattern explains: most where it stands out."""
    yield 0.0, residual
    yield 0.0, residual * _share(ndimage.gaussian_filter1d(residual**2, 3.0))
    for width, weight in ((1.0, 0.0), (2.5, 0.05), (6.0, 0.1), (18.0, 0.2)):
        smooth = ndimage.gaussian_filter1d(residual, width)
        yield 0.0, smooth
        yield weight, smooth * _share(ndimage.gaussian_filter1d(smooth**2, 2 * width) * 3.5 * width)
        if neighbours is not None:
            yield 0.0, neighbours @ smooth


def _share(energy: np.ndarray) -> np.ndarray:
    return energy / (energy + 4)


def _gain(energy: np.ndarray, threshold: float) -> np.ndarray:
    return 1 - threshold / np.maximum(energy, threshold)


def _temporal_power(spectrum: np.ndarray) -> np.ndarray:
    """Signal power by frequency over all sensors: smoothed, but for peaks that are real."""
    energy, error = (spectrum**2).mean(0), np.sqrt(2 / len(spectrum))
    sharp = ndimage.uniform_filter1d(energy, 3) - 1
    broad = smooth_spectrum(np.minimum(energy, 1 + 4 * error)) - 1
    return np.where(sharp > np.sqrt(3) * error, sharp, np.maximum(broad, 0)) + 1e-6


def _components(spectrum: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Spatial patterns that stand out of the noise, and the share of each that is signal.

    Weighting the frequencies that hold signal finds weaker patterns than the plain covariance.
    The shares follow from the spiked covariance model.
    """
    axes = principal_axes(spectrum * np.sqrt(weights))
    observed = (axes.T @ spectrum) ** 2 @ weights / weights.sum()
    aspect = len(spectrum) * (weights**2).sum() / weights.sum() ** 2
    kept = max(1, np.sum(observed > (1 + np.sqrt(aspect)) ** 2))
    excess = np.maximum(observed[:kept], (1 + np.sqrt(aspect)) ** 2) - 1 - aspect
    strength = (excess + np.sqrt(np.maximum(excess**2 - 4 * aspect, 0))) / 2
    alignment = np.maximum(1 - aspect / strength**2, 0) / (1 + aspect / strength)
    return axes[:, :kept], strength * alignment / (excess + aspect)


def _short_time_shrinkage(traces: np.ndarray, frame: int) -> np.ndarray:
    length = traces.shape[1]
    frame = max(4, min(frame, length // 4 * 4))
    window = signal.get_window("hann", frame)
    transform = signal.ShortTimeFFT(window / np.linalg.norm(window), frame // 4, 1)
    spectra = transform.stft(traces, padding="even")
    energy = ndimage.gaussian_filter(np.abs(spectra) ** 2, (1, 0.7, 2), mode="mirror")
    return transform.istft(spectra * _gain(energy, 1.5), k1=length)


def _low_rank_by_band(spectrum: torch.Tensor, edges: tuple[float, ...]) -> torch.Tensor:
    cuts = bands(spectrum.shape[-1], edges)
    return torch.cat([shrink_singular_values(spectrum[..., band]) for band in cuts], -1)
