"""The figures of a run, from plain arrays."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle
from scipy.ndimage import uniform_filter

from dmpjnet.storage import atomic

_DECIBELS = 60  # the range of a spectrum that is shown
_DPI = 110
#: Inches between two frames, between a frame and its zoom, and for a line of text.
_GAP, _SEAM, _TITLE = 0.12, 0.04, 0.32
_LETTERS_PER_INCH = 11.5  # of a frame's title
_PAGE_ASPECT = 1.3  # the width over the height that a grid of frames aims at
_SMALLEST_PATCH, _LEAST_ZOOM = 8, 3  # pixels of a frame; and dots that each of them is drawn with


def save_figure(figure: Figure, path: Path) -> None:
    """Write a figure atomically."""
    with atomic(path) as draft:
        figure.savefig(draft, dpi=_DPI)


def learning_curve(history: list[dict[str, float]]) -> Figure:
    """Training loss and validation error by epoch."""
    figure = Figure((6, 3.5), layout="constrained")
    axes = figure.subplots()
    for name, label in (("train_mse", "training"), ("val_mse", "validation")):
        axes.plot([row["epoch"] for row in history], [row[name] for row in history], label=label)
    axes.set(xlabel="epoch", ylabel="mean squared error", yscale="log")
    axes.legend()
    return figure


def traces(
    clean: np.ndarray, degraded: np.ndarray, restored: np.ndarray, ids: list[str] | None
) -> Figure:
    """Three sensors of low, middle and high variance, over the first 300 test steps."""
    shown = slice(300)
    nodes = _typical(clean[shown])
    figure = Figure((9, 1 + 1.6 * len(nodes)), layout="constrained")
    rows = figure.subplots(len(nodes), sharex=True, squeeze=False)[:, 0]
    for axes, node in zip(rows, nodes, strict=True):
        axes.plot(degraded[shown, node], color="0.75", linewidth=0.8, label="degraded")
        axes.plot(clean[shown, node], color="black", linewidth=1, label="clean")
        axes.plot(restored[shown, node], color="tab:red", linewidth=1.4, label="restored")
        axes.set_ylabel(ids[node][:16] if ids else f"node {node}", parse_math=False)
    rows[-1].set_xlabel("test step")
    figure.legend(handles=rows[0].lines, loc="outside upper center", ncols=3, frameon=False)
    return figure


def forecasts(
    clean: np.ndarray,
    made: np.ndarray,
    last_errors: list[float],
    errors: list[float],
    ids: list[str] | None,
) -> Figure:
    """Forecasts of three sensors, one after another, beside the MAE of each step ahead.

    `clean` and `made` are (forecast, step ahead, node), and the forecasts start a step apart.
    """
    horizon, origins = clean.shape[1], range(0, min(len(clean), 300), clean.shape[1])
    nodes, ahead = _typical(clean[origins].reshape(-1, clean.shape[2])), np.arange(horizon)
    figure = Figure((11, 1 + 1.6 * len(nodes)), layout="constrained")
    ((left, right),) = figure.subfigures(1, 2, squeeze=False, width_ratios=(3, 1))
    rows = left.subplots(len(nodes), sharex=True, squeeze=False)[:, 0]
    for axes, node in zip(rows, nodes, strict=True):
        axes.plot(clean[origins, :, node].ravel(), color="black", linewidth=1, label="readings")
        steps = np.add.outer(ahead, origins)
        style: dict[str, Any] = {"color": "tab:red", "markevery": [0], "markersize": 5}
        axes.plot(steps, made[origins, :, node].T, ".-", label="forecast, from its dot on", **style)
        axes.set_ylabel(ids[node][:16] if ids else f"node {node}", parse_math=False)
    rows[-1].set_xlabel("test step")
    left.legend(handles=rows[0].lines[:2], loc="outside upper center", ncols=2, frameon=False)
    axes = right.subplots()
    axes.plot(ahead + 1, last_errors, ".-", color="0.6", label="last value")
    axes.plot(ahead + 1, errors, ".-", color="tab:red", label="forecast")
    axes.set(xlabel="steps ahead", ylabel="test MAE", ylim=(0, None))
    axes.locator_params("x", integer=True)
    axes.legend(frameon=False)
    return figure


def _typical(clean: np.ndarray) -> list[int]:
    """Sensors of low, middle and high variance, among those that are scored."""
    deviations = np.ma.masked_invalid(clean).std(0).filled(-1)
    ranked = np.argsort(deviations)[min(np.sum(deviations < 0), len(deviations) - 1) :]
    return list(dict.fromkeys(ranked[[int(share * len(ranked)) for share in (0.25, 0.6, 0.95)]]))


def frames(panels: dict[str, np.ndarray], inches: float = 3.4, caption: str = "") -> Figure:
    """Frames in a grid, each with a zoom on the most detailed part of the first.

    A frame's long side takes `inches`. The zoom lies along that side, and is half as deep.
    """
    first = next(iter(panels.values()))
    height, width = first.shape[:2]
    tall, (short, long) = height > width, sorted((height, width))
    length = min(max(_SMALLEST_PATCH, long // 4), short, int(inches * _DPI / _LEAST_ZOOM)) // 2 * 2
    patch = (length, length // 2) if tall else (length // 2, length)
    top, left = _most_detailed(first, patch)
    # Boxes are (left, bottom, width, height), in inches from the corner of their cell.
    depth, half = inches * short / long, inches / 2
    boxes = [(0, half + _SEAM, inches, depth), (0, 0, inches, half)]
    cell = inches + _GAP, depth + _SEAM + half + _TITLE
    if tall:
        boxes = [(0, 0, depth, inches), (depth + _SEAM, 0, half, inches)]
        cell = depth + _SEAM + half + _GAP, inches + _TITLE
    rows = max(1, round((len(panels) * cell[0] / cell[1] / _PAGE_ASPECT) ** 0.5))
    columns = -(-len(panels) // rows)
    rows, foot = -(-len(panels) // columns), _GAP + _TITLE * len(caption.splitlines())
    size = columns * cell[0] + _GAP, rows * cell[1] + foot
    figure = Figure(size)
    write = partial(figure.text, transform=figure.dpi_scale_trans, parse_math=False)
    room = int(cell[0] * _LETTERS_PER_INCH)
    for place, (title, frame) in enumerate(panels.items()):
        x, y = _GAP + place % columns * cell[0], foot + (rows - 1 - place // columns) * cell[1]
        image = np.broadcast_to(np.nan_to_num(frame / 255).clip(0, 1), (height, width, 3))
        whole, zoom = (
            figure.add_axes(np.add(box, (x, y, 0, 0)) / (size * 2), xticks=[], yticks=[])
            for box in boxes
        )
        whole.imshow(image)
        whole.add_patch(Rectangle((left - 0.5, top - 0.5), *patch[::-1], fill=False, color="red"))
        whole.set_axis_off()
        zoom.imshow(image[top : top + patch[0], left : left + patch[1]], interpolation="nearest")
        zoom.spines[:].set_color("red")
        shown = title if len(title) <= room else f"…{title[1 - room :]}"  # a path's end says most
        write(x + (cell[0] - _GAP) / 2, y + cell[1] - 0.75 * _TITLE, shown, ha="center", size=11)
    write(_GAP, _GAP, caption, va="bottom", size=10, color="0.3")
    return figure


def detail(frame: np.ndarray) -> np.ndarray:
    """How steeply the brightness changes at each pixel."""
    return np.nan_to_num(np.hypot(*np.gradient(frame.mean(-1))))


def _most_detailed(frame: np.ndarray, patch: tuple[int, int]) -> tuple[int, int]:
    """The top and left of the patch that has most detail."""
    # Under the root, texture all over a patch counts for more than one strong edge.
    means = uniform_filter(detail(frame) ** 0.5, patch, origin=[-(side // 2) for side in patch])
    corners = means[: len(frame) - patch[0] + 1, : frame.shape[1] - patch[1] + 1]
    top, left = np.unravel_index(corners.argmax(), corners.shape)
    return int(top), int(left)


def orders_and_filter(
    graph_orders: np.ndarray,
    time_orders: np.ndarray,
    response: np.ndarray | None,
    spectra: dict[str, np.ndarray],
) -> Figure:
    """The (node, step) graph orders, the time orders and, if it is fixed, the filter's modulus.

    `spectra`, which are (node, step) moduli by title, follow on one scale of decibels.
    """
    count = 2 + (response is not None) + len(spectra)
    figure = Figure((0.5 + 3.5 * count, 3.2), layout="constrained")
    graph, time, *rest = figure.subplots(1, count)
    show: dict[str, Any] = {"aspect": "auto", "interpolation": "nearest"}
    figure.colorbar(graph.imshow(graph_orders, **show), ax=graph)
    graph.set(title="graph orders", xlabel="step", ylabel="mode of the GFT")
    time.plot(time_orders, ".-")
    time.set(title="time orders", xlabel="mode")
    labels = {"xlabel": "time coefficient", "ylabel": "graph coefficient"}
    if response is not None:
        axes = rest.pop(0)
        figure.colorbar(axes.imshow(response.T, **show), ax=axes)
        axes.set(title="filter |H|", **labels)
    peak = max((float(moduli.max()) for moduli in spectra.values()), default=0) or 1
    for axes, (title, moduli) in zip(rest, spectra.items(), strict=True):
        levels = 20 * np.log10((moduli / peak).clip(10 ** (-_DECIBELS / 20)))
        image = axes.imshow(levels, vmin=-_DECIBELS, vmax=0, cmap="magma", **show)
        figure.colorbar(image, ax=axes, label="dB")
        axes.set(title=title, **labels)
    for axes in (axes for axes in figure.axes if axes.images):
        axes.locator_params(integer=True)
    return figure
