"""Forecasts: what they may see, how they are scored, and how a user gets one."""

import lightning as L
import numpy as np
import pandas as pd
import pytest
import torch
from torch import nn

import dmpjnet
from dmpjnet import DmpjnetError, SeriesDataModule, SeriesRestorer
from dmpjnet.networks.seasons import Seasons
from tests.samples import metrics_in, rows_in, stations

BRIEF = "--window 6 --horizon 3 --epochs 1 --trainer.limit_train_batches 3"
QUIET = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}


def hourly(values):
    index = pd.date_range("2024-05-06", periods=len(values), freq="h", name="time")
    return pd.DataFrame(values, index, [f"s{node}" for node in range(values.shape[1])])


def fitted(model, data, **options):
    trainer = L.Trainer(**QUIET | {"max_epochs": 1} | options)
    trainer.fit(model, data)
    return trainer


@pytest.fixture(scope="module")
def trained():
    frame = hourly(stations(600, 5))
    data = SeriesDataModule(frame, window=6, horizon=3)
    fitted(model := SeriesRestorer(hidden=16), data, max_epochs=2)
    return frame, data, model


@pytest.mark.parametrize("name", ["dmpjfrft-adaptive", "dmpjfrft-i-i", "gcn", "stid"])
def test_white_noise_cannot_be_forecast(name):
    noise = np.random.default_rng(0).normal(size=(1200, 6))
    noise[np.random.default_rng(1).random(noise.shape) < 0.3] = np.nan  # lines across gaps leak
    data, model = SeriesDataModule(hourly(noise), window=6, horizon=3), SeriesRestorer(name)
    trainer = fitted(model, data, max_epochs=3, limit_val_batches=0)
    assert trainer.callback_metrics["train/mse"] > 0.9
    assert trainer.test(model, data, verbose=False)[0]["test/mse"] > 0.9


def test_a_training_window_holds_nothing_of_its_future():
    values = stations(300, 4)
    values[95:105, 1] = np.nan
    changed = values.copy()
    changed[100:] += np.where(np.arange(100, 300) % 2, 50, -50)[:, None]
    batches = []
    for series in (values, changed):
        data = SeriesDataModule(series, np.ones((4, 4)), window=8, horizon=4, batch_size=1000)
        (batch,) = data.train_dataloader()
        batches.append({key: x[batch["starts"] == 92][0] for key, x in batch.items()})
    assert torch.allclose(batches[0]["noisy"], batches[1]["noisy"], atol=1e-4)
    np.testing.assert_allclose(batches[0]["clean"][0], values[100:104, 0], rtol=1e-6)
    assert not batches[0]["scored"][1].any()


@pytest.mark.parametrize("name", dmpjnet.list_models("forecast"))
def test_every_scored_forecast_is_the_one_from_the_series_cut_there(name, tmp_path):
    values = stations(400, 5)
    values[330:336, 2] = np.nan
    data = SeriesDataModule(frame := hourly(values), window=6, horizon=3)
    trainer = fitted(
        model := SeriesRestorer(name), data, limit_train_batches=2, limit_val_batches=0
    )
    made = torch.cat(trainer.predict(model, data)).view(-1, 3, 5)
    assert len(made) == 400 - 320 - 2
    trainer.save_checkpoint(tmp_path / "model.ckpt")
    loaded = dmpjnet.load_pretrained(tmp_path / "model.ckpt")
    for origin in (320, 333, 397):
        assert torch.allclose(loaded.forecast(frame[:origin]), made[origin - 320], atol=1e-3)


@pytest.mark.usefixtures("no_plots")
def test_each_step_ahead_is_scored_as_by_the_formula(run):
    (frame := hourly(stations(300, 4))).to_csv("x.csv")
    run("train --data x.csv --model last-value --horizon 3 --out run --save-predictions")
    x, origins, scores = frame.to_numpy(), np.arange(240, 298), metrics_in("run")
    errors = [x[origins + ahead] - x[origins - 1] for ahead in range(3)]
    for part in ("input", "test"):
        assert scores[part]["mae"] == pytest.approx(np.abs(errors).mean(), rel=1e-4)
        assert scores[part]["mae@2"] == pytest.approx(np.abs(errors[1]).mean(), rel=1e-4)
        assert scores[part]["rmse@3"] == pytest.approx(np.mean(errors[2] ** 2) ** 0.5, rel=1e-4)
    saved = np.load("run/predictions.npz")
    np.testing.assert_allclose(saved["restored"], x[saved["steps"] - saved["ahead"]], rtol=1e-5)
    np.testing.assert_allclose(saved["target"], x[saved["steps"]], rtol=1e-5)


