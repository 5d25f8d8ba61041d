"""Each stage of the series pipeline by itself, and what switching it off does."""

import numpy as np
import pytest
import torch

import dmpjnet
from benchmarks.switches import SERIES, without
from dmpjnet import Flag
from dmpjnet.datamodules.degradations.faults import simulate
from dmpjnet.restoring.networks.classical import sure
from dmpjnet.restoring.networks.classical.window import Estimate, Window
from dmpjnet.restoring.pipeline.series import roles, stages
from dmpjnet.restoring.pipeline.series.constrain import constrain
from dmpjnet.restoring.pipeline.series.detect import detect
from dmpjnet.restoring.pipeline.series.kriging import krige
from dmpjnet.restoring.pipeline.series.refine import refine
from dmpjnet.restoring.pipeline.series.screen import screen
from dmpjnet.restoring.pipeline.series.settle import settle
from dmpjnet.restoring.pipeline.series.simple_fills import simple_fills
from dmpjnet.restoring.pipeline.series.state import State
from dmpjnet.restoring.settings import Cleaning
from tests.samples import stations

TRUTH = stations(400, 8)
UNKNOWN = np.full(8, np.nan)


@pytest.fixture(scope="module")
def network():
    return dmpjnet.load_pretrained("universal.corpus").network


def rms(x):
    return np.sqrt(np.mean(x**2))


def changed(*changes, base=TRUTH):
    x = base.copy()
    for index, value in changes:
        x[index] = value
    return x


def started(values, **settings):
    state = State(values, Cleaning.named(settings))
    roles.assign_roles(state)
    return state


def flagged(state):
    return {(step, node): state.flags[step, node] for step, node in np.argwhere(state.flags)}


def test_codes_flags_what_stands_for_no_reading_or_only_what_the_user_names():
    values = changed(((5, 0), -9999), ((6, 1), 17.0), ((7, 2), np.nan))
    found, given = State(values, Cleaning()), State(values, Cleaning.named({"missing": [17]}))
    roles.flag_codes(found)
    roles.flag_codes(given)
    assert flagged(found) == {(5, 0): Flag.CODE, (7, 2): Flag.GAP}
    assert flagged(given) == {(6, 1): Flag.CODE, (7, 2): Flag.GAP}


def test_roles_names_each_kind_obeys_the_user_and_flags_what_is_out_of_bounds():
    counts = np.random.default_rng(0).poisson(5.0, 400)
    reading = changed(((9, 0), 70))[:, 0]
    values = np.stack([reading, reading.cumsum(), counts, counts, reading * np.nan], 1)
    state = started(values, kind={"3": "label"}, bounds={"0": (None, 50)})
    found = [sensor.kind for sensor in state.sensors]
    assert found == ["continuous", "cumulative", "count", "label", "empty"]
    assert np.flatnonzero(state.flags[:, 0] == Flag.BOUNDS).tolist() == [9]


def test_screen_flags_each_fault_by_name_and_suspects_a_spike_that_all_share():
    values = changed(((50, 0), 60), ((slice(100, 103), 1), 0), ((slice(200, 230), 2), 15))
    values[300] += 40
    screen(state := started(values))
    expected = {(50, 0): Flag.SPIKE} | {(step, 1): Flag.DROPOUT for step in range(100, 103)}
    expected |= {(300, node): Flag.SPIKE | Flag.SUSPECT for node in range(8)}
    assert flagged(state) == expected | {(step, 2): Flag.STUCK for step in range(201, 230)}


def test_detect_flags_an_offset_that_no_rule_sees_unless_it_is_excused(network):
    values = changed(((slice(200, 260), 4), TRUTH[200:260, 4] + 3 * TRUTH[:, 4].std()))
    state, excused = started(values), started(values)
    screen(state)
    assert not state.flags.any()
    excused.sensors[4].excused.append((200, 260))
    detect(state, network.detector)
    detect(excused, network.detector)
    assert flagged(state) == {(step, 4): Flag.OFFSET for step in range(200, 260)}
    assert not excused.flags.any()


def test_fill_beats_a_straight_line_and_keeps_the_readings():
    window = Window(changed(((slice(100, 130), 3), np.nan)).T, np.zeros(8))
    filled, line = (window.unscaled(x).values.T for x in (window.filled, window.interpolated))
    np.testing.assert_allclose(line[99:131, 3], np.linspace(*TRUTH[[99, 130], 3], 32))
    np.testing.assert_allclose(filled[window.known.T], TRUTH[window.known.T])
    assert rms(filled - TRUTH) < 0.3 * rms(line - TRUTH)


def test_denoise_finds_the_level_and_leaves_a_sensor_that_is_exact():
    noisy = TRUTH + np.random.default_rng(0).normal(0, 1, TRUTH.shape)
    window = Window(noisy.T, changed((0, 0), base=UNKNOWN))
    found = window.unscaled(sure.denoise(window, window.filled))
    np.testing.assert_allclose(found.sigma, [0, *[1] * 7], rtol=0.15)
    np.testing.assert_allclose(found.values[0], noisy[:, 0])
    assert rms((found.values.T - TRUTH)[:, 1:]) < 0.45


def test_denoise_leaves_negligible_noise_in_unless_its_level_was_given():
    noisy = (TRUTH + np.random.default_rng(0).normal(0, 0.05, TRUTH.shape)).T
    for sigma, left in ((np.nan, True), (0.05, False)):
        window = Window(noisy, np.full(8, sigma))
        found = sure.denoise(window, window.filled, negligible=0.1)
        assert np.array_equal(found.values, window.x) == left


