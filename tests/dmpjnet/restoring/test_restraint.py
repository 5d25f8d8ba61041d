"""Every change earns its place: true readings stay, and fills claim no more than is known."""

import numpy as np
import pandas as pd
import pytest

from dmpjnet import Flag, clean
from dmpjnet.restoring.rules.flags import FAULTS
from tests.samples import stations, timed, wander

RULES = {"only": "gaps,faults", "checkpoint": "none"}  # the networks add nothing here but time


@pytest.fixture
def random():
    return np.random.default_rng(0)


@pytest.mark.parametrize("floor", [-5, -20.5, -500])
@pytest.mark.parametrize("only", ["gaps", "gaps,faults"])
def test_a_price_may_stay_at_a_negative_floor(random, floor, only):
    price = (45 + 10 * np.sin(np.arange(600) / 3.8) + random.normal(0, 2, 600)).round(2)
    price[[100, 101, 102, 400, 401]] = floor
    result = clean(frame := timed("h", price=price), only=only)
    assert result.data.equals(frame)
    assert only == "gaps" or ((result.flags.price == Flag.SUSPECT) == (price < 0)).all()


def test_a_sag_stays_and_a_single_wild_reading_goes(random):
    day = np.sin(np.arange(600) / 23)
    volts = (230 + 2 * day + random.normal(0, 0.1, 600)).round(1)
    volts[300:304], volts[100] = (161.2, 158.4, 159.9, 162.3), 160.5
    for others in ({}, {"temp": (18 + 4 * day + 2 * wander(random, 600)).round(1)}):
        result = clean(timed("min", volts=volts, **others), only="faults")
        assert (result.data.volts[300:304] == volts[300:304]).all()
        assert result.flags.volts[300:304].eq(Flag.SUSPECT).all()
        assert abs(result.data.volts[100] - volts[99]) < 1


def test_a_burst_goes_if_closely_related_sensors_saw_nothing():
    truth = stations(400, 3)
    seen = truth.copy()
    seen[200:204, 0] += 40
    assert np.abs(clean(seen, **RULES).data - truth).max() < 1


@pytest.mark.parametrize(
    ("rest", "more"),
    [(slice(0, 5), 0), (slice(0, 1), 0), (slice(250, 258), 4), (slice(494, 500), 4)],
)
def test_an_engine_at_rest_stays_at_rest(random, rest, more):
    work = np.convolve(wander(random, 529), np.hanning(30) / 15, "valid")
    columns = {"rpm": 1400 + 200 * work, "load": 30 + 5 * work + wander(random, 500, 0.99)}
    columns |= {f"fuel {k}": 9 + k + work + 0.2 * wander(random, 500) for k in range(more)}
    frame = timed("s", **columns, volts=13.6 + 0.05 * wander(random, 500, 0.99))
    frame.iloc[rest, 1:-1] = 0
    frame.iloc[rest, -1] = 12.4 if rest.stop - rest.start > 1 else frame.volts[1]
    assert clean(frame, only="faults").data.equals(frame)


@pytest.mark.parametrize("order", ["height", "weight", "none", "by group"])
def test_a_table_of_cases_is_no_series(random, order):
    group = np.arange(300) // 100
    height = random.normal(165, 9, 300) + 8 * group
    table = pd.DataFrame({"height": height, "span": height + random.normal(0, 3, 300)})
    table = table.assign(weight=0.9 * height - 85 + random.normal(0, 5, 300)).round(1)
    table.loc[40, "span"], table.loc[90, "span"] = np.nan, 260
    if order != "by group":
        table = (
            table.sort_values(order) if order != "none" else table.sample(frac=1, random_state=0)
        )
    result = clean(table)
    assert result.data.equals(table) and "no order in time" in result.summary
    assert clean(table, layout="time-node", checkpoint="none").data.notna().all(axis=None)


@pytest.mark.parametrize(("period", "noise"), [(400, 0.7), (30, 0.3), (5, 0.3)])
def test_a_series_needs_no_times(random, period, noise):
    waves = np.sin(2 * np.pi * np.arange(400)[:, None] / period + [0, 0.3, 0.6])
    table = pd.DataFrame(waves + random.normal(0, noise, waves.shape), columns=[*"abc"])
    table.loc[40, "a"] = np.nan
    assert clean(table, checkpoint="none").data.notna().all(axis=None)


def test_a_few_rows_are_not_denoised(random):
    table = timed(
        "YS",
        **{name: random.normal(3, 1, 16).cumsum() + random.normal(0, 4, 16) for name in "abcdef"},
    )
    assert not (clean(table).flags.iloc[:, 1:].to_numpy() & Flag.NOISE).any()