def test_the_seasonal_mean_is_that_of_pandas():
    frame = hourly(stations(1000, 3))
    model = SeriesRestorer("seasonal-mean").prepare(SeriesDataModule(frame, horizon=5))
    means = frame[:640].groupby([frame.index.dayofweek[:640], frame.index.hour[:640]]).mean()
    expected = [means.loc[time.dayofweek, time.hour] for time in frame.index[900:905]]
    np.testing.assert_allclose(model.forecast(frame[850:900]), expected, rtol=1e-5)


def test_a_training_step_is_left_out_of_its_own_seasons():
    frame = hourly(stations(1000, 3))
    model = SeriesRestorer("seasonal-mean").prepare(SeriesDataModule(frame, horizon=5))
    (seasons,) = (part for part in model.modules() if isinstance(part, Seasons))
    weekly = model.scaler.inverse(seasons.held_out[1].T).T
    np.testing.assert_allclose(weekly[200], frame.iloc[[32, 368, 536]].mean(), rtol=1e-5)


def test_the_last_value_has_the_published_error_on_pems08(real_data):
    if not (path := real_data / "pems08_full/pems08.npz").is_file():
        pytest.skip("needs all of PEMS08")
    data = SeriesDataModule(path, path.with_name("distance.csv"), protocol="basicts")
    errors = [(x["baseline"] - x["clean"]).abs().double() for x in data.test_dataloader()]
    assert torch.cat(errors).nanmean() == pytest.approx(25.28, abs=0.005)


def test_sensors_are_matched_by_name(trained):
    frame, _, model = trained
    assert torch.allclose(model.forecast(frame.iloc[-6:, ::-1]), model.forecast(frame).flip(1))


def test_a_code_for_no_reading_is_a_gap_as_it_was_in_training(trained):
    frame, _, model = trained
    coded, gappy = frame[-30:].copy(), frame[-30:].copy()
    coded.iloc[-1, 2], gappy.iloc[-1, 2] = -9999, np.nan
    assert torch.equal(model.forecast(coded), model.forecast(gappy))


def test_the_same_instants_in_another_time_zone_give_the_same_forecast():
    frame = hourly(stations(600, 3)).tz_localize("Asia/Shanghai")
    model = SeriesRestorer("seasonal-mean").prepare(SeriesDataModule(frame, horizon=3))
    assert torch.equal(model.forecast(frame.tz_convert("UTC")), model.forecast(frame))
    assert model.matched(data := SeriesDataModule(frame, horizon=3)) is data  # not set up again


@pytest.mark.parametrize("name", ["dmpjfrft-adaptive", "gcn"])
def test_fine_tuning_takes_the_seasons_of_the_new_data(name):
    old, new = (SeriesDataModule(hourly(x * stations(600, 3)), horizon=3) for x in (1, 2))
    model = SeriesRestorer(name).prepare(old).prepare(new)
    (seasons,) = (part for part in model.modules() if isinstance(part, Seasons))
    daily = model.scaler.inverse(seasons.means[0].T).T
    np.testing.assert_allclose(daily[5], 2 * stations(600, 3)[5:384:24].mean(0), rtol=1e-4)


@pytest.mark.usefixtures("no_plots")
def test_evaluate_refuses_data_on_another_clock(run, refused):
    (frame := hourly(stations(400, 4))).to_csv("dated.csv")
    frame[::2].to_csv("slower.csv")
    frame.to_csv("bare.csv", index=False)
    frame[30:].to_csv("later.csv", index=False)
    run("train --data dated.csv --model seasonal-mean --horizon 3 --out dated")
    run("train --data bare.csv --model seasonal-mean --horizon 3 --steps-per-day 24 --out bare")
    assert "a step every" in refused("evaluate --checkpoint dated --data slower.csv")
    assert "with dates" in refused("evaluate --checkpoint dated --data bare.csv")
    assert "is unknown" in refused("evaluate --checkpoint bare --data later.csv")
    run("evaluate --checkpoint bare --data bare.csv --steps 300")


