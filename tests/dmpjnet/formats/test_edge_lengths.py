"""Lengths on the edges of a graph in memory, which are not its weights."""

import networkx as nx
import numpy as np
import pytest
import torch
from scipy.spatial.distance import cdist
from torch_geometric import transforms
from torch_geometric.data import Data

from dmpjnet import DmpjnetError, SeriesDataModule, graphs
from tests.samples import sensor_series

NODES = 14
POINTS = np.random.default_rng(0).uniform(0, 100, (NODES, 2))
LENGTHS = cdist(POINTS, POINTS)
NEAR, NEAREST = graphs.from_distances(LENGTHS, 2), graphs.from_distances(LENGTHS)
CLOSENESS = NEAR * np.exp(-LENGTHS / 30)


def adjacency(graph, **reading):
    return SeriesDataModule(sensor_series(60, NODES), graph, **reading).adjacency


def pyg(joined=NEAR, points=POINTS, **matrices):
    edges = np.nonzero(joined)
    values = {name: torch.tensor(x[edges]).float() for name, x in matrices.items()}
    return Data(
        edge_index=torch.tensor(np.stack(edges)), pos=torch.tensor(points).float(), **values
    )


@pytest.mark.parametrize(
    "transform",
    [
        transforms.Distance(),
        transforms.Distance(norm=False),
        transforms.Distance(max_value=500, interval=(-1, 1)),
        transforms.Cartesian(),
        transforms.Polar(),
        transforms.Compose([transforms.Cartesian(), transforms.Distance()]),
    ],
    ids=str,
)
def test_the_geometry_that_pyg_adds_is_no_weight(transform):
    np.testing.assert_array_equal(adjacency(transform(pyg())), NEAR)
    weighted = transform(pyg(edge_weight=CLOSENESS))
    np.testing.assert_allclose(adjacency(weighted), CLOSENESS, rtol=1e-6)


def test_nor_is_it_on_a_line_or_among_all_pairs():
    on_a_line = transforms.Cartesian()(pyg(points=POINTS[:, :1]))
    np.testing.assert_array_equal(adjacency(on_a_line), NEAR)
    np.testing.assert_array_equal(adjacency(transforms.Distance()(pyg(LENGTHS))), NEAREST)


def test_nor_is_it_beside_self_loops():
    looped = transforms.AddSelfLoops("edge_attr")(transforms.Distance()(pyg()))
    np.testing.assert_array_equal(adjacency(looped), NEAR)


def test_weights_in_edge_attr_stay_weights_when_lengths_are_appended():
    for graph in (pyg(edge_attr=CLOSENESS), transforms.Distance()(pyg(edge_attr=CLOSENESS))):
        np.testing.assert_allclose(adjacency(graph), CLOSENESS, rtol=1e-6)


def networkx_with_lengths_as_weights():
    graph = nx.from_numpy_array(NEAR * LENGTHS)
    nx.set_node_attributes(graph, dict(enumerate(POINTS)), "pos")
    return graph


@pytest.mark.parametrize(
    ("graph", "values"),
    [
        (pyg(edge_attr=LENGTHS**2), LENGTHS**2),
        (pyg(edge_weight=LENGTHS), LENGTHS),
        (networkx_with_lengths_as_weights(), LENGTHS),
    ],
    ids=["edge_attr", "edge_weight", "networkx"],
)
def test_values_that_grow_with_the_length_are_asked_about(graph, values):
    with pytest.raises(DmpjnetError, match="graph_kind='edge-distances'"):
        adjacency(graph)
    np.testing.assert_array_equal(adjacency(graph, graph_kind="edge-distances"), NEAR)
    np.testing.assert_allclose(adjacency(graph, graph_kind="edges"), NEAR * values, rtol=1e-6)


def test_graph_kind_says_what_a_graph_without_positions_holds():
    graph = transforms.Distance()(pyg())
    del graph.pos
    for given in (graph, (graph.edge_index, graph.edge_attr)):
        np.testing.assert_array_equal(adjacency(given, graph_kind="edge-distances"), NEAR)
    np.testing.assert_array_equal(adjacency(LENGTHS, graph_kind="distances"), NEAREST)


@pytest.mark.parametrize("name", ["length", "distance"])
def test_the_lengths_of_networkx_choose_the_nearest(name):
    graph = nx.from_numpy_array(LENGTHS, edge_attr=name)
    np.testing.assert_array_equal(adjacency(graph), NEAREST)
