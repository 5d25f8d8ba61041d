"""The paper's network and its layer, against the literal formula and under torch's own tools."""

import copy
import pickle
from itertools import product

import lightning as L
import networkx as nx
import numpy as np
import pytest
import torch
from scipy import sparse
from torch import nn
from torch.func import functional_call
from torch.optim.swa_utils import AveragedModel, get_ema_multi_avg_fn

import dmpjnet
from dmpjnet import GFT, DMPJFRFTConv, DMPJFRFTNet, DmpjnetError, SeriesRestorer, graphs
from dmpjnet.models import registry
from dmpjnet.networks.base import Graph
from dmpjnet.transforms import decompose
from tests import literal
from tests.samples import python, random_graph, sensor_series

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore::FutureWarning")
NODES, WINDOW = 7, 4
GRAPH = random_graph(NODES)
every_type = pytest.mark.parametrize("types", list(product(("I", "II"), repeat=2)), ids="-".join)
both = pytest.mark.parametrize("kind", ["net", "conv"])


def randomised(kind, types=("I", "I"), gso="lap", graph=GRAPH):
    """A module in float64 with random orders and weights, and a batch for it."""
    channels = () if kind == "net" else (2, 3)
    module = (DMPJFRFTConv if channels else DMPJFRFTNet)(graph, WINDOW, *channels, *types, gso)
    for name, weights in module.double().named_parameters():
        nn.init.uniform_(weights, *((0.3, 0.7) if "orders" in name else (-1, 1)))
    return module, torch.randn(3, NODES, WINDOW, *channels[:1], dtype=torch.float64)


def literal_filter(module, diagonals, x, types, gso):
    """Re(S⁻¹ Σᵢ Hᵢₒ S xᵢ), for planes (2, T, N, in, out) and signals (batch, N, T, in)."""
    fourier = GFT(graphs.shift_operator(GRAPH, gso)).double().matrix().numpy()
    orders = (x.detach().numpy() for x in module.transform.orders())
    joint = literal.dmpjfrft(fourier, module.transform.graph.angles.value.numpy(), *orders, *types)
    diagonals = torch.complex(*diagonals.detach()).flatten(0, 1).numpy()
    result = np.zeros((len(x), NODES, WINDOW, diagonals.shape[-1]))
    for b, i, o in np.ndindex(len(x), *diagonals.shape[1:]):
        matrix = np.linalg.inv(joint) @ np.diag(diagonals[:, i, o]) @ joint
        column = matrix @ x[b, ..., i].numpy().ravel("F")
        result[b, ..., o] += column.real.reshape(NODES, WINDOW, order="F")
    return torch.from_numpy(result)


@every_type
@pytest.mark.parametrize("gso", ["lap", "row-adj"])
def test_both_are_the_literal_formula(types, gso):
    net, y = randomised("net", types, gso)
    expected = literal_filter(net, net.gain[..., None, None], y[..., None], types, gso)
    torch.testing.assert_close(net(y), expected[..., 0])
    layer, x = randomised("conv", types, gso)
    expected = literal_filter(layer, layer.weight, x, types, gso) + layer.bias
    torch.testing.assert_close(layer(x), expected)


def test_on_a_directed_graph_a_layer_of_one_channel_is_the_network():
    net, y = randomised("net", gso="magnetic", graph=np.triu(GRAPH))
    layer = DMPJFRFTConv(np.triu(GRAPH), WINDOW, 1, 1, gso="magnetic", bias=False).double()
    layer.transform.load_state_dict(net.transform.state_dict())
    layer.weight.data = net.gain.data[..., None, None]
    assert not net.transform.graph.real
    torch.testing.assert_close(layer(y[..., None])[..., 0], net(y))


@both
@every_type
def test_gradients_are_those_of_finite_differences(kind, types):
    module, x = randomised(kind, types)
    names, weights = zip(*module.named_parameters(), strict=True)

    def call(x, *weights):
        return functional_call(module, dict(zip(names, weights, strict=True)), x)

    assert torch.autograd.gradcheck(call, (x.requires_grad_(), *weights), fast_mode=True)


