"""`dmpjfrft-adaptive` for nodes that are never seen."""

from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from dmpjnet.models.adaptive.series import AdaptiveFilter
from dmpjnet.networks.base import DataDescription, Graph, Network, Pairs
from dmpjnet.networks.neighbours import Estimator, Neighbours
from dmpjnet.windows import interpolate_gaps

_HOPS = (2, 4, 16)
_MASKS, _STEPS = 100, 8  # that the blend is fitted on, and the steps under each
_HIDDEN = 1 / 12  # of the seen nodes: few, so that each keeps the neighbours that it has in use
_UPDATES, _RATE = 200, 0.1


class AdaptiveKriging(Network):
    """A blend of estimates from the graph, which is the same at every node.

    The estimates are the neighbours' mean, the harmonic and the spline interpolant, the means
    within 2, 4 and 16 hops, and the mean and the median of all. The weights are positive and add up
    to 1, and have the least absolute error at seen nodes that are hidden in turn. The nodes are the
    samples here, and are too few to fit more to.

    Attributes:
        blend: The weights.
        filter: If seen nodes have hidden readings too, the usual network, which fills those first.
        seen: 1 at the nodes that training had, and `level` their means, as (node, 1).
    """

    scaling = ("global", "global")
    uses_mask = kriges = any_length = True
    blend: Tensor
    seen: Tensor
    level: Tensor
    filter: AdaptiveFilter | None

    def __init__(self, graph: Graph, window: int) -> None:
        super().__init__(graph, window)
        self.neighbours = near = Neighbours(graph.adjacency)
        within = (partial(near.within, hops) for hops in _HOPS)
        self._estimators: list[Estimator] = [near.mean, near.harmonic, near.spline, *within]
        self.register_buffer("blend", torch.eye(len(self._estimators) + 2)[0])
        self.register_buffer("seen", torch.ones(graph.nodes, 1))
        self.register_buffer("level", torch.zeros(graph.nodes, 1))
        self.register_module("filter", None)
        self._graph = graph

    def calibrate(self, data: DataDescription) -> None:
        assert data.series is not None and data.known is not None and data.pairs is not None
        random, known = torch.Generator().manual_seed(0), data.known
        steps = torch.randint(known.shape[1], (_MASKS, _STEPS), generator=random)
        clean, y, real = (x[:, steps].transpose(0, 1) for x in (*data.series, known))
        y = y + data.sigma * torch.randn(y.shape, generator=random)
        hidden = torch.rand(y.shape[:2], generator=random) < _HIDDEN
        scored = hidden[..., None] & real
        self._fit_blend(self._estimates(y, hidden | ~known.any(1))[scored], clean[scored])
        self.seen = known.any(1, keepdim=True).to(self.blend)
        counts = known.sum(1, keepdim=True).clamp_min(1)
        self.level = (data.series[0] * known).sum(1, keepdim=True) / counts
        pairs = data.pairs(self.window)
        if (~pairs.mask & pairs.known & pairs.mask.any(-1, keepdim=True)).any():
            self._add_filter().calibrate(self._of_seen_nodes(data))

    def prepare_training(self, data: DataDescription) -> None:
        if self.filter is not None:
            self.filter.prepare_training(self._of_seen_nodes(data))

    def parameter_groups(self, lr: float) -> list[dict[str, Any]]:
        return self.filter.parameter_groups(lr) if self.filter else super().parameter_groups(lr)

    def forward(self, y: Tensor, sigma: Tensor, mask: Tensor) -> Tensor:
        return self.forward_training(y, sigma, None, mask=mask)

    def forward_training(self, y: Tensor, sigma: Tensor, starts: Any, **context: Any) -> Tensor:
        mask, unseen = context["mask"], self.seen == 0
        if self.filter is not None:
            given, readings = (self._centred(y), sigma), mask | unseen
            filled = (
                self.filter(*given, readings)
                if starts is None
                else self.filter.forward_training(*given, starts, mask=readings)
            )
            y = y.where(readings, filled + self.level)
        absent = ~mask.any(-1, keepdim=True) | unseen
        estimate = self._estimates(y.detach(), absent[..., 0]) @ self.blend
        # Readings that an unseen node has after all show how far it lies from its neighbours.
        offset = interpolate_gaps((y.detach() - estimate).masked_fill(~mask & absent, torch.nan))
        return y.where(~absent, estimate + offset)

    def _centred(self, x: Tensor) -> Tensor:
        return (x - self.level) * self.seen

    def _of_seen_nodes(self, data: DataDescription) -> DataDescription:
        """The data as the filter gets it: around each node's mean, and 0 at the unseen nodes."""
        assert data.series is not None and data.pairs is not None
        draw, unseen = data.pairs, self.seen == 0

        def pairs(window: int) -> Pairs:
            drawn = draw(window)
            clean, noisy, zero = map(self._centred, (drawn.clean, drawn.noisy, drawn.zero))
            mask, known = drawn.mask | unseen, drawn.known | unseen
            return drawn._replace(clean=clean, noisy=noisy, mask=mask, known=known, zero=zero)

        clean, degraded = map(self._centred, data.series)
        return replace(data, series=(clean, degraded), pairs=pairs)

    def _add_filter(self) -> AdaptiveFilter:
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(0)
            self.filter = AdaptiveFilter(self._graph, self.window).to(self.blend)
        return self.filter

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *args: Any) -> None:
        if self.filter is None and f"{prefix}filter.gain" in state_dict:
            self._add_filter()
        super()._load_from_state_dict(state_dict, prefix, *args)

    def _estimates(self, y: Tensor, absent: Tensor) -> Tensor:
        seen = y.masked_fill(absent[..., None], torch.nan)
        overall = torch.stack([seen.nanmean(1), seen.nanmedian(1).values], -1).nan_to_num()
        overall = overall[:, None].where(absent[..., None, None], y[..., None])
        return torch.cat([self.neighbours.estimates(y, absent, self._estimators), overall], -1)

    def _fit_blend(self, estimates: Tensor, targets: Tensor) -> None:
        with torch.inference_mode(False), torch.enable_grad():
            estimates, targets = estimates.clone(), targets.clone()
            logits = estimates.new_zeros(estimates.shape[1]).requires_grad_()
            optimizer = torch.optim.Adam([logits], _RATE)
            for _ in range(_UPDATES):
                optimizer.zero_grad()
                (estimates @ logits.softmax(0) - targets).abs().mean().backward()
                optimizer.step()
        self.blend = logits.detach().softmax(0)
