"""Numbers that stand for "no reading"."""

import re

import numpy as np

from dmpjnet.screening.runs import step_size

# Rows of nines or eights, loggers' ±6999 and ±7999, and the ends of integer types.
_CUSTOMARY = re.compile(r"9{2,}(\.9+)?|9\.9{2,}|8{3,}(\.8+)?|[67]9{3}|9{2,}[0-8]|99\.999.*")
_TYPE_ENDS = {127, 128, 255, 32767, 32768, 65535, 2**31 - 1, 2**31, 2**32 - 1}
_ABSURD = 1e19  # NetCDF's default fill is 9.97e36, and climate models use 1e20
_CANDIDATES = 3  # at each end


def is_customary(value: float) -> bool:
    """Whether loggers and archives are known to write this for a missing reading."""
    size = abs(value)
    return size >= _ABSURD or size in _TYPE_ENDS or bool(_CUSTOMARY.fullmatch(f"{size:.7g}"))


def find_codes(x: np.ndarray) -> set[float]:
    """The codes among one sensor's readings: customary or repeated, and apart from the rest.

    A repeated positive value may be a machine at full power, so it must also be customary.
    """
    levels, counts = np.unique(x, return_counts=True)
    ends = {*range(min(_CANDIDATES, len(levels))), *range(len(levels))[-_CANDIDATES:]}
    candidates = {
        float(levels[i]): int(counts[i])
        for i in ends
        if is_customary(levels[i]) or (levels[i] < 0 and counts[i] >= 3 and i < _CANDIDATES)
    }
    rest = x[~np.isin(x, list(candidates))]
    if len(rest) < 3:
        return {v for v in candidates if is_customary(v) and (v <= -99 or v >= 9999)}
    low, high = np.quantile(rest, [0.005, 0.995], method="nearest")
    found = set()
    for value, count in candidates.items():
        beyond = max(low - value, value - high)
        if not is_customary(value):
            needed = 1.0
        elif value < 0:
            needed = 0.25
        else:  # 99 and 255 also happen
            needed = 0.5 if count >= 3 and value >= 360 else 3
        varied = high > low or is_customary(value)
        if (varied and beyond > needed * (high - low)) or _is_lone_negative(x, value, rest):
            found.add(value)
    return found


def _is_lone_negative(x: np.ndarray, value: float, rest: np.ndarray) -> bool:
    """Whether a value such as −1 stands among amounts that cannot be negative."""
    if value >= 0 or rest.min() < 0 or len(rest) < 30 or len(np.unique(rest)) < 4:
        return False
    counts = np.unique(rest, return_counts=True)[1]
    heaped_at_zero = rest.min() == 0 and counts[0] > 3 * counts[1]
    # A thermometer comes to −1 by way of 0 and 1; a code comes from anywhere.
    at = x == value
    beside = x[(np.roll(at, 1) | np.roll(at, -1)) & ~at]
    arrives_suddenly = np.median(beside) - value > 3 * step_size(rest, 0.5)
    return bool(heaped_at_zero or arrives_suddenly)


def applies(code: float, x: np.ndarray, codes: set[float]) -> bool:
    """Whether a code that another sensor showed is one here too: outside all true readings."""
    rest = x[~np.isin(x, list(codes))]
    if not len(rest):
        return True
    margin = 0.25 * np.ptp(np.quantile(rest, [0.005, 0.995]))
    return bool(code < rest.min() - margin or code > rest.max() + 2 * margin)
