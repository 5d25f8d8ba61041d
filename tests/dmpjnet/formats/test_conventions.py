"""What a format says of its cells is obeyed, and what is no reading is carried over."""

import gzip
import zipfile
from decimal import Decimal
from pathlib import Path

import h5py
import netCDF4
import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pytest
import tifffile
import torch
from openpyxl.chart import LineChart, Reference
from openpyxl.worksheet.formula import ArrayFormula
from pyarrow import parquet

import dmpjnet
from dmpjnet.formats.series.opening import open_signal
from dmpjnet.settings import Reading
from tests.samples import sensor_series

VALUES = sensor_series(96, 3).round(2)
HOLES = np.zeros(VALUES.shape, bool)
HOLES[30:33, 1] = True
GAPPY = np.where(HOLES, np.nan, VALUES)
TIMES = pd.date_range("2025-01-01", periods=96, freq="30min", name="time")
FRAME = pd.DataFrame(GAPPY, TIMES, list("abc"))
FILL = "--only gaps --checkpoint none"


def opened(name):
    return open_signal(Path(name), Reading())


def assert_filled(values):
    np.testing.assert_allclose(np.asarray(values, float)[~HOLES], VALUES[~HOLES], atol=1e-4)
    np.testing.assert_allclose(np.asarray(values, float)[HOLES], VALUES[HOLES], atol=1)


def variable(file, name, dims, values, kind="f8", **attributes):
    for dim, size in zip(dims, np.shape(values), strict=True):
        if dim not in file.dimensions:
            file.createDimension(dim, size)
    made = file.createVariable(name, kind, dims)
    made.setncatts(attributes)
    made[:] = values


@pytest.mark.parametrize("form", ["indexed", "contiguous", "padded"])
def test_stations_with_times_of_their_own_are_restored_apart(run, form):
    steps, stations = np.indices(VALUES.shape)
    arranged = {"indexed": np.ravel, "contiguous": lambda x: x.T.ravel(), "padded": np.transpose}[
        form
    ]
    dims = ("station", "obs") if form == "padded" else ("obs",)
    with netCDF4.Dataset("x.nc", "w") as file:
        variable(file, "id", ("station",), [7, 8, 9], "i4", cf_role="timeseries_id")
        variable(file, "t", dims, arranged(steps), units="hours since 2025-01-01")
        variable(file, "temp", dims, arranged(GAPPY))
        if form == "indexed":
            variable(file, "index", dims, arranged(stations), "i4", instance_dimension="station")
        elif form == "contiguous":
            variable(file, "count", ("station",), [96] * 3, "i4", sample_dimension="obs")
    assert opened("x.nc").ids == ["7", "8", "9"]
    np.testing.assert_array_equal(opened("x.nc").values(), GAPPY)
    run(f"restore x.nc -o y.nc {FILL}")
    assert_filled(opened("y.nc").values())


def test_valid_ranges_default_fills_groups_and_errors_are_what_netcdf4_takes_them_for(run):
    dims = "record", "station"
    with netCDF4.Dataset("x.nc", "w") as file:
        variable(file, "when", dims[:1], np.arange(96) ** 1.0, units="days since 2025-01-01")
        limits = {"valid_range": [-500.0, 500.0], "ancillary_variables": "se"}
        variable(file, "ranged", dims, np.where(HOLES, 777, VALUES), **limits)
        variable(file, "se", dims, GAPPY)
        masked = np.ma.masked_array(VALUES, HOLES)
        variable(file, "packed", dims, masked, "i2", scale_factor=0.01, add_offset=1.0)
        variable(file, "soil/wet", dims, masked)
    signal, names = opened("x.nc"), ["ranged", "packed", "soil/wet"]
    assert signal.local_times()[1] == pd.Timestamp("2025-01-02").timestamp()
    run(f"restore x.nc -o y.nc {FILL}")
    with netCDF4.Dataset("x.nc") as old, netCDF4.Dataset("y.nc") as new:
        theirs = np.hstack([old[name][:].filled(np.nan) for name in names])
        np.testing.assert_allclose(signal.values(), theirs)
        np.testing.assert_array_equal(new["se"][:], GAPPY)
        for name in names:
            assert_filled(new[name][:].filled(np.nan))


