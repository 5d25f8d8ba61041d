"""What each step's own graph buys over their mean: on moving sensors, and on COVID-19 cases.

It takes about 12 minutes on one core. Run again, it carries on.
"""

import logging
from functools import partial
from itertools import product
from tempfile import TemporaryDirectory
from typing import Any

import lightning as L
import numpy as np
import pandas as pd
import torch
from lightning.pytorch.callbacks import ModelCheckpoint

from benchmarks import doc_tables
from benchmarks.common import kept, save, timed
from dmpjnet import GraphSequence, SeriesDataModule, SeriesRestorer, graphs, load_pretrained
from dmpjnet.datamodules.catalogue import data_root
from dmpjnet.formats.memory import opened
from dmpjnet.settings import DEFAULT_MODEL, Reading

_SENSORS, _NEIGHBOURS, _STEPS, _WAVES, _SIGMA = 60, 6, 1000, 8, 0.5
_SEED = 100  # the networks were designed on other draws
#: The deviations of a sensor's step, in sides of the square, and of the waves' radians a step.
_MOTIONS = {"slow drift": (0.005, 0.1), "fast drift": (0.05, 0.1), "fast field": (0.02, 1.0)}
_DAYS = {"England": 61, "Italy": 79}
_FIRST_DAY, _REFIT, _WINDOW, _AHEAD = 15, 14, 7, (3, 7, 14)
_HORIZON, _EPOCHS = 3, 60  # the first 15 days hold no longer horizon, so forecasts are fed back

_PAPERS = "dmpjfrft-i-i"
#: Each row's model, what it is given as its graph, and its options.
MODELS: dict[str, tuple[str, str, dict[str, Any]]] = {
    f"`{_PAPERS}`, mean graph": (_PAPERS, "mean", {}),
    f"`{_PAPERS}`, mean graph, orders from 1": (_PAPERS, "mean", {"order": 1.0}),
    f"`{_PAPERS}`, mean graph at each step": (_PAPERS, "repeated", {}),
    f"`{_PAPERS}`, own graphs": (_PAPERS, "own", {}),
    f"`{_PAPERS}`, own graphs, orders fixed at 1": (
        _PAPERS,
        "own",
        {"orders": "fixed", "order": 1.0},
    ),
    "`gcn`, mean graph": ("gcn", "mean", {}),
    "`gcn`, own graphs": ("gcn", "own", {}),
    f"`{DEFAULT_MODEL}`, mean graph": (DEFAULT_MODEL, "mean", {}),
}


def moving_sensors(drift: float, speed: float) -> tuple[np.ndarray, GraphSequence]:
    """Random walks in the unit square, through plane waves whose sum has a variance of 1."""
    random = np.random.default_rng(_SEED)
    walks = random.random((_SENSORS, 2)) + random.normal(0, drift, (_STEPS, _SENSORS, 2)).cumsum(0)
    places = abs((walks + 1) % 2 - 1)  # reflected at the walls
    phases = np.arange(_STEPS)[:, None, None] * random.normal(0, speed, _WAVES)
    phases = (
        phases + random.uniform(0, 2 * np.pi, _WAVES) + places @ random.normal(0, 3, (2, _WAVES))
    )
    readings = np.sin(phases).sum(-1) * np.sqrt(2 / _WAVES)
    return readings, GraphSequence(graphs.from_coordinates(x, _NEIGHBOURS) for x in places)


def as_given(own: GraphSequence, how: str, training_steps: int) -> Any:
    mean = own[:training_steps].mean()
    return {"own": own, "mean": mean, "repeated": GraphSequence([mean], 0 * own.index)}[how]


def trainer(**options: Any) -> L.Trainer:
    return L.Trainer(logger=False, enable_progress_bar=False, enable_model_summary=False, **options)


def fitted(model: SeriesRestorer, data: SeriesDataModule, epochs: int | None) -> Any:
    """Train for `epochs` or the usual time, and keep the weights that validate best."""
    with TemporaryDirectory() as folder:
        watched = "val/mae" if data.settings.horizon else "val/mse"
        best = ModelCheckpoint(folder, monitor=watched, save_weights_only=True)
        epochs = epochs or model.prepare(data).card.run.epochs
        trainer(max_epochs=epochs, callbacks=[best]).fit(model, data)
        return load_pretrained(best.best_model_path)


