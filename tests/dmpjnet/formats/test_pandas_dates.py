"""The dates in pandas' fixed HDF5 format. The files are laid out by hand, as PyTables would."""

import datetime
import pickle
from pathlib import Path
from zoneinfo import ZoneInfo

import h5py
import numpy as np
import pytest

from dmpjnet import DmpjnetError
from dmpjnet.datamodules import sources
from dmpjnet.settings import DataSettings
from tests.samples import sensor_series

HOURS = 6 + np.arange(40)
DATES = np.datetime64("2012-07-01T00") + HOURS


def stored(index, kind, zone=None):
    with h5py.File("x.h5", "w") as file:
        group = file.create_group("df")
        group.attrs["pandas_type"] = np.bytes_("frame")
        group["axis0"] = group["block0_items"] = np.array([b"a", b"b"])
        group["axis1"], group["block0_values"] = index.astype(np.int64), sensor_series(40, 2)
        group["axis1"].attrs["kind"] = np.bytes_(kind)
        if zone:
            text = zone if isinstance(zone, str | bytes) else pickle.dumps(zone, 0)
            group["axis1"].attrs["tz"] = np.bytes_(text)
    return sources.load_source(DataSettings(data="x.h5"))


@pytest.mark.parametrize("unit", ["[ns]", "[us]", "[ms]", "[s]", ""])
def test_dates_of_any_unit_are_the_times(unit):
    source = stored(DATES.astype(f"M8{unit or '[ns]'}"), f"datetime64{unit}")
    np.testing.assert_array_equal(source.times, DATES.astype("M8[s]").astype(float))
    np.testing.assert_allclose(source.time_of_day, HOURS % 24 / 24, rtol=1e-6)


@pytest.mark.parametrize(
    ("zone", "ahead"),
    [
        ("America/Los_Angeles", -7),
        ("dateutil//usr/share/zoneinfo/Europe/Paris", 2),
        (datetime.UTC, 0),
        (ZoneInfo("UTC"), 0),
        (datetime.timezone(datetime.timedelta(hours=-3.5)), -3.5),
        (b"cpytz\n_UTC\np0\n(tRp1\n.", 0),
        (b"cpytz\nFixedOffset\np0\n(I330\ntp1\nRp2\n.", 5.5),
    ],
)
def test_the_time_of_day_is_that_of_the_zone(zone, ahead):
    source = stored(DATES.astype("M8[s]"), "datetime64[s]", zone)
    np.testing.assert_allclose(source.time_of_day, (HOURS + ahead) % 24 / 24, rtol=1e-6)


def test_a_pickled_zone_is_never_run():
    with pytest.raises(DmpjnetError, match=r"x\.h5 has a time zone.*read_hdf"):
        stored(DATES.astype("M8[s]"), "datetime64[s]", b"cos\nmkdir\n(Vran\ntR.")
    assert not Path("ran").exists()


def test_plain_numbers_are_no_dates_and_a_missing_date_is_refused():
    assert stored(HOURS, "integer").times is None
    with pytest.raises(DmpjnetError, match="NaT"):
        stored(np.where(HOURS == 9, np.datetime64("NaT", "s"), DATES), "datetime64[s]")


def test_a_stored_model_keeps_the_time_of_day_that_it_learned():
    stored(DATES.astype("M8[s]"), "datetime64[s]")

    def times(**record):
        return sources.source_for(DataSettings(data="x.h5"), None, record).time_of_day

    assert times(steps=40) is None
    assert times(time_of_day=True, steps_per_day=24)[0] == 0
    assert times(time_of_day=True)[0] == 0.25
