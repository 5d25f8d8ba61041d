"""Round new values to the types that the data is stored in, unless that would undo the repair."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import replace
from itertools import compress
from typing import NamedTuple

import numpy as np

from dmpjnet.errors import DmpjnetError, some
from dmpjnet.formats.columns import kinds
from dmpjnet.formats.containers.number_types import LARGEST_EXACT, TOO_LARGE, NumberType
from dmpjnet.formats.series.signal_file import SignalFile
from dmpjnet.formats.series.table_signals import TableSignal, TransposedTable
from dmpjnet.restoring.pipeline.series.stages import Plan
from dmpjnet.restoring.pipeline.series.state import State
from dmpjnet.restoring.rules.flags import Flag
from dmpjnet.restoring.settings import Cleaning

#: Denoising is undone if rounding moves its results by this share of what it moved the readings.
#: That is so for noise of under about two thirds of a count.
_UNDONE = 0.5
#: Denoising that moves a sensor by less than this share of the noise level has nothing to lose.
_IDLE = 0.1


class _Cells(NamedTuple):
    """The steps of one sensor that are stored in one type."""

    stored_as: NumberType
    node: int
    steps: slice = slice(None)


class _Loss(NamedTuple):
    """What a type would lose of some cells' changes.

    Attributes:
        squares: Over the denoised cells, the sums of the squared moves, rounding errors and noise.
    """

    of_digits: bool
    of_emptiness: bool
    squares: list[float]


def with_states_as_labels(settings: Cleaning, signal: SignalFile) -> Cleaning:
    """Return the settings under which an array of truth values or named states stays as it is."""
    states = signal.types and all(stored_as.states for stored_as in signal.types)
    return replace(settings, kind=[kinds.LABEL]) if states else settings


def round_to_types(state: State, signal: SignalFile, plan: Plan) -> None:
    """Round the new values of each coarse type, or under --floats mark the type as `widened`.

    Raises:
        DmpjnetError: If rounding would undo a repair, and floats are not allowed or not possible.
    """
    by_type = defaultdict[NumberType, list[_Cells]](list)
    for cells in _cells_of(signal):
        by_type[cells.stored_as].append(cells)
    for stored_as, parts in by_type.items():
        stored_as.widened = _is_to_widen(state, signal, plan, parts)
        for cells in parts if not stored_as.widened else ():
            _round(state, cells)
    if widened := [stored_as.name for stored_as in by_type if stored_as.widened]:
        state.notes.append(f"now float64: {some(widened)}")


def _cells_of(signal: SignalFile) -> Iterator[_Cells]:
    if not isinstance(signal, TableSignal):
        yield from (_Cells(x, node) for node, x in enumerate(signal.types) if x.is_coarse)
        return
    types: Mapping[int, NumberType] = signal.sheet.table.types
    for place, column in enumerate(signal.places):
        if not (stored_as := types.get(column)) or not stored_as.is_coarse:
            continue
        if isinstance(signal, TransposedTable):
            step = signal.timeline.slots[place]
            yield from (_Cells(stored_as, n, slice(step, step + 1)) for n in range(signal.nodes))
        else:  # the stations of a long table lie side by side
            nodes = range(place, signal.nodes, len(signal.roles.values))
            yield from (_Cells(stored_as, node) for node in nodes)


def _is_to_widen(state: State, signal: SignalFile, plan: Plan, parts: list[_Cells]) -> bool:
    """Tell whether the cells of one type become floats, and refuse if they must but may not."""
    settings, stored_as = plan.settings, parts[0].stored_as
    touched = [x for x in parts if state.changed[x.steps, x.node].any()]
    losses = [_loss(state, cells, signal.timeline.present(cells.node)) for cells in touched]
    # Denoising that nobody asked for is not worth a refusal, and does no harm once rounded.
    told = settings.sigma or settings.floats or plan.model
    asked = (told or state.sensors[cells.node].choice.kind for cells in touched)
    squares = np.reshape([loss.squares for loss in compress(losses, asked)], (-1, 3))
    if isinstance(signal, TransposedTable):  # one step of a sensor tells little by itself
        squares = squares.sum(0, keepdims=True)
    moves, rounding, noise = np.sqrt(squares.T)
    harm = ""
    if any(loss.of_emptiness for loss in losses):
        harm = "has no way to leave a cell empty"
    elif ((rounding > _UNDONE * moves) & (moves > _IDLE * noise)).any():
        harm = "is too coarse for the denoising, which rounding would undo"
    elif not (settings.floats and stored_as.is_whole and any(x.of_digits for x in losses)):
        return False
    large = any((np.abs(state.values[x.steps, x.node]) >= LARGEST_EXACT).any() for x in parts)
    obstacle = TOO_LARGE if large else stored_as.fixed
    if harm and (obstacle or not settings.floats):
        remedy = obstacle or "Add --floats (floats=True in Python), to have it written as float64"
        message = f"{stored_as.name} ({stored_as.label}) {harm}. {remedy}"
        if not settings.dry_run:
            raise DmpjnetError(f"{state.name}: {message}.")
        state.notes.append(f"warning: {message}")
    return settings.floats and not obstacle


def _loss(state: State, cells: _Cells, present: np.ndarray) -> _Loss:
    stored_as, node, steps = cells
    changed = state.changed[steps, node] & present[steps]
    old, new, flags = (x[steps, node][changed] for x in (state.values, state.restored, state.flags))
    rounding, denoised = np.nan_to_num(stored_as.nearest(new) - new), flags & Flag.NOISE != 0
    # A code that is not filled can stay, as it already says "no reading".
    emptied = np.isnan(new) & (flags & Flag.CODE == 0)
    sizes = new - old, rounding, np.full(len(new), state.sensors[node].noise)
    squares = [float(np.sum(x[denoised] ** 2)) for x in sizes]
    return _Loss(rounding.any(), emptied.any() and not stored_as.can_be_empty, squares)


def _round(state: State, cells: _Cells) -> None:
    stored_as, node, steps = cells
    if not (changed := state.changed[steps, node]).any():
        return
    old, exact, flags = (x[steps, node] for x in (state.values, state.restored, state.flags))
    choice = state.sensors[node].choice
    new = np.where(changed, stored_as.nearest(exact, choice.low, choice.high), exact)
    changed = changed & (new != old) & (stored_as.can_be_empty | ~np.isnan(new))
    error = np.hypot(state.error[steps, node], np.nan_to_num(new - exact))
    state.flags[steps, node] = np.where(changed, flags, flags & ~np.uint16(Flag.NOISE))
    state.restored[steps, node], state.changed[steps, node] = new, changed
    state.error[steps, node] = error
