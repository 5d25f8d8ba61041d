import numpy as np
import pytest
import torch

from dmpjnet import create_model, graphs, load_pretrained
from dmpjnet.networks.base import DataDescription
from tests.samples import metrics_in, random_graph, sensor_series


def test_mean_returns_each_nodes_training_mean(run, series_csv):
    run("train --model mean --out run --data", series_csv)
    restored = load_pretrained("run")(torch.randn(9, 8))
    np.testing.assert_allclose(restored, np.tile(sensor_series()[:128].mean(0), (9, 1)), rtol=1e-5)


def test_tikhonov_solves_its_normal_equations():
    network, y = create_model("tikhonov", random_graph(6), 5), torch.randn(1, 6, 5)
    network.weights[:] = torch.tensor([0.7, 2.0])
    graph, path = (graphs.shift_operator(a, "lap") for a in (random_graph(6), graphs.grid(5)))
    x = network(y)[0].numpy()
    np.testing.assert_allclose(x + 0.7 * graph @ x + 2 * x @ path, y[0], atol=1e-5)


def test_tikhonov_smooths_more_under_more_noise(run, series_csv):
    weights = []
    for sigma in (0.1, 5):
        run(f"train --model tikhonov --sigma {sigma} --out {sigma} --data", series_csv)
        weights.append(load_pretrained(str(sigma)).network.weights.sum())
    assert weights[1] > 5 * weights[0]


def test_wiener_is_the_optimal_linear_filter_of_a_separable_gaussian():
    spatial, temporal = torch.randn(4, 4), torch.randn(3, 3)
    clean = spatial @ torch.randn(100_000, 4, 3) @ temporal.T
    network = create_model("wiener", graphs.grid(4), 3)
    network.calibrate(DataDescription(lambda _: [(clean, clean)], None, 2.0, [3], lambda: 0.0))
    covariance = torch.kron(spatial @ spatial.T, temporal @ temporal.T)
    y = torch.randn(1, 4, 3)
    expected = covariance @ torch.linalg.solve(covariance + 4 * torch.eye(12), y.flatten())
    torch.testing.assert_close(
        network(y, torch.tensor([2.0])).flatten(), expected, atol=0.02, rtol=0
    )


def test_wiener_keeps_the_window_that_validates_best(run, series_csv):
    scores = {}
    for window in (6, 12, 24):
        run(f"train --model wiener --sigma 3 --window {window} --out {window} --data", series_csv)
        scores[window] = metrics_in(str(window))["val"]["snr"]
    run("train --model wiener --sigma 3 --out free --data", series_csv)
    assert metrics_in("free")["val"]["mse"] < 0.15 * 3**2  # so validation was told the true σ
    assert metrics_in("free")["run"]["window"] == max(scores, key=scores.get)


@pytest.mark.parametrize(
    ("name", "options", "count"),
    [
        ("gfrft2d", {"over_time": False}, 2 * 7 + 1),
        ("gbfrft2d", {"over_time": False}, 2 * 7 + 2),
        ("gbfrft2d", {}, 2 * 42 + 2),
        ("jfrft", {}, 2 * 42 + 2),
        ("dmpjfrft-i-ii", {}, 3 * 42 + 6),
    ],
)
def test_parameter_counts_are_the_papers_with_a_complex_filter(name, options, count):
    network = create_model(name, random_graph(7), 6, **options)
    assert sum(p.numel() for p in network.parameters()) == count


@pytest.mark.parametrize("over_time", [False, True])
def test_the_second_order_matters_only_with_a_filter_over_time(over_time):
    network = create_model("gbfrft2d", random_graph(7), 6, over_time=over_time)
    torch.nn.init.normal_(network.gain)
    y = torch.randn(2, 7, 6)
    before = network(y)
    network.transform.time_orders.data += 0.3
    assert torch.allclose(network(y), before, atol=1e-4) != over_time
