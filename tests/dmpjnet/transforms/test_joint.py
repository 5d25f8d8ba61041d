from itertools import product

import numpy as np
import pytest
import torch
from scipy.linalg import dft
from torch.func import functional_call

import dmpjnet
from dmpjnet import DMPJFRFT, GFT, JFRFT, DmpjnetError, graphs
from dmpjnet.settings import SHIFTS
from dmpjnet.transforms import planes
from dmpjnet.transforms.joint import ProductGFRFT
from tests import literal
from tests.samples import random_graph

NODES = 7
TYPES = list(product(("I", "II"), repeat=2))
LAPLACIAN = graphs.shift_operator(random_graph(NODES), "lap")
every_type = pytest.mark.parametrize("types", TYPES, ids="-".join)


def make(types=("I", "I"), window=5, graph_orders=None, time_orders=None, shift=LAPLACIAN):
    transform = DMPJFRFT(shift, window, *types).double()
    with torch.no_grad():
        for parameter, orders in zip(transform.orders(), (graph_orders, time_orders), strict=True):
            random = 0.3 + 0.4 * torch.rand_like(parameter)
            parameter.copy_(
                random if orders is None else torch.as_tensor(orders, dtype=torch.float64)
            )
    return transform


def dense(transform):
    return transform.matrix().detach().numpy()


def fourier(shift=LAPLACIAN):
    return GFT(shift).double().matrix().numpy()


def assert_same(actual, expected):
    np.testing.assert_allclose(actual, expected, rtol=0, atol=1e-9)


@every_type
@pytest.mark.parametrize("gso", SHIFTS)
@pytest.mark.parametrize("window", [4, 5, 6])
def test_matches_the_literal_formula_and_its_inverse(types, gso, window):
    shift = graphs.shift_operator(random_graph(NODES), gso)
    transform = make(types, window, shift=shift)
    orders = (x.detach().numpy() for x in transform.orders())
    angles = transform.graph.angles.value.numpy()
    expected = literal.dmpjfrft(fourier(shift), angles, *orders, *types)
    assert_same(dense(transform), expected)
    z = torch.randn(NODES, window, dtype=torch.complex128)
    back = transform.inverse(z).detach().numpy()
    assert_same(expected @ back.ravel("F"), z.numpy().ravel("F"))


@every_type
@pytest.mark.parametrize("gso", ["lap", "row-adj"])
def test_gradients(types, gso):
    transform = make(types, 3, shift=graphs.shift_operator(random_graph(5), gso))
    x = torch.randn(2, 5, 3, dtype=torch.float64, requires_grad=True)
    gain = torch.randn(2, 3, 5, dtype=torch.float64, requires_grad=True)
    # gradcheck perturbs its inputs in place, so it reaches the orders inside the module too.
    for function in (transform, transform.inverse, lambda x: transform.filter_fixed(x, gain)):
        inputs = x, gain, *transform.orders()
        assert torch.autograd.gradcheck(lambda x, *_, f=function: f(x), inputs, fast_mode=True)


@pytest.mark.parametrize("order", [0.0, 1.0, 2.0])
def test_type_two_has_gradients_where_its_closed_form_is_zero_over_zero(order):
    transform = make(("I", "II"), 4, time_orders=order)
    x = torch.randn(NODES, 4, dtype=torch.float64)
    orders = transform.time_orders.detach().clone().requires_grad_()
    assert torch.autograd.gradcheck(
        lambda b: functional_call(transform, {"time_orders": b}, (x,)), orders
    )


@every_type
@pytest.mark.parametrize("rows", [1, 5])
def test_the_fused_filter_is_inverse_of_gain_times_forward(types, rows):
    transform = make(types)
    x = torch.randn(3, 2, NODES, 5, dtype=torch.float64)
    gain = torch.randn(2, rows, NODES, dtype=torch.float64)
    expected = transform.inverse(planes.to_complex(gain).T * transform(x)).real.detach()
    assert_same(transform.filter_fixed(x, gain).detach(), expected)
    assert_same(transform.filter_fixed(x, gain.expand(3, 2, -1, -1, -1)).detach(), expected)
    with torch.no_grad():
        assert_same(transform.filter_fixed(x.repeat(200, 1, 1, 1), gain)[-3:], expected)


@every_type
def test_property_1_zero_orders_give_the_identity(types):
    assert_same(dense(make(types, 6, 0, 0)), np.eye(NODES * 6))


@every_type
@pytest.mark.parametrize("window", [4, 5, 6, 7])
def test_property_2_equal_orders_give_the_jfrft_but_for_even_windows_of_type_two(types, window):
    expected = dense(JFRFT(LAPLACIAN, window, order=0.375).double())
    holds = np.allclose(dense(make(types, window, 0.375, 0.375)), expected, rtol=0, atol=1e-9)
    assert holds == (types[1] == "I" or window % 2 == 1)


