"""NetCDF, packed, logger and MAT files, each written back as it came."""

import gzip
import lzma
import sys
import zipfile
from pathlib import Path

import h5py
import hdf5plugin
import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.io import loadmat, savemat

from tests.samples import python, sensor_series

VALUES = sensor_series(120, 4)
HOLES = np.zeros(VALUES.shape, bool)
HOLES[30:35, 1] = True
FRAME = pd.DataFrame(VALUES, pd.date_range("2025-01-01", periods=120, freq="h"), list("abcd"))


def assert_filled(values):
    np.testing.assert_allclose(np.asarray(values)[~HOLES], VALUES[~HOLES], atol=1e-5)
    np.testing.assert_allclose(np.asarray(values)[HOLES], VALUES[HOLES], atol=1)


@pytest.mark.parametrize(
    ("name", "form", "encoding"),
    [
        ("x.nc", "NETCDF4", {"_FillValue": -9999.0, "zlib": True}),
        ("x.h5", "NETCDF4", {"_FillValue": 7.0}),
        ("x.nc", "NETCDF3_CLASSIC", {"_FillValue": -1, "dtype": "i2", "scale_factor": 0.01}),
    ],
)
def test_netcdf(run, name, form, encoding):
    stations = {"station": list("abcd"), "lat": ("station", [50.0, 51, 52, 53])}
    variables = {
        "temp": (("station", "time"), FRAME.mask(HOLES).T, {"units": "degC"}),
        "qc": ("time", np.arange(120, dtype="i4") % 7, {"flag_values": [0, 1]}),
    }
    dataset = xr.Dataset(variables, {"time": FRAME.index.to_numpy(), **stations}, {"title": "Ü"})
    dataset.to_netcdf(name, format=form, engine="netcdf4", encoding={"temp": encoding})
    assert "120 steps × 4 nodes" in run(f"restore {name} -o out-{name} --only gaps")
    before, after = (xr.load_dataset(path, engine="netcdf4") for path in (name, f"out-{name}"))
    assert_filled(after.temp.T)
    xr.testing.assert_identical(after.assign(temp=after.temp.where(~HOLES.T)), before)
    with netCDF4.Dataset(name) as old, netCDF4.Dataset(f"out-{name}") as new:
        assert (new.file_format, new["temp"].dtype) == (form, old["temp"].dtype)
    run(f"restore {name} -o left-{name} --only gaps --missing {VALUES[9, 0]} --max-gap 0")
    assert np.isnan(xr.load_dataset(f"left-{name}", engine="netcdf4").temp[1, 30:35]).all()


def test_a_missing_extra_is_named(refused, monkeypatch):
    xr.Dataset({"x": (("time", "node"), VALUES)}).to_netcdf("x.nc")
    monkeypatch.setitem(sys.modules, "netCDF4", None)
    assert "'netcdf' extra" in refused("restore x.nc -o y.nc")


def test_hdf5_with_a_fill_value_of_its_own(run):
    with h5py.File("x.h5", "w") as file:
        file["data"] = np.where(HOLES, 7, VALUES)
        file["data"].attrs["_FillValue"] = 7.0
    run("restore x.h5 -o y.h5 --only gaps --layout time-node")
    with h5py.File("y.h5") as file:
        assert_filled(file["data"])


@pytest.mark.slow
def test_blosc_stays_blosc_and_needs_no_import_by_the_user():
    hdf5plugin.register("blosc")  # in place of netCDF4's filter, if that was imported first
    with h5py.File("x.h5", "w") as file:
        packed = np.where(HOLES, -9999, VALUES * 100).round().astype(np.int32)
        file.create_dataset("data", data=packed, **hdf5plugin.Blosc())
    python("-m", "dmpjnet", "restore", "x.h5", "-o", "y.h5", "--sigma=0")
    with h5py.File("y.h5") as file:
        assert_filled(file["data"][:] / 100)
        assert file["data"].id.get_create_plist().get_filter(0)[0] == hdf5plugin.BLOSC_ID


@pytest.mark.parametrize("suffix", ["gz", "bz2", "xz", "zip"])
def test_packed_csv(run, suffix):
    FRAME.mask(HOLES).to_csv(f"x.csv.{suffix}")
    run(f"restore x.csv.{suffix} -o y.csv.{suffix} --only gaps")
    assert_filled(pd.read_csv(f"y.csv.{suffix}", index_col=0))


