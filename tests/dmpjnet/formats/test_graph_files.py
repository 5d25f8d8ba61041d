from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from scipy.spatial.distance import cdist

from dmpjnet import DmpjnetError, graphs
from dmpjnet.formats.graphs.graph_file import open_graph
from dmpjnet.settings import Reading
from tests.samples import random_graph, write_csv

NODES = 12
IDS = [f"s{node}" for node in range(NODES)]
NUMBERS = [str(7000 + 3 * node) for node in range(NODES)]
WEIGHTS = random_graph(NODES) / 3
EDGES = np.argwhere(np.triu(WEIGHTS))
POINTS = np.random.default_rng(0).uniform(60, 85, (NODES, 2))
SHUFFLE = np.random.default_rng(1).permutation(NODES)


def read(path="g.csv", ids=None, **flags):
    return graphs.from_adjacency(open_graph(Path(path), Reading(**flags)).weights(NODES, ids)[0])


@pytest.mark.parametrize(
    ("name", "save"),
    [
        ("g.csv", lambda path: write_csv(path, WEIGHTS)),
        ("g.csv", lambda path: pd.DataFrame(WEIGHTS).to_csv(path)),
        ("g.csv", lambda path: write_csv(path, WEIGHTS, NUMBERS)),
        ("g.npy", lambda path: np.save(path, WEIGHTS)),
        ("g.npz", lambda path: sparse.save_npz(path, sparse.csr_array(WEIGHTS))),
        ("g.txt", lambda path: np.savetxt(path, np.c_[EDGES, WEIGHTS[tuple(EDGES.T)]])),
        (
            "g.csv",
            lambda path: write_csv(
                path, np.c_[EDGES + 1, WEIGHTS[tuple(EDGES.T)]], ["from", "to", "weight"]
            ),
        ),
    ],
)
def test_weights_in_every_form(name, save):
    save(name)
    np.testing.assert_allclose(read(name), WEIGHTS)


@pytest.mark.parametrize("ids", [IDS, NUMBERS])
def test_nodes_are_matched_to_the_signals_columns_by_id(ids):
    pd.DataFrame(WEIGHTS, ids, ids).to_csv("matrix.csv")
    write_csv("edges.csv", np.array(ids)[EDGES], ["source", "target"])
    write_csv("places.csv", POINTS, ["id", "lon", "lat"], ids)
    expected = {
        "matrix.csv": WEIGHTS,
        "edges.csv": WEIGHTS > 0,
        "places.csv": graphs.from_coordinates(POINTS[:, ::-1], geographic=True),
    }
    for name, adjacency in expected.items():
        np.testing.assert_allclose(
            read(name, [ids[n] for n in SHUFFLE]), adjacency[np.ix_(SHUFFLE, SHUFFLE)]
        )


@pytest.mark.parametrize("scale", [1000, 0.01])
def test_distances_are_not_taken_for_weights(scale):
    write_csv("g.csv", scale * cdist(POINTS, POINTS))
    np.testing.assert_array_equal(read(), graphs.from_coordinates(POINTS))


def test_a_dense_kernel_is_not_taken_for_distances():
    kernel = np.exp(-(cdist(POINTS, POINTS) ** 2) / 100) - np.eye(NODES)
    write_csv("g.csv", kernel)
    np.testing.assert_allclose(read(), kernel)


def test_large_numbers_that_could_be_either_name_the_flag():
    write_csv("matrix.csv", 900 * WEIGHTS)
    write_csv("edges.csv", np.c_[EDGES, 900 * WEIGHTS[tuple(EDGES.T)]])
    for name, kind in (("matrix.csv", "adjacency"), ("edges.csv", "edges")):
        with pytest.raises(DmpjnetError, match=f"--graph-kind {kind}"):
            read(name)
        np.testing.assert_allclose(read(name, graph_kind=kind), 900 * WEIGHTS)


def test_repeated_edges_are_not_summed_and_costs_are_not_weights():
    twice = np.r_[EDGES, EDGES, EDGES[:, ::-1]]
    write_csv("g.csv", np.c_[twice, np.arange(len(twice)) + 300], ["from", "to", "cost"])
    sparse.save_npz("g.npz", sparse.coo_array((np.ones(len(twice)), twice.T), (NODES, NODES)))
    for name in ("g.csv", "g.npz"):
        np.testing.assert_array_equal(read(name), WEIGHTS > 0)


def test_ids_that_match_nothing_are_refused():
    write_csv("g.csv", np.array(NUMBERS)[EDGES], ["from", "to"])
    with pytest.raises(DmpjnetError, match=r"g.csv joins nodes such as 70.*sensors are s0"):
        read(ids=IDS)


def write_edges(second_line):
    rows = [f"{IDS[a]},{IDS[b]},{WEIGHTS[a, b]}" for a, b in EDGES]
    Path("g.csv").write_text("\n".join(["from,to,weight", second_line, *rows]))


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("s0,s11,about 1", "line 2, column 3: 'about 1' is not a number"),
        ("s0,s11,", "neither negative nor missing"),
    ],
)
def test_a_bad_first_edge_is_not_taken_for_part_of_the_header(row, message):
    write_edges(row)
    with pytest.raises(DmpjnetError, match=message):
        read(ids=IDS)


@pytest.mark.parametrize("units", ["id,id,share", ",,-"])
def test_a_row_of_units_under_an_edge_lists_header_is_passed_over(units):
    write_edges(units)
    np.testing.assert_allclose(read(ids=IDS), WEIGHTS)


def test_an_edge_list_with_an_empty_column_is_refused():
    Path("g.csv").write_text("from,to\n" + "".join(f",{name}\n" for name in IDS))
    with pytest.raises(DmpjnetError, match="no edge has both its ends"):
        read(ids=IDS)


def test_a_graph_of_another_size_is_refused():
    write_csv("g.csv", WEIGHTS[:9, :9])
    with pytest.raises(DmpjnetError, match="has 9 nodes, but the signal has 12"):
        read()
