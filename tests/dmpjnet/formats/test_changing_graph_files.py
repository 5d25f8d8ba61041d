"""Every form of a changing graph, against the matrices that it was written from."""

import pickle
import tracemalloc
from pathlib import Path

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import torch
from scipy import sparse
from torch_geometric.data import Data

from dmpjnet import DmpjnetError
from dmpjnet.changing import GraphSequence
from dmpjnet.formats.memory import opened
from dmpjnet.settings import Reading

IDS = list("abcde")
DAYS = pd.date_range("2024-03-13", periods=4)
_draws = np.random.RandomState(0).rand(2, 4, 5, 5)
TRUE = (0.1 + 0.9 * _draws[0]).round(2) * (_draws[1] < 0.6) * (1 - np.eye(5))


def seconds(dates):
    return dates.to_numpy("M8[s]").astype(float)


def listed(times=range(4), name="time"):
    step, source, target = np.nonzero(TRUE)
    ends = {"from": np.array(IDS)[source], "to": np.array(IDS)[target]}
    return pd.DataFrame({name: np.array(times)[step], **ends, "weight": TRUE[TRUE > 0]})


def saved(frame, name="edges.csv", **options):
    frame.to_csv(name, index=False, **options)
    return name


def written(text):
    Path("edges.csv").write_text(text)
    return "edges.csv"


def read(graph, steps=4, dates=DAYS, ids=IDS, **flags):
    times = None if dates is None else seconds(dates)
    return opened(graph, Reading(**flags)).sequence(5, ids, steps, times)


def with_edges(matrix):
    return np.array(np.nonzero(matrix)), matrix[matrix > 0]


def as_pyg(matrix):
    ends, weights = map(torch.from_numpy, with_edges(matrix))
    return Data(edge_index=ends, edge_weight=weights, num_nodes=5)


def as_networkx(matrix):
    return nx.from_numpy_array(matrix[::-1, ::-1], create_using=nx.DiGraph, nodelist=IDS[::-1])


