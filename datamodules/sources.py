"""Graph signals by name, by path or from memory."""

from dataclasses import dataclass, fields, replace
from itertools import compress
from pathlib import Path
from typing import Any, Self

import numpy as np

from dmpjnet import graphs
from dmpjnet.datamodules.base import IN_MEMORY, usual_seed
from dmpjnet.datamodules.catalogue import DATASETS, locate_data
from dmpjnet.errors import DmpjnetError, some
from dmpjnet.formats import memory
from dmpjnet.formats.graphs.files import open_graph
from dmpjnet.formats.series.in_memory import wrap
from dmpjnet.formats.series.opening import open_signal
from dmpjnet.formats.series.sensors import Sensors
from dmpjnet.formats.series.signal_file import SignalFile
from dmpjnet.formats.video.sniffing import medium_of
from dmpjnet.media import SERIES
from dmpjnet.pipeline.series import roles
from dmpjnet.pipeline.series.state import State
from dmpjnet.screening.kinds import LABEL
from dmpjnet.settings import DataSettings, Reading


@dataclass(frozen=True)
class Source:
    """A (time, node) series with NaN for missing values, and its graph if it has one.

    Attributes:
        summary: What was understood of the file.
        graph_given: Whether the user gave the graph. Then a stored model must have the same one.
        sigma: The noise level to use when none is asked for.
        noisy: A really degraded copy of `values`.
        columns: Where each sensor stood in the user's data, if they have been put in another order.
    """

    name: str
    values: np.ndarray
    ids: list[str] | None = None
    summary: str = ""
    adjacency: np.ndarray | None = None
    graph_origin: str = ""
    graph_given: bool = False
    sigma: float | None = None
    noisy: np.ndarray | None = None
    columns: list[int] | None = None

    def arranged(self, sensors: Sensors, graph_name: str) -> Self:
        """With a model's graph and order of sensors, if they are the same sensors."""
        given = self.adjacency if self.graph_given else None
        order = sensors.match(self.name, self.values.shape[1], self.ids, graph_name, given)
        moved = order != list(range(self.values.shape[1]))
        if not moved and np.array_equal(self.adjacency, sensors.adjacency):  # type: ignore[arg-type]
            return self
        return replace(
            self,
            values=self.values[:, order],
            noisy=None if self.noisy is None else self.noisy[:, order],
            columns=order if moved else None,
            ids=sensors.ids,
            adjacency=sensors.adjacency,
            graph_origin="the checkpoint's",
        )


def settings_from(arguments: dict[str, Any], others: dict[str, Any]) -> DataSettings:
    """Turn a data module's named `arguments` and its `others` into checked settings.

    Settings hold only plain values, so an array is recorded as `IN_MEMORY`, or left out.
    """
    source = arguments["source"]
    name = source.name if isinstance(source, Source) else source
    given = {f.name: arguments[f.name] for f in fields(DataSettings) if f.name in arguments}
    given["seed"] = usual_seed(given["seed"])
    if not memory.is_path(given.get("graph")):
        given["graph"] = None
    if given["noisy"] is not None and not memory.is_path(given["noisy"]):
        given["noisy"] = IN_MEMORY
    return DataSettings.named(given | others, data=name if memory.is_path(name) else IN_MEMORY)


def gather(
    data: Any, graph: Any, noisy: Any, settings: DataSettings, nodes: int | None = None
) -> Source:
    """Read a series, its graph and its degraded copy, each from a file or from memory.

    `nodes` is the number of sensors of the trained model that the series is for, if any. That
    model supplies the graph.
    """
    if graph is not None and not memory.is_path(graph) and len(set(np.shape(graph))) == 1:
        nodes = np.shape(graph)[0]
    if memory.is_path(data):
        source = load_source(settings, nodes)
    else:
        source = _from_memory(data, settings.data, settings, nodes)
    if graph is not None and not source.graph_given:
        adjacency, origin = memory.match_graph(graph, source.values.shape[1], source.ids, settings)
        source = replace(source, adjacency=adjacency, graph_origin=origin, graph_given=True)
    return source if noisy is None else replace(source, noisy=_noisy_copy(source, noisy, settings))


