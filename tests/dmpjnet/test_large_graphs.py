"""Graphs that stay sparse, and networks that work on parts of them."""

import tracemalloc
from itertools import pairwise

import networkx as nx
import numpy as np
import pytest
import torch
from scipy import sparse
from scipy.io import savemat
from scipy.spatial.distance import cdist
from torch_geometric.data import Data

import dmpjnet
from dmpjnet import DmpjnetError, SeriesDataModule, SeriesRestorer, graphs
from dmpjnet.datamodules.base import digest
from dmpjnet.degradations import GraphBlur
from dmpjnet.formats.memory import opened
from dmpjnet.networks import partition, partwise
from dmpjnet.settings import Reading
from tests.samples import metrics_in

NODES = 12_000  # too many to be dense
ENDS = np.stack([np.arange(NODES - 1), np.arange(1, NODES)])
PATH = sparse.csr_array(sparse.eye(NODES, k=1) + sparse.eye(NODES, k=-1))
GRID = graphs.grid(6, 8)


def waves(steps, nodes):
    return np.sin(np.arange(steps)[:, None] / 5 + np.arange(nodes) / 9)


def saved(name, save):
    save(name)
    return name


def table(header, *columns):
    np.savetxt("g.csv", np.column_stack(columns), "%g", ",", header=header, comments="")
    return "g.csv"


FORMS = {
    "edges": lambda: table("from,to", *ENDS),
    "edge distances": lambda: table("from,to,cost", *ENDS, 50 + ENDS[0] % 7),
    "npz": lambda: saved("g.npz", lambda name: sparse.save_npz(name, PATH)),
    "mat": lambda: saved("g.mat", lambda name: savemat(name, {"adjacency": PATH})),
    "edge_index": lambda: ENDS,
    "torch": lambda: torch.sparse_coo_tensor(
        ENDS, np.ones(NODES - 1), PATH.shape, check_invariants=True
    ),
    "pyg": lambda: Data(edge_index=torch.from_numpy(ENDS), num_nodes=NODES),
    "networkx": lambda: nx.path_graph(NODES),
    "changing": lambda: [PATH, PATH],
}


@pytest.mark.parametrize("form", FORMS)
def test_every_sparse_form_is_read_above_the_dense_limit(form):
    weights, _ = opened(FORMS[form](), Reading()).weights(NODES, None)
    assert not (weights.maximum(weights.T) != PATH).nnz


def nearest_by_sorting(distances):
    np.fill_diagonal(distances, np.inf)
    joined = np.zeros(distances.shape)
    np.put_along_axis(joined, distances.argsort(1, kind="stable")[:, :5], 1, 1)
    return np.maximum(joined, joined.T)


@pytest.mark.parametrize("lattice", [False, True])
def test_the_tree_and_the_blocks_find_the_nearest_of_all_pairs(lattice, monkeypatch):
    random = np.random.default_rng(0)
    points = np.argwhere(np.ones((12, 12))) if lattice else random.random((144, 2))
    series = random.normal(size=(30, 144))
    monkeypatch.setattr(graphs, "_BLOCK_CELLS", 1000)
    wanted = nearest_by_sorting(cdist(points, points))
    np.testing.assert_array_equal(graphs.from_coordinates(points), wanted)
    correlated = nearest_by_sorting(1 - np.corrcoef(series.T))
    np.testing.assert_array_equal(graphs.from_correlations(series), correlated)
    monkeypatch.setattr(graphs, "MAX_DENSE_NODES", 100)
    np.testing.assert_array_equal(graphs.from_coordinates(points).toarray(), wanted)


def test_a_gnn_is_trained_stored_and_loaded_with_no_square_array(run, no_plots):
    nodes = 3000  # which could be dense, and would then take 36 MB in float32
    np.save("x.npy", waves(40, nodes))
    flags = f"--data x.npy --graph {table('from,to', *ENDS[:, : nodes - 1])} --layout time-node"
    dmpjnet.create_model("gcn", GRID)  # imports are slow to trace
    tracemalloc.start()
    try:
        printed = run(f"train {flags} --model gcn --epochs 1 --part-size 64 --out run")
        loaded = dmpjnet.load_pretrained("run")
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 4 * nodes**2 and "2,999 edges" in printed and "parts" not in printed
    np.testing.assert_array_equal(loaded.adjacency, graphs.grid(nodes))


def test_a_graph_keeps_the_digest_that_stored_runs_have():
    contents = SeriesDataModule(waves(60, 48), GRID).describe()["contents"]
    assert contents["graph"] == digest(GRID.astype(np.float32))


def test_what_must_be_dense_is_refused_at_once():
    with pytest.raises(DmpjnetError, match="--part-size"):
        dmpjnet.create_model("dmpjfrft-i-i", PATH)
    with pytest.raises(DmpjnetError, match="Drop --part-size"):
        SeriesRestorer("saits", part_size=0).choices.cut(PATH)
    with pytest.raises(DmpjnetError, match="limit is 10,000"):
        graphs.shift_operator(PATH)
    with pytest.raises(DmpjnetError, match="limit is 100,000"):
        graphs.from_edge_index([[0], [100_000]])
    assert dmpjnet.create_model("gat", PATH, 4)(torch.zeros(1, NODES, 4)).shape == (1, NODES, 4)


def test_a_large_graph_is_blurred_as_the_formula_says():
    clean = torch.from_numpy(waves(3, NODES))
    blurred = GraphBlur(2.0)(clean, torch.Generator(), FORMS["torch"]() + FORMS["torch"]().T)
    laplacian = sparse.diags_array(PATH.sum(1)) - PATH
    np.testing.assert_allclose(
        blurred.numpy() + 2 * (blurred.numpy() @ laplacian), clean, atol=1e-6
    )


