"""What is mended, and the signal that only looks like a fault."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import dmpjnet
from dmpjnet import Flag, clean
from dmpjnet.datamodules.sources import load_source
from dmpjnet.restoring.pipeline.series import roles
from dmpjnet.restoring.pipeline.series.screen import screen
from dmpjnet.restoring.pipeline.series.state import State
from dmpjnet.restoring.rules.flags import FAULTS
from dmpjnet.settings import DataSettings

seeds = pytest.mark.parametrize("seed", range(3))


def rms(x):
    return np.sqrt(np.mean(np.square(np.asarray(x, float))))


def damaged(frame, column, rows, values):
    copy = frame.copy()
    copy[column] = copy[column].astype(object if isinstance(values, str) else float)
    copy.loc[rows, column] = values
    return copy


def faults_in(data, **options):
    return np.asarray(clean(data, only="faults", **options).flags) & FAULTS != 0


@pytest.mark.parametrize("code", [-9999, -200, -99.9, 999.9, 6999, 32767, 9.96921e36])
def test_a_code_is_a_gap_however_frequent(hourly, restored, code):
    frame, rows = hourly(), [*range(150, 200), *range(3, 400, 8)]
    out, flags, printed = restored(damaged(damaged(frame, "a", rows, code), "b", [7], code))
    assert f"{code:.7g} ({len(set(rows)) + 1})" in printed and flags.b[7] == "code"
    assert rms((out.a - frame.a)[rows]) < 1 and abs(out.b[7] - frame.b[7]) < 1.5


def test_the_user_says_what_is_missing_or_out_of_bounds(hourly, restored):
    frame = damaged(damaged(hourly(), "a", [5, 9], 12.345), "b", [20], "M")
    frame = damaged(frame, "c", range(100, 400, 9), -999)
    out, flags, _ = restored(frame, "--missing", "-200,12.345", "--sigma", "0", "--bounds", "a=:18")
    assert flags.a[5] == "code" and flags.b[20] == "gap" and out.c[100] == -999
    assert out.a.max() <= 18 and (flags.a.str.startswith("bounds") == (frame.a > 18)).all()
    for missing, flag in (("ERR", Flag.CODE), ("none", 0)):
        result = clean(frame, missing=missing, only="gaps", checkpoint="none")
        assert result.flags.c[100] == flag


def test_minus_one_is_a_code_among_amounts_but_not_among_temperatures():
    rain = np.where(np.arange(500) % 3, 0, np.random.default_rng(0).exponential(5, 500).round(1))
    rain[[40, 200, 201]] = -1
    assert np.flatnonzero(clean(rain).flags & Flag.CODE).tolist() == [40, 200, 201]
    degrees = np.round(4 + 5 * np.sin(np.arange(500) / 9))
    assert degrees.min() == -1 and not (clean(degrees).flags & Flag.CODE).any()


def test_words_are_gaps_and_remarks_stay(hourly, restored):
    frame = hourly()
    marked = damaged(damaged(frame, "a", range(20, 23), "M"), "b", [50], "<0.5")
    out, flags, printed = restored(damaged(marked, "c", [9], "缺测"))
    assert "'M' (3)" in printed and "kept as typed: '<0.5' (1)" in printed
    assert out.b[50] == "<0.5" and flags.b[50] == "text" and flags.c[9] == "gap"
    assert rms((out.a - frame.a)[20:23]) < 1


@seeds
def test_dropouts_to_zero_are_filled_even_if_all_sensors_share_them(hourly, seed):
    values = hourly("abcdef", seed=seed).iloc[:, 1:].to_numpy() + 40
    zeros = np.zeros(values.shape, bool)
    zeros[100:130, 2] = zeros[200:204] = zeros[333, 1] = True
    result = clean(np.where(zeros, 0, values))
    assert ((result.flags & Flag.DROPOUT != 0) == zeros).all()
    assert rms((result.data - values)[zeros]) < 1.5


@seeds
@pytest.mark.parametrize("length", [1, 3, 8])
def test_spikes_and_bursts_of_a_single_sensor(hourly, seed, length):
    values = hourly("a", 600, seed).a.to_numpy()
    added = np.zeros(600)
    for start, size in ((100, 30), (300, -130), (500, 5000)):
        added[start : start + length] = size
    result = clean(values + added)
    mended = length == 1  # several in a row may be real
    assert ((result.flags & (Flag.SPIKE if mended else Flag.SUSPECT) != 0) == (added != 0)).all()
    assert np.abs(result.data - values - (0 if mended else added)).max() < 4


def test_spikes_in_solar_power_between_its_nights():
    power = np.maximum(0, np.sin(2 * np.pi * np.arange(960) / 96) - 0.1)
    power *= np.random.default_rng(0).normal(1, 0.04, 960)
    spiky = power.copy()
    spiky[[120, 410, 600, 800]] = 3, -2, 3, 4
    result = clean(spiky)
    assert np.flatnonzero(result.flags).tolist() == [120, 410, 600, 800]
    np.testing.assert_allclose(result.data, power, atol=0.15)


@seeds
def test_a_stuck_sensor_follows_its_neighbours_again(hourly, seed):
    frame = hourly("abcde", seed=seed)
    result = clean(damaged(frame, "c", range(100, 200), frame.c[100]))
    assert np.flatnonzero(result.flags.c & Flag.STUCK).tolist() == list(range(101, 200))
    assert rms((result.data.c - frame.c)[100:200]) < 0.7


def test_a_long_gap_is_called_a_guess_or_left_empty(hourly, restored):
    frame = damaged(hourly("a", 1500), "a", [50, 51, *range(300, 1200)], np.nan)
    out, flags, printed = restored(frame)
    assert set(flags.a[300:1200]) == {"gap+guess"} and flags.a[50] == "gap" and "warning" in printed
    assert np.median(clean(frame).error.a[300:1200]) == pytest.approx(frame.a.std(), rel=0.2)
    frame.loc[400:1000, "a"] = -9999
    out, flags, _ = restored(frame, "--max-gap", "24")
    assert np.flatnonzero(out.a.isna()).tolist() == list(range(300, 1200))


@seeds
def test_rain_keeps_its_total_its_peak_and_its_dry_days(hourly, seed):
    random = np.random.default_rng(seed)
    rain = np.where(random.random(730) < 0.4, random.lognormal(1, 1.2, 730), 0).round(1)
    frame = hourly("ab", 730, seed).assign(lluvia=rain)
    result = clean(damaged(frame, "lluvia", [17], np.nan))
    assert result.data.lluvia.drop(17).equals(frame.lluvia.drop(17)) and result.data.lluvia[17] >= 0
    assert "intermittent" in result.summary


@seeds
def test_counts_stay_whole_and_their_nights_stay_at_zero(seed):
    random = np.random.default_rng(seed)
    rate = 9 * np.maximum(0, np.sin(2 * np.pi * np.arange(400) / 24))
    counts = random.poisson(rate[:, None], (400, 4)).astype(float)
    gaps = random.random(counts.shape) < 0.1
    filled = clean(np.where(gaps, np.nan, counts)).data
    assert (filled[~gaps] == counts[~gaps]).all() and (filled == filled.round().clip(0)).all()
    assert filled[(np.arange(400) % 24 > 14) & (np.arange(400) % 24 < 22)].max() == 0


@seeds
def test_a_meter_never_falls_but_where_it_is_reset(seed):
    random = np.random.default_rng(seed)
    totals = 5e6 + (random.exponential(2, 500) * (random.random(500) < 0.6)).cumsum().round(2)
    totals[400:] -= totals[400] - 1
    broken = totals.copy()
    broken[[*range(50, 80), 0, 499]], broken[120:125], broken[300] = np.nan, 0, 9e6
    result = clean(broken)
    assert np.flatnonzero(np.diff(result.data) < 0).tolist() == [399]
    assert np.flatnonzero(result.flags & FAULTS).tolist() == [*range(120, 125), 300]
    assert (result.data == totals)[result.flags == 0].all() and rms(result.data - totals) < 3


@pytest.mark.parametrize(("turn", "start"), [(360, 0), (360, -180), (2 * np.pi, 0)])
def test_directions_stay_on_the_circle(hourly, turn, start):
    around = start / 360 + np.random.default_rng(0).normal(0, 8 / 360, 400)
    frame = hourly("a").assign(風=(around * turn - start) % turn + start)
    result = clean(damaged(frame, "風", range(90, 95), np.nan))
    off = (result.data["風"] - start + turn / 2) % turn - turn / 2
    assert off[90:95].abs().max() < turn / 12
    assert off.abs().max() <= turn * np.abs(around - start / 360).max() + 1e-9
    assert result.data["風"].between(start, start + turn).all()


def test_a_shared_storm_a_daily_peak_a_flood_and_a_ceiling_are_signal(hourly):
    values = hourly("abcde", 600).iloc[:, 1:].to_numpy()
    storm, peaks, flood = values.copy(), values.copy(), values.copy()
    storm[300:302] += 30
    peaks[7::24, 0] += 30
    flood[200:260, 1] += 200 * np.exp(-np.arange(60) / 8)
    damp = np.minimum(90 + 12 * np.sin(np.arange(600) / 40)[:, None] + values / 9, 100)
    machine = np.where(np.arange(600)[:, None] % 24 < 20, 1500 + values, 0)
    for signal in (storm, peaks, flood, damp, machine):
        assert not faults_in(signal).any()
    assert (clean(damp).data[damp == 100] == 100).all() and clean(damp).data.max() == 100
    storm[300:302, 1:] = values[300:302, 1:]
    assert faults_in(storm).sum() == 2


@pytest.mark.parametrize(
    ("flags", "changed"),
    [
        ("--only gaps", {"gap", "code"}),
        ("--sigma 0", {"gap", "code"}),
        ("--only faults", {"spike"}),
        ("--only noise", {"noise"}),
    ],
)
def test_the_stages_can_be_picked_and_the_rest_stays_as_typed(hourly, restored, flags, changed):
    frame = hourly("ab").map(lambda cell: cell if isinstance(cell, str) else f"{cell:.3f}")
    frame.loc[[10, 20, 30], "a"] = ["", "-9999.0", "80.000"]
    out, marks, _ = restored(frame, *flags.split(), dtype=str, keep_default_na=False)
    assert set(marks.to_numpy()[(out != frame).to_numpy()]) == changed


def test_a_dry_run_prints_the_findings_and_writes_nothing(hourly, run):
    damaged(hourly(), "a", [9], 500).to_csv("in.csv", index=False)
    printed = run("restore in.csv --dry-run -o out.csv --report page.html")
    assert "spikes" in printed and [path.name for path in Path().iterdir()] == ["in.csv"]


def test_codes_labels_and_bounds_apply_to_training_and_with_a_checkpoint(hourly, run, restored):
    frame = hourly().assign(qc=np.resize([0, 0, 9, 1], 400))
    damaged(frame, "a", range(5, 400, 10), -200).to_csv("train.csv", index=False)
    printed = run("train --data train.csv --model wiener --sigma 0.3 --bounds b=:17 --out run")
    model = dmpjnet.load_pretrained("run")
    assert "-200 (40)" in printed and model.card.ids == ["a", "b", "c"]
    assert model.scaler.mean[0].item() == pytest.approx(frame.a[:256].mean(), abs=0.2)
    assert model.scaler.mean[1].item() == pytest.approx(frame.b[:256][frame.b <= 17].mean())
    out, _, _ = restored(damaged(frame, "c", [50], -9999), "--checkpoint=run", "--bounds=b=:17")
    assert out.qc.equals(frame.qc) and abs(out.c[50] - frame.c[50]) < 1.5 and out.b.max() <= 17


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    ["pemsd7m", "pems08", "sst", "irish_wind", "german_pm10", "hangzhou_metro", "montevideo_bus"],
)
def test_clean_real_data_has_hardly_any_faults(real_data, name):
    path = real_data / "corpus" / f"{name}.npz"
    values = np.load(path)["data"] if path.exists() else load_source(DataSettings(data=name)).values
    state = State(values, DataSettings())
    for stage in (roles.flag_codes, roles.assign_roles, screen):
        stage(state)
    assert np.sum(state.flags & ~np.uint16(Flag.GAP) != 0) < 0.001 * np.isfinite(values).sum()


@pytest.mark.slow
def test_real_precipitation_keeps_its_totals(real_data):
    stored = np.load(real_data / "corpus/europe_weather.npz")
    frame = pd.DataFrame(stored["data"], columns=stored["ids"]).filter(regex="^(BASEL|OSLO|ROMA)")
    before, after = (x.filter(like="precipitation").sum() for x in (frame, clean(frame).data))
    assert len(before) and np.allclose(after, before, rtol=0.01)
