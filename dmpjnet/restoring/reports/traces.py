"""Draw a part of one sensor's readings beside what was made of them."""

import numpy as np
from matplotlib import dates
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from dmpjnet.restoring.networks.series.refiner import REACH
from dmpjnet.restoring.pipeline.series.state import Event, State
from dmpjnet.restoring.rules.flags import ABSENT, FAULTS, UNTRUE, Flag

_TRACE_STEPS, _LEAST_CONTEXT = 600, 50
_DWARFED = 30  # times its range; beside a larger event the true readings need a panel of their own
#: Where several share a pixel, the last one shows. The colours are Okabe and Ito's.
LEGEND = {
    "as read": (0, "#ffffff"),
    "denoised": (Flag.NOISE, "#e3e7ec"),
    "left empty or as typed": (Flag.UNFILLED | Flag.TEXT, "#777777"),
    "gap": (Flag.GAP, "#56b4e9"),
    "guess": (Flag.GUESS, "#f0e442"),
    "code or out of bounds": (Flag.CODE | Flag.BOUNDS, "#0072b2"),
    "stuck": (Flag.STUCK, "#009e73"),
    "dropout": (Flag.DROPOUT, "#cc79a7"),
    "offset": (Flag.OFFSET, "#e69f00"),
    "spike": (Flag.SPIKE, "#d55e00"),
    "suspect, kept": (Flag.SUSPECT, "#000000"),
}
_RESULT = "#08519c"


def classes_of(flags: np.ndarray) -> np.ndarray:
    """Return each cell's place in `LEGEND`."""
    classes = np.zeros(len(flags), np.uint8)
    for index, (bits, _) in enumerate(LEGEND.values()):
        classes[flags & bits != 0] = index
    unfilled = list(LEGEND).index("left empty or as typed")
    return np.where(flags & Flag.UNFILLED, np.uint8(unfilled), classes)


def draw_sensor(state: State, node: int) -> Figure:
    """Draw the part in which most was done, on the scale of the result."""
    flags = state.flags[:, node]
    weight = 5.0 * (flags & FAULTS != 0) + (flags & ABSENT != 0) + 0.1 * (flags & Flag.NOISE != 0)
    segments = (s for s in state.clock.segments if np.isfinite(state.values[s, node]).any())
    segment = max(segments, key=lambda steps: weight[steps].sum(), default=slice(0, len(flags)))
    length = min(len(weight[segment]), _TRACE_STEPS)
    # Tapered, so that a lone fault lands in the middle and not at the edge.
    start = (
        segment.start + np.convolve(weight[segment], np.hanning(length + 2)[1:-1], "valid").argmax()
    )
    figure = Figure((10, 1.9), layout="constrained")
    _draw_result(figure.subplots(), state, node, slice(start, start + length))
    return figure


def draw_event(state: State, event: Event, beside: int | None) -> Figure:
    """Draw an event with all its readings in view, and under it the sensor `beside`."""
    segment = next(s for s in state.clock.segments if event.start < s.stop)
    context = max(_LEAST_CONTEXT, event.stop - event.start)
    end = max(event.stop, min(segment.stop, event.stop + context))
    steps = slice(max(segment.start, event.start - context), end)
    after, flags = _result(state, event.node, steps), state.flags[steps, event.node]
    span = np.ptp(after[np.isfinite(after)]) if np.isfinite(after).any() else np.inf
    dwarfed = bool(abs(event.size) > _DWARFED * span)
    heights = [1.7, *[1.1] * dwarfed, *[0.9] * (beside is not None)]
    figure = Figure((10, sum(heights) + 0.3), layout="constrained")
    panels = figure.subplots(len(heights), sharex=True, height_ratios=heights, squeeze=False)[:, 0]
    times, before = _times(state, steps), _readings(state, event.node, steps)
    panels[0].plot(times, before, ".-", color="0.6", markersize=3, linewidth=0.6)
    panels[0].plot(times, after, color=_RESULT, linewidth=1)
    _mark(panels[0], times, before, flags & np.uint16(FAULTS | Flag.SUSPECT), "o")
    if dwarfed:
        _draw_result(panels[1], state, event.node, steps)
    if beside is not None:
        panels[-1].plot(times, _readings(state, beside, steps), color="0.35", linewidth=0.8)
    ends = times[[event.start - steps.start, event.stop - 1 - steps.start]]
    for axes in panels:
        axes.axvspan(*ends, color="#fdf0d5", linewidth=4, zorder=0)
        _style(axes, state)
    return figure


def _draw_result(axes: Axes, state: State, node: int, steps: slice) -> None:
    times, before, flags = _times(state, steps), state.values[steps, node], state.flags[steps, node]
    after, reach = _result(state, node, steps), REACH * state.error[steps, node]
    axes.fill_between(times, after - reach, after + reach, color="#9ecae1", lw=0)
    axes.plot(times, np.where(flags & UNTRUE, np.nan, before), ".", color="0.55", markersize=3)
    axes.plot(times, after, color=_RESULT, linewidth=1)
    low, high = axes.set_ylim(*axes.get_ylim())
    before, inset = np.nan_to_num(before, nan=low), 0.03 * (high - low)
    heights, flags = before.clip(low + inset, high - inset), flags & np.uint16(UNTRUE)
    for marker, at in (("^", before > high), ("v", before < low)):
        _mark(axes, times, heights, flags * at, marker)
    _mark(axes, times, heights, flags * ((low <= before) & (before <= high)), "x")
    _style(axes, state)


def _mark(axes: Axes, times: np.ndarray, y: np.ndarray, flags: np.ndarray, marker: str) -> None:
    classes = classes_of(flags)
    for index, (_, colour) in enumerate(LEGEND.values()):
        if index and (at := classes == index).any():
            axes.plot(times[at], y[at], marker, color=colour, markersize=3.5)


def _readings(state: State, node: int, steps: slice) -> np.ndarray:
    return np.where(state.flags[steps, node] & Flag.CODE, np.nan, state.values[steps, node])


def _result(state: State, node: int, steps: slice) -> np.ndarray:
    return np.where(state.flags[steps, node] & Flag.UNFILLED, np.nan, state.restored[steps, node])


def _times(state: State, steps: slice) -> np.ndarray:
    """Return the steps' times as the file's own clock shows them."""
    times, (_, dated, offset) = state.clock.times[steps], state.clock.instants
    return (1000 * (times + (offset or 0))).astype("datetime64[ms]") if dated else times


def _style(axes: Axes, state: State) -> None:
    if state.clock.instants.dated:
        axes.xaxis.set_major_locator(locator := dates.AutoDateLocator(minticks=3))
        axes.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))
    axes.margins(x=0.005)
    axes.spines[["top", "right"]].set_visible(False)
