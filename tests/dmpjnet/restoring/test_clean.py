"""`dmpjnet.clean`: its types, the properties that always hold, and its report."""

import base64
import io
import re
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image

from dmpjnet import DmpjnetError, Flag, clean, restore
from tests.samples import sensor_series, stations

few = settings(max_examples=8)
seeds = st.integers(0, 10**6)


def station(seed, steps=150):
    """Readings of every kind, with gaps, a spike and labels."""
    random, hours = np.random.default_rng(seed), np.arange(steps)
    wave = np.sin(hours / 4 + random.random())
    readings = {
        "temp": 3 * wave + random.normal(0, 0.4, steps),
        "hum": 60 - 9 * wave + random.normal(0, 2, steps),
        "pm": np.exp(1.5 * wave + random.normal(0, 0.3, steps)),
        "light": np.abs(wave + 1 + random.normal(0, 0.2, steps)),
        "rain": random.exponential(3, steps) * (random.random(steps) < 0.3),
        "cars": random.poisson(3 + 2.9 * wave).astype(float),
        "meter": random.exponential(1, steps).cumsum(),
    }
    frame = pd.DataFrame(readings).mask(random.random((steps, len(readings))) < 0.05)
    frame.loc[random.integers(10, steps - 10), "temp"] = 80
    labels = {"qc": random.choice([0, 1, 7], steps), "note": random.choice(["", "=A1"], steps)}
    return frame.assign(**labels, time=pd.date_range("2025-01-01", periods=steps, freq="h"))


@few
@given(seeds)
def test_labels_stay_signs_hold_and_every_change_is_flagged(seed):
    frame = station(seed)
    given_frame, result = frame.copy(), clean(frame)
    pd.testing.assert_frame_equal(frame, given_frame)
    pd.testing.assert_frame_equal(result.data.iloc[:, 7:], frame.iloc[:, 7:])
    assert (result.data.iloc[:, 1:7] >= 0).all(
        axis=None
    ) and result.data.meter.is_monotonic_increasing
    assert ((result.data != frame) == (result.flags != 0)).all(axis=None)
    assert (result.error.iloc[:, :7] >= 0).all(axis=None) and result.data.temp.max() < 10


@few
@given(seeds, st.integers(0, 6), st.sampled_from([1e-6, 0.37, 1000.0]))
def test_rescaling_a_column_rescales_only_its_own_result(seed, column, factor):
    frame, factors = station(seed).iloc[:, :7], np.where(np.arange(7) == column, factor, 1)
    plain, scaled = clean(frame), clean(frame * factors)
    np.testing.assert_allclose(scaled.data / factors, plain.data, rtol=1e-4, atol=1e-4)
    np.testing.assert_allclose(scaled.error / factors, plain.error, rtol=1e-3, atol=1e-4)


@few
@given(seeds, st.permutations(range(10)))
def test_reordering_columns_reorders_the_result(seed, order):
    frame = station(seed)
    plain, shuffled = clean(frame), clean(frame.iloc[:, order])
    pd.testing.assert_frame_equal(shuffled.data, plain.data.iloc[:, order])
    pd.testing.assert_frame_equal(shuffled.flags, plain.flags.iloc[:, order])


NOISY = sensor_series(120, 3) + np.random.default_rng(0).normal(0, 0.5, (120, 3))
NOISY[40:44, 0] = np.nan
FRAME = pd.DataFrame(NOISY, pd.date_range("2025-01-01", periods=120, tz="Asia/Tokyo"), [7, 8, "c"])


@pytest.mark.parametrize(
    "data",
    [
        FRAME,
        FRAME.astype("Float64"),
        FRAME.astype(np.float32),
        FRAME.set_axis(FRAME.index.tz_localize(None).to_period()),
        FRAME.set_axis(np.arange(120)[::-1] ** 2),
        FRAME[7],
        FRAME[7].rename(None).astype("Float32"),
        NOISY,
        NOISY[:, 0],
        NOISY[:, :, None].astype(np.float32),
        np.ma.masked_invalid(NOISY),
        torch.tensor(NOISY),
    ],
)
def test_the_type_that_was_given_comes_back(data):
    result = clean(data)
    for part in (result.data, result.flags, result.error):
        assert type(part) is type(data) and part.shape == data.shape
        if hasattr(data, "iloc"):
            assert all(a.equals(b) for a, b in zip(part.axes, data.axes, strict=True))
    assert str(getattr(result.data, "dtypes", None)) == str(getattr(data, "dtypes", None))
    array = restore(data)
    assert type(array) is np.ndarray and np.array_equal(array, np.asarray(result.data, float))
    assert np.std(array.reshape(120, -1)[:, 0] - sensor_series(120, 3)[:, 0]) < 0.5
    assert (np.asarray(result.flags).reshape(120, -1)[40:44, 0] & Flag.GAP).all()


