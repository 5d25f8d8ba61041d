"""What a long series changes: the length of training, and the usual week."""

import logging
import shutil
from dataclasses import replace
from io import StringIO
from types import SimpleNamespace

import lightning as L
import numpy as np
import pandas as pd
import pytest
import torch

import dmpjnet
from dmpjnet.models import registry
from dmpjnet.models.adaptive.prior import Prior
from dmpjnet.models.schedule import Patience, rate_shares
from dmpjnet.networks.base import DataDescription
from dmpjnet.networks.seasonal import UsualWeek
from dmpjnet.reports.console import make_console
from dmpjnet.training import saver, stages
from dmpjnet.training.signals import requests
from tests.samples import metrics_in, rows_in

DAY, WEEK, NODES = 24, 168, 6


def usual_week():
    """Each hour of the day is unlike the next, so no filter over time could stand in for it."""
    random = np.random.default_rng(1)
    day = random.normal(size=(DAY, NODES))
    weekend = np.arange(WEEK)[:, None] >= 5 * DAY
    return 3 * np.tile(day, (7, 1)) * np.where(weekend, 0.3, 1)


def readings(weeks=12, seed=0):
    own = 0.5 * np.random.default_rng(seed).normal(size=(weeks * WEEK, NODES))
    return 50 + np.tile(usual_week(), (weeks, 1)) + own


def module(values=None, **more):
    values = readings() if values is None else values
    return dmpjnet.SeriesDataModule(values, **{"sigma": 2, "steps_per_day": DAY} | more)


def fitted_week(values):
    series, times = torch.tensor(values).T.float(), torch.arange(len(values)) / WEEK % 1
    data = DataDescription(None, (series,) * 2, 1.0, [], None, known=~series.isnan())
    week = UsualWeek()
    week.fit(replace(data, series=(series.nan_to_num(),) * 2, time_of_week=times))
    return week


@pytest.fixture
def long_defaults(monkeypatch):
    """The default model's recipe for long series, on one that a test can afford."""
    recipe = registry.recipe_for("dmpjfrft-adaptive")
    small = replace(recipe, long=replace(recipe.long, window=48))
    monkeypatch.setitem(registry._RECIPES, "dmpjfrft-adaptive", small)


def test_the_usual_week_is_nearer_the_truth_than_plain_means_are():
    values = readings(4) - 50
    values[100:130, 2] = np.nan
    week, plain = fitted_week(values), np.nanmean(values.reshape(4, WEEK, NODES), 0)
    found = (week.patterns @ week.courses).T.numpy()
    assert np.mean((found - usual_week()) ** 2) < np.mean((plain - usual_week()) ** 2) < 0.08


def test_a_training_step_is_not_among_its_own_usual_readings():
    noise = np.random.default_rng(0).normal(size=(4 * WEEK, NODES))
    usual = fitted_week(np.tile(usual_week(), (4, 1)) + noise).in_training(torch.tensor([0]), 672)
    rest = usual[0].T.numpy() - np.tile(usual_week(), (4, 1))
    assert abs(np.corrcoef(rest.ravel(), noise.ravel())[0, 1]) < 0.1  # in-sample means have 0.5


def test_a_window_finds_its_time_of_the_week_through_noise_and_gaps():
    week, starts = fitted_week(readings() - 50), [0, 37, 110, 160]
    twice = torch.tensor(np.tile(usual_week(), (2, 1))).float()
    clean = torch.stack([twice[start : start + 48].T for start in starts])
    mask = torch.rand(clean.shape) > 0.3
    found = week((clean + 2 * torch.randn(clean.shape)).where(mask, 1e3), mask)
    assert (found - clean).square().mean((1, 2)).max() < 0.1


@pytest.mark.parametrize("name", ["dmpjfrft-adaptive", "wiener", "gcn"])
def test_with_seasons_a_model_starts_near_the_least_error(name):
    data = module()
    errors = {
        seasons: dmpjnet.SeriesRestorer(name, window=12, seasons=seasons)
        .prepare(data)
        .validate_on(data)["mse"]
        for seasons in (True, False)
    }
    least = 1 / (1 / 0.5**2 + 1 / 2**2)
    assert errors[True] < 1.5 * least < 0.5 * errors[False]


def test_a_signal_shorter_than_the_window_is_matched_before_it_is_mirrored():
    model = dmpjnet.SeriesRestorer("wiener", window=48, seasons=True).prepare(module())
    clean = torch.tensor(readings(seed=3)[30:42]).float()
    assert (model(clean + 2 * torch.randn(12, NODES)) - clean).square().mean() < 0.6


