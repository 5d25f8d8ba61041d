import numpy as np
import pytest
import torch

from dmpjnet import SeriesDataModule, SeriesRestorer, create_model, graphs
from tests.samples import metrics_in, random_graph, stations


@pytest.mark.parametrize("constants", [(0.7, 0.1, 1), (0.001, 0.02, 1), (0.2, 0.5, 2)])
@pytest.mark.parametrize("gaps", [0, 0.5])
def test_it_minimises_the_papers_objective(constants, gaps):
    graph, steps, random = random_graph(6), 9, np.random.default_rng(0)
    y, seen = random.normal(size=(2, 6, steps)), random.random((2, 6, steps)) >= gaps
    network = create_model("sobolev", graph, steps)
    network.constants[:] = torch.tensor(constants)
    found = network(torch.tensor(y).float(), mask=torch.tensor(seen) if gaps else None)

    weight, shift, power = constants
    sobolev = np.linalg.matrix_power(np.diag(graph.sum(1) + shift) - graph, power)
    differences = np.diff(np.eye(steps))
    for x, given, mask in zip(found, y, seen, strict=True):
        system = np.diag(mask.ravel()) + weight * np.kron(sobolev, differences @ differences.T)
        np.testing.assert_allclose(
            x.ravel(), np.linalg.solve(system, (mask * given).ravel()), atol=0.02
        )


def test_a_node_with_no_reading_follows_its_neighbours_and_keeps_its_level():
    network, wave = create_model("sobolev", graphs.grid(3), 20), torch.arange(20.0).sin()
    network.constants[:] = torch.tensor([1e-3, 1e-3, 1])
    y, mask = torch.stack([wave, 0 * wave + 5, wave])[None], torch.ones(1, 3, 20, dtype=torch.bool)
    mask[:, 1] = False
    torch.testing.assert_close(
        network(y, mask=mask)[0, 1], wave - wave.mean() + 5, atol=0.01, rtol=0
    )


def test_it_fills_gaps_better_than_straight_lines(run, no_plots):
    np.save("x.npy", stations(300))
    run("train --data x.npy --model sobolev --hide point:0.6 --out run")
    scores = metrics_in("run")
    assert scores["test"]["mae"] < 0.7 * scores["input"]["mae"]


def test_its_constants_follow_the_noise_and_not_the_units_of_the_edges():
    def smoothed(sigma, unit):
        data = SeriesDataModule(stations(300), unit * random_graph(12), sigma)
        return SeriesRestorer("sobolev").prepare(data)(torch.eye(12).repeat(2, 1))

    torch.testing.assert_close(smoothed(2, 1000), smoothed(2, 1), atol=1e-3, rtol=0)
    assert smoothed(2, 1).std(0).mean() < 0.5 * smoothed(0.02, 1).std(0).mean()
