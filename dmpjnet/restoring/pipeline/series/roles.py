"""The `codes` and `roles` stages: which numbers are readings, and what each sensor measures."""

import numpy as np

from dmpjnet.formats.columns import kinds
from dmpjnet.formats.columns.roles import locate_codes
from dmpjnet.formats.columns.thresholds import Order
from dmpjnet.restoring.pipeline.series.state import State
from dmpjnet.restoring.rules import order
from dmpjnet.restoring.rules.flags import Flag


def flag_codes(state: State) -> None:
    """Flag the numbers that stand for "no reading"."""
    found = locate_codes(state.sensors, lambda node: state.packed(node)[1], state.reading)
    for node, coded in enumerate(found):
        if coded.any():
            state.mark(node, state.packed(node)[0][coded], Flag.CODE)


def assign_roles(state: State) -> None:
    """Settle each sensor's kind, and flag the readings outside its bounds."""
    for node, sensor in enumerate(state.sensors):
        steps, x = state.packed(node)
        outside = sensor.settle(x, state.named)
        if sensor.kind == kinds.LABEL:  # none of its cells is changed
            state.flags[:, node] = 0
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
