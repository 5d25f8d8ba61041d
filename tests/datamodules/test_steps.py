"""--steps on files that are over the limit, which so cannot have been read whole."""

import h5py
import netCDF4
import numpy as np
import pandas as pd
import pytest
from scipy import io

from dmpjnet import DmpjnetError, SeriesDataModule
from dmpjnet.datamodules.sources import gather_used
from dmpjnet.settings import DataSettings
from tests.samples import metrics_in, sensor_series

USED = 700
VALUES = sensor_series(2000, 6).round(3)
CUBE = np.stack([VALUES[:, :3], VALUES[:, 3:]], 2)
MASK = np.random.default_rng(0).random(VALUES.shape) < 0.2
HOURS = pd.date_range("2024-01-01", periods=len(VALUES), freq="h", name="time")


@pytest.fixture(autouse=True)
def _small_limit(monkeypatch):
    monkeypatch.setenv("DMPJNET_MAX_VALUES", "6000")


def frame(values=VALUES, index=HOURS):
    return pd.DataFrame(values, index, list("abcdef"))


def hdf5(name, **arrays):
    with h5py.File(name, "w") as file:
        file.update(arrays)


def pandas_hdf5(name):
    names = np.array(list("abcdef"), "S")
    parts = {"axis0": names, "block0_items": names, "block0_values": VALUES}
    parts["axis1"] = HOURS.as_unit("ns").asi8
    hdf5(name, **{f"df/{key}": x for key, x in parts.items()})
    with h5py.File(name, "r+") as file:
        file["df"].attrs["pandas_type"], file["df/axis1"].attrs["kind"] = "frame", "datetime64"


def netcdf(name):
    with netCDF4.Dataset(name, "w") as file:
        file.createDimension("station", 6), file.createDimension("time", len(VALUES))
        file.createVariable("level", "f8", ("station", "time"))[:] = VALUES.T


def read(data, noisy=None, hide=None, graph=None, steps=USED, **flags):
    return gather_used(data, graph, noisy, hide, DataSettings(steps=steps, **flags))


FILES = {
    "x.h5": lambda name: hdf5(name, data=VALUES),
    "turned.h5": lambda name: hdf5(name, data=VALUES.T, ids=np.arange(6)),
    "cube.h5": lambda name: hdf5(name, data=CUBE),
    "pandas.h5": pandas_hdf5,
    "x.mat": lambda name: hdf5(name, data=VALUES.T),
    "x.nc": netcdf,
    "x.npy": lambda name: np.save(name, VALUES),
    "fortran.npy": lambda name: np.save(name, np.asfortranarray(VALUES.astype(">f8"))),
    "cube.npz": lambda name: np.savez(name, data=np.asfortranarray(CUBE)),
    "turned.npz": lambda name: np.savez_compressed(name, data=VALUES.T.copy(), ids=np.arange(6)),
    "x.parquet": lambda name: frame().to_parquet(name, row_group_size=300),
    "untimed.parquet": lambda name: frame().to_parquet(name, index=False),
    "x.csv": lambda name: frame().to_csv(name),
}


@pytest.mark.parametrize("name", FILES)
def test_the_first_steps_are_read_and_the_refusal_says_so(name):
    FILES[name](name)
    source = read(name, noisy=name)
    truth = CUBE.reshape(-1, 6) if "cube" in name else VALUES
    np.testing.assert_array_equal(source.values, truth[:USED])
    np.testing.assert_array_equal(source.noisy, truth[:USED])
    assert "2,000 steps" in source.summary
    with pytest.raises(DmpjnetError, match=f"{name}.*--steps"):
        read(name, steps=None)


def test_one_channel_of_an_array_whose_nodes_come_first():
    np.save("x.npy", CUBE.swapaxes(0, 1).copy())
    source = read("x.npy", layout="node-time", channel=1)
    np.testing.assert_array_equal(source.values, CUBE[:USED, :, 1])


def test_the_layout_goes_by_the_whole_shape():
    np.save("x.npy", VALUES.T)  # its first six steps are square
    np.testing.assert_array_equal(read("x.npy", graph=1 - np.eye(6), steps=6).values, VALUES[:6])


@pytest.mark.parametrize("name", ["x.h5", "x.parquet"])
def test_holes_in_the_times_are_steps(name):
    kept = np.delete(np.arange(len(VALUES)), np.r_[10:20, 690:1010])
    if name == "x.h5":
        hdf5(name, data=VALUES[kept], time=kept)
    else:
        frame().iloc[kept].to_parquet(name)
    np.save("by_row.npy", MASK[kept])
    present = np.isin(np.arange(USED), kept)[:, None]
    source = read(name, hide="by_row.npy")
    np.testing.assert_array_equal(source.values, np.where(present, VALUES[:USED], np.nan))
    np.testing.assert_array_equal(source.hidden, MASK[:USED] & present)


def test_a_column_that_starts_late_is_judged_by_what_it_then_holds():
    late = np.arange(len(VALUES)) > 1500
    more = {"g": np.where(late, VALUES[:, 0], np.nan), "remark": np.where(late, "wet", None)}
    frame().assign(**more).to_parquet("x.parquet")
    assert read("x.parquet", steps=500).ids == list("abcdefg")


