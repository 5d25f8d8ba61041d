"""Describe a data module's data to a network, in the units that the network works in."""

from collections.abc import Callable, Iterator
from functools import lru_cache

from torch import Tensor

from dmpjnet.datamodules.base import RestorationData
from dmpjnet.models.scaler import Scaler
from dmpjnet.networks.base import DataDescription, Pairs

_FEW_GAPS = 0.01  # of the readings; fewer are too few to learn from


def describe(
    data: RestorationData,
    scale: Scaler,
    levels: Tensor,
    window: int | None,
    validation_error: Callable[[], float],
) -> DataDescription:
    """`levels` is each channel's scaled noise. Without a `window`, a network may choose one."""

    def examples(length: int) -> Iterator[tuple[Tensor, Tensor]]:
        return ((scale(clean), scale(degraded)) for clean, degraded in data.examples(length))

    def scaled(stretch: Tensor) -> Tensor:
        return scale(stretch.flatten(1).T).T

    @lru_cache(maxsize=1)
    def pairs(length: int) -> Pairs:
        drawn = data.pairs(length)
        clean, noisy, zero = map(scale, (drawn.clean, drawn.noisy, drawn.zero))
        return drawn._replace(clean=clean, noisy=noisy, zero=zero)

    if series := data.training_series():
        clean = scale(series[0])
        series = clean, clean if series[1] is series[0] else scale(series[1])
    items = [make() for make in data.items("val")] if series and not data.task.forecasts else []
    known = ~data.training_values().isnan().T if series else None
    gaps = 0.0 if known is None else float((~known).float().mean())
    return DataDescription(
        examples=examples,
        series=series,
        sigma=float(levels.mean()),
        windows=[window] if window else data.window_choices,
        validation_error=validation_error,
        overlaps=data.overlaps,
        interference=data.interference,
        channel_sigmas=levels.flatten().tolist(),
        validation=[(scaled(item["noisy"]), scaled(item["clean"])) for item in items],
        pairs=pairs if series else None,
        white=data.white,
        gappy=data.task.fills_gaps or gaps > _FEW_GAPS,
        known=known,
        time_of_week=data.training_times(),
        starts=data.example_starts if series else None,
    )
