"""Find what repeats itself in a (node, time) series, such as its days."""

import numpy as np
from scipy import fft


def period_of(x: np.ndarray) -> tuple[int, float]:
    """Return the lag at which the sensors repeat best, and its autocorrelation peak; or zeros."""
    length = x.shape[1]
    centred = x - x.mean(1, keepdims=True)
    power = np.abs(fft.rfft(centred / (centred.std(1, keepdims=True) + 1e-6), 2 * length)) ** 2
    alike = fft.irfft(power.mean(0))[: int(0.55 * length)]
    alike /= alike[0] + 1e-9
    rise = (alike - np.minimum.accumulate(alike))[:-1] * (alike[:-1] >= alike[1:])
    if len(rise) < 4 or rise.max() < 0.1:
        return 0, 0.0
    lag = int(np.argmax(rise >= 0.85 * rise.max()))
    while lag + 1 < len(alike) and alike[lag + 1] > alike[lag]:
        lag += 1
    return lag, float(rise.max())


def other_cycles(x: np.ndarray, known: np.ndarray, period: int) -> np.ndarray:
    """Average the known values at the same phase of other cycles, the near ones weighing most."""
    if not period:
        return np.zeros_like(x)
    cycles = np.arange(-(-x.shape[1] // period))
    distances = np.abs(cycles - cycles[:, None])
    weights = ((distances > 0) / (1 + distances / 3) ** 1.5).astype(x.dtype)
    padding = (0, 0), (0, len(cycles) * period - x.shape[1])
    total, count = (
        (weights @ np.pad(part, padding).reshape(len(part), -1, period)).reshape(len(part), -1)
        for part in (x * known, known.astype(x.dtype))
    )
    return (total / (count + 0.03))[:, : x.shape[1]]
