"""Imputation: what is hidden, what a network is told, the scores and the published protocols."""

import sys

import numpy as np
import pandas as pd
import pytest
import torch

import dmpjnet
from dmpjnet import DmpjnetError, SeriesDataModule, SeriesRestorer
from dmpjnet.models.registry import IMPUTERS
from tests.samples import fit_and_test, metrics_in, rows_in, sensor_series, write_csv

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore::FutureWarning")
CLEAN = sensor_series().astype(np.float32)
FRAME = pd.DataFrame(
    CLEAN, pd.date_range("2025-01-01 06:00", periods=200, freq="h"), list("abcdefgh")
)
MASK = np.random.default_rng(0).random(CLEAN.shape) < 0.2


def hidden_in_test(data):
    return np.concatenate([make()["noisy"].isnan() for make in data.items("test")])


def run_lengths(mask):
    edges = np.diff(np.pad(mask.T, ((0, 0), (1, 1))).astype(int)).ravel()
    return np.flatnonzero(edges < 0) - np.flatnonzero(edges > 0)


@pytest.mark.parametrize(
    ("hide", "share", "usual_run"),
    [
        ("point:0.25", 0.25, 1),
        ("runs:0.5", 0.5, 36),
        ("runs:0.1:5", 0.1, 5),
        ("runs:0.9:9", 0.9, 9),
        ("block", 1 - 0.95 * (1 - 0.0015) ** 30, 1),
    ],
)
def test_a_pattern_hides_its_share(hide, share, usual_run):
    hidden = hidden_in_test(SeriesDataModule(sensor_series(4800, 60), hide=hide))
    assert hidden.mean() == pytest.approx(share, rel=0.1)
    assert np.bincount(run_lengths(hidden)).argmax() == usual_run


MASKS = {
    "array": lambda: MASK,
    "tensor": lambda: torch.tensor(MASK),
    "frame": lambda: pd.DataFrame(MASK, FRAME.index, FRAME.columns).iloc[:, ::-1],
    "npy": lambda: np.save("mask.npy", MASK) or "mask.npy",
    "digits": lambda: np.savetxt("mask.csv", MASK, "%d", ",") or "mask.csv",
    "words": lambda: MASKS["frame"]().to_csv("mask.csv") or "mask.csv",
    "rows reversed": lambda: MASKS["frame"]()[::-1],
    "file reversed": lambda: MASKS["frame"]()[::-1].to_csv("mask.csv") or "mask.csv",
    "parquet": lambda: MASKS["frame"]().to_parquet("mask.parquet") or "mask.parquet",
    "as tsl": lambda: np.savez("m.npz", data=CLEAN, mask=~MASK, eval_mask=MASK) or "m.npz",
    "copy with gaps": lambda: FRAME.mask(MASK).to_csv("copy.csv") or "copy.csv",
}


@pytest.mark.parametrize("form", MASKS)
def test_a_mask_hides_its_cells(form):
    data = SeriesDataModule(FRAME, hide=MASKS[form](), fractions=(0.7, 0.1, 0.2))
    np.testing.assert_array_equal(hidden_in_test(data), MASK[160:])
    assert data.describe()["split"] == {"train": [0, 140], "val": [140, 160], "test": [160, 200]}


def test_a_mask_follows_rows_that_are_out_of_order_and_covers_every_channel():
    np.testing.assert_array_equal(
        hidden_in_test(SeriesDataModule(FRAME[::-1], hide=MASK[::-1])), MASK[160:]
    )
    hidden = hidden_in_test(SeriesDataModule(np.stack([CLEAN, CLEAN], 2), hide=MASK))
    np.testing.assert_array_equal(hidden, np.stack([MASK, MASK], 2)[160:])


@pytest.mark.parametrize("settings", [{}, {"protocol": "tsi-bench", "fractions": "0.64,0.16,0.2"}])
@pytest.mark.parametrize("name", ["dmpjfrft-adaptive", "gcn", "wiener"])
def test_no_model_learns_from_a_hidden_reading(name, settings):
    results = []
    for values in (CLEAN, np.where(MASK, CLEAN + 50, CLEAN)):
        values[128:160] = CLEAN[128:160]  # a model may choose its overlap on validation
        data, model = (
            SeriesDataModule(values, hide=MASK, window=12, **settings),
            SeriesRestorer(name),
        )
        _, trainer = fit_and_test(model, data, max_epochs=1)
        results.append(torch.cat(trainer.predict(model, data)))
    assert torch.equal(*results)


