"""`dmpjfrft-adaptive` for graph signals."""

import logging
from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise
from typing import Any, TypeVar

import torch
from torch import Tensor, nn
from torch.nn import functional

from dmpjnet import graphs
from dmpjnet.devices import full_precision
from dmpjnet.models.adaptive.degradation.remover import DegradationRemover
from dmpjnet.models.adaptive.prior import LARGE_GRAPH, Prior
from dmpjnet.models.adaptive.refiner import Refiner
from dmpjnet.networks.base import DataDescription, Graph, Network
from dmpjnet.networks.operator import Operator, allocate_operator, find_operator
from dmpjnet.transforms import planes
from dmpjnet.windows import mirror, taper

_TINY = 1e-4  # stands for zero noise, in units of the data's deviation
_ORDER_RATE = 0.01  # orders multiply angles of up to 50π, so they must move slowly
_TRUSTS = (-1.0, -0.2, 0.0)  # starts for the filter's share beside an inverse: 0, 12% and 50%
_TRUST_SCALE = 10  # so that this share can cross its range in a short training
_NOISE_WINDOWS = 32  # that the noise beside an operator is measured on
_MANY_READINGS = 4_000_000  # with more, half of them fit a covariance well enough for a fold
_MOST_FRAMES, _FRAMES_AT_ONCE = 100, 8  # of a fold, that its spectrum is measured on
_log = logging.getLogger(__name__)
Part = TypeVar("Part", bound=nn.Module)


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
    - `learn_damage`: what is not white noise is first subtracted, or whitened. A linear operator
      is undone last, by its Wiener inverse, which the filter's estimate corrects.
    - `search_orders`: sweeps are sought at every order, and not only at order 1.
    - `context`: the small networks know each node, and its usual readings. It is for long series.
    """

    scaling = ("centre", "centre")
    uses_sigma = uses_mask = True
    any_length = True
    judges_seasons = True
    #: These are alike for every node, so that the parts of a large graph share them.
    shared_by_parts = (
        *("local_gains", "coupled_share", "drift_share", "refiner.shared"),
        *(f"{x}.{y}" for x in ("refiner", "damage.mender") for y in ("read", "layers", "write")),
    )
    operator: Operator | None
    trust: nn.Parameter | None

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
        context: bool = False,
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
        self.refiner = Refiner(neighbours, hidden, context) if refine else None
        # Checkpoints fix this name.
        self.damage = DegradationRemover(neighbours, search_orders, context)
        self.uses_usual = context
        self.register_module("operator", None)
        self.register_parameter("trust", None)
        self.register_load_state_dict_pre_hook(type(self)._allocate)
        self._learns_degradation, self._adjacency = learn_damage, graph.adjacency
        #: False if removing the degradation leaves no noise and no blur to filter.
        self.filters = True
        self.register_load_state_dict_post_hook(type(self)._settle_filter)
        # Plain lists, so that these stay out of checkpoints: only training uses them.
        self._folds: list[tuple[int, Prior]] = []
        self._inverses: list[tuple[int, Operator]] = []

    def calibrate(self, data: DataDescription) -> None:
        """Start at the best linear filter, with its spectrum measured out of sample."""
        assert data.series is not None
        found, blurred = None, not torch.equal(*data.series)
        if self._learns_degradation:
            # The survey takes gains and offsets too, and is not misled by false readings.
            found = find_operator(data, self.window, self._adjacency, beyond_gains=not blurred)
        self._start(data, blurred or found is not None)
        if found is not None and not self._start_with(found, data):
            self.operator, self.trust = None, None
            self._start(data, blurred)
        self.damage.choose_gap_share(data.validation_error)

    def _start_with(self, operator: Operator, data: DataDescription) -> bool:
        """Start anew, with an operator. Returns whether that validates better."""
        without, trust = data.validation_error(), self.gain.new_tensor([_TRUSTS[0], 1])
        self.operator, self.trust = operator, nn.Parameter(trust)
        past, errors = self._past_operator(data), None
        self._start(past, True)
        if past.pairs and not past.white:
            clean, noisy, mask, known, starts = (
                x[:_NOISE_WINDOWS] for x in past.pairs(self.window)[:5]
            )
            left = self.damage(noisy, noisy.new_full((len(noisy),), past.sigma), mask, starts)
            errors = (left - clean) * (mask & known)
        operator.calibrate(data, self.window, errors)
        self._fit_inverses(data)

        def error_with(share: float) -> float:
            trust[0] = share
            return data.validation_error()

        return error_with(min(_TRUSTS, key=error_with)) < without

    def _past_operator(self, data: DataDescription) -> DataDescription:
        """The data as the filter meets it: its clean signal is the operator's output."""
        if (operator := self.operator) is None:
            return data
        assert data.series is not None and data.pairs is not None
        clean, draw = data.series[0], data.pairs
        return replace(
            data,
            series=(degraded := operator.degrade(clean), degraded),
            pairs=lambda window: operator.explained(draw(window), clean),
            sigma=float(operator.level(clean.new_tensor(data.sigma))),
        )

    def _start(self, data: DataDescription, blurred: bool) -> None:
        assert data.series is not None
        blank = DegradationRemover(self.damage.neighbours, self.damage.any_order, self.uses_usual)
        self.damage = blank.to(self.gain)
        if self._learns_degradation and data.pairs and (data.gappy or not data.white):
            with torch.random.fork_rng(devices=[]):
                torch.default_generator.manual_seed(0)
                _log.info("surveying the damage")
                self.damage.fit(data.pairs(self.window), data.sigma, blurred)
        clean, degraded = map(self.damage.whitening, data.series)
        _log.info("the statistics of the training part")
        self.prior.fit(clean, self.graph_shift)
        self._settle_filter()
        if self.filters:
            self._fit_gains(clean, degraded)

    def _allocate(self, state_dict: Any, prefix: str, *_: object) -> None:
        """Make room for a stored operator. An optimiser's parameter outlasts the load."""
        allocate_operator(self, state_dict, prefix)
        if self.operator is None or self.trust is None:
            self.trust = None if self.operator is None else nn.Parameter(self.gain.new_zeros(2))

    def _settle_filter(self, *_: object) -> None:
        """Stop the filter's training if it has nothing to do: DDP refuses unused parameters."""
        self.filters = self.damage.leaves_something
        for name, parameter in self.named_parameters():
            if not (self.filters or name.startswith("damage.")):
                parameter.requires_grad_(False)

    def _fit_gains(self, clean: Tensor, degraded: Tensor) -> None:
        cross, power = self.gain.new_zeros(2, *self.gain.shape)
        distinct = [clean] if torch.equal(clean, degraded) else [clean, degraded]
        for held_out in self._fit_folds(clean):
            fold = self._fold_for(held_out.start, self.prior, self._folds)
            steps = self._frame_steps(clean[:, held_out])
            steps = steps[:: -(-len(steps) // _MOST_FRAMES)]
            for some in steps.split(_FRAMES_AT_ONCE):
                frames = (mirror(x[:, held_out], self.frame, -1)[:, some] for x in distinct)
                spectra = [fold.transform(x.transpose(0, 1) - fold.level).mT for x in frames]
                x, y = spectra[0], spectra[-1]
                cross += (x * y.conj()).real.sum(0) / (len(steps) * len(self._folds))
                power += y.abs().square().sum(0) / (len(steps) * len(self._folds))
        floor = _TINY**4
        self.log_power.copy_((power + floor).log())
        self.gain.copy_((cross + floor) / (power + floor))

    def prepare_training(self, data: DataDescription) -> None:
        self._fit_inverses(data)
        data = self._past_operator(data)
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
        self._folds, segments = [], list[slice]()
        for segment, rest in self._leave_out(clean):
            _log.info("the statistics of fold %d", len(segments) + 1)
            fold = Prior(len(clean), self.frame).to(rest).fit(rest, self.graph_shift)
            fold.transform.graph_orders = self.prior.transform.graph_orders
            fold.transform.time_orders = self.prior.transform.time_orders
            self._folds.append((segment.start, fold))
            segments.append(segment)
        return segments

    def _fit_inverses(self, data: DataDescription) -> None:
        """The same for the operator's inverse, or the filter would learn to leave all to it."""
        if (operator := self.operator) is not None and data.series is not None:
            parts = self._leave_out(data.series[0])
            self._inverses = [(segment.start, operator.refitted(rest)) for segment, rest in parts]

    def _leave_out(self, clean: Tensor) -> Iterator[tuple[slice, Tensor]]:
        """Each fold's segment of a (node, time) series, and the rest of the series."""
        nodes, length = clean.shape
        count = 8 if nodes <= LARGE_GRAPH and clean.numel() <= _MANY_READINGS else 2
        firsts = sorted({(length - self.window + 1) * k // count for k in range(count)})
        for first, last in pairwise([*firsts, length - self.window + 1]):
            stop = last - 1 + self.window
            yield slice(first, stop), torch.cat([clean[:, :first], clean[:, stop:]], 1)

    def parameter_groups(self, lr: float) -> list[dict[str, Any]]:
        return self.with_slow([*self.prior.parameters(), self.gain], lr, _ORDER_RATE)

    def forward(
        self, y: Tensor, sigma: Tensor, mask: Tensor | None = None, usual: Tensor | None = None
    ) -> Tensor:
        level = sigma if self.operator is None else self.operator.level(sigma)
        y = self.damage(y, level, mask, usual=usual)
        if not self.filters:
            return y
        return self._estimate(y, level, mask, usual, self.prior, self.operator)

    def forward_training(
        self, y: Tensor, sigma: Tensor, starts: Tensor, **context: Tensor | None
    ) -> Tensor:
        level = sigma if self.operator is None else self.operator.level(sigma)
        mask, usual = context.get("mask"), context.get("usual")
        y = self.damage(y, level, mask, starts, usual)
        if not self.filters:
            return y
        estimates = []
        for k, start in enumerate(starts.tolist()):
            own, prior = slice(k, k + 1), self._fold_for(start, self.prior, self._folds)
            operator = self.operator and self._fold_for(start, self.operator, self._inverses)
            readings, course = (None if x is None else x[own] for x in (mask, usual))
            estimates.append(self._estimate(y[own], level[own], readings, course, prior, operator))
        return torch.cat(estimates)

    def response(self, sigma: Tensor) -> Tensor:
        sigma = sigma if self.operator is None else self.operator.level(sigma)
        return self.gain * (self.log_power - 2 * sigma.clamp_min(_TINY).log()).sigmoid()

    def _fold_for(self, start: int, whole: Part, folds: list[tuple[int, Part]]) -> Part:
        """The fold that was fitted without the training window that begins at `start`."""
        # There are no folds when a loaded model is trained on batches that a user cut.
        fold = [whole, *(fold for first, fold in folds if first <= start)][-1]
        # A list's members do not follow the module to another device or precision.
        held = next(fold.buffers())
        follows = (held.device, held.dtype) == (self.gain.device, self.gain.dtype)
        return fold if follows else fold.to(self.gain)

    def _estimate(
        self,
        y: Tensor,
        sigma: Tensor,
        mask: Tensor | None,
        usual: Tensor | None,
        prior: Prior,
        operator: Operator | None,
    ) -> Tensor:
        whitening, level = self.damage.whitening, self.damage.level_left(sigma)
        denoised = whitening.inverse(self._restore(whitening(y), level, usual, prior))
        if operator is None or self.trust is None:
            return denoised
        share, exponent = self.trust

        def shares(gains: Tensor) -> Tensor:
            # Where noise prevails, the inverse would amplify the filter's errors most.
            return (_TRUST_SCALE * share).sigmoid() * gains.clamp_min(_TINY**4) ** exponent

        return operator(y, sigma, mask, (denoised, shares))

    def _restore(self, y: Tensor, sigma: Tensor, usual: Tensor | None, prior: Prior) -> Tensor:
        sigma = sigma.view(-1, 1, 1).clamp_min(_TINY)
        centred = y - prior.level
        estimate = self._filter(centred, sigma, prior)
        change = torch.zeros_like(estimate)
        if self.drift_share is not None:
            with full_precision(y):
                change = prior.follow_drift(centred, sigma) - estimate
            estimate = estimate + self.drift_share * change
        if self.refiner is not None:
            estimate = self.refiner(centred, estimate, change, sigma, prior.spread, usual)
        return estimate + prior.level

    def _frame_steps(self, x: Tensor) -> Tensor:
        """The steps of each frame, where frames cover `x` three times over."""
        last = max(0, x.shape[-1] - self.frame)
        starts = torch.linspace(0, last, -(-3 * last // self.frame) + 1, device=x.device)
        return starts.round().long()[:, None] + torch.arange(self.frame, device=x.device)

    def _filter(self, centred: Tensor, sigma: Tensor, prior: Prior) -> Tensor:
        steps = self._frame_steps(centred)
        frames = mirror(centred, self.frame, -1)[..., steps].transpose(1, 2)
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
