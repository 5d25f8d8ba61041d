"""A user's own module, loss and metrics, from Python."""

import lightning as L
import numpy as np
import pytest
import torch
import torchmetrics
from lightning.pytorch.callbacks import EMAWeightAveraging, StochasticWeightAveraging
from torch import nn

import dmpjnet
from dmpjnet import DmpjnetError, SeriesDataModule, SeriesRestorer, VideoDataModule, VideoRestorer
from tests.samples import drifting_video, metrics_in, sensor_series

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore::FutureWarning")
CLEAN = sensor_series()


def trainer(**options):
    quiet = {"enable_progress_bar": False, "enable_model_summary": False, "logger": False}
    return L.Trainer(**quiet | {"accelerator": "cpu", "max_epochs": 2} | options)


def series(clean=CLEAN, **settings):
    return SeriesDataModule(clean, **{"sigma": 3.0, "batch_size": 32} | settings)


def fitted(model, data=None, **options):
    loop, data = trainer(**options), data or series()
    loop.fit(model, data)
    return loop, loop.test(model, data, verbose=False)[0]


class Fourier(nn.Module):
    def __init__(self, window, activation=nn.Identity):
        super().__init__()
        self.gain = nn.Parameter(torch.ones(window, dtype=torch.complex64))
        self.last = activation()

    def forward(self, y):
        return self.last(torch.fft.ifft(torch.fft.fft(y) * self.gain).real)


class Unlisted(nn.Module):
    def __init__(self):
        super().__init__()
        self.layers = [nn.Linear(12, 12)]

    def forward(self, y):
        return self.layers[0](y)


class Applied(nn.Linear):
    def __init__(self, function):
        super().__init__(12, 12)
        self.function = function

    def forward(self, y):
        return self.function(super().forward(y))


@pytest.mark.parametrize(
    "make",
    [
        lambda: Fourier(12),
        lambda: Fourier,
        lambda: nn.Sequential(nn.LazyLinear(12), nn.BatchNorm1d(8), nn.Linear(12, 12)),
        lambda: nn.TransformerEncoder(nn.TransformerEncoderLayer(12, 1, 8, 0, batch_first=True), 1),
    ],
)
def test_any_module_trains_and_loads_when_it_is_given_again(make):
    model, data = SeriesRestorer(make(), window=12, lr=0.03), series()
    (before,) = trainer().test(model, data, verbose=False)
    loop, after = fitted(model, data, max_epochs=5)
    assert after["test/mse"] < 0.8 * before["test/mse"]
    path = loop.checkpoint_callback.best_model_path
    with pytest.raises(DmpjnetError, match="give it again"):
        dmpjnet.load_pretrained(path)
    torch.testing.assert_close(
        dmpjnet.load_pretrained(path, model=make())(CLEAN), model.eval()(CLEAN)
    )


def test_the_papers_class_is_the_model_of_its_name():
    model = SeriesRestorer(dmpjnet.DMPJFRFTNet, window=6, time_type="II", order=0.7)
    loaded = dmpjnet.load_pretrained(fitted(model)[0].checkpoint_callback.best_model_path)
    assert loaded.card.model == "dmpjfrft-i-ii" and loaded.card.options["order"] == 0.7
    torch.testing.assert_close(loaded(CLEAN), model(CLEAN))


def test_an_option_that_cannot_be_stored_is_asked_for_again():
    model = SeriesRestorer(Fourier, activation=nn.Tanh)
    path = fitted(model)[0].checkpoint_callback.best_model_path
    with pytest.raises(DmpjnetError, match="Tanh"):
        dmpjnet.load_pretrained(path, model=Fourier)
    loaded = dmpjnet.load_pretrained(path, model=Fourier, activation=nn.Tanh)
    torch.testing.assert_close(loaded(CLEAN), model(CLEAN))


def test_options_may_be_zero_and_a_networks_may_have_any_name():
    class Own(dmpjnet.Network):
        def __init__(self, graph, window, dropout=0, extra=0, gso="adj", nodes=3):
            super().__init__(graph, window)
            self.layers = nn.Sequential(nn.Dropout(dropout), nn.Linear(window, window))

        def forward(self, y, sigma=None):
            return self.layers(y)

    path = fitted(SeriesRestorer(Own, dropout=0.1))[0].checkpoint_callback.best_model_path
    wanted = {"dropout": 0.1, "extra": 0, "gso": "adj", "nodes": 3}
    assert dmpjnet.load_pretrained(path, model=Own).card.options == wanted


