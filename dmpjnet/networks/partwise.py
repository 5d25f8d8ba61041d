"""Any network, on the overlapping parts of a graph that is too large for it."""

import logging
from collections.abc import Callable, Iterator
from copy import deepcopy
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint

from dmpjnet.networks.base import MOST_WHOLE, DataDescription, Graph, Network
from dmpjnet.networks.channelwise import SideBySide, error_on
from dmpjnet.networks.partition import blend_weights
from dmpjnet.windows import batches_of

#: The parts that shared weights are trained on, and how many of them a step takes. What training
#: needs of a part, such as its folds, takes several times the memory of the part's weights.
_TRAINED, _IN_A_STEP = 16, 2


class Partwise(SideBySide):
    """A network for each of the graph's `parts`, whose estimates are blended where they overlap.

    Each has its own closed-form start and its own weights, and a training step runs them all.

    A module may name the parameters that are `shared_by_parts`, as they are alike for every node.
    Then only those are trained, on a `sample` of the parts, and the rest stay at their start.
    """

    members: Tensor
    weights: Tensor

    def __init__(self, graph: Graph, build: Callable[[Graph], Network]) -> None:
        each = [build(graph.of(part)) for part in graph.parts]
        super().__init__(each)
        self.parts = [torch.from_numpy(part) for part in graph.parts]
        self.part_sizes = [len(part) for part in graph.parts]
        weights = torch.from_numpy(blend_weights(graph.sparse, graph.parts))
        self.register_buffer("members", torch.cat(self.parts), persistent=False)
        self.register_buffer("weights", weights.to(torch.get_default_dtype())[:, None])
        self._trained = np.unique(np.linspace(0, len(each) - 1, _TRAINED).round().astype(int))
        self._share()
        self.register_load_state_dict_post_hook(type(self)._share)

    def calibrate(self, data: DataDescription) -> None:
        for k, nodes in enumerate(self.parts):
            logging.getLogger(__name__).info("part %d of %d", k + 1, len(self.parts))
            network, blank = self.networks[k], deepcopy(self.networks[k])
            network.calibrate(_of_part(data, nodes, network))
            data = replace(data, windows=[network.window])  # the first part chooses for all
            if k not in self._trained and _shared_names(network):
                blank.load_state_dict(network.state_dict())  # without what only training needs
                blank.window, blank.hop, self.each[k] = network.window, network.hop, blank
        self.take_window()
        self._share()

    def prepare_training(self, data: DataDescription) -> None:
        for k, network in enumerate(self.networks):
            if k in self._trained or not self.samples:
                network.prepare_training(_of_part(data, self.parts[k], network))

    def parameter_groups(self, lr: float) -> list[dict[str, Any]]:
        groups: dict[object, dict[str, Any]] = {}
        for group in (x for network in self.networks for x in network.parameter_groups(lr)):
            settings = tuple((name, x) for name, x in group.items() if name != "params")
            groups.setdefault(settings, group | {"params": []})["params"] += group["params"]
        return [x | {"params": list(dict.fromkeys(x["params"]))} for x in groups.values()]

    def response(self, sigma: Tensor) -> Tensor | None:
        return self.networks[0].response(sigma)

    def sample(self, starts: Tensor) -> dict[int, Tensor]:
        """The nodes of each part that a step trains on, if it `samples`, by the part's number."""
        chosen = np.random.default_rng(starts.tolist()).permutation(self._trained)[:_IN_A_STEP]
        return {k: self.parts[k] for k in chosen.tolist()}

    def forward(self, y: Tensor, sigma: Tensor | None = None, **context: Any) -> Tensor:
        return self._on_all(y, sigma, None, context)[0]

    def forward_training(self, y: Tensor, sigma: Tensor, starts: Tensor, **context: Any) -> Any:
        """If it `samples`, `y` and the result hold only the `sample`, part after part."""
        if not self.samples:
            return self._on_all(y, sigma, starts, context)
        sample = self.sample(starts)
        rows = torch.arange(y.shape[1]).split([len(part) for part in sample.values()])
        pairs = zip(sample, rows, strict=True)
        results = [self._run(k, y[:, own], own, sigma, starts, context) for k, own in pairs]
        estimates, penalty = _joined(results)
        # DDP refuses a weight that a step leaves unused, as a part without gaps does the mender's.
        return estimates + 0 * sum(x.sum() for x in self._shared.values()), penalty

    def _on_all(
        self, y: Tensor, sigma: Any, starts: Any, context: dict[str, Any]
    ) -> tuple[Tensor, Any]:
        def run(k: int, x: Tensor, zero: Any) -> tuple[Tensor, Any]:
            estimate, term = self._run(k, x, self.parts[k], sigma, starts, context)
            return estimate + zero, term

        each: Any = run
        zero: Any = 0
        learns = torch.is_grad_enabled() and any(x.requires_grad for x in self.parameters())
        if learns and y.shape[1] > MOST_WHOLE:
            # The backward pass runs each part again, so only one holds its activations at a time.
            # Only the reentrant form frees the fused filter's. It needs an input with a gradient.
            each = partial(checkpoint, run, use_reentrant=True)
            zero = y.new_zeros((), requires_grad=True)
        estimates, penalty = _joined([each(k, y[:, x], zero) for k, x in enumerate(self.parts)])
        estimates = estimates * self.weights
        total = estimates.new_zeros(*y.shape[:2], estimates.shape[2])
        return total.index_add(1, self.members, estimates), penalty

    def _run(
        self, k: int, x: Tensor, rows: Tensor, sigma: Any, starts: Any, context: dict[str, Any]
    ) -> tuple[Tensor, Any]:
        """A part's estimate and its term for the loss. `x` is these `rows` of the signals."""
        own, network = dict(context), self.networks[k]
        if own.get("mask") is not None:
            own["mask"] = own["mask"][:, rows]
        if own.get("graphs") is not None:
            own["graphs"] = own["graphs"].compact().reordered(self.parts[k].numpy())
        if starts is None:
            return network(x, sigma, **own), 0
        result = network.forward_training(x, sigma, starts, **own)
        return result if isinstance(result, tuple) else (result, 0)

    def _share(self, *_: object) -> None:
        """Give all parts one copy of each shared parameter. Fitting or loading may add some."""
        self._shared: dict[str, nn.Parameter] = {}
        self.samples = any(map(_shared_names, self.networks)) or not list(self.parameters())
        for network in self.networks if self.samples else ():
            shared = _shared_names(network)
            for name, weight in list(network.named_parameters()):
                if name.startswith(shared):
                    path = name.split(".")
                    owner = network.get_submodule(".".join(path[:-1]))
                    setattr(owner, path[-1], self._shared.setdefault(name, weight))
                else:
                    weight.requires_grad_(False)


