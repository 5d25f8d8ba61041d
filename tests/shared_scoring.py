"""Validate and test each kind of data with a stock Trainer, in one process or in two."""

from pathlib import Path
from unittest.mock import patch

import lightning as L
import numpy as np
import torch
import torchmetrics

import dmpjnet
from dmpjnet.reports.console import make_console
from dmpjnet.training.results import publish
from tests.samples import drifting_video, sensor_series


class Counting(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.gain, self.windows = torch.nn.Parameter(torch.tensor(0.4)), 0

    def forward(self, y):
        self.windows += len(y) * (not self.training)
        return self.gain * (y + y.mean(-1, keepdim=True))


def median_error(estimate, target):  # which is no sum of parts
    return (estimate - target).abs().median()


def cases():
    values = sensor_series(600)
    series, video = dmpjnet.SeriesDataModule, dmpjnet.VideoDataModule
    yield "one series", series(values, sigma=3, window=6)
    yield "channels", series(values.reshape(-1, 4, 2), sigma=3, window=6, layout="time-node")
    yield "recordings", series(np.split(values, 15), sigma=3, window=6)
    yield "forecasts", series(values, window=3, horizon=3)
    yield "many forecasts", series(values, window=12, horizon=12)
    yield "one clip", video(drifting_video(40, 16, 16), window=2)
    yield "clips", video(drifting_video(15, 16, 16), protocol="paper", size=16, window=1)


def scored(name, data, devices):
    video = isinstance(data, dmpjnet.VideoDataModule)
    metrics = {"median": median_error, "pearson": torchmetrics.PearsonCorrCoef()}
    torch.manual_seed(0)
    restorer = dmpjnet.VideoRestorer if video else dmpjnet.SeriesRestorer
    # At this rate no step shows, so two processes keep the weights of one.
    model = restorer(Counting(), window=data.window, lr=1e-20, loss=median_error, metrics=metrics)
    model.prepare(data)
    model.keeps_predictions = not video
    off = "logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"
    trainer = L.Trainer(
        accelerator="cpu",
        devices=devices,
        strategy="ddp" if devices > 1 else "auto",
        max_epochs=1,
        limit_train_batches=1,
        num_sanity_val_steps=0,
        **dict.fromkeys(off, False),
    )
    counters = [x for x in model.modules() if isinstance(x, Counting)]
    before = sum(x.windows for x in counters)
    trainer.fit(model, data)
    trainer.test(model, data, verbose=False)
    found = {part: scores.as_floats() for part, scores in model.scores.items()}
    found["logged"] = {k: float(x) for k, x in trainer.callback_metrics.items()}
    found["loss"] = model.objective.validation_error
    windows = sum(x.windows for x in counters) - before
    if trainer.is_global_zero:
        (out := Path(str(devices), name)).mkdir(parents=True)
        publish(out, model, {}, [], make_console(True))
    return found, windows, len(data.items("test"))


def score_all(devices):
    with (
        patch("dmpjnet.windows._BATCH_VALUES", 400),
        patch("dmpjnet.datamodules.forecasts._ITEM_CELLS", 4000),
    ):
        return {name: scored(name, data, devices) for name, data in cases()}
