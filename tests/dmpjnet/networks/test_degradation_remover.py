"""`dmpjfrft-adaptive` learns what the damage is, and removes it as that."""

from pathlib import Path

import lightning as L
import numpy as np
import pytest
import torch
from scipy.signal import lfilter

import dmpjnet
from dmpjnet import SeriesDataModule, SeriesRestorer
from dmpjnet.datamodules.degradations import interference
from dmpjnet.models import checkpoint
from dmpjnet.models.adaptive.degradation import solving, sweeps
from dmpjnet.networks.shrinkage import cosines

STEPS, NODES, WINDOW = 1500, 24, 96
RING = np.roll(np.eye(NODES), 1, 0) + np.roll(np.eye(NODES), -1, 0)


def autoregression(memory, shape, seed):
    shocks = np.random.default_rng(seed).standard_normal(shape)
    return lfilter([np.sqrt(1 - memory**2)], [1, -memory], shocks, axis=0)


CLEAN = autoregression(0.97, (STEPS, 3), 0) @ np.random.default_rng(1).normal(size=(3, NODES))
CLEAN += 0.1 * autoregression(0.8, CLEAN.shape, 2)
WHITE = np.random.default_rng(3).standard_normal(CLEAN.shape)


def prepared(options=None, clean=CLEAN, **damage):
    data = SeriesDataModule(clean, RING, **{"window": WINDOW} | damage)
    return SeriesRestorer(options=options).prepare(data).eval(), data


def error(options=None, **damage):
    model, data = prepared(options, **damage)
    return model.validate_on(data)["mse"]


def parts(model):
    """The kinds of damage that a model found."""
    names = "gain", "modes", "has_sweeps", "detector", "mender", "scales", "patterns", "spectrum"
    stored = {part for key in model.network.damage.state_dict() for part in key.split(".")}
    return stored & set(names)


def test_the_solver_gives_the_gaussian_estimate():
    torch.manual_seed(0)
    y, basis = torch.randn(1, 3, 8).double(), torch.linalg.qr(torch.randn(3, 3).double())[0]
    precision = solving.Precision(cosines(y), [(slice(0, 8), basis)], torch.rand_like(y) + 0.5)
    waves, modes = torch.randn(1, 2, 8).double(), torch.randn(2, 3, 8).double()
    gaps, variances = (torch.rand_like(y) < 0.3).double(), torch.tensor([[2.0, 0.5]]).double()
    terms = [
        solving.in_cells(gaps, precision),
        solving.in_waves(waves, variances, precision),
        solving.in_modes(modes, variances[None], precision),
    ]
    joint = torch.kron(basis.contiguous(), cosines(y).contiguous())
    signal = joint / precision.weights.flatten() @ joint.T
    damage = (
        1e8 * gaps.flatten().diag()
        + torch.kron(torch.eye(3), waves[0].T * variances @ waves[0])
        + modes.flatten(1).T * variances @ modes.flatten(1)
    )
    expected = damage @ torch.linalg.solve(signal + damage, y.flatten())
    found = solving.most_probable(y, precision, terms)
    torch.testing.assert_close(found.flatten(), expected, atol=0.02, rtol=0)


def test_the_search_finds_each_sweeps_rate_and_ends():
    torch.manual_seed(0)
    steps, x = torch.arange(200.0), torch.randn(2, 40, 200)
    true = [(0.05, 8e-4, 30, 200), (0.22, -5e-4, 0, 120)]
    for first, rate, start, stop in true:
        phases = 2 * torch.pi * steps * (first + rate / 2 * steps) + 7 * torch.rand(40, 1)
        x[0, :, start:stop] += 3 * phases.cos()[:, start:stop]
    found, energies = sweeps.find(x)
    assert energies[0, 2:].sum() < 0.01 * energies[0, 1] and not energies[1].any()
    for place, (_, rate, start, stop) in enumerate(true):
        signed = found.rate[0, place] * found.frequency[0, place].sign()
        assert signed == pytest.approx(rate, abs=1e-5)
        assert (found.start[0, place], found.stop[0, place]) == (start, stop)


@pytest.mark.parametrize("kind", ["sweeps", "fronts"])
def test_random_interference_has_a_power_of_one_at_every_step_of_a_window(kind):
    random = np.random.default_rng(0)
    drawn = np.stack([interference.KINDS[kind](RING)(60, random) for _ in range(400)])
    power = np.square(drawn).reshape(400, 3, -1).mean((0, 2))
    np.testing.assert_allclose(power, 1, rtol=0.15)


def test_one_to_three_tones_sound_at_each_step():
    tones = interference.tones(5000, np.random.default_rng(0))
    counts = {sum(step in tone.steps for tone in tones) for step in range(5000)}
    assert counts == {1, 2, 3}


def test_white_noise_that_is_recorded_is_found_to_be_just_that():
    assert parts(prepared(noisy=CLEAN + WHITE)[0]) == set()


def test_sweeps_cost_little_and_the_orders_are_why():
    absent, searched = error(sigma=3 * 0.1**0.5), error(sigma=3, interference="sweeps")
    assert searched < 2.5 * absent  # slow tones hide part of this signal, even if they are known
    assert error({"search_orders": False}, sigma=3, interference="sweeps") > 1.5 * searched


