"""Timestamps that skip, break off, change their rate or lose their clock, and --regular."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from dmpjnet import DmpjnetError, clean
from dmpjnet.formats.series import spacing

ABSENT = [10, 11, 12, 25, 47]
QUICK = "--regular --checkpoint none --only gaps"


def table(times):
    return pd.DataFrame({"time": times, "x": (20 + np.sin(np.arange(len(times)) / 5)).round(3)})


def test_absent_rows_are_counted_on_a_jittery_clock():
    ticks = np.delete(np.arange(60), ABSENT)
    rhythm = spacing.rhythm_of(60 * ticks + np.random.default_rng(0).uniform(-3, 3, len(ticks)))
    assert rhythm.jumps.tolist() == np.diff(ticks).tolist()
    assert not (rhythm.uneven or rhythm.breaks.any() or rhythm.changes.any())


def test_an_event_log_has_no_absent_rows_but_may_break_off():
    waits = np.random.default_rng(0).exponential(1, 300)
    waits[200] = 1e4
    rhythm = spacing.rhythm_of(waits.cumsum())
    assert rhythm.uneven and set(rhythm.jumps) == {1}
    assert np.flatnonzero(rhythm.breaks).tolist() == [199]


def test_a_change_of_rate_and_a_long_break_are_no_gaps():
    rhythm = spacing.rhythm_of(np.repeat([60, 5, 1e6, 5], [100, 200, 1, 100]).cumsum())
    assert np.flatnonzero(rhythm.changes).tolist() == [99] and set(rhythm.jumps) == {1}
    assert np.flatnonzero(rhythm.breaks).tolist() == [299]


def test_a_reset_clock_is_told_from_an_older_record_that_was_appended():
    now, steps = 1.7e9 + 600 * np.arange(100), 600 * np.arange(20)
    reset = np.concatenate([now[:50], steps, now[70:]])
    wrong = spacing.misdated(reset)
    assert np.flatnonzero(wrong).tolist() == list(range(50, 70))
    np.testing.assert_allclose(spacing.redated(reset, wrong), now, rtol=0, atol=1e-3)
    assert spacing.misdated(np.concatenate([now, steps]))[100:].all()
    assert not spacing.misdated(np.concatenate([now, 1.5e9 + steps])).any()


@pytest.mark.parametrize(
    ("every", "spelling"),
    [
        ("h", "%Y-%m-%dT%H:%M:%S+02:00"),
        ("h", "%d.%m.%Y %H:%M"),
        ("h", "%m/%d/%Y %I:%M %p"),
        ("h", "%Y%m%d%H"),
        ("250ms", "%Y-%m-%d %H:%M:%S.%f"),
        ("D", "%d %b %Y"),
        ("MS", "%Y-%m-%d"),
        ("ME", "%Y-%m-%d"),
    ],
)
@pytest.mark.parametrize("order", [1, -1])
def test_new_rows_are_spelled_as_the_file_spells_its_own(run, every, spelling, order):
    whole = table(pd.date_range("2024-01-30", periods=60, freq=every).strftime(spelling))
    whole.drop(ABSENT)[::order].to_csv("in.csv", index=False)
    assert "5 absent rows were added" in run(f"restore in.csv -o out.csv {QUICK}")
    out = pd.read_csv("out.csv", dtype={"time": str})[::order]
    assert out.time.tolist() == whole.time.tolist()
    np.testing.assert_allclose(out.x, whole.x, atol=0.1)
    typed = Path("in.csv").read_text().splitlines()
    assert [line for line in Path("out.csv").read_text().splitlines() if line in typed] == typed


def test_times_in_parts_and_as_plain_numbers_are_added_too(run):
    times = pd.date_range("2024-01-31", periods=60, freq="h")
    parts = {name: getattr(times, name).tolist() for name in ("year", "month", "day", "hour")}
    for whole in (table(np.arange(60) / 4), pd.DataFrame(parts).assign(x=table(times).x)):
        whole.drop(ABSENT).to_csv("in.csv", index=False)
        run(f"restore in.csv -o out.csv --overwrite {QUICK}")
        assert pd.read_csv("out.csv").drop(columns="x").equals(whole.drop(columns="x"))


@pytest.mark.parametrize(("suffix", "form"), [("xlsx", "excel"), ("parquet", "parquet")])
def test_workbooks_and_parquet_get_their_rows(run, suffix, form):
    whole = table(pd.date_range("2024", periods=60, freq="h")).assign(note="fine")
    getattr(whole.drop(ABSENT), f"to_{form}")(f"in.{suffix}", index=False)
    run(f"restore in.{suffix} -o out.{suffix} {QUICK}")
    out = getattr(pd, f"read_{form}")(f"out.{suffix}")
    assert (out.time == whole.time).all() and np.flatnonzero(out.note.isna()).tolist() == ABSENT
    np.testing.assert_allclose(out.x, whole.x, atol=0.1)


def test_each_station_of_a_long_table_gets_its_own_rows(run):
    one = table(pd.date_range("2024", periods=60, freq="h").astype(str))
    whole = pd.concat([one.assign(site=name) for name in ("north", "south")], ignore_index=True)
    whole.drop([*ABSENT, 70, 100]).to_csv("in.csv", index=False)
    run(f"restore in.csv -o out.csv {QUICK}")
    assert pd.read_csv("out.csv")[["time", "site"]].equals(whole[["time", "site"]])


@pytest.mark.parametrize("form", ["column", "index", "series", "periods"])
def test_data_in_memory_gets_its_rows_across_a_change_of_the_clocks(form):
    whole = table(pd.date_range("2024-03-30 15:00", periods=60, freq="h", tz="Europe/Berlin"))
    if form != "column":
        whole = whole.set_index("time")
    if form == "periods":
        whole.index = pd.period_range("2024-01", periods=60, freq="M")
    whole = whole.x if form == "series" else whole
    result = clean(whole.drop(whole.index[ABSENT]), regular=True, checkpoint="none", only="gaps")
    for part in (result.data, result.flags, result.error):
        assert type(part) is type(whole) and part.index.equals(whole.index)
    assert form != "column" or result.data.time.equals(whole.time)


def test_data_without_times_has_no_rows_to_add():
    with pytest.raises(DmpjnetError, match="Drop --regular"):
        clean(np.sin(np.arange(50.0)), regular=True)


def test_the_events_of_a_netcdf_file_have_its_dates(run):
    xr = pytest.importorskip("xarray")
    level = np.sin(np.arange(200) / 9)[:, None] + [0, 1]
    level[30, 0] = 50
    hours = ("time", np.arange(200), {"units": "hours since 2021-03-01 06:00"})
    xr.Dataset({"level": (("time", "node"), level)}, {"time": hours}).to_netcdf("in.nc")
    run("restore in.nc -o out.nc --events events.csv")
    assert pd.read_csv("events.csv").start.tolist() == ["2021-03-02 12:00:00"]


@pytest.mark.parametrize("spelling", ["%Y,%m", "%Y Q%q", "Q%q %Y", "%Y %b"])
def test_months_and_quarters_are_times(run, spelling):
    periods = pd.period_range("2001", periods=80, freq="Q" if "q" in spelling else "M")
    level = np.sin(np.arange(80) / 9).round(3) + 50 * (np.arange(80) == 30)
    header = "year,month,level" if "," in spelling else "Date,level"
    rows = map("{},{}".format, periods.strftime(spelling), level)
    Path("in.csv").write_text("\n".join([header, *rows]))
    assert "80 steps × 1 nodes, 0.0%" in run("restore in.csv -o out.csv --events events.csv")
    assert pd.read_csv("events.csv").start.tolist() == [str(periods[30].start_time.date())]


def test_days_that_are_added_across_a_change_of_the_clocks_start_at_midnight(run):
    days = pd.date_range("2020-03-01", periods=60, tz="Europe/Paris")
    frame = pd.DataFrame({"t": days.strftime("%Y-%m-%dT%H:%M%z"), "v": np.sin(np.arange(60) / 9)})
    frame.drop(range(25, 33)).to_csv("in.csv", index=False)
    run("restore in.csv -o out.csv --regular")
    assert pd.read_csv("out.csv").t.str[:16].equals(frame.t.str[:16])
