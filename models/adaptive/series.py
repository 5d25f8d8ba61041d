"""`dmpjfrft-adaptive` for graph signals."""

from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from dmpjnet import graphs
from dmpjnet.devices import full_precision
from dmpjnet.models.adaptive.degradation.remover import DegradationRemover
from dmpjnet.models.adaptive.prior import LARGE_GRAPH, Prior
from dmpjnet.models.adaptive.refiner import Refiner
from dmpjnet.networks.base import DataDescription, Graph, Network
from dmpjnet.transforms import planes
from dmpjnet.windows import mirror, taper

_TINY = 1e-4  # stands for zero noise, in units of the data's deviation
_ORDER_RATE = 0.01  # orders multiply angles of up to 50π, so they must move slowly


class AdaptiveFilter(Network):
    """A Wiener filter in the DMPJFRFT domain of the data's covariance, and what it learns on top.

    The transform covers `frame` steps, and overlapping frames cover the window. Each switch is a
    row of the ablation:

    - `covariance`: the shift operator is the data's covariance, not the graph's.
    - `local_gains`: gains follow the energy around each coefficient.
    - `coupling`: the leading components are filtered jointly.
    - `drift`: a second estimate uses the statistics of the noisy window.
    - `refine`: a small network over time weighs corrections at each node.
    - `learn_orders`: the orders, which start at 1, are trained.
    - `learn_damage`: what is not white noise is first subtracted, or whitened.
    - `search_orders`: sweeps are sought at every order, and not only at order 1.
    """

    scaling = ("centre", "centre")
    uses_sigma = uses_mask = True
    any_length = True

    def __init__(
        self,
        graph: Graph,
        window: int,
        frame: int = 120,
        hidden: int = 24,
        covariance: bool = True,
        local_gains: bool = True,
        coupling: bool = True,
        drift: bool = True,
        refine: bool = True,
        learn_orders: bool = True,
        learn_damage: bool = True,
        search_orders: bool = True,
    ) -> None:
        super().__init__(graph, window)
        self.frame = min(frame, max(window // 2, min(window, 6)))
        self.graph_shift = None if covariance else graph.shift()
        self.prior = Prior(graph.nodes, self.frame)
        self.prior.transform.requires_grad_(learn_orders)
        self.log_power = nn.Parameter(torch.zeros(self.frame, graph.nodes))
        self.gain = nn.Parameter(torch.ones(self.frame, graph.nodes))
        self.local_gains = _gain_network() if local_gains else None
        self.coupled_share = nn.Parameter(torch.zeros(self.frame, 1)) if coupling else None
        self.drift_share = nn.Parameter(torch.zeros(())) if drift else None
        neighbours = torch.tensor(graphs.shift_operator(graph.adjacency, "row-adj")).float()
        self.refiner = Refiner(neighbours, hidden) if refine else None
        self.damage = DegradationRemover(neighbours, search_orders)  # checkpoints fix this name
        self._learns_degradation = learn_damage
        #: False if removing the degradation leaves no noise and no blur to filter.
        self.filters = True
        self.register_load_state_dict_post_hook(type(self)._settle_filter)
        # A plain list, so that these stay out of checkpoints: only training uses them.
        self._folds: list[tuple[int, Prior]] = []

    def calibrate(self, data: DataDescription) -> None:
        """Start at the best linear filter, with its spectrum measured out of sample."""
        assert data.series is not None
        if self._learns_degradation and data.pairs and (data.gappy or not data.white):
            with torch.random.fork_rng(devices=[]):
                torch.default_generator.manual_seed(0)
                blurred = not torch.equal(*data.series)
                self.damage.fit(data.pairs(self.window), data.sigma, blurred)
        clean, degraded = map(self.damage.whitening, data.series)
        self.prior.fit(clean, self.graph_shift)
        self._settle_filter()
        if self.filters:
            self._fit_gains(clean, degraded)

    def _settle_filter(self, *_: object) -> None:
        """Stop the filter's training if it has nothing to do: DDP refuses unused parameters."""
        self.filters = self.damage.leaves_something
        for name, parameter in self.named_parameters():
            if not (self.filters or name.startswith("damage.")):
                parameter.requires_grad_(False)

    def _fit_gains(self, clean: Tensor, degraded: Tensor) -> None:
        cross, power = self.gain.new_zeros(2, *self.gain.shape)
        for held_out in self._fit_folds(clean):
            fold = self._fold_for(held_out.start)
            x, y = (
                fold.transform(self._frames((series[:, held_out] - fold.level)[None])[0]).mT
                for series in (clean, degraded)
            )
            cross += (x * y.conj()).real.mean((0, 1)) / len(self._folds)
            power += y.abs().square().mean((0, 1)) / len(self._folds)
        floor = _TINY**4
        self.log_power.copy_((power + floor).log())
        self.gain.copy_((cross + floor) / (power + floor))

    def prepare_training(self, data: DataDescription) -> None:
        assert data.series is not None
        if self.filters:
            self._fit_folds(self.damage.whitening(data.series[0]))
        if self.damage.signal is not None and data.pairs:
            self.damage.signal.fit_folds(data.pairs(self.window))

    def _fit_folds(self, clean: Tensor) -> list[slice]:
        """Fit priors that each leave a segment of the training part out, and return the segments.

        A prior fits its training data far better than new data. Training on windows that the
        prior never saw teaches the networks how far to trust it.
        """
        nodes, length = clean.shape
        count = 8 if nodes <= LARGE_GRAPH else 2
        firsts = sorted({(length - self.window + 1) * k // count for k in range(count)})
        lasts = [*firsts[1:], length - self.window + 1]
        segments = [slice(a, b - 1 + self.window) for a, b in zip(firsts, lasts, strict=True)]
        self._folds = []
        for segment in segments:
            rest = torch.cat([clean[:, : segment.start], clean[:, segment.stop :]], 1)
            fold = Prior(nodes, self.frame).to(rest).fit(rest, self.graph_shift)
            fold.transform.graph_orders = self.prior.transform.graph_orders
            fold.transform.time_orders = self.prior.transform.time_orders
            self._folds.append((segment.start, fold))
        return segments

    def parameter_groups(self, lr: float) -> list[dict[str, Any]]:
        return self.with_slow([*self.prior.parameters(), self.gain], lr, _ORDER_RATE)

    def forward(self, y: Tensor, sigma: Tensor, mask: Tensor | None = None) -> Tensor:
        y = self.damage(y, sigma, mask)
        return self._denoise(y, sigma, self.prior) if self.filters else y

    def forward_training(
        self, y: Tensor, sigma: Tensor, starts: Tensor, **context: Tensor | None
    ) -> Tensor:
        y = self.damage(y, sigma, context.get("mask"), starts)
        if not self.filters:
            return y
        samples = zip(y.split(1), sigma.split(1), starts.tolist(), strict=True)
        return torch.cat([self._denoise(x, level, self._fold_for(t)) for x, level, t in samples])

    def response(self, sigma: Tensor) -> Tensor:
        return self.gain * (self.log_power - 2 * sigma.clamp_min(_TINY).log()).sigmoid()

    def _fold_for(self, start: int) -> Prior:
        """The prior that was fitted without the training window that begins at `start`."""
        # There are no folds when a loaded model is trained on batches that a user cut.
        fold = [self.prior, *(fold for first, fold in self._folds if first <= start)][-1]
        # A list's members do not follow the module to another device or precision.
        follows = (fold.level.device, fold.level.dtype) == (self.gain.device, self.gain.dtype)
        return fold if follows else fold.to(self.gain)

    def _denoise(self, y: Tensor, sigma: Tensor, prior: Prior) -> Tensor:
        whitening, level = self.damage.whitening, self.damage.level_left(sigma)
        return whitening.inverse(self._restore(whitening(y), level, prior))

    def _restore(self, y: Tensor, sigma: Tensor, prior: Prior) -> Tensor:
        sigma = sigma.view(-1, 1, 1).clamp_min(_TINY)
        centred = y - prior.level
        estimate = self._filter(centred, sigma, prior)
        change = torch.zeros_like(estimate)
        if self.drift_share is not None:
            with full_precision(y):
                change = prior.follow_drift(centred, sigma) - estimate
            estimate = estimate + self.drift_share * change
        if self.refiner is not None:
            estimate = self.refiner(centred, estimate, change, sigma, prior.spread)
        return estimate + prior.level

    def _frames(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """(batch, frames, node, frame) cuts of `x`, and the steps that they hold."""
        x = mirror(x, self.frame, -1)
        last = x.shape[-1] - self.frame
        starts = torch.linspace(0, last, -(-3 * last // self.frame) + 1, device=x.device)
        steps = starts.round().long()[:, None] + torch.arange(self.frame, device=x.device)
        return x[..., steps].transpose(1, 2), steps

    def _filter(self, centred: Tensor, sigma: Tensor, prior: Prior) -> Tensor:
        frames, steps = self._frames(centred)
        noise = sigma.unsqueeze(-1) ** 2

        def respond(spectrum: Tensor) -> Tensor:
            shrunk = spectrum * self._gains(spectrum, noise).unsqueeze(planes.AXIS)
            if self.coupled_share is None:
                return shrunk
            rest, leading = shrunk.tensor_split([-prior.coupled], -1)
            with full_precision(spectrum):
                joint = prior.couple(spectrum[..., -prior.coupled :], noise)
            return torch.cat([rest, leading + self.coupled_share * (joint - leading)], -1)

        filtered = prior.transform.filter(frames, respond)
        weights = taper(self.frame, filtered).repeat(len(steps))
        length = max(self.frame, centred.shape[-1])
        total = filtered.new_zeros(*centred.shape[:2], length)
        total = total.index_add(-1, steps.flatten(), filtered.transpose(1, 2).flatten(2) * weights)
        total = total / weights.new_zeros(length).index_add(0, steps.flatten(), weights)
        return total[..., : centred.shape[-1]]

    def _gains(self, spectrum: Tensor, noise: Tensor) -> Tensor:
        """The Wiener gains, adjusted by a small network.

        Its features are each coefficient's observed over expected energy, and the means of that
        ratio over neighbouring coefficients, frames, low frequencies and components.
        """
        logit = self.log_power - noise.log()  # its sigmoid is the Wiener gain
        if self.local_gains is not None:
            energy = spectrum.detach().square().sum(planes.AXIS)
            ratio = energy / (self.log_power.detach().exp() + noise)
            nearby = functional.avg_pool2d(ratio, (3, 5), 1, (1, 2), count_include_pad=False)
            lasting = ratio.mean(1, keepdim=True)
            slow = lasting[:, :, : 1 + self.frame // 16].mean(2, keepdim=True)
            across = lasting.mean(3, keepdim=True)
            features = [x.log1p() for x in (ratio, nearby, lasting, slow, across)]
            features = torch.broadcast_tensors(*features, logit.detach().clamp(-10, 10) / 4)
            logit = logit + self.local_gains(torch.stack(features, -1)).squeeze(-1)
        return self.gain * logit.sigmoid()


def _gain_network() -> nn.Module:
    last = nn.Linear(8, 1, bias=False)
    nn.init.zeros_(last.weight)
    return nn.Sequential(nn.Linear(6, 8), nn.ReLU(), last)
