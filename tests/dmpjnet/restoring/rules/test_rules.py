"""Each screening rule by itself, on one sensor's readings."""

import numpy as np
import pytest

from dmpjnet.formats.columns import codes, kinds, runs
from dmpjnet.restoring.rules import faults, spikes

STEPS = np.arange(600)


def wave(*changes):
    """A noisy daily wave around 20, with each (index, value) of `changes` put in."""
    x = 20 + 5 * np.sin(2 * np.pi * STEPS / 48) + np.random.default_rng(0).normal(0, 0.2, 600)
    for index, value in changes:
        x[index] = value
    return x


def spikes_in(x):
    return [(spike.start, spike.stop) for spike in spikes.find_spikes(x)[0]]


@pytest.mark.parametrize("rule", [faults.dropouts, faults.stuck_runs, spikes_in, codes.find_codes])
def test_no_rule_finds_anything_in_true_readings(rule):
    assert not rule(wave())


def test_a_dropout_is_a_sudden_run_of_zeros():
    assert faults.dropouts(wave((slice(100, 110), 0), (300, 0))) == [(100, 110), (300, 301)]


def test_zeros_that_are_reached_gently_or_come_every_night_are_no_dropout():
    assert faults.dropouts(np.maximum(wave() - 15.5, 0)) == []
    assert faults.dropouts(wave((STEPS % 48 < 8, 0))) == []


def test_a_very_long_run_of_zeros_may_be_a_shutdown():
    assert faults.dropouts(wave((slice(100, 380), 0))) == [(100, 380)]
    assert faults.dropouts(wave((slice(100, 400), 0))) == []


def test_a_stuck_run_is_found_without_its_first_reading_which_is_true():
    assert faults.stuck_runs(wave((slice(100, 130), wave()[100]))) == [(101, 130)]
    assert faults.stuck_runs(wave((slice(100, 110), wave()[100]))) == []


def test_a_ceiling_a_set_point_and_coarse_readings_are_not_stuck():
    assert faults.stuck_runs(np.minimum(wave(), 22)) == []
    assert faults.stuck_runs(wave((STEPS % 150 > 125, 21.0))) == []
    assert faults.stuck_runs(np.round(20 + 5 * np.sin(STEPS / 60))) == []


def test_spikes_and_bursts_are_found_and_only_the_wildest_is_absurd():
    found, disturbed = spikes.find_spikes(wave((100, 45), (slice(300, 303), -10), (500, 900)))
    assert found == [(100, 101, False), (300, 303, False), (500, 501, True)]
    assert disturbed[99:102].all() and not disturbed[110:290].any()


def test_a_flood_a_lasting_step_and_showers_are_no_spikes():
    flood = 40 * np.exp(-(((STEPS - 300) / 6) ** 2))
    random = np.random.default_rng(1)
    rain = random.exponential(3, 600) * (random.random(600) < 0.2)
    for x in (wave() + flood, wave() + 30 * (STEPS > 300), rain):
        assert spikes_in(x) == []


def test_a_spike_is_shared_if_chance_would_not_gather_so_many_sensors():
    assert spikes.is_shared(2, others=3, rate=0.5)
    assert spikes.is_shared(10, others=100, rate=0.001)
    assert not spikes.is_shared(10, others=100, rate=0.1)
    assert not spikes.is_shared(0, others=0, rate=0)


@pytest.mark.parametrize("day", [24, None])
def test_a_spike_at_one_time_of_day_is_a_habit_and_a_stray_one_is_not(day):
    daily = [spikes.Spike(start, start + 1, False) for start in range(7, 600, 24)]
    assert spikes.habits([*daily, spikes.Spike(18, 19, False)], 600, day) == set(daily)


def test_a_meters_peak_and_dip_are_faults_and_its_reset_is_not():
    meter = 100.0 + STEPS
    meter[100], meter[200:204], meter[400:] = 9000, 3, STEPS[:200]
    assert faults.meter_faults(meter) == [(100, 101), (200, 204)]


def test_a_code_lies_outside_the_readings_and_a_real_99_does_not():
    assert codes.find_codes(wave((slice(5, 50, 9), -9999), (70, 9.97e36))) == {-9999, 9.97e36}
    assert codes.find_codes(np.round(wave() + 75)) == set()


def test_each_kind_is_told_from_its_readings():
    random = np.random.default_rng(0)
    rain = random.exponential(3, 600) * (random.random(600) < 0.2)
    amounts = {"continuous": wave(), "count": random.poisson(6.0, 600), "intermittent": rain}
    assert [kinds.kind_of_amount(x) for x in amounts.values()] == list(amounts)
    assert kinds.is_cumulative(wave().cumsum()) and not kinds.is_cumulative(wave())
    heading = random.normal(0, 25, 600).cumsum() % 360
    assert kinds.is_angle(heading, "x") and not kinds.is_angle(14 * wave(), "x")
    assert kinds.is_label(STEPS % 24.0, "x") and not kinds.is_label(wave().round(), "x")


def test_runs_and_their_sums():
    mask = np.array([1, 1, 0, 1, 0, 0, 1, 1, 1], bool)
    assert runs.runs_of(mask) == [(0, 2), (3, 4), (6, 9)]
    assert runs.run_sums(mask).tolist() == [2, 2, 0, 1, 0, 0, 3, 3, 3]
    assert runs.run_sums(mask, np.arange(9.0)).tolist() == [1, 1, 0, 3, 0, 0, 21, 21, 21]


@pytest.mark.parametrize("length", [1, 2, 600])
def test_quantiles_are_numpys(length):
    x, shares = wave()[:length], [0, 0.013, 0.5, 0.8, 1]
    np.testing.assert_allclose(runs.quantiles(x, shares), np.quantile(x, shares))