def test_without_dates_the_time_is_asked_for(trained):
    frame, _, model = trained
    values = frame.to_numpy()
    assert torch.allclose(model.forecast(values), model.forecast(frame))  # it is the training data
    with pytest.raises(DmpjnetError, match="first-step"):
        model.forecast(values[500:550])
    assert torch.allclose(
        model.forecast(values[500:550], first_step=500), model.forecast(frame[:550])
    )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda model, frame: model.forecast(frame[:5]), "last 6 steps"),
        (lambda model, frame: model.forecast(frame[::2]), "a step every 7200 s"),
        (lambda model, frame: model(frame), "restores nothing"),
        (lambda model, frame: dmpjnet.clean(frame, checkpoint=model), "restores nothing"),
        (lambda model, frame: model.prepare(SeriesDataModule(frame)), "forecasting 3 steps"),
        (lambda model, frame: SeriesDataModule(frame, horizon=100), "val part .* 96 steps"),
        (lambda model, frame: SeriesDataModule(frame, horizon=9, window=380), "train part"),
        (lambda model, frame: SeriesDataModule(frame, horizon=3, task="deblur"), "forecasting"),
        (lambda model, frame: SeriesDataModule(frame, horizon=3, degrade="gaps"), "its future"),
        (lambda model, frame: SeriesRestorer("stid").prepare(SeriesDataModule(frame)), "--task"),
    ],
)
def test_what_cannot_be_is_refused(trained, call, message):
    with pytest.raises(DmpjnetError, match=message):
        call(trained[2], trained[0])


class Direct(nn.Linear):
    def __init__(self, window, horizon):
        super().__init__(window, horizon)


class SameShape(nn.Linear):
    def __init__(self, window):
        super().__init__(window, window)


@pytest.mark.parametrize(
    ("make", "weights"),
    [
        (lambda: nn.Linear(6, 3), (3, 6)),
        (lambda: Direct, (3, 6)),
        (lambda: SameShape, (9, 9)),
        (lambda: dmpjnet.DMPJFRFTNet(np.ones((5, 5)), window=9), (2, 9, 5)),
    ],
)
def test_a_users_network_forecasts(trained, make, weights):
    frame, data, _ = trained
    fitted(model := SeriesRestorer(make()), data, limit_train_batches=2)
    assert next(model.parameters()).shape == weights
    assert model.forecast(frame).shape == (3, 5)


@pytest.mark.parametrize("name", ["dmpjfrft-adaptive", "gcn"])
def test_channels_and_recordings_are_forecast(name):
    values = np.stack([stations(200, 4), 100 * stations(200, 4, seed=1)], -1)
    data = SeriesDataModule([values[:170], values[170:]], window=6, horizon=3)
    trainer = fitted(model := SeriesRestorer(name), data, limit_train_batches=2)
    scores = trainer.test(model, data, verbose=False)[0]
    assert scores["test/mae/1"] < 1.5 * scores["test/input_mae/1"]
    steps = torch.cat([item["steps"] for item in data.test_dataloader()]).view(-1, 3)
    assert steps[:, 0].tolist() == [*range(160, 168), *range(182, 198)]


def test_a_run_is_plotted_evaluated_and_forecasts_from_the_end_of_a_file(run, refused, tmp_path):
    (frame := hourly(stations(400, 4))).to_csv("x.csv")
    run(f"train --data x.csv --out run {BRIEF}")
    assert (tmp_path / "run/forecast.png").is_file()
    run("evaluate --checkpoint run --out again")
    assert metrics_in("again")["test"] == pytest.approx(metrics_in("run")["test"])
    frame.iloc[-20:, ::-1].to_csv("latest.csv")
    run("forecast latest.csv --checkpoint run -o next.csv")
    found = pd.read_csv("next.csv", index_col=0, parse_dates=True)
    assert list(found.index) == list(pd.date_range("2024-05-22 16:00", periods=3, freq="h"))
    assert list(found.columns) == ["s3", "s2", "s1", "s0"]
    expected = dmpjnet.load_pretrained("run").forecast(frame)
    np.testing.assert_allclose(found[frame.columns], expected, rtol=1e-5)
    assert "exists already" in refused("forecast latest.csv --checkpoint run -o next.csv")
    assert "restores" in refused("forecast x.csv --checkpoint universal.corpus -o other.csv")
    assert "forecasting 3 steps" in refused("export run -o model.pt2")
    assert "Choose from" in refused(f"train --data x.csv --model wiener --out other {BRIEF}")


@pytest.mark.usefixtures("no_plots", "workers_in_process")
def test_compare_ranks_forecasts(run):
    hourly(stations(400, 4)).to_csv("x.csv")
    run(f"compare --data x.csv --models last-value,stid,dmpjfrft-adaptive --out out {BRIEF}")
    rows = rows_in("out/results.csv")
    assert len({row["mae@3"] for row in rows}) == 3
    assert len({row["input_mae"] for row in rows}) == 1
