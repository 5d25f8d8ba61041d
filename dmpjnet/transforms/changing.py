"""The DMPJFRFT on a graph that changes, where each step has the basis of its own graph."""

import math
import os
from collections import OrderedDict
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from dmpjnet.changing import Edges, GraphSequence
from dmpjnet.devices import full_precision
from dmpjnet.errors import DmpjnetError, check_name
from dmpjnet.graphs import shift_operator
from dmpjnet.transforms import planes
from dmpjnet.transforms.basis import Mixing, time_basis
from dmpjnet.transforms.decompose import decompose_afresh
from dmpjnet.transforms.joint import mix_steps
from dmpjnet.transforms.single import learnable_orders

#: Those whose Fourier matrix is real and orthogonal on every graph, so that no step can fail.
SYMMETRIC_SHIFTS = ("adj", "lap", "norm-lap", "sym-adj")
MAX_BASES_GB = 2.0  # leaves a laptop room for the data and the batches


class _Bases:
    """The bases that were used last, by their graph's content. No module holds them."""

    def __init__(self) -> None:
        self.kept: OrderedDict[tuple[str, str, torch.dtype], Tensor] = OrderedDict()
        self.bytes = 0

    def of(self, edges: Edges, gso: str, dtype: torch.dtype) -> Tensor:
        """The N rows of `Decomposition.vectors`, then its `angles`, then `paired`."""
        if (key := (edges.key, gso, dtype)) not in self.kept:
            found = decompose_afresh(shift_operator(edges.dense(), gso))
            rows = np.vstack([found.vectors, found.angles, found.paired])
            self.kept[key] = torch.from_numpy(rows).to(dtype)
            self.bytes += self.kept[key].nbytes
            while self.bytes > _limit() and len(self.kept) > 1:
                self.bytes -= self.kept.popitem(last=False)[1].nbytes
        self.kept.move_to_end(key)
        return self.kept[key]


_BASES = _Bases()


def _limit() -> float:
    return 1e9 * float(os.environ.get("DMPJNET_MAX_BASES_GB", MAX_BASES_GB))


def check_bases_fit(count: int, nodes: int, dtype: torch.dtype) -> None:
    """Refuse more distinct graphs than there is room to keep the bases of."""
    if (needed := count * nodes * (nodes + 2) * dtype.itemsize) > _limit():
        raise DmpjnetError(
            f"The bases of {count:,} distinct graphs of {nodes:,} nodes would need "
            f"{needed / 1e9:,.1f} GB of memory; the limit is {_limit() / 1e9:g} GB. Let each graph "
            "hold for more steps, take a GNN such as gcn, or set DMPJNET_MAX_BASES_GB if you have "
            "that memory."
        )


def graphs_for(x: Tensor, graphs: Any) -> GraphSequence:
    """Check the graphs of (..., N, T) signals, and give them the shape (batch, T)."""
    graphs = graphs if isinstance(graphs, GraphSequence) else GraphSequence(graphs)
    steps = (*x.shape[:-2], x.shape[-1])
    if graphs.nodes != x.shape[-2] or graphs.shape not in (steps, steps[-1:]):
        raise DmpjnetError(
            f"Signals of the shape {tuple(x.shape)} need a graph of {x.shape[-2]} nodes for each "
            f"step, not a {graphs}."
        )
    each = np.broadcast_to(np.arange(graphs.index.size).reshape(graphs.shape), steps)
    return graphs[np.unravel_index(each.reshape(-1, steps[-1]), graphs.shape)]