def test_refine_removes_coloured_noise_that_denoise_leaves(network):
    window = Window(simulate(TRUTH, ["coloured"], np.random.default_rng(1)).values.T, UNKNOWN)
    first = sure.denoise(window, window.filled)
    estimates = first, refine(window, first, network.refiner)
    before, after = (rms(window.unscaled(x).values.T - TRUTH) for x in estimates)
    assert after < 0.8 * before


def test_krige_learns_how_a_sensor_departs_from_its_neighbour_by_the_hour():
    driver, own = np.random.default_rng(0).normal(size=(2, 500))
    truth = np.stack([driver + own / 10 + np.sin(2 * np.pi * np.arange(500) / 24), driver])
    errors = []
    for day in (None, 24):
        window = Window(changed(((0, slice(200, 296)), np.nan), base=truth), np.zeros(2), day=day)
        first = Estimate(np.nan_to_num(window.x), 1.0 * ~window.known, np.zeros(2))
        errors.append(rms((window.unscaled(krige(window, first)).values - truth)[~window.known]))
    assert errors[1] < 0.6 * errors[0]


def test_krige_finds_a_relation_that_is_not_linear_and_moves_nothing_else():
    random = np.random.default_rng(0)
    driver = random.normal(size=500)
    truth = np.stack([np.abs(driver), driver, driver + 0.1 * random.normal(size=500)])
    window = Window(changed(((0, slice(200, 240)), np.nan), base=truth), np.zeros(3))
    first, gap = Estimate(np.nan_to_num(window.x), 1.0 * ~window.known, np.zeros(3)), ~window.known
    with torch.inference_mode():
        better = krige(window, first)
    before, after = (rms((window.unscaled(x).values - truth)[gap]) for x in (first, better))
    assert after < 0.4 * before
    np.testing.assert_array_equal(better.values[~gap], window.x[~gap])
    certain = krige(window, first._replace(variance=first.variance / 10_000))
    assert np.abs(certain.values - first.values).max() <= 0.03
    drowned = krige(window, first._replace(sigma=np.full(3, 2.0)))
    np.testing.assert_array_equal(drowned.values, first.values)


def test_constrain_keeps_counts_whole_meters_rising_and_values_in_range():
    counts, meter = np.random.default_rng(0).poisson(5.0, 400), 10 + np.arange(400.0)
    values = changed((slice(100, 102), np.nan), base=np.stack([counts, meter, TRUTH[:, 0]], 1))
    state = started(values, bounds={"2": (None, 26)})
    state.restored = changed((100, [2.6, 50, 1e3]), (101, [-3, 500, 15]), base=values)
    constrain(state)
    assert state.restored[100:102].tolist() == [[3, 109, 26], [0, 112, 15]]


def test_settle_fills_short_gaps_empties_long_faults_and_keeps_true_readings():
    state = started(changed(((5, 0), np.nan))[:, :1])
    state.mark(0, np.arange(20, 30), Flag.STUCK)
    state.restored, state.error = np.full((400, 1), 7.0), np.full((400, 1), 0.1)
    settle(state, max_gap=3)
    expected = changed(((5, 0), 7), ((slice(20, 30), 0), np.nan))[:, :1]
    np.testing.assert_array_equal(state.restored, expected)
    assert np.flatnonzero(state.changed).tolist() == [5, *range(20, 30)]
    assert (state.flags[5, 0], state.flags[20, 0]) == (Flag.GAP, Flag.STUCK | Flag.UNFILLED)
    np.testing.assert_array_equal(state.error[[4, 5, 20], 0], [0, 0.1, np.nan])


@pytest.fixture(scope="module")
def run_without(network):
    """Restore a series that gives every stage something to do."""
    random = np.random.default_rng(0)
    values = TRUTH + random.normal(0, 0.3, TRUTH.shape)
    values[:, 7] = random.poisson(5, 400)
    values[20, 0], values[50, 1], values[100:130, [2, 7]] = -9999, 60, np.nan
    values[200:260, 4] += 12

    def call(*skip):
        plan = stages.Plan(Cleaning(), network.detector, network.refiner)
        with without(skip, SERIES):
            return stages.run(State(values, Cleaning()), plan)

    return call


@pytest.mark.parametrize(
    ("skip", "lost"),
    [(["codes"], Flag.CODE), (["screen", "detect"], Flag.SPIKE), (["detect"], Flag.OFFSET),
     (["denoise"], Flag.NOISE)],
)  # fmt: skip
def test_a_flag_goes_with_the_stage_that_sets_it(run_without, skip, lost):
    assert (run_without().flags & lost).any() and not (run_without(*skip).flags & lost).any()


def test_without_roles_or_constrain_a_count_is_filled_with_fractions(run_without):
    for skip, whole in (([], True), (["roles"], False), (["constrain"], False)):
        assert (run_without(*skip).restored[:, 7] % 1 == 0).all() == whole


@pytest.mark.parametrize("stage", ["fill", "refine", "krige"])
def test_each_estimating_stage_has_a_say_in_a_gap(run_without, stage):
    gap = slice(100, 130), 2
    assert rms(run_without(stage).restored[gap] - run_without().restored[gap]) > 0.01


def test_every_switch_of_the_benchmark_finds_its_stage(run_without):
    assert not run_without(*SERIES).events


def test_a_trial_that_hides_all_but_one_reading_still_has_every_simple_fill():
    x, times, at = np.array([1, np.nan, 3, np.nan, 2]), np.arange(5.0), np.array([1, 3])
    lone = simple_fills(np.where(x == 3, x, np.nan), times, [], at)[0]
    np.testing.assert_allclose(lone, np.full_like(simple_fills(x, times, [], at)[0], 3))
