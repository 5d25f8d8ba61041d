"""Forecast with a restorer: from each step of a part that is scored, or from a user's last."""

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from dmpjnet import sharing
from dmpjnet.changing import UNCOVERED
from dmpjnet.datamodules.base import Record, RestorationData, fingerprint
from dmpjnet.datamodules.batch import Batch
from dmpjnet.datamodules.forecasts import last_readings
from dmpjnet.datamodules.source import Source
from dmpjnet.errors import DmpjnetError
from dmpjnet.formats.containers.stamps import DAY
from dmpjnet.models.checks import evaluating
from dmpjnet.windows import batches_of, interpolate_gaps

if TYPE_CHECKING:
    from dmpjnet.models.series import SeriesRestorer

_SAME_STEP = 0.15  # the relative difference between two steps that count as one: months differ


def from_last_steps(model: "SeriesRestorer", item: Batch, count: int) -> Tensor:
    """The forecasts after each of the last `count` steps of an item's past, end to end."""
    window, horizon, scaler = model.network.window, model.network.horizon, model.scaler
    shape, end = item["noisy"].shape, len(item["noisy"])
    # A past that is too short for the window begins with a gap.
    first = end - count + 1 - window
    past = scaler.held(item["noisy"][max(first, 0) :].flatten(1))
    past = torch.cat([past.new_full((max(-first, 0), past.shape[1]), torch.nan), past])
    noise, windows = model.scaled_noise(item.get("sigma")), past.unfold(0, window, 1)
    times: dict[str, Any] = {k: x for k, x in item.items() if k.startswith("time_of")}
    size = len(batches_of(windows)[0])

    def forecasts(done: int) -> Tensor:
        readings = windows[done : done + size]
        starts = first + done + np.arange(len(readings))
        steps = (starts[:, None] + np.arange(window + horizon)).clip(0)
        along = {name: x[steps].to(scaler.mean) for name, x in times.items()}
        if "graphs" in item:
            along["graphs"] = item["graphs"][steps[:, :window]]
        y, levels = scaler(readings), noise.expand(len(readings), *noise.shape)
        context = model.context(y.isnan(), along)
        future = scaler.inverse(model.network(interpolate_gaps(y), levels, **context))
        if scaler.seen is not None:  # no network reads such a sensor
            last = last_readings(readings.movedim(-1, 0))[-1, ..., None]
            future = future.where((scaler.seen.to(last.device) > 0) | last.isnan(), last)
        return future.mT

    made = sharing.each(forecasts, range(0, len(windows), size))
    return torch.cat(list(made)).reshape(-1, *shape[1:])


def require_forecaster(model: "SeriesRestorer") -> None:
    """Refuse a model that restores."""
    if not model.network.horizon:
        raise DmpjnetError(f"This {model.card.model} restores. Train one with --task forecast.")


def after(model: "SeriesRestorer", source: Source, first_step: int | None) -> tuple[Tensor, Source]:
    """The forecast that follows a series, and the series: both in the model's order of sensors."""
    card, window = model.card, model.network.window
    assert model.sensors is not None
    source = source.arranged(model.sensors, "The graph")
    undated = source.times is None or "step_seconds" not in card.data
    if undated and first_step is None and _begins_with_training_data(model, source):
        first_step = 0
    if len(source.values) < window or np.isnan(source.values[-window:]).all():
        raise DmpjnetError(
            f"This model forecasts from the last {window} steps, and {source.name} has "
            f"{'no readings in them' if len(source.values) >= window else len(source.values)}. "
            "Give it a series that ends in so many."
        )
    _check_step(card.data, source.step_seconds, source.name)
    item: Any = {"noisy": torch.from_numpy(source.values.reshape(source.shape)[-window:])}
    if _learned_times(model):
        week = _times_of_week(model, replace(source, times=None) if undated else source, first_step)
        item["time_of_week"] = torch.from_numpy(week)
        if "time_of_day" in card.data:
            item["time_of_day"] = torch.from_numpy(np.round(7 * week, 9) % 1)
    if model.network.uses_graphs:
        if source.graphs is None or UNCOVERED in source.graphs.index[-window:]:
            raise DmpjnetError(
                f"This model was trained on a changing graph. Give it the graphs of the last "
                f"{window} steps too, with --graph (graphs=)."
            )
        if first_step and source.graphs.distinct < len(source.graphs.graphs):
            raise DmpjnetError(
                f"The graph has steps that {source.name} lacks. Its steps count from that series' "
                "first, whatever --first-step is, so cut it to the same ones."
            )
        item["graphs"] = source.graphs[-window:]
    with torch.no_grad(), evaluating(model):  # a Trainer leaves its dropout on
        return from_last_steps(model, item, 1), source


def check_clock(model: "SeriesRestorer", data: RestorationData) -> None:
    """Refuse data to train or score on whose steps or times are not like those that it learned."""
    then, now, name = model.card.data, data.describe(), data.settings.data
    _check_step(then, now.get("step_seconds"), name)
    clocks = [("step_seconds" in x, x.get("steps_per_day")) for x in (then, now)]
    if _learned_times(model) and clocks[0] != clocks[1]:
        way = "dates" if clocks[0][0] else f"no dates, and --steps-per-day {clocks[0][1]}"
        raise DmpjnetError(
            f"This model learned the time of day and week from data with {way}. Give {name} the "
            "same, or train a new model."
        )


def check_start(model: "SeriesRestorer", data: RestorationData) -> None:
    """Refuse to score on other data without dates, since its day of the week is unknown."""
    card = model.card
    if _learned_times(model) and "step_seconds" not in card.data:
        same = data.describe()["fingerprint"] == card.data["fingerprint"]
        if not same and Path(data.settings.data).resolve() != Path(card.run.data).resolve():
            raise DmpjnetError(
                f"Without dates, the model's week starts with {card.run.data}, and where "
                f"{data.settings.data} lies in it is unknown. Add its steps to that file, or train "
                "with dates."
            )


def _learned_times(model: "SeriesRestorer") -> bool:
    network = model.network
    return "first_time_of_week" in model.card.data and (network.uses_week or network.uses_time)


def _check_step(record: Record, seconds: float | None, name: str) -> None:
    if seconds and not np.isclose(seconds, record.get("step_seconds", seconds), _SAME_STEP):
        raise DmpjnetError(
            f"{name} has a step every {seconds:g} s, but the model learned from one every "
            f"{record['step_seconds']:g} s. Resample it, or train on it."
        )


def _begins_with_training_data(model: "SeriesRestorer", source: Source) -> bool:
    record = model.card.data
    return fingerprint(source.values[: record["steps"]]) == record["fingerprint"]


def _times_of_week(model: "SeriesRestorer", source: Source, first_step: int | None) -> np.ndarray:
    """Those of the last window and of the horizon."""
    record, steps = model.card.data, np.arange(-model.network.window, model.network.horizon)
    if source.times is not None:
        times = source.times[-1] + (steps + 1) * record["step_seconds"]
        return replace(source, times=times).time_of_week  # type: ignore[return-value]
    if first_step is None:
        dates = "Give it dates, or say" if "step_seconds" in record else "Say"
        raise DmpjnetError(
            f"The model needs the time of day and week of {source.name}. {dates} how many steps "
            "after the start of the training data it starts, with --first-step (first_step=)."
        )
    per_week = 7 * record.get("steps_per_day", 0) or 7 * DAY / record["step_seconds"]
    return (record["first_time_of_week"] + (first_step + len(source.values) + steps) / per_week) % 1
