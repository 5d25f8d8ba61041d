import numpy as np
import pytest
import torch
from scipy import sparse
from scipy.sparse.csgraph import laplacian

from dmpjnet import DmpjnetError, graphs
from dmpjnet.settings import SHIFTS
from tests.samples import random_graph

PATH = np.array([[0, 1, 0], [1, 0, 1], [0, 1, 0.0]])


def test_shift_operators_match_scipy():
    adjacency = random_graph(9)
    normalised = laplacian(adjacency, normed=True)
    expected = {
        "adj": adjacency,
        "lap": laplacian(adjacency),
        "norm-lap": normalised,
        "row-adj": adjacency / adjacency.sum(1, keepdims=True),
        "sym-adj": np.eye(9) - normalised,
    }
    for gso in SHIFTS:
        np.testing.assert_allclose(graphs.shift_operator(adjacency, gso), expected[gso], atol=1e-12)


@pytest.mark.parametrize("gso", SHIFTS)
def test_an_isolated_node_has_a_zero_row(gso):
    assert not graphs.shift_operator(np.pad(PATH, (0, 1)), gso)[-1].any()


@pytest.mark.parametrize(
    "form",
    [
        PATH.tolist(),
        sparse.csr_array(PATH),
        torch.tensor(PATH).to_sparse(),
        np.triu(PATH),
        PATH + np.eye(3),
    ],
    ids=["list", "scipy", "torch", "directed", "self-loops"],
)
def test_every_form_of_adjacency_gives_the_same_graph(form):
    np.testing.assert_array_equal(graphs.from_adjacency(form), PATH)


def test_repeated_edges_count_once():
    edges = torch.tensor([[0, 0, 1, 1], [1, 1, 0, 2]])
    np.testing.assert_array_equal(graphs.from_edge_index(edges), PATH)


def test_nearest_neighbours_skip_what_is_unreachable():
    distances = [[0, 1, 5, np.inf], [1, 0, 2, np.inf], [5, 2, 0, np.nan], [np.inf] * 4]
    np.testing.assert_array_equal(graphs.from_distances(distances, 1), np.pad(PATH, (0, 1)))


def test_geographic_neighbours_cross_the_date_line():
    points = [[0, 179], [0, -179], [0, 170], [0, -170]]
    assert graphs.from_coordinates(points, 1, geographic=True)[0, 1] == 1
    assert graphs.from_coordinates(points, 1)[0, 1] == 0


def test_correlation_joins_twins_and_isolates_a_constant_sensor():
    a, b = np.random.default_rng(0).normal(size=(2, 50))
    series = np.stack([a, b, 2 * a + 1, b + 0.1 * a, np.full(50, 0.1)], 1)
    series[3, 0] = np.nan
    assert np.argwhere(np.triu(graphs.from_correlations(series, 1))).tolist() == [[0, 2], [1, 3]]


def test_a_huge_graph_is_refused_before_it_is_made_dense():
    with pytest.raises(DmpjnetError, match=r"1,000,000 nodes, and the limit is 100,000"):
        graphs.from_adjacency(sparse.coo_array((10**6, 10**6)))


@pytest.mark.parametrize("bad", [np.ones((2, 3)), -PATH, PATH * np.nan])
def test_a_bad_adjacency_is_refused(bad):
    with pytest.raises(DmpjnetError, match="adjacency"):
        graphs.from_adjacency(bad)
