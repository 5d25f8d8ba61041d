"""Match a file's sensors and graph to those that a model was trained on."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array, triu

from dmpjnet.errors import DmpjnetError, some
from dmpjnet.formats.series.channels import Channels, has_channels, numbered, places
from dmpjnet.formats.series.signal_file import SignalFile

_RELATIVE, _ABSOLUTE = 1e-4, 1e-8  # what the weights of one graph may differ by, as from rounding


@dataclass(frozen=True)
class Sensors:
    """A model's graph, the ids of its nodes if it knows them, and its channels if several.

    A network that has seen no data yet takes `any_channels`. One that was trained on a changing
    graph has their mean, and takes `any_edges` that change. One that forecasts has the
    `utc_offset` of its training data, in seconds, if that named its zone.
    """

    adjacency: csr_array
    ids: list[str] | None
    channels: list[str] | None = None
    any_channels: bool = False
    any_edges: bool = False
    utc_offset: int | None = None

    @property
    def nodes(self) -> int:
        """The number of nodes."""
        return self.adjacency.shape[0]

    def columns_in(
        self, signal: SignalFile, graph_source: object, adjacency: np.ndarray | None
    ) -> list[int]:
        """The column in a signal of each of the model's sensors, node by node.

        `adjacency` is as for `match`, and is over all the signal's sensors.
        """
        adjacency = None if self.any_edges else adjacency
        if not self.channels and not has_channels(signal, self.nodes):
            return self.match(signal.path, signal.nodes, signal.ids, graph_source, adjacency)
        table = Channels.of(signal.pairs) if signal.pairs else None
        channels = self.match_channels(signal.path, table and table.names)
        assert table is not None
        if (table.columns < 0).any():
            raise DmpjnetError(
                f"{signal.path} lacks a channel at some nodes. Add each as an empty column."
            )
        first = table.columns[:, 0]
        of_nodes = None if adjacency is None else adjacency[np.ix_(first, first)]
        nodes = self.match(signal.path, len(table.nodes), table.ids, graph_source, of_nodes)
        return table.columns[np.ix_(nodes, channels)].ravel().tolist()

    def match_channels(self, source: object, names: list[str] | None) -> list[int]:
        """The place of each of the model's channels among a signal's, by name if they have any."""
        ours, theirs = self.channels or numbered(1), names or numbered(1)
        if (order := places(ours, theirs)) is not None:
            return order
        has, wants = (
            f"{len(x)} channels ({some(x)})" if x[1:] else "one channel" for x in (theirs, ours)
        )
        same = "Pass the same ones (a row counter is read only if --columns names it)"
        way_out = same if self.channels else "Pick one with --channel or --key"
        raise DmpjnetError(
            f"{source} has {has}, but the checkpoint is for {wants}. {way_out}, or train on these."
        )

    def match(
        self,
        source: object,
        nodes: int,
        ids: list[str] | None,
        graph_source: object,
        adjacency: np.ndarray | csr_array | None,
    ) -> list[int]:
        """Each of the model's nodes' column in a signal, by id if both have ids.

        A signal that has all the model's ids may have other columns too. Its `adjacency`, if it
        has one, must be the model's.
        """
        order = self._order(source, nodes, ids)
        if adjacency is not None:
            self._check_graph(graph_source, csr_array(adjacency)[order][:, order])
        return order

    def _order(self, source: object, nodes: int, ids: list[str] | None) -> list[int]:
        way_out = "Train on this network, or restore it without a checkpoint."
        place = {name: column for column, name in enumerate(ids or ())}
        if self.ids and set(self.ids) <= set(place):
            return [place[name] for name in self.ids]
        if nodes != self.nodes:
            if nodes == self.nodes - 1:
                way_out += " If its other sensor was a row counter, add --index false."
            if self.ids and set(place) < set(self.ids) and place:
                absent = some(name for name in self.ids if name not in place)
                way_out = f"Add {absent}, if need be as empty columns. Or t{way_out[1:]}"
            raise DmpjnetError(
                f"{source} has {nodes:,} sensors, but the checkpoint is for a graph of "
                f"{self.nodes:,}. {way_out}"
            )
        positions = numbered(nodes)
        expected = self.ids or positions
        if set(expected) == set(place):
            return [place[name] for name in expected]
        if self.ids and ids and positions not in (ids, self.ids):
            raise DmpjnetError(
                f"{source} is from another network than the checkpoint: it lacks "
                f"{some(n for n in expected if n not in place)}, and has "
                f"{some(n for n in ids if n not in expected)} instead. {way_out}"
            )
        return list(range(nodes))

    def _check_graph(self, source: object, adjacency: csr_array) -> None:
        excess = abs(adjacency - self.adjacency) - _RELATIVE * self.adjacency
        differing = sorted(zip(*triu(excess > _ABSOLUTE).nonzero(), strict=True))
        if len(differing):
            first, second = (self.ids[node] if self.ids else node for node in differing[0])
            raise DmpjnetError(
                f"{source} is not the checkpoint's graph: {len(differing):,} edges differ, such as "
                f"{first}–{second}. Drop --graph to use the checkpoint's own, or train on this one."
            )