def load_source(settings: DataSettings, nodes: int | None = None) -> Source:
    """Read the series that `settings.data` names, and its graph unless `nodes` is given."""
    reading: Reading = settings
    path, graph_path, sigma = locate_data(settings.data, settings.data_dir), None, None
    if medium_of(path) != SERIES:
        raise DmpjnetError(f"{path} is footage, not a graph signal. Use VideoDataModule for it.")
    if dataset := DATASETS.get(settings.data):
        graph_path, sigma = path.with_name(dataset.graph), dataset.sigma
        unset = {k: value for k, value in dataset.reading.items() if getattr(settings, k) is None}
        reading = replace(settings, **unset)
    graph = open_graph(Path(settings.graph).expanduser(), settings) if settings.graph else None
    signal = open_signal(path, reading, nodes or (graph.nodes if graph else None))
    if graph is None and nodes is None and (graph_path or signal.has_graph):
        graph = open_graph(graph_path or path, reading)
    source = _source(settings.data, signal, not dataset, nodes or (graph.nodes if graph else None))
    adjacency, origin = graph.match(source.values.shape[1], source.ids) if graph else (None, "")
    given = bool(settings.graph)
    return replace(source, adjacency=adjacency, graph_origin=origin, graph_given=given, sigma=sigma)


def _from_memory(array: Any, name: str, settings: DataSettings, nodes: int | None) -> Source:
    signal = wrap(array, name, settings, settings.ids).signal
    if len(np.shape(array)) > 2 and np.shape(array)[2] > 1:
        raise DmpjnetError(
            f"A series has the shape (time, node), but {name} has {np.shape(array)}. Pass one "
            "channel at a time, or use VideoDataModule for video."
        )
    return _source(name, signal, True, nodes)


def _source(name: str, signal: SignalFile, screen: bool, nodes: int | None) -> Source:
    """Read a signal's values. With `screen`, missing-value codes and label columns are removed."""
    graphs.check_size(signal.nodes)
    values, ids, notes = signal.values(), signal.ids, []
    if screen:
        state = State(values, signal.reading, signal.names())
        state.named, sensors = signal.named, state.sensors
        roles.flag_codes(state)
        roles.assign_roles(state)
        values[state.flags != 0], notes = np.nan, roles.code_notes(sensors)
        # A constant sensor does no harm, and a graph of this size has a node for every column.
        varied = np.fmax.reduce(values) > np.fmin.reduce(values)
        declared = np.array([s.choice.listed is False or s.choice.kind == LABEL for s in sensors])
        guessed = np.array([sensor.kind == LABEL for sensor in sensors])
        unwanted = declared | (guessed & varied & (nodes != signal.nodes))
        if unwanted.all():
            raise DmpjnetError(f"{name} holds only labels. Name its readings with --columns.")
        if unwanted.any():
            labels = [sensor.name for sensor, out in zip(sensors, unwanted, strict=True) if out]
            notes.append(f"not readings, so left out: {some(labels)} (see --columns)")
            values, ids = values[:, ~unwanted], ids and list(compress(ids, ~unwanted))
    summary = signal.describe(name, np.isnan(values).mean(), np.mean(values == 0))
    return Source(name, values, ids, "; ".join([summary, *notes]))


def _noisy_copy(source: Source, noisy: Any, settings: DataSettings) -> np.ndarray:
    """The degraded copy, with its sensors in the order of the clean one."""
    nodes = source.values.shape[1]
    if memory.is_path(noisy):
        copy = load_source(replace(settings, data=noisy, graph=None), nodes)
    else:
        copy = _from_memory(noisy, "the noisy array", settings, nodes)
    if copy.values.shape != source.values.shape:
        raise DmpjnetError(
            f"{copy.name} has the shape {copy.values.shape}, but {source.name} has "
            f"{source.values.shape}. A noisy copy needs the same steps and the same sensors."
        )
    if not (source.ids and copy.ids):
        return copy.values
    if absent := [name for name in source.ids if name not in copy.ids]:
        raise DmpjnetError(f"{copy.name} lacks the sensors {some(absent)}. Name both alike.")
    return copy.values[:, [copy.ids.index(name) for name in source.ids]]