@pytest.mark.parametrize(("name", "gap"), [("lon", slice(150, 250)), ("x", slice(210, 222))])
def test_a_track_crosses_the_date_line_the_short_way(random, name, gap):
    east = 172 + 0.04 * np.arange(400) + 0.02 * wander(random, 400)
    seen = ((east + 180) % 360 - 180).round(4)
    seen[gap] = np.nan
    filled = clean(timed("h", **{name: seen})).data[name]
    assert filled.abs().max() <= 180 and np.abs((filled - east + 180) % 360 - 180).max() < 0.2


def test_a_named_angle_stays_on_its_scale_though_no_reading_crosses_it():
    peak = np.sin(np.linspace(0, np.pi, 300)) * 20
    frame = timed("h", lat=70.2 + peak, wind_dir=340.2 + peak)
    frame.loc[(frame.lat > 89.9), ["lat", "wind_dir"]] = np.nan
    assert (clean(frame, **RULES).data[["lat", "wind_dir"]].max() <= [90, 360]).all()


def test_fills_do_not_learn_from_a_suspect(random):
    salt = 30 + 0.4 * wander(random, 900, 0.99)
    seen, echo = salt.copy(), wander(random, 900, 0.99)
    seen[200:214] -= [4, *[12] * 11, 8, 4]
    # The other column is worked out from this one, and so repeats its faults.
    derived = echo + 0.05 * (30 - seen)
    derived[600:608] += 0.6
    seen[600:608] = np.nan
    result = clean(timed("h", salt=seen, echo=echo, derived=derived), only="gaps,faults")
    assert result.flags.salt[201:212].eq(Flag.SUSPECT).all()
    assert np.abs(result.data.salt - salt)[600:608].max() < 1


@pytest.mark.parametrize("absent", [slice(300, 800), slice(0, 500)], ids=["removed", "added"])
def test_nothing_is_made_up_beyond_a_sensors_readings(random, absent):
    values = stations(800, 2)
    frame = timed("h", old=values[:, 0], other=wander(random, 800))
    frame.iloc[absent, 1] = np.nan
    result = clean(frame, **RULES)
    assert result.data.equals(frame) and (result.flags.old[absent] & Flag.UNFILLED).all()
    assert result.summary.startswith("needs a look: old: 500 left empty")
    assert clean(frame, max_gap=500, checkpoint="none").data.old.notna().all()
    twinned = clean(frame.assign(other=values[:, 0] + 0.1 * frame.other), **RULES)
    assert np.abs(twinned.data.old - values[:, 0]).max() < 1


def test_a_short_or_usual_gap_at_the_end_is_filled():
    wave = np.sin(2 * np.pi * np.arange(960) / 96)
    for gaps in (np.arange(960) > 950, wave < -0.1):
        result = clean(np.where(gaps, np.nan, wave), **RULES)
        assert not np.isnan(result.data).any() and not (result.flags & FAULTS).any()


@pytest.mark.parametrize("same_quantity", [True, False])
def test_loosely_related_sensors_are_witnesses_only_of_their_own_quantity(random, same_quantity):
    truth = 20 + np.sin(np.arange(500)[:, None] / 9) + random.normal(0, 0.5, (500, 6))
    seen = truth * (1 if same_quantity else 10.0 ** np.arange(6))
    seen[200:204, 0] -= 12
    assert (clean(seen, **RULES).flags[200:204, 0] & FAULTS != 0).all() == same_quantity


def test_a_pump_stops_though_its_temperatures_run_on(random):
    drift = wander(random, 600, 0.995)
    frame = timed("s", **{f"c{k}": 50 + 9 * k + drift + wander(random, 600) / 9 for k in range(7)})
    frame.iloc[300:330, 1:3] = 0
    assert clean(frame, **RULES).data.equals(frame)


def test_the_readings_before_an_early_step_are_not_moved_to_its_level():
    values = stations(1000, 4)
    values[80:, 0] += 15
    result = clean(values, only="faults")
    assert (result.data == values).all() and (result.flags[:, 0] == Flag.SUSPECT).any()


def test_a_fault_inside_a_kept_step_is_mended_to_its_level():
    shifted = stations(1000, 4) + 12 * (np.arange(1000)[:, None] > 400) * [1, 0, 0, 0]
    seen = shifted.copy()
    seen[700, 0], seen[990:, 0] = 900, np.nan
    assert np.abs(clean(seen, **RULES).data - shifted).max() < 1
