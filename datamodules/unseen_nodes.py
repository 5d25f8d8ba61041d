"""Nodes whose readings are all hidden, and the seen nodes that stand in for them."""

import math

import numpy as np
import torch
from scipy.sparse.csgraph import connected_components
from torch import Tensor

from dmpjnet.datamodules.source import Source
from dmpjnet.errors import DmpjnetError, some
from dmpjnet.networks.neighbours import Neighbours
from dmpjnet.windows import interpolate_gaps

#: The shares of the seen nodes that validate, and that a training window hides. They are small so
#: that a node keeps about as many neighbours as it has in the test.
_VALIDATING, _HIDDEN_IN_TRAINING = 0.15, 0.15


class UnseenNodes:
    """No reading of an unseen node is used to train or to choose weights.

    Other nodes are hidden to validate. Training reads those, but never has them as targets, so
    validation shows how a model does at nodes that it has not learned.

    Args:
        unseen: True at each sensor that is never seen, and `seen` at each that training has.

    Attributes:
        validating: True at the sensors that validate.
    """

    def __init__(self, source: Source, unseen: np.ndarray, seen: np.ndarray, seed: int) -> None:
        assert source.adjacency is not None
        self.count, self._width = int(unseen.reshape(-1, source.width).any(1).sum()), source.width
        _refuse_islands(source, *(x.reshape(-1, source.width) for x in (unseen, seen)))
        self._neighbours = Neighbours(source.adjacency)
        nodes = np.random.RandomState([seed, 9]).permutation(
            np.unique(seen.nonzero()[0] // self._width)
        )
        if len(nodes) < 3:  # one to validate on, one to train on, and one to read
            raise DmpjnetError(f"Only {len(nodes)} nodes of {source.name} are seen. Hide fewer.")
        held, self._targets = np.split(nodes, [math.ceil(_VALIDATING * len(nodes))])
        self.validating = np.isin(np.arange(len(seen)) // self._width, held)

    def draw(self, windows: int, random: np.random.Generator) -> Tensor:
        """The sensors that each training window hides as well, as (window, sensor, 1)."""
        count = math.ceil(_HIDDEN_IN_TRAINING * len(self._targets))
        chosen = random.permuted(np.tile(self._targets, (windows, 1)), axis=1)[:, :count]
        nodes = np.zeros((windows, len(self.validating) // self._width), bool)
        np.put_along_axis(nodes, chosen, True, 1)
        return torch.from_numpy(nodes.repeat(self._width, 1))[..., None]

    def baseline(self, noisy: Tensor) -> Tensor:
        """A (time, node[, channel]) series, with its neighbours' mean for an empty node."""
        signals = noisy.reshape(len(noisy), -1, self._width).permute(2, 1, 0)
        filled = self._neighbours.fill(interpolate_gaps(signals), signals.isnan().all(-1))
        return filled.permute(2, 1, 0).reshape(noisy.shape)


def _refuse_islands(source: Source, unseen: np.ndarray, seen: np.ndarray) -> None:
    """The masks are (node, channel)."""
    count, part_of = connected_components(source.adjacency)
    reached = np.zeros((count, source.width), bool)
    np.logical_or.at(reached, part_of, seen)
    if len(lost := np.flatnonzero((unseen & ~reached[part_of]).any(1))):
        names = some(source.ids[node] if source.ids else str(node) for node in lost)
        raise DmpjnetError(
            f"In {source.name}, the hidden nodes {names} have no path to a node that is seen, so "
            f"nothing tells of them (graph: {source.graph_origin}). Give a --graph that joins "
            "them to others."
        )
