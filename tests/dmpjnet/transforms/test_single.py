import numpy as np
import pytest
import torch
from scipy.linalg import fractional_matrix_power
from torch_frft.dfrft_module import dfrftmtx

from dmpjnet import DFRFT, GFRFT, GFT, MPDFRFT, MPGFRFT, graphs
from dmpjnet.settings import SHIFTS
from tests import literal
from tests.samples import random_graph

SHIFT = graphs.shift_operator(random_graph(8), "lap")


@pytest.mark.parametrize("gso", SHIFTS)
def test_the_gft_diagonalises_the_shift_in_ascending_order(gso):
    shift = graphs.shift_operator(random_graph(9), gso)
    fourier = GFT(shift).double().matrix().numpy()
    expected = np.diag(np.sort(np.linalg.eigvals(shift).real))
    np.testing.assert_allclose(fourier @ shift @ np.linalg.inv(fourier), expected, atol=1e-10)
    np.testing.assert_allclose(np.linalg.norm(np.linalg.inv(fourier), axis=0), 1)


def test_the_gfrft_is_scipys_matrix_power():
    # SciPy leaves the side of the branch cut to rounding, so take a GFT with no eigenvalue at −1.
    shifts = (graphs.shift_operator(random_graph(8, seed), "adj") for seed in range(20))
    shift = next(s for s in shifts if torch.det(GFT(s).matrix()) > 0)
    expected = fractional_matrix_power(GFT(shift).double().matrix().numpy(), 0.375)
    np.testing.assert_allclose(GFRFT(shift, 0.375).double().matrix().detach(), expected, atol=1e-9)


@pytest.mark.parametrize("length", [3, 4, 5, 6, 10, 16, 31])
@pytest.mark.parametrize("order", [0.3, 1.0, -1.7])
def test_the_dfrft_matches_torch_frft(length, order):
    torch.testing.assert_close(
        DFRFT(length, order).matrix(), dfrftmtx(length, order), atol=1e-4, rtol=0
    )


@pytest.mark.parametrize("length", [1, 2, 3, 8, 60])
def test_order_one_is_the_fft(length):
    x = torch.randn(2, length, dtype=torch.float64)
    torch.testing.assert_close(DFRFT(length, 1).double()(x), torch.fft.fft(x, norm="ortho"))


@pytest.mark.parametrize("kind", ["I", "II"])
def test_multiple_parameter_transforms_match_the_literal_formulas(kind):
    orders = torch.rand(8)
    graph, time = MPGFRFT(SHIFT, kind, orders).double(), MPDFRFT(8, kind, orders).double()
    fourier, angles = GFT(SHIFT).double().matrix().numpy(), graph.basis.angles.value.numpy()
    exact = orders.double().numpy()
    expected = literal.mpgfrft(fourier, angles, exact, kind)
    np.testing.assert_allclose(graph.matrix().detach(), expected, atol=1e-9)
    np.testing.assert_allclose(time.matrix().detach(), literal.mpdfrft(exact, kind), atol=1e-9)


@pytest.mark.parametrize("columns", [2, 20])
@pytest.mark.parametrize(
    "transform",
    [GFRFT(SHIFT), MPGFRFT(SHIFT), MPGFRFT(SHIFT, "II"), DFRFT(8), MPDFRFT(8), MPDFRFT(8, "II")],
    ids=lambda transform: type(transform).__name__,
)
def test_along_any_axis_with_an_inverse_and_gradients(transform, columns):
    transform = transform.double()
    x = torch.randn(8, columns, dtype=torch.complex128)
    torch.testing.assert_close(transform(x, dim=0), transform.matrix() @ x)
    torch.testing.assert_close(transform.inverse(transform(x, dim=0), dim=0), x)
    assert torch.autograd.gradcheck(lambda _: transform(x, dim=0), transform.orders, fast_mode=True)