def test_whole_numbers_keep_their_type_while_they_stay_whole():
    counts = pd.Series(np.random.default_rng(0).poisson(4, 120), dtype="Int64").mask(
        np.isnan(NOISY[:, 0])
    )
    noisy = 10 * NOISY[:, 1] + np.random.default_rng(1).normal(0, 20, 120)
    frame = pd.DataFrame({"n": counts, "x": pd.array(noisy.round(), "Int64")})
    assert clean(frame).data.dtypes.tolist() == ["Int64", "Int64"]
    result = clean(frame, kind={"x": "continuous"}, floats=True).data
    assert result.dtypes.tolist() == ["Int64", "Float64"] and result.notna().all(axis=None)


def test_stations_in_an_index_and_the_keywords_of_the_command_line():
    long = pd.concat({"p": FRAME[[8]], "q": FRAME[[8]] + 50}, names=["site", "when"])
    long.iloc[5] = 3.0
    result = clean(long, missing=[3], bounds={8: (0, None)}, only=["gaps"], max_gap=2)
    assert np.flatnonzero(result.flags).tolist() == [5] and "2 stations" in result.summary
    assert clean(long, missing=3, dry_run=True).data.equals(long)
    with pytest.raises(DmpjnetError, match="Did you mean 'max_gap'"):
        clean(long, maxgap=3)


def test_a_series_with_channels_is_no_video():
    values = 340 + sensor_series(60, 8)[:, :, None] * [1, 2]
    np.testing.assert_allclose(restore(values), values, atol=1)


@pytest.mark.parametrize("length", [3, 30])
def test_the_error_band_holds_most_of_what_was_hidden(length):
    random = np.random.default_rng(length)
    values = random.normal(size=(900, 1)).cumsum(0) + random.normal(size=(900, 12)).cumsum(0) / 3
    hidden = np.repeat(random.random((900 // length, 12)) < 0.15, length, 0)
    result = clean(np.where(hidden, np.nan, values), only="gaps")
    assert 0.75 < np.mean((np.abs(result.data - values) < 1.645 * result.error)[hidden]) < 0.98


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.text, self.links = set(), "", []
        self.feed(Path(path).read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags |= {tag, *(name for name, _ in attributes)}
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, text):
        self.text += text


def test_the_report_is_self_contained_and_names_stay_text(run, refused):
    name = '"><script onload=x>$\\frac{1}$ {{ 7 * 7 }}'
    station(0).rename(columns={"temp": name, "hum": "=cmd()"}).to_csv("in.csv", index=False)
    run("restore in.csv -o out.csv --report page.html --flags flags.csv")
    page = Page("page.html")
    assert name in page.text and not {"script", "onload", "link"} & page.tags
    assert len(page.links) > 4 and all(link.startswith("data:image/png") for link in page.links)
    assert not re.search(r"https?:|url\(", Path("page.html").read_text(encoding="utf-8"))
    assert "'=cmd()" in Path("flags.csv").read_text()
    picture = Image.open(io.BytesIO(base64.b64decode(page.links[0].split(",")[1]))).convert("RGB")
    spike = int(station(0).temp.argmax())
    assert picture.size == (150, 8) and picture.getpixel((spike, 0)) == (0xD5, 0x5E, 0)
    assert "page.html exists already" in refused("restore in.csv -o new.csv --report page.html")
    assert "another file" in refused("restore in.csv -o new.csv --flags in.csv --overwrite")


def test_the_report_draws_an_event_under_its_date_beside_a_related_sensor(hourly):
    frame = hourly("ab")
    frame.loc[100, "a"] = 90
    clean(frame, report="page.html")
    text = " ".join(Page("page.html").text.split())
    assert "a: spike, mended 2024-03-19 04:00:00; reads 90;" in text and "Below it, b." in text


@pytest.mark.slow
def test_the_report_of_a_thousand_sensors_is_small():
    random = np.random.default_rng(0)
    values = np.where(random.random((40, 1000)) < 0.2, np.nan, sensor_series(40, 1000))
    result = clean(values, only="gaps", report="page.html")
    assert Path("page.html").stat().st_size < 1e6 and len(result.summary.splitlines()) < 30


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("seed", range(6))
def test_a_short_window_that_is_mostly_empty_is_filled(seed):
    values = stations(48, 7, seed)
    seen = np.random.default_rng(seed).random(values.shape) < 0.1
    result = clean(np.where(seen, values, np.nan), only="gaps", max_gap=48)
    assert np.isfinite(result.data[:, seen.any(0)]).all()
    np.testing.assert_array_equal(result.data[seen], values[seen])
