"""Scores do not depend on offsets or units, and a sensor that wakes late is not spoilt."""

import json
from pathlib import Path

import lightning as L
import numpy as np
import pandas as pd
import pytest
import torch

import dmpjnet
from dmpjnet import DmpjnetError, SeriesDataModule, SeriesRestorer
from dmpjnet.datamodules.degradations import faults
from tests.apple import apple_gpu
from tests.samples import stations, write_csv

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

CLEAN = stations(300, 6)  # training ends at step 192, and testing starts at 240
SMALL = (CLEAN - 15) / 300  # centimetres
NOISE = np.random.default_rng(0).standard_normal(CLEAN.shape)
OFFSETS = np.array([5e6, 0, -3e8, 1e3, 5e6, 7e5])
LATE = 2


def trained(name, values, steps=3, **keywords):
    data = SeriesDataModule(values, window=keywords.pop("window", 12), **keywords)
    model = SeriesRestorer(name).prepare(data)
    trainer = L.Trainer(
        accelerator="cpu",
        max_steps=steps,
        limit_val_batches=0,
        barebones=True,
    )
    if list(model.parameters()):
        trainer.fit(model, data)
    model.keeps_predictions = True
    trainer.test(model, data, verbose=False)
    return model.eval(), data


def mse(model, part="test"):
    return model.scores[part].as_floats()["mse"]


@pytest.mark.parametrize(
    ("name", "keywords"),
    [
        ("dmpjfrft-adaptive", {}),
        ("gcn", {"hide": "point:0.2"}),
        ("gcn", {"channels": True}),
        ("wiener", {"noisy": SMALL + 0.004 * NOISE}),
        ("wiener", {"faults": "stuck,bursts,gaps"}),
        ("wiener", {"task": "deblur"}),
        ("wiener", {"protocol": "tsi-bench", "hide": "point:0.2", "fractions": (0.6, 0.2, 0.2)}),
        ("jfrft", {"protocol": "paper", "sigma": 0.005}),
    ],
)
def test_offsets_change_no_score(name, keywords):
    found = []
    for offsets in (0, OFFSETS):
        own = keywords | ({"noisy": keywords["noisy"] + offsets} if "noisy" in keywords else {})
        shape = (300, 3, 2) if own.pop("channels", False) else (300, 6)
        model, data = trained(name, (SMALL + offsets).reshape(shape), **own)
        found.append([data.level, mse(model, "input"), mse(model)])
    np.testing.assert_allclose(found[1], found[0], rtol=0.01)


@pytest.mark.parametrize("unit", [1e-24, 1e24])
def test_units_change_no_score(unit):
    usual, other = (trained("gcn", CLEAN * x, faults="bursts")[0] for x in (1, unit))
    assert mse(other) / unit**2 == pytest.approx(mse(usual), rel=0.01)


def test_the_papers_protocol_learns_in_small_units():
    models = [trained("jfrft", CLEAN * x, 20, protocol="paper", sigma=5 * x)[0] for x in (1, 1e-7)]
    gains = [1 - mse(model) / mse(model, "input") for model in models]
    assert gains[1] == pytest.approx(gains[0], rel=0.05)


def test_units_beyond_float32_are_refused():
    with pytest.raises(DmpjnetError, match=r"readings of up to .*e\+41.*Change its units"):
        SeriesDataModule(CLEAN * 1e40)


def test_a_long_series_has_its_true_deviation():
    values = 900 + np.sin(np.arange(400_000)[:, None] / 50 + np.arange(2)) * 2**0.5
    assert SeriesDataModule(values).noise.sigma == 0.5
    np.testing.assert_allclose(faults.deviations(values.astype(np.float32)), 1, rtol=1e-3)


def test_a_run_at_a_large_offset_is_true_from_training_to_export(run):
    clean, noisy = SMALL + OFFSETS, SMALL + OFFSETS + 0.01 * NOISE
    write_csv("x.csv", clean, "abcdef")
    run("train --data x.csv --model wiener --window 12 --sigma 0.01 --save-predictions --out run")
    run("evaluate --checkpoint run --out again")
    saved = np.load("run/predictions.npz")
    np.testing.assert_allclose(saved["target"] - clean[240:], 0, atol=1e-6)
    error = np.mean((saved["restored"] - clean[240:]) ** 2)
    assert error < 2e-5
    for folder in ("run", "again"):
        scores = json.loads(Path(folder, "metrics.json").read_text())["test"]
        assert scores["mse"] == pytest.approx(error, rel=1e-3)
        assert scores["snr"] == pytest.approx(10 * np.log10(np.mean(clean[240:] ** 2) / error))

    model, frame = dmpjnet.load_pretrained("run"), pd.DataFrame(noisy, columns=list("abcdef"))
    for restored in (model(noisy), model(frame), dmpjnet.restore(frame, "run", sigma=0.01)):
        assert np.mean((np.asarray(restored) - clean) ** 2) < 2e-5
    assert "float64 windows" in run("export run -o model.pt2")
    program = torch.export.load("model.pt2").module()
    restored = program(torch.tensor(noisy[:12].T[None]), torch.tensor([0.01]))[0].T
    np.testing.assert_allclose(restored - model(noisy[:12]), 0, atol=1e-5)


