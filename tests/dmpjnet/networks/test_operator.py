"""Linear operators that are written out here, against what the models find and undo."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import signal
from scipy.linalg import expm
from scipy.ndimage import convolve1d

from dmpjnet import SeriesDataModule, SeriesRestorer, graphs, load_pretrained
from tests.samples import metrics_in, random_graph, snr, stations, write_csv

OURS, NODES = "dmpjfrft-adaptive", 10
both = pytest.mark.parametrize("name", ["wiener", OURS])


def readings(steps=500, nodes=NODES):
    """Weather, and enough that each sensor has alone for a blur to destroy."""
    shocks = np.random.default_rng(1).normal(size=(steps, nodes))
    return stations(steps, nodes) + signal.lfilter([0.4], [1, -0.8], shocks, axis=0)


def heat(graph):
    return expm(-(np.diag(graph.sum(1)) - graph) / 4)


CLEAN, GRAPH = readings(), random_graph(NODES)
NOISE = 0.02 * np.random.default_rng(2).normal(size=CLEAN.shape)
MIXING = 0.6 * np.eye(NODES) + 0.1 * np.random.default_rng(3).normal(size=(NODES, NODES))
RECORDED = CLEAN @ heat(GRAPH).T + NOISE
#: A matrix over the nodes, and a kernel over time.
OPERATORS = {
    "graph blur": (heat(GRAPH), [1.0]),
    "swapped sensors": (np.eye(NODES)[::-1], [1.0]),
    "delay": (np.eye(NODES), [0, 0, 0, 0, 0, 0, 1.0]),
    "mixing and a lagging blur": (MIXING, [0, 0, 0.6, 0.3, 0.1]),
}


def degraded(x, kind):
    matrix, kernel = OPERATORS[kind]
    return convolve1d(np.asarray(x), kernel, axis=0) @ matrix.T + np.arange(NODES)


def prepared(name, clean=CLEAN, graph=GRAPH, **settings):
    data = SeriesDataModule(clean, graph, window=48, **settings)
    return SeriesRestorer(name).prepare(data).eval().requires_grad_(False), data


@cache
def on_the_recording(name):
    return prepared(name, noisy=RECORDED)


def score(model, data):
    item = data.items("test")[0]()
    restored, known = model(item["noisy"]), ~item["clean"].isnan()
    return snr(restored[known].numpy(), item["clean"][known].numpy())


def least_squares(clean, noisy):
    """The test SNR of a matrix and an intercept, with the ridge that is best on the test part."""
    train, test = slice(round(0.64 * len(clean))), slice(round(0.8 * len(clean)), None)
    mean = clean[train].mean(0)
    x, y = clean - mean, noisy - noisy[train].mean(0)
    gram, cross = y[train].T @ y[train], y[train].T @ x[train]
    fits = (np.linalg.solve(gram + 10.0**k * np.eye(len(gram)), cross) for k in range(-4, 3))
    return max(snr(y[test] @ matrix + mean, clean[test]) for matrix in fits)


@pytest.mark.parametrize("kind", OPERATORS)
def test_the_operator_is_found_and_undone(kind):
    noisy = degraded(CLEAN, kind) + NOISE
    model, data = prepared("wiener", noisy=noisy)
    probe, scaler = 15 + np.random.default_rng(4).normal(size=(60, NODES)), model.scaler
    found = scaler.inverse(model.network.operator.degrade(scaler(torch.tensor(probe).T))).T
    np.testing.assert_allclose(found[12:-12], degraded(probe, kind)[12:-12], atol=0.05)
    level = model.network.operator.level(model.scaled_noise(None)) * scaler.spread.mean()
    assert level == pytest.approx(0.02, rel=0.1)  # though the model is told the whole difference
    assert score(model, data) > least_squares(CLEAN, noisy)


@both
def test_a_recorded_blur_is_undone_better_than_by_one_matrix(name):
    assert score(*on_the_recording(name)) > least_squares(CLEAN, RECORDED) + 0.5


def test_the_inverse_is_near_the_best_linear_estimate_of_a_gaussian():
    shocks = np.random.default_rng(0).normal(size=(3000, NODES))
    clean = signal.lfilter([1], [1, -0.9], shocks, axis=0)
    model, data = prepared("wiener", clean, degrade="graph-blur:1", sigma=0.5)
    gains = 1 / (1 + np.linalg.eigvalsh(np.diag(GRAPH.sum(1)) - GRAPH))[:, None]
    spectrum = 1 / abs(1 - 0.9 * np.exp(1j * np.linspace(0, np.pi, 500))) ** 2
    least = np.mean(1 / (1 / spectrum + gains**2 / 0.5**2))
    assert model.validate_on(data)["mse"] == pytest.approx(least, rel=0.12)


@both
def test_with_no_noise_the_inverse_is_exact(name):
    assert score(*prepared(name, degrade=lambda x, _: x @ x.new_tensor(MIXING) + 3)) > 90


@pytest.mark.parametrize(
    "settings",
    [
        {"degrade": lambda x, random: x.flip(1) + 0.02 * torch.randn(x.shape, generator=random)},
        {"noisy": CLEAN[:, ::-1] + NOISE, "task": "deblur"},
    ],
)
def test_noise_that_the_model_is_not_told_of_is_measured(settings):
    model, _ = prepared(OURS, **settings)
    level = model.network.operator.level(model.scaled_noise(None)) * model.scaler.spread.mean()
    assert level == pytest.approx(0.02, rel=0.1)


@both
def test_gaps_are_not_amplified(name):
    gaps = np.random.default_rng(5).random((2, *CLEAN.shape)) < 0.05
    clean, noisy = np.where(gaps, np.nan, [CLEAN, RECORDED])
    assert score(*prepared(name, clean, noisy=noisy)) > score(*on_the_recording(name)) - 1.5


def test_a_graph_blur_is_found_from_fewer_steps_than_nodes():
    clean, graph = readings(80, 90), graphs.grid(9, 10)
    noisy = clean @ heat(graph) + 0.02 * np.random.default_rng(0).normal(size=clean.shape)
    data = SeriesDataModule(clean, graph, noisy=noisy)
    model = SeriesRestorer("wiener").prepare(data)
    np.testing.assert_allclose(model.network.operator.mixing, heat(graph), atol=0.02)
    assert score(model, data) > least_squares(clean, noisy) + 3


@pytest.mark.parametrize(
    "settings",
    [{"noisy": CLEAN + 20 * NOISE}, {"faults": "stuck,bursts"}, {"interference": "fronts"}],
)
def test_noise_and_faults_are_no_operator(settings):
    model, _ = prepared("wiener", **settings)
    assert not [key for key in model.state_dict() if "operator" in key]


@both
def test_each_channel_has_its_own_operator(name):
    cube = np.stack([CLEAN, 100 * CLEAN[::-1]], 2)
    noisy = np.stack([RECORDED, cube[..., 1] + 2000 * NOISE], 2)
    model, _ = prepared(name, cube, noisy=noisy)
    assert [network.operator is not None for network in model.network.networks] == [True, False]
    alone = on_the_recording(name)[0](RECORDED[400:])
    assert (
        snr(model(noisy[400:])[..., 0].numpy(), CLEAN[400:]) > snr(alone.numpy(), CLEAN[400:]) - 1
    )


@both
def test_a_signal_may_be_short_or_float64(name):
    model, _ = prepared(name, degrade="graph-blur:1", sigma=0.02)
    single = model(CLEAN[:3].astype(np.float32))
    torch.testing.assert_close(model.double()(CLEAN[:3]).float(), single, atol=0.01, rtol=0)


@both
def test_a_deblurrer_that_met_no_noise_copes_with_gaps_and_short_signals(name):
    model, data = prepared(name, task="deblur")
    blurred, clean = data.items("test")[0]()["noisy"], CLEAN[400:]
    gappy = blurred.masked_fill(torch.rand(blurred.shape) < 0.03, torch.nan)
    for y, steps in ((gappy, slice(None)), (blurred, slice(30, 50))):
        before = snr(blurred[steps].numpy(), clean[steps])
        assert snr(model(y[steps]).numpy(), clean[steps]) > before + 1


@pytest.fixture
def pair():
    np.savez("x.npz", data=CLEAN, adjacency=GRAPH)
    np.save("y.npy", RECORDED)
    return "train --data x.npz --noisy y.npy --window 48 --trainer.limit_train_batches 2"


@both
def test_the_operator_outlasts_saving_resuming_and_fine_tuning(name, pair, run, no_plots):
    run(f"{pair} --model {name} --epochs 1 --out run")
    if name == OURS:
        run("train --resume --out run --epochs 2")
    run(f"{pair} --init run --epochs 1 --out more")
    for folder in ("run", "more"):
        found = snr(load_pretrained(folder)(RECORDED[400:]).detach().numpy(), CLEAN[400:])
        assert found == pytest.approx(metrics_in(folder)["test"]["snr"], abs=1e-3)
        assert found > least_squares(CLEAN, RECORDED)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "suffix"), [("wiener", "onnx"), (OURS, "pt2")])
def test_the_inverse_is_exported(name, suffix, pair, run, no_plots):
    run(f"{pair} --model {name} --epochs 1 --out run")
    assert "(batch, 10, 48)" in run(f"export run -o model.{suffix}")  # it checks its own results


@pytest.mark.usefixtures("no_plots")
def test_restore_undoes_it_at_suspects_too(run):
    x = stations(500, 6) + np.random.default_rng(1).normal(0, 0.3, (500, 6))
    x[450, 2] += 40  # a true event, which its owner vouches for
    write_csv("true.csv", x, "abcdef")
    write_csv("halved.csv", x / 2 + np.random.default_rng(0).normal(0, 0.01, x.shape), "abcdef")
    printed = run("train --data true.csv --noisy halved.csv --model wiener --out run")
    assert "linear operator" in printed
    run("restore halved.csv --checkpoint run -o first.csv --events events.csv")
    pd.read_csv("events.csv").assign(action="keep").to_csv("kept.csv", index=False)
    assert 450 in pd.read_csv("kept.csv")["step"].tolist()
    run("restore halved.csv --checkpoint run -o out.csv --decisions kept.csv")
    assert np.abs(np.loadtxt("out.csv", delimiter=",", skiprows=1) - x).max() < 2