def test_only_the_default_model_takes_seasons_unasked_and_only_on_a_long_series():
    def takes(name, data):
        return dmpjnet.SeriesRestorer(name, window=12).prepare(data).card.run.seasons

    assert takes("dmpjfrft-adaptive", module())
    assert not takes("gcn", module())
    assert not takes("dmpjfrft-adaptive", module(readings(8)))
    assert not takes("dmpjfrft-adaptive", module(steps_per_day=None))


def test_the_default_model_turns_down_a_week_that_the_data_no_longer_keeps():
    values = readings()
    values[7 * WEEK :] = 100 - values[7 * WEEK :]
    values[7 * WEEK :, ::2] = 50
    model = dmpjnet.SeriesRestorer(window=12).prepare(module(values))
    assert model.card.run.seasons and model.network.usual.courses is None


def test_it_turns_down_a_week_that_its_windows_do_not_show(long_defaults):
    model = dmpjnet.SeriesRestorer(window=6).prepare(module(sigma=20))
    assert model.network.uses_usual and model.network.usual.courses is None


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        ({"steps_per_day": None}, "no time of day"),
        ({"steps_per_day": 288}, "a week of steps"),
        ({"steps_per_day": 2}, "steps a day"),
        ({"horizon": 3}, "only for restoring"),
    ],
)
def test_seasons_that_cannot_be_had_are_refused(data, cause):
    with pytest.raises(dmpjnet.DmpjnetError, match=cause):
        dmpjnet.SeriesRestorer("gcn", seasons=True).prepare(module(**data))


def test_a_users_module_is_itself_trained_on_the_deviations():
    network = torch.nn.Linear(12, 12)
    before, data = network.weight.clone(), module()
    model = dmpjnet.SeriesRestorer(network, window=12, seasons=True)
    L.Trainer(max_epochs=1, logger=False, enable_checkpointing=False).fit(model, data)
    assert not torch.equal(network.weight, before) and model.validate_on(data)["mse"] < 0.5


@pytest.mark.parametrize("flags", ["--sigma 2", "--hide block"])
def test_a_long_run_loads_restores_without_a_clock_and_is_fine_tuned(run, long_defaults, flags):
    values, brief = readings(), "--trainer.max_steps 3"
    times = pd.date_range("2024-01-03 07:00", periods=len(values), freq="h", name="time")
    pd.DataFrame(values, times, list("abcdef")).to_csv("long.csv")
    printed = run(f"train --data long.csv {flags} {brief} --out run")
    assert "usual readings" in printed and "winds down" in printed
    assert dmpjnet.load_pretrained("run").card.options["context"]
    run("evaluate --checkpoint run --out again")
    assert metrics_in("again")["test"] == pytest.approx(metrics_in("run")["test"], rel=1e-4)
    clean = torch.tensor(readings(seed=5)[77:377]).float()
    noisy = clean + 2 * torch.randn(clean.shape) * ("sigma" in flags)
    noisy[100:130, 0] = torch.nan
    with torch.no_grad():
        assert (dmpjnet.load_pretrained("run")(noisy) - clean)[100:130, 0].square().mean() < 1
    pd.DataFrame(values[50:450], columns=list("abcdef")).to_csv("short.csv", index=False)
    run(f"train --init run --data short.csv {flags} {brief} --out tuned")
    assert metrics_in("tuned")["test"]["mse"] < 1


def test_a_short_models_checkpoint_keeps_its_form_on_a_long_series(run, long_defaults, no_plots):
    weather = dmpjnet.SeriesDataModule("weather").training_values().nan_to_num(15).numpy()
    np.save("long.npy", np.tile(weather, (10, 1))[:2000])
    flags = "--steps-per-day 24 --trainer.max_steps 1 --trainer.num_sanity_val_steps 0"
    run(f"train --init dmpjfrft-adaptive.weather --data long.npy {flags} --out run")
    dmpjnet.load_pretrained("run", seasons=False, part_size=0)
    card = dmpjnet.load_pretrained("run").card
    assert not (card.run.seasons or card.options["context"])


def test_the_cross_spectrum_is_that_of_the_transforms_frames():
    clean = torch.randn(15, 200).cumsum(1)
    with torch.no_grad():
        prior = Prior(15, 16).fit(clean)
        frames = (clean - clean.mean(1, keepdim=True)).unfold(1, 16, 2).transpose(0, 1)
        leading = prior.transform(frames)[:, -12:, :9]
    wanted = torch.einsum("wkf,wlf->fkl", leading, leading.conj()) / len(frames)
    torch.testing.assert_close(
        torch.view_as_complex(prior.cross_spectrum), wanted, atol=1e-5 * wanted.abs().max(), rtol=0
    )


