"""The sampled fractional Fourier transform, against the integral's closed form and torch-frft."""

import numpy as np
import pytest
import torch

from dmpjnet import DFRFT, DMPJFRFT, GFRFT, JFRFT, MPGFRFT, DmpjnetError, SampledFRFT, graphs

ORDERS = [-3.3, -1.8, -1.2, -0.7, -0.2, 0.05, 0.3, 0.5, 0.8, 1.0, 1.4, 1.7, 2.3, 3.1]
transform = SampledFRFT()


def times(length):
    return (np.arange(length) - length // 2) / np.sqrt(length)


def closed_form(width, slope, order, u):
    """The transform of exp(−π width t² + 2π slope t): a Gaussian integral."""
    angle = np.pi * order / 2
    cot, csc = 1 / np.tan(angle), 1 / np.sin(angle)
    a, b = width - 1j * cot, slope - 1j * csc * u
    return np.sqrt(1 - 1j * cot) / np.sqrt(a) * np.exp(np.pi * (1j * cot * u**2 + b**2 / a))


def spacing(order):
    return float(SampledFRFT.spacing(torch.tensor(order, dtype=torch.float64)))


@pytest.mark.parametrize("length", [255, 256])
@pytest.mark.parametrize("order", ORDERS)
@pytest.mark.parametrize(
    ("width", "slope"), [(1, 0), (0.6, 0.4 + 0.9j), (0.7 - 0.8j, 0.2 - 0.5j)], ids=str
)
def test_gaussians_and_chirps_match_the_closed_form(length, order, width, slope):
    t, s = times(length), spacing(order)
    x = torch.from_numpy(np.exp(-np.pi * width * t**2 + 2 * np.pi * slope * t))
    expected = np.sqrt(s) * closed_form(width, slope, order, s * t)
    np.testing.assert_allclose(transform(x, order=order), expected, atol=1e-9)


@pytest.mark.parametrize("order", [-0.7, 0.3, 0.6, 1.25, 1.8])
def test_it_matches_torch_frft_once_that_is_on_our_grid(order):
    frft = pytest.importorskip("torch_frft.frft_module").frft
    t, s = times(256), spacing(order)
    x = torch.from_numpy(np.exp(-0.8 * (t - 0.5) ** 2) * np.cos(3 * t + t**2)).float()
    onto_ours = np.sinc(np.sqrt(256) * (s * t[:, None] - t))
    expected = np.sqrt(s) * onto_ours @ frft(x, order).numpy()
    np.testing.assert_allclose(transform(x, order=order), expected, atol=1e-3)


@pytest.mark.parametrize("length", [1, 2, 7, 12])
def test_whole_orders_are_powers_of_the_centred_dft(length):
    x = expected = np.random.default_rng(0).standard_normal(length)
    for order in range(5):
        np.testing.assert_allclose(transform(torch.tensor(x), order=order), expected, atol=1e-12)
        expected = np.fft.fftshift(np.fft.fft(np.fft.ifftshift(expected), norm="ortho"))


@pytest.mark.parametrize(("dtype", "error"), [(torch.float32, 1e-6), (torch.float64, 1e-14)])
@pytest.mark.parametrize("length", [5, 128, 16384])
def test_it_is_unitary_on_any_signal(dtype, error, length):
    x = torch.randn(len(ORDERS), length, dtype=dtype, generator=torch.Generator().manual_seed(0))
    z = transform(x, order=torch.tensor(ORDERS))
    back = transform.inverse(z, order=torch.tensor(ORDERS))
    assert ((back - x).norm(dim=1) / x.norm(dim=1)).max() < error
    torch.testing.assert_close(z.abs().norm(dim=1), x.norm(dim=1))


def test_a_sweep_becomes_one_peak_which_the_dfrft_smears():
    steps, rate = torch.arange(96.0) - 48, 0.4 / 96
    sweep = torch.exp(1j * torch.pi * (rate * steps**2 + 2 * 5 / 96 * steps)) / 96**0.5
    power = transform(sweep, order=SampledFRFT.order_for(rate, 96)).abs() ** 2
    assert power[48 + 5] > 0.9999
    best = max(DFRFT(96, order)(sweep).detach().abs().max() for order in np.linspace(0, 2, 41))
    assert best**2 < 0.5


def test_each_window_has_its_own_order_along_any_axis():
    x, orders = torch.randn(4, 9, 3), torch.tensor([0.1, 0.9, -1.2, 2.2])
    each = [transform(window.T, order=order).T for window, order in zip(x, orders, strict=True)]
    torch.testing.assert_close(transform(x, 1, orders), torch.stack(each))
    assert transform(x[:1], order=orders).shape == x.shape


@pytest.mark.parametrize("inverse", [False, True])
def test_the_gradients_match_finite_differences(inverse):
    x = torch.randn(5, 8, dtype=torch.complex128, requires_grad=True)
    orders = torch.tensor([0.0, 0.3, 1.0, -0.8, 2.0], dtype=torch.float64, requires_grad=True)
    apply = transform.inverse if inverse else transform
    assert torch.autograd.gradcheck(lambda x, orders: apply(x, order=orders), (x, orders))


def test_its_own_order_is_learned():
    steps, rate = torch.arange(32.0) - 16, 0.2 / 32
    sweep, own = torch.exp(1j * torch.pi * rate * steps**2), SampledFRFT(1.08)
    optimiser = torch.optim.Adam(own.parameters(), 0.003)
    for _ in range(100):
        optimiser.zero_grad()
        (-own(sweep).abs().max()).backward()
        optimiser.step()
    assert own.orders.item() == pytest.approx(1 + 2 / np.pi * np.arctan(0.2), abs=2e-3)


@pytest.mark.parametrize("gso", ["lap", "row-adj", "magnetic"])
@pytest.mark.parametrize("kind", [JFRFT, DMPJFRFT])
def test_it_is_the_time_axis_of_a_joint_transform(kind, gso):
    edges = np.array([[0, 1, 2, 3, 0], [1, 2, 3, 4, 2]])
    shift = graphs.shift_operator(graphs.from_edge_index(edges, directed=gso == "magnetic"), gso)
    joint, x = kind(shift, 8, order=0.7, time_type="sampled"), torch.randn(3, 5, 8)
    over_graph = (GFRFT if kind is JFRFT else MPGFRFT)(shift, order=0.7)(x, dim=1)
    for order in (None, torch.tensor([0.2, 1.1, -0.6])):
        z = joint(x, order)
        expected = SampledFRFT(0.7)(over_graph, order=order)
        torch.testing.assert_close(z, expected, atol=1e-4, rtol=0)
        torch.testing.assert_close(joint.inverse(z, order).real, x, atol=1e-4, rtol=0)
    torch.testing.assert_close(joint.filter(x, lambda z: z), x, atol=1e-4, rtol=0)


def test_orders_that_do_not_fit_are_refused():
    with pytest.raises(DmpjnetError, match=r"shape \(3,\), but the axes before the steps have"):
        transform(torch.ones(2, 8), order=torch.ones(3))
    with pytest.raises(DmpjnetError, match='time_type="sampled"'):
        JFRFT(graphs.shift_operator(graphs.grid(3), "lap"), 4)(torch.ones(3, 4), 0.3)
