"""Tables as people save them, and the traps in reading them."""

from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest

from dmpjnet import DmpjnetError
from dmpjnet.formats.containers.arrays import changes_of
from dmpjnet.formats.series import signal_file
from dmpjnet.formats.series.opening import open_signal
from dmpjnet.settings import Reading
from tests.samples import sensor_series, write_csv

VALUES = sensor_series(40, 4)
IDS = ["n", "e", "s", "w"]
TIMES = pd.date_range("2025-01-30 22:00", periods=40, freq="h", name="time")
FRAME = pd.DataFrame(VALUES, TIMES, IDS)
LONG = FRAME.reset_index().melt("time", var_name="sensor")


def opened(path="x.csv", nodes=None, **flags):
    return open_signal(Path(path), Reading(**flags), nodes)


def assert_reads(signal, values=VALUES, ids=IDS):
    np.testing.assert_allclose(signal.values(), values)
    assert signal.ids == ids


def plus_one(signal, target):
    signal.write(Path(target), (changes_of(x == x, x + 1) for x in signal.chunks()))


SAVERS = {
    "plain.csv": FRAME.to_csv,
    "no-time.csv": lambda path: FRAME.to_csv(path, index=False),
    "counter.csv": FRAME.reset_index(drop=True).to_csv,
    "tabs.tsv": lambda path: FRAME.to_csv(path, sep="\t"),
    "european.csv": lambda path: FRAME.to_csv(
        path, sep=";", decimal=",", date_format="%d.%m.%Y %H:%M"
    ),
    "american.csv": lambda path: FRAME.to_csv(path, date_format="%m/%d/%Y %I:%M %p"),
    "utf16.txt": lambda path: FRAME.to_csv(path, sep="\t", encoding="utf-16"),
    "windows.csv": lambda path: FRAME.to_csv(path, encoding="utf-8-sig", lineterminator="\r\n"),
    "titled.csv": lambda path: Path(path).write_text(
        "Export\n# by hand\n\n" + FRAME.to_csv() + ",,,,\n"
    ),
    "units.csv": lambda path: Path(path).write_text(
        FRAME.to_csv().replace("\n", "\n,°C,°C,°C,°C\n", 1), "cp1252"
    ),
    "dashes.csv": lambda path: Path(path).write_text(
        FRAME.to_csv().replace("\n", "\n,-,-,-,-\n", 1)
    ),
    "long-dashes.csv": lambda path: Path(path).write_text(
        LONG.to_csv(index=False).replace("\n", "\n,,-\n", 1)
    ),
    "typed.csv": lambda path: Path(path).write_text(
        LONG.to_csv(index=False).replace(",e,", ",E.,", 1)
    ),
    "backwards.csv": FRAME[::-1].to_csv,
    "transposed.csv": FRAME.T.to_csv,
    "long.csv": lambda path: LONG.to_csv(path, index=False),
    "long-by-time.csv": lambda path: LONG.sort_values("time", kind="stable").to_csv(path),
    "long-bare.csv": lambda path: LONG.to_csv(path, index=False, header=False),
    "wide.xlsx": FRAME.to_excel,
    "long.xlsx": lambda path: LONG.to_excel(path, index=False),
    "wide.parquet": FRAME.to_parquet,
    "long.parquet": LONG.to_parquet,
}


@pytest.mark.parametrize("name", SAVERS)
def test_every_form_reads_alike_and_is_written_back_in_its_own(name):
    SAVERS[name](name)
    assert_reads(opened(name))
    plus_one(opened(name), f"out-{name}")
    assert_reads(opened(f"out-{name}"), VALUES + 1)


def test_writing_changes_nothing_but_the_readings():
    text = (
        "\ufeffMessung\r\nZeit;Süd;Nord;Notiz\r\n31.01.2025;1,5;{};gut\r\n01.02.2025;2,5;3,25;\r\n"
    )
    Path("x.csv").write_bytes(text.format("").encode())
    signal = opened()
    signal.write(Path("y.csv"), (changes_of(x != x, np.full_like(x, 7.5)) for x in signal.chunks()))
    assert Path("y.csv").read_bytes() == text.format("7,5").encode()


def test_parquet_keeps_its_index():
    FRAME.to_parquet("x.parquet")
    plus_one(opened("x.parquet"), "y.parquet")
    pd.testing.assert_frame_equal(pd.read_parquet("y.parquet"), FRAME + 1, check_freq=False)


@pytest.mark.parametrize("values", [VALUES, VALUES.round().astype(int)], ids=["floats", "counts"])
def test_a_first_row_of_data_is_not_a_header(values):
    write_csv("x.csv", values)
    assert_reads(opened(), values, None)


@pytest.mark.parametrize("ids", [["773869", "767541", "767542", "717447"], list("0123")])
@pytest.mark.parametrize("values", [VALUES, VALUES.round().astype(int)], ids=["floats", "counts"])
def test_a_header_of_numeric_ids_is_not_data(ids, values):
    write_csv("x.csv", values, ids)
    assert_reads(opened(), values, ids)


def test_a_first_row_that_could_be_either_names_the_flag():
    ids = ["18", "19", "22", "20"]
    write_csv("x.csv", VALUES, ids)
    with pytest.raises(DmpjnetError, match="--header true"):
        opened()
    assert_reads(opened(header=True), ids=ids)


