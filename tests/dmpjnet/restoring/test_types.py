"""Numbers keep their types in every container, and cells that are not changed keep their bits."""

from decimal import Decimal
from pathlib import Path

import h5py
import netCDF4
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import torch
from pyarrow import parquet
from scipy.io import loadmat, savemat, whosmat

import dmpjnet
from tests.samples import sensor_series

TRUTH = 100 * sensor_series(60, 3)
HOLES = np.zeros(TRUTH.shape, bool)
HOLES[30:32, 1] = True
CODED = np.where(HOLES, -9999, TRUTH.round()).astype(np.int16)
STAMPS = 1_736_121_600_000_000_001 + 1_000_000_007 * np.arange(60)
#: A wave of a few counts, whose only noise is its rounding.
FAINT_TRUTH = 20 + 4 * np.sin(np.arange(120)[:, None] / 15 + [0, 0.2, 0.4])
FAINT = FAINT_TRUTH.round().astype(np.int16)
QUICK = "--checkpoint none --layout time-node"
FILL = {"only": "gaps", "checkpoint": "none"}


def save_hdf5(path, values):
    with h5py.File(path, "w") as file:
        file["data"] = values


def load_hdf5(path):
    with h5py.File(path) as file:
        return file["data"][:]


def save_netcdf(path, values):
    form = "NETCDF3_CLASSIC" if "classic" in path else "NETCDF4"
    with netCDF4.Dataset(path, "w", format=form) as file:
        file.createDimension("time", None)
        file.createDimension("site", values.shape[1])
        file.createVariable("data", values.dtype, ("time", "site"))[:] = values
        file["data"].units = "mV"


def load_netcdf(path):
    with netCDF4.Dataset(path) as file:
        assert file["data"].units == "mV" and file["data"].dimensions == ("time", "site")
        return np.asarray(file["data"][:])


FORMATS = {
    "x.npy": (np.save, np.load),
    "x.npz": (lambda path, x: np.savez(path, data=x), lambda path: dict(np.load(path))["data"]),
    "x.mat": (lambda path, x: savemat(path, {"data": x}), lambda path: loadmat(path)["data"]),
    "x.h5": (save_hdf5, load_hdf5),
    "x.nc": (save_netcdf, load_netcdf),
    "classic.nc": (save_netcdf, load_netcdf),
    "x.parquet": (
        lambda path, x: pd.DataFrame(x).add_prefix("s").to_parquet(path),
        lambda path: pd.read_parquet(path).to_numpy(),
    ),
}


def assert_filled(values, old=CODED):
    assert values.dtype == old.dtype and (values == old)[~HOLES].all()
    np.testing.assert_allclose(values[HOLES], TRUTH[HOLES], atol=30)


@pytest.mark.parametrize("name", FORMATS)
def test_integers_stay_and_denoising_that_rounding_would_undo_needs_floats(run, refused, name):
    save, load = FORMATS[name]
    save(name, CODED)
    run(f"restore {name} -o filled-{name} {QUICK}")
    assert_filled(load(f"filled-{name}"))
    save(name, FAINT)
    command = f"restore {name} -o out-{name} --sigma 0.3 {QUICK}"
    assert "Add --floats" in refused(command) and not list(Path().glob("*out-*"))
    run(command, "--floats")
    assert np.std(load(f"out-{name}") - FAINT_TRUTH) < 0.7 * np.std(FAINT - FAINT_TRUTH)


@pytest.mark.parametrize("name", ["x.npy", "x.h5"])
def test_stamps_beyond_the_digits_of_a_float_keep_theirs(run, refused, name):
    save, load = FORMATS[name]
    save(name, np.column_stack([STAMPS, CODED]))
    run(f"restore {name} -o out-{name} --floats {QUICK}")
    assert load(f"out-{name}")[:, 0].tolist() == STAMPS.tolist()
    assert_filled(load(f"out-{name}")[:, 1:], CODED.astype(np.int64))
    assert "2^53" in refused(f"restore {name} -o 2{name} --bounds 1=0:1 --floats {QUICK}")


def test_one_channel_is_not_widened_at_the_cost_of_another(run):
    np.save("x.npy", given := np.dstack([CODED, np.tile(STAMPS[:, None], 3)]))
    run(f"restore x.npy -o y.npy --channel 0 --floats {QUICK}")
    assert np.load("y.npy")[..., 1].tolist() == given[..., 1].tolist()


