from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from scipy.linalg import block_diag

from dmpjnet import DMPJFRFT, GFT, MPGFRFT, DmpjnetError, graphs
from dmpjnet.settings import SHIFTS
from dmpjnet.transforms import decompose
from tests.samples import random_graph

AWKWARD = {
    "grid": graphs.grid(16, 16),
    "disconnected": block_diag(random_graph(5), random_graph(5)),
    "isolated node": block_diag(random_graph(6), [[0]]),
    "no edges": np.zeros((4, 4)),
    "one node": np.zeros((1, 1)),
    "complete": 1 - np.eye(6),
}


@pytest.mark.parametrize("gso", SHIFTS)
@pytest.mark.parametrize("name", AWKWARD)
def test_awkward_graphs_have_an_exact_transform(name, gso):
    shift = graphs.shift_operator(AWKWARD[name], gso)
    fourier = GFT(shift).double().matrix().numpy()
    diagonal = np.diag(np.sort(np.linalg.eigvals(shift).real))
    np.testing.assert_allclose(fourier @ shift, diagonal @ fourier, atol=1e-9)
    transform, x = DMPJFRFT(shift, 3).double(), torch.randn(len(shift), 3, dtype=torch.float64)
    np.testing.assert_allclose(transform.inverse(transform(x)).real.detach(), x, atol=1e-9)


def test_the_transform_does_not_depend_on_lapacks_choices(monkeypatch):
    shift = graphs.shift_operator(graphs.grid(6, 6), "lap")
    expected = DMPJFRFT(shift, 2).double().matrix()
    eigh, order = np.linalg.eigh, np.random.default_rng(0).permutation

    def another_build(matrix):
        shuffle = order(len(matrix))
        values, vectors = eigh(matrix[np.ix_(shuffle, shuffle)])
        return values, -vectors[np.argsort(shuffle)]

    monkeypatch.setattr(np.linalg, "eigh", another_build)
    monkeypatch.setattr(decompose, "_remembered", decompose._remembered.__wrapped__)
    torch.testing.assert_close(DMPJFRFT(shift, 2).double().matrix(), expected, atol=1e-9, rtol=0)


def test_an_eigenvalue_at_minus_one_takes_the_angle_plus_pi():
    angles = decompose.decompose_gft(np.diag([2.0, 1.0])).angles  # the GFT swaps the two nodes
    assert sorted(angles) == [0, np.pi]


def test_a_directed_shift_is_refused():
    with pytest.raises(DmpjnetError, match=r"directed.*shift_operator"):
        GFT(np.roll(np.eye(4), 1, 0))


def test_an_ill_conditioned_type_two_is_refused_with_the_way_out():
    with pytest.raises(DmpjnetError, match=r"ill-conditioned.*dmpjfrft-i-i"):
        MPGFRFT(np.diag([1.0, 2.0, 3.0]), "II")  # the GFT is the identity: all eigenvalues are 1


def test_large_bases_are_computed_once_and_survive_damage(monkeypatch, tmp_path):
    monkeypatch.setenv("DMPJNET_CACHE", str(tmp_path))
    monkeypatch.setattr(decompose, "CACHE_FROM_NODES", 5)
    calls, compute = [], decompose.decompose_afresh
    monkeypatch.setattr(decompose, "decompose_afresh", lambda s: calls.append(1) or compute(s))
    shift = graphs.shift_operator(random_graph(30))
    with ThreadPoolExecutor(4) as pool:
        results = list(pool.map(decompose.decompose_gft, [shift] * 4))
    assert len(calls) == 1
    (entry,) = tmp_path.glob("bases/*.npz")
    entry.write_bytes(entry.read_bytes()[:100])
    for result in (*results, decompose.decompose_gft(shift)):
        np.testing.assert_array_equal(result.vectors, compute(shift).vectors)
    decompose.decompose_gft(2 * shift)
    assert len(calls) == 3
