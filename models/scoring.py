"""Score a part of the data, by the built-in metrics and a user's."""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from copy import deepcopy
from typing import Any

import torch
from lightning import LightningModule
from lightning.pytorch.utilities import move_data_to_device
from torch import Tensor
from torchmetrics import Metric

from dmpjnet import parts, sharing
from dmpjnet.datamodules.batch import Batch, in_windows
from dmpjnet.errors import DmpjnetError
from dmpjnet.metrics import FrameScores, SignalScores
from dmpjnet.models.checks import blamed
from dmpjnet.models.losses import WHOLE_WINDOWS, function_for


def labelled(metrics: Mapping[str, Any] | Sequence[Any] | None) -> dict[str, Any]:
    """Metrics by the label that they are logged under. In a list, that is each one's name."""
    if isinstance(metrics, Mapping) or hasattr(metrics, "items"):
        return dict(metrics.items())  # type: ignore[union-attr]
    found: dict[str, Any] = {}
    for metric in metrics if isinstance(metrics, list | tuple) else filter(None, [metrics]):
        label, _, name = (metric if isinstance(metric, str) else parts.name_of(metric)).rpartition(
            "="
        )
        label = label or parts.short_name(name)
        if label in found:
            raise DmpjnetError(f"Two metrics are called {label}. Give each a label of its own.")
        found[label] = name if isinstance(metric, str) else metric
    return found


class Scores:
    """The scores of one pass over a part. A cell whose target is NaN is not scored.

    With a `horizon`, the rows are forecasts end to end, and each step ahead is scored too.
    This is no module, so its float64 sums stay on the CPU: Apple's GPUs have no such type.
    """

    def __init__(
        self,
        built_in: SignalScores,
        metrics: Mapping[str, Any],
        window: int,
        video: bool,
        horizon: int = 0,
    ) -> None:
        self.built_in, self.window, self.video = built_in, window, video
        self.metrics = [_Own(label, x, pooled=not video) for label, x in metrics.items()]
        self.ahead = [SignalScores(absolute=True) for _ in range(horizon)]

    def update(self, estimate: Tensor, target: Tensor, item: Batch) -> None:
        """Add a stretch, and those that other processes have in this round.

        Only the built-in scores are standardised, where the protocol is.
        """
        pair = estimate, target
        if "unit" in item:
            zero, unit = (item[name].to(target.device) for name in ("zero", "unit"))
            pair = (estimate - zero) / unit, (target - zero) / unit
        whole, *ahead = own = [scores.blank() for scores in (self.built_in, *self.ahead)]
        whole.update(*pair)
        for step, scores in enumerate(ahead):
            scores.update(*(x[step :: len(ahead)] for x in pair))
        if isinstance(whole, FrameScores):
            whole.add_input(item["noisy"], item["clean"])
        windows: tuple[Tensor, ...] = ()
        if self.metrics and not target.isnan().all():
            estimate, target = (x.detach().cpu().double() for x in (estimate, target))
            windows = in_windows(estimate, target, self.window, self.video)
        # A user's metric may not be a sum of parts, so it is given every stretch.
        for found, signals in sharing.gathered((own, windows)):
            for scores, more in zip((self.built_in, *self.ahead), found, strict=True):
                scores.merge(more)
            for metric in self.metrics if signals else ():
                metric.update(*signals)

    def update_with_input(self, item: Batch) -> None:
        """Add a stretch's trivial answer, wherever it has one."""
        baseline = item.get("baseline", item["noisy"])
        self.update(baseline, item["clean"].masked_fill(baseline.isnan(), torch.nan), item)

    def as_floats(self) -> dict[str, float]:
        """Every score, by name. A user's never takes the place of one that runs are judged by."""
        found = self.built_in.as_floats()
        ahead = [scores.as_floats() for scores in self.ahead]
        found |= {f"{k}@{step}": x[k] for k in ("mae", "rmse") for step, x in enumerate(ahead, 1)}
        taken = {*found, "loss"}
        return found | {"own_" * (x.label in taken) + x.label: x.compute() for x in self.metrics}


def predictions_of(item: Batch, result: dict[str, Tensor], of_all: bool) -> list[dict[str, Tensor]]:
    """A test item with its `result`. Those `of_all` processes come bare: see `Lifecycle`."""
    if not (of_all and "share" in item):
        return [move_data_to_device(item | result, "cpu")]
    with sharing.working_on(item):
        return sharing.gathered(move_data_to_device(result, "cpu"))


class EpochMeans:
    """The means of what training steps return. Logging takes as long as a small step."""

    def __init__(self) -> None:
        self.sums: dict[str, Tensor] = {}
        self.count = 0

    def add(self, result: Mapping[str, Tensor], size: int) -> None:
        """Add the result of a batch of that size."""
        for name, value in result.items():
            before = self.sums[name] if name in self.sums else value.new_zeros(()).float()
            self.sums[name] = before.add(value.detach(), alpha=size)
        self.count += size

    def log(self, model: LightningModule) -> None:
        """Log them for the epoch, and start anew."""
        how: Any = {"on_step": False, "on_epoch": True, "sync_dist": True, "batch_size": self.count}
        for name, total in self.sums.items():
            model.log(f"train/{name}", total / self.count, prog_bar=name == "loss", **how)
        self.sums, self.count = {}, 0


class _Own:
    """A user's metric. A function is called once on all that is `pooled`, or else on each clip."""

    def __init__(self, label: str, given: Any, pooled: bool) -> None:
        self.label, self.pooled = label, pooled
        self.function: Callable[..., Any] = function_for(given, "--metrics")
        self.state: Metric | None = None
        if isinstance(self.function, Metric):
            self.state = deepcopy(self.function).cpu().set_dtype(torch.float64)
            self.state.reset()
            self.state.distributed_available_fn = lambda: False  # every process gets all
            self.function = self.state.update
        self.whole = "mask" in parts.keywords_of(self.function)
        self.waiting: dict[torch.Size, list[tuple[Tensor, ...]]] = defaultdict(list)
        self.total, self.count = 0.0, 0

    def update(self, *windows: Tensor) -> None:
        signals = windows if self.whole else tuple(x[windows[2]] for x in windows)
        self.waiting[signals[0].shape[1:]].append(signals)
        if self.state is not None or not self.pooled:
            self._score_waiting()

    def compute(self) -> float:
        self._score_waiting()
        return self.total / self.count if self.state is None else self._number(self.state.compute())

    def _score_waiting(self) -> None:
        while self.waiting:
            estimate, target, mask = map(torch.cat, zip(*self.waiting.popitem()[1], strict=True))
            with blamed(f"The metric {self.label}", estimate, "" if self.whole else WHOLE_WINDOWS):
                value = self.function(estimate, target, **({"mask": mask} if self.whole else {}))
            if self.state is None:
                self.total += self._number(value) * int(mask.sum())
                self.count += int(mask.sum())

    def _number(self, value: Any) -> float:
        try:
            return float(value)
        except (TypeError, ValueError, RuntimeError):
            raise DmpjnetError(f"The metric {self.label} must return one number.") from None
