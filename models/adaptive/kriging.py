"""`dmpjfrft-adaptive` for nodes that are never seen."""

from functools import partial

import torch
from torch import Tensor

from dmpjnet.networks.base import DataDescription, Graph, Network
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
        share: How much of the neighbours' bend a straight line across a shorter gap is given.
    """

    scaling = ("global", "global")
    uses_mask = kriges = any_length = True
    blend: Tensor
    share: Tensor

    def __init__(self, graph: Graph, window: int) -> None:
        super().__init__(graph, window)
        self.neighbours = near = Neighbours(graph.adjacency)
        within = (partial(near.within, hops) for hops in _HOPS)
        self._estimators: list[Estimator] = [near.mean, near.harmonic, near.spline, *within]
        self.register_buffer("blend", torch.eye(len(self._estimators) + 2)[0])
        self.register_buffer("share", torch.zeros(()))

    def calibrate(self, data: DataDescription) -> None:
        assert data.series is not None and data.known is not None and data.pairs is not None
        random, known = torch.Generator().manual_seed(0), data.known
        steps = torch.randint(known.shape[1], (_MASKS, _STEPS), generator=random)
        clean, y, real = (x[:, steps].transpose(0, 1) for x in (*data.series, known))
        y = y + data.sigma * torch.randn(y.shape, generator=random)
        hidden = torch.rand(y.shape[:2], generator=random) < _HIDDEN
        scored = hidden[..., None] & real
        self._fit_blend(self._estimates(y, hidden | ~known.any(1))[scored], clean[scored])
        pairs = data.pairs(self.window)
        gaps = ~pairs.mask & pairs.known & pairs.mask.any(-1, keepdim=True)
        if gaps.any():
            bend = self._bend(self._filled(pairs.noisy, pairs.mask), pairs.mask)[gaps]
            error = (pairs.clean - pairs.noisy)[gaps]
            self.share = ((error * bend).sum() / bend.square().sum()).nan_to_num().clamp(0, 1)

    def forward(self, y: Tensor, sigma: Tensor | None, mask: Tensor) -> Tensor:
        filled = self._filled(y, mask)
        return filled + self.share * self._bend(filled, mask) if self.share else filled

    def _filled(self, y: Tensor, mask: Tensor) -> Tensor:
        return self._estimates(y, ~mask.any(-1)) @ self.blend

    def _estimates(self, y: Tensor, absent: Tensor) -> Tensor:
        seen = y.masked_fill(absent[..., None], torch.nan)
        overall = torch.stack([seen.nanmean(1), seen.nanmedian(1).values], -1).nan_to_num()
        overall = overall[:, None].where(absent[..., None, None], y[..., None])
        return torch.cat([self.neighbours.estimates(y, absent, self._estimators), overall], -1)

    def _bend(self, filled: Tensor, mask: Tensor) -> Tensor:
        """How far the neighbours' mean is from a straight line, across each node's gaps."""
        near = self.neighbours.around(filled)
        bend = near - interpolate_gaps(near.masked_fill(~mask, torch.nan))
        return bend * mask.any(-1, keepdim=True)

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
