"""What a researcher drives the models with: LightningCLI, W&B sweeps, fine-tuning and plots."""

import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from lightning.pytorch.cli import LightningCLI

import dmpjnet
from dmpjnet import DmpjnetError, SeriesDataModule, SeriesRestorer
from dmpjnet.config import read_config
from tests.samples import drifting_video, fit_and_test, sensor_series, write_csv, write_frames

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore::FutureWarning")


@pytest.fixture
def cli(series_csv, monkeypatch):
    monkeypatch.setattr(sys, "argv", ["cli"])

    def call(words):
        command, *flags = words.split()
        shared = f"--data.source {series_csv} --data.batch_size 32 --data.sigma 3 "
        shared += "--trainer.accelerator cpu --trainer.enable_progress_bar false"
        arguments = [command, *shared.split(), *flags]
        return LightningCLI(
            SeriesRestorer, SeriesDataModule, seed_everything_default=0, args=arguments
        )

    return call


@pytest.mark.parametrize("model", ["", "--model.model gcn --model.options.hidden 8"])
def test_lightning_cli_fits_resumes_and_tests(cli, model):
    first = cli(f"fit --trainer.max_epochs 1 {model}")
    path, steps = first.trainer.checkpoint_callback.best_model_path, first.trainer.global_step
    assert first.model.batching.size == 32
    assert cli(f"fit --trainer.max_epochs 2 --ckpt_path {path}").trainer.global_step == 2 * steps
    tested = cli(f"test --ckpt_path {path}")
    wanted = first.trainer.test(first.model, first.datamodule, verbose=False)[0]["test/snr"]
    assert tested.trainer.callback_metrics["test/snr"].item() == pytest.approx(wanted)
    assert dmpjnet.load_pretrained(path).card.options.get("hidden") == (8 if model else 24)


def test_lightning_cli_trains_with_its_own_optimiser(cli):
    flags = "--model.model jfrft --optimizer SGD --optimizer.lr 0.1 --optimizer.momentum 0.9"
    flags += " --lr_scheduler ExponentialLR --lr_scheduler.gamma 0.5"
    first = cli(f"fit {flags} --trainer.max_epochs 1")
    path = first.trainer.checkpoint_callback.best_model_path
    resumed = cli(f"fit {flags} --trainer.max_epochs 2 --ckpt_path {path}")
    whole = cli(f"fit {flags} --trainer.max_epochs 2")
    (optimiser,) = whole.trainer.optimizers
    assert isinstance(optimiser, torch.optim.SGD) and optimiser.param_groups[0]["lr"] == 0.025
    assert not torch.equal(first.model.network.gain, whole.model.network.gain)
    torch.testing.assert_close(resumed.model.state_dict(), whole.model.state_dict())


def test_flags_as_a_sweep_sends_them(run, series_csv):
    words = (
        "--model=gcn --batch_size=64 --zeros_missing=True --wandb=False --window=None --epochs=1"
    )
    lists = "--sigma_range=[1, 2.5]", "--faults=['stuck', 'gaps']", "--exclude=[]"
    run(
        f"train --data={series_csv} {words} --options.hidden=8 --weight_decay 1e-05 --out run",
        *lists,
    )
    wanted = {"batch_size": 64, "zeros_missing": True, "wandb": False, "weight_decay": 1e-5}
    wanted |= {"sigma_range": [1, 2.5], "faults": ["stuck", "gaps"]}
    assert wanted.items() <= read_config(Path("run/config.yaml")).items()


@pytest.mark.parametrize(
    ("command", "told"),
    [
        ("compare --lr 0.01,0.001", "--lr takes a number, not '0.01,0.001'. For several"),
        ("train --epochs many", "--epochs takes a whole number, not 'many'"),
        ("train --seed 1.5", "--seed takes a whole number, not '1.5'"),
        ("train --sigma-range 1 x", "--sigma-range takes a number, not 'x'"),
        ("train --header maybe", "--header takes true or false, not 'maybe'"),
        ("train --resume=maybe", "true or false"),
    ],
)
def test_a_value_that_does_not_parse_is_explained(refused, command, told):
    assert told in refused(command)


def test_a_run_says_when_its_best_weights_are_the_untrained_ones(run, series_csv):
    flags = f"--data {series_csv} --epochs 1"
    assert "are the untrained ones" in run(f"train {flags} --model gcn --lr 0.04 --out worse")
    assert "untrained" not in run(f"train {flags} --model jfrft --out better")


@pytest.mark.slow
def test_universal_is_fine_tuned_on_a_short_series(run):
    write_csv("x.csv", sensor_series(250, 3), "abc")
    flags = "--init universal.corpus --data x.csv --epochs 1 --trainer.limit_train_batches 1"
    assert "window 40" in run(f"train {flags} --out usual")
    assert "window 24" in run(f"train {flags} --window 24 --out chosen")
    model = dmpjnet.load_pretrained("universal.corpus")
    before = torch.cat([p.detach().flatten() for p in model.parameters()])
    fit_and_test(model, SeriesDataModule("x.csv"), max_steps=1)
    assert not torch.equal(before, torch.cat([p.flatten() for p in model.parameters()]))


def test_the_plot_shows_the_orders_the_filter_and_both_spectra():
    model, noisy = dmpjnet.load_pretrained("dmpjfrft-i-i.weather"), 15 + 5 * torch.randn(60, 144)
    panels = {axes.get_title(): axes for axes in dmpjnet.plot_transform(model, noisy).axes}
    transform, window = model.network.transform, noisy[: model.network.window]
    with torch.no_grad():
        before, after = (transform(model.scaler(x.T)).abs() for x in (window, model(window)))
        gains = torch.complex(*model.network.gain).abs().T
    peak = max(before.max(), after.max())
    wanted = {"graph orders": transform.graph_orders.detach(), "filter |H|": gains}
    for name, moduli in (("spectrum before", before), ("spectrum after", after)):
        wanted[name] = (20 * (moduli / peak).log10()).clamp_min(-60)
    for title, values in wanted.items():
        np.testing.assert_allclose(panels[title].images[0].get_array(), values, atol=0.01)
    with pytest.raises(DmpjnetError, match="no joint transform"):
        dmpjnet.plot_transform("gcn.weather")


@pytest.mark.parametrize(
    "flags",
    ["--models mean,tikhonov --window 3", "--pretrained jfrft.video-denoise --models jfrft"],
)
def test_compare_draws_the_frames_of_each_model(run, flags, monkeypatch):
    from dmpjnet.reports import comparison

    drawn, draw = [], comparison.frames
    monkeypatch.setattr(comparison, "frames", lambda x, **more: drawn.append(x) or draw(x, **more))
    write_frames("clip", drifting_video(20, 16, 16))
    run(f"compare --data clip --out out {flags}")
    models = ["jfrft"] if "pretrained" in flags else ["mean", "tikhonov"]
    assert [title.split(",")[0] for title in drawn[0]] == ["clean", "degraded", *models]
    assert Path("out/frames.png").stat().st_size > 1000
