"""Signals whose sensors are the channels of fewer nodes, such as the probes of a station."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from dmpjnet import graphs
from dmpjnet.formats.series.signal_file import SignalFile


class Channels(NamedTuple):
    """A signal's sensors as a table.

    Attributes:
        nodes: The names of the nodes, which may only be their numbers.
        names: The same for the channels.
        columns: (node, channel). Each sensor's column in the signal, or -1 if there is none.
    """

    nodes: list[str]
    names: list[str]
    columns: np.ndarray

    @classmethod
    def of(cls, pairs: Sequence[tuple[str, str]]) -> Self:
        """From each column's node and channel. Both are ordered by first appearance."""
        nodes, names = (list(dict.fromkeys(side)) for side in zip(*pairs, strict=True))
        place = {pair: column for column, pair in enumerate(pairs)}
        columns = [[place.get((node, name), -1) for name in names] for node in nodes]
        return cls(nodes, names, np.array(columns))

    @property
    def ids(self) -> list[str] | None:
        """The names of the nodes, unless they are just numbered from 0."""
        return None if self.nodes == numbered(len(self.nodes)) else self.nodes


def numbered(count: int) -> list[str]:
    """The names of things that have only their places."""
    return [str(place) for place in range(count)]


def places(wanted: list[str], present: list[str]) -> list[int] | None:
    """The place of each wanted name among those present, or None if they do not match.

    Things that are only numbered match as many of any names, in order.
    """
    count, place = len(wanted), {name: index for index, name in enumerate(present)}
    if set(wanted) <= set(place) and (count == len(present) or wanted != numbered(count)):
        return [place[name] for name in wanted]
    if count == len(present) and numbered(count) in (wanted, present):
        return list(range(count))
    return None


def has_channels(signal: SignalFile, nodes: int | None) -> bool:
    """Whether to read a signal by channel, for a graph or a model of this many nodes, if any.

    A table with several measures for each station may be meant either way, and the graph decides.
    """
    if not signal.pairs:
        return False
    table = Channels.of(signal.pairs)
    if len(table.names) == 1 or nodes == signal.nodes:
        return False
    return signal.states_channels or (nodes is not None and nodes <= len(table.nodes))


def adjacency_for(signal: SignalFile, graph: Any) -> tuple[np.ndarray, str]:
    """The undirected graph of all a signal's sensors, from an `opened` one, and its origin.

    A graph of the nodes joins each channel to the same one next door, and to its node's others.
    """
    graphs.check_dense(signal.nodes, "Leave the graph out", signal.path)
    if not has_channels(signal, graph.nodes):
        weights, origin = graph.weights(signal.nodes, signal.ids)
        return graphs.from_adjacency(weights, sparse=True).toarray(), origin
    table = Channels.of(signal.pairs or ())
    weights, origin = graph.weights(len(table.nodes), table.ids)
    weights, count = weights.toarray(), len(table.names)
    at_one_node = np.kron(np.eye(len(weights)), np.full((count, count), weights.max() or 1))
    order = np.argsort(table.columns, None)[-signal.nodes :]
    joined = np.kron(weights, np.eye(count)) + at_one_node
    return graphs.from_adjacency(joined[np.ix_(order, order)], sparse=True).toarray(), origin