def test_noise_of_many_counts_is_removed_within_the_type():
    noisy = (TRUTH + np.random.default_rng(0).normal(0, 100, TRUTH.shape)).astype(np.uint16)
    result = dmpjnet.clean(noisy, sigma=100, checkpoint="none").data
    assert result.dtype == np.uint16 and np.std(result - TRUTH) < 70


def test_a_cell_that_integers_cannot_leave_empty():
    assert (dmpjnet.clean(CODED, max_gap=1, **FILL).data == CODED).all()  # the code says so
    asked = {"max_gap": 1, "missing": "none", "bounds": "0:", **FILL}
    with pytest.raises(dmpjnet.DmpjnetError, match=r"int16.*empty.*floats=True"):
        dmpjnet.clean(CODED, **asked)
    assert "--floats" in dmpjnet.clean(CODED, dry_run=True, **asked).summary
    assert (np.isnan(dmpjnet.clean(CODED, floats=True, **asked).data) == HOLES).all()
    masked = dmpjnet.clean(np.ma.array(CODED), **asked).data
    assert masked.dtype == np.int16 and (masked.mask == HOLES).all()


@pytest.mark.parametrize(
    "make", [torch.tensor, pd.DataFrame, lambda x: x.astype(">i4"), np.float16]
)
def test_data_in_memory_keeps_its_type(make):
    given = make(CODED)
    for result in (
        dmpjnet.clean(given, missing=[-9999, -10000], **FILL).data,
        dmpjnet.restore(given, missing=[-9999, -10000], **FILL),
    ):
        assert_filled(np.asarray(result), np.asarray(given))


def test_every_column_keeps_its_type_even_if_rows_are_added():
    column = pd.Series(CODED[:, 1])
    kinds = {"plain": "int16", "nullable": "Int32", "arrow": "int16[pyarrow]", "text": "string"}
    frame = pd.DataFrame({name: column.astype(kind) for name, kind in kinds.items()})
    decimals = [Decimal(x) for x in column.tolist()]
    frame["decimal"] = pd.array(decimals, pd.ArrowDtype(pa.decimal128(30, 20)))
    frame = frame.assign(id=STAMPS).set_axis(pd.date_range("2025-01-01", periods=60))
    result = dmpjnet.clean(frame.drop(frame.index[9]), regular=True, **FILL).data
    assert result.dtypes[:-1].equals(frame.dtypes[:-1])
    assert result.id.dropna().tolist() == np.delete(STAMPS, 9).tolist()
    np.testing.assert_allclose(result.iloc[:, :-1].astype(float), TRUTH[:, [1] * 5], atol=60)


def test_truth_values_are_no_readings():
    states = np.random.default_rng(0).random((60, 3)) < 0.5
    result = dmpjnet.clean(states, sigma=0.3, checkpoint="none").data
    assert result.dtype == bool and (result == states).all()


@pytest.mark.parametrize(("flags", "dtype"), [("", "i2"), ("--floats", "f8")])
def test_all_that_led_to_an_hdf5_array_still_does(run, flags, dtype):
    with h5py.File("x.h5", "w") as file:
        data = file.create_dataset("data", data=CODED, compression="gzip", maxshape=(None, 3))
        file["steps"], file["hard"], file["soft"] = np.arange(60), data, h5py.SoftLink("/data")
        file["steps"].make_scale()
        data.dims[0].attach_scale(file["steps"])
        data.attrs["unit"], file.attrs["part"] = "°C", data.regionref[30:32, 1:2]
        file["index"] = np.array([(7, data.ref)], [("n", "i4"), ("to", h5py.ref_dtype)])
    run(f"restore x.h5 -o y.h5 --key data {QUICK} {flags}")
    with h5py.File("y.h5") as file:
        data, back = file["data"], file["steps"].attrs["REFERENCE_LIST"][0][0]
        assert_filled(data[:], CODED.astype(dtype))
        ways = "hard", "soft", file["index"][0]["to"], file.attrs["part"], back
        assert all(file[way] == data for way in ways) and data.dims[0][0] == file["steps"]
        assert (data[file.attrs["part"]].ravel() == data[:][HOLES]).all()
        assert (data.attrs["unit"], data.compression, data.maxshape) == ("°C", "gzip", (None, 3))