def with_hub(adjacency):
    return np.pad(adjacency, (0, 1), constant_values=1)


SHAPES = {
    "grid": lambda: graphs.grid(30, 30),
    "hub": lambda: with_hub(graphs.grid(30, 30)),
    "star": lambda: with_hub(np.zeros((300, 300))),
    "no edges": lambda: np.zeros((300, 300)),
    "components": lambda: sparse.block_diag([graphs.grid(n % 13 + 1) for n in range(99)]),
}


@pytest.mark.parametrize("shape", SHAPES)
def test_parts_cover_any_graph_and_keep_its_neighbours_together(shape):
    adjacency = graphs.from_adjacency(SHAPES[shape](), sparse=True)
    order = np.random.default_rng(0).permutation(nodes := adjacency.shape[0])
    adjacency = adjacency[order][:, order]
    parts = partition.cut(adjacency, 100)
    assert all(len(set(part)) == len(part) <= 100 for part in parts)
    assert len(parts) <= 1 + nodes / 75
    totals = np.bincount(np.concatenate(parts), partition.blend_weights(adjacency, parts))
    np.testing.assert_allclose(totals, np.ones(nodes))
    together = np.zeros((nodes, nodes), bool)
    for part in parts:
        together[np.ix_(part, part)] = True
    assert together[adjacency.nonzero()].sum() >= 0.98 * adjacency.nnz


def test_parts_that_are_the_components_give_what_a_model_of_each_gives():
    series = np.hstack([waves(120, 12), waves(120, 12) ** 3])
    series /= np.repeat([x.std(0).mean() for x in np.hsplit(series[:76], 2)], 12)
    noisy = series + np.random.default_rng(0).normal(0, 0.3, series.shape)

    def restored(columns, graph, **size):
        data = SeriesDataModule(series[:, columns], graph, sigma=0.3, window=6)
        model = SeriesRestorer("wiener", **size).prepare(data)
        return model(torch.from_numpy(noisy[:, columns]), overlap=False)

    path, halves = graphs.grid(12), (slice(*x) for x in pairwise((0, 12, 24)))
    apart = torch.cat([restored(half, path) for half in halves], 1)
    both = restored(slice(None), sparse.block_diag([path, path]), part_size=16)
    torch.testing.assert_close(both, apart, atol=1e-3, rtol=0)


def test_running_the_parts_again_gives_the_same_gradients(monkeypatch):
    data = SeriesDataModule(waves(60, 48), GRID)
    model = SeriesRestorer("dmpjfrft-i-i", window=6, part_size=20).prepare(data)
    gradients = []
    for most in (48, 47):
        monkeypatch.setattr(partwise, "MOST_WHOLE", most)
        model.zero_grad()
        model.loss(data.training_batch(model.batching, 0, 0))["loss"].backward()
        gradients.append([x.grad.clone() for x in model.parameters()])
    torch.testing.assert_close(*gradients)


@pytest.mark.parametrize("model", ["dmpjfrft-i-i", "dmpjfrft-adaptive"])
def test_a_run_on_parts_says_so_resumes_and_loads(model, run, no_plots, monkeypatch):
    monkeypatch.setattr("dmpjnet.models.choices.MOST_WHOLE", 40)
    monkeypatch.setattr("dmpjnet.models.choices.PART_SIZE", 20)
    monkeypatch.setattr(partwise, "_TRAINED", 3)
    np.savez("x.npz", data=waves(80, 48), adjacency=GRID)
    train = f"train --data x.npz --model {model} --window 12 --batch-size 8 --epochs"
    assert "4 overlapping parts of the graph, of up to 20 nodes" in run(f"{train} 1 --out run")
    assert "parts" not in run(f"{train} 1 --part-size 0 --out whole")
    monkeypatch.setattr("dmpjnet.models.choices.PART_SIZE", 30)  # a checkpoint has its own parts
    assert "4 overlapping parts" in run(f"{train} 2 --out run --resume")
    run("evaluate --checkpoint run --out again")
    scores = metrics_in("run")
    assert metrics_in("again")["test"] == scores["test"] and scores["run"]["best_step"] > 0
    assert scores["test"]["snr"] > scores["input"]["snr"]
    loaded = dmpjnet.load_pretrained("run")
    np.testing.assert_array_equal(loaded.adjacency, GRID)
    assert dmpjnet.plot_transform(loaded, waves(12, 48)).axes


def test_shared_weights_learn_from_the_sensors_of_their_sample_alone():
    series = np.stack([waves(80, 48), 100 + 10 * waves(80, 48) ** 3], -1)
    data = SeriesDataModule(series, GRID, batch_size=2, layout="time-node")
    model = SeriesRestorer(window=12, part_size=20).prepare(data)
    batch, parts = data.training_batch(model.batching, 0, 0), model.network.networks[0]
    nodes = torch.cat(list(parts.sample(batch["starts"]).values()))
    outside = ~torch.isin(torch.arange(96) // 2, nodes)[:, None]
    spoilt = {name: batch[name].masked_fill(outside, torch.nan) for name in ("noisy", "clean")}
    losses = model.loss(batch | spoilt)
    assert outside.any() and losses["mse"] < (batch["noisy"] - batch["clean"]).square().mean()
    assert len({part.refiner.write.weight.data_ptr() for part in parts.networks}) == 1