@pytest.mark.parametrize("wrap", [lambda x: x, lambda x: torch.compile(x, backend="eager")])
def test_a_module_that_names_the_mask_is_given_it(wrap):
    class Masked(nn.Module):
        def forward(self, y, mask=None):
            return y.where(mask, 0)  # a sensor's mean, once scaled back

    data = SeriesDataModule(CLEAN, hide="point:0.3")
    model, noisy = SeriesRestorer(wrap(Masked())).prepare(data), data.items("test")[0]()["noisy"]
    wanted = noisy.where(~noisy.isnan(), data.training_values().nanmean(0))
    torch.testing.assert_close(model(noisy), wanted)


@pytest.mark.parametrize("units", [1, 1e-9])
def test_a_users_l1_loss_trains_as_the_built_in_one_in_any_units(units):
    own, named = SeriesRestorer("jfrft", loss=nn.L1Loss()), SeriesRestorer("jfrft", loss="mae")
    data = series(units * CLEAN, sigma=3 * units)
    (loop, found), (_, wanted) = fitted(own, data), fitted(named, data)
    assert found["test/snr"] == pytest.approx(wanted["test/snr"], abs=0.02)
    assert found["test/snr"] > found["test/input_snr"] + 0.5
    stored = dmpjnet.load_pretrained(loop.checkpoint_callback.best_model_path)
    with pytest.raises(DmpjnetError, match=r"L1Loss.*--loss MODULE:NAME"):
        trainer().fit(stored, data)
    trainer().validate(stored, data, verbose=False)


def test_a_loss_gets_the_scored_cells_or_whole_windows():
    data, seen = SeriesDataModule(CLEAN, hide="point:0.3"), {}

    def cells(estimate, target):
        seen["cells"] = target
        return (estimate - target).abs().mean()

    def whole(estimate, target, mask, unit):
        seen.update(whole=target, mask=mask, unit=unit)
        return (estimate - target)[mask].abs().mean()

    models = [SeriesRestorer("jfrft", loss=loss).prepare(data) for loss in (cells, whole)]
    batch = data.training_batch(models[0].batching, 0, 0)
    torch.testing.assert_close(*(model.loss(batch) for model in models))
    torch.testing.assert_close(seen["whole"] * seen["unit"], batch["clean"])
    assert seen["mask"].equal(batch["scored"])
    assert seen["cells"].equal(seen["whole"][batch["scored"]])


def test_the_validation_loss_is_the_users():
    def quantile(estimate, target):
        return torch.maximum(0.9 * (target - estimate), 0.1 * (estimate - target)).mean()

    model, data, loop = SeriesRestorer("jfrft", loss=quantile), series(), trainer()
    loop.fit(model, data)
    item = data.items("val")[0]()
    wanted = (
        quantile(model(item["noisy"], overlap=False), item["clean"]) / model.scaler.spread.mean()
    )
    assert loop.callback_metrics["val/loss"].item() == pytest.approx(wanted.item(), rel=1e-4)


@pytest.mark.parametrize("settings", [{}, {"hide": "point:0.3", "sigma": None}])
def test_metrics_get_the_scored_cells_of_all_recordings_in_the_datas_units(settings):
    def largest(estimate, target, mask):
        assert estimate.shape[1:] == (8, 12)
        return (estimate - target)[mask].abs().max()

    metrics = {"r2": torchmetrics.R2Score(), "largest": largest}
    metrics |= {"count": lambda x, y: len(x), "median": lambda x, y: np.median(y)}
    data = series([CLEAN[:175], CLEAN[175:]], **settings)
    model = SeriesRestorer("jfrft", metrics=metrics)
    loop, found = fitted(model, data)
    items = [make() for make in data.items("test")]
    clean = np.concatenate([item["clean"] for item in items])
    restored, clean = (
        np.concatenate(loop.predict(model, data))[~np.isnan(clean)],
        clean[~np.isnan(clean)],
    )
    assert len(items) == 2 and found["test/count"] == len(clean)
    assert found["test/r2"] == pytest.approx(
        1 - np.mean((restored - clean) ** 2) / clean.var(), 1e-4
    )
    assert found["test/largest"] == pytest.approx(np.abs(restored - clean).max())
    assert found["test/median"] == found["test/input_median"] == pytest.approx(np.median(clean))
    assert "val/r2" in loop.validate(model, data, verbose=False)[0]


def test_video_takes_a_module_a_loss_and_metrics(monkeypatch):
    monkeypatch.setattr("dmpjnet.datamodules.video._EXAMPLE_CROPS", 4)
    shapes = []

    def whole(estimate, target, mask):
        shapes.append(estimate.shape[1:3])
        return (estimate - target)[mask].square().mean()

    metrics = {"own": whole, "mae": torchmetrics.MeanAbsoluteError()}
    model = VideoRestorer(nn.Linear(3, 3), window=3, loss=whole, metrics=metrics)
    data = VideoDataModule(drifting_video(20, 16, 16), sigma=20)
    _, found = fitted(model, data, max_epochs=1, limit_train_batches=2)
    assert set(shapes) == {(3, 3)} and found["test/own"] == pytest.approx(found["test/mse"], 1e-5)
    assert found["test/input_mae"] == pytest.approx(20 * (2 / np.pi) ** 0.5, rel=0.05)


