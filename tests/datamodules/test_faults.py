import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats

import dmpjnet
from dmpjnet import SeriesDataModule
from dmpjnet.datamodules.base import Batching
from dmpjnet.datamodules.degradations import faults
from dmpjnet.datamodules.sources import load_source
from dmpjnet.formats.columns.runs import runs_of
from dmpjnet.restoring.simulators import corpus
from dmpjnet.restoring.simulators.corpus import corpus_files
from dmpjnet.restoring.simulators.simulated import simulate
from dmpjnet.settings import DataSettings
from tests.samples import metrics_in, rows_in, sensor_series

CLEAN = 50 + np.random.default_rng(0).normal(size=(1000, 100)) * np.geomspace(0.1, 10, 100)


def added(name):
    """What a fault adds, in each sensor's deviation."""
    return (faults.simulate(CLEAN, [name], np.random.default_rng(1)).values - CLEAN) / CLEAN.std(0)


def test_the_noises_have_their_statistics():
    assert [added(name).std() for name in ("white", "faint")] == pytest.approx([1, 0.3], rel=0.02)
    coloured = added("coloured")
    assert coloured.std() == pytest.approx(1, rel=0.03)
    assert np.mean(coloured[1:] * coloured[:-1]) == pytest.approx(0.8, abs=0.04)
    assert stats.kstest(added("heavy").ravel(), stats.t(3, scale=0.5 / 3**0.5).cdf).statistic < 0.01


@pytest.mark.parametrize(
    ("name", "runs", "length"),
    [
        ("stuck", 20, 99),
        ("zeros", 20, 50),
        ("code", 20, 20),
        ("offset", 20, 100),
        ("bursts", 100, 3),
        ("gaps", 500, 24),
    ],
)
def test_runs_have_their_number_length_and_values(name, runs, length):
    change = added(name)
    lengths = [stop - start for column in (change != 0).T for start, stop in runs_of(column)]
    assert np.median(lengths) == length and 0.85 * runs <= len(lengths) <= runs
    values, wrong = CLEAN + change * CLEAN.std(0), change != 0
    found = {
        "stuck": lambda: np.abs(np.diff(values, axis=0))[wrong[1:]],
        "zeros": lambda: values[wrong],
        "code": lambda: values[wrong] + 9999,
        "offset": lambda: np.abs(change[wrong]) - 3,
        "bursts": lambda: np.abs(change[wrong]) - 8,
        "gaps": lambda: ~np.isnan(values[wrong]),
    }[name]()
    assert np.mean(np.abs(found) < 1e-6) > 0.9


def test_faults_are_new_in_each_epoch_and_fixed_in_the_test():
    first, second = (SeriesDataModule(sensor_series(), faults="bursts,gaps") for _ in range(2))
    torch.testing.assert_close(*(x.items("test")[0]() for x in (first, second)), equal_nan=True)
    whole = Batching(128, 1)
    early, late = (first.training_batch(whole, epoch, 0) for epoch in (0, 1))
    assert not early["observed"].equal(late["observed"]) and early["noisy"].isfinite().all()
    assert early["noisy"].equal(second.training_batch(whole, 0, 0)["noisy"])
    assert (early["noisy"] != early["clean"]).equal(~early["observed"] | early["faulty"])


@pytest.mark.parametrize("model", ["dmpjfrft-i-i", "gcn", "wiener"])
def test_imputing_is_scored_on_the_hidden_cells_and_keeps_the_rest(model, run, series_csv):
    run(f"train --data {series_csv} --task impute --model {model} --window 12 --epochs 3 --out run")
    noisy = SeriesDataModule(series_csv, task="impute").items("test")[0]()["noisy"]
    hidden, truth = noisy.isnan().numpy(), sensor_series()[160:]
    filled = dmpjnet.load_pretrained("run")(noisy).detach().numpy()
    straight = pd.DataFrame(noisy.numpy()).interpolate(limit_direction="both").to_numpy()
    for part, estimate in (("test", filled), ("input", straight)):
        error = np.abs(estimate - truth)[hidden].mean()
        assert metrics_in("run")[part]["mae"] == pytest.approx(error, rel=1e-3)
    np.testing.assert_allclose(filled[~hidden], truth[~hidden], atol=1e-4)


@pytest.mark.slow
def test_models_are_compared_on_gaps_and_on_faults(run):
    printed = run("compare --pretrained --models universal,mean,gcn --task impute --out gaps")
    errors = {row["model"]: float(row["mae"]) for row in rows_in("gaps/results.csv")}
    assert errors["universal"] < errors["gcn"] < errors["mean"]
    assert printed.index("universal") < printed.index("gcn") < printed.index("mean")
    run("compare --pretrained --models universal,gcn --faults bursts --out bursts")
    ours, other = rows_in("bursts/results.csv")
    assert ours["faults"] == "bursts" and ours["input_snr"] == other["input_snr"]
    assert float(ours["snr"]) > float(ours["input_snr"]) + 6


def test_damage_that_cannot_be_done_is_refused(refused):
    assert "Did you mean 'stuck'" in refused("train --faults stuk")
    assert "--protocol paper" in refused("train --faults stuck --protocol paper")
    assert "is for video" in refused("train --degrade h264")
    assert "--model universal" in refused("train --data corpus --data-dir . --model gcn")


def test_simulated_networks_are_finite_and_follow_their_seed():
    first, again = (
        [simulate(90, 1 + k % 7, np.random.default_rng(k)) for k in range(60)] for _ in range(2)
    )
    assert all(
        np.isfinite(x).all() and np.array_equal(x, y) for x, y in zip(first, again, strict=True)
    )
    assert len({x.tobytes() for x in first}) > 55


@pytest.mark.slow
def test_the_corpus_trains_and_scores_again(run, monkeypatch):
    for name, value in (("_NETWORKS", 2), ("_SCORED_NETWORKS", 1), ("_ROWS", 4)):
        monkeypatch.setattr(corpus, name, value)
    flags = "--model universal --options.hidden 8 --epochs 1 --trainer.limit_train_batches 3"
    assert "simulated networks, and weather" in run(
        f"train --data corpus --data-dir . {flags} --out run"
    )
    run("evaluate --checkpoint run --data-dir . --out again")
    assert metrics_in("again")["test"] == pytest.approx(metrics_in("run")["test"])
    assert dmpjnet.load_pretrained("run/last.ckpt").network.refiner.unet.write.weight.any()


def test_the_corpus_leaves_out_what_is_scored(real_data):
    names = set(corpus_files(str(real_data)))
    assert {"weather", "hangzhou_metro", "covid19-usa"} <= names
    assert not names & {"irish_wind", "german_pm10"}
    card = dmpjnet.load_pretrained("universal.corpus").card
    assert {name for name, _, _ in card.data["split"]["train"]} <= names


def test_aqi36_has_its_stations_and_their_graph(real_data):
    source = load_source(DataSettings(data="aqi36"))
    assert source.values.shape == (8759, 36) and source.adjacency.sum(1).min() >= 5
