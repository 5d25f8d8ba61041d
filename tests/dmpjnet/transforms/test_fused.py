from concurrent.futures import ThreadPoolExecutor
from functools import partial
from itertools import product

import numpy as np
import pytest
import torch

import dmpjnet
from dmpjnet import DMPJFRFT, JFRFT, graphs
from dmpjnet.transforms import planes
from dmpjnet.transforms.joint import ProductGFRFT
from tests.samples import random_graph

NODES = 7
LAPLACIAN = graphs.shift_operator(random_graph(NODES), "lap")


@pytest.fixture
def network():
    network = dmpjnet.create_model("dmpjfrft-i-i", random_graph(NODES), 5)
    network.gain.data.normal_()
    return network


def gradients(network, output):
    return torch.autograd.grad(output.square().sum(), list(network.parameters()))


def small_transforms():
    """Graphs with no rotation, no real mode or both, and every way of sharing orders."""
    adjacencies = [np.zeros((1, 1)), np.zeros((4, 4)), graphs.grid(2), graphs.grid(3, 3)]
    for adjacency, window in product([*adjacencies, random_graph(6)], (1, 2, 5)):
        for gso in ("lap", "row-adj"):
            shift = graphs.shift_operator(adjacency, gso)
            yield from (DMPJFRFT(shift, window), JFRFT(shift, window))
            yield ProductGFRFT(shift, window, shared=gso == "lap")


@pytest.mark.parametrize(("batch", "threads"), [(1, 1), (3, 2), (4, 2)])
def test_the_fused_gradients_are_those_of_autograd(batch, threads, monkeypatch):
    monkeypatch.setattr(torch, "get_num_threads", lambda: threads)
    for transform in small_transforms():
        nodes, window = transform.graph.size, transform.time.size
        for orders in transform.double().parameters():
            orders.data.uniform_()
        x, weights = torch.randn(2, batch, nodes, window, dtype=torch.float64)
        gain = torch.randn(2, window if batch > 1 else 1, nodes, dtype=torch.float64)
        inputs = x.requires_grad_(), gain.requires_grad_(), *transform.parameters()
        plain = transform.filter(x, partial(planes.multiply, gain))
        public = transform.inverse(planes.to_complex(gain).T * transform(x)).real
        fused = transform.filter_fixed(x, gain)
        expected = torch.autograd.grad(plain, inputs, weights)
        with torch.no_grad():
            inferred = transform.filter_fixed(x, gain)
        torch.testing.assert_close([fused, public, inferred], [plain] * 3)
        torch.testing.assert_close(torch.autograd.grad(public, inputs, weights), expected)
        for _ in range(2):  # the backward pass writes over buffers, but not what it keeps
            actual = torch.autograd.grad(fused, inputs, weights, retain_graph=True)
            torch.testing.assert_close(actual, expected)


def test_the_public_transform_has_second_derivatives_and_works_with_torch_func():
    transform = DMPJFRFT(LAPLACIAN, 3).double()
    x, gain = torch.randn(2, NODES, 3).double(), torch.randn(NODES, 3, dtype=torch.cdouble)

    def filtered(x, *_):
        return transform.inverse((transform(x) * gain).conj()).real

    inputs = x.requires_grad_(), *transform.orders()
    assert torch.autograd.gradgradcheck(filtered, inputs, fast_mode=True)
    torch.testing.assert_close(torch.vmap(filtered)(x), filtered(x))
    torch.testing.assert_close(torch.func.jvp(filtered, (x,), (x,))[1], filtered(x))


def test_the_fused_filter_follows_casts_and_loads_and_trains_after_inference():
    transform, x, gain = DMPJFRFT(LAPLACIAN, 5), torch.randn(2, NODES, 5), torch.randn(2, 5, NODES)
    other = DMPJFRFT(graphs.shift_operator(random_graph(NODES, seed=5), "row-adj"), 5).double()
    with torch.inference_mode():
        transform.filter_fixed(x, gain)
    transform.filter_fixed(x, gain).add_(1).sum().backward()
    assert transform.double().filter_fixed(x, gain).dtype == torch.float64
    transform.load_state_dict(other.state_dict())
    assert torch.equal(transform.filter_fixed(x, gain), other.filter_fixed(x, gain))
    assert transform.filter_fixed(x[:0], gain).shape == (0, NODES, 5)


def test_passes_that_overlap_do_not_share_buffers(network):
    signals = torch.randn(8, 3, NODES, 5)
    expected = [gradients(network, network(x)) for x in signals]
    outputs = [network(x) for x in signals]
    with torch.no_grad():
        network(signals[0])
    torch.testing.assert_close([gradients(network, y) for y in outputs], expected)
    with ThreadPoolExecutor(4) as pool:
        threaded = list(pool.map(lambda x: gradients(network, network(x)), [*signals] * 10))
    torch.testing.assert_close(threaded, expected * 10)


def test_a_backward_pass_inside_autocast_stays_in_float32(network):
    x = torch.randn(3, NODES, 5)
    expected = gradients(network, network(x))
    with torch.autocast("cpu", torch.bfloat16):
        torch.testing.assert_close(gradients(network, network(x)), expected)


@pytest.mark.slow
def test_a_compiled_network_trains_alike(network):
    x = torch.randn(3, NODES, 5)
    compiled = torch.compile(network, backend="aot_eager")
    expected = gradients(network, network(x))
    torch.testing.assert_close(gradients(network, compiled(x)), expected, rtol=1e-3, atol=1e-3)


@torch.no_grad()
def test_exporting_leaves_no_traced_tensor_behind(network):
    x = torch.randn(3, NODES, 5)
    expected = network(x)
    planes._constant.cache_clear()
    torch.testing.assert_close(torch.export.export(network, (2 * x,)).module()(x), expected)
    torch.testing.assert_close(network(x), expected)