def test_node_by_time_is_settled_by_the_graph_or_by_the_flag():
    write_csv("x.csv", VALUES.T)
    with pytest.raises(DmpjnetError, match="--layout node-time"):
        opened()
    assert_reads(opened(nodes=4), ids=None)
    assert_reads(opened(layout="node-time"), ids=None)


def test_a_long_table_with_numeric_ids_and_no_header():
    rows = [(step, sensor, VALUES[step, sensor]) for step in range(40) for sensor in (2, 0, 3, 1)]
    pd.DataFrame(rows).to_csv("x.csv", index=False, header=False)
    assert_reads(opened(), ids=list("0123"))


def test_a_long_table_with_two_measures_gives_both_or_the_one_named():
    LONG.rename(columns={"value": "speed"}).assign(flow=1.5).to_csv("x.csv", index=False)
    assert opened().ids[:3] == ["n/speed", "n/flow", "e/speed"]
    assert_reads(opened(key="speed"))


@pytest.mark.parametrize("chunk_values", [4, 12, 10**6])
def test_gaps_become_missing_and_repeats_are_averaged_if_asked(monkeypatch, chunk_values):
    monkeypatch.setattr(signal_file, "CHUNK_VALUES", chunk_values)
    frame = pd.concat([FRAME[:3], FRAME[2:3] + 2, FRAME[3:10], FRAME[12:]])
    frame.to_csv("x.csv")
    expected = VALUES.copy()
    expected[2] += 1
    expected[10:12] = np.nan
    signal = opened(repeats="mean")
    assert_reads(signal, expected)
    assert [note[:1] for note in signal.timeline.notes] == ["1", "2"]
    plus_one(signal, "y.csv")
    written = pd.read_csv("y.csv", index_col=0, parse_dates=True)
    assert list(written.index) == list(frame.index)
    np.testing.assert_allclose(written.iloc[-28:], VALUES[12:] + 1)


def test_months_of_unequal_length_leave_no_gaps():
    FRAME.set_axis(pd.date_range("2020-01-01", periods=40, freq="MS")).to_csv("x.csv")
    assert_reads(opened())


def test_zeros_are_missing_only_when_asked():
    write_csv("x.csv", [[1.5, 0], [0, 2.5], [1.5, 2.5]], "ab")
    assert not np.isnan(opened().values()).any()
    assert "--zeros-missing" in opened().describe("x", 0, 1 / 3)
    assert np.isnan(opened(zeros_missing=True).values()).sum() == 2


def test_missing_markers_and_grouped_digits():
    Path("x.csv").write_text('a,b\nNA,"1,234.5"\n−2, n/a \n,\n3,inf\n', encoding="utf-8")
    expected = [[np.nan, 1234.5], [-2, np.nan], [np.nan, np.nan], [3, np.nan]]
    assert_reads(opened(), expected, ["a", "b"])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a;b\n1,234;2,500\n1,100;3\n", "--decimal"),
        ("t,a\n01/02/2025,1\n02/02/2025,2\n01/03/2025,3\n03/02/2025,1\n", "--dates dmy"),
        ("a,b,c\n1,2,3\n4,5,6\n7,8\n", "line 4: 2 cells"),
        ("a,b\n1,2\n4,5\n7,8,9\n", "line 4: 3 cells"),
        ("t,a\n2025-01-01,1\n2025-01-02,2\n2025-02-30,3\n", "'2025-02-30' stands among the time"),
        ("a,a\n1,2\n", "more than one sensor 'a'"),
        ("a,b\n", "no data"),
        ("", "is empty"),
    ],
)
def test_what_is_wrong_or_ambiguous_is_named(text, message):
    Path("x.csv").write_text(text)
    with pytest.raises(DmpjnetError, match=f"x.csv.*{message}"):
        opened().values()


def test_a_code_page_that_is_not_western_can_be_named():
    ids = ["北站", "南站", "东站", "西站"]
    FRAME.set_axis(ids, axis=1).to_csv("x.csv", encoding="gbk")
    assert "--encoding" in opened().remarks()[0]
    assert_reads(opened(encoding="gbk"), ids=ids)


def test_text_that_looks_like_a_formula_stays_text_in_xlsx():
    FRAME.rename(columns={"n": "=1+1"}).to_excel("x.xlsx")
    book = openpyxl.load_workbook("x.xlsx")
    book.active["B1"].data_type = "s"
    book.save("x.xlsx")
    plus_one(opened("x.xlsx"), "y.xlsx")
    cell = openpyxl.load_workbook("y.xlsx").active["B1"]
    assert (cell.value, cell.data_type) == ("=1+1", "s")


def test_a_row_without_its_decimal_hour_is_set_aside():
    hours = np.where(lost := np.arange(40) == 7, np.nan, TIMES.hour + 0.5)
    times = pd.DataFrame({"Year": TIMES.year, "DoY": TIMES.day_of_year, "Hour": hours}, TIMES)
    times.join(FRAME).to_csv("x.csv", index=False)
    assert_reads(signal := opened(), np.where(lost[:, None], np.nan, VALUES))
    assert "line 9 (no time)" in signal.describe("x.csv", 0, 0)