def _shared_names(network: Network) -> tuple[str, ...]:
    """How the names of the parameters begin that its modules declare to be `shared_by_parts`."""
    return tuple(
        f"{path}.{name}".lstrip(".")
        for path, module in network.named_modules()
        for name in getattr(module, "shared_by_parts", ())
    )


def _joined(pairs: list[tuple[Tensor, Any]]) -> tuple[Tensor, Tensor]:
    """The parts' estimates end to end, and the mean of their terms for the loss."""
    estimates = torch.cat([x for x, _ in pairs], 1)
    return estimates, sum((term for _, term in pairs), estimates.new_zeros(())) / len(pairs)


def _of_part(data: DataDescription, nodes: Tensor, network: Network) -> DataDescription:
    assert data.series is not None and data.known is not None
    series, pairs, starts = (data.series[0][nodes], data.series[1][nodes]), data.pairs, data.starts
    validation = [(noisy[:, nodes], clean[:, nodes]) for noisy, clean in data.validation]

    def examples(window: int) -> Iterator[tuple[Tensor, Tensor]]:
        assert starts is not None
        cuts = [x.unfold(1, window, 1).transpose(0, 1) for x in series]
        for own in starts(window).split(len(batches_of(cuts[0])[0])):
            yield cuts[0][own], cuts[1][own]

    return replace(
        data,
        examples=examples,
        series=series,
        known=data.known[nodes],
        pairs=pairs and (lambda window: pairs(window).of(nodes)),
        interference=data.interference and data.interference.of(nodes),
        validation_error=partial(error_on, network, validation, data.sigma),
    )
