"""One page that shows what was done to a series. It needs no network, and runs no script."""

import base64
import io
from collections import Counter
from collections.abc import Callable
from importlib.resources import files
from typing import Any

import numpy as np
from jinja2 import Environment
from matplotlib.figure import Figure
from PIL import Image, ImageColor

from dmpjnet.formats.columns import kinds
from dmpjnet.restoring.pipeline.series.state import Event, State
from dmpjnet.restoring.reports.findings import Findings
from dmpjnet.restoring.reports.traces import LEGEND, classes_of, draw_event, draw_sensor

_MAP_SIDE, _NAMED_ROWS, _TRACES, _TABLE_ROWS = 1000, 40, 8, 40
_EVENTS, _ALIKE = 8, 2  # drawn in all, and of one kind before other kinds have had their turn


def render(findings: Findings, state: State, present: Callable[[int], np.ndarray]) -> str:
    """The page's HTML. `present` marks the steps at which the file has a cell for a sensor."""
    sensors, count, clock = findings.sensors, len(findings.sensors), state.clock
    ranked = sorted(range(count), key=lambda node: -sensors[node].change)[:_TRACES]
    every, last = -(-count // _NAMED_ROWS), len(state.values) - 1
    template = files(__package__).joinpath("page.html").read_text(encoding="utf-8")
    page = Environment(autoescape=True, trim_blocks=True).from_string(template)
    return page.render(
        findings=findings,
        table=findings.table(_TABLE_ROWS),
        legend={name: colour for name, (_, colour) in LEGEND.items()},
        map=_flag_map(lambda node: state.flags[:, node] * present(node), count),
        map_names=[(sensors[n].name, min(every, count - n)) for n in range(0, count, every)],
        times=[clock.label(step) for step in (0, last // 2, last)],
        event_count=len(state.events),
        events=[_described(state, event) for event in _largest(state)],
        traces=[(sensors[n], _encoded(draw_sensor(state, n))) for n in ranked if sensors[n].change],
    )


def _largest(state: State) -> list[Event]:
    """The events that stand out most, and first the largest of each sensor's each kind."""
    readings = ((node, state.packed(node)[1]) for node in {event.node for event in state.events})
    std = {node: (x.std() if len(x) else 0) or 1 for node, x in readings}

    def weight(event: Event) -> float:
        return np.nan_to_num(abs(event.size)) / std[event.node] * (event.stop - event.start) ** 0.5

    ranked, seen, turns = sorted(state.events, key=weight, reverse=True), Counter[object](), []
    for event in ranked:
        seen[kind := (event.node, event.reason, event.action)] += 1
        turns.append(seen[kind] > _ALIKE)
    return [ranked[k] for k in np.argsort(turns, kind="stable")[:_EVENTS]]


def _described(state: State, event: Event) -> dict[str, Any]:
    sensor, ends = state.sensors[event.node], (event.start, event.stop - 1)
    beside = _beside(state, event)
    return {
        "event": event,
        "sensor": sensor.name,
        "when": " to ".join(dict.fromkeys(map(state.clock.label, ends))),
        "done": {"keep": "kept", "mend": "mended", "empty": "emptied"}[event.action],
        "beside": None if beside is None else state.sensors[beside].name,
        "related": sensor.related is not None,
        "picture": _encoded(draw_event(state, event, beside)),
    }


def _beside(state: State, event: Event) -> int | None:
    """The sensor to draw under an event: a related one, or else another that has readings then."""
    if (related := state.sensors[event.node].related) is not None:
        return related
    others = sorted(range(len(state.sensors)), key=lambda node: abs(node - event.node))[1:]
    usable = (node for node in others if state.sensors[node].kind in kinds.AMOUNTS)
    run = slice(event.start, event.stop)
    return next((node for node in usable if np.isfinite(state.values[run, node]).any()), None)


def _encoded(picture: Figure) -> str:
    picture.savefig(png := io.BytesIO(), format="png", dpi=110)
    return base64.b64encode(png.getvalue()).decode()


def _flag_map(flags: Callable[[int], np.ndarray], nodes: int) -> str:
    steps = len(flags(0))
    width, height = min(steps, _MAP_SIDE), min(nodes, _MAP_SIDE)
    pixels = np.zeros((height, width), np.uint8)
    for node in range(nodes):
        row = np.maximum.reduceat(classes_of(flags(node)), np.arange(width) * steps // width)
        pixels[node * height // nodes] = np.maximum(pixels[node * height // nodes], row)
    image = Image.fromarray(pixels)
    image.putpalette(b"".join(bytes(ImageColor.getrgb(colour)) for _, colour in LEGEND.values()))
    image.save(picture := io.BytesIO(), "png")
    return base64.b64encode(picture.getvalue()).decode()