def test_the_other_members_of_a_zip_are_kept(run, refused):
    with zipfile.ZipFile("x.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        for name in ("README.txt", "../a.csv", "b.csv"):
            archive.writestr(name, FRAME.mask(HOLES).to_csv())
    assert "../a.csv, b.csv. Name one with --key" in refused("restore x.zip -o y.zip")
    run("restore x.zip -o y.zip --key a.csv --only gaps")
    with zipfile.ZipFile("x.zip") as old, zipfile.ZipFile("y.zip") as new:
        assert [old.read(name) == new.read(name) for name in old.namelist()] == [True, False, True]
        assert_filled(pd.read_csv(new.open("../a.csv"), index_col=0))


def test_unpacking_obeys_the_limit_and_damage_is_named(refused, monkeypatch):
    text = FRAME.to_csv().encode()
    Path("cut.csv.gz").write_bytes(gzip.compress(text)[:-40])
    assert "truncated" in refused("restore cut.csv.gz -o y.gz")
    monkeypatch.setenv("DMPJNET_MAX_VALUES", "100")
    Path("x.csv.xz").write_bytes(lzma.compress(text))
    FRAME.to_csv("x.zip")
    for name in ("x.csv.xz", "x.zip"):
        assert "unpacks to more than" in refused(f"restore {name} -o out-{name}")


def test_a_campbell_logger_file_differs_only_in_the_cells_that_changed(run):
    lines = [
        '"TOA5","Mast, north","CR1000","1234","CR1000.Std.32","CPU:m.CR1","5678","Hourly"',
        '"TIMESTAMP","RECORD","a","b","c","d"',
        '"TS","RN","Deg C","Deg C","","m/s"',
        '"","","Avg","Smp","Min","WVc"',
    ]
    for record, (time, row) in enumerate(FRAME.mask(HOLES).iterrows()):
        cells = ",".join('"NAN"' if value != value else f"{value:.3f}" for value in row)
        lines.append(f'"{time}",{record + 900},{cells}')
    Path("x.dat").write_text("\r\n".join(lines) + "\r\n", newline="")
    run("restore x.dat -o y.dat --only gaps")
    written = Path("y.dat").read_bytes().decode().split("\r\n")[:-1]
    assert [k for k, line in enumerate(lines) if line != written[k]] == list(range(34, 39))
    assert written[34].split(",")[:3] == lines[34].split(",")[:3]
    assert_filled(pd.read_csv("y.dat", skiprows=[0, 2, 3]).iloc[:, 2:])


@pytest.mark.parametrize("compress", [False, True])
def test_a_mat_files_other_variables_come_back_bit_for_bit(run, compress):
    others = {"z": np.array([[1 + 2j, np.pi * 1j]]), "on": np.array([[True]]), "s": {"k": "text"}}
    savemat("x.mat", {"data": np.where(HOLES, np.nan, VALUES)} | others, do_compression=compress)
    savemat("others.mat", others, do_compression=compress)
    run("restore x.mat -o y.mat --only gaps")
    assert_filled(loadmat("y.mat")["data"])
    assert Path("y.mat").read_bytes().endswith(Path("others.mat").read_bytes()[128:])


@pytest.mark.parametrize(
    "text", ["70\n71\n72\n73\n", "70,71,72,73", "lane,id\n1,70\n1,71\n2,72\n2,73"]
)
def test_a_file_of_ids_lets_edges_match_by_id(run, refused, text):
    values = VALUES.copy()
    values[:, 3] = np.nan
    np.savez("x.npz", data=values)
    Path("ids.txt").write_text(text)
    Path("edges.csv").write_text("from,to\n73,70\n70,71\n71,72\n")
    assert "--ids" in refused("restore x.npz -o y.npz --graph edges.csv")
    assert "by sensor id" in run("restore x.npz -o y.npz --graph edges.csv --ids ids.txt --sigma 0")
    np.testing.assert_allclose(np.load("y.npz")["data"][:, 3], VALUES[:, 0])


@pytest.mark.parametrize("suffix", ["parquet", "xlsx"])
def test_typed_tables_keep_what_did_not_change(run, suffix):
    frame = FRAME.mask(HOLES).assign(n=np.arange(120) ** 2 % 7, on=VALUES[:, 0] > 20)
    frame["whole"] = pd.array((VALUES[:, 0] * 100).round(), "Int64")
    frame.iloc[50, -1] = None
    getattr(frame, "to_parquet" if suffix == "parquet" else "to_excel")(f"x.{suffix}")
    run(f"restore x.{suffix} -o y.{suffix} --only gaps")
    out = (
        pd.read_parquet("y.parquet")
        if suffix == "parquet"
        else pd.read_excel("y.xlsx", index_col=0)
    )
    assert_filled(out[list("abcd")])
    assert out.n.equals(frame.n) and out.on.equals(frame.on)
    np.testing.assert_allclose(out.whole.astype(float), VALUES[:, 0] * 100, atol=50)