@pytest.mark.slow
@both
def test_it_compiles_whole_with_the_same_gradients(kind):
    module, x = randomised(kind, ("II", "II"))
    found = []
    for call in (module, torch.compile(module, fullgraph=True, backend="aot_eager")):
        result = call(x.requires_grad_())
        found.append([result, *torch.autograd.grad(result.sin().sum(), [x, *module.parameters()])])
    torch.testing.assert_close(*found)


@pytest.mark.slow
@both
def test_it_exports_for_any_batch(kind):
    module, x = randomised(kind)
    program = torch.export.export(module, (x,), dynamic_shapes=({0: torch.export.Dim("batch")},))
    torch.export.save(program, "module.pt2")
    loaded = torch.export.load("module.pt2").module()
    for batch in (x[:1], torch.cat([x, -x])):
        torch.testing.assert_close(loaded(batch), module(batch))


@both
def test_copies_give_the_same_and_averaging_spares_the_basis(kind):
    module, x = randomised(kind)
    expected, averaged = module(x), AveragedModel(module, None, None, get_ema_multi_avg_fn(), True)
    for _ in range(3):
        averaged.update_parameters(module)
    blank = randomised(kind, graph=Graph(GRAPH, blank=True))[0]
    blank.load_state_dict(averaged.module.state_dict())
    for other in (copy.deepcopy(module), pickle.loads(pickle.dumps(module)), blank):
        torch.testing.assert_close(other(x), expected, atol=1e-12, rtol=0)


def test_a_new_layer_is_linear_in_the_channels_and_a_reset_one_too():
    layer, x = DMPJFRFTConv(GRAPH, WINDOW, 32, 32, order=0.8), torch.randn(9, NODES, WINDOW, 32)
    assert "32, 32, nodes=7, window=4, bias=True" in repr(layer)
    for _ in range(2):
        torch.testing.assert_close(layer(x), x @ layer.weight[0, 0, 0], atol=1e-4, rtol=0)
        assert layer(x).std().item() == pytest.approx(1, abs=0.1)
        assert all((orders == 0.8).all() for orders in layer.transform.orders())
        layer(x).sum().backward()
        torch.optim.Adam(layer.parameters(), 0.1, fused=True).step()
        layer.reset_parameters()


def test_layers_share_one_basis_and_none_can_change_anothers(monkeypatch):
    calls, compute = [], decompose.decompose_afresh
    monkeypatch.setattr(decompose, "decompose_afresh", lambda s: calls.append(1) or compute(s))
    graph = random_graph(NODES, seed=91)
    stack = nn.Sequential(*(randomised("conv", graph=graph)[0] for _ in range(3)))
    loaded = nn.Sequential(*(randomised("conv", graph=Graph(graph, blank=True))[0] for _ in stack))
    loaded.load_state_dict(copy.deepcopy(stack.state_dict()))
    bases = [layer.transform.graph.vectors for layer in (*stack, *loaded)]
    assert len(calls) == 1 == len({(x.bits.data_ptr(), x.value.data_ptr()) for x in bases})

    other, x = randomised("conv")
    before = stack[0](x)
    stack[1].load_state_dict(other.state_dict())
    stack[2].float()
    assert torch.equal(stack[0](x), before) and torch.equal(stack[1](x), other(x))


def test_every_form_of_a_graph_gives_the_registered_model():
    edges = np.stack(np.nonzero(GRAPH))
    forms = sparse.csr_array(GRAPH), (edges, GRAPH[*edges]), nx.from_numpy_array(GRAPH)
    expected = dmpjnet.create_model("dmpjfrft-ii-i", GRAPH, 6, "adj").state_dict()
    nets = [DMPJFRFTNet(graph, graph_type="II", gso="adj") for graph in forms]
    for net in (*nets, DMPJFRFTNet(Graph(GRAPH, "adj"), graph_type="II")):
        torch.testing.assert_close(net.state_dict(), expected, atol=0, rtol=0)


