"""The restorers and data modules under a stock Trainer, as a Lightning user has them."""

import copy
import shutil
from pathlib import Path

import lightning as L
import numpy as np
import pandas as pd
import pytest
import torch
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint
from lightning.pytorch.loggers import CSVLogger
from lightning.pytorch.tuner import Tuner
from torch.utils.data import DataLoader

import dmpjnet
from dmpjnet import DmpjnetError, SeriesDataModule, SeriesRestorer, VideoDataModule, VideoRestorer
from dmpjnet.models import registry
from tests.samples import (
    CLOSED_FORM,
    ROOT,
    drifting_video,
    metrics_in,
    random_graph,
    rows_in,
    sensor_series,
    snr,
    write_csv,
    write_frames,
)

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore::FutureWarning")
CLEAN = sensor_series()
FRAME = pd.DataFrame(CLEAN, columns=list("abcdefgh"))
every_model = pytest.mark.parametrize("name", dmpjnet.list_models())


def trainer(**options):
    quiet = {"enable_progress_bar": False, "enable_model_summary": False, "logger": False}
    return L.Trainer(**quiet | {"accelerator": "cpu"} | options)


def series(**settings):
    return SeriesDataModule(FRAME, **{"sigma": 3.0, "window": 12, "batch_size": 32} | settings)


def weights(model):
    return torch.cat([p.detach().flatten() for p in model.parameters()])


class TemporalMLP(dmpjnet.Network):
    def __init__(self, graph, window, hidden=16):
        super().__init__(graph, window)
        self.inner, self.outer = torch.nn.Linear(window, hidden), torch.nn.Linear(hidden, window)

    def forward(self, y, sigma=None):
        return self.outer(self.inner(y).tanh())


@pytest.mark.parametrize("name", ["dmpjfrft-adaptive", "gcn", "wiener", "universal"])
def test_the_whole_loop_and_its_checkpoint(name, run):
    data, model = series(batch_size=4), SeriesRestorer(name)
    saver = ModelCheckpoint(monitor="val/snr", mode="max", filename="best")
    callbacks = [EarlyStopping("val/snr", mode="max"), saver]
    logger = CSVLogger("logs", version=0)
    loop = trainer(max_epochs=2, limit_train_batches=4, callbacks=callbacks, logger=logger)
    loop.fit(model, data)
    (validated,) = loop.validate(model, data, ckpt_path="best", verbose=False)
    logged = rows_in("logs/lightning_logs/version_0/metrics.csv")
    (tested,) = loop.test(model, data, verbose=False)
    (restored,) = loop.predict(model, data)
    assert validated["val/snr"] == pytest.approx(saver.best_model_score.item())
    assert tested["test/snr"] == pytest.approx(snr(restored.numpy(), CLEAN[160:]), abs=1e-3)
    assert tested["test/input_mse"] == pytest.approx(9, rel=0.25)
    assert all(any(row[key] for row in logged) for key in ("train/loss", "val/snr"))
    assert f"model: {name}" in Path("logs/lightning_logs/version_0/hparams.yaml").read_text()

    assert torch.load(saver.best_model_path, weights_only=True)["hyper_parameters"]["model"] == name
    noisy = data.items("test")[0]()["noisy"]
    for load in (SeriesRestorer.load_from_checkpoint, dmpjnet.load_pretrained):
        loaded = load(saver.best_model_path)
        torch.testing.assert_close(loaded(noisy), restored)
        assert loaded.hparams == model.hparams
    write_csv("in.csv", noisy, FRAME.columns)
    sigma = (
        [] if name == "universal" else ["--sigma", 3]
    )  # `universal` estimates it, also when scored
    run("restore in.csv -o out.csv --checkpoint", saver.best_model_path, *sigma)
    last_digit = 0.1 if name == "universal" else 1e-3  # `universal` writes what its error warrants
    np.testing.assert_allclose(pd.read_csv("out.csv"), restored, atol=last_digit)


