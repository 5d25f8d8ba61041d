"""The figures of a run, from plain arrays."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle
from scipy.ndimage import uniform_filter

from dmpjnet.storage import atomic

_DECIBELS = 60  # the range of a spectrum that is shown


def save_figure(figure: Figure, path: Path) -> None:
    """Write a figure atomically."""
    with atomic(path) as draft:
        figure.savefig(draft, dpi=110)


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
    ranked = np.argsort(np.ma.masked_invalid(clean[shown]).std(0).filled(0))
    nodes = dict.fromkeys(ranked[[int(share * len(ranked)) for share in (0.25, 0.6, 0.95)]])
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


def frames(panels: dict[str, np.ndarray], inches: float = 3.4) -> Figure:
    """Frames side by side, and under each a zoom on the most detailed part of the first."""
    first = next(iter(panels.values())).mean(-1)
    height, width = first.shape
    side = max(4, min(height, width) // 4)
    detail = uniform_filter(np.hypot(*np.gradient(first)), side, origin=-(side // 2))
    corners = detail[: height - side + 1, : width - side + 1]
    top, left = (int(index) for index in np.unravel_index(corners.argmax(), corners.shape))
    size = inches * len(panels), inches * (1 + height / width) + 0.4
    figure = Figure(size, layout="constrained")
    grid = figure.subplots(2, len(panels), height_ratios=(height / width, 1), squeeze=False)
    for (whole, zoom), (title, frame) in zip(grid.T, panels.items(), strict=True):
        image = np.broadcast_to(np.clip(frame / 255, 0, 1), (height, width, 3))
        whole.imshow(image)
        whole.add_patch(Rectangle((left - 0.5, top - 0.5), side, side, fill=False, color="red"))
        whole.set_title(title, parse_math=False)
        zoom.imshow(image[top : top + side, left : left + side], interpolation="nearest")
        whole.set_axis_off()
        zoom.set_axis_off()
    return figure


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
