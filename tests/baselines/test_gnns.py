"""Each baseline against what defines it: PyG's stock layer on one graph, or its formula."""

from math import comb

import numpy as np
import pytest
import torch
from scipy.ndimage import gaussian_filter
from torch_geometric import nn as pyg
from torch_geometric.utils import dense_to_sparse

from dmpjnet import VideoDataModule, VideoRestorer, create_model, graphs, load_pretrained
from dmpjnet.baselines.lanczosnet import LONG_SCALES, lanczos
from dmpjnet.baselines.specformer import encode_eigenvalues
from dmpjnet.models import checkpoint
from dmpjnet.models.registry import GNNS
from tests.samples import drifting_video, random_graph

NODES, BATCH, HIDDEN = 9, 3, 4
ADJACENCY = random_graph(NODES)
EDGES, WEIGHTS = dense_to_sparse(torch.tensor(ADJACENCY).float())


def renormalised(adjacency):
    looped = adjacency + np.eye(len(adjacency))
    return looped / np.sqrt(np.outer(looped.sum(1), looped.sum(1)))


def build(name, **options):
    network = create_model(name, ADJACENCY, 4, hidden=HIDDEN, **options)
    for parameter in network.parameters():
        torch.nn.init.normal_(parameter, std=0.5)
    return network


def shift(kind):
    return torch.tensor(graphs.shift_operator(ADJACENCY, kind)).float()


def assert_acts_as(ours, on_one_graph):
    """`ours` on a whole batch has the values and gradients of `on_one_graph` on each member."""
    x = torch.randn(NODES, BATCH, HIDDEN, requires_grad=True)
    actual = ours(x.flatten(0, 1)).view(NODES, BATCH, -1)
    expected = torch.stack([on_one_graph(member) for member in x.unbind(1)], 1)
    gradients = [torch.autograd.grad(y.square().sum(), x)[0] for y in (actual, expected)]
    torch.testing.assert_close(actual, expected, atol=1e-4, rtol=1e-4)
    torch.testing.assert_close(*gradients, atol=1e-3, rtol=1e-3)


def first_layer(network):
    if hasattr(network, "links"):
        return lambda x: network.layers[0](x, network.links.batched(BATCH))
    return lambda x: network.layers[0](x, *network.layer_arguments(BATCH))