@pytest.mark.slow
@every_model
def test_resuming_with_clipping_accumulation_and_bf16(name):
    options = {"gradient_clip_val": 0.5, "accumulate_grad_batches": 2, "precision": "bf16-mixed"}
    options["limit_train_batches"] = 4
    whole, resumed = SeriesRestorer(name), SeriesRestorer(name)
    saver = ModelCheckpoint("whole", "{epoch}", save_top_k=-1)
    trainer(max_epochs=2, callbacks=[saver], **options).fit(whole, series(batch_size=4))
    loop = trainer(max_epochs=2, **options)
    loop.fit(resumed, series(batch_size=4), ckpt_path="whole/epoch=0.ckpt")
    assert loop.global_step == (2 if name in CLOSED_FORM else 4)
    torch.testing.assert_close(resumed.state_dict(), whole.state_dict(), atol=0, rtol=0)
    halfway = dmpjnet.load_pretrained("whole/epoch=0.ckpt")
    assert name in CLOSED_FORM or not torch.equal(weights(halfway), weights(whole))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["dmpjfrft-adaptive", "dmpjfrft-i-i", "gcn", "universal"])
def test_the_rate_finder_sets_the_rate_and_leaves_the_weights(name):
    data = series(batch_size=2)
    model = SeriesRestorer(name).prepare(data)
    before, loop = weights(model), trainer(max_epochs=1, limit_train_batches=14)
    found = Tuner(loop).lr_find(model, data, min_lr=1e-6, max_lr=1e-3, num_training=14)
    assert model.lr == model.hparams.lr == found.suggestion() < 1e-3
    assert torch.equal(weights(model), before)
    loop.fit(model, data)
    assert loop.optimizers[0].param_groups[0]["initial_lr"] == model.lr == model.card.run.lr
    assert not torch.equal(weights(model), before)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["dmpjfrft-adaptive", "dmpjfrft-i-i", "gcn", "wiener"])
def test_it_takes_the_steps_of_the_command_line(name, run, series_csv):
    run(f"train --data {series_csv} --model {name} --sigma 3 --seed 4 --epochs 2 --out run")
    L.seed_everything(4, verbose=False)
    model = SeriesRestorer(name)
    trainer(max_epochs=2).fit(model, SeriesDataModule(FRAME, sigma=np.float64(3)))
    stored = dmpjnet.load_pretrained("run/last.ckpt")
    torch.testing.assert_close(model.state_dict(), stored.state_dict(), atol=0, rtol=0)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["jfrft", "wiener"])
def test_video_from_an_array_scores_as_its_frames_do_on_the_command_line(name, run, monkeypatch):
    monkeypatch.setattr("dmpjnet.datamodules.video._EXAMPLE_CROPS", 20)
    clip = drifting_video(10, 20, 24)
    write_frames("clip", clip)
    flags = "--epochs 1 --out run --trainer.limit_train_batches 8"
    run(f"train --data clip --model {name} --sigma 25 {flags}")
    data, model = VideoDataModule(clip, task="denoise", sigma=25), VideoRestorer(name)
    loop = trainer(max_epochs=1, limit_train_batches=8)
    loop.fit(model, data)
    (tested,) = loop.test(model, data, verbose=False)
    assert tested["test/psnr"] == pytest.approx(metrics_in("run")["test"]["psnr"], abs=1e-3)
    (restored,) = loop.predict(model, data)
    loaded = VideoRestorer.load_from_checkpoint(loop.checkpoint_callback.best_model_path)
    torch.testing.assert_close(loaded(data.items("test")[0]()["noisy"]), restored)


def test_a_trainer_without_a_length_gets_the_models_usual_one(monkeypatch):
    monkeypatch.setattr(registry, "_RECIPES", {})
    dmpjnet.register_model("mlp", TemporalMLP, updates=10)
    for options, epochs in (({}, 3), ({"max_epochs": 5}, 5), ({"max_steps": 16}, 4)):
        loop = trainer(enable_checkpointing=False, **options)
        loop.fit(SeriesRestorer("mlp"), series())
        assert (loop.current_epoch, loop.global_step) == (epochs, 4 * epochs)