def denoised(motion: str, row: str) -> dict[str, float]:
    (readings, own), (name, how, options) = moving_sensors(*_MOTIONS[motion]), MODELS[row]
    training = len(SeriesDataModule(readings, own, _SIGMA).training_values())
    data = SeriesDataModule(readings, as_given(own, how, training), _SIGMA)
    model, seconds = timed(lambda: fitted(SeriesRestorer(name, **options), data, None))
    (scores,) = trainer().test(model, data, verbose=False)
    return {"score": scores["test/snr"], "input": scores["test/input_snr"], "seconds": seconds}


def forecast(model: Any, cases: pd.DataFrame, own: Any, day: int) -> np.ndarray:
    """The days from `day` on, from those before it. The last known graph goes on holding."""
    past = cases[day - _WINDOW : day]
    while len(past) < _WINDOW + max(_AHEAD):
        days = np.minimum(np.arange(len(past)) + day - _WINDOW, day - 1)
        with torch.no_grad():
            ahead = model.forecast(past, own[days] if model.network.uses_graphs else None)
        dates = pd.date_range(past.index[0], periods=len(past) + _HORIZON, name=past.index.name)
        past = pd.DataFrame(np.vstack([past, ahead.clamp_min(0)]), dates, past.columns)
    return past[_WINDOW : _WINDOW + max(_AHEAD)].to_numpy()


def forecast_errors(country: str, row: str | None) -> list[float]:
    """The MAE up to each of `_AHEAD` days ahead, of a model or else of the window's mean."""
    stem = data_root(None) / "covid_mobility" / country.lower()
    cases = pd.read_csv(f"{stem}_cases.csv", index_col=0, parse_dates=True)[: _DAYS[country]]
    seconds = cases.index.to_numpy("M8[s]").astype(float)
    edges = opened(f"{stem}_edges.csv.gz", Reading())
    own = edges.sequence(cases.shape[1], list(cases.columns), len(cases), seconds)
    errors = np.full((len(cases), max(_AHEAD)), np.nan)
    for day in range(_FIRST_DAY, len(cases)):
        if row and (day - _FIRST_DAY) % _REFIT == 0:
            name, how, options = MODELS[row]
            given = as_given(own, how, day - _HORIZON)
            # The last known days validate. A copy of them stands where the unused test part must.
            days = np.r_[:day, day - _HORIZON : day]
            known = cases.iloc[days].set_axis(pd.date_range(cases.index[0], periods=len(days)))
            data = SeriesDataModule(
                known,
                given if how == "mean" else given[days],
                window=_WINDOW,
                horizon=_HORIZON,
                fractions=(np.array([day - _HORIZON, _HORIZON, _HORIZON]) / len(days)).tolist(),
                missing="none",
                columns=list(cases.columns),
            )
            assert len(data.training_values()) == day - _HORIZON
            model = fitted(SeriesRestorer(name, **options), data, _EPOCHS)
        truth = cases[day : day + max(_AHEAD)].to_numpy()
        mean = cases[day - _WINDOW : day].to_numpy().mean(0, keepdims=True)
        guess = forecast(model, cases, given, day) if row else mean
        errors[day, : len(truth)] = abs(guess[: len(truth)] - truth).mean(1)
    return [float(np.nanmean(errors, 0)[:ahead].mean()) for ahead in _AHEAD]


def table(task: str) -> pd.DataFrame:
    rows = doc_tables.read("changing_graphs")
    rows = rows[rows["task"] == task]
    return doc_tables.pivot(rows, "model", rows["case"], doc_tables.fixed(rows["score"], 2))


def main() -> None:
    logging.getLogger("lightning.pytorch").setLevel(logging.ERROR)
    rows = []
    for motion, (k, row) in product(_MOTIONS, enumerate(MODELS)):
        found = kept(f"changing_graphs/{motion} {k}", partial(denoised, motion, row))
        print(motion, row, found, flush=True)
        rows += [("denoise", motion, "input", found["input"], "")] * (k == 0)
        rows.append(("denoise", motion, row, found["score"], found["seconds"]))
    for country, (k, row) in product(_DAYS, enumerate([None, *MODELS])):
        errors = kept(f"changing_graphs/{country} {k}", partial(forecast_errors, country, row))
        print(country, row, errors, flush=True)
        for ahead, error in zip(_AHEAD, errors, strict=True):
            rows.append(("forecast", f"{country}, {ahead} days", row or "7-day mean", error, ""))
    names = "task", "case", "model", "score", "cpu_seconds"
    save("changing_graphs", [dict(zip(names, row, strict=True)) for row in rows])


if __name__ == "__main__":
    main()
