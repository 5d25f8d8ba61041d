"""Files from other fields: true events stay, gross faults go, and filling follows the clock."""

import numpy as np
import pandas as pd
import pytest

from dmpjnet import Flag, clean
from dmpjnet.restoring.rules.flags import FAULTS
from tests.samples import timed, wander


@pytest.fixture
def random():
    return np.random.default_rng(0)


def daylight(days):
    return np.maximum(0, -np.cos(2 * np.pi * np.arange(96 * days) / 96) - 0.05)


def temperature(random, hours, noise=0.08):
    return (14 + 5 * np.sin(2 * np.pi * hours / 24) + random.normal(0, noise, len(hours))).round(2)


@pytest.mark.parametrize("decimals", [0, 1])
def test_a_kettle_and_a_heater_keep_their_energy(random, decimals):
    watts = 70 + 90 * (np.arange(1440) % 50 < 20) + random.normal(0, 3, 1440)
    for start in (130, 480, 820, 1010, 1300):
        watts[start : start + 3] += 2200
    watts[600:680] += 900
    frame = timed("min", load=watts.round(decimals))
    after = clean(frame).data.load
    assert after.sum() == pytest.approx(frame.load.sum(), rel=0.01) and after.max() > 2200


def test_readings_at_an_inverters_ceiling_and_at_an_export_cap_stay(random):
    watts = np.minimum(4400 * daylight(14) * (1 + 0.05 * wander(random, 1344)), 3600).round(1)
    watts[576:672] = np.minimum(watts[576:672], 1500)
    result, limited = clean(timed("15min", ac=watts)), np.isin(watts, (1500, 3600))
    assert limited.sum() > 200 and (result.data.ac == watts)[limited].all()


def test_a_flash_flood_keeps_its_peak(random):
    flow = 9 + 2 * wander(random, 50, 0.8)
    flow[22:26] += [940, 120, 25, 6]
    result = clean(frame := timed("D", flow=flow.round(1)))
    assert result.data.flow[22:24].equals(frame.flow[22:24])
    assert result.data.flow.sum() == pytest.approx(frame.flow.sum(), rel=0.01)


