"""Match a file's sensors and graph to those that a model was trained on."""

from dataclasses import dataclass

import numpy as np

from dmpjnet.errors import DmpjnetError, some


@dataclass(frozen=True)
class Sensors:
    """A model's graph, and the ids of its nodes if it knows them."""

    adjacency: np.ndarray
    ids: list[str] | None

    def match(
        self,
        source: object,
        nodes: int,
        ids: list[str] | None,
        graph_source: object,
        adjacency: np.ndarray | None,
    ) -> list[int]:
        """Each of the model's nodes' column in a signal, by id if both have ids.

        A signal that has all the model's ids may have other columns too. Its `adjacency`, if it
        has one, must be the model's.
        """
        order = self._order(source, nodes, ids)
        if adjacency is not None:
            self._check_graph(graph_source, adjacency[np.ix_(order, order)])
        return order

    def _order(self, source: object, nodes: int, ids: list[str] | None) -> list[int]:
        way_out = "Train on this network, or restore it without a checkpoint."
        place = {name: column for column, name in enumerate(ids or ())}
        if self.ids and set(self.ids) <= set(place):
            return [place[name] for name in self.ids]
        if nodes != len(self.adjacency):
            raise DmpjnetError(
                f"{source} has {nodes:,} sensors, but the checkpoint is for a graph of "
                f"{len(self.adjacency):,}. {way_out}"
            )
        positions = [str(node) for node in range(nodes)]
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

    def _check_graph(self, source: object, adjacency: np.ndarray) -> None:
        differing = np.argwhere(np.triu(~np.isclose(adjacency, self.adjacency, rtol=1e-4)))
        if len(differing):
            first, second = (self.ids[node] if self.ids else node for node in differing[0])
            raise DmpjnetError(
                f"{source} is not the checkpoint's graph: {len(differing):,} edges differ, such as "
                f"{first}–{second}. Drop --graph to use the checkpoint's own, or train on this one."
            )
