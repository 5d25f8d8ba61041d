"""Graphs from other libraries, and the magnetic Laplacian, which keeps their direction."""

import networkx as nx
import numpy as np
import pandas as pd
import pygsp
import pytest
import torch
from scipy import linalg
from torch_geometric.data import Data

import dmpjnet
from dmpjnet import DmpjnetError, SeriesDataModule, SeriesRestorer, graphs
from tests.samples import metrics_in, sensor_series, write_csv

EDGES = torch.tensor([[0, 1, 2, 3, 3, 4, 1], [1, 2, 3, 0, 4, 3, 4]])
VALUES = torch.tensor([1.0, 2, 3, 4, 5, 5, 0.5])
WEIGHTS = np.zeros((6, 6))  # the last node has no edges
WEIGHTS[tuple(EDGES)] = VALUES
SERIES = pd.DataFrame(sensor_series(200, 6), columns=list("abcdef"))
SHIFT = graphs.shift_operator(WEIGHTS, "magnetic", charge=0.1)


def networkx_graph(labels):
    graph = nx.DiGraph()
    graph.add_nodes_from(labels[::-1])
    graph.add_weighted_edges_from((labels[i], labels[j], WEIGHTS[i, j]) for i, j in EDGES.T)
    return graph


FORMS = {
    "pair": lambda: (EDGES, VALUES),
    "pyg": lambda: Data(edge_index=EDGES, edge_weight=VALUES),
    "pyg attribute": lambda: Data(edge_index=EDGES, edge_attr=VALUES[:, None], num_nodes=6),
    "networkx by name": lambda: networkx_graph("abcdef"),
    "networkx by number": lambda: networkx_graph(range(6)),
    "frame": lambda: pd.DataFrame(WEIGHTS, SERIES.columns, SERIES.columns).iloc[
        ::-1, [1, 0, 2, 3, 4, 5]
    ],
    "pygsp": lambda: pygsp.graphs.Graph(WEIGHTS),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_graph_and_says_that_it_is_directed(form):
    data = SeriesDataModule(SERIES, FORMS[form]())
    np.testing.assert_array_equal(data.directed.toarray(), WEIGHTS)
    np.testing.assert_array_equal(data.adjacency, np.maximum(WEIGHTS, WEIGHTS.T))
    assert "5 edges are directed" in data.summary
    assert "directed" not in SeriesDataModule(SERIES, data.adjacency).summary


@pytest.mark.parametrize(
    ("graph", "cause"),
    [
        (Data(edge_index=EDGES, num_nodes=9), "9 nodes, but the data has 6"),
        ((EDGES, VALUES[:3]), "each edge one weight"),
        ((EDGES + 3, VALUES), "outside 0 to 5"),
        (networkx_graph("abcdez"), "lacks the sensors f"),
        (nx.path_graph(4), "4 nodes, but the signal has 6"),
        ({"a": "b"}, "square matrix"),
        (pd.DataFrame({"one": ["a", "b"], "two": ["b", "c"]}), "networkx graph"),
        ([[0, 1], [1]], "differ in length"),
    ],
)
def test_a_graph_that_does_not_fit_is_refused(graph, cause):
    with pytest.raises(DmpjnetError, match=cause):
        SeriesDataModule(SERIES, graph)


def test_the_magnetic_laplacian_is_its_formula():
    wanted = np.zeros((6, 6), complex)
    for i, j in np.ndindex(6, 6):
        there, back = WEIGHTS[i, j], WEIGHTS[j, i]
        wanted[i, j] -= (there + back) / 2 * np.exp(2j * np.pi * 0.1 * np.sign(there - back))
        wanted[i, i] += (there + back) / 2
    np.testing.assert_allclose(SHIFT, wanted, atol=1e-12)
    ring = graphs.grid(5)
    np.testing.assert_allclose(graphs.shift_operator(ring, "magnetic"), graphs.shift_operator(ring))


def test_the_magnetic_transforms_are_their_formulas():
    fourier = dmpjnet.GFT(SHIFT).double().matrix().numpy()
    diagonal = np.diag(np.linalg.eigvalsh(SHIFT))
    np.testing.assert_allclose(fourier @ SHIFT @ fourier.conj().T, diagonal, atol=1e-9)
    values, vectors = np.linalg.eig(fourier)
    angles = np.where(np.isclose(values, -1), np.pi, np.angle(values))
    order = np.argsort(angles)
    angles, vectors = angles[order], vectors[:, order]

    def power(orders):
        return vectors * np.exp(1j * angles * orders) @ np.linalg.inv(vectors)

    half = dmpjnet.GFRFT(SHIFT, 0.5).double().matrix().detach().numpy()
    np.testing.assert_allclose(half, linalg.sqrtm(fourier), atol=1e-7)
    transform = dmpjnet.DMPJFRFT(SHIFT, 4).double().requires_grad_(False)
    transform.graph_orders.uniform_(-1, 1)
    x, gain = torch.randn(6, 4).double(), torch.randn(2, 4, 6).double()
    steps = [power(transform.graph_orders[:, t].numpy()) for t in range(4)]
    time = dmpjnet.DFRFT(4, 0.5).double().matrix().detach().numpy()
    joint = np.kron(time, np.eye(6)) @ linalg.block_diag(*steps)
    spectrum = joint @ x.T.flatten().numpy()
    np.testing.assert_allclose(transform(x).T.flatten(), spectrum, atol=1e-7)
    np.testing.assert_allclose(transform.inverse(transform(x)), x, atol=1e-7)
    filtered = np.linalg.solve(joint, torch.complex(*gain).flatten().numpy() * spectrum).real
    np.testing.assert_allclose(transform.filter_fixed(x, gain).T.flatten(), filtered, atol=1e-7)


@pytest.mark.parametrize("name", ["dmpjfrft-i-i", "dmpjfrft-ii-ii", "gbfrft2d"])
def test_the_direction_reaches_the_model_and_its_checkpoint(name, run):
    write_csv("x.csv", SERIES, SERIES.columns)
    scores = {}
    for way, weights in (("along", WEIGHTS), ("against", WEIGHTS.T)):
        np.save(f"{way}.npy", weights)
        flags = f"--model {name} --gso magnetic --window 6 --epochs 1 --out {way}"
        assert "undirected" not in run(f"train --data x.csv --graph {way}.npy {flags}")
        scores[way] = metrics_in(way)["test"]
    run("evaluate --checkpoint along --out again")
    assert metrics_in("again")["test"] == scores["along"] != scores["against"]


def test_a_model_that_loses_the_direction_says_so_even_under_the_magnetic_shift(run):
    np.savez("x.npz", data=SERIES, adjacency=WEIGHTS)
    assert "wiener makes it undirected" in run("train --data x.npz --model wiener --gso magnetic")


def test_complex_input_to_a_real_model_is_refused():
    model = SeriesRestorer("jfrft", window=6).prepare(SeriesDataModule(SERIES))
    z = torch.ones(6, 6, dtype=torch.complex64)
    calls = [
        lambda: model(z),
        lambda: model(z.numpy()),
        lambda: list(model.stream([z])),
        lambda: model.network(z[None]),
        lambda: dmpjnet.create_model("gcn", WEIGHTS, 6)(z[None]),
        lambda: dmpjnet.load_pretrained("universal.corpus")(z),
        lambda: dmpjnet.load_pretrained("jfrft.video-denoise")(z[None]),
        lambda: dmpjnet.clean(z),
        lambda: SeriesDataModule(z),
    ]
    for call in calls:
        with pytest.raises(DmpjnetError, match="complex"):
            call()
