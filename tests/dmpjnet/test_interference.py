import numpy as np
import pytest
import torch

import dmpjnet
from dmpjnet import SeriesDataModule, SeriesRestorer, graphs
from dmpjnet.interference import KINDS, WHITE_SHARE, chirps, moving
from dmpjnet.networks.base import DataDescription
from tests.samples import metrics_in, random_graph, rows_in, sensor_series

every_kind = pytest.mark.parametrize("kind", KINDS)


def covariance_matrix(noise):
    size = noise.envelope.numel()
    return noise.covariance(torch.eye(size).view(size, *noise.envelope.shape)).flatten(1)


@every_kind
def test_its_stated_statistics_are_those_of_its_draws(kind):
    noise = KINDS[kind](random_graph(5), 8)
    draws = noise.draw(100_000, np.random.default_rng(0))
    assert draws.square().mean() == pytest.approx(1, rel=0.02)
    rows = draws.flatten(1)
    torch.testing.assert_close(covariance_matrix(noise), rows.T.cov(), atol=0.1, rtol=0.03)
    torch.testing.assert_close(noise.over_time(), draws.flatten(0, 1).T.cov(), atol=0.03, rtol=0)


def test_a_chirp_sweeps_up_to_a_quarter_cycle_and_a_front_travels_down_a_path():
    cosine, sine = chirps(graphs.grid(3), 200).waves.numpy()
    frequency = np.diff(np.unwrap(np.arctan2(sine, cosine))) / (2 * np.pi)
    np.testing.assert_allclose(frequency, (np.arange(199) + 0.5) / 800, atol=1e-5)
    power = moving(graphs.grid(12), 12).draw(4000, np.random.default_rng(0)).square().mean(0)
    assert power.argmax(1).tolist() == list(range(12))
    assert power[0, -1] == pytest.approx(WHITE_SHARE, rel=0.15)


@every_kind
def test_wiener_is_the_optimal_linear_filter_under_it(kind):
    spatial, temporal = torch.randn(4, 4), torch.randn(6, 6)
    clean, noise = spatial @ torch.randn(100_000, 4, 6) @ temporal.T, KINDS[kind](graphs.grid(4), 6)
    network, y = dmpjnet.create_model("wiener", graphs.grid(4), 6), torch.randn(1, 4, 6)
    network.calibrate(
        DataDescription(lambda _: [(clean, clean)], None, 2, [6], lambda: 0, [1], noise)
    )
    prior = torch.kron(spatial @ spatial.T, temporal @ temporal.T)
    expected = prior @ torch.linalg.solve(prior + 4 * covariance_matrix(noise), y.flatten())
    actual = network(y, torch.tensor([2.0])).flatten()
    torch.testing.assert_close(actual, expected, atol=0.06, rtol=0)


def test_every_window_meets_it_at_the_same_phase():
    data = SeriesDataModule(sensor_series(2000), graphs.grid(8), 2, interference="moving", window=8)
    model = SeriesRestorer("jfrft").prepare(data)
    item = data.items("test")[0]()
    training = torch.cat([batch["noisy"] - batch["clean"] for batch in data.train_dataloader()])
    testing = (item["noisy"] - item["clean"]).unflatten(0, (-1, 8)).mT
    for added in (training, testing):
        assert added.square().mean(0).argmax(1).tolist() == list(range(8))
    assert model.network.hop == 8


@every_kind
@pytest.mark.slow
def test_compare_and_evaluate_offer_it(run, series_csv, kind):
    flags = f"--data {series_csv} --interference {kind} --sigma 6"
    run(f"compare {flags} --models wiener,gcn,dmpjfrft-adaptive --epochs 1 --jobs 1 --out out")
    rows = rows_in("out/results.csv")
    assert len({row["input_snr"] for row in rows}) == 1
    assert all(float(row["snr"]) > float(row["input_snr"]) + 3 for row in rows)
    run("evaluate --checkpoint out/runs/wiener_sigma6_seed0 --out again")
    assert metrics_in("again")["test"]["snr"] == pytest.approx(float(rows[0]["snr"]))


@pytest.mark.parametrize(
    ("orders", "learned"), [("fixed", 0), ("one", 2), ("frequency", 7 + 6), ("dynamic", 42 + 6)]
)
def test_the_papers_network_with_fewer_orders(orders, learned):
    network = dmpjnet.create_model("dmpjfrft-i-i", random_graph(7), 6, orders=orders, order=1)
    assert sum(p.numel() for p in network.transform.parameters() if p.requires_grad) == learned
    network.gain.data.normal_()
    shift, y = graphs.shift_operator(random_graph(7)), torch.randn(7, 6)
    fourier, gain = dmpjnet.GFT(shift).matrix().cfloat(), torch.complex(*network.gain).T
    expected = fourier.T @ torch.fft.ifft(gain * torch.fft.fft(fourier @ y.cfloat()))
    torch.testing.assert_close(network(y[None])[0], expected.real, atol=1e-4, rtol=0)
