"""What a sensor measures, told from its values first and its name second.

No rule depends on the units, but for those of angles.
"""

import re

import numpy as np
from scipy import ndimage

from dmpjnet.screening.runs import is_skewed, quantum

CONTINUOUS, COUNT, INTERMITTENT = "continuous", "count", "intermittent"
CUMULATIVE, ANGLE, LABEL, EMPTY = "cumulative", "angle", "label", "empty"

_LABEL_WORDS = {
    *("flag", "flags", "qc", "qa", "q", "qf", "qn", "qual", "quality", "qualifier", "status"),
    *("state", "code", "mode", "valid", "suspect", "class", "type", "category", "id", "alarm"),
    *("qualität", "qualitaet", "qualité", "calidad", "qualidade", "kwaliteit", "estado", "etat"),
}
_PLACE_WORDS = {"lat", "latitude", "lon", "lng", "longitude", "id", "record", "serial"}
_ANGLE_WORDS = re.compile(r"dir|richt|riktn|retning|heading|bearing|azimut|rumbo|风向|風向|напр")
_ANGLE_NAMES = {"wd", "dd", "wdr", "dv", "drct"}


def _words(name: str) -> set[str]:
    return set(re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower()))


def is_label(x: np.ndarray, name: str) -> bool:
    """Whether a named column holds codes, a clock or a counter, and no measurement."""
    levels, words = np.unique(x), _words(name)
    if len(levels) == 1 or (words and words <= _PLACE_WORDS):
        return True
    if (levels != np.round(levels)).any():
        return False
    if (words & _LABEL_WORDS and len(levels) <= 40) or _is_clock(x):
        return True
    if len(x) < 10 * len(levels) or len(levels) > 10:
        return False
    # Counts and coarse readings use every value in their range, and codes do not.
    step = np.gcd.reduce(np.diff(levels).astype(np.int64))
    return len(levels) <= 3 or len(levels) < 0.6 * (np.ptp(levels) / step + 1)


def _is_clock(x: np.ndarray) -> bool:
    """Whether whole numbers tick up evenly, perhaps to start again, as hours and row numbers do."""
    ticks = np.flatnonzero(np.diff(x))
    changes = np.diff(x)[ticks]
    rises = changes[changes > 0]
    if len(rises) < 4:
        return False
    waits = np.diff(ticks)
    steady = np.abs(waits - np.median(waits)) <= 0.12 * np.median(waits)
    restarts = x[ticks[changes < 0] + 1] == x.min()
    return bool(
        (rises == np.median(rises)).mean() > 0.9
        and steady.mean() > 0.9
        and restarts.sum() >= 0.8 * len(restarts)
    )


def is_angle(x: np.ndarray, name: str) -> bool:
    """Whether the readings are directions, in degrees or radians."""
    low, high = np.quantile(x, [0.01, 0.99])
    named = bool(_ANGLE_WORDS.search(name.lower()) or _words(name) & _ANGLE_NAMES)
    for turn in (360.0, 2 * np.pi):
        start = -turn / 2 if low < 0 else 0
        if low < start * 1.001 or high > (start + turn) * 1.001 or np.ptp(x) < turn / 2:
            continue
        jumps = np.abs(np.diff(x)) / turn
        # A direction crosses north far more often than it turns right round.
        across, about = (np.sum(np.abs(jumps - middle) <= 0.1) for middle in (0.9, 0.5))
        near_both_ends = x.min() < start + 0.06 * turn and x.max() > start + 0.94 * turn
        if near_both_ends and across >= 3 and across > about and high - low > 0.8 * turn:
            return True
        if named and turn == 360 and not _words(name) & {"direct", "directa", "directe"}:
            return True
    return False


def is_cumulative(x: np.ndarray) -> bool:
    """Whether the readings only rise, but for faults and the odd reset."""
    x = x[x != 0]
    changes = np.diff(x)
    rises = np.sum(changes > 0)
    if rises < 8 or np.sum(changes < 0) > 0.1 * rises:
        return False
    changes = np.diff(ndimage.median_filter(x, 3, mode="nearest"))
    falls = -changes[changes < 0]
    if not len(falls):
        return True
    # A tank that fills slowly and drains over a few steps is no meter.
    sudden = np.sum((changes[1:] < 0) & (changes[:-1] < 0)) <= 0.2 * len(falls)
    return bool(len(falls) <= 0.05 * rises + 1 and sudden)


def kind_of_amount(x: np.ndarray) -> str:
    """Intermittent, a count or continuous, for readings without faults."""
    zeros, step = np.mean(x == 0), quantum(x)
    if step and x.min() >= 0:
        low, middle = np.quantile(x, [0.05, 0.5]) / step
        coarse = low < 5.5 and middle < 300.5
        if coarse and (step >= 1 - 1e-9 or zeros < 0.1):
            return COUNT
    if zeros >= 0.1 and (x.min() >= 0 or zeros >= 0.3):
        return INTERMITTENT
    return INTERMITTENT if zeros >= 0.02 and x.min() >= 0 and is_skewed(x) else CONTINUOUS