@pytest.mark.parametrize(
    ("name", "stock", "weighted"),
    [
        ("gcn", lambda: pyg.GCNConv(HIDDEN, HIDDEN), True),
        ("chebynet", lambda: pyg.ChebConv(HIDDEN, HIDDEN, 4), True),
        ("arma", lambda: pyg.ARMAConv(HIDDEN, HIDDEN, 2, 2), True),
        ("gat", lambda: pyg.GATConv(HIDDEN, HIDDEN // 2, 2), False),
    ],
)
def test_a_layer_is_pygs_own(name, stock, weighted):
    network, layer = build(name), stock()
    layer.load_state_dict(network.layers[0].state_dict())
    extra = {"edge_weight": WEIGHTS} if weighted else {}
    extra |= {"lambda_max": 2.0} if name == "chebynet" else {}
    assert_acts_as(first_layer(network), lambda x: layer(x, EDGES, **extra))


def test_unimp_is_a_gated_graph_transformer_with_layer_norm():
    network, layer = build("unimp"), pyg.TransformerConv(HIDDEN, HIDDEN // 2, 2, beta=True)
    layer.load_state_dict(network.layers[0].attend.state_dict())
    assert_acts_as(first_layer(network), lambda x: network.layers[0].norm(layer(x, EDGES)))


def test_appnp_converges_to_personalised_pagerank():
    network = build("appnp", hops=100, alpha=0.2)
    affinity = torch.tensor(renormalised(ADJACENCY)).float()
    page_rank = 0.2 * torch.linalg.inv(torch.eye(NODES) - 0.8 * affinity)
    assert_acts_as(lambda x: network.page_rank(x, network.links), lambda x: page_rank @ x)


def test_bernnet_is_the_bernstein_polynomial_with_nonnegative_weights():
    network, power = build("bernnet"), torch.linalg.matrix_power
    laplacian, theta = shift("norm-lap").double(), network.theta.detach()
    assert (theta < 0).any()
    polynomial = sum(
        max(weight, 0)
        * comb(10, k)
        / 2**10
        * power(2 * torch.eye(NODES) - laplacian, 10 - k)
        @ power(laplacian, k)
        for k, weight in enumerate(theta.tolist())
    )
    assert_acts_as(lambda x: network.after_head(x, network.links), lambda x: polynomial.float() @ x)


def test_lanczos_finds_the_extreme_eigenvalues_first_and_all_in_the_end():
    matrix = renormalised(random_graph(60))
    values, vectors = lanczos(matrix, 15)
    assert values[-1] == pytest.approx(1, abs=1e-8)
    np.testing.assert_allclose(vectors.T @ vectors, np.eye(15), atol=1e-10)
    repeated = renormalised(graphs.grid(4, 4))
    values, vectors = lanczos(repeated, 16)
    np.testing.assert_allclose(vectors * values @ vectors.T, repeated, atol=1e-8)


def test_lanczosnet_joins_short_walks_and_learned_long_scales():
    network = build("lanczosnet", steps=5)
    layer, values, vectors = network.layers[0], network.ritz_values, network.ritz_vectors
    affinity = torch.tensor(renormalised(ADJACENCY)).float()

    def formula(x):
        responses = layer.spectral_filter(values[:, None] ** torch.tensor(LONG_SCALES))
        short = torch.cat([x, affinity @ x, affinity @ affinity @ x], 1)
        long = torch.cat([vectors @ f.diag() @ vectors.T @ x for f in responses.T], 1)
        return layer.short(short) + layer.long(long)

    assert_acts_as(first_layer(network), formula)


def test_spectralcnn_has_a_free_filter_for_each_pair_of_channels():
    network = build("spectralcnn")
    vectors, multipliers = torch.linalg.eigh(shift("lap"))[1], network.layers[0].multipliers
    assert_acts_as(
        first_layer(network),
        lambda x: torch.einsum("nk,kij,mk,mi->nj", vectors, multipliers, vectors, x),
    )


def test_specformer_filters_by_a_function_of_the_whole_spectrum():
    network = build("specformer")
    layer, vectors = network.layers[0], torch.linalg.eigh(shift("norm-lap"))[1]

    def formula(x):
        bases = [torch.eye(NODES), *(vectors @ s.diag() @ vectors.T for s in network.spectra().T)]
        return layer.mix(sum(basis @ x * w for basis, w in zip(bases, layer.combine, strict=True)))

    assert_acts_as(first_layer(network), formula)
    before = network.spectra()
    network.values[-1] += 0.05
    assert not torch.allclose(network.spectra()[0], before[0])  # no scalar filter could do this
    expected = [0.5, np.sin(50), np.sin(0.5), np.cos(50), np.cos(0.5)]
    assert encode_eigenvalues(torch.tensor([0.5]), 4)[0].tolist() == pytest.approx(
        expected, abs=1e-5
    )


@pytest.fixture(scope="module")
def blurred():
    return VideoDataModule(drifting_video(30), "deblur", blur=1.5, window=5, batch_size=1)


def briefly_trained(name, data, steps):
    model = VideoRestorer(name, hidden=8, lr=0.03).prepare(data)
    optimiser = torch.optim.Adam(model.network.parameter_groups(model.lr))
    for step in range(steps):
        optimiser.zero_grad()
        model.loss(data.training_batch(model.batching, 0, step))["loss"].backward()
        optimiser.step()
    return model


@pytest.mark.parametrize("name", GNNS)
def test_a_gnn_learns_to_sharpen_footage_that_moves_unlike_its_training_clip(name, blurred):
    # On a clip that drifts, a filter over time sharpens too. It does nothing for a still one.
    sharp = drifting_video(1, seed=1).repeat(5, 0).astype(np.float32)
    soft = gaussian_filter(sharp, (0, 1.5, 1.5, 0))
    restored = briefly_trained(name, blurred, 25)(soft).detach().numpy()
    assert np.mean((restored - sharp) ** 2) < 0.5 * np.mean((soft - sharp) ** 2)


@pytest.mark.parametrize("former", [False, True])
def test_a_gnn_for_video_loads_as_it_was_stored(former, blurred, tmp_path):
    model = briefly_trained("gcn", blurred, 3)
    if former:  # of a release that gave the layers no detail
        model.network.detail = None
    checkpoint.save(model.header, model.state_dict(), tmp_path / "model.ckpt")
    clip = drifting_video(5).astype(np.float32)
    torch.testing.assert_close(load_pretrained(tmp_path / "model.ckpt")(clip), model(clip))