def test_a_mask_for_the_test_part_alone_still_trains_and_validates():
    mask = MASK & (np.arange(200) >= 160)[:, None]
    data = SeriesDataModule(CLEAN, hide=mask, window=12)
    assert 0.05 < data.items("val")[0]()["noisy"].isnan().float().mean() < 0.2
    assert next(iter(data.train_dataloader()))["scored"].any()


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"hide": MASK[:, :5]}, r"shape \(200, 5\), but the array has \(200, 8\)"),
        ({"hide": CLEAN}, "other values than True and False"),
        ({"hide": MASK & (np.arange(200) < 100)[:, None]}, "nothing to score"),
        ({"hide": np.ones_like(MASK)}, "True at the cells to hide"),
        ({"hide": "point:25"}, "RATE between 0 and 1"),
        ({"hide": "pont:0.2"}, "point:RATE"),
        ({"fractions": (70, 10, 20)}, "add up to 1"),
        ({"protocol": "tsi-bench"}, "has no dates"),
    ],
)
def test_what_does_not_fit_is_refused(settings, cause):
    with pytest.raises(DmpjnetError, match=cause):
        SeriesDataModule(CLEAN, **settings)


def test_a_mask_with_other_times_or_of_other_numbers_is_refused():
    with pytest.raises(DmpjnetError, match="lacks 5 of the data's times"):
        SeriesDataModule(FRAME, hide=MASKS["frame"]().shift(5, "h"))
    np.save("mask.npy", np.where(MASK, 1, np.nan))
    with pytest.raises(DmpjnetError, match="neither a mask nor a copy"):
        SeriesDataModule(FRAME, hide="mask.npy")


def test_a_mask_of_nodes_is_matched_by_name_to_every_channel():
    both = pd.concat({"x": FRAME, "y": FRAME}, axis=1).swaplevel(axis=1)
    hidden = hidden_in_test(SeriesDataModule(both, hide=MASKS["frame"]()))
    np.testing.assert_array_equal(hidden, np.stack([MASK, MASK], 2)[160:])


def test_scoring_on_steps_that_were_trained_on_is_pointed_out(run):
    write_csv("x.csv", CLEAN, "abcdefgh")
    run("train --data x.csv --model mean --out run")
    assert "too good" not in run("evaluate --checkpoint run")
    assert "too good" in run("evaluate --checkpoint run --steps 100")
    assert "too good" in run("compare --pretrained run --models mean --fractions 0.2 0.1 0.7")


def test_a_networks_own_option_may_have_the_name_of_a_training_one():
    class Own(Asking):
        def __init__(self, graph, window, weight_decay=0.1, loss="l2"):
            super().__init__(graph, window)
            self.given = weight_decay, loss

    options = {"weight_decay": 0.5, "loss": "l1"}
    model = SeriesRestorer(Own, options=options).prepare(SeriesDataModule(CLEAN))
    assert model.network.given == (0.5, "l1") and not model.card.run.weight_decay


def test_the_scores_are_those_of_the_saved_predictions(run):
    write_csv("x.csv", CLEAN, "abcdefgh")
    flags = "--hide point:0.3 --fractions 0.6,0.1,0.3 --epochs 1 --save-predictions"
    run(f"train --data x.csv --model gcn {flags} --out run")
    run("evaluate --checkpoint run --out again --save-predictions")
    for folder in ("run", "again"):
        saved, scores = np.load(f"{folder}/predictions.npz"), metrics_in(folder)["test"]
        hidden = np.isnan(saved["input"])
        truth, restored = CLEAN[saved["steps"]], saved["restored"]
        np.testing.assert_allclose(restored[~hidden], truth[~hidden], rtol=1e-5)
        errors = np.abs(restored - truth)[hidden]
        wanted = (
            errors.mean(),
            np.mean(errors**2) ** 0.5,
            errors.sum() / np.abs(truth[hidden]).sum(),
        )
        assert [scores[name] for name in ("mae", "rmse", "mre")] == pytest.approx(wanted, rel=1e-3)
        assert len(truth) == 60


class Asking(dmpjnet.Network):
    uses_mask = uses_time = True

    def __init__(self, graph, window):
        super().__init__(graph, window)
        self.gain, self.told = torch.nn.Parameter(torch.ones(())), []

    def forward(self, y, sigma=None, mask=None, time_of_day=None):
        self.told.append((mask, time_of_day))
        return self.gain * y


def test_a_network_gets_the_mask_and_the_time_of_day_that_it_asks_for():
    data = SeriesDataModule(FRAME, hide=MASK, window=12)
    model = SeriesRestorer(Asking).prepare(data)
    batch = data.training_batch(model.batching, 0, 0)
    model.loss(batch)
    mask, times = model.network.told.pop()
    steps = batch["starts"][:, None] + torch.arange(12)
    torch.testing.assert_close(times, (steps + 6) % 24 / 24)
    assert not (mask & torch.tensor(MASK)[steps].mT).any() and 0.5 < mask.float().mean() < 0.75
    torch.testing.assert_close(batch["noisy"][mask], batch["clean"][mask])

    model(FRAME.mask(MASK)[3:15])
    mask, times = model.network.told.pop()
    np.testing.assert_array_equal(mask[0].T, ~MASK[3:15])
    np.testing.assert_allclose(times[0], np.arange(9, 21) / 24, rtol=1e-6)
    with pytest.raises(DmpjnetError, match="time of day"):
        model(CLEAN)
    untimed = SeriesRestorer(Asking).prepare(SeriesDataModule(CLEAN))
    assert untimed(CLEAN).shape == CLEAN.shape and untimed.network.told[-1][1] is None


