"""Write a run's metrics.json and plots, and print its scores."""

import json
import math
from pathlib import Path
from typing import Any

import numpy as np
from rich.console import Console
from torch import Tensor

from dmpjnet.media import SERIES
from dmpjnet.models.restorer import Restorer
from dmpjnet.reports.console import LABELS, print_table
from dmpjnet.storage import write_text
from dmpjnet.transforms.joint import JointTransform

Metrics = dict[str, dict[str, Any]]


def run_facts(model: Restorer, **seconds: float) -> dict[str, Any]:
    """The "run" part of metrics.json."""
    parameters = sum(p.numel() for p in model.parameters())
    size = {"parameters": parameters, "window": model.network.window}
    return size | {f"{name}_seconds": round(value, 3) for name, value in seconds.items()}


def publish(
    out: Path, model: Restorer, metrics: Metrics, history: list[dict[str, float]], console: Console
) -> None:
    """Write metrics.json; unless the console is quiet, draw the plots and print the scores."""
    # JSON has no infinity, which is the SNR of an input without noise.
    finite = {
        part: {name: value if math.isfinite(value) else None for name, value in values.items()}
        for part, values in metrics.items()
    }
    write_text(out / "metrics.json", json.dumps({"version": 1} | finite, indent=2) + "\n")
    if console.quiet:
        return
    _draw(out, model, history)
    rows = []
    for name, after in metrics["test"].items():
        before = metrics["input"][name]
        style = {"mse": ".5g", "mae": ".4g", "ssim": ".4f"}.get(name, ".2f")
        figures = f"{before:{style}}", f"{after:{style}}", f"{after - before:+{style}}"
        rows.append([LABELS[name], *figures])
    print_table(console, ["test set", "input", "result", "gain"], rows)
    console.print(f"Saved in {out}")


def _draw(out: Path, model: Restorer, history: list[dict[str, float]]) -> None:
    from dmpjnet.reports import plots  # matplotlib takes as long to import as a short run

    def plain(x: Tensor) -> np.ndarray:
        return x.detach().float().cpu().numpy()

    example = dict(zip(("clean", "degraded", "restored"), map(plain, model.example), strict=True))
    if model.medium == SERIES:
        figures = {"traces": plots.traces(**example, ids=model.card.ids)}
    else:
        figures = {"frames": plots.frames({k: x[len(x) // 2] for k, x in example.items()})}
    if len(history) > 1:
        figures["learning_curve"] = plots.learning_curve(history)
    if transform := next((m for m in model.modules() if isinstance(m, JointTransform)), None):
        graph, time = map(plain, transform.orders())
        shape = transform.graph.size, transform.time.size
        response = model.network.response(model.scaler.noise(model.card.run.sigma or 0.0))
        orders = np.broadcast_to(graph, shape), np.broadcast_to(time, shape[1])
        gains = None if response is None else plain(response)
        figures["filter"] = plots.orders_and_filter(*orders, gains)
    for name, figure in figures.items():
        plots.save_figure(figure, out / f"{name}.png")