def test_a_network_of_ones_own_as_a_class_or_an_instance(monkeypatch):
    monkeypatch.setattr(registry, "_RECIPES", dict(registry._RECIPES))
    data, signal = series(), torch.tensor(CLEAN).float()
    made = dmpjnet.create_model("jfrft", random_graph(8), 12, order=1)
    for network, options in ((TemporalMLP, {"hidden": 9}), (TemporalMLP(None, 12), {}), (made, {})):
        model, loop = SeriesRestorer(network, lr=0.03, **options), trainer(max_epochs=4)
        (before,) = loop.validate(model, data, verbose=False)
        loop.fit(model, data)
        assert loop.callback_metrics["val/mse"] < 0.9 * before["val/mse"]
        path = loop.checkpoint_callback.best_model_path
        own = {} if network is made else {"model": TemporalMLP}
        loaded = SeriesRestorer.load_from_checkpoint(path, **own)
        torch.testing.assert_close(loaded(signal), model(signal))
        shutil.move(path, f"{type(network).__name__}.ckpt")
    with pytest.raises(DmpjnetError, match=r"Unknown model 'TemporalMLP'.*register it"):
        dmpjnet.load_pretrained("type.ckpt")
    dmpjnet.register_model("TemporalMLP", TemporalMLP)
    assert dmpjnet.load_pretrained("type.ckpt").network.inner.out_features == 9


def test_real_pairs_teach_what_no_added_noise_would():
    noisy = FRAME + 4 + np.random.default_rng(0).normal(0, 0.5, CLEAN.shape)
    noisy.iloc[170:173, 2] = np.nan
    data = SeriesDataModule(FRAME, noisy=noisy[FRAME.columns[::-1]], window=12)
    np.testing.assert_allclose(data.items("test")[0]()["noisy"], noisy[160:], rtol=1e-6)
    model, loop = SeriesRestorer(TemporalMLP, lr=0.03), trainer(max_epochs=12)
    loop.fit(model, data)
    (tested,) = loop.test(model, data, verbose=False)
    assert tested["test/input_mse"] == pytest.approx(16.25, rel=0.05) and tested["test/mse"] < 1


def test_real_pairs_of_video():
    clip = drifting_video(10, 20, 24)
    data = VideoDataModule(clip, noisy=clip + 7.0)
    batch = next(iter(data.train_dataloader()))
    assert (batch["noisy"] - batch["clean"]).unique().tolist() == [7] == batch["sigma"][:1].tolist()


def test_a_trained_model_meets_its_sensors_in_another_order():
    model, loop = SeriesRestorer("wiener"), trainer()
    loop.fit(model, series())
    noisy = FRAME + np.random.default_rng(0).normal(0, 3, CLEAN.shape)
    order = list("hcabgfde")
    plain, shuffled = (
        loop.predict(model, SeriesDataModule(FRAME[names], noisy=noisy[names], sigma=3))[0]
        for names in (FRAME.columns, order)
    )
    torch.testing.assert_close(shuffled, plain[:, FRAME.columns.get_indexer(order)])


def test_one_data_module_serves_several_models_and_none_changes_it():
    data = SeriesDataModule(FRAME, sigma=3)
    before = copy.deepcopy((data.settings, data.noise, data.window, dict(data.hparams)))
    for name, shape in (("dmpjfrft-adaptive", (1, 8, 32)), ("jfrft", (8, 8, 12))):
        loop = trainer(fast_dev_run=True)
        loop.fit(SeriesRestorer(name), data)
        assert next(iter(loop.train_dataloader))["noisy"].shape == shape
    assert (data.settings, data.noise, data.window, dict(data.hparams)) == before


def test_a_plain_loop_gets_new_noise_each_epoch():
    loader = series().train_dataloader()
    first, second = (torch.cat([batch["noisy"] for batch in loader]) for _ in range(2))
    assert first.shape == second.shape and not torch.equal(first, second)