def stations_in_turn(name):
    pd.DataFrame({"station": np.repeat(list("abcdef"), 2000), "y": VALUES.T.ravel()}).to_parquet(
        name
    )


WHOLE_FILES = {
    "backward.h5": lambda name: hdf5(name, data=VALUES[::-1], time=np.arange(2000)[::-1]),
    "rolled.parquet": lambda name: frame().iloc[np.roll(range(2000), -5)].to_parquet(name),
    "long.parquet": lambda name: (
        frame().melt(None, None, "sensor", "y", None, False).to_parquet(name)
    ),
    "stations.parquet": stations_in_turn,
    "old.mat": lambda name: io.savemat(name, {"data": VALUES}),
}


@pytest.mark.parametrize("name", WHOLE_FILES)
def test_a_file_that_cannot_be_read_in_part_is_read_whole_or_refused(name, monkeypatch):
    WHOLE_FILES[name](name)
    for steps in (USED, None):
        with pytest.raises(DmpjnetError, match="Save a part of it"):
            read(name, steps=steps)
    monkeypatch.delenv("DMPJNET_MAX_VALUES")
    monkeypatch.setattr("dmpjnet.formats.guards._JUDGED_VALUES", 1)
    np.testing.assert_array_equal(read(name).values, VALUES[:USED])


MASKS = {
    "m.npy": lambda name: np.save(name, MASK),
    "m.h5": lambda name: hdf5(name, mask=MASK),
    "m.csv": lambda name: frame(MASK).to_csv(name),
    "m.parquet": lambda name: frame(MASK).to_parquet(name),
    "bare.parquet": lambda name: frame(MASK).to_parquet(name, index=False),
    "emptied.parquet": lambda name: frame(np.where(MASK, np.nan, VALUES)).to_parquet(name),
}


@pytest.mark.parametrize("name", MASKS)
def test_a_mask_is_read_in_part_too(name):
    frame().to_parquet("x.parquet"), MASKS[name](name)
    np.testing.assert_array_equal(read("x.parquet", hide=name).hidden, MASK[:USED])


def test_a_mask_with_other_times_is_matched_by_them(monkeypatch):
    monkeypatch.delenv("DMPJNET_MAX_VALUES")
    monkeypatch.setattr("dmpjnet.formats.guards._JUDGED_VALUES", 1)
    frame().to_parquet("x.parquet"), frame(MASK)[::-1].to_parquet("m.parquet")
    np.testing.assert_array_equal(read("x.parquet", hide="m.parquet").hidden, MASK[:USED])


def test_the_unread_steps_still_have_to_fit():
    np.save("x.npy", VALUES), np.save("short.npy", VALUES[:1900]), np.save("m.npy", MASK[:1900])
    for other in ({"noisy": "short.npy"}, {"hide": "m.npy"}):
        with pytest.raises(DmpjnetError, match=r"\(1900, 6\), but .* \(2000, 6\)"):
            read("x.npy", **other)
    assert len(read("x.npy", graph=[1 - np.eye(6)] * 2000).graphs) == 2000


def test_recordings_are_cut_where_the_steps_end():
    np.save("a.npy", VALUES[:200]), np.save("b.npy", VALUES[200:])
    source = read(["a.npy", "b.npy", "a.npy"])
    np.testing.assert_array_equal(source.values, VALUES[:USED])
    assert source.starts == [0, 200, 2000]


def test_a_code_is_known_from_steps_that_are_not_used(monkeypatch):
    monkeypatch.delenv("DMPJNET_MAX_VALUES")
    coded = VALUES.copy()
    coded[[5, *range(900, 1900, 20)], 0] = -200
    np.save("x.npy", coded)
    assert np.isnan(read("x.npy").values[5, 0])


def test_a_file_that_is_mostly_unwritten_is_read_in_part_but_not_restored(refused):
    with h5py.File("x.h5", "w") as file:
        file.create_dataset("data", (10**6, 600), "f4", chunks=(10, 600))[:10] = 1
    assert read("x.h5", steps=10, layout="time-node").values.sum() == 6000
    np.save("x.npy", VALUES)
    for name in ("x.h5", "x.npy"):
        assert "Save a part" in refused(f"restore {name} -o out-{name} --layout time-node")


def test_evaluate_and_resume_read_the_steps_of_the_run(run, no_plots):
    hdf5("x.h5", data=VALUES)
    flags = f"--data x.h5 --steps {USED} --sigma 1 --model gcn --out run"
    assert "using the first 700 steps" in run(f"train {flags} --epochs 1")
    run(f"train {flags} --epochs 2 --resume")
    run("evaluate --checkpoint run --out again")
    assert metrics_in("again")["test"] == metrics_in("run")["test"]
    alone = SeriesDataModule(VALUES[:USED], sigma=1).describe()
    assert SeriesDataModule("x.h5", sigma=1, steps=USED).describe() == alone