def test_a_task_picks_the_pixels_of_a_deblurrer_that_leaves_a_rim_out(monkeypatch):
    monkeypatch.setattr("dmpjnet.datamodules.video._EXAMPLE_CROPS", 4)

    class Bright(dmpjnet.tasks.Deblur):
        def scored(self, clean, hidden):
            return clean > 128

    def smallest(estimate, target, mask, unit):
        return (target * unit)[mask].min()

    data = VideoDataModule(drifting_video(20, 40, 40), task=Bright())
    model = VideoRestorer(window=2, loss=smallest).prepare(data)
    assert (
        model.network.margin and model.loss(data.training_batch(model.batching, 0, 0))["loss"] > 128
    )


def mean_error(function):
    def broken(estimate, target):
        return function(estimate - target)

    return {"loss": broken}


@pytest.mark.parametrize("sanity", [0, 2])
@pytest.mark.parametrize(
    ("model", "more", "message"),
    [
        (nn.Linear(12, 5), {}, r"model Linear returns the shape \(2, 8, 5\)"),
        (nn.Linear(5, 5), {}, r"model Linear fails on signals of shape \(2, 8, 12\)"),
        (nn.LSTM(12, 12), {}, "model LSTM returns a tuple"),
        (Applied(torch.log), {}, "model Applied returns NaN"),
        (Applied(torch.fft.fft), {}, "model Applied returns complex"),
        (Applied(torch.detach), {}, "model Applied gives no gradient"),
        (Applied(torch.round), {}, "model Applied gives no gradient"),
        (Applied(lambda x: x + (0 * x).abs().sqrt()), {}, "model Applied gives a gradient of NaN"),
        ("jfrft", mean_error(torch.abs), "loss .*broken returns the shape"),
        ("jfrft", mean_error(lambda x: x.sum().item()), "loss .*broken returns a float"),
        ("jfrft", mean_error(lambda x: x.log().sum()), "loss .*broken returns NaN"),
        ("jfrft", mean_error(lambda x: x.detach().sum()), "loss .*broken gives no gradient"),
        ("jfrft", mean_error(lambda x: x.round().abs().sum()), "loss .*broken gives no gradient"),
        ("jfrft", mean_error(lambda x: x[:, 0].sum()), "loss .*broken fails.*keyword `mask`"),
        (Unlisted(), {}, "model Unlisted has weights that are not among its parameters"),
        ("jfrft", {"loss": 3}, "takes a function"),
    ],
)
def test_a_broken_part_is_named_before_the_first_step(model, more, message, sanity):
    loop = trainer(num_sanity_val_steps=sanity)
    with pytest.raises(DmpjnetError, match=message):
        loop.fit(SeriesRestorer(model, **more), series())
    assert loop.global_step == 0


@pytest.mark.parametrize("precision", ["bf16-true", "16-true"])
def test_half_precision_throughout_is_refused_and_the_model_left_whole(precision):
    model = SeriesRestorer("gcn")
    with pytest.raises(DmpjnetError, match=precision.replace("true", "mixed")):
        trainer(precision=precision).test(model, series())
    assert all(x.dtype == torch.float32 for x in model.parameters())


def test_averaging_covers_a_users_running_statistics():
    norm = nn.BatchNorm1d(8, momentum=1.0)
    model, means = SeriesRestorer(nn.Sequential(nn.Linear(12, 12), norm)), []
    record = L.pytorch.callbacks.LambdaCallback(
        on_train_batch_end=lambda *_: means.append(norm.running_mean.clone())
    )
    average = EMAWeightAveraging(decay=0.5)
    trainer(max_epochs=1, limit_train_batches=2, callbacks=[record, average]).fit(model, series())
    torch.testing.assert_close(norm.running_mean, (means[0] + means[1]) / 2)


def test_averaging_to_the_last_epoch_needs_to_know_it():
    with pytest.raises(DmpjnetError, match="max_epochs"):
        fitted(
            SeriesRestorer("jfrft"), max_epochs=None, callbacks=[StochasticWeightAveraging(0.01)]
        )