def test_a_gap_in_the_dark_is_dark(random):
    lit = (np.arange(2000) + 1000) % 1440 < 600
    lux = np.where(lit, 380 + 20 * wander(random, 2000), 0).round(1)
    gaps = np.isin(np.arange(2000) // 30, (5, 40, 48))
    assert not lit[gaps].any()
    frame = timed("min", lux=np.where(gaps, np.nan, lux), temp=(20 + lit.cumsum() / 500).round(2))
    assert (clean(frame).data.lux[~lit] == 0).all()


def test_a_tide_keeps_its_height(random):
    parts = ((0.6, 12.42), (0.2, 12), (0.15, 23.93), (0.06, 6.21))
    level = 2 + sum(size * np.sin(2 * np.pi * np.arange(1500) / hours) for size, hours in parts)
    frame = timed("h", level=(level + 0.08 * wander(random, 1500)).round(2))
    after = clean(frame).data.level
    assert after.std() == pytest.approx(frame.level.std(), rel=0.01)
    assert (after - frame.level).abs().mean() < 0.01


def test_each_logging_rate_is_judged_by_itself(random):
    hours = np.concatenate([np.arange(600), 600 + np.arange(900) / 12])
    frame = pd.DataFrame({"time": pd.Timestamp("2024") + pd.to_timedelta(hours * 60, "min")})
    frame["temp"] = temperature(random, hours, 0.04)
    frame.loc[402, "temp"] += 14
    result = clean(frame)
    assert np.flatnonzero((result.data.temp - frame.temp).abs() > 0.2).tolist() == [402]
    assert "0.0% missing" in result.summary and "its rate changes" in result.summary


def test_trips_that_start_in_other_places_are_not_moved(random):
    trips = []
    for day, place in enumerate([(4.35, 50.85), (4.7, 50.88), (4.4, 51.2)]):
        speeds = 3e-5 * np.stack([wander(random, 400, 0.99) for _ in "xy"], 1)
        seconds = 86_400 * day + random.integers(1, 6, 400).cumsum()
        times = pd.Timestamp("2024-05-06 08:00") + pd.to_timedelta(seconds, "s")
        trips.append(pd.DataFrame((place + speeds.cumsum(0)).round(6), times, ["x", "y"]))
    result = clean(track := pd.concat(trips))
    assert (result.data - track).abs().max(axis=None) < 1e-4 and "σ" not in result.summary


def test_whole_numbers_are_exact_unless_the_user_says_otherwise(random):
    sold = 52_000 + 9000 * np.sin(np.arange(500) / 30) + random.normal(0, 4000, 500)
    frame = timed("D", sold=sold.astype(int))
    result = clean(frame)
    assert result.data.equals(frame) and "whole numbers" in result.summary
    for told in ({"sigma": 4000}, {"kind": {"sold": "continuous"}}):
        assert clean(frame, **told).data.sold.diff().std() < 0.5 * frame.sold.diff().std()


@pytest.mark.parametrize("dated", [True, False])
def test_days_without_readings_get_their_nights(random, dated):
    truth = (4000 * daylight(21) * (0.8 + 0.15 * wander(random, 2016, 0.9))).round(1)
    gaps = np.zeros(2016, bool)
    gaps[700:980] = gaps[1450:1570] = True
    seen = np.where(gaps, np.nan, truth)
    filled = clean(timed("15min", ac=seen)).data.ac if dated else clean(seen).data
    usual = np.tile(np.nanmean(seen.reshape(21, 96), 0), 21)
    assert (filled[truth == 0] == 0).all()
    assert np.abs(filled - truth)[gaps].mean() < 1.25 * np.abs(usual - truth)[gaps].mean()


def test_a_weekend_is_filled_as_a_weekend(random):
    hours = np.arange(1680)
    at_work = (hours % 168 < 120) & (hours % 24 >= 8) & (hours % 24 < 18)
    truth = (15 + 55 * at_work) * random.normal(1, 0.03, 1680)
    gaps = np.isin(hours // 24, (19, 20, 37, 46, 47))
    result = clean(timed("h", load=np.where(gaps, np.nan, truth.round(2))))
    assert (result.data.load - truth)[gaps].abs().mean() < 3 and result.events.empty


def test_a_meter_that_starts_again_each_midnight_does_so_in_a_gap(random):
    counted = daylight(10).reshape(10, 96) * random.uniform(0.6, 0.7, (10, 1))
    truth = counted.cumsum(1).ravel().round(1)
    seen = truth.copy()
    seen[660:700], seen[338:342] = np.nan, 0
    after = clean(timed("15min", today=seen)).data.today
    assert after.max() <= truth.max() + 0.1 and after[672] == 0
    assert after[338:342].between(truth[337], truth[342]).all()


def test_absent_rows_are_named_and_can_be_added(random, restored):
    frame = timed("h", temp=temperature(random, np.arange(400)))
    absent = [*range(100, 108), 250]
    out, _, printed = restored(frame.drop(absent))
    assert len(out) == 391 and "9 steps absent" in printed and "8 from 2024-05-10 04:00" in printed
    out, flags, _ = restored(frame.drop(absent), "--regular", parse_dates=["time"])
    assert (out.time == frame.time).all() and (out.temp - frame.temp).abs().max() < 0.5
    assert np.flatnonzero(flags.temp.str.contains("gap")).tolist() == absent


def test_an_event_log_is_restored_entity_by_entity(random, restored):
    def logged(name, states):
        times = pd.Timestamp("2024") + pd.to_timedelta(random.exponential(400, 300).cumsum(), "s")
        stamps = times.strftime("%Y-%m-%dT%H:%M:%S.%f").str[:-3] + "Z"
        return pd.DataFrame({"entity_id": name, "state": states.round(2), "last_changed": stamps})

    meter, heat = 900 + random.exponential(0.05, 300).cumsum(), 20 + wander(random, 300, 0.99)
    power = 80 + 2000 * (random.random(300) < 0.03) + random.normal(0, 4, 300)
    truth = pd.concat(map(logged, ("meter", "heat", "power"), (meter, heat, power)))
    seen = truth.reset_index(drop=True)
    seen.loc[[90, 200, 450], "state"] = 0, 0, 85
    out, flags, _ = restored(seen)
    assert np.flatnonzero(flags.state.isin(["dropout", "spike"])).tolist() == [90, 200, 450]
    assert np.abs(out.state.to_numpy() - truth.state.to_numpy()).max() < 1


def test_rows_from_a_clock_that_was_reset_are_named_and_stay_in_place(random):
    frame = timed("10min", temp=temperature(random, np.arange(700) / 6))
    frame.loc[300:319, "time"] = pd.date_range("1970", periods=20, freq="10min")
    result = clean(frame)
    assert "warning: 20 rows are dated 1970-01-01" in result.summary
    assert result.data.time.equals(frame.time) and (result.data - frame).temp.abs().max() < 0.4


@pytest.mark.parametrize("error_value", [85, -40.5])
def test_hours_at_a_probes_error_value_are_mended(random, error_value):
    cold = ((4 + 1.5 * np.sin(np.arange(1200) / 3) + random.normal(0, 0.1, 1200)) * 16).round() / 16
    cold[[*range(500, 650), 80, 900]] = error_value
    assert clean(timed("5min", fridge=cold)).data.fridge.between(1, 7).all()


def test_an_overflowed_meter_is_mended_between_its_readings(random):
    truth = (640 + random.exponential(0.05, 800).cumsum()).round(1)
    seen = np.where((np.arange(800) >= 500) & (np.arange(800) < 530), 2**32 / 10, truth)
    after = clean(timed("5min", energy=seen)).data.energy
    assert after[500:530].between(truth[499], truth[530]).all() and after.is_monotonic_increasing


def test_every_reading_of_a_loose_contact_is_marked(random):
    truth = (31 + wander(random, 1500, 0.999) + random.normal(0, 0.1, 1500)).round(2)
    loose = (np.abs(np.arange(1500) - 700) < 250) & (random.random(1500) < 0.5)
    result = clean(timed("10min", wet=np.where(loose, random.normal(190, 2, 1500), truth)))
    assert ((result.flags.wet & (FAULTS | Flag.SUSPECT) != 0) == loose).all()
    assert (result.data.wet - truth)[~loose].abs().max() < 1


def test_a_contact_that_is_loose_at_any_level_for_much_of_the_record_is_suspect(random):
    truth = (31 + np.arange(3000) / 1000 + random.normal(0, 0.005, 3000)).round(3)
    loose = random.random(3000) < np.where(np.abs(np.arange(3000) - 1600) < 700, 0.85, 0.02)
    seen = np.where(loose, random.uniform(35, 180, 3000), truth)
    result = clean(timed("10min", wet=seen))
    marked = result.flags.wet & (FAULTS | Flag.SUSPECT) != 0
    assert marked[seen > 50].mean() > 0.98 and not marked[~loose].any()


def test_a_gauge_that_is_stuck_for_half_its_record_has_no_habit(random):
    level = (0.3 * np.sin(np.arange(3000) / 2) + 0.2 * wander(random, 3000)).round(3)
    level[1000:2700] = 1.081
    level[[100, 400, 700, 2900]] = 4.2
    marked = clean(timed("h", level=level)).flags.level & (FAULTS | Flag.SUSPECT) != 0
    assert marked[1001:2700].all() and marked[level > 4].all() and marked.sum() < 1710


def test_probes_that_fail_together_are_all_mended(random):
    hours = np.arange(1000) / 4
    truth = timed("15min", temp=temperature(random, hours), ph=8 + wander(random, 1000) / 9)
    seen = truth.copy()
    seen.loc[400:459, "temp"], seen.loc[400:459, "ph"] = -9999, random.normal(3, 0.05, 60)
    result = clean(seen)
    assert result.data.ph.min() > 7 and "together" in result.events.evidence[0]
    assert clean(seen.assign(temp=truth.temp)).flags.ph[400:460].eq(Flag.SUSPECT).all()


def test_the_wild_fixes_and_gaps_of_a_track_are_mended(random):
    moves = 2e-5 + 2e-5 * np.stack([wander(random, 500, 0.99) for _ in "xy"])
    north, east = np.add((47.4, 9.3), moves.T.cumsum(0)).round(6).T
    truth = timed("s", latitude=north, longitude=east).set_index("time")
    seen = truth.copy()
    seen.iloc[150:153], seen.iloc[260, 0], seen.iloc[350:360] = 0, 23.7, np.nan
    assert (clean(seen).data - truth).abs().to_numpy().max() < 2e-4


def test_a_ruled_line_is_a_suspect(random):
    values = pd.Series(temperature(random, np.arange(1000) / 4, 0.3))
    values[401:600] = np.nan
    result = clean(frame := timed("15min", temp=values.interpolate().round(3)))
    assert result.flags.temp[401:600].eq(Flag.SUSPECT).sum() >= 195
    assert result.data.temp[401:600].equals(frame.temp[401:600])
    assert result.events.reason.tolist() == ["line"]


def test_an_amount_that_grows_may_dip_though_it_looks_like_a_meter(random):
    growth = random.uniform(50, 300, 150)
    growth[[60, 110]] = -30
    jobs = 130_000 + growth.cumsum().round()
    assert (clean(jobs).data == jobs).all()
    assert (np.diff(clean(jobs, kind={"0": "cumulative"}).data) >= 0).all()


def test_a_machines_jittery_column_is_not_flattened_for_the_sake_of_its_smooth_ones(random):
    load = wander(random, 900, 0.99)
    columns = {f"c{k}": (load + 0.3 * wander(random, 900)).round(4) for k in range(6)}
    frame = timed("s", **columns, volts=random.normal(230, 9, 900).round(2))
    result = clean(frame)
    assert result.data.volts.equals(frame.volts) and "jitter may be real: volts" in result.summary


def test_spikes_are_mended_where_noise_drowns_the_relations_of_a_network(random):
    truth = np.sin(np.arange(400)[:, None] / 20 + random.random(12))
    spikes = 30 * random.choice([-1, 0, 1], truth.shape, p=[0.005, 0.99, 0.005])
    result = clean(truth + random.normal(0, 3, truth.shape) + spikes)
    assert (result.flags[spikes != 0] & Flag.SPIKE).all()
    assert np.abs(result.data - truth).max() < 3