class StepBases:
    """The graph transforms of (batch, T) steps. Signals are planes, (..., batch, 2, T, N).

    Steps with one graph are laid side by side in blocks, so that they share one product.
    """

    def __init__(self, graphs: GraphSequence, gso: str, orders: Tensor) -> None:
        used, first, which, counts = np.unique(
            graphs.index.ravel(), return_index=True, return_inverse=True, return_counts=True
        )
        check_bases_fit(len(used), graphs.nodes, orders.dtype)
        # At the mean count, a block's size wastes at most half of the rows and of the copies.
        self.size = math.ceil(len(which) / len(used))
        blocks = -(-counts // self.size)
        rank = np.argsort(np.argsort(which, kind="stable")) - (counts.cumsum() - counts)[which]
        places = (blocks.cumsum() - blocks)[which] * self.size + rank
        self.places = torch.from_numpy(places).to(orders.device)
        distinct = graphs[np.unravel_index(np.repeat(first, blocks), graphs.shape)].steps()
        tables = torch.stack([_BASES.of(x, gso, orders.dtype) for x in distinct]).to(orders.device)
        self.vectors = tables[:, :-2]
        angles, paired = tables[self.places // self.size, -2:].unflatten(0, graphs.shape).unbind(-2)
        values = planes.unit(orders.mT * angles)
        self.mixing = Mixing.of(values, paired.unsqueeze(planes.AXIS))

    def analyse(self, x: Tensor) -> Tensor:
        """Fₜ^aₜ xₜ for real (..., batch, T, N) signals."""
        coordinates = self._times(x.unsqueeze(planes.AXIS), self.vectors).squeeze(planes.AXIS)
        return self._times(self.mixing.apply(coordinates), self.vectors.mT)

    def synthesise(self, z: Tensor) -> Tensor:
        """The real part of the inverse."""
        real = self.mixing.real_adjoint(self._times(z, self.vectors))
        return self._times(real.unsqueeze(planes.AXIS), self.vectors.mT).squeeze(planes.AXIS)

    def _times(self, z: Tensor, matrices: Tensor) -> Tensor:
        """Multiply each step's rows by the matrix of its block."""
        steps = z.movedim((-4, -2), (0, 1))
        laid = steps.new_zeros(len(matrices) * self.size, *steps.shape[2:])
        laid = laid.index_copy(0, self.places, steps.flatten(0, 1))
        product = (laid.view(len(matrices), -1, z.shape[-1]) @ matrices).view(laid.shape)
        return product.index_select(0, self.places).view(steps.shape).movedim((0, 1), (-4, -2))


class ChangingDMPJFRFT(nn.Module):
    """The `DMPJFRFT` on a graph that changes: each step is transformed on its own graph.

        X ↦ [F₁^a₁ x₁, …, F_T^a_T x_T] (Dᵇ)ᵀ

    Fₜ is the graph Fourier matrix of step t's graph, and its power is of type I. The graphs come
    with each call. Each distinct one is decomposed once, and its basis is kept outside the module.

    Args:
        nodes: The number of nodes N.
        window: The number of steps T.
        gso: The graph shift operator: "adj", "lap", "norm-lap" or "sym-adj".
        time_type: The type of the MPDFRFT, "I" or "II".
        order: The starting value of every order.

    Attributes:
        graph_orders (torch.nn.Parameter): The orders over the graph, (N, T). Column t is aₜ.
        time_orders (torch.nn.Parameter): The orders b over time, (T,).

    Raises:
        DmpjnetError: If the graphs do not fit the signals, or their bases would take over 2 GB.
            `DMPJNET_MAX_BASES_GB` sets another limit.

    Example:
        >>> import torch
        >>> from dmpjnet import graphs
        >>> from dmpjnet.transforms import ChangingDMPJFRFT
        >>> steps = [graphs.grid(6), graphs.grid(2, 3), graphs.grid(3, 2)]
        >>> transform, x = ChangingDMPJFRFT(nodes=6, window=3), torch.randn(2, 6, 3)
        >>> torch.allclose(transform.inverse(transform(x, steps), steps).real, x, atol=1e-4)
        True
    """

    def __init__(
        self,
        nodes: int,
        window: int = 6,
        gso: str = "lap",
        time_type: str = "I",
        order: float = 1.0,
    ) -> None:
        super().__init__()
        check_name("shift operator for a changing graph", gso, SYMMETRIC_SHIFTS)
        self.nodes, self.gso, self.time = nodes, gso, time_basis(window, time_type)
        self.graph_orders = learnable_orders(order, nodes, window)
        self.time_orders = learnable_orders(order, window)

    def forward(self, x: Tensor, graphs: Any) -> Tensor:
        """Transform each step over its graph, and then over time.

        Args:
            x: Real or complex signals, (..., N, T).
            graphs: T adjacency matrices, or a `GraphSequence` of the shape (T,) or (..., T).

        Returns:
            The complex joint spectrum, (..., N, T).
        """
        with full_precision(x):
            bases, time = self._factors(x, graphs)
            spectrum = planes.extend_to_complex(
                lambda part: mix_steps(time[0], bases.analyse(part.to(self.time.dtype))),
                x.reshape(-1, *x.shape[-2:]).mT,
            )
        return spectrum.mT.reshape(x.shape)

    def inverse(self, z: Tensor, graphs: Any) -> Tensor:
        """Undo `forward`.

        Args:
            z: Joint spectra, (..., N, T).
            graphs: The graphs that `forward` was given.

        Returns:
            The complex signals, (..., N, T). Take `.real` if they were real.
        """
        with full_precision(z):
            bases, time = self._factors(z, graphs)
            spectrum = planes.from_complex(z.reshape(-1, *z.shape[-2:]).mT).to(self.time.dtype)
            steps = mix_steps(time[-1].mT, spectrum)
            both = bases.synthesise(torch.stack([steps, planes.times_minus_j(steps)])).mT
        return torch.complex(*both.unbind()).reshape(z.shape)

    def _factors(self, x: Tensor, graphs: Any) -> tuple[StepBases, list[Tensor]]:
        """The graph transforms, and the matrices over time of `Basis.both_ways`."""
        planes.check_tensor(x)
        if x.shape[-2:] != (self.nodes, self.time.size):
            raise DmpjnetError(
                f"Expected a signal of shape (..., {self.nodes} nodes, {self.time.size} steps), "
                f"got {tuple(x.shape)}."
            )
        bases = StepBases(graphs_for(x, graphs), self.gso, self.graph_orders.to(self.time.dtype))
        values = self.time.both_ways(self.time_orders.to(self.time.dtype).unsqueeze(-2))
        return bases, [planes.as_real_matrix(self.time.matrix(each)) for each in values]
