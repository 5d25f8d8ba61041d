"""Networks on a graph that changes, alone and from the user's files to a stored model."""

import numpy as np
import pandas as pd
import pytest
import torch

from dmpjnet import (
    DMPJFRFTNet,
    DmpjnetError,
    GraphSequence,
    SeriesDataModule,
    SeriesRestorer,
    graphs,
    load_pretrained,
    plot_transform,
)
from dmpjnet.models.registry import recipe_for
from dmpjnet.networks.base import Graph
from tests.samples import fit_and_test, metrics_in

NODES, STEPS = 20, 150
IDS = [f"s{node}" for node in range(NODES)]
MESSAGE_PASSING = ("gcn", "gat", "chebynet", "appnp", "arma", "bernnet", "unimp")


@pytest.fixture(scope="module")
def moving():
    """Sensors that land anywhere at each step, in a field with no memory: only a step's own graph
    tells anything."""
    random = np.random.default_rng(0)
    places = random.random((STEPS, NODES, 2))
    readings = np.sin(2 * places[..., 0] + random.uniform(0, 2 * np.pi, (STEPS, 1)))
    return readings, np.stack([graphs.from_coordinates(x, 4) for x in places])


def with_random_weights(network):
    for parameter in network.parameters():
        torch.nn.init.normal_(parameter, std=0.3)
    return network


@pytest.mark.parametrize("name", MESSAGE_PASSING)
def test_a_gnn_gives_each_step_what_a_static_one_on_its_graph_would(name):
    draws = np.random.default_rng(0).random((2, 4, 6, 6))
    matrices, index = draws[0] * (draws[1] < 0.3), np.array([[0, 1, 2], [3, 3, 0]])
    matrices[3, 0] = matrices[3, :, 0] = 0  # an isolated node

    def build(adjacency, changes):
        graph = Graph(graphs.from_adjacency(adjacency), changes=changes)
        return recipe_for(name).build(name, graph, 3, {"hidden": 4})

    network, y = with_random_weights(build(matrices.mean(0), True)), torch.randn(2, 6, 3)
    network.shared_head.data.zero_()
    restored, direct = network(y, graphs=GraphSequence(matrices, index)), network.direct(y)
    for (window, step), graph in np.ndenumerate(index):
        static = build(matrices[graph], False)
        static.load_state_dict(network.state_dict(), strict=False)
        own = torch.stack([y[window, :, step], direct[window, :, step]], -1)
        features = network.embed(y[window]) + network.embed_step(own)
        expected = (direct[window] + static.decode(features, 1))[:, step]
        torch.testing.assert_close(restored[window, :, step], expected, atol=1e-5, rtol=1e-4)


def test_the_papers_network_is_its_formula_in_double_precision():
    matrices = np.random.default_rng(0).random((3, 6, 6))
    network, y = DMPJFRFTNet(matrices, window=3).double(), torch.randn(1, 6, 3).double()
    torch.testing.assert_close(network(y, graphs=matrices), y)
    own = with_random_weights(network.own).requires_grad_(False)
    own.graph_orders.fill_(1)
    bases = [np.linalg.eigh(graphs.shift_operator(matrix))[1] for matrix in matrices]
    scale, offset = own.log_scale.exp().numpy(), own.offset.numpy()

    def smoothed(x, number):
        gain, x = own.gains[number, 0, 0, 0].numpy(), x * scale + offset
        steps = [u @ np.diag(gain) @ u.T @ column for u, column in zip(bases, x.T, strict=True)]
        return (np.stack(steps, 1) - offset) / scale

    x = y[0].numpy()
    total = x + sum(smoothed(x, k + 1) @ own.over_time[k, 0].numpy() for k in (0, 1))
    np.testing.assert_allclose(network(y, graphs=matrices)[0].detach(), smoothed(total, 0), 1e-7)


def test_a_network_takes_graphs_only_if_it_uses_them(moving):
    steps, y = moving[1][:6], torch.zeros(1, NODES, 6)
    for network, given in (
        (DMPJFRFTNet(steps), None),
        (DMPJFRFTNet(steps[0]), steps),
        (DMPJFRFTNet(steps, gso="magnetic"), steps),
    ):
        with pytest.raises(DmpjnetError, match="graphs="):
            network(y, graphs=given)


def test_training_refuses_at_once_bases_that_would_not_fit(moving, monkeypatch):
    monkeypatch.setenv("DMPJNET_MAX_BASES_GB", "1e-4")  # enough for a batch
    with pytest.raises(DmpjnetError, match="distinct graphs of 20 nodes"):
        fit_and_test(
            SeriesRestorer("dmpjfrft-i-i", window=6), SeriesDataModule(*moving), max_steps=1
        )


@pytest.mark.parametrize("name", ["dmpjfrft-i-i", "chebynet"])
def test_own_graphs_beat_their_mean(name, moving):
    readings, matrices = moving
    mean, own = (
        fit_and_test(
            SeriesRestorer(name, window=6),
            SeriesDataModule(readings, graph, sigma=0.5),
            max_steps=80,
            limit_val_batches=0,
        )[0]["test/snr"]
        for graph in (matrices.mean(0), matrices)
    )
    assert own > mean + 0.3


@pytest.mark.parametrize("name", ["dmpjfrft-i-i", "gcn"])
def test_from_files_to_a_stored_model(name, moving, run, refused, no_plots):
    readings, matrices = moving
    days = pd.date_range("2024-01-01", periods=STEPS, name="date")
    series = pd.DataFrame(readings, days, IDS)
    step, source, target = np.nonzero(matrices)
    edges = pd.DataFrame(
        {"time": days[step], "from": series.columns[source], "to": series.columns[target]}
    )
    series.to_csv("x.csv")
    series.iloc[:, ::-1].to_csv("reversed.csv")
    edges.to_csv("edges.csv.gz", index=False)
    edges[edges["time"] < days[100]].to_csv("short.csv", index=False)

    train = f"train --data x.csv --model {name} --window 6 --epochs 1 --graph"
    assert "does not cover 50 of the 150 steps" in refused(train, "short.csv")
    run(train, "edges.csv.gz", "--out", "run")
    run("evaluate --checkpoint run --out again")
    run("evaluate --checkpoint run --data reversed.csv --graph edges.csv.gz --out other")
    for folder in ("again", "other"):
        assert metrics_in(folder)["test"]["mse"] == pytest.approx(metrics_in("run")["test"]["mse"])

    model = load_pretrained("run")
    restored = model(readings, graphs=matrices)
    torch.testing.assert_close(model(series.iloc[:, ::-1], graphs=edges).flip(1), restored)
    assert not torch.allclose(model(readings, graphs=matrices[::-1]), restored)
    with pytest.raises(DmpjnetError, match="graphs="):
        model(readings)
    if name != "gcn":
        assert len(plot_transform(model, series, graphs=edges).axes) > 3


def test_channels_share_each_steps_graph(moving):
    readings, matrices = moving
    both, model = (
        np.stack([readings, 5 * readings[:, ::-1]], -1),
        SeriesRestorer("dmpjfrft-i-i", window=6),
    )
    fit_and_test(model, SeriesDataModule(both, matrices), max_steps=3)
    changed = matrices.copy()
    changed[-1] = matrices[0]
    moved = (model(both, graphs=changed) - model(both, graphs=matrices)).abs().amax(1)
    assert (moved[-1] > 1e-4).all() and moved[:-6].max() < 1e-5
