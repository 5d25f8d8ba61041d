"""Tell what a sensor measures, from its values first and its name second.

Each rule takes the sensor's readings without gaps. Only that for angles depends on their units.
"""

import re

import numpy as np
from scipy import ndimage

from dmpjnet.formats.columns.runs import inner_range, is_skewed, quantum
from dmpjnet.formats.columns.thresholds import Amounts, Angles, Labels, Meters

CONTINUOUS, COUNT, INTERMITTENT = "continuous", "count", "intermittent"
CUMULATIVE, ANGLE, LABEL, EMPTY = "cumulative", "angle", "label", "empty"
#: The kinds that are measured on a line, and go up and down.
AMOUNTS = (CONTINUOUS, COUNT, INTERMITTENT)
DEGREES, RADIANS = 360.0, 2 * np.pi  # in a turn

_LABEL_WORDS = {
    *("flag", "flags", "qc", "qa", "q", "qf", "qn", "qual", "quality", "qualifier", "status"),
    *("state", "code", "mode", "valid", "suspect", "class", "type", "category", "id", "alarm"),
    *("qualität", "qualitaet", "qualité", "calidad", "qualidade", "kwaliteit", "estado", "etat"),
}
_LATITUDE_WORDS = {"lat", "latitude", "latitud", "breitengrad"}
_PLACE_WORDS = _LATITUDE_WORDS | {"lon", "lng", "longitude", "longitud", "längengrad"}
_NUMBERING_WORDS = {"id", "record", "serial"}
_ANGLE_WORDS = re.compile(r"dir|richt|riktn|retning|heading|bearing|azimut|rumbo|风向|風向|напр")
_ANGLE_NAMES = {"wd", "dd", "wdr", "dv", "drct"}


def _words(name: str) -> set[str]:
    return set(re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower()))


def is_named_label(name: str) -> bool:
    """Tell whether a column is named as a flag or a state is."""
    return bool(_words(name) & _LABEL_WORDS)


def is_label(x: np.ndarray, name: str) -> bool:
    """Tell whether a named column holds codes, a clock or a counter, and no measurement."""
    levels, words = np.unique(x), _words(name)
    if len(levels) == 1 or (words and words <= _NUMBERING_WORDS):
        return True
    if words and words <= _PLACE_WORDS and len(levels) <= Labels.max_levels:  # it stands still
        return True
    if (levels != np.round(levels)).any():
        return False
    if (is_named_label(name) and len(levels) <= Labels.max_named_levels) or _is_clock(x):
        return True
    if len(x) < Labels.min_repeats * len(levels) or len(levels) > Labels.max_levels:
        return False
    possible = np.ptp(levels) / np.gcd.reduce(np.diff(levels).astype(np.int64)) + 1
    return len(levels) <= Labels.certain_levels or len(levels) < Labels.max_coverage * possible


def _is_clock(x: np.ndarray) -> bool:
    """Tell whether whole numbers tick up evenly, perhaps to start again, as hours and rows do."""
    ticks = np.flatnonzero(np.diff(x))
    changes = np.diff(x)[ticks]
    rises = changes[changes > 0]
    if len(rises) < Labels.min_ticks:
        return False
    waits = np.diff(ticks)
    steady = np.abs(waits - np.median(waits)) <= Labels.tick_jitter * np.median(waits)
    regular = min(steady.mean(), np.mean(rises == np.median(rises))) > Labels.regular_ticks
    restarts = x[ticks[changes < 0] + 1] == x.min()
    return bool(regular and restarts.sum() >= Labels.restarts * len(restarts))


def is_position(name: str) -> bool:
    """Tell whether a column is named as a latitude or a longitude is."""
    return bool(_words(name) & _PLACE_WORDS) or _words(name) - {"gps", "deg"} == {"long"}


def _is_direction(name: str) -> bool:
    named = _ANGLE_WORDS.search(name.lower()) or _words(name) & _ANGLE_NAMES
    return bool(named and not _words(name) & {"direct", "directa", "directe"})