def test_a_restorer_trains_it_as_the_registered_model():
    data = dmpjnet.SeriesDataModule(sensor_series(nodes=NODES), GRAPH, sigma=3, window=6)
    net = DMPJFRFTNet(GRAPH, 6, "I", "II", "adj", order=1)
    own, named = SeriesRestorer(net), SeriesRestorer("dmpjfrft-i-ii", gso="adj", order=1.0)
    for path, model in (("named.ckpt", named), ("own.ckpt", own)):
        trainer = L.Trainer(accelerator="cpu", max_steps=3, barebones=True)
        trainer.fit(model, data)
        trainer.save_checkpoint(path)
    loaded = SeriesRestorer.load_from_checkpoint("own.ckpt")
    torch.testing.assert_close(loaded.state_dict(), named.state_dict(), atol=0, rtol=0)
    assert loaded.card.options == {"order": 1.0, "orders": "dynamic"} and net.gain[1].any()
    with pytest.raises(DmpjnetError, match="edges differ"):
        SeriesRestorer(DMPJFRFTNet(graphs.grid(NODES))).prepare(data)

    class Mine(DMPJFRFTNet): ...

    assert "Mine" in SeriesRestorer(Mine(GRAPH)).prepare(data).card.model


class Stack(nn.Sequential):
    def __init__(self, graph, window):
        first, last = (
            DMPJFRFTConv(graph, window, 1, 3),
            DMPJFRFTConv(graph, window, 3, 1, "II", "II"),
        )
        super().__init__(nn.Unflatten(2, (window, 1)), first, nn.GELU(), last, nn.Flatten(2))


@pytest.mark.slow
@pytest.mark.parametrize("suffix", ["pt2", "onnx"])
def test_a_trained_stack_is_exported(suffix, run, series_csv, no_plots, monkeypatch):
    monkeypatch.setattr(registry, "_RECIPES", dict(registry._RECIPES))
    dmpjnet.register_model("stack", Stack, window=WINDOW)
    run(f"train --data {series_csv} --model stack --epochs 1 --out run")
    run(f"export run -o stack.{suffix}")
    noisy, sigma = torch.tensor(sensor_series()[:WINDOW]).float(), torch.ones(1)
    if suffix == "pt2":
        found = torch.export.load("stack.pt2").module()(noisy.T[None], sigma)
    else:
        session = pytest.importorskip("onnxruntime").InferenceSession("stack.onnx")
        (found,) = session.run(None, {"windows": noisy.T[None].numpy(), "sigma": sigma.numpy()})
    expected = dmpjnet.load_pretrained("run")(noisy)
    torch.testing.assert_close(torch.as_tensor(found[0]).T, expected, atol=1e-3, rtol=0)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: DMPJFRFTNet(GRAPH)(torch.ones(2, 6, 7)), r"7 nodes, 6 steps\), got \(2, 6, 7"),
        (lambda: DMPJFRFTNet(GRAPH)(1j * torch.ones(2, 7, 6)), "is complex"),
        (lambda: DMPJFRFTNet(GRAPH)(np.ones((2, 7, 6))), "torch.as_tensor"),
        (lambda: DMPJFRFTNet(GRAPH, gso="lapl"), "Did you mean 'lap'"),
        (lambda: DMPJFRFTNet(GRAPH, 2.5), "window must be a whole number"),
        (lambda: DMPJFRFTNet(GRAPH, time_type="III"), "Choose from: I, II"),
        (lambda: DMPJFRFTNet(np.ones((3, 4))), "square"),
        (lambda: DMPJFRFTConv(GRAPH, 6, 0, 1), "in_channels must be"),
        (lambda: DMPJFRFTConv(GRAPH, 6, 2, 1)(torch.ones(2, 7, 6)), r"2 channels\), got"),
        (lambda: DMPJFRFTConv(GRAPH, 6, 1, 1)(1j * torch.ones(2, 7, 6, 1)), "is complex"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(DmpjnetError, match=message):
        call()


@pytest.mark.slow
def test_neither_imports_lightning():
    python(
        "-c",
        "import sys, torch, dmpjnet; graph, x = dmpjnet.graphs.grid(5), torch.ones(1, 5, 6)\n"
        "dmpjnet.DMPJFRFTConv(graph, 6, 1, 2)(dmpjnet.DMPJFRFTNet(graph)(x)[..., None])\n"
        "assert not [x for x in sys.modules if 'lightning' in x or 'torch_geometric' in x]",
    )
