"""The fixed diagonal filter as one autograd node: 6 real N×N products forward and 5 backward.

It computes what `JointTransform.filter` does, laid out as (lane, 2, T, batch, N): then the products
over nodes and over time are each one contiguous GEMM. Each thread gets a lane of the batch, so
that its values stay in cache from step to step. Every step is linear, so the backward pass is the
same chain, transposed and run in reverse.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from dmpjnet.devices import full_precision
from dmpjnet.transforms import planes
from dmpjnet.transforms.basis import Basis
from dmpjnet.transforms.layouts import Dense, Paired
from dmpjnet.transforms.workspace import Buffer, Workspace

_CACHED_VALUES = 2**15  # signal values for each thread, so that its buffers fit a core's cache
_CACHED_NODES = 512  # above it, threads split the basis between them, not the batch


class _Factor:
    """The graph or the time transform at given orders, with its gradient by those orders.

    `there` is the operator and `back` the adjoint of its inverse. Autograd follows `inputs`.
    """

    def __init__(self, basis: Basis, layout: Paired | Dense, orders: Tensor) -> None:
        self.layout, self.unitary = layout, basis.unitary
        if self.unitary:  # the usual case, and simple enough to spare autograd the eigenvalues
            self.inputs, self.angles = [orders], basis.angles.value
            self.rows = orders.detach().t()
            self.phases = planes.phases(self.rows, self.angles)
            self.there = self.back = layout.operator(self.phases.cos())
        else:
            self.inputs = basis.both_ways(torch.atleast_2d(orders.t()))
            self.there, self.back = (layout.operator(values.detach()) for values in self.inputs)

    def gradients(self, d_there: Tensor, d_back: Tensor) -> list[Tensor]:
        """The gradients of `inputs`."""
        if not self.unitary:
            return [self.layout.adjoint(d_there), self.layout.adjoint(d_back)]
        d_values = self.layout.adjoint(d_there.add_(d_back))
        d_orders = d_values.mul_(self.phases.sin()).mul_(-self.angles)
        return [d_orders.sum_to_size(self.rows.shape).t()]


class _Chain(NamedTuple):
    paired: Paired
    graph: _Factor
    time: _Factor
    gain: Sequence[Tensor]


def fused_filter(
    x: Tensor, gain: Tensor, graph: tuple[Basis, Tensor], time: tuple[Basis, Tensor]
) -> Tensor:
    """Filter (batch, N, T) signals by the planes `gain`, (2, T or 1, N).

    Each basis comes with its orders: (N or 1, T or 1) on the graph, and (T or 1,) over time.
    """
    paired = graph[0].layout(Paired, graph[1].shape[1])
    dtype = paired.synthesis.dtype
    x, gain, graph_orders, time_orders = (
        part if part.dtype == dtype else part.to(dtype) for part in (x, gain, graph[1], time[1])
    )
    chain = _Chain(
        paired,
        _Factor(graph[0], paired, graph_orders),
        _Factor(time[0], time[0].layout(Dense), time_orders),
        gain.detach().unsqueeze(2).unbind(),
    )
    if torch.is_grad_enabled() or not x.is_cpu:
        inputs = _in_lanes(x), gain, *chain.graph.inputs, *chain.time.inputs
        return _Filter.apply(chain, *inputs).permute(0, 2, 3, 1).flatten(0, 1)
    filtered: list[Tensor] = []
    # A large batch goes in pieces that stay in the processor's cache.
    for piece in x.split(torch.get_num_threads() * max(1, _CACHED_VALUES // x.shape[1:].numel())):
        work = _forward_pass(chain, _half_spectrum(_in_lanes(piece), paired.analysis))
        filtered += _real_signal(chain.graph.back, work.returned, paired.synthesis).unbind()
        work.give_back()
    return torch.cat([lane.transpose(0, 1) for lane in filtered]).mT


def _in_lanes(x: Tensor) -> Tensor:
    """(batch, N, T) as (lane, T, batch, N), with a lane for each thread if they come out even."""
    threads = torch.get_num_threads()
    shared_out = x.is_cpu and x.shape[1] <= _CACHED_NODES and len(x) % threads == 0
    return x.unflatten(0, (threads if shared_out else 1, -1)).permute(0, 3, 1, 2)


class _Filter(torch.autograd.Function):
    """Filters (lane, T, batch, N). `chain` was made from `gain` and the arguments after it."""

    @staticmethod
    def forward(ctx: Any, chain: _Chain, x: Tensor, gain: Tensor, *_: Tensor) -> Tensor:
        source = _half_spectrum(x, chain.paired.analysis)
        ctx.chain, ctx.work = chain, _forward_pass(chain, source)
        ctx.save_for_backward(source, gain)  # so that autograd notices if the gain is changed
        return _real_signal(chain.graph.back, ctx.work.returned, chain.paired.synthesis)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, d_output: Tensor) -> tuple[Tensor | None, ...]:
        source, _ = ctx.saved_tensors
        with full_precision(d_output):
            # This pass uses the workspace up, so a second one through a retained graph refills it.
            work, ctx.work = ctx.work or _forward_pass(ctx.chain, source), None
            gradients = _backward_pass(ctx.chain, source, work, d_output, ctx.needs_input_grad[1])
        work.give_back()
        return None, *gradients


def _forward_pass(chain: _Chain, source: Tensor) -> Workspace:
    """Fill a workspace from the half spectrum `source`. `_real_signal` then gives the result."""
    paired, graph, time, gain = chain
    work = Workspace.take(source, paired.synthesis.shape[0])
    mixed, product = work.spare, work.over_spare
    torch.mul(graph.there, source, out=work.turned.pairs.planes)
    _over_time(time.there, work.turned, out=mixed)
    _over_nodes(mixed, paired.synthesis.mT, out=work.spectrum)
    _multiply(gain, work.spectrum, 1, out=product)
    _over_nodes(product, paired.analysis, out=work.filtered)
    _over_time(time.back.mT, work.filtered, out=work.returned)
    return work


def _backward_pass(
    chain: _Chain, source: Tensor, work: Workspace, d_output: Tensor, for_x: bool
) -> tuple[Tensor | None, ...]:
    """The gradients of the signals if `for_x`, of the gain, and of the factors' inputs."""
    paired, graph, time, gain = chain
    # Each gradient goes where an earlier value is no longer needed.
    d_returned, d_product, d_mixed = work.spare, work.over_spare, work.spare
    d_filtered, d_spectrum, d_turned = work.filtered, work.over_filtered, work.filtered
    d_target = _half_spectrum(d_output, paired.synthesis)
    torch.mul(graph.back, d_target, out=d_returned.pairs.planes)
    d_time_back = torch.bmm(work.filtered.by_step, d_returned.by_step.mT).sum(0)
    _over_time(time.back, d_returned, out=d_filtered)
    _over_nodes(d_filtered, paired.analysis.mT, out=d_product)
    d_gain = _multiply(work.spectrum.parts, d_product, -1, out=work.over_filtered).sum((0, 3))
    _multiply(gain, d_product, -1, out=d_spectrum)
    _over_nodes(d_spectrum, paired.synthesis, out=d_mixed)
    d_time = torch.bmm(d_mixed.by_step, work.turned.by_step.mT).sum(0)
    _over_time(time.there.mT, d_mixed, out=d_turned)

    d_x = _real_signal(graph.there, d_turned, paired.analysis) if for_x else None
    d_graph = d_turned.pairs.planes.mul_(source.conj_physical())
    d_graph_back = work.returned.pairs.planes.mul_(d_target.conj_physical_())
    d_factors = *graph.gradients(d_graph, d_graph_back), *time.gradients(d_time, d_time_back)
    return d_x, d_gain, *d_factors  # autograd sums over the steps that share a gain


