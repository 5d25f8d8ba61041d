import io
import pickle
import zipfile
from pathlib import Path

import h5py
import numpy as np
import pytest
from numpy.lib import format as npy
from scipy.io import loadmat, savemat

from dmpjnet import DmpjnetError
from dmpjnet.formats.containers.arrays import changes_of
from dmpjnet.formats.series.opening import open_signal
from dmpjnet.settings import Reading
from tests.samples import ROOT, Trap, sensor_series

VALUES = sensor_series(40, 4)
POSITIONS = np.array([[10.0, 20], [11, 21], [12, 23], [14, 20]])


def opened(path, **flags):
    return open_signal(Path(path), Reading(**flags))


def plus_one(path, **flags):
    signal = opened(path, **flags)
    changes = (changes_of(x == x, x + 1) for x in signal.chunks())
    signal.write(Path(f"out-{Path(path).name}"), changes)
    return f"out-{Path(path).name}"


def save_hdf5(path, userblock=0, **arrays):
    with h5py.File(path, "w", userblock_size=userblock) as file:
        file.update(arrays)


SAVERS = {
    "x.npy": lambda path, values: np.save(path, values),
    "x.npz": lambda path, values: np.savez_compressed(path, speeds=values, note=np.array("hi")),
    "x.mat": lambda path, values: savemat(path, {"Data": values.T, "Position": POSITIONS}),
    "v73.mat": lambda path, values: save_hdf5(path, 512, data=values, position=POSITIONS.T),
    "x.h5": lambda path, values: save_hdf5(path, **{"site/data": values}),
}


@pytest.mark.parametrize("values", [VALUES, VALUES.astype(np.int16)], ids=["floats", "integers"])
@pytest.mark.parametrize("name", SAVERS)
def test_every_format_reads_alike_and_is_written_back(name, values):
    SAVERS[name](name, values)
    np.testing.assert_array_equal(opened(name).values(), values)
    np.testing.assert_array_equal(opened(plus_one(name)).values(), values + 1)


def test_a_mat_file_keeps_its_orientation_and_other_variables():
    SAVERS["x.mat"]("x.mat", VALUES)
    written = loadmat(plus_one("x.mat"))
    np.testing.assert_array_equal(written["Data"], VALUES.T + 1)
    np.testing.assert_array_equal(written["Position"], POSITIONS)


def test_hdf5_as_pandas_writes_it():
    # Written by DataFrame.to_hdf: float columns 773869 and 717447 around an integer one.
    path = ROOT / "tests/fixtures/pandas.h5"
    expected = np.insert(np.arange(15).reshape(5, 3) * [0.5, 1, 0.5], 3, np.nan, 0)
    assert opened(path).ids == ["773869", "767541", "717447"]
    np.testing.assert_array_equal(opened(path).values(), expected)
    np.testing.assert_array_equal(opened(plus_one(path)).values(), expected + 1)


def test_all_channels_are_read_or_one_and_the_others_are_kept():
    np.savez("x.npz", data=np.stack([VALUES, -VALUES], -1))
    np.testing.assert_array_equal(opened("x.npz").values()[:, 1::2], -VALUES)
    with pytest.raises(DmpjnetError, match=r"2 channels.*--channel"):
        opened("x.npz", channel=2)
    written = np.load(plus_one("x.npz", channel=1))["data"]
    np.testing.assert_array_equal(written, np.stack([VALUES, 1 - VALUES], -1))


def test_several_arrays_need_a_choice():
    np.savez("x.npz", speed=VALUES, flow=-VALUES)
    with pytest.raises(DmpjnetError, match=r"speed \(40, 4\), flow.*--key"):
        opened("x.npz")
    np.testing.assert_array_equal(opened("x.npz", key="flow").values(), -VALUES)


@pytest.mark.parametrize("name", ["x.pkl", "x.csv", "x.npy", "x.npz"])
def test_a_pickle_is_refused_unopened_with_a_way_to_convert_it(name):
    save = {"x.npy": np.save, "x.npz": np.savez}.get(name)
    if save:
        save(name, np.array([Trap()]))
    else:
        Path(name).write_bytes(pickle.dumps(Trap()))
    with pytest.raises(DmpjnetError, match=r"pickle.*numpy\.save"):
        opened(name)
    assert not Path("sprung").exists()


def test_an_archive_that_claims_a_huge_array_is_refused():
    header = io.BytesIO()
    npy.write_array_header_1_0(
        header, {"shape": (10**9, 999), "descr": "<f8", "fortran_order": False}
    )
    with zipfile.ZipFile("x.npz", "w") as archive:
        archive.writestr("data.npy", header.getvalue())
    with h5py.File("x.h5", "w") as file:
        file.create_dataset("data", (10**9, 999), "f8", chunks=(10, 999))
    for name in ("x.npz", "x.h5"):
        with pytest.raises(DmpjnetError, match=f"{name}.*claims"):
            opened(name)


@pytest.mark.parametrize("name", SAVERS)
def test_a_truncated_file_is_named(name):
    SAVERS[name](name, VALUES)
    Path(name).write_bytes(Path(name).read_bytes()[:-400])
    with pytest.raises(DmpjnetError, match=f"{name}.*truncated"):
        opened(name).values()


def test_a_newer_version_of_our_format_is_refused():
    with h5py.File("x.h5", "w") as file:
        file.attrs.update(format="dmpjnet-series", version=2)
    with pytest.raises(DmpjnetError, match="newer format"):
        opened("x.h5")


@pytest.mark.parametrize("start, gap", [(0.0, np.nan), (np.datetime64("2020-01-01"), "NaT")])
def test_a_record_without_a_time_keeps_its_place(start, gap):
    times = start + np.arange(len(VALUES))
    times[7] = gap
    np.savez("x.npz", data=VALUES, time=times)
    signal = opened("x.npz")
    np.testing.assert_array_equal(signal.values(), VALUES)
    assert "its times have gaps" in signal.describe("x.npz", 0, 0)
