"""`universal` for series: the pipeline's learned parts, as a network that runs the pipeline."""

import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from dmpjnet.devices import full_precision
from dmpjnet.formats.memory import as_floats
from dmpjnet.networks.base import Graph, Network
from dmpjnet.restoring.networks.classical import sure
from dmpjnet.restoring.networks.classical.window import Window
from dmpjnet.restoring.networks.series import training
from dmpjnet.restoring.networks.series.detector import Detector
from dmpjnet.restoring.networks.series.refiner import Refiner
from dmpjnet.restoring.pipeline.series import stages
from dmpjnet.restoring.pipeline.series.refine import corrections
from dmpjnet.restoring.pipeline.series.state import State
from dmpjnet.restoring.settings import Cleaning
from dmpjnet.restoring.thresholds.estimates import Denoising, Windows
from dmpjnet.windows import joined, mirror

_TRAIT_NOISE = 0.04  # so that the traits cannot serve to recognise the few real networks
_DETECTOR_WEIGHT = 5.0  # in the loss


class UniversalSeries(Network):
    """Restores any number of sensors. `transform` is "none", "fourier" or "fractional"."""

    scaling = ("none", "none")
    uses_sigma = any_length = True
    gradient_limit = 1.0

    def __init__(
        self, graph: Graph, window: int, hidden: int = 32, transform: str = "none"
    ) -> None:
        super().__init__(graph, window)
        self.detector = Detector(max(2, 3 * hidden // 4))
        self.refiner = Refiner(hidden, transform, graph.blank)

    def forward(self, y: Tensor, sigma: Tensor | None = None) -> Tensor:
        levels = [None] * len(y) if sigma is None else sigma.tolist()
        pairs = zip(y.mT, levels, strict=True)
        return torch.stack([self._restore(series, level) for series, level in pairs]).mT

    def stream(self, chunks: Iterable[Tensor], sigma: float | None) -> Iterator[Tensor]:
        return (self._restore(series, sigma) for series in joined(chunks, len, Windows.streamed))

    def _restore(self, series: Tensor, sigma: float | None) -> Tensor:
        like = self.detector.read.weight
        sigma = None if sigma is None or math.isnan(sigma) else sigma
        settings = Cleaning(sigma=sigma, max_gap=max(len(series), Denoising.min_steps))  # fills all
        values = as_floats(mirror(series.cpu().double(), Denoising.min_steps))
        plan = stages.Plan(settings, self.detector, self.refiner)
        with full_precision(like):
            state = stages.run(State(values, settings), plan)
        restored = torch.from_numpy(state.restored).to(like).contiguous()
        weights = [weight for weight in self.refiner.parameters() if weight.requires_grad]
        restored = _WithGradient.apply(restored, lambda: self._correction(state, plan), *weights)
        return restored[: len(series)]

    def _correction(self, state: State, plan: stages.Plan) -> Tensor:
        """Return the refiner's part of a (time, node) result, as a function of its weights."""
        series = np.stack([state.readings(node) for node in range(len(state.sensors))])
        level = np.nan if plan.settings.sigma is None else plan.settings.sigma
        window = Window(series, np.array([level if s.denoised else 0.0 for s in state.sensors]))
        first = sure.denoise(window, window.filled)
        change = corrections(window, first, self.refiner)[0]
        whole = change.new_zeros(series.shape)
        whole[window.alive] = change * torch.from_numpy(window.std * state.changed.T[window.alive])
        return whole.T

    def loss(self, batch: dict[str, Any], random: torch.Generator) -> tuple[Tensor, Tensor]:
        batch = batch if "traits" in batch else self._examples_in(batch)
        jitter = _TRAIT_NOISE * torch.randn(batch["traits"].shape, generator=random)
        traits = batch["traits"] + jitter.to(batch["traits"])
        loss, mse = training.refiner_loss(self.refiner, batch | {"traits": traits})
        targets = self.detector.logits(batch), batch["false"][:, 0], batch["weight"][:, 0]
        return loss + _DETECTOR_WEIGHT * functional.binary_cross_entropy_with_logits(*targets), mse

    def _examples_in(self, batch: dict[str, Any]) -> dict[str, Tensor]:
        """Turn a batch of plain windows into examples for both parts."""
        nowhere = torch.zeros_like(batch["clean"], dtype=torch.bool)
        known, observed = (batch.get(name, ~nowhere) for name in ("known", "observed"))
        clean = batch["clean"].where(known, torch.nan).cpu().double()
        noisy = batch["noisy"].where(observed, torch.nan).cpu().double()
        series = clean, noisy, batch.get("faulty", nowhere).cpu()
        padded, found = (mirror(x, Denoising.min_steps, 2).numpy() for x in series), []
        for truth, damaged, false, level in zip(*padded, batch["sigma"].tolist(), strict=True):
            screened, sigma = np.where(false, np.nan, damaged), np.full(len(truth), level)
            examples = training.detector_examples(truth, damaged, false)
            found.append(examples | training.refiner_examples(truth, screened, sigma))
        parts = {name: np.concatenate([examples[name] for examples in found]) for name in found[0]}
        return {name: self.detector.read.weight.new_tensor(x) for name, x in parts.items()}


class _WithGradient(torch.autograd.Function):
    """Gives the pipeline's result the gradient of the refiner's part in it.

    The stages decide and clip in NumPy, and have none. With this a user's loop can still train the
    refiner on the module's output, and a call that never goes backward pays nothing for it.
    """

    @staticmethod
    def forward(ctx: Any, result: Tensor, part: Callable[[], Tensor], *weights: Tensor) -> Tensor:
        ctx.part, ctx.weights = part, weights
        return result.clone()

    @staticmethod
    def backward(ctx: Any, *upstream: Tensor) -> tuple[Tensor | None, ...]:
        with torch.enable_grad():
            part = ctx.part()
        options: dict[str, Any] = {"allow_unused": True, "create_graph": torch.is_grad_enabled()}
        return None, None, *torch.autograd.grad(part, ctx.weights, upstream[0].to(part), **options)
