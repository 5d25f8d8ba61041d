"""The `codes` and `roles` stages: which numbers are readings, and what each sensor measures."""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from dmpjnet.formats.columns import codes, kinds
from dmpjnet.formats.columns.thresholds import Angles, Codes, Order
from dmpjnet.restoring.pipeline.series.state import Sensor, State
from dmpjnet.restoring.rules import order, suspects
from dmpjnet.restoring.rules.flags import Flag

_MOST_LISTED = 6


def flag_codes(state: State) -> None:
    """Flag the numbers that stand for "no reading": the user's, or else those that are found."""
    reading, nodes = state.reading, range(len(state.sensors))
    given = set(reading.missing_numbers()) or None  # naming only words leaves numbers to be found
    if "none" in (str(mark).casefold() for mark in reading.missing or ()):
        given = set()
    found = [codes.find_codes(state.packed(n)[1]) if given is None else given for n in nodes]
    in_file = set().union(*found)
    for node, sensor in enumerate(state.sensors):
        steps, x = state.packed(node)
        for code in in_file | ({0.0} if reading.zeros_missing else set()):
            at = np.isclose(x, code, rtol=Codes.tolerance, atol=0)
            if at.any() and (code in (0, *found[node]) or codes.applies(code, x, in_file)):
                state.mark(node, steps[at], Flag.CODE)
                sensor.codes[code] = int(at.sum())
                if given is None and code and not codes.is_customary(code):
                    sensor.warnings.append(f"{code:.7g} is taken for no reading (see --missing)")


def code_notes(sensors: Sequence[Sensor]) -> list[str]:
    """Return a line on the missing-value codes that were met, if any were."""
    counts = sum((sensor.codes for sensor in sensors), Counter[float]()).most_common(_MOST_LISTED)
    listing = ", ".join(f"{code:.7g} ({count:,})" for code, count in counts)
    return [f"codes for no reading: {listing} (see --missing)"] if counts else []


def assign_roles(state: State) -> None:
    """Settle each sensor's kind, and flag the readings outside its bounds."""
    for node, sensor in enumerate(state.sensors):
        steps, x = state.packed(node)
        outside = (x < sensor.choice.low) | (x > sensor.choice.high)
        sensor.kind = _kind(sensor, x[~outside], state.named)
        if sensor.kind == kinds.ANGLE:
            in_radians = np.abs(x[~outside]).max() <= kinds.RADIANS * Angles.rounding
            sensor.turn = kinds.RADIANS if in_radians else kinds.DEGREES
            outside |= np.abs(x) > Angles.rounding * sensor.turn
        if sensor.kind == kinds.LABEL:  # none of its cells is changed
            state.flags[:, node], sensor.codes, sensor.warnings = 0, Counter(), []
        elif outside.any():
            state.mark(node, steps[outside], Flag.BOUNDS)
    name_amounts(state)


def has_no_order(state: State) -> bool:
    """Tell whether a table lists cases, such as patients, and is no series."""
    if not state.named or state.clock.timed:
        return False
    nodes = [n for n, s in enumerate(state.sensors) if s.kind not in (kinds.LABEL, kinds.EMPTY)]
    columns = [state.readings(node, Order.rows) for node in nodes[: Order.columns]]
    return len(columns) > 1 and order.is_unordered(np.stack(columns))


def name_amounts(state: State) -> None:
    """Tell counts, intermittent and continuous sensors apart. Faults can hide which one it is."""
    for node, sensor in enumerate(state.sensors):
        if not sensor.choice.kind and sensor.kind in kinds.AMOUNTS:
            sensor.kind = kinds.kind_of_amount(state.packed(node)[1])


def _kind(sensor: Sensor, x: np.ndarray, named: bool) -> str:
    choice = sensor.choice
    if choice.listed is False or choice.kind == kinds.LABEL:
        return kinds.LABEL
    if not len(x):
        return kinds.EMPTY
    if choice.kind:
        return choice.kind
    if named and not choice.listed and kinds.is_label(x, sensor.column):
        # A probe that has died has few values too.
        live = np.delete(x, [k for run in suspects.idle_runs(x)[1] for k in range(*run)])
        if kinds.is_label(live, sensor.column):
            return kinds.LABEL
    if kinds.is_angle(x, sensor.column):
        return kinds.ANGLE
    return kinds.CUMULATIVE if kinds.is_cumulative(x) else kinds.CONTINUOUS
