import numpy as np
import pytest
import torch
from scipy import fft

from dmpjnet import create_model, graphs
from dmpjnet.models.adaptive.prior import Prior
from dmpjnet.networks.base import DataDescription
from dmpjnet.networks.shrinkage import shrink_singular_values
from dmpjnet.transforms import planes
from tests.samples import sensor_series

CLEAN = torch.tensor(sensor_series(600, 20)).float().T


def calibrated(window=48):
    network = create_model("dmpjfrft-adaptive", graphs.grid(20), window)
    with torch.no_grad():
        network.calibrate(DataDescription(None, (CLEAN, CLEAN), 1.0, [window], None))
    return network


def test_it_starts_as_the_wiener_filter_in_the_covariances_eigenbasis():
    network, y = calibrated(6), torch.randn(1, 20, 6)
    covariance = np.cov(CLEAN.double())
    vectors = np.linalg.eigh(covariance + 0.05 * np.diag(covariance.diagonal()))[1]
    level, power = CLEAN.mean(1, keepdim=True), network.log_power.detach().exp().T.numpy()
    spectrum = np.fft.fft(vectors.T @ y[0].numpy()) * power / (power + 4)
    restored = network(y + level, torch.tensor([2.0]))[0] - level
    np.testing.assert_allclose(restored.detach(), vectors @ np.fft.ifft(spectrum).real, atol=1e-3)


def test_no_training_window_was_seen_by_the_prior_that_serves_it():
    network = calibrated()
    for start in (0, 68, 69, 552):
        changed = CLEAN.clone()
        changed[:, start : start + 48] += 100
        other = calibrated()
        other.prepare_training(DataDescription(None, (changed, changed), 1.0, [48], None))
        folds = (x._fold_for(start, x.prior, x._folds) for x in (other, network))
        assert torch.equal(*(fold.level for fold in folds))


def test_the_drift_estimate_keeps_a_pattern_that_training_never_saw():
    prior = Prior(20, 12).fit(CLEAN)
    novel = 3 * torch.randn(20, 1) * torch.sin(torch.arange(240) / 9)
    noise, sigma = torch.randn(1, 20, 240), torch.ones(1, 1, 1)
    assert (prior.follow_drift(novel + noise, sigma) - novel).std() < 0.25 * novel.std()
    assert prior.follow_drift(noise, sigma).std() < 0.4


@pytest.mark.parametrize(("nodes", "by_factors"), [(30, False), (90, True)])
@pytest.mark.parametrize("sigma", [1e-3, 2.0])
def test_the_drift_estimate_is_its_formula_in_either_form(nodes, by_factors, sigma):
    clean = torch.tensor(sensor_series(40, nodes)).float().T
    clean[3] = 1  # a constant sensor has no variance to load
    prior = Prior(nodes, 6)
    prior.load_state_dict(Prior(nodes, 6).fit(clean).state_dict())
    assert (prior.band_factors is not None) == by_factors
    y = torch.randn(2, nodes, 64) + 9 * torch.randn(2, nodes, 1) * torch.randn(64)
    known = fft.dct((clean - clean.mean(1, keepdim=True)).double().numpy(), norm="ortho")
    for noisy, actual in zip(y, prior.follow_drift(y, torch.full((2, 1, 1), sigma)), strict=True):
        parts = np.split(fft.dct(noisy.double().numpy() / sigma, norm="ortho"), [2, 5, 16], 1)
        for index, (low, high) in enumerate([(0, 2), (0, 4), (2, 14), (7, 40)]):
            covariance = known[:, low:high] @ known[:, low:high].T / (high - low)
            covariance += 0.05 * np.diag(covariance.diagonal())
            root = np.linalg.cholesky(covariance / sigma**2 + np.eye(nodes))
            white = np.linalg.solve(root, parts[index])
            rest = white - shrink_singular_values(torch.tensor(white)).numpy()
            parts[index] -= np.linalg.solve(root.T, rest)
        expected = sigma * fft.idct(np.hstack(parts), norm="ortho")
        np.testing.assert_allclose(actual, expected, atol=1e-3)


def test_coupling_projects_onto_a_travelling_wave():
    wave = torch.sin(2 * torch.pi * (torch.arange(480.0) / 12 + torch.rand(6, 1))) * 30
    prior = Prior(6, 12).fit(wave)
    spectrum = planes.from_complex(prior.transform(wave[:, :12]).mT).detach()[None, None]
    noise = torch.randn(1, 400, *spectrum.shape[2:]) / 2**0.5
    errors = prior.couple(spectrum + noise, torch.ones(1, 1, 1, 1)) - spectrum
    # One complex amplitude at each of two frequencies is left; a diagonal filter would leave four.
    assert errors.square().sum((2, 3, 4)).mean().item() == pytest.approx(2, rel=0.2)


def test_singular_values_shrink_as_gavish_and_donoho_say():
    y = torch.zeros(100, 100)
    y[0, 0], y[1, 1] = 25, 19  # 2.5 and 1.9 times √n; the square case keeps √(y² − 4) above 2
    assert shrink_singular_values(y).diagonal()[:2].tolist() == pytest.approx([15, 0])