def test_a_lossy_hdf5_filter_is_refused(refused):
    with h5py.File("x.h5", "w") as file:
        file.create_dataset("data", data=TRUTH, scaleoffset=1)
    assert "h5repack" in refused(f"restore x.h5 -o y.h5 {QUICK}")


def test_quantised_netcdf_is_not_quantised_twice(run):
    with netCDF4.Dataset("x.nc", "w") as file:
        file.createDimension("time", 60)
        file.createDimension("site", 3)
        file.createVariable("data", "f4", ("time", "site"), significant_digits=3).units = "mV"
        for step, row in enumerate(np.where(HOLES, np.nan, TRUTH)):
            file["data"][step] = row
    run(f"restore x.nc -o y.nc --only gaps {QUICK}")
    assert_filled(load_netcdf("y.nc"), load_netcdf("x.nc"))


def test_a_pandas_file_keeps_its_dates_and_attributes(run):
    with h5py.File("x.h5", "w") as file:  # as `to_hdf` lays it out
        group = file.create_group("df")
        group.attrs["pandas_type"], group["axis1"] = "frame", np.arange(60)
        group["axis0"] = [b"a", b"b", b"c", b"when"]
        group["block0_items"], group["block0_values"] = [b"a", b"b", b"c"], CODED
        group["block1_items"] = [b"when"]
        group["block1_values"] = np.where(HOLES[:, 1:2], np.iinfo(np.int64).min, STAMPS[:, None])
        group["block1_values"].attrs["value_type"] = "datetime64[ns]"
        space = h5py.h5s.create(h5py.h5s.SCALAR)
        flag = h5py.h5a.create(group["block0_values"].id, b"transposed", h5py.h5t.STD_B8LE, space)
        flag.write(np.array(1, np.uint8), h5py.h5t.STD_B8LE)
    assert "left as they are: when" in run("restore x.h5 -o y.h5 --floats --checkpoint none")
    with h5py.File("x.h5") as old, h5py.File("y.h5") as new:
        assert_filled(new["df/block0_values"][:], CODED.astype(float))
        assert new["df/block0_values"].attrs.get_id("transposed").get_type() == h5py.h5t.STD_B8LE
        assert (new["df/block1_values"][:] == old["df/block1_values"][:]).all()


def test_matlabs_doubles_may_be_stored_as_integers_and_be_global(run):
    savemat("x.mat", {"data": CODED})
    stored = bytearray(Path("x.mat").read_bytes())
    stored[144:146] = 6, 4  # the class double, and the flag global
    Path("x.mat").write_bytes(stored)
    run(f"restore x.mat -o y.mat {QUICK}")
    assert whosmat("y.mat")[0][2] == "double" and loadmat("y.mat")["__globals__"] == ["data"]
    assert_filled(loadmat("y.mat")["data"], CODED.astype(float))


def test_parquet_keeps_its_schema_its_metadata_and_its_row_groups(run):
    days = np.datetime64("2025-01-01", "us") + np.arange(60) * np.timedelta64(1, "D")
    columns = {"time": days, "until": np.full(60, np.datetime64("9999-12-31", "us"))}
    columns |= {"a": CODED[:, 0], "b": CODED[:, 1], "id": STAMPS}
    table = pa.table(columns, metadata={"site": "north"})
    schema = table.schema.set(3, pa.field("b", pa.int16(), False, {"unit": "mV"}))
    with parquet.ParquetWriter("x.parquet", schema, use_deprecated_int96_timestamps=True) as writer:
        writer.write_table(table.cast(schema), row_group_size=25)
        writer.add_key_value_metadata({"checked": "yes"})
    run("restore x.parquet -o y.parquet --checkpoint none")
    old, new = (parquet.ParquetFile(f"{x}.parquet", coerce_int96_timestamp_unit="us") for x in "xy")
    assert new.schema.equals(old.schema) and new.num_row_groups == 3
    assert new.metadata.metadata[b"checked"] == b"yes"
    assert new.schema_arrow.equals(old.schema_arrow, check_metadata=True)
    assert new.read().drop_columns("b").equals(old.read().drop_columns("b"))
    np.testing.assert_allclose(new.read()["b"], TRUTH[:, 1], atol=30)