@every_type
@pytest.mark.parametrize("window", [2, 3, 4, 5, 6, 8, 10])
def test_property_3_unit_orders_give_the_jft_but_for_windows_2_6_10_of_type_two(types, window):
    expected = np.kron(dft(window, "sqrtn"), fourier())
    holds = np.allclose(dense(make(types, window, 1, 1)), expected, rtol=0, atol=1e-9)
    assert holds == (types[1] == "I" or window % 4 != 2)


@every_type
def test_property_4_orders_add_for_type_one_if_the_second_is_constant_in_time(types):
    first, varying = make(types), make(types)
    constant = make(types, graph_orders=torch.rand(NODES, 1))
    for second in (constant, varying):
        summed = make(
            types, 5, *(a + b for a, b in zip(first.orders(), second.orders(), strict=True))
        )
        holds = np.allclose(dense(second) @ dense(first), dense(summed), rtol=0, atol=1e-9)
        assert holds == (types == ("I", "I") and second is constant)


@every_type
def test_property_5_negated_orders_invert_only_type_one_constant_in_time(types):
    for graph_orders in (torch.rand(NODES, 1), None):
        transform = make(types, graph_orders=graph_orders)
        negated = make(types, 5, *(-orders for orders in transform.orders()))
        holds = np.allclose(dense(negated) @ dense(transform), np.eye(NODES * 5), rtol=0, atol=1e-9)
        assert holds == (types == ("I", "I") and graph_orders is not None)


@every_type
def test_property_6_transforms_commute_if_constant_in_time(types):
    a, b = (dense(make(types, graph_orders=torch.rand(NODES, 1))) for _ in range(2))
    assert_same(a @ b, b @ a)
    varying = dense(make(types))
    assert not np.allclose(a @ varying, varying @ a)


@every_type
def test_property_7_linearity(types):
    transform = make(types).requires_grad_(False)
    x, y = torch.randn(2, NODES, 5, dtype=torch.complex128)
    assert_same(transform((2 - 1j) * x + 3j * y), (2 - 1j) * transform(x) + 3j * transform(y))


def test_a_singular_type_two_transform_inverts_to_finite_values():
    # With T = 2 the eigenvalues are D₀ ± D₁, and these orders make both coefficients vanish.
    transform = make(("I", "II"), 2, time_orders=[2.0, 0.0])
    assert np.abs(dense(transform)).max() < 1e-12
    assert transform.inverse(torch.ones(NODES, 2)).isfinite().all()


@pytest.mark.parametrize("shared", [True, False])
def test_the_product_transform_is_a_kronecker_product_of_two_gfrfts(shared):
    transform = ProductGFRFT(LAPLACIAN, 4, shared, order=0.25).double()
    if not shared:
        transform.time_orders.data.fill_(0.75)
    path = dmpjnet.GFRFT(graphs.shift_operator(graphs.grid(4), "lap"), 0.25 if shared else 0.75)
    graph = dmpjnet.GFRFT(LAPLACIAN, 0.25)
    assert_same(dense(transform), np.kron(dense(path.double()), dense(graph.double())))


@every_type
def test_float32_is_accurate_and_casts_lose_nothing(types):
    x = torch.randn(2, NODES, 6)
    exact = DMPJFRFT(LAPLACIAN, 6, *types).double()(x)
    transform = DMPJFRFT(LAPLACIAN, 6, *types)
    assert transform(x).dtype == torch.complex64
    torch.testing.assert_close(transform(x), exact.cfloat(), atol=1e-4, rtol=0)
    assert torch.equal(transform.half().float().double()(x), exact)


def test_mixed_precision_leaves_the_transform_in_float32():
    transform, x = DMPJFRFT(LAPLACIAN, 6), torch.randn(2, NODES, 6)
    gain = torch.randn(2, 6, NODES)
    expected = transform(x), transform.filter_fixed(x, gain)
    with torch.autocast("cpu", torch.bfloat16):
        assert torch.equal(transform(x), expected[0])
        assert torch.equal(transform.filter_fixed(x, gain), expected[1])


@every_type
def test_all_state_follows_the_device(types):
    transform = DMPJFRFT(LAPLACIAN, 6, *types).to("meta")
    x, gain = torch.empty(NODES, 6, device="meta"), torch.empty(2, 6, NODES, device="meta")
    assert transform.inverse(transform(x)).is_meta
    transform.filter_fixed(x, gain).sum().backward()
    assert transform.graph_orders.grad.is_meta


def test_the_state_dict_carries_the_basis():
    source = make(("II", "II"))
    other = DMPJFRFT(graphs.shift_operator(random_graph(NODES, seed=5), "row-adj"), 5, "II", "II")
    other.double().load_state_dict(source.state_dict())
    assert not any(value.is_complex() for value in source.state_dict().values())
    assert_same(dense(other), dense(source))


def test_a_wrong_shape_or_type_is_refused():
    with pytest.raises(DmpjnetError, match=r"7 nodes, 5 steps\), got \(5, 7\)"):
        make()(torch.zeros(5, 7))
    with pytest.raises(DmpjnetError, match="Unknown transform type 'III'"):
        DMPJFRFT(LAPLACIAN, 5, "III")