@pytest.mark.parametrize("limits", [[0.0, 10_000.0], [-50.0, 50.0]], ids=["packed", "unpacked"])
def test_a_range_in_floats_loses_no_reading_whichever_it_means(limits):
    with netCDF4.Dataset("x.nc", "w") as file:
        packing = {"scale_factor": 0.01, "add_offset": -50.0, "valid_range": limits}
        variable(file, "temp", ("time", "x"), np.where(HOLES, -99, VALUES - 20), "i2", **packing)
    np.testing.assert_allclose(opened("x.nc").values(), GAPPY - 20, atol=1e-6)


def test_times_as_sample_by_station_are_not_read_sideways():
    with netCDF4.Dataset("x.nc", "w") as file:
        variable(file, "t", ("obs", "site"), np.indices(VALUES.shape)[0], units="days since 2025")
        variable(file, "temp", ("obs", "site"), GAPPY)
    np.testing.assert_array_equal(opened("x.nc").values(), GAPPY)


def test_references_follow_the_groups_and_another_time_axis_is_named():
    with netCDF4.Dataset("x.nc", "w") as file:
        for dim, steps in (("time", 96), ("slow", 48)):
            variable(file, dim, (dim,), np.arange(steps), units="hours since 2025-01-01")
        variable(file, "a/p", ("time",), GAPPY[:, 0], ancillary_variables="temp /a/se ../se")
        for name in ("a/temp", "a/se", "se", "b/temp"):
            variable(file, name, ("time",), GAPPY[:, 1])
        variable(file, "depth", ("time",), GAPPY[:, 1], axis="Z")
        variable(file, "rain", ("slow",), GAPPY[:48, 1])
    signal = opened("x.nc")
    assert signal.ids == ["a/p", "b/temp"] and "left as they are: rain" in signal.notes[0]
    rain = open_signal(Path("x.nc"), Reading(key="rain")).values()
    np.testing.assert_array_equal(rain[:, 0], GAPPY[:48, 1])


def test_records_after_the_last_time_stay_empty(run):
    padded = np.ma.masked_invalid(np.vstack([GAPPY, np.full((9, 3), np.nan)]))
    with netCDF4.Dataset("x.nc", "w") as file:
        variable(file, "time", ("time",), np.ma.masked_greater(np.arange(105), 95))
        variable(file, "temp", ("time", "site"), padded)
    run(f"restore x.nc -o y.nc {FILL}")
    with netCDF4.Dataset("y.nc") as file:
        assert_filled(file["temp"][:96])
        assert file["temp"][96:].mask.all()


def test_a_workbook_keeps_its_formulas_and_its_chart(run):
    FRAME.to_excel("x.xlsx")
    book = openpyxl.load_workbook("x.xlsx")
    sheet, chart = book.active, LineChart()
    sheet["E1"], sheet["B5"] = "twice", "=B4"
    for row in range(2, 98):
        sheet[f"E{row}"] = f"=2*B{row}"
    chart.add_data(Reference(sheet, 2, 2, 2, 97))
    sheet.add_chart(chart)
    book.save("x.xlsx")
    run(f"restore x.xlsx -o y.xlsx {FILL}")
    written = openpyxl.load_workbook("y.xlsx").active
    assert (written["B5"].value, written["E32"].value) == ("=B4", "=2*B32")
    assert written["C32"].value == pytest.approx(VALUES[30, 1], abs=1)
    with zipfile.ZipFile("x.xlsx") as old, zipfile.ZipFile("y.xlsx") as new:
        differing = [name for name in old.namelist() if old.read(name) != new.read(name)]
    assert set(differing) <= {"xl/worksheets/sheet1.xml", "xl/workbook.xml"}


def test_a_workbooks_numbers_may_be_text_with_decimal_commas(run):
    frame = FRAME.assign(c=(100 * FRAME.c).round())
    typed = frame.assign(b=frame.b.map(lambda x: f"{x:.2f}".replace(".", ","), na_action="ignore"))
    typed["c"] = frame.c.map("{:,.0f}".format).str.replace(",", ".")
    typed.to_excel("x.xlsx")
    np.testing.assert_array_equal(opened("x.xlsx").values(), frame)
    run(f"restore x.xlsx -o y.xlsx {FILL}")
    np.testing.assert_allclose(opened("y.xlsx").values()[:, 1], VALUES[:, 1], atol=1)


