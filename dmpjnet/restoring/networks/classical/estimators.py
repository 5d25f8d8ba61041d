"""Simple estimates of a signal in white noise of unit variance, for SURE to weigh."""

from collections.abc import Iterator

import numpy as np
import torch
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft, ndimage

from dmpjnet.networks.shrinkage import bands, dct, idct, shrink_singular_values
from dmpjnet.restoring.networks.classical.cycles import other_cycles
from dmpjnet.restoring.networks.classical.spectra import principal_axes, smooth_spectrum, smoothed
from dmpjnet.windows import blend

_MOST_SEASONS, _PADDING = 4, 8


def terms(
    y: np.ndarray, neighbours: np.ndarray | None, period: int
) -> tuple[list[np.ndarray], np.ndarray]:
    """Return (node, time) terms whose weighted sum estimates the signal less its node means.

    Also returns the weights to use where the data cannot tell: those that suited validation data.
    """
    centred = y - y.mean(1, keepdims=True)
    seasons = _seasons(centred)
    centred = centred - seasons
    weights, estimates = zip(*_estimates(centred), strict=True)
    base = np.tensordot(weights, estimates, 1)
    # Differences from the base are small, so their weights can be told apart.
    pairs = [(1.0, seasons), (1.0, base), *((0.0, estimate - base) for estimate in estimates)]
    pairs += _corrections(centred - base, neighbours)
    pairs += _habits(seasons + base, centred - base, period)
    return [term for _, term in pairs], np.array([weight for weight, _ in pairs])


def _seasons(centred: np.ndarray) -> np.ndarray:
    """Fit steady oscillations, each as one sinusoid and not as the bins that it leaks into."""
    length = centred.shape[1]
    seasons, steps, reach = np.zeros_like(centred), np.arange(length), 10 * _PADDING
    for _ in range(_MOST_SEASONS if length > 100 else 0):
        rest = centred - seasons
        # Padding the mean autocovariance gives what padding every sensor would, in less time.
        autocovariance = fft.irfft((np.abs(fft.rfft(rest, 2 * length)) ** 2).mean(0))[:length]
        power = 2 * fft.rfft(autocovariance, _PADDING * length).real - autocovariance[0]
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
    """Yield shrinkage estimates in the joint spectrum, each with its default weight."""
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
    """Yield parts of the residual, which may be signal that only one sensor has."""
    yield 0.0, residual
    yield 0.0, residual * _share(smoothed(residual**2, 3.0))
    for width, weight in ((1.0, 0.0), (2.5, 0.05), (6.0, 0.1), (18.0, 0.2)):
        smooth = smoothed(residual, width)
        yield 0.0, smooth
        yield weight, smooth * _share(smoothed(smooth**2, 2 * width) * 3.5 * width)
        if neighbours is not None:
            yield 0.0, neighbours @ smooth


def _habits(
    estimate: np.ndarray, residual: np.ndarray, period: int
) -> Iterator[tuple[float, np.ndarray]]:
    """Yield corrections for sensors that repeat their days, or vary more at high levels."""
    fast = estimate - smoothed(estimate, 3.0)
    slow = smoothed(residual, 8.0)
    sizes = estimate.std(1, keepdims=True)
    yield 0.0, fast
    for trait in (estimate / (2 * estimate.std() + 0.2), sizes / (sizes.mean() + 0.1) - 1):
        bounded = np.tanh(trait)
        yield from ((0.0, bounded * part) for part in (fast, slow))
    if period:
        every = np.ones((1, estimate.shape[1]), bool)
        usual = other_cycles(estimate, every, period) - estimate
        yield 0.2, usual
        yield -0.15, smoothed(usual, 8.0)
        yield 0.0, other_cycles(slow, every, period)


def _share(energy: np.ndarray) -> np.ndarray:
    return energy / (energy + 4)


def _gain(energy: np.ndarray, threshold: float) -> np.ndarray:
    return 1 - threshold / np.maximum(energy, threshold)


def _temporal_power(spectrum: np.ndarray) -> np.ndarray:
    """Return the signal power at each frequency, smoothed but for significant peaks."""
    energy, error = (spectrum**2).mean(0), np.sqrt(2 / len(spectrum))
    sharp = ndimage.uniform_filter1d(energy, 3) - 1
    broad = smooth_spectrum(np.minimum(energy, 1 + 4 * error)) - 1
    return np.where(sharp > np.sqrt(3) * error, sharp, np.maximum(broad, 0)) + 1e-6


def _components(spectrum: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the spatial patterns above the noise, and the share of each that is signal.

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
    hop = max(4, min(frame, length)) // 4
    window = np.hanning(4 * hop + 1)[:-1]
    window /= np.linalg.norm(window)
    # All frames at once: SciPy's short-time transform loops over them, which is slow.
    padded = np.pad(traces, ((0, 0), (3 * hop, 3 * hop + -length % hop)), "reflect")
    spectra = fft.rfft(sliding_window_view(padded, 4 * hop, 1)[:, ::hop] * window)
    energy = ndimage.gaussian_filter(spectra.real**2 + spectra.imag**2, (1, 2, 0.7), mode="mirror")
    quarters = np.split(fft.irfft(spectra * _gain(energy, 1.5)) * (hop * window), 4, axis=2)
    count = spectra.shape[1] - 3
    total = np.sum([quarter[:, 3 - k : 3 - k + count] for k, quarter in enumerate(quarters)], 0)
    return total.reshape(len(traces), -1)[:, :length]


def _low_rank_by_band(spectrum: torch.Tensor, edges: tuple[float, ...]) -> torch.Tensor:
    cuts = bands(spectrum.shape[-1], edges)
    return torch.cat([shrink_singular_values(spectrum[..., band]) for band in cuts], -1)
