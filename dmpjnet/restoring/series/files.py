"""Restore a graph signal, in a file or in memory."""

from pathlib import Path
from typing import Any

import numpy as np
from rich.console import Console

from dmpjnet import graphs
from dmpjnet.formats import memory
from dmpjnet.formats.graphs.files import open_graph
from dmpjnet.formats.series.opening import open_signal
from dmpjnet.formats.series.sensors import Sensors
from dmpjnet.media import SERIES
from dmpjnet.reports.console import make_progress, tracked
from dmpjnet.restoring.series.methods import Blind, TrainedOnSeries
from dmpjnet.restoring.trained import load_model
from dmpjnet.settings import DataSettings, Reading
from dmpjnet.storage import atomic


def restore_values(array: Any, checkpoint: Any, graph: Any, sigma: float | None) -> np.ndarray:
    """Restore a (time, node) array."""
    values, ids = memory.as_floats(array), memory.ids_of(array)
    nodes = values.shape[1]
    graphs.check_size(nodes)
    adjacency = None if graph is None else memory.match_graph(graph, nodes, ids, Reading())[0]
    method: Blind | TrainedOnSeries = Blind("The array", sigma, adjacency)
    if checkpoint is not None:
        model = load_model(checkpoint, SERIES, "the array")
        sensors = Sensors(model.adjacency, model.card.ids)
        order = sensors.match("The array", nodes, ids, "The graph", adjacency)
        method = TrainedOnSeries(model, sigma, order)
    return np.concatenate(list(method.stream([values.astype(np.float64)]))).astype(values.dtype)


def restore_file(
    source: Path, target: Path, checkpoint: str | None, settings: DataSettings, console: Console
) -> None:
    """Restore a graph signal."""
    model = load_model(checkpoint, SERIES, source) if checkpoint else None
    graph = open_graph(Path(settings.graph).expanduser(), settings) if settings.graph else None
    nodes = len(model.adjacency) if model else graph.nodes if graph else None
    signal = open_signal(source, settings, nodes)
    graphs.check_size(signal.nodes)
    adjacency, origin = graph.match(signal.nodes, signal.ids) if graph else (None, "none")
    method: Blind | TrainedOnSeries = Blind(source, settings.sigma, adjacency)
    if model is not None:
        sensors = Sensors(model.adjacency, model.card.ids)
        order = sensors.match(source, signal.nodes, signal.ids, settings.graph, adjacency)
        method, origin = TrainedOnSeries(model, settings.sigma, order), "the checkpoint's"
    # A first pass, so that a bad cell at the end is met before the slow work and not after it.
    console.print(f"{signal.describe(source, signal.chunks())}\ngraph: {origin}")
    with make_progress(console) as progress, atomic(target) as draft:
        signal.write(draft, tracked(method.stream(signal.chunks()), signal.steps, progress))
    console.print(method.findings())