def test_the_usual_length_grows_with_a_long_series_and_epochs_fix_it():
    def planned(steps, epochs=None):
        data = dmpjnet.SeriesDataModule(readings(60)[:steps], fractions=(0.6, 0.2, 0.2))
        model = dmpjnet.SeriesRestorer("gcn").prepare(data, epochs)
        run = model.card.run
        return run.epochs * data.batches_per_epoch(model.batching), run.patience

    (short, none), (long, patience) = planned(1000), planned(10_000)
    assert short == pytest.approx(1000, rel=0.05) and none is None
    assert long == pytest.approx(5000, rel=0.05) and patience >= 2
    assert planned(10_000, epochs=3)[1] is None


def test_the_rate_falls_to_nothing_once_validation_has_stalled():
    patience, shares = Patience(2, 100), []
    share = rate_shares(1000, 100, patience)
    trainer = SimpleNamespace(state=SimpleNamespace(fn="fit"), sanity_checking=False)
    trainer.num_training_batches, trainer.accumulate_grad_batches = 10, 1
    trainer.should_stop, trainer.min_epochs, trainer.min_steps = False, None, None
    for epoch, error in enumerate([9, 8, 8.5, 7, 6.999, 7.2, 5, 4, 3]):
        shares += [share(10 * epoch + step) for step in range(10)]
        trainer.current_epoch, trainer.global_step = epoch, 10 * epoch + 10
        model = SimpleNamespace(objective=SimpleNamespace(validation_error=error))
        patience.on_validation_end(trainer, model)
        patience.on_train_epoch_end(trainer, model)
        if trainer.should_stop:
            break
    assert shares == pytest.approx([1 / 3, 2 / 3, *[1] * 58, *np.linspace(1, 0.05, 20)])


def test_a_patient_run_ends_early_and_the_same_after_a_break(
    run, series_csv, no_plots, monkeypatch
):
    command = f"train --data {series_csv} --model gcn --window 12 --epochs 400 --patience 2"
    run(f"{command} --out whole")
    epochs = len(rows_in("whole/metrics.csv")) - 1
    assert 4 <= epochs < 100
    ordinary = saver.Saver.on_train_epoch_end

    def interrupted(self, trainer, model):
        requests.received = 15 * (trainer.current_epoch == epochs - 2)  # while the rate falls
        ordinary(self, trainer, model)

    with monkeypatch.context() as patch:
        patch.setattr(saver.Saver, "on_train_epoch_end", interrupted)
        assert dmpjnet.commands.main.main([*command.split(), "--out", "broken"]) != 0
    requests.received = 0
    run("train --resume --out broken")
    assert rows_in("broken/metrics.csv") == rows_in("whole/metrics.csv")
    shutil.copytree("whole", "longer")
    run(f"train --resume --out longer --patience 0 --epochs {epochs + 2}")
    assert len(rows_in("longer/metrics.csv")) - 1 == epochs + 2


@pytest.mark.parametrize(
    ("length", "epochs"), [({}, 4), ({"min_epochs": 6}, 8), ({"max_steps": 18}, 9)]
)
def test_a_stock_trainer_is_patient_unless_it_has_a_length(monkeypatch, length, epochs):
    monkeypatch.setitem(registry._RECIPES, "gcn", replace(registry.recipe_for("gcn"), updates=20))
    monkeypatch.setattr("dmpjnet.models.schedule._LEAST_GAIN", 0.9)  # so that nothing is one
    model = dmpjnet.SeriesRestorer("gcn")
    trainer = L.Trainer(logger=False, limit_train_batches=2, **length)
    trainer.fit(model, dmpjnet.SeriesDataModule(readings(120)[:, :3], batch_size=256))
    assert trainer.current_epoch == epochs


def test_a_slow_set_up_shows_its_stages_and_a_quick_one_does_not(monkeypatch):
    def printed():
        with stages.shown(make_console(file=(file := StringIO()))):
            dmpjnet.SeriesRestorer(window=12).prepare(module())
        return file.getvalue()

    monkeypatch.setattr(stages, "_QUIET_SECONDS", 1000)
    assert not printed()
    monkeypatch.setattr(stages, "_QUIET_SECONDS", -1)
    assert "setting up: the statistics of fold 8" in printed()
    assert not logging.getLogger("dmpjnet").handlers