def late(rest, until, level=0.0, clean=CLEAN):
    values = clean.copy()
    values[:, LATE] += level
    values[:until, LATE] = rest
    return values


def errors(model):
    """Each sensor's mean squared error on the test part."""
    (item,) = model.predictions
    return (item["restored"] - item["clean"]).flatten(1).square().nanmean(0).numpy()


KINDS = {
    "at 0": late(0, 200),
    "at another value": late(-40, 200),
    "absent": late(np.nan, 200),
    "awake for the last of training": late(0, 185),
    "waking far away in the test part": late(0, 270, 5e6),
    "waking far away halfway": late(0, 96, 1e4),
    "jittering": late(7 + 1e-3 * NOISE[:200, 0], 200),
    "jittering by half the noise": late(0.5 * NOISE[:200, 0], 200, 60),
    "blipping": late(np.arange(200) % 19 == 0, 200, 60),
    "several": np.where((np.arange(300)[:, None] < 220) & (np.arange(6) % 2 == 0), 0, CLEAN),
    "one channel": late(0, 200).reshape(300, 3, 2),
}


@pytest.mark.parametrize(
    ("name", "kind"),
    [("wiener", kind) for kind in KINDS]
    + [("dmpjfrft-adaptive", kind) for kind in ("at 0", "absent")]
    + [(name, "waking far away in the test part") for name in ("tikhonov", "jfrft", "gcn")],
)
def test_a_sensor_that_wakes_late_is_denoised_and_harms_no_other(name, kind):
    model, _ = trained(name, KINDS[kind], sigma=1)
    assert errors(model)[LATE] < 0.6  # it went in with 1
    assert errors(model).max() < 1.5


@pytest.mark.parametrize("name", ["wiener", "gcn", "dmpjfrft-adaptive"])
@pytest.mark.parametrize("rest", [0, np.nan])
def test_a_sensor_that_wakes_late_is_filled_as_well_as_by_straight_lines(name, rest):
    values = late(rest, 200, 100)
    model, _ = trained(name, values, hide="point:0.3")
    given = pd.Series(model.predictions[0]["noisy"][:, LATE].numpy())
    lines = (given.interpolate(limit_direction="both") - values[240:, LATE])[given.isna()]
    assert errors(model)[LATE] < 1.01 * (lines**2).mean()


def test_a_sensor_that_stays_flat_loses_little():
    assert errors(trained("wiener", late(7, 300), sigma=1)[0])[LATE] < 0.15


def test_a_live_sensor_in_small_units_is_still_learned():
    values = CLEAN * np.where(np.arange(6) == LATE, 0.05, 1)
    assert not len(trained("wiener", values, sigma=1)[0].scaler.unseen)


def test_rare_events_are_still_learned():
    rain = np.tile(np.where(np.arange(300) % 17 == 0, 20.0, 0)[:, None], 6)
    assert mse(trained("wiener", rain, sigma=1)[0]) < 0.25  # each gauge alone cannot do that


def test_further_training_does_not_learn_that_a_sensor_is_flat():
    model, _ = trained("wiener", CLEAN, sigma=1)
    values = late(15, 200)
    model.prepare(SeriesDataModule(values, sigma=1, window=12))
    assert (model(values + NOISE).numpy() - values)[240:, LATE].std() < 0.75


def test_a_late_sensor_is_streamed_and_exported_as_it_is_restored(run):
    write_csv("x.csv", late(0, 200))
    run("train --data x.csv --model wiener --window 12 --sigma 1 --out run")
    model = dmpjnet.load_pretrained("run")
    clean = torch.tensor(stations(7000, 6)).float()
    noisy = clean + torch.randn(clean.shape)
    whole = model(noisy)
    assert (whole - clean)[:, LATE].square().mean() < 0.4
    torch.testing.assert_close(torch.cat(list(model.stream(noisy.split(999)))), whole)
    run("export run -o model.pt2")
    restored = torch.export.load("model.pt2").module()(noisy[:12].T[None], torch.ones(1))
    torch.testing.assert_close(restored[0].T, model(noisy[:12]), atol=1e-3, rtol=0)


@pytest.mark.parametrize(
    "values", [late(0, 200, 0, SMALL + OFFSETS), late(0, 250, 5e6), late(0, 200)]
)
def test_an_apple_gpu_gives_the_same(values):
    data = SeriesDataModule(values, hide="point:0.2", sigma=0.01, window=12)
    model = SeriesRestorer("jfrft").prepare(data)
    batch, item = data.training_batch(model.batching, 0, 0), data.items("test")[0]()
    loss, restored = model.loss(batch)["loss"].item(), model.estimate(item, False)
    with apple_gpu() as device:
        batch, item = (data.transfer_batch_to_device(x, device, 0) for x in (batch, item))
        assert model.to(device).loss(batch)["loss"].item() == pytest.approx(loss, rel=0.01)
        with torch.no_grad():
            found = model.estimate(item, False).cpu()
    np.testing.assert_allclose(found - restored.detach(), 0, atol=1e-3)
