"""One page that shows what was done to a series. It needs no network, and runs no script."""

import base64
import io
from collections.abc import Callable
from importlib.resources import files
from typing import NamedTuple

import numpy as np
from jinja2 import Environment
from matplotlib.figure import Figure
from PIL import Image, ImageColor

from dmpjnet.reports.findings import Findings
from dmpjnet.screening.flags import ABSENT, FAULTS, UNTRUE, Flag

_MAP_SIDE, _NAMED_ROWS, _TRACES, _TRACE_STEPS, _TABLE_ROWS = 1000, 40, 8, 600, 40
#: Where several share a pixel, the last one shows. The colours are Okabe and Ito's.
_LEGEND = {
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
}


class Trace(NamedTuple):
    """One sensor's whole series."""

    before: np.ndarray
    after: np.ndarray
    error: np.ndarray
    flags: np.ndarray


def render(
    findings: Findings, flags: Callable[[int], np.ndarray], trace: Callable[[int], Trace]
) -> str:
    """The page's HTML. `flags` and `trace` give one sensor's at a time."""
    sensors = findings.sensors
    ranked = sorted(range(len(sensors)), key=lambda node: -sensors[node].change)
    traces = [(sensors[n], _draw(trace(n))) for n in ranked[:_TRACES] if sensors[n].change > 0]
    count = len(sensors)
    every = -(-count // _NAMED_ROWS)
    template = files(__package__).joinpath("page.html").read_text(encoding="utf-8")
    page = Environment(autoescape=True, trim_blocks=True).from_string(template)
    return page.render(
        findings=findings,
        table=findings.table(_TABLE_ROWS),
        legend={name: colour for name, (_, colour) in _LEGEND.items()},
        map=_flag_map(flags, len(sensors)),
        map_names=[(sensors[n].name, min(every, count - n)) for n in range(0, count, every)],
        steps=len(flags(0)),
        traces=traces,
    )


def _classes(flags: np.ndarray) -> np.ndarray:
    classes = np.zeros(len(flags), np.uint8)
    for index, (bits, _) in enumerate(_LEGEND.values()):
        classes[flags & bits != 0] = index
    unfilled = list(_LEGEND).index("left empty or as typed")
    return np.where(flags & Flag.UNFILLED, np.uint8(unfilled), classes)


def _flag_map(flags: Callable[[int], np.ndarray], nodes: int) -> str:
    steps = len(flags(0))
    width, height = min(steps, _MAP_SIDE), min(nodes, _MAP_SIDE)
    pixels = np.zeros((height, width), np.uint8)
    for node in range(nodes):
        row = np.maximum.reduceat(_classes(flags(node)), np.arange(width) * steps // width)
        pixels[node * height // nodes] = np.maximum(pixels[node * height // nodes], row)
    image = Image.fromarray(pixels)
    image.putpalette(b"".join(bytes(ImageColor.getrgb(colour)) for _, colour in _LEGEND.values()))
    image.save(picture := io.BytesIO(), "png")
    return base64.b64encode(picture.getvalue()).decode()


def _draw(trace: Trace) -> str:
    """The stretch in which most was done, on the scale of the true readings."""
    weight = 5.0 * (trace.flags & FAULTS != 0) + (trace.flags & ABSENT != 0)
    length = min(len(weight), _TRACE_STEPS)
    # Tapered, so that a lone fault lands in the middle and not at the edge.
    start = int(np.convolve(weight, np.hanning(length + 2)[1:-1], "valid").argmax())
    steps = np.arange(start, start + length)
    before, after, error, flags = (part[steps] for part in trace)
    true, after = flags & UNTRUE == 0, np.where(flags & Flag.UNFILLED, np.nan, after)
    figure = Figure((10, 1.9), layout="constrained")
    axes = figure.subplots()
    axes.fill_between(steps, after - 1.645 * error, after + 1.645 * error, color="#9ecae1", lw=0)
    axes.plot(steps, np.where(true, before, np.nan), ".", color="0.55", markersize=3)
    axes.plot(steps, after, color="#08306b", linewidth=1)
    low, high = axes.set_ylim(*axes.get_ylim())
    classes, inset = _classes(flags & ~np.uint16(Flag.GUESS)), 0.02 * (high - low)
    for index, (_, colour) in enumerate(_LEGEND.values()):
        at = (classes == index) & ~true
        heights = np.nan_to_num(before[at], nan=low).clip(low + inset, high - inset)
        axes.plot(steps[at], heights, "x", color=colour, markersize=4)
    axes.set_xlim(start - 1, start + length)
    axes.spines[["top", "right"]].set_visible(False)
    figure.savefig(picture := io.BytesIO(), format="png", dpi=110)
    return base64.b64encode(picture.getvalue()).decode()
