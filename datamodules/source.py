"""A series as it was read for training, with its graph."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import torch
from scipy.sparse import csr_array

from dmpjnet import graphs
from dmpjnet.changing import UNCOVERED, GraphSequence
from dmpjnet.datamodules.base import digest
from dmpjnet.errors import DmpjnetError, some
from dmpjnet.formats.containers.stamps import DAY
from dmpjnet.formats.series.channels import numbered, places
from dmpjnet.formats.series.sensors import Sensors
from dmpjnet.formats.series.signal_file import time_of_day

_THURSDAY = 3  # days from a Monday to 1 January 1970


@dataclass(frozen=True)
class Source:
    """A (time, sensor) series with NaN for missing values, and its graph if it has one.

    A sensor is a node or, with channels, one channel of a node. Those of a node are side by side.

    Attributes:
        summary: What was understood of the file.
        weights: The graph, with the direction of its edges. If it changes, its mean.
        graphs: Each step's graph, if that changes.
        graph_given: Whether the user gave the graph. Then a stored model must have the same one.
        sigma: The noise level to use when none is asked for.
        noisy: A really degraded copy of `values`.
        hidden: The user's mask of the readings to hide.
        columns: Where each sensor stood in the user's data, if they have been put in another order.
        channels: The names of the channels, if there are several.
        sensor_ids: With channels, the name of each sensor in the user's data, if it had one.
        model: The sensors of the trained model that it was read for, if any.
        starts: The first step of each recording.
        times: Each step's `SignalFile.local_times`.
        utc_offset: The seconds by which those are ahead of UTC, if the data names its zone.
        time_of_day: Each step's share of its day.
        unread: The later steps of the series, which `values`, `noisy` and `hidden` lack. Times and
            graphs cover them.
    """

    name: str
    values: np.ndarray
    ids: list[str] | None = None
    summary: str = ""
    weights: csr_array | None = None
    graph_origin: str = ""
    graph_given: bool = False
    sigma: float | None = None
    noisy: np.ndarray | None = None
    hidden: np.ndarray | None = None
    columns: list[int] | None = None
    channels: list[str] | None = None
    sensor_ids: list[str] | None = None
    starts: Sequence[int] = (0,)
    times: np.ndarray | None = None
    time_of_day: np.ndarray | None = None
    graphs: GraphSequence | None = None
    model: Sensors | None = None
    utc_offset: int | None = None
    unread: int = 0

    @property
    def width(self) -> int:
        """The number of channels."""
        return len(self.channels) if self.channels else 1

    @property
    def shape(self) -> tuple[int, ...]:
        """(time, node) or (time, node, channel)."""
        steps, sensors = self.values.shape
        return (steps, sensors // self.width, self.width) if self.channels else (steps, sensors)

    @property
    def adjacency(self) -> csr_array | None:
        """The graph, made undirected."""
        return None if self.weights is None else self.weights.maximum(self.weights.T)

    @property
    def step_seconds(self) -> float | None:
        """The usual time between two steps, if they have dates."""
        if self.times is None or len(self.times) < 2:
            return None
        return float(np.median(np.diff(self.times)))

    @property
    def time_of_week(self) -> np.ndarray | None:
        """Each step's share of its week: from Monday, or without dates from the first step.

        None if steps are over a day apart.
        """
        if self.times is not None and (self.step_seconds or 0) <= DAY:
            return (self.times / DAY + _THURSDAY) % 7 / 7
        if self.time_of_day is None or self.times is not None:
            return None
        days = np.cumsum(np.diff(self.time_of_day, prepend=0) < 0)
        return (days % 7 + self.time_of_day) / 7

    def along(self, steps: int, forecasts: bool) -> dict[str, Any]:
        """What is known of the first `steps` beside their readings, by its name in a batch."""
        week = self.time_of_week if forecasts else None
        times = {"time_of_day": self.time_of_day, "time_of_week": week}
        found = {k: torch.from_numpy(x[:steps]).float() for k, x in times.items() if x is not None}
        return found if self.graphs is None else found | {"graphs": self.graphs[:steps].compact()}

    def check_covered(self, steps: int, graph_name: str) -> None:
        """Refuse a changing graph that some of the first `steps` lack."""
        if self.graphs and len(bare := np.flatnonzero(self.graphs.index[:steps] == UNCOVERED)):
            shorter = f"use --steps {bare[0]}" if bare[0] else "cut them off the series"
            raise DmpjnetError(
                f"{graph_name} does not cover {len(bare):,} of the {steps:,} steps of {self.name}, "
                f"from step {bare[0]:,} on. Add their edges, or {shorter}."
            )

    def digests(self, steps: int) -> dict[str, str]:
        """Hash its first `steps` and its graph, by the setting that names each."""

        def used(x: np.ndarray | None) -> np.ndarray | None:
            return None if x is None else x[:steps]

        starts = [start for start in self.starts if start < steps]
        labels = self.ids, self.channels, starts, used(self.time_of_day)
        found = {"data": digest(used(self.values), *labels)}
        if self.weights is not None:  # their last digits may depend on the processor
            found["graph"] = _digest_of_graph(self.weights.astype(np.float32))
        if self.graphs is not None:
            found["graph"] = digest(self.graphs[:steps].keys())
        others = {"noisy": self.noisy, "hide": self.hidden}
        return found | {name: digest(used(x)) for name, x in others.items() if x is not None}

    def arranged(self, sensors: Sensors, graph_name: str) -> Self:
        """With a model's graph and order of sensors, if they are the same sensors."""
        ours, theirs = self.utc_offset, sensors.utc_offset
        if self.times is not None and ours is not None and theirs is not None and ours != theirs:
            times = self.times - ours + theirs
            day = time_of_day(times, len(times), None)
            local = replace(self, times=times, time_of_day=day, utc_offset=theirs)
            return local.arranged(sensors, graph_name)
        if sensors.any_channels:
            sensors = replace(sensors, channels=self.channels)
        if self.channels and not sensors.channels and sensors.nodes == self.values.shape[1]:
            flat = replace(
                self, ids=self.sensor_ids, channels=None, graph_given=False, weights=None
            )
            return flat.arranged(sensors, graph_name)
        channels = sensors.match_channels(self.name, self.channels)
        changes = self.graphs is not None and sensors.any_edges
        given = self.adjacency if self.graph_given and not changes else None
        nodes = sensors.match(self.name, self.shape[1], self.ids, graph_name, given)
        order = self._columns(nodes, channels)
        moved = order != list(range(self.values.shape[1]))
        same = self.weights is not None and graphs.equal(self.adjacency, sensors.adjacency)
        if same and not moved:
            return self
        return replace(
            self.selected(order),
            columns=order if moved else None,
            ids=sensors.ids,
            channels=sensors.channels,
            weights=sensors.adjacency,
            graphs=self.graphs and self.graphs.reordered(nodes),
            graph_origin=self.graph_origin if changes else "the checkpoint's",
        )

    def like(self, other: "Source") -> Self:
        """With its sensors in the order of another's, which must be the same."""
        if self.shape[1:] != other.shape[1:]:
            raise DmpjnetError(
                f"{self.name} has the shape {self.shape}, but {other.name} has {other.shape}. "
                "They need the same sensors."
            )

        def found(ours: list[str] | None, theirs: list[str] | None, count: int) -> list[int]:
            ours, theirs = ours or numbered(count), theirs or numbered(count)
            if (order := places(theirs, ours)) is None:
                absent = some(name for name in theirs if name not in ours)
                raise DmpjnetError(f"{self.name} lacks the sensors {absent}. Name both alike.")
            return order

        channels = found(self.channels, other.channels, self.width)
        return self.selected(self._columns(found(self.ids, other.ids, self.shape[1]), channels))

    def _columns(self, nodes: list[int], channels: list[int]) -> list[int]:
        return [node * self.width + channel for node in nodes for channel in channels]

    def selected(self, columns: list[int]) -> Self:
        """With only these columns of its arrays. The names stay as they are."""

        def picked(x: np.ndarray | None) -> np.ndarray | None:
            return None if x is None else x[:, columns]

        noisy, hidden = picked(self.noisy), picked(self.hidden)
        return replace(self, values=self.values[:, columns], noisy=noisy, hidden=hidden)


def _digest_of_graph(weights: csr_array) -> str:
    """The `digest` of its N×N array, which is never whole, or of a larger graph's edges."""
    if (nodes := weights.shape[0]) > graphs.MAX_DENSE_NODES:
        return digest(nodes, np.array(weights.nonzero(), np.int64), weights.data[weights.data != 0])
    hashed = hashlib.sha256(repr((weights.dtype.name, (nodes, nodes))).encode())
    for rows in graphs.row_blocks(nodes):
        hashed.update(weights[rows].toarray().data)
    return hashed.hexdigest()[:16]
