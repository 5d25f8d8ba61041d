"""Each node's usual reading at a time of the day and of the week."""

import math

import torch
from torch import Tensor

from dmpjnet.networks.base import DataDescription
from dmpjnet.networks.fitted import Fitted

DAYS, SLOTS = 7, 288  # of a week, and the most that a day is divided into: five minutes each
_ROUNDING = 1e-2  # of a slot, so that a step at its start does not fall into the one before
_LEAST_CYCLES = 2  # with fewer, training could not leave a step's own day or week out
_READINGS_AT_ONCE = 1_000_000  # fitting takes some twenty times their memory


def slot_of(time_of_week: Tensor, per_day: int = SLOTS) -> Tensor:
    """Number the slots from the start of the week."""
    return (time_of_week.float() * (DAYS * per_day) + _ROUNDING).long() % (DAYS * per_day)


def steps_per_day(time_of_week: Tensor) -> float:
    """How many steps a day usually has."""
    step = float((time_of_week.diff() % 1).median())
    return 1 / (DAYS * step) if step else math.inf


class Seasons(Fitted):
    """The means of the training part, by the time of day and by the time of week.

    A training window gets the means of the other days and weeks. Those of all would hold its own
    targets, and a network would learn to trust them far more than new days deserve.

    Args:
        prior: How many weeks the daily mean counts for in the weekly one.
        slots: The most that a day is divided into.

    Attributes:
        means: (2, slot of the week, node), daily then weekly. None if the data had no times.
    """

    means: Tensor | None

    def __init__(self, prior: float = 0.3, slots: int = SLOTS) -> None:
        super().__init__("means")
        self.prior, self.slots = prior, slots
        #: The same for each training step, as (2, step, node), without its own day or week.
        self.held_out: Tensor | None = None

    def fit(self, data: DataDescription) -> None:
        """Fit both kinds of means. Fine-tuning does too, or it would train on other means."""
        if (times := data.time_of_week) is None:
            return
        assert data.series is not None and data.known is not None
        steps = steps_per_day(times)
        per_day = max(1, round(min(self.slots, steps)))
        series, slots = data.series[0], slot_of(times, per_day)
        self.means = series.new_empty(2, DAYS * per_day, len(series))
        self.held_out = series.new_empty(2, *series.T.shape)
        size = max(1, _READINGS_AT_ONCE // len(times))
        for own in (slice(first, first + size) for first in range(0, len(series), size)):
            fitted = self._fit(series[own].T, data.known[own].T, slots, len(times) / steps)
            self.means[..., own], self.held_out[..., own] = fitted

    def _fit(
        self, series: Tensor, known: Tensor, slots: Tensor, days: float
    ) -> tuple[Tensor, Tensor]:
        assert self.means is not None
        per_day, counts = self.means.shape[1] // DAYS, known.to(series)
        tallies = torch.stack([series * counts, counts], -1)
        means = [(tallies[..., 0].sum(0) / counts.sum(0).clamp_min(1))[None]]
        held_out = means[:]
        for period, prior in ((per_day, 0.0), (DAYS * per_day, self.prior)):
            total, others = _pooled(tallies, slots, period, DAYS * per_day)
            if days * per_day < _LEAST_CYCLES * period:
                total, others = 0 * total, 0 * others
            means.append(_mean(total, means[-1], prior))
            held_out.append(_mean(others, held_out[-1], prior))
        return torch.stack(means[1:]), torch.stack(held_out[1:])

    def forward(
        self, y: Tensor, length: int, times: Tensor | None, starts: Tensor | None
    ) -> Tensor:
        """The daily and weekly means over `length` steps of windows `y`, (2, batch, node, time).

        `starts` marks windows of the training part.
        """
        if self.means is None or times is None:
            return y.new_zeros(2, *y.shape[:2], length)
        if starts is None or self.held_out is None:
            return self.means[:, slot_of(times, self.means.shape[1] // DAYS)].mT
        self.held_out = self.held_out.to(self.means)
        return self.held_out[:, starts[:, None] + torch.arange(length, device=starts.device)].mT


def _pooled(tallies: Tensor, slots: Tensor, period: int, week: int) -> tuple[Tensor, Tensor]:
    """Sum (step, ...) over steps a `period` apart: for each slot, and for each step without it."""
    total = tallies.new_zeros(period, *tallies.shape[1:]).index_add(0, slots % period, tallies)
    _, visit = slots.unique_consecutive(return_inverse=True)  # several steps may share a slot
    own = torch.zeros_like(tallies).index_add(0, visit, tallies)[visit]
    return total[torch.arange(week) % period], total[slots % period] - own


def _mean(tallies: Tensor, usual: Tensor, prior: float) -> Tensor:
    """Sums over counts, drawn toward what is `usual`, which also stands where the count is 0."""
    sums, counts = tallies.unbind(-1)
    return ((sums + prior * usual) / (counts + prior)).where(counts > 0.5, usual)
