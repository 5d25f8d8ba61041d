"""The stages in which the file itself decides: `judge`, `compete` and `check`."""

import numpy as np
import pytest
from scipy import ndimage, signal

from dmpjnet import Flag
from dmpjnet.formats.containers.stamps import Instants
from dmpjnet.formats.series.clock import Clock
from dmpjnet.restoring.networks.classical.window import Estimate
from dmpjnet.restoring.pipeline.series import check, judge, roles
from dmpjnet.restoring.pipeline.series.compete import compete, run_trials
from dmpjnet.restoring.pipeline.series.state import State
from dmpjnet.restoring.pipeline.series.usual_day import with_usual_day
from dmpjnet.restoring.rules import noisiness
from dmpjnet.restoring.rules.evidence import Evidence
from dmpjnet.restoring.settings import Cleaning
from tests.samples import stations

WAVE = 10 + 3 * np.sin(2 * np.pi * np.arange(1200) / 48)
NOISE = np.random.default_rng(0).normal(0, 0.5, 1200)


def started(values):
    state = State(values.reshape(len(values), -1), Cleaning())
    roles.assign_roles(state)
    return state


@pytest.mark.parametrize(
    ("sensors", "shifted", "evidence"),
    [(8, 1, Evidence.DISAGREE), (1, 1, ""), (8, 8, "")],
    ids=["others disagree", "alone", "others agree"],
)
def test_a_shifted_run_is_a_fault_only_if_related_sensors_saw_nothing(sensors, shifted, evidence):
    values = stations(400, 8)[:, :sensors]
    values[200:260, :shifted] += 12
    state = started(values)
    state.mark(0, np.arange(200, 260), Flag.OFFSET)
    judge.judge(state)
    judge.act(state, "keep", [])
    assert [(e.start, e.stop, e.evidence) for e in state.events] == [(200, 260, evidence)]
    assert (state.flags[200:260, 0] == (Flag.OFFSET if evidence else Flag.SUSPECT)).all()


def test_if_every_reading_is_odd_none_is():
    state = started(WAVE)
    state.mark(0, np.arange(1200), Flag.OFFSET)
    judge.judge(state)
    assert not state.events and not state.flags.any()


def jam(gap):
    """One sensor falls far and recovers slowly. The `gap` may hide a part of that."""
    values = stations(400, 8)
    values[180:260, 0] -= 25 * np.sin(np.linspace(0, np.pi, 80)) ** 2
    values[gap, 0] = np.nan
    state = started(values)
    state.mark(0, np.setdiff1d(np.arange(200, 240), gap), Flag.OFFSET)
    judge.judge(state)
    judge.act(state, "keep", [])
    return state


@pytest.mark.parametrize("gap", [np.arange(0), np.arange(175, 215)], ids=["seen", "half hidden"])
def test_an_event_that_builds_up_is_kept_and_no_estimate_learns_from_it(gap):
    state = jam(gap)
    assert [event.action for event in state.events] == ["keep"]
    assert np.isnan(state.readings(0)[215:240]).all()


@pytest.mark.parametrize(("jammed", "depth", "suspects"), [(6, 12, 0), (5, 12, 5), (6, 90, 6)])
def test_events_that_many_sensors_have_within_the_networks_range_are_true(jammed, depth, suspects):
    values, hump = stations(800, 8), np.sin(np.linspace(0, np.pi, 80)) ** 2
    values[:, 7] -= 15
    for node in range(jammed):
        values[100 * node + 30 :][:80, node] -= depth * hump
    state = started(values)
    for node in range(jammed):
        state.mark(node, 100 * node + np.arange(50, 90), Flag.OFFSET)
    judge.judge(state)
    assert len(state.events) == suspects == state.flags.any(0).sum()


@pytest.mark.parametrize("drawn", [0, 1])
def test_an_outage_gets_the_usual_day_unless_it_has_it(drawn):
    clock = Clock(Instants(1800.0 * np.arange(1200), True))
    down = np.arange(1200) // 48 == 12
    filled = np.where(down, 10 + drawn * (WAVE - 10), WAVE)
    result = with_usual_day(np.where(down, np.nan, WAVE), filled, down, clock)
    np.testing.assert_allclose(result[down], 10 + max(drawn, 0.75) * (WAVE - 10)[down], atol=0.3)
    np.testing.assert_array_equal(result[~down], WAVE[~down])


@pytest.mark.parametrize("model_knows", [False, True])
def test_the_usual_day_fills_a_gap_unless_the_model_does_better(model_knows):
    truth, clock = WAVE + NOISE, Clock.counting(1200)
    seen = np.where(np.arange(1200) // 40 == 12, np.nan, truth)
    guess = truth if model_knows else np.full(1200, 10.0)

    def fill(readings):
        return Estimate(np.where(np.isnan(readings), guess, readings), 0 * guess, np.zeros(()))

    trials = run_trials(seen[:, None], [0], clock, np.isnan(seen), fill)[0]
    filled = compete(seen, fill(seen), trials, clock, np.isnan(seen), others=0).values
    np.testing.assert_array_equal(filled[:480], truth[:480])
    assert np.abs(filled - (truth if model_knows else WAVE))[480:520].mean() < 0.25


def checked(readings, estimate):
    """Return the lone sensor's result, or None if its denoising was dropped."""
    state = started(readings)
    state.sensors[0].denoised, state.sensors[0].noise = True, 0.5
    state.restored, state.error = estimate[:, None].copy(), np.zeros((1200, 1))
    check.after(state, {})
    return state.restored[:, 0] if state.sensors[0].denoised else None


def test_taking_out_white_noise_is_upheld():
    np.testing.assert_allclose(checked(WAVE + NOISE, WAVE), WAVE, atol=0.05)


def test_a_denoising_that_shrinks_a_wave_or_shaves_peaks_is_dropped():
    assert checked(WAVE + NOISE / 10, 10 + 0.8 * (WAVE - 10)) is None
    peaks = WAVE + NOISE**4 * 10
    assert checked(peaks, ndimage.median_filter(peaks, 5)) is None


def test_a_denoising_that_goes_a_little_too_far_is_scaled_back():
    result = checked(WAVE + NOISE, WAVE - 0.4 * NOISE)
    assert np.std(result - WAVE) < 0.05


def test_white_noise_is_measured_and_told_from_coloured():
    assert noisiness.white_share(WAVE + NOISE) == pytest.approx(0.25 / 4.75, rel=0.15)
    assert noisiness.white_share(WAVE + signal.lfilter([1], [1, -0.8], NOISE)) == 0
    # The best two-sided prediction of AR(1) misses by the shocks' size over √(1 + a²).
    coloured = signal.lfilter([1], [1, -0.8], NOISE)
    assert noisiness.unpredictable(coloured) == pytest.approx(0.5 / np.sqrt(1.64), rel=0.07)
