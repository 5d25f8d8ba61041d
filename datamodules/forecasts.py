"""Cut a series into pasts and the futures that follow them."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, cast

import torch
from torch import Tensor

from dmpjnet.datamodules.batch import Batch
from dmpjnet.datamodules.series_splits import ByTime
from dmpjnet.settings import USUAL_HISTORY

_ITEM_CELLS = 1_000_000  # the forecasts that are scored at one go


def past_and_future(windows: dict[str, Tensor], horizon: int) -> dict[str, Tensor]:
    """Of training windows, keep the inputs before the last `horizon` steps, and those targets."""
    cuts = dict.fromkeys(("noisy", "observed", "faulty"), slice(-horizon))
    cuts |= dict.fromkeys(("clean", "known", "scored"), slice(-horizon, None))
    return {name: x[..., cuts[name]] if name in cuts else x for name, x in windows.items()}


def items(
    split: ByTime, part: str, noisy: Tensor, clean: Tensor, along: dict[str, Any], shared: Batch
) -> Iterator[Callable[[], Batch]]:
    """Makers of the forecasts from each step of a part, as far as their targets lie in it.

    Their past may reach into the part before. `noisy`, `clean` and what goes `along` with them
    cover the whole series, with time first.
    """
    horizon = split.horizon
    last = last_readings(noisy)
    last = last.where(~last.isnan(), shared["centre"])
    count = max(1, _ITEM_CELLS // (horizon * noisy[0].numel()))

    def item(start: int, origins: Tensor) -> Batch:
        steps, end = (origins[:, None] + torch.arange(horizon)).flatten(), int(origins[-1])
        made = {name: x[start : end + horizon] for name, x in along.items()}
        made |= {"noisy": noisy[start:end], "clean": clean[steps], "steps": steps}
        made["baseline"] = last[origins - 1].repeat_interleave(horizon, 0)
        return cast(Batch, {**shared, **made})

    for start, span in split.spans(part):
        # Not by the model's window, so that all models are scored on the same forecasts.
        origins = range(max(span.start, start + USUAL_HISTORY), span.stop - horizon + 1)
        origins = origins or range(max(span.start, start + 1), span.stop - horizon + 1)[-1:]
        for first in range(0, len(origins), count):
            yield partial(item, start, torch.tensor(origins[first : first + count]))


def last_readings(series: Tensor) -> Tensor:
    """The latest reading at or before each step of a series with time first, or NaN if none."""
    steps = torch.arange(len(series), device=series.device).view(-1, *[1] * (series.ndim - 1))
    return series.gather(0, steps.where(~series.isnan(), 0).cummax(0).values)