FORMS = {
    "steps": lambda: saved(listed()),
    "steps under a longer name": lambda: saved(listed(name="time_idx")),
    "steps from 1": lambda: saved(listed(range(1, 5))),
    "time last, shuffled": lambda: saved(
        listed().iloc[:, [1, 2, 3, 0]].sample(frac=1, random_state=0)
    ),
    "dates, packed": lambda: saved(listed(DAYS), "edges.csv.gz"),
    "dates under any name": lambda: saved(listed(DAYS.strftime("%d.%m.%Y"), "Tag"), sep=";"),
    "compact dates": lambda: saved(listed(DAYS.strftime("%Y%m%d"), "day")),
    "no header": lambda: saved(listed(DAYS), header=False),
    "frame": lambda: listed(DAYS),
    "frame with an index": lambda: listed().set_index("time"),
    "array": lambda: TRUE + np.eye(5),
    "tensor": lambda: torch.from_numpy(TRUE),
    "npy": lambda: np.save("g.npy", TRUE) or "g.npy",
    "npz": lambda: np.savez("g.npz", adj=TRUE[:, ::-1, ::-1], ids=IDS[::-1]) or "g.npz",
    "nested lists": TRUE.tolist,
    "sparse": lambda: [sparse.csr_array(x) for x in TRUE],
    "edges": lambda: [with_edges(x) for x in TRUE],
    "pyg": lambda: [as_pyg(x) for x in TRUE],
    "networkx": lambda: [as_networkx(x) for x in TRUE],
    "files": lambda: [saved(x.iloc[:, 1:], f"{t}.csv") for t, x in listed().groupby("time")],
    "sequence": lambda: GraphSequence(TRUE),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_graphs(form):
    graph = FORMS[form]()
    np.testing.assert_allclose(read(graph).dense(), TRUE, rtol=1e-6)
    mean, origin = opened(graph, Reading()).weights(5, IDS)
    np.testing.assert_allclose(mean.toarray(), TRUE.mean(0))
    assert "4 graphs over time" in origin


@pytest.mark.parametrize("names", [("time", "from", "to"), ("Tag", "von", "nach")])
def test_a_header_is_found_above_no_numbers(names):
    frame = listed(DAYS).iloc[:, :3].set_axis(names, axis=1)
    np.testing.assert_array_equal(read(saved(frame)).dense(), TRUE > 0)


def test_two_graphs_are_not_edges_with_their_weights():
    ends, weights = with_edges(TRUE[0])
    assert read(list(TRUE[:2]), steps=3).index.tolist() == [0, 1, -1]
    assert len(read([(ends, weights)] * 2, steps=2)) == 2
    for static in ((ends, weights), (ends, weights[:, None]), TRUE[0], TRUE[0].tolist()):
        assert read(static) is None


def test_a_graph_holds_until_the_next_and_the_last_for_a_usual_interval():
    hours = pd.date_range("2024-03-12 23:00", periods=4 * 24 + 2, freq="h")
    assert read(listed(DAYS), len(hours), hours).index.tolist() == [-1, *np.arange(96) // 24, -1]
    assert read(listed([0, 2, 7, 9]), 12).index.tolist() == [0, 0, 1, 1, 1, 1, 1, 2, 2, 3, 3, -1]
    months, days = (
        pd.date_range("2023-02", periods=4, freq="MS"),
        pd.date_range("2023-05-31", periods=2),
    )
    assert read(listed(months), 2, days).index.tolist() == [3, -1]


def test_a_date_and_a_time_of_day_are_joined():
    frame = listed(["06:00", "07:00", "08:00", "09:00"]).assign(date="2024-03-13")
    hours = pd.date_range("2024-03-13 07:00", periods=2, freq="h")
    assert read(saved(frame), 2, hours).index.tolist() == [1, 2]


def test_a_travel_time_is_no_timestamp():
    roads = written("from,to,time\na,b,1\nb,c,2\nc,d,3\nd,e,4\nb,a,2\n")
    with pytest.raises(DmpjnetError, match="--graph-kind edge-distances"):
        read(roads)
    assert read(roads, graph_kind="edge-distances") is None
    assert opened(roads, Reading(graph_kind="edges")).weights(5, IDS)[0][3, 4] == 4
    roads = written("from,to,time,weight\na,b,1,1\nb,c,2,1\nc,d,3,1\nd,e,4,1\n")
    assert read(roads) is None
    assert "without its column 'time'" in opened(roads, Reading()).weights(5, IDS)[1]


@pytest.mark.parametrize(
    ("graph", "options", "message"),
    [
        (lambda: saved(listed(DAYS)), {"dates": None}, "edges.csv has dates, but the signal"),
        (lambda: saved(listed(range(2001, 2005))), {}, "neither dates nor the numbers"),
        (lambda: saved(listed([0, 0.5, 1, 1.5], "step")), {}, "neither dates nor the numbers"),
        (lambda: saved(listed([*DAYS.astype(str)[:3], "soon"])), {}, "'soon' stands among"),
        (lambda: saved(listed().assign(weight=-1)), {}, "edges.csv: .* negative"),
        (lambda: TRUE, {"steps": 3}, "4 graphs, but the signal has 3 steps"),
        (lambda: [TRUE[0], TRUE[1], TRUE[2, :4, :4]], {}, "step 2: The graph has 4 nodes"),
        (lambda: GraphSequence(TRUE[:, :3, :3]), {}, "needs one of 5 nodes"),
    ],
)
def test_what_cannot_be_matched_is_refused(graph, options, message):
    with pytest.raises(DmpjnetError, match=message):
        read(graph(), **options)


def test_a_sequence_is_indexed_reordered_and_pickled_as_its_matrices_would_be():
    steps, order = np.array([[3, 1], [1, 5]]), [2, 0, 1, 4, 3]
    matrices = TRUE[[0, 1, 2, 3, 0, 1]]
    graphs = GraphSequence(matrices)
    assert graphs.distinct == 4 and graphs.keys()[:2] == graphs.keys()[4:]
    batch = pickle.loads(pickle.dumps(graphs[steps]))
    assert len(batch.graphs) == 2
    np.testing.assert_allclose(batch.mean(), matrices[steps].mean((0, 1)))
    np.testing.assert_allclose(
        batch.reordered(order).dense(), matrices[steps][..., order, :][..., order]
    )
    union = torch.sparse_coo_tensor(*batch.union(), (20, 20), check_invariants=True).to_dense()
    assert torch.equal(union, torch.block_diag(*batch.dense().flatten(0, 1)))


def test_memory_grows_with_the_distinct_graphs_and_not_with_the_steps():
    rings = [sparse.eye_array(325, k=k).tocsr() for k in (1, 2)]
    tracemalloc.start()
    graphs = opened(rings * 26_058, Reading()).sequence(325, None, 52_116, None)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert graphs.distinct == 2 and peak < 10e6
