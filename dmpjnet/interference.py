"""Noise that is not stationary: its statistics change over each window, in the same way."""

from copy import deepcopy
from functools import lru_cache
from typing import Any, Self

import numpy as np
import torch
from scipy.sparse.csgraph import shortest_path
from torch import Tensor, nn

WHITE_SHARE = 0.1  # of the power
TOP_FREQUENCY = 0.25  # cycles a step, at the end of a chirp's sweep
FRONT_WIDTH = 0.06  # of a window
FRONT_MEMORY = 0.8  # the correlation of a front's strength from one step to the next
_FAINT = 1e-8  # a front crosses no weaker edge, as SciPy sees none in a dense graph


class Interference(nn.Module):
    """n[i, t] = envelope[i, t] · Σₖ aₖ waves[k, t], plus white noise, at a mean power of 1.

    The aₖ are standard normal, drawn anew for each window: once if `shared`, else for each node.
    """

    envelope: Tensor
    waves: Tensor
    shared: Tensor

    def __init__(self, envelope: Tensor, waves: Tensor, shared: bool) -> None:
        super().__init__()
        power = (envelope.square() * waves.square().sum(0)).mean()
        self.register_buffer("envelope", (envelope * ((1 - WHITE_SHARE) / power).sqrt()).float())
        self.register_buffer("waves", waves.float())
        self.register_buffer("shared", torch.tensor(shared))

    def of(self, nodes: Tensor) -> Self:
        """What some of the nodes get of it."""
        return deepcopy(self, {id(self.envelope): self.envelope[nodes]})

    def draw(self, count: int, random: np.random.Generator | np.random.RandomState) -> Tensor:
        """`count` windows, as (count, node, time)."""
        sources = 1 if self.shared else len(self.envelope)
        amplitudes, white = (
            torch.from_numpy(random.standard_normal((count, *shape))).float()
            for shape in ((sources, len(self.waves)), self.envelope.shape)
        )
        return self.envelope * (amplitudes @ self.waves) + WHITE_SHARE**0.5 * white

    def covariance(self, x: Tensor) -> Tensor:
        """The covariance matrix of a window times each of (batch, node, time) `x`."""
        amplitudes = (self.envelope * x) @ self.waves.T
        amplitudes = amplitudes.sum(1, keepdim=True) if self.shared else amplitudes
        return self.envelope * (amplitudes @ self.waves) + WHITE_SHARE * x

    def over_time(self) -> Tensor:
        """The (time, time) covariance, averaged over the nodes."""
        nodes, window = self.envelope.shape
        overlap = self.envelope.T @ self.envelope / nodes
        return overlap * (self.waves.T @ self.waves) + WHITE_SHARE * torch.eye(window)


def chirps(adjacency: Any, window: int) -> Interference:
    """A tone that sweeps up once a window, with its own strength and phase at each node."""
    phases = torch.pi * TOP_FREQUENCY * torch.arange(window).double() ** 2 / window
    waves = torch.stack([phases.cos(), phases.sin()])
    return Interference(torch.ones(adjacency.shape[0], window), waves, shared=False)


def moving(adjacency: Any, window: int) -> Interference:
    """A front of changing strength, which crosses the graph from its first node once a window."""
    envelope = front_envelope(arrivals_from(0, adjacency), window)
    waves = front_memory(window).T
    return Interference(torch.from_numpy(envelope.T.copy()), torch.tensor(waves), shared=True)


def arrivals_from(origin: int, adjacency: Any) -> np.ndarray:
    """When a front reaches each node, from 0 to 1. It passes equally many nodes in each step."""
    from scipy.stats import rankdata  # slow to import, and every network imports this file

    hops = shortest_path(adjacency > _FAINT, unweighted=True, indices=origin)
    return (rankdata(hops) - 0.5) / len(hops)


def front_envelope(arrivals: np.ndarray, steps: int) -> np.ndarray:
    """The (time, node) reach of a front that takes this many steps to cross the graph."""
    width = max(FRONT_WIDTH, 0.5 / steps)
    return np.exp(-0.5 * ((arrivals - (np.arange(steps)[:, None] + 0.5) / steps) / width) ** 2)


@lru_cache
def front_memory(steps: int) -> np.ndarray:
    """The matrix that turns white noise into a front's strength at each step."""
    times = np.arange(steps)
    return np.linalg.cholesky(FRONT_MEMORY ** np.abs(times[:, None] - times))


KINDS = {"chirps": chirps, "moving": moving}