def test_labels_and_strays_do_not_turn_decimals_into_thousands(refused):
    typed = FRAME.assign(a=FRAME.a.map("{:.3f}".format))
    typed.assign(note=["1,2", *["ok"] * 95]).to_excel("x.xlsx")
    np.testing.assert_array_equal(opened("x.xlsx").values(), GAPPY)
    FRAME.assign(a=[typed.a.iloc[0], *FRAME.a.iloc[1:]], depth="0,5").to_excel("x.xlsx")
    assert "--decimal" in refused("restore x.xlsx -o y.xlsx")


def test_an_array_formulas_whole_range_stays(run):
    FRAME.to_excel("x.xlsx")
    book = openpyxl.load_workbook("x.xlsx")
    book.active["D3"] = ArrayFormula("D3:D97", "=B3:B97")
    book.save("x.xlsx")
    run("restore x.xlsx -o y.xlsx --sigma 2 --columns b,c --checkpoint none")
    written = pd.read_excel("y.xlsx")
    assert (written.c[2:] == VALUES[2:, 2]).all() and (written.b != VALUES[:, 1]).any()


def test_the_only_sheet_with_numbers_is_read(refused):
    def save(note):
        with pd.ExcelWriter("x.xlsx") as book:
            pd.DataFrame({"Read me": ["Exported by hand", note]}).to_excel(book, index=False)
            FRAME.to_excel(book, sheet_name="data")

    save("Ask the lab")
    np.testing.assert_array_equal(opened("x.xlsx").values(), GAPPY)
    save("2,5")
    assert "Name one with --key" in refused("restore x.xlsx -o y.xlsx")


def test_a_workbooks_empty_row_is_filled(run):
    pd.DataFrame(np.where(HOLES.any(1, keepdims=True), np.nan, VALUES)).to_excel(
        "x.xlsx", index=False
    )
    run(f"restore x.xlsx -o y.xlsx --header true --layout time-node {FILL}")
    np.testing.assert_allclose(pd.read_excel("y.xlsx"), VALUES, atol=2)


def test_parquet_keeps_its_codec_its_decimals_and_a_station_named_with_a_hash(run):
    long = FRAME.rename(columns={"b": "#3 pump"}).melt(var_name="site", ignore_index=False)
    long = long.reset_index()[["site", "time", "value"]]
    long.to_csv("x.csv", index=False)
    assert opened("x.csv").ids == ["a", "#3 pump", "c"]
    exact = [None if x != x else Decimal(f"{x:.2f}") for x in long.value]
    table = pa.table(long).set_column(2, "value", pa.array(exact, pa.decimal128(6, 2)))
    parquet.write_table(table, "x.parquet", compression="zstd")
    run(f"restore x.parquet -o y.parquet {FILL}")
    assert parquet.read_schema("y.parquet").types == table.schema.types
    assert parquet.read_metadata("y.parquet").row_group(0).column(2).compression == "ZSTD"
    assert_filled(opened("y.parquet").values())


def test_an_integer_arrays_other_name_leads_to_the_restored_one(run):
    with h5py.File("x.h5", "w") as file:
        file["data"] = np.where(HOLES, -999, 100 * VALUES).round().astype("i2")
        file["data"].attrs["_FillValue"], file["group/alias"] = np.int16(-999), file["data"]
    run(f"restore x.h5 -o y.h5 --layout time-node {FILL}")
    with h5py.File("y.h5") as file:
        assert_filled(file["group/alias"][:] / 100)
        assert file["data"].attrs["_FillValue"].dtype == file["data"].dtype


def test_hdf5_keeps_its_checksums_and_its_unlimited_axis(run):
    with h5py.File("x.h5", "w") as file:
        whole = np.where(HOLES, -9999, 100 * VALUES).round().astype(np.int32)
        file.create_dataset("data", data=whole, maxshape=(None, 3), fletcher32=True, shuffle=True)
    run(f"restore x.h5 -o y.h5 --layout time-node {FILL}")
    with h5py.File("y.h5") as file:
        assert (file["data"].maxshape, file["data"].fletcher32) == ((None, 3), True)
        assert_filled(file["data"][:] / 100)


