"""The pretrained model that `clean` uses, on networks that it has never seen."""

import numpy as np
import pytest

from benchmarks import faults as benchmark
from dmpjnet import Flag, clean
from dmpjnet.datamodules.degradations.faults import simulate
from dmpjnet.restoring.pipeline.series import fit, groups, stages
from dmpjnet.restoring.pipeline.series.state import State
from dmpjnet.restoring.rules.flags import FAULTS
from dmpjnet.restoring.thresholds.estimates import Windows
from dmpjnet.settings import Reading
from tests.samples import python, stations, write_csv

TRUTH = stations()


def rms(x):
    return np.sqrt(np.mean(x**2))


def test_an_offset_is_mended_and_a_front_that_all_share_is_not():
    shifted, front = TRUTH.copy(), TRUTH.copy()
    shifted[200:300, 4] += 3 * TRUTH[:, 4].std()
    front[200:300] += 3 * TRUTH.std(0)
    mended, left = clean(shifted), clean(front)
    assert (
        mended.flags[200:300, 4] & Flag.OFFSET != 0
    ).mean() > 0.9 and "offsets" in mended.summary
    assert rms(mended.data - TRUTH) < 0.3 * rms(shifted - TRUTH)
    assert not (left.flags & FAULTS).any() and rms(left.data - front) < 0.03 * TRUTH.std()
    assert not (clean(shifted, checkpoint="none").flags & Flag.OFFSET).any()


def test_coloured_noise_is_removed_where_the_classical_methods_cannot():
    noisy = simulate(TRUTH, ["coloured"], np.random.default_rng(1)).values
    ours, alone = (rms(clean(noisy, checkpoint=name).data - TRUTH) for name in (None, "none"))
    assert ours < 0.65 * rms(noisy - TRUTH) < alone


def test_noise_that_drowns_the_signal_is_left_to_the_classical_methods():
    noisy = TRUTH + np.random.default_rng(1).normal(0, 5 * TRUTH.std(), TRUTH.shape)
    ours, alone = (rms(clean(noisy, checkpoint=name).data - TRUTH) for name in (None, "none"))
    assert ours < 1.01 * alone


@pytest.mark.parametrize("nodes", [1, 2, 12])
def test_clean_readings_stay(nodes):
    assert rms(clean(TRUTH[:, :nodes]).data - TRUTH[:, :nodes]) < 0.02 * TRUTH.std()


@pytest.mark.slow
@pytest.mark.parametrize(("case", "most"), [("gaps", 0.6), ("white", 0.56), ("bursts", 0.5)])
def test_a_real_network_is_mended_and_its_intervals_hold(real_data, case, most):
    found = benchmark.measure(benchmark.readings("irish_wind"), case, "universal.corpus")
    assert found["left"] < most and (case == "bursts" or 0.85 <= found["covered"] <= 0.95)


def test_a_gap_longer_than_a_window_keeps_to_the_level_around_it():
    series = np.sin(np.arange(9000) / 8) + np.linspace(0, 30, 9000)
    holed = np.where((np.arange(9000) > 900) & (np.arange(9000) < 4000), np.nan, series)
    assert abs(clean(holed, only="gaps").data[2400:2500].mean() - series[2400:2500].mean()) < 2


@pytest.mark.slow
def test_restoring_does_not_import_lightning():
    write_csv("in.csv", TRUTH[:50, :3])
    program = "import sys; from dmpjnet.commands.main import main; main(sys.argv[1:]); "
    program += "print(*sys.modules)"
    assert "lightning" not in python("-c", program, "restore", "in.csv", "-o", "out.csv").split()


@pytest.fixture
def small_groups(monkeypatch):
    for name, value in (("max_ungrouped", 12), ("group", 12), ("context", 3)):
        monkeypatch.setattr(Windows, name, value)


def test_groups_gather_related_sensors_restore_each_once_and_overlap(small_groups):
    order = np.random.default_rng(0).permutation(24)
    values = np.hstack([stations(seed=1), stations(seed=2)[::-1]])[:, order]
    found = groups.groups_of(State(values, Reading()), range(24))
    assert sorted(sorted(order[list(group.targets)]) for group in found) == [
        [*range(12)],
        [*range(12, 24)],
    ]
    assert all(len(group.nodes) == 15 and group.targets < set(group.nodes) for group in found)


def test_a_network_in_groups_is_restored_alike_by_any_number_of_jobs(small_groups):
    truth = stations(200, 36)
    noisy = simulate(truth, ["white", "gaps"], np.random.default_rng(3)).values
    one, two = (clean(noisy, jobs=jobs).data for jobs in (1, 2))
    np.testing.assert_allclose(one, two, atol=1e-3)
    assert rms(one - truth) < 0.45 * truth.std(0).mean()


@pytest.fixture
def mirrored():
    """Sensors whose relation no regression shows, with gaps in them."""
    base = np.random.default_rng(4).normal(size=(1500, 1))
    truth = np.hstack([base, np.abs(base) - 1, base + 0.1 * base**2, 2 - np.abs(base)])
    return truth, np.where(np.random.default_rng(5).random(truth.shape) < 0.1, np.nan, truth)


@pytest.mark.slow
def test_fit_keeps_what_fills_better(mirrored, monkeypatch):
    monkeypatch.setattr(fit, "_MOST_DRAWS", 15)
    monkeypatch.setattr(stages, "krige", lambda _, found: found)  # or nothing is left to learn
    truth, holed = mirrored
    plain, fitted = (clean(holed, only="gaps", fit=on) for on in (False, True))
    assert "fit: kept" in fitted.summary
    assert np.abs(fitted.data - truth).mean() < 0.97 * np.abs(plain.data - truth).mean()
    np.testing.assert_array_equal(fitted.data[~np.isnan(holed)], holed[~np.isnan(holed)])


@pytest.mark.slow
def test_fit_drops_what_fills_worse_and_says_when_it_cannot_tell(mirrored, monkeypatch):
    monkeypatch.setattr(fit, "_train", lambda refiner, *_: refiner.unet.write.bias.data.add_(3))
    holed = mirrored[1]
    dropped = clean(holed, only="gaps", fit=True)
    assert "fit: not kept" in dropped.summary
    np.testing.assert_array_equal(dropped.data, clean(holed, only="gaps").data)
    assert "too few readings" in clean(holed[:100], fit=True).summary
    assert "nothing to fill" in clean(TRUTH[:100], fit=True).summary


def test_flags_that_do_not_apply_are_refused(refused):
    write_csv("in.csv", TRUTH[:50, :3])
    assert "--fit" in refused("restore in.csv -o out.csv --fit --checkpoint none")
    assert "Drop --strength" in refused("restore in.csv -o out.csv --strength 2")
    assert "Try --device cpu" in refused("restore in.csv -o out.csv --device abacus")
