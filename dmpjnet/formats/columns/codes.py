"""Find the numbers that stand for "no reading". Each rule takes a sensor's values without gaps."""

import re

import numpy as np

from dmpjnet.formats.columns.runs import inner_range, runs_of, step_size
from dmpjnet.formats.columns.thresholds import Codes, NegativeCodes

# Rows of nines or eights, loggers' ±6999 and ±7999, and the ends of integer types.
_CUSTOMARY = re.compile(r"9{2,}(\.9+)?|9\.9{2,}|8{3,}(\.8+)?|[67]9{3}|9{2,}[0-8]|99\.999.*")
_BYTE_ENDS = {127, 128, 255}
# A wider register may count in tenths, hundredths or thousandths.
_WORD_ENDS = (32767, 32768, 65535, 2**31 - 1, 2**31, 2**32 - 1)
_TYPE_ENDS = _BYTE_ENDS | {end / 10**decimals for end in _WORD_ENDS for decimals in range(4)}


def is_customary(value: float) -> bool:
    """Tell whether loggers and archives are known to write this for a missing reading."""
    size = abs(value)
    return size >= Codes.huge or size in _TYPE_ENDS or bool(_CUSTOMARY.fullmatch(f"{size:.7g}"))


def find_codes(x: np.ndarray) -> set[float]:
    """Return the values that are customary or repeated, and lie apart from the rest.

    A repeated positive value may be a machine at full power, so it must also be customary. A
    negative one may be the floor of a price, so it must come often, and lie far out.
    """
    levels, counts = np.unique(x, return_counts=True)
    lowest = range(len(levels))[: Codes.candidates]
    highest = range(len(levels))[-Codes.candidates :]
    repeated = counts >= Codes.min_repeats
    candidates = {
        float(levels[i]): repeated[i]
        for i in (*lowest, *highest)
        if is_customary(levels[i]) or (levels[i] < 0 and repeated[i] and i in lowest)
    }
    rest = x[~np.isin(x, list(candidates))]
    if len(rest) < Codes.min_readings:
        customary = filter(is_customary, candidates)
        return {v for v in customary if not Codes.certain_below < v < Codes.certain_above}
    low, high = np.quantile(rest, [Codes.tail, 1 - Codes.tail], method="nearest")
    found = set()
    for value, repeats in candidates.items():
        if not is_customary(value):
            needed = Codes.distance_uncustomary if _is_common(x == value) else np.inf
        elif value < 0:
            needed = Codes.distance_negative
        else:
            large = repeats and value >= Codes.large
            needed = Codes.distance_large if large else Codes.distance_small
        judged = high > low or is_customary(value)
        apart = judged and max(low - value, value - high) > needed * (high - low)
        if apart or _is_lone_negative(x, value, rest):
            found.add(value)
    return found


def _is_common(at: np.ndarray) -> bool:
    return bool(at.sum() >= Codes.common_readings or len(runs_of(at)) >= Codes.common_runs)


def _is_lone_negative(x: np.ndarray, value: float, rest: np.ndarray) -> bool:
    """Tell whether a value such as −1 stands among amounts that cannot be negative."""
    if value >= 0 or rest.min() < 0 or len(rest) < NegativeCodes.min_readings:
        return False
    if len(counts := np.unique(rest, return_counts=True)[1]) < NegativeCodes.min_levels:
        return False
    if rest.min() == 0 and counts[0] > NegativeCodes.heap * counts[1]:
        return True
    at = x == value
    jump = np.median(x[(np.roll(at, 1) | np.roll(at, -1)) & ~at]) - value
    sudden = jump > NegativeCodes.min_jump * step_size(rest, 1 / 2)
    likely = value in NegativeCodes.customary and (_is_common(at) or not (rest % 1).any())
    return bool(sudden and (likely or is_customary(value)))


def applies(code: float, x: np.ndarray, codes: set[float]) -> bool:
    """Tell whether one of the file's `codes`, found in another sensor, is a code in `x` too."""
    rest = x[~np.isin(x, list(codes))]
    if not len(rest):
        return True
    if code < 0 <= rest.min() and _is_common(x == code):
        return True
    span = np.ptp(inner_range(rest, Codes.tail))
    low, high = rest.min() - Codes.shared_below * span, rest.max() + Codes.shared_above * span
    return not low <= code <= high
