"""Silence means health: faults that look like ordinary readings are at least suspects."""

import re

import numpy as np
import pytest

from dmpjnet import Flag, clean
from dmpjnet.restoring.rules.flags import FAULTS
from tests.samples import stations, timed, wander


@pytest.fixture
def random():
    return np.random.default_rng(0)


def marked(data):
    flags = clean(data, only="faults", checkpoint="none").flags
    flags = flags.drop(columns="time") if hasattr(flags, "columns") else flags
    return np.asarray(flags) & (FAULTS | Flag.SUSPECT) != 0


def cells(shape, *runs):
    mask = np.zeros(shape, bool)
    for start, stop in runs:
        mask[start:stop, 0] = True
    return mask


@pytest.mark.parametrize("sensors", [1, 4])
@pytest.mark.parametrize(
    "runs",
    [[(500, 1200)], [(300, 360), (400, 430), (500, 800), (900, 1040)]],
    ids=["once", "often"],
)
def test_a_dead_probes_zeros_are_suspect(sensors, runs):
    values = stations(1200, 4)[:, :sensors].round(2) + 10
    dead = cells(values.shape, *runs)
    assert (marked(np.where(dead, 0, values)) == dead).all()


def test_many_dead_spells_are_suspect_if_related_sensors_run_on(random):
    values = stations(2000, 4).round(2) + 10
    starts = np.sort(random.choice(np.arange(10, 1900, 110), 12, replace=False))
    dead = cells(values.shape, *((s + random.integers(40), s + 100) for s in starts))
    assert (marked(np.where(dead, 0, values)) == dead).all()


def test_a_dead_inverter_is_suspect_and_the_nights_are_not(random):
    sun = np.maximum(0, -np.cos(2 * np.pi * np.arange(1920) / 96)) * (4 + wander(random, 1920) / 2)
    frame = timed(
        "15min", **{name: (sun * random.normal(1, 0.02, 1920)).round(3) for name in "abc"}
    )
    assert not marked(frame).any() and not marked(frame[:170]).any()
    frame.loc[960:1055, "a"] = 0
    found = marked(frame)
    assert found[960:1056, 0].all() and found.sum() < 150


@pytest.mark.parametrize(("bits", "count"), [(16, 0.1), (16, 1 / 16), (8, 1), (32, 0.01)])
@pytest.mark.parametrize("level", [3, -3], ids=["mostly mild", "mostly frost"])
def test_frost_in_an_unsigned_register_is_suspect(random, bits, count, level):
    truth = level + 6 * np.sin(np.arange(700) / 15) + wander(random, 700)
    counts = np.round(truth / count)
    frame = timed("15min", outdoor=counts % 2**bits * count)
    result = clean(frame, only="faults", checkpoint="none")
    assert ((result.flags.outdoor != 0) == (counts < 0)).all()
    assert f"wraps at {count * 2**bits:.10g}" in result.summary.splitlines()[0]


def test_a_signed_register_that_overflows_is_suspect(random):
    watts = np.round(22_000 + 12_000 * np.sin(np.arange(900) / 30) + 60 * wander(random, 900))
    watts[:2] = 22_000, 22_001
    assert (marked(watts.astype(np.int64).astype(np.int16) * 1.0) == (watts > 32767)).all()


def test_a_wrap_is_found_in_coarse_readings_and_in_a_counter(random):
    halves = np.round(2 * (2 + 6 * np.sin(np.arange(700) / 15) + wander(random, 700))) / 2
    assert (marked((halves % 6553.6).round(1)) == (halves < 0)).all()
    counted = random.integers(60, 140, 1000).cumsum()
    assert np.flatnonzero(marked(counted % 2**16 * 1.0)).tolist() == [np.argmax(counted >= 2**16)]


@pytest.mark.parametrize(("start", "dead"), [(30, [85]), (600, [0, 0.01, -0.01])])
def test_a_probe_that_dies_early_or_jitters_is_suspect_and_its_live_part_is_not(
    random, start, dead
):
    values = stations(1200, 3).round(2) + 10
    values[start:, 0] = random.choice(dead, 1200 - start)
    assert (marked(values) == cells(values.shape, (start, 1200))).all()


def test_a_season_without_snow_is_not_suspect(random):
    depth = np.maximum(0, 40 * np.sin(np.arange(700) / 58) + 2 * wander(random, 700, 0.99)).round(1)
    assert not marked(depth).any()


def test_a_machine_that_switches_is_no_register(random):
    watts = np.round(np.where(np.arange(900) % 90 < 30, 4000, 20) + random.normal(0, 4, 900))
    assert "wraps" not in clean(watts, only="faults", checkpoint="none").summary


def test_glitches_inside_the_usual_range_are_suspect(random):
    ppm = np.round(780 + 330 * np.sin(np.arange(1500) / 45) + random.normal(0, 5, 1500))
    false = (ppm > 1080) & (random.random(1500) < 0.3)
    assert false.sum() > 40 and (marked(np.where(false, 515, ppm)) == false).all()


@pytest.mark.parametrize("sensors", [2, 5])
@pytest.mark.parametrize(("run", "size"), [((700, 1500), 12), ((300, 1500), -7), ((500, 1100), 8)])
def test_a_lasting_step_is_suspect_in_the_sensor_that_made_it(sensors, run, size):
    values = stations(1500, 5, seed=1)[:, :sensors]
    assert not marked(values).any()
    shifted = cells(values.shape, run)
    assert (marked(values + size * shifted) == shifted).all()
    assert not marked(values + size * shifted[:, :1]).any()  # all of them saw it


def test_the_summary_and_the_report_open_with_what_needs_a_look(tmp_path):
    values = stations(600, 4).round(2) + 10
    frame = timed("h", **dict(zip(["a", "b", "<c>", "d"], values.T, strict=True)))
    options = {"only": "faults", "checkpoint": "none"}
    assert "needs a look" not in clean(frame, **options).summary
    frame.loc[100, "a"], frame.loc[200:, "<c>"], frame["d"] = 300, 0, 0
    lines = clean(frame, report=tmp_path / "report.html", **options).summary.splitlines()
    assert lines[:4] == [
        "needs a look: <c>: 400 kept as suspects; it stays at 0",
        "needs a look: a: 1 taken out",
        "needs a look: d: it reads 0 throughout",
        "",
    ]
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert re.search("<li.*?>(.*)</li>", page)[1].startswith("needs a look: &lt;c&gt;: 400")


def test_a_single_wrapped_reading_is_still_mended():
    truth = (5.9 + 6 * np.sin(np.arange(170) / 30)).round(1).clip(0)
    seen = np.where(np.arange(170) == 141, 6553.4, truth)
    assert np.abs(clean(seen, only="faults", checkpoint="none").data - truth).max() < 0.3


def test_events_beside_a_dead_probe_are_apart_and_can_be_given_back():
    values = stations(800, 3).round(2) + 10
    values[197:707, 0] = [200, 210, 205, *[0] * 504, 190, 215, 200]
    options = {"only": "faults", "checkpoint": "none"}
    result = clean(values, **options)
    assert result.events[["step", "steps"]].values.tolist() == [[197, 3], [200, 504], [704, 3]]
    assert (clean(values, decisions=result.events, **options).data == result.data).all()


def test_a_gap_between_two_glitches_is_not_filled_as_one(random):
    ppm = np.round(780 + 330 * np.sin(np.arange(600) / 45) + random.normal(0, 5, 600))
    seen = ppm.copy()
    seen[70:73] = 515, np.nan, 517
    assert abs(clean(seen, only="gaps,faults", checkpoint="none").data[71] - ppm[71]) < 25
