"""The DMPJFRFT with each step's own basis, against the literal formula."""

import copy

import numpy as np
import pytest
import torch
from scipy.linalg import block_diag

from dmpjnet import DMPJFRFT, GFT, DmpjnetError
from dmpjnet.changing import GraphSequence
from dmpjnet.graphs import shift_operator
from dmpjnet.transforms import ChangingDMPJFRFT, changing
from tests import literal

NODES, WINDOW = 7, 4
ADJACENCIES = np.random.RandomState(0).rand(5, NODES, NODES)


def with_random_orders(transform):
    torch.manual_seed(0)
    for orders in transform.double().parameters():
        orders.data.uniform_(0.1, 1.3)
    return transform


@pytest.mark.parametrize(("gso", "time_type"), [("lap", "I"), ("sym-adj", "II")])
def test_it_is_the_literal_formula_and_inverts(gso, time_type):
    transform = with_random_orders(ChangingDMPJFRFT(NODES, WINDOW, gso, time_type))
    graph_orders, time_orders = (x.detach().numpy() for x in transform.parameters())
    index = np.array([[0, 1, 2, 3], [4, 0, 0, 0], [0, 0, 2, 0]])  # in blocks of uneven sizes
    graphs = GraphSequence(ADJACENCIES, index)
    x = torch.randn(3, NODES, WINDOW, dtype=torch.complex128)
    z = transform(x, graphs)
    for steps, signal, spectrum in zip(index, x, z.detach(), strict=True):
        blocks = []
        for step, orders in zip(steps, graph_orders.T, strict=True):
            shift = shift_operator(ADJACENCIES[step], gso)
            vectors, gft = np.linalg.eigh(shift)[1], GFT(shift).double()
            signs = np.diag(gft.matrix().numpy() @ vectors).round()  # any choice is a GFT
            angles = gft.basis.angles.value.numpy()
            blocks.append(literal.mpgfrft((vectors * signs).T, angles, orders, "I"))
        over_time = np.kron(literal.mpdfrft(time_orders, time_type), np.eye(NODES))
        expected = over_time @ block_diag(*blocks) @ signal.T.flatten().numpy()
        np.testing.assert_allclose(spectrum.T.flatten(), expected, atol=1e-9)
    torch.testing.assert_close(transform.inverse(z, graphs), x, atol=1e-9, rtol=0)


def test_with_one_graph_it_is_the_static_transform_in_value_and_gradient():
    x, found = torch.randn(2, 3, NODES, WINDOW, dtype=torch.float64), []
    static = DMPJFRFT(shift_operator(ADJACENCIES[0]), WINDOW)
    for made, graphs in ((static, ()), (ChangingDMPJFRFT(NODES, WINDOW), [ADJACENCIES[[0] * 4]])):
        z = with_random_orders(made)(x, *graphs)
        found.append((z, torch.autograd.grad(z.abs().sum(), list(made.parameters()))))
    torch.testing.assert_close(*found)


def test_each_graph_is_decomposed_once_and_kept_outside_the_module(monkeypatch):
    calls, decompose = [], changing.decompose_afresh
    monkeypatch.setattr(changing, "_BASES", changing._Bases())
    monkeypatch.setattr(changing, "decompose_afresh", lambda x: calls.append(x) or decompose(x))
    transform, x = ChangingDMPJFRFT(NODES, WINDOW), torch.randn(NODES, WINDOW)
    keys = list(transform.state_dict())
    with torch.inference_mode():
        transform(x, ADJACENCIES[[0, 1, 0, 1]])
    copy.deepcopy(transform)(x, ADJACENCIES[[1, 1, 2, 0]]).abs().sum().backward()
    assert len(calls) == 3 and list(transform.state_dict()) == keys
    monkeypatch.setenv("DMPJNET_MAX_BASES_GB", "6e-7")  # two bases of 252 bytes
    transform(x, ADJACENCIES[[3, 3, 4, 4]])
    assert len(changing._BASES.kept) == 2
    with pytest.raises(DmpjnetError, match=r"4 distinct graphs .* DMPJNET_MAX_BASES_GB"):
        transform(x, ADJACENCIES[:4])


@pytest.mark.parametrize(
    "graphs", [ADJACENCIES, ADJACENCIES[:4, :3, :3], GraphSequence(ADJACENCIES, [0, 1, 2, -1])]
)
def test_graphs_that_do_not_fit_are_refused(graphs):
    with pytest.raises(DmpjnetError, match="step"):
        ChangingDMPJFRFT(NODES, WINDOW)(torch.randn(NODES, WINDOW), graphs)