@pytest.mark.parametrize(
    ("loss", "formula"),
    [
        ("mse", lambda e: e**2),
        ("mae", torch.abs),
        ("huber", lambda e: torch.where(e.abs() < 1, e**2 / 2, e.abs() - 0.5)),
    ],
)
def test_the_loss_is_the_chosen_one(loss, formula):
    data = SeriesDataModule(CLEAN, hide="runs:0.3:6", window=12)
    model = SeriesRestorer(Asking, loss=loss).prepare(data)
    batch = data.training_batch(model.batching, 0, 0)
    errors = (batch["noisy"] - batch["clean"])[batch["scored"]]
    wanted = formula(errors / model.scaler.spread.mean()).mean()
    assert model.loss(batch)["loss"].item() == pytest.approx(wanted.item(), rel=1e-4)


def test_weight_decay_is_decoupled():
    data = SeriesDataModule(CLEAN, sigma=0, protocol="paper")
    model = SeriesRestorer(Asking, lr=0.1, weight_decay=0.5, loss="mse")
    model.prepare(data).network.gain.register_hook(torch.zeros_like)
    fit_and_test(model, data, max_steps=1)
    assert model.network.gain.item() == pytest.approx(1 - 0.1 * 0.5)


@pytest.mark.parametrize("name", IMPUTERS)
def test_an_imputer_as_published_cannot_see_into_a_gap(name):
    network = dmpjnet.create_model(name, dmpjnet.graphs.grid(8), 12, residual=False)
    y, mask = torch.randn(2, 8, 12), torch.rand(2, 8, 12) > 0.3
    assert torch.equal(network(y, mask=mask), network(y.masked_fill(~mask, 9), mask=mask))
    assert not torch.equal(network(y, mask=mask), network(y.masked_fill(mask, 9), mask=mask))


@pytest.mark.slow
@pytest.mark.parametrize("name", IMPUTERS)
def test_an_imputer_learns_to_fill_from_other_sensors(name):
    random = np.random.default_rng(0)
    shared = random.standard_normal((600, 1)) + 0.1 * random.standard_normal((600, 5))
    data = SeriesDataModule(shared, hide="point:0.15", window=6, batch_size=16)
    scores, _ = fit_and_test(SeriesRestorer(name, lr=0.01), data, max_steps=150)
    assert scores["test/mae"] < 0.5 * scores["test/input_mae"]


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "pypots.nn.modules.saits", None)
    with pytest.raises(DmpjnetError, match=r"saits needs pypots.*'pypots' extra"):
        dmpjnet.create_model("saits", dmpjnet.graphs.grid(3))


def test_a_protocol_gives_each_window_alone_or_the_whole_part_and_scores_the_same_cells(run):
    write_csv("x.csv", sensor_series(500), "abcdefgh")
    alone, whole = (
        SeriesDataModule("x.csv", protocol="imputeformer", whole_test=x) for x in (False, True)
    )
    assert [len(make()["noisy"]) for make in alone.items("test")] == [24] * 4
    assert len(whole.items("test")) == 1
    np.testing.assert_array_equal(hidden_in_test(alone), hidden_in_test(whole))
    run("compare --data x.csv --protocol imputeformer --models wiener --out trained")
    run("evaluate --checkpoint universal.corpus --data x.csv --protocol imputeformer --out blind")
    (row,) = rows_in("trained/results.csv")
    assert float(row["input_mae"]) == pytest.approx(metrics_in("blind")["input"]["mae"])


@pytest.mark.parametrize(
    ("hide", "published"),
    [("point:0.1", 0.197), ("point:0.5", 0.267), ("point:0.9", 0.616), ("runs:0.5", 0.722)],
)
def test_linear_interpolation_scores_as_in_tsi_bench(real_data, hide, published):
    data = SeriesDataModule("etth1", protocol="tsi-bench", hide=hide)
    scores, _ = fit_and_test(SeriesRestorer("mean"), data, max_epochs=1)
    assert scores["test/input_mae"] == pytest.approx(published, rel=0.05)


def test_aqi36_scores_the_published_cells(real_data):
    data = SeriesDataModule("aqi36", protocol="aqi36")
    assert sum(int((~make()["clean"].isnan()).sum()) for make in data.items("test")) == 20434
