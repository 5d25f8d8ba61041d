"""Which column is what, and when each row is."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest


def rms(x):
    return np.sqrt(np.mean(np.square(np.asarray(x, float))))


def stacked(hourly, ids, column="город"):
    parts = [hourly(["temp", "hum"], 120, seed) for seed in range(len(ids))]
    for level, (part, name) in enumerate(zip(parts, ids, strict=True)):
        part[["temp", "hum"]] += 20 * level
        part[column] = name
    return pd.concat(parts, ignore_index=True)


@pytest.mark.parametrize("by_time", [False, True])
@pytest.mark.parametrize("ids", [["Nord", "Süd", "Ost"], [7, 3, 12]])
def test_stations_are_told_apart_and_never_averaged(hourly, restored, ids, by_time):
    frame = stacked(hourly, ids).assign(
        epoch=np.tile(np.arange(120), 3), höhe=np.repeat([5.5, 80, 9], 120)
    )
    frame = frame.sort_values("time", kind="stable", ignore_index=True) if by_time else frame
    out, _, printed = restored(frame.assign(temp=frame.temp.mask(frame.index == 200)))
    assert "3 stations, told apart by город" in printed
    assert (out.temp - frame.temp).abs().max() < 1.5 and 0 < rms(out.hum - frame.hum) < 0.4
    labels = ["time", "город", "epoch", "höhe"]
    pd.testing.assert_frame_equal(out[labels], frame[labels])


def test_stations_that_each_keep_their_own_clock(hourly, restored):
    frame = stacked(hourly, ["p", "q", "r"])
    jitter = np.repeat([0, 1100, 2300], 120) + np.random.default_rng(0).integers(0, 40, 360)
    frame["time"] = pd.to_datetime(frame.time) + pd.to_timedelta(jitter, "s")
    frame = frame.sort_values("time", ignore_index=True)
    out, _, printed = restored(frame)
    assert "120 steps × 6 nodes" in printed or "121 steps × 6 nodes" in printed
    assert rms(out.temp - frame.temp) < 0.4


def test_a_station_and_a_variable_column_together(hourly, restored):
    tidy = stacked(hourly, "xy").melt(["time", "город"], var_name="größe", value_name="wert")
    out, _, printed = restored(tidy)
    assert "4 stations, told apart by город + größe" in printed and rms(out.wert - tidy.wert) < 0.4


def test_stations_that_cannot_be_told_apart_are_refused(hourly, restored, refused):
    frame = stacked(hourly, "xy")
    frame.drop(columns="город").to_csv("in.csv", index=False)
    assert "--station" in refused("restore in.csv -o out.csv")
    other = np.where((frame.index // 120 + frame.index % 120 // 7) % 2, "left", "right")
    frame.assign(side=other).to_csv("in.csv", index=False)
    assert "each of город, side could" in refused("restore in.csv -o out.csv")
    out, _, _ = restored(frame.assign(side=other), "--station", "город")
    assert rms(out.temp - frame.temp) < 0.4


def test_text_that_names_no_second_station_is_a_label(hourly, restored):
    frame = hourly().assign(site="north_mast", sky=np.resize(["sun", "sun", "rain"], 400))
    out, _, printed = restored(frame)
    assert "400 steps × 3 nodes" in printed and out[["site", "sky"]].equals(frame[["site", "sky"]])


@pytest.mark.parametrize("name", ["T", "ts", "day"])
def test_a_reading_with_the_name_of_a_time_is_filled(hourly, restored, name):
    frame = hourly([name, "RH", "P"])
    out, _, _ = restored(frame.assign(**{name: frame[name].mask(frame.index.isin(range(50, 55)))}))
    assert rms((out[name] - frame[name])[50:55]) < 1


@pytest.mark.parametrize(
    "parts",
    [
        {"YEAR": "%Y", "MO": "%m", "DY": "%d", "HR": "%H"},
        {"dia": "%d", "mes": "%m", "año": "%Y", "hora": "%H"},
        {"h": "%H", "d": "%d", "m": "%m", "y": "%Y"},
        {"Yr": "%Y", "DOY": "%j", "HHMM": "%H%M"},
        {"Datum": "%d.%m.%Y", "Std": "%H"},
        {"Date": "%d/%m/%Y", "Time": "%H.%M.%S"},
        {"START": "%Y%m%d%H%M", "END": "%Y%m%d%H59"},
    ],
    ids=lambda parts: "-".join(parts),
)
def test_parts_of_a_date_are_put_together_and_stay(hourly, restored, parts):
    frame = hourly("ab").drop(range(100, 110))
    times = pd.to_datetime(frame.pop("time"))
    stamps = pd.DataFrame({name: times.dt.strftime(form) for name, form in parts.items()})
    out, _, printed = restored(pd.concat([stamps, frame], axis=1), dtype=dict.fromkeys(parts, str))
    assert "400 steps × 2 nodes" in printed and "10 steps absent" in printed
    assert out[list(parts)].to_numpy().tolist() == stamps.to_numpy().tolist()


def test_a_row_of_dashes_under_the_names_is_no_step(hourly, restored):
    frame = hourly("ab")
    rule = pd.DataFrame([["----", "-", "-"]], columns=frame.columns)
    out, _, printed = restored(pd.concat([rule, frame]))
    assert "400 steps × 2 nodes" in printed and out.iloc[0].tolist() == ["----", "-", "-"]


def test_codes_flags_and_empty_columns_stay(hourly, restored):
    random = np.random.default_rng(0)
    labels = {
        "pruef": random.choice([0, 0, 0, 1, 2, 9], 400),
        "a_qc": random.integers(0, 12, 400),
        "suspect": random.random(400) < 0.01,
        "fog": np.where(random.random(400) < 0.1, 1, np.nan),
        "snow": np.nan,
        "uhr": np.arange(400) % 24,
    }
    frame = hourly("ab").assign(**labels)
    frame.loc[[30, 31], ["pruef", "uhr"]] = np.nan
    out, flags, printed = restored(frame)
    pd.testing.assert_frame_equal(out[list(labels)], frame[list(labels)])
    assert "left empty: snow" in printed and set(flags.snow) == {"gap+unfilled"}


def test_the_user_names_the_readings_and_their_kinds(hourly, restored, refused):
    frame = hourly(["t1", "t2", "p"])
    for flags, changed in (
        ("--columns t*", ["t1", "t2"]),
        ("--kind t1=label --kind p=intermittent", ["t2"]),
    ):
        out, _, _ = restored(frame, *flags.split())
        assert [name for name in frame if not out[name].equals(frame[name])] == changed
    assert "Did you mean 't1'" in refused("restore in.csv --dry-run --kind t11=count")
    assert "Did you mean 'count'" in refused("restore in.csv --dry-run --kind t1=counts")
    assert "LOW:HIGH" in refused("restore in.csv --dry-run --bounds t1=5:1")


@pytest.mark.parametrize("freq", ["h", "15min"])
def test_the_hour_that_local_time_repeats_is_two_hours(restored, freq):
    times = pd.date_range("2024-10-25", "2024-10-29", freq=freq, tz="Europe/Berlin")
    wave = np.sin(np.arange(len(times)) / 3).round(4)
    frame = pd.DataFrame({"time": times.tz_localize(None), "a": wave})
    second = np.flatnonzero(frame.time.duplicated())
    out, _, printed = restored(frame.assign(a=frame.a.mask(frame.index == second[0])), "--sigma=0")
    assert "two hours" in printed and f"{len(times)} steps" in printed
    np.testing.assert_allclose(out.a, wave, atol=0.05)


def test_other_repeats_stay_apart_unless_asked(hourly, restored):
    frame = hourly("ab")
    frame.loc[61, "time"] = frame.time[60]
    frame = pd.concat([frame, frame[-100:]], ignore_index=True)  # two downloads that overlap
    out, _, printed = restored(frame)
    assert "100 rows are copies" in printed and "1 repeated timestamp kept as separate" in printed
    assert out.a[60] != out.a[61] and out.a[-100:].tolist() == out.a[-200:-100].tolist()
    out, _, printed = restored(frame, "--repeats", "mean")
    assert "1 repeated timestamp averaged" in printed and out.a[60] == out.a[61]


def test_24_00_is_the_next_midnight(hourly, restored):
    frame = hourly()
    before = pd.to_datetime(frame.time) - pd.Timedelta("1h")
    frame["time"] = before.dt.strftime("%Y-%m-%d ") + (before.dt.hour + 1).map("{:02}:00".format)
    out, _, printed = restored(frame)
    assert "400 steps" in printed and "absent" not in printed and out.time.equals(frame.time)
    assert "24:00" in Path("out.csv").read_text()


def test_a_series_that_pandas_saved_without_an_index_name_keeps_its_own(hourly, run):
    hourly(["Feuchte"]).set_index("time").rename_axis(None).to_csv("in.csv")
    assert "Feuchte" in run("restore in.csv --dry-run")