def test_a_run_keeps_the_result_of_stochastic_weight_averaging(run, series_csv, no_plots):
    swa = '{"class_path":"StochasticWeightAveraging",'
    swa += '"init_args":{"swa_lrs":0.01,"swa_epoch_start":1}}'
    run(f"train --data {series_csv} --model jfrft --epochs 3 --out run --trainer.callbacks {swa}")
    model = SeriesRestorer("jfrft")
    average = StochasticWeightAveraging(0.01, swa_epoch_start=1)
    _, found = fitted(model, SeriesDataModule(series_csv), max_epochs=3, callbacks=[average])
    assert metrics_in("run")["test"]["mse"] == pytest.approx(found["test/mse"], rel=1e-5)
    run("train --resume --out run")
    assert metrics_in("run")["test"]["mse"] == pytest.approx(found["test/mse"], rel=1e-5)


def test_a_thousand_epochs_that_are_asked_for_are_not_taken_for_none():
    for given, least, wanted in ((1000, None, None), (None, None, 250), (None, 300, 300)):
        model = SeriesRestorer("jfrft")
        loop = trainer(max_epochs=given, min_epochs=least, limit_train_batches=0)
        loop.fit(model, series())
        assert model.last_epoch == wanted


class Subclass(SeriesRestorer):
    def __init__(self, *arguments, **keywords):
        super().__init__(*arguments, **keywords)
        self.shift = nn.Parameter(torch.zeros(()))

    def loss(self, batch):
        found = super().loss(batch)
        return found | {"loss": found["loss"] + (self.shift - 1) ** 2}

    def configure_callbacks(self):
        return []


def test_a_subclass_with_callbacks_of_its_own_is_averaged_and_trains_its_own_weights():
    plain, own = SeriesRestorer("jfrft"), Subclass("jfrft")
    for model in (plain, own):
        fitted(model, callbacks=[EMAWeightAveraging(decay=0.9)])
    torch.testing.assert_close(own.network.state_dict(), plain.network.state_dict())
    assert own.shift > 0
    with pytest.raises(DmpjnetError, match="bf16-mixed"):
        fitted(Subclass("jfrft"), precision="bf16-true")


def test_a_metric_never_takes_the_place_of_a_built_in_score():
    _, found = fitted(SeriesRestorer("wiener", metrics={"snr": lambda *_: -7}))
    assert found["test/own_snr"] == -7 and found["test/snr"] > 10


def test_a_metric_may_multiply_by_the_mask_where_the_data_has_gaps():
    gappy = np.where(np.random.default_rng(0).random(CLEAN.shape) < 0.1, np.nan, CLEAN)
    metrics = {"own": lambda x, y, mask: ((x - y).square() * mask).sum() / mask.sum()}
    _, found = fitted(SeriesRestorer("wiener", metrics=metrics), series(gappy))
    assert found["test/input_own"] == pytest.approx(found["test/input_mse"])


def test_a_tasks_loss_sees_the_same_level_in_training_and_in_validation():
    levels = []

    def recording(estimate, target):
        levels.append(target.mean().item())
        return (estimate - target).square().mean()

    class Own(dmpjnet.Task):
        loss = recording

    model = SeriesRestorer("jfrft")
    fitted(model, series(CLEAN + 1e7, task=Own()), max_epochs=1)
    np.testing.assert_allclose(levels, 1e7 / model.scaler.spread.mean().item(), rtol=1e-4)
    assert len(levels) == 6  # four batches, and a validation on either side


def test_a_module_keeps_its_random_constants_its_tuples_and_its_frozen_layers():
    class Own(nn.Module):
        def __init__(self, window, sizes=(5,)):
            super().__init__()
            self.features = torch.randn((window,) + sizes)  # noqa: RUF005
            self.last, self.norm = nn.Linear(*sizes, window), nn.BatchNorm1d(8).eval()

        def forward(self, y):
            return self.last(self.norm(y) @ self.features)

    model = SeriesRestorer(Own)
    path = fitted(model, series(seed=1))[0].checkpoint_callback.best_model_path
    assert not model.network.module.norm.running_mean.any()
    torch.testing.assert_close(dmpjnet.load_pretrained(path, model=Own)(CLEAN), model(CLEAN))


@pytest.mark.parametrize("more", [[], ["gaussian-blur:1"]])
def test_the_lines_across_real_gaps_do_not_tell_what_a_degradation_removed(more):
    def holes(clean, generator):
        return clean.index_fill(0, torch.arange(0, len(clean), 8), torch.nan)

    holes.makes_gaps, gappy = True, CLEAN.copy()
    gappy[1::8] = np.nan
    gappy[::8] += 1000  # each part begins at a multiple of 8
    data = SeriesDataModule(gappy, degrade=[holes, *more])
    for batch in (*data.train_dataloader(), *data.test_dataloader()):
        assert batch["noisy"].nan_to_num().max() <= CLEAN.max()