def test_a_zoo_entry_works_on_a_users_own_loaders():
    model, clean = dmpjnet.load_pretrained("dmpjfrft-adaptive.weather"), torch.full((58, 144), 9.0)
    item = {"clean": clean, "noisy": clean + 5 * torch.randn_like(clean)}
    loop, before = trainer(max_epochs=1), weights(model)
    loop.fit(model, DataLoader([{name: x.T for name, x in item.items()}] * 2))
    loop.test(model, DataLoader([item], batch_size=None), verbose=False)
    assert model.scores["test"].as_floats()["mse"] < 20 < model.scores["input"].as_floats()["mse"]
    assert not torch.equal(weights(model), before)
    (restored,) = loop.predict(model, DataLoader([item["noisy"]], batch_size=None))
    torch.testing.assert_close(restored, model(item["noisy"]))


def weather():
    return dmpjnet.load_pretrained("gcn.weather")


@pytest.mark.parametrize(
    ("model", "data", "message"),
    [
        (SeriesRestorer, lambda: SeriesDataModule(np.ones((50, 4, 3, 2))), r"\(time, node\)"),
        (SeriesRestorer, lambda: SeriesDataModule([[1, 2], [3]]), "rows differ"),
        (SeriesRestorer, lambda: SeriesDataModule(CLEAN[:20]), "too short: it has 20 steps"),
        (SeriesRestorer, lambda: SeriesDataModule(CLEAN, np.ones((5, 5))), "graph has 5 nodes"),
        (SeriesRestorer, lambda: SeriesDataModule(CLEAN, noisy=CLEAN[1:]), "same steps"),
        (SeriesRestorer, lambda: SeriesDataModule(CLEAN, windw=3), "Did you mean 'window'"),
        (SeriesRestorer, lambda: SeriesDataModule(CLEAN, sigma="high"), "takes a number"),
        (lambda: SeriesRestorer(window=100), lambda: SeriesDataModule(CLEAN), "window of 100"),
        (lambda: SeriesRestorer(window=6), series, "window is 6.*windows of 12"),
        (lambda: SeriesRestorer("gnc"), series, "Did you mean 'gcn'"),
        (lambda: SeriesRestorer("gcn", hiden=3), series, "Did you mean 'hidden'"),
        (lambda: SeriesRestorer(3), series, "a torch module, got int"),
        (
            lambda: SeriesRestorer(dmpjnet.create_model("gcn", random_graph(5), 12)),
            series,
            "8 sensors",
        ),
        (SeriesRestorer, lambda: DataLoader([0]), "Pass a SeriesDataModule"),
        (SeriesRestorer, lambda: VideoDataModule(drifting_video()), "the array is video"),
        (VideoRestorer, series, "the array is a graph signal"),
        (VideoRestorer, lambda: VideoDataModule(drifting_video() / 255), "Multiply them by 255"),
        (VideoRestorer, lambda: VideoDataModule(np.ones((9, 3, 20, 20))), "colours last"),
        (VideoRestorer, lambda: VideoDataModule("weather"), "use SeriesDataModule"),
        (weather, series, "8 sensors, but the checkpoint is for a graph of 144"),
        (weather, lambda: SeriesDataModule("weather", np.ones((144, 144))), "edges differ"),
        (lambda: VideoRestorer.load_from_checkpoint("gcn.weather"), series, "other restorer"),
    ],
)
def test_bad_input_is_named_before_training_starts(model, data, message):
    loop = trainer(max_epochs=1)
    with pytest.raises(DmpjnetError, match=message):
        loop.fit(model(), data())
    assert loop.global_step == 0


def test_a_run_of_release_0_1_resumes(run):
    shutil.copytree(ROOT / "tests/fixtures/run-0.1.0", "run")
    run("train --resume --out run --epochs 3")
    assert [row["epoch"] for row in rows_in("run/metrics.csv")] == ["0", "1", "2", "3"]