ROWS = [",".join("NA" if x != x else str(x) for x in row) for row in GAPPY]
DATED = [f"{time},{row}" for time, row in zip(TIMES, ROWS, strict=True)]
TEXTS = {
    "r.csv": ['"time","a","b","c"', *(f'"{k + 1}",{row}' for k, row in enumerate(DATED))],
    "hash.csv": ["# made by logger 7", "#time,a,b,c", "#-,m,m,m", *DATED],
    "remarks.csv": ["time,a,b,c", f"#{DATED[5]}", *DATED],
    "export.asc": ["time,a,b,c", *DATED],
    "hours.csv": [
        "Year,DoY,Hour,a,b,c",
        *(f"2025,{k // 48 + 1},{k % 48 / 2},{x}" for k, x in enumerate(ROWS)),
    ],
}


@pytest.mark.parametrize("name", TEXTS)
def test_ordinary_text_tables(run, name):
    Path(name).write_text("\n".join(TEXTS[name]) + "\n")
    assert opened(name).ids == list("abc")
    np.testing.assert_array_equal(opened(name).local_times(), TIMES.to_numpy("M8[s]").astype(int))
    run(f"restore {name} -o out-{name} {FILL}")
    assert_filled(opened(f"out-{name}").values())
    assert Path(f"out-{name}").read_text().splitlines()[:30] == TEXTS[name][:30]


def test_dates_in_parts_may_run_from_the_newest():
    rows = [f"{time:%Y %m %d %H %M} {row}" for time, row in zip(TIMES, ROWS, strict=True)]
    Path("x.txt").write_text("\n".join(["#YY MM DD hh mm a b c", *rows[::-1]]).replace(",", " "))
    np.testing.assert_array_equal(opened("x.txt").values(), GAPPY)


@pytest.mark.parametrize("spelling", ["({})", "{}-"])
def test_a_minus_sign_may_be_brackets_or_stand_last(spelling):
    (FRAME + 100).map(lambda x: "" if x != x else spelling.format(f"{x:.2f}")).to_csv("x.csv")
    np.testing.assert_allclose(opened("x.csv").values(), -100 - GAPPY)


def test_a_bfloat16_tensor_is_cleaned():
    result = dmpjnet.clean(torch.tensor(GAPPY).bfloat16(), only="gaps", checkpoint="none").data
    assert result.dtype == torch.bfloat16
    np.testing.assert_allclose(result.float(), VALUES, atol=1)


@pytest.mark.parametrize(("dtype", "no_data"), [("float32", -9999), ("uint16", 0)])
def test_a_geotiffs_empty_pixels_stay_and_hide_no_noise(run, dtype, no_data):
    truth = 500.0 + np.arange(128)[:, None] + np.zeros(128)
    picture = (truth + np.random.default_rng(0).normal(0, 8, truth.shape)).astype(dtype)
    picture[:40, :50] = no_data
    tifffile.imwrite("x.tif", picture, extratags=[(42113, "s", 0, str(no_data), True)])
    run("restore x.tif -o y.tif")
    restored, empty = tifffile.imread("y.tif"), picture == no_data
    assert np.array_equal(restored == no_data, empty) and (restored - truth)[~empty].std() < 4


def test_small_files_that_unpack_to_too_much_are_refused(refused):
    with netCDF4.Dataset("x.nc", "w") as file:
        for name, size in {"time": 20, "y": 3500, "x": 3500}.items():
            file.createDimension(name, size)
        file.createVariable("v", "f4", ("time", "y", "x"), zlib=True)
    assert "12,250,000 sensors" in refused("restore x.nc -o y.nc")
    Path("x.csv.gz").write_bytes(gzip.compress(b"1," * 6_000_000, 1))
    assert "has a line of over" in refused("restore x.csv.gz -o y.gz")
    text = pa.DictionaryArray.from_arrays(np.zeros(5000, np.int32), ["x" * 10**6])
    table = pa.table({"note": text, "value": np.ones(5000)})
    parquet.write_table(table, "x.parquet", store_schema=False, dictionary_pagesize_limit=10**7)
    assert "unpacks to more than" in refused("restore x.parquet -o y.parquet")