def limits(x: np.ndarray, name: str) -> tuple[float, float]:
    """Return the ends of a named angle's scale, if its readings keep to them."""
    scales: list[tuple[float, float]] = []
    if _words(name) & _LATITUDE_WORDS:
        scales = [(-DEGREES / 4, DEGREES / 4)]
    elif is_position(name) or _is_direction(name):
        scales = [(-DEGREES / 2, DEGREES / 2), (0, DEGREES)]
    return next((s for s in scales if s[0] <= x.min() and x.max() <= s[1]), (-np.inf, np.inf))


def is_angle(x: np.ndarray, name: str) -> bool:
    """Tell whether the readings are directions, in degrees or radians."""
    low, high = inner_range(x, Angles.tail)
    for turn in (DEGREES, RADIANS):
        first, last = (-turn / 2, turn / 2) if low < 0 else (0, turn)
        if low < first * Angles.rounding or high > last * Angles.rounding or np.ptp(x) < turn / 2:
            continue
        # A direction crosses north far more often than it turns right round.
        jumps = np.abs(np.diff(x)) / turn
        crossings = np.sum(np.abs(jumps - Angles.crossing) <= Angles.jump_width)
        half_turns = np.sum(np.abs(jumps - 1 / 2) <= Angles.jump_width)
        at_both_ends = max(x.min() - first, last - x.max()) < Angles.end_zone * turn
        all_round = at_both_ends and high - low > Angles.min_range * turn
        if all_round and crossings >= Angles.min_crossings and crossings > half_turns:
            return True
        if crossings and not half_turns and _crosses_smoothly(jumps, low < 0 or is_position(name)):
            return True
        if turn == DEGREES and _is_direction(name):
            return True
    return False


def _crosses_smoothly(jumps: np.ndarray, longitude: bool) -> bool:
    """Tell whether `jumps`, in turns, are those of a slow course across the end of its scale."""
    across = jumps > 1 / 2
    if across.all() or jumps.max() > Angles.rounding:
        return False
    large_step = inner_range(jumps[~across], Angles.tail)[1]
    # A long gap may hide the crossing. But on a scale from zero, that looks like a meter's reset.
    reach = np.inf if longitude else Angles.smooth_jump * large_step
    return bool(large_step <= Angles.smooth and (1 - jumps[across] <= reach).all())


def is_cumulative(x: np.ndarray) -> bool:
    """Tell whether the readings only rise, but for faults and the odd reset."""
    x = x[x != 0]
    rises = np.sum(np.diff(x) > 0)
    if rises < Meters.min_rises or np.sum(np.diff(x) < 0) > Meters.max_raw_falls * rises:
        return False
    falling = np.diff(ndimage.median_filter(x, Meters.smoothing, mode="nearest")) < 0
    sudden = np.sum(falling[1:] & falling[:-1]) <= Meters.max_gradual_falls * falling.sum()
    return bool(falling.sum() <= Meters.max_falls * rises + 1 and sudden)


def kind_of_amount(x: np.ndarray) -> str:
    """Tell a count, an intermittent amount and a continuous one apart, by faultless readings."""
    zeros, step, signed = np.mean(x == 0), quantum(x), x.min() < 0
    if step and not signed:
        low, middle = np.quantile(x, Amounts.tail) / step, np.median(x) / step
        coarse = low < Amounts.count_low and middle < Amounts.count_median
        # Rain also comes in whole tips of a bucket, but those are fractions among many zeros.
        if coarse and (step >= 1 - np.finfo(np.float32).eps or zeros < Amounts.zeros):
            return COUNT
    if zeros >= (Amounts.zeros_if_signed if signed else Amounts.zeros):
        return INTERMITTENT
    showery = zeros >= Amounts.zeros_if_skewed and not signed and is_skewed(x)
    return INTERMITTENT if showery else CONTINUOUS
