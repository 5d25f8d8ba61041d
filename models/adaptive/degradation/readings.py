"""Two small networks over time: one finds false readings, and one improves what replaces them."""

import torch
from torch import Tensor, nn
from torch.nn import functional

from dmpjnet.models.adaptive.context import Context
from dmpjnet.models.adaptive.degradation.solving import Precision
from dmpjnet.networks.shrinkage import smooth

_FEATURES = 12
_OF_OTHERS = [3, 4, 5, 8]  # the surprises, which one wild sensor raises at many others
_WIDTHS = (2.0, 12.0)  # steps; the deviations of two Gaussian smoothers
_STEPS, _TRACES, _RATE = 300, 96, 0.01  # of the detector's training; a trace is a node's window
_MOST_COST = 100  # or a few wild readings would be all that it learns from
_SURE = 0.03  # a probability this near to 0 or 1 is taken as that


def features(
    y: Tensor, precision: Precision, deviation: Tensor, neighbours: Tensor, distrust: Tensor
) -> tuple[Tensor, Tensor]:
    """Describe each reading of (batch, node, time) windows, as (batch, node, time, feature).

    Also returns the unit of most features: how far a node's readings usually lie from what all
    other readings predict. A reading's own distance, in that unit, is its surprise.
    """
    unit = precision.by_node().mean(-1, keepdim=True).rsqrt()
    surprise, steps = precision(y) * unit, functional.pad(y[..., 1:] - y[..., :-1], (1, 0)) / unit

    columns = [
        y / deviation,
        steps,
        (steps.abs() + 1e-3).log() / 3,  # tells a stuck sensor from a quiet one
        surprise,
        *(smooth(surprise, width) * 4 * width for width in _WIDTHS),
        (y - smooth(y, _WIDTHS[0])) / unit,
        (y - smooth(y, _WIDTHS[1])) / deviation,
        neighbours @ surprise,
        neighbours @ steps.abs(),
        neighbours @ (y / deviation),
    ]
    # A soft logarithm, since a false reading may be thousands of units out.
    compressed = [x.sign() * x.abs().log1p() for x in columns]
    return torch.stack([*compressed, distrust], -1), unit


class OverTime(nn.Module):
    """Dilated convolutions from each node's features to one number a step. That starts at 0.

    With `nodes`, it has a `Context`, and is called with that one's arguments too.
    """

    def __init__(self, hidden: int, features: int = _FEATURES, nodes: int = 0) -> None:
        super().__init__()
        self.read = nn.Conv2d(features, hidden, (1, 3), padding=(0, 1))
        self.layers = nn.ModuleList(
            nn.Conv2d(hidden, hidden, (1, 3), padding=(0, gap), dilation=(1, gap)) for gap in (1, 3)
        )
        self.write = nn.Conv2d(hidden, 1, 1)
        for weights in self.write.parameters():
            nn.init.zeros_(weights)
        self.context = Context(nodes, hidden) if nodes else None

    def forward(self, described: Tensor, *more: Tensor | None) -> Tensor:
        hidden = self.read(described.permute(0, 3, 1, 2))
        hidden = hidden.relu() if self.context is None else self.context(hidden, *more)
        for layer in self.layers:
            hidden = hidden + layer(hidden).relu()
        return self.write(hidden)[:, 0]


class Detector(OverTime):
    """Gives the probability that each reading is false. It is trained once, and then kept.

    Its last feature says whether a reading is 0, where many sensors truly rest.
    """

    def __init__(self, hidden: int) -> None:
        super().__init__(hidden, _FEATURES + 1)

    def distrust(self, described: Tensor) -> Tensor:
        """The probabilities, as (batch, node, time)."""
        return ((self(described).sigmoid() - _SURE) / (1 - 2 * _SURE)).clamp(0, 1)

    @torch.inference_mode(False)
    @torch.enable_grad()
    def fit(self, described: Tensor, errors: Tensor) -> None:
        """Learn from the features of training windows, and the errors of their false readings.

        Those are in the features' unit, which is about the error of replacing a true reading. So
        to miss a false one costs the square of its error, and a false alarm costs 1.
        """
        traces, errors = described.flatten(0, 1), errors.flatten(0, 1)
        labels, costs = (errors != 0).float(), errors.square().clamp(1, _MOST_COST)
        size = max(_TRACES, _TRACES * 100 // traces.shape[1])
        optimiser = torch.optim.Adam(self.requires_grad_().parameters(), _RATE)
        schedule = torch.optim.lr_scheduler.LinearLR(optimiser, 1, 0, _STEPS)
        for _ in range(_STEPS):
            chosen = torch.randint(len(traces), (size,))
            logits = self(_augmented(traces, chosen)[None])[0]
            functional.binary_cross_entropy_with_logits(
                logits, labels[chosen], costs[chosen]
            ).backward()
            optimiser.step()
            schedule.step()
            optimiser.zero_grad()
        self.requires_grad_(False)


def _augmented(traces: Tensor, chosen: Tensor) -> Tensor:
    """The chosen traces, a quarter of them with surprises that have nothing to do with them.

    Without those, the detector misses plain spikes while another sensor fails in a new way.
    """
    batch, count = traces[chosen], len(chosen) // 4
    foreign = traces[torch.randint(len(traces), (count,))].flip(1)[..., _OF_OTHERS]
    batch[:count, :, _OF_OTHERS] += 2 * torch.rand(count, 1, 1) * foreign
    return batch