COLOURED = autoregression(-0.7, CLEAN.shape, 4) * np.geomspace(0.3, 3, NODES)
SHARED = 0.5 * WHITE + 3 * WHITE[::-1, :1]
CASES = {
    "sweeps": ({"sigma": 3, "interference": "sweeps"}, {"has_sweeps"}),
    "moving": ({"sigma": 3, "interference": "moving", "window": 24}, {"modes"}),
    "coloured": ({"noisy": CLEAN + COLOURED}, {"scales", "spectrum"}),
    "shared": ({"noisy": CLEAN + SHARED}, {"patterns"}),
    "miscalibrated": ({"noisy": CLEAN * 0.6 + np.arange(NODES) / 9 + 0.1 * WHITE}, {"gain"}),
    "faults": ({"faults": "stuck,bursts"}, {"detector", "mender"}),
    "hidden": ({"hide": "runs:0.3:20"}, {"mender"}),
}


@pytest.mark.parametrize("case", CASES)
def test_each_kind_of_damage_is_recognised_removed_and_stored(case):
    damage, kinds = CASES[case]
    model, data = prepared(**damage)
    assert parts(model) == kinds
    assert model.validate_on(data)["mse"] < 0.7 * error({"learn_damage": False}, **damage)
    checkpoint.save(model.header, model.state_dict(), Path("stored.ckpt"))
    loaded, noisy = dmpjnet.load_pretrained("stored.ckpt"), data.items("test")[0]()["noisy"]
    with torch.no_grad():
        assert torch.equal(loaded(noisy), model(noisy))
        for length in (1, 7):
            assert loaded(noisy[:length]).isfinite().all()


def test_a_run_that_subtracts_damage_is_a_third_as_long_unless_its_length_is_given():
    white, (model, data) = prepared(sigma=1)[0], prepared(hide="point:0.3")
    assert model.card.run.epochs == np.ceil(white.card.run.epochs / 3) > 1
    assert model.prepare(data, epochs=9).card.run.epochs == 9


def test_a_gain_with_no_noise_is_undone_at_the_peaks_too():
    skewed = np.exp(CLEAN / 3)
    model, data = prepared(clean=skewed, noisy=0.7 * skewed + 1)
    item = data.items("test")[0]()
    assert parts(model) == {"gain"}
    torch.testing.assert_close(model(item["noisy"]), item["clean"], atol=0.01, rtol=0)


def test_a_model_that_never_met_gaps_fills_them_beside_sweeps():
    model, data = prepared(sigma=3, interference="sweeps")
    item = data.items("test")[0]()
    gaps = torch.rand(item["noisy"].shape) < 0.05
    with torch.no_grad():
        errors = (model(item["noisy"].masked_fill(gaps, torch.nan)) - item["clean"]).square()
    assert errors[gaps].mean() < 1.5 * errors[~gaps].mean()


def test_a_sensor_that_truly_rests_at_zero_is_not_taken_for_stuck():
    resting = 10 + CLEAN
    for start in range(50, STEPS - 40, 70):
        resting[start : start + 40, start % NODES] = 0
    model, data = prepared(clean=resting, faults="stuck")
    item = data.items("test")[0]()
    with torch.no_grad():
        errors = (model(item["noisy"]) - item["clean"]).abs()
    assert errors[item["noisy"] == 0].mean() < 1  # mending them would give 10


def test_restoring_leaves_trusted_readings_to_the_digit():
    model, given = prepared(faults="stuck,bursts")[0], (20 + CLEAN[:300]).round(2) - 20
    assert np.mean(dmpjnet.restore(given, model) == given) > 0.9


def test_fine_tuning_on_other_damage_says_that_it_is_not_learned(run, series_csv):
    flags = f"train --data {series_csv} --window 24 --epochs 1 --trainer.max_steps 1"
    run(f"{flags} --out first")
    assert "keeps the kinds" not in run(f"{flags} --init first --out same")
    assert "keeps the kinds" in run(f"{flags} --init first --faults coloured --out other")


def test_what_bridges_a_gap_has_no_say():
    network = prepared(hide="point:0.3")[0].network
    y, mask = torch.tensor(CLEAN[:WINDOW].T[None]).float(), torch.rand(1, NODES, WINDOW) > 0.3
    with torch.no_grad():
        first, second = (network(y.where(mask, x), torch.ones(1), mask) for x in (0.0, 1.0))
    torch.testing.assert_close(first, second, atol=0.05, rtol=0)
    assert torch.equal(first[mask], y[mask])


def test_a_model_that_only_fills_gaps_trains_every_parameter_that_asks_for_it():
    model, data = prepared(hide="point:0.3")
    L.Trainer(max_steps=2, logger=False, enable_checkpointing=False).fit(model, data)
    model.loss(data.training_batch(model.batching, 0, 0))["loss"].backward()
    assert all(p.grad is not None for p in model.parameters() if p.requires_grad)


def test_the_wiener_filter_is_told_the_colour_of_the_noise():
    def wiener_error(noise):
        data = SeriesDataModule(CLEAN, RING, noisy=CLEAN + noise, window=24)
        return SeriesRestorer("wiener").prepare(data).validate_on(data)["mse"]

    assert wiener_error(autoregression(-0.9, CLEAN.shape, 5)) < wiener_error(WHITE) / 2
