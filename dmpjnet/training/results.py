"""Write a run's metrics.json and plots, and print its scores."""

import json
import math
from pathlib import Path
from typing import Any

import numpy as np
from rich.console import Console

from dmpjnet.datamodules.batch import in_given_order
from dmpjnet.errors import DmpjnetError
from dmpjnet.media import SERIES
from dmpjnet.models.restorer import Restorer
from dmpjnet.reports.console import LABELS, print_table, style_of
from dmpjnet.storage import atomic, write_text
from dmpjnet.training.folder import FRAMES, PREDICTIONS

Metrics = dict[str, dict[str, Any]]


def run_facts(model: Restorer, **seconds: float) -> dict[str, Any]:
    """The "run" part of metrics.json."""
    parameters = sum(p.numel() for p in model.parameters())
    size = {"parameters": parameters, "window": model.network.window}
    return size | {f"{name}_seconds": round(value, 3) for name, value in seconds.items()}


def keep_predictions(model: Restorer, wanted: bool) -> None:
    """Have the model keep what it restores in testing, for `publish` to write."""
    if wanted and model.medium != SERIES:
        raise DmpjnetError("--save-predictions is for series. For video, use 'dmpjnet restore'.")
    model.keeps_predictions = wanted


def middle_frames(model: Restorer) -> dict[str, np.ndarray]:
    """The middle frame of a video model's first test clip: clean, degraded and restored."""
    return {name: clip[len(clip) // 2] for name, clip in _example(model).items()}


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
    if model.keeps_predictions and model.scores.get("test"):
        _write_arrays(out / PREDICTIONS, _predictions(model.predictions, model.network.horizon))
    if model.medium != SERIES and model.scores.get("test"):
        _write_arrays(out / FRAMES, middle_frames(model))
    if console.quiet:
        return
    _draw(out, model, metrics, history)
    rows = []
    for name, after in metrics["test"].items():
        if name.startswith("rmse@"):  # metrics.json has them
            continue
        before = metrics["input"][name]
        name, _, channel = name.partition("/")
        name, _, ahead = name.partition("@")
        style = style_of(name)
        figures = f"{before:{style}}", f"{after:{style}}", f"{after - before:+{style}}"
        detail = f", channel {channel}" * bool(channel) + f", {ahead} ahead" * bool(ahead)
        rows.append([LABELS.get(name, name) + detail, *figures])
    print_table(console, ["test set", "input", "result", "gain"], rows)


def _predictions(items: list[Any], horizon: int) -> dict[str, Any]:
    """The test items end to end, with their sensors in the order of the user's data."""
    names = {"restored": "restored", "baseline" if horizon else "noisy": "input", "clean": "target"}
    arrays = {
        new: np.concatenate([in_given_order(item, item[old]).numpy() for item in items])
        for old, new in names.items()
    }
    if "steps" in items[0]:
        arrays["steps"] = np.concatenate([item["steps"].numpy() for item in items])
    if horizon:
        arrays["ahead"] = np.arange(len(arrays["steps"])) % horizon + 1
    return arrays


def _write_arrays(path: Path, arrays: dict[str, Any]) -> None:
    with atomic(path) as draft:
        np.savez(draft, version=1, **arrays)


def _example(model: Restorer, degraded: str = "noisy") -> dict[str, np.ndarray]:
    names = {"clean": "clean", "degraded": degraded, "restored": "restored"}
    return {name: model.predictions[0][key].detach().numpy() for name, key in names.items()}


def _draw(out: Path, model: Restorer, metrics: Metrics, history: list[dict[str, float]]) -> None:
    # matplotlib takes as long to import as a short run.
    from dmpjnet.reports import plots
    from dmpjnet.training.transform_plot import plot_transform, transform_in

    if horizon := model.network.horizon:
        example = _example(model)
        clean, made = (
            example[k].reshape(-1, horizon, model.graph.nodes, model.scaler.channels)[..., 0]
            for k in ("clean", "restored")
        )
        last, errors = (
            [metrics[part][f"mae@{k + 1}"] for k in range(horizon)] for part in ("input", "test")
        )
        figures = {"forecast": plots.forecasts(clean, made, last, errors, model.card.ids)}
    elif model.medium == SERIES:
        # Unseen nodes have no reading to draw.
        shown = (
            "baseline" if model.network.kriges and "baseline" in model.predictions[0] else "noisy"
        )
        first = {name: x if x.ndim < 3 else x[..., 0] for name, x in _example(model, shown).items()}
        figures = {"traces": plots.traces(**first, ids=model.card.ids)}
    else:
        figures = {"frames": plots.frames(middle_frames(model))}
    if len(history) > 1:
        figures["learning_curve"] = plots.learning_curve(history)
    if transform_in(model) is not None:
        figures["filter"] = plot_transform(model)
    for name, figure in figures.items():
        plots.save_figure(figure, out / f"{name}.png")
