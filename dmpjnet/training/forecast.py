"""Forecast from the end of a file, and write a table."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from dmpjnet.datamodules.source import Source
from dmpjnet.media import SERIES
from dmpjnet.models import forecasting
from dmpjnet.models.loading import load_pretrained
from dmpjnet.reports.console import make_console
from dmpjnet.reports.tables import write_rows


def write_forecast(
    checkpoint: str,
    target: Path,
    series: str,
    graph: str | None,
    first_step: int | None,
    reading: dict[str, Any],
    **loading: Any,
) -> None:
    """Write a row for each step of the horizon, with the sensors in the order of the `series`."""
    model: Any = load_pretrained(checkpoint, **loading)
    model.check_medium(SERIES, checkpoint, series)
    forecasting.require_forecaster(model)
    given = model.read(series, graph, **reading)
    future, source = forecasting.after(model, given, first_step)
    values = future.flatten(1).numpy()[:, np.argsort(source.columns or range(future[0].numel()))]
    nodes = source.ids or [str(node) for node in range(source.shape[1])]
    names = [f"{node}/{x}" for node in nodes for x in source.channels or ()] or nodes
    names = [names[column] for column in np.argsort(source.columns or range(len(names)))]
    label, steps = _next_steps(given, len(values), first_step or 0)
    label += "_ahead" * (label in names)
    rows = (
        {label: x} | dict(zip(names, row, strict=True))
        for x, row in zip(steps, values, strict=True)
    )
    write_rows(target, list(rows))
    console = make_console()
    console.print(given.summary)
    if silent := int(np.isnan(source.values[-model.network.window :]).all(0).sum()):
        console.print(f"note: {silent} sensors have no reading in the last window to forecast from")
    console.print(f"Saved {label} {steps[0]} to {steps[-1]} in {target}")


def _next_steps(source: Source, count: int, first: int) -> tuple[str, list[Any]]:
    """The dates that follow a series, on its own clock, or else the numbers of those steps."""
    if source.times is None or not source.step_seconds:
        return "step", [first + len(source.values) + step for step in range(count)]
    past = pd.to_datetime(source.times[-12:], unit="s").round("ms")
    step = (len(past) > 2 and pd.infer_freq(past)) or pd.Timedelta(seconds=source.step_seconds)
    return "time", pd.date_range(past[-1], periods=count + 1, freq=step)[1:].astype(str).tolist()