def _over_nodes(z: Buffer, matrix: Tensor, out: Buffer) -> None:
    torch.bmm(z.by_node, matrix.expand(len(z.planes), -1, -1), out=out.by_node)


def _over_time(matrix: Tensor, z: Buffer, out: Buffer) -> None:
    torch.bmm(matrix.expand(len(z.planes), -1, -1), z.by_step, out=out.by_step)


def _half_spectrum(x: Tensor, basis: Tensor) -> Tensor:
    """Real (lane, T, batch, N) to complex (lane, 1, T, batch, pairs)."""
    lanes, window, batch, nodes = x.shape
    product = torch.bmm(x.reshape(lanes, -1, nodes), basis.expand(lanes, -1, -1))
    return product.view(lanes, 1, window, batch, -1).view(x.dtype.to_complex())


def _real_signal(factors: Tensor, z: Buffer, basis: Tensor) -> Tensor:
    """The adjoint of multiplying by α and β, and the way back to real (lane, T, batch, N)."""
    (alpha, beta), (real, imaginary) = factors.conj_physical().unbind(), z.pairs.parts
    lanes, _, window, batch, width = z.planes.shape
    mixed = (alpha * real).addcmul_(beta, imaginary).view(basis.dtype).view(lanes, -1, width)
    signal = mixed.new_empty(lanes, window, batch, len(basis))
    torch.bmm(mixed, basis.mT.expand(lanes, -1, -1), out=signal.view(lanes, -1, len(basis)))
    return signal


def _multiply(a: Sequence[Tensor], z: Buffer, sign: int, out: Buffer) -> Tensor:
    """a · z, or conj(a) · z if `sign` is −1."""
    torch.mul(a[0], z.planes, out=out.planes)
    out.parts[0].addcmul_(a[1], z.parts[1], value=-sign)
    out.parts[1].addcmul_(a[1], z.parts[0], value=sign)
    return out.planes
