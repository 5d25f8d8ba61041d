"""Graphs that change, and how their times are matched to a signal's steps."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from dmpjnet.changing import UNCOVERED, Edges, GraphSequence
from dmpjnet.errors import DmpjnetError, counted
from dmpjnet.formats.containers.stamps import Instants
from dmpjnet.formats.graphs.forms import EdgeList

_AS_USUAL = 31 / 28  # intervals within this ratio count as one length, as months do
#: Gives the graphs for a signal's nodes and ids, and what they were made from.
Reader = Callable[[int, list[str] | None], tuple[GraphSequence, str]]


@dataclass(frozen=True)
class ChangingGraph:
    """Graphs that begin at the ascending `times`, or one for each step if there are none."""

    path: Path
    nodes: int
    read: Reader
    times: Instants | None = None
    _known: dict[object, tuple[GraphSequence, str]] = field(default_factory=dict, repr=False)

    def weights(self, nodes: int, ids: list[str] | None) -> tuple[csr_array, str]:
        """The mean of the graphs, with the direction of their edges, and what it was made from."""
        graphs, origin = self._read_once(nodes, ids)
        origin = f"{counted(len(graphs), 'graph')} over time, {origin}; their mean"
        return graphs.mean(sparse=True), origin

    def sequence(
        self, nodes: int, ids: list[str] | None, steps: int, times: np.ndarray | None
    ) -> GraphSequence:
        """The graph of each of a signal's steps, whose `times` are seconds on the local clock."""
        graphs = self._read_once(nodes, ids)[0]
        if self.times is not None:
            places = _holding(*self._on_one_clock(self.times, steps, times))
        elif len(graphs) > steps:
            raise DmpjnetError(
                f"{self.path} has {len(graphs):,} graphs, but the signal has {steps:,} steps. Give "
                "one for each step."
            )
        else:
            places = np.where(np.arange(steps) < len(graphs), np.arange(steps), UNCOVERED)
        return GraphSequence(graphs.graphs, np.append(graphs.index, UNCOVERED)[places])

    def _read_once(self, nodes: int, ids: list[str] | None) -> tuple[GraphSequence, str]:
        if (key := (nodes, *(ids or ()))) not in self._known:
            self._known[key] = self.read(nodes, ids)
        return self._known[key]

    def _on_one_clock(
        self, own: Instants, steps: int, times: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The times of the graphs, and those of the steps."""
        if own.dated:
            if times is None:
                raise DmpjnetError(
                    f"{self.path} has dates, but the signal has none. Give the signal its dates, "
                    "or number the graph's times by step, from 0."
                )
            return own.values + (own.offset or 0), times
        if (own.values % 1).any() or not 0 <= own.values[0] < steps:
            raise DmpjnetError(
                f"{self.path}: its times, {own.values[0]:.15g} to {own.values[-1]:.15g}, are "
                f"neither dates nor the numbers of the signal's steps, 0 to {steps - 1:,}. Write "
                "them as either."
            )
        return own.values, np.arange(steps) + (own.values[0] == 1)  # as nodes may count from 1


def _holding(starts: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Which graph holds at each time: each until the next, and the last for a usual interval."""
    waits = np.diff(starts)
    usual = waits[waits <= _AS_USUAL * np.quantile(waits, 0.5, method="lower")].max()
    places = np.searchsorted(starts, times, side="right") - 1
    return np.where((places >= 0) & (times < starts[-1] + usual), places, UNCOVERED)


def timed_edges(edges: EdgeList, instants: Instants) -> ChangingGraph:
    """From a list of edges, and the time of each."""
    times, slots = np.unique(instants.values, return_inverse=True)
    groups = np.split(np.argsort(slots, kind="stable"), np.bincount(slots).cumsum()[:-1])

    def read(nodes: int, ids: list[str] | None) -> tuple[GraphSequence, str]:
        return edges.split(groups, nodes, ids)

    return ChangingGraph(edges.path, edges.nodes, read, instants._replace(values=times))


def one_by_one(path: Path, graphs: Sequence[Any], source: Callable[[Any], Any]) -> ChangingGraph:
    """From a graph for each step. `source` opens one of them as a static graph."""
    if not len(graphs):
        raise DmpjnetError(f"{path} has no steps. Give a graph for each step of the signal.")

    def read(nodes: int, ids: list[str] | None) -> tuple[GraphSequence, str]:
        distinct: dict[str, Edges] = {}
        # A list may hold one object many times. Kept alive here, no other can take its id.
        listed, done = list(graphs), dict[int, Edges]()
        for step, graph in enumerate(listed):
            if id(graph) not in done:
                try:
                    weights, origin = source(graph).weights(nodes, ids)
                except DmpjnetError as error:
                    raise DmpjnetError(f"{path}, step {step}: {error}") from error
                edges = Edges.of_matrix(weights)
                done[id(graph)] = distinct.setdefault(edges.key, edges)
        return GraphSequence(done[id(graph)] for graph in listed), origin

    return ChangingGraph(path, source(graphs[0]).nodes, read)


def ready_made(path: Path, graphs: GraphSequence) -> ChangingGraph:
    """From graphs whose nodes are in the signal's order."""

    def read(nodes: int, ids: list[str] | None) -> tuple[GraphSequence, str]:
        if graphs.nodes != nodes or len(graphs.shape) != 1:
            raise DmpjnetError(
                f"{path} is a {graphs}, but the signal needs one of {nodes} nodes and the shape "
                "(time,). Use the graphs that belong to it."
            )
        return graphs, "the given sequence"

    return ChangingGraph(path, graphs.nodes, read)
