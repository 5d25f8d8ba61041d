"""Graph signals by name or by path."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from dmpjnet import graphs
from dmpjnet.datamodules.catalogue import DATASETS, locate_data
from dmpjnet.formats.graph_files import open_graph
from dmpjnet.formats.sensors import Sensors
from dmpjnet.formats.signals import open_signal
from dmpjnet.settings import DataSettings, Reading


@dataclass(frozen=True)
class Source:
    """A (time, node) series with NaN for missing values, and its graph if it has one."""

    values: np.ndarray
    adjacency: np.ndarray | None = None
    graph_origin: str = ""
    ids: list[str] | None = None
    #: The noise level to use when none is asked for.
    sigma: float | None = None
    #: What was understood of the file.
    summary: str = ""


def load_source(settings: DataSettings, like: Sensors | None = None) -> Source:
    """Read the series that `settings.data` names, and its graph; or fit it to a model's sensors."""
    reading: Reading = settings
    path, graph_path, sigma = locate_data(settings.data, settings.data_dir), None, None
    if dataset := DATASETS.get(settings.data):
        graph_path, sigma = path.with_name(dataset.graph), dataset.sigma
        unset = {k: value for k, value in dataset.reading.items() if getattr(settings, k) is None}
        reading = replace(settings, **unset)
    graph = open_graph(Path(settings.graph).expanduser(), settings) if settings.graph else None
    nodes = len(like.adjacency) if like else graph.nodes if graph else None
    signal = open_signal(path, reading, nodes)
    graphs.check_size(signal.nodes)
    values = signal.values()
    summary = signal.describe(settings.data, [values])
    if graph is None and like is None and (graph_path or signal.has_graph):
        graph = open_graph(graph_path or path, reading)
    adjacency, origin = graph.match(signal.nodes, signal.ids) if graph else (None, "")
    if like is None:
        return Source(values, adjacency, origin, signal.ids, sigma, summary)
    order = like.match(path, signal.nodes, signal.ids, settings.graph, adjacency)
    return Source(values[:, order], like.adjacency, "the checkpoint's", like.ids, sigma, summary)
