"""What a data module gives a restorer."""

from typing import Required, TypedDict

import torch
from torch import Tensor

from dmpjnet.changing import GraphSequence


class Batch(TypedDict, total=False):
    """Degraded signals with their clean copies, in the data's units. At run time, a plain dict.

    A training batch holds windows: (batch, node, window), with a row for each channel of each node,
    or (batch, channel, window, height, width). To validate, test or predict, it is one segment of
    the data with time first: (time, node[, channel]) or (frame, height, width, channel).

    To forecast, a training batch has the window under "noisy" and the steps after it under "clean".
    Outside training, "noisy" is the whole past, and "clean" has the targets of the forecasts from
    its last steps, one horizon after another. Times cover the past and the targets.

    Attributes:
        noisy: The input. Its gaps are bridged in training, and are NaN otherwise.
        clean: The target. Outside training it is NaN where it is not scored.
        sigma: The deviation of the error, for each window, and for each channel if there are any.
        observed: In training, True where `noisy` has a reading. Absent if that is everywhere.
        scored: In training, True at the cells that count in the loss. Absent if all do.
        known: In training, True where `clean` has a reading. Absent if that is everywhere.
        faulty: In training, True where a simulated fault has replaced the reading.
        white: Whether the error is white noise alone. If absent, it is, but for a recorded copy.
        twin: In training, a clip that was compressed as `noisy` was, but without the noise.
        baseline: The task's trivial answer, which is scored as the input. If absent, `noisy`.
        starts: Each window's first step in the training part.
        steps: The number of each step of a segment in the whole series.
        time_of_day: Each step's share of its day.
        time_of_week: To forecast, each step's share of its week.
        graphs: Each step's graph, if that changes.
        weight: What each sensor's errors are multiplied by in the loss, where units differ.
        centre: Each sensor's mean, which stands in where nothing else is known.
        zero: What is subtracted for standardised scores.
        unit: What standardised scores are then divided by.
        columns: Where each sensor stands in the user's data, if a model has them in another order.
        share: Outside training, if there are several processes, whose item it is: see `sharing`.
    """

    noisy: Required[Tensor]
    clean: Required[Tensor]
    sigma: Tensor
    observed: Tensor
    scored: Tensor
    known: Tensor
    faulty: Tensor
    white: Tensor
    twin: Tensor
    baseline: Tensor
    starts: Tensor
    steps: Tensor
    time_of_day: Tensor
    time_of_week: Tensor
    graphs: GraphSequence
    weight: Tensor
    centre: Tensor
    zero: Tensor
    unit: Tensor
    columns: Tensor
    share: str


def in_given_order(item: Batch, series: Tensor) -> Tensor:
    """An item's series with its sensors back in the order of the user's data."""
    if "columns" not in item:
        return series
    return series.flatten(1)[:, item["columns"].argsort()].view(series.shape)


def in_windows(
    estimate: Tensor, target: Tensor, window: int, video: bool
) -> tuple[Tensor, Tensor, Tensor]:
    """Lay a segment out as a training batch is, with the mask of the cells that are scored.

    The last window ends with the segment, and what it repeats of the one before is masked.
    """
    window = min(window, len(target))
    firsts = torch.arange(0, len(target), window)[:, None]
    steps = firsts.clamp_max(len(target) - window) + torch.arange(window)
    estimate, target = (x[steps] for x in (estimate, target))
    scored = ~target.isnan()
    estimate = estimate.where(scored, estimate.nan_to_num())
    target = target.where(scored, estimate)
    scored[steps < firsts] = False
    estimate, target, scored = (
        (x if video else x.flatten(2)).movedim(-1, 1) for x in (estimate, target, scored)
    )
    return estimate, target, scored
