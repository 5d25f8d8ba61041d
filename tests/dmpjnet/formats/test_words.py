"""Text in a table: words among readings, names that start like formulas, and encodings."""

import csv
import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import dmpjnet
from dmpjnet.formats.containers.arrays import changes_of
from dmpjnet.formats.containers.encoding import encoding_of
from dmpjnet.formats.containers.packing import Packing
from dmpjnet.formats.series.opening import open_signal
from dmpjnet.settings import Reading
from tests.samples import write_csv

FILL = "--only gaps --checkpoint none"
TRUTH = (50 + 9 * np.sin(np.arange(400) / 9)).round(2)
TIMES = pd.date_range("2025-01-13", periods=len(TRUTH), freq="h", name="time")
GAPS = ["NA", "null", "-", "M", "MM", "#N/A", "#DIV/0!", "***", "no data", "Bad"]
WORDS = [
    "Low",
    "High",
    "OFF",
    "OVER",
    "Ice",
    "E12",
    "1..2",
    "<40",
    "1_0",
    "#OFF!",
    "TRUE",
    True,
    False,
]


def with_cells(typed, steps=130):
    """One sensor, with these cells in every fifth row."""
    column = pd.Series(TRUTH[:steps], TIMES[:steps], object, "flow")
    column.iloc[5 : 5 * len(typed) + 1 : 5] = typed
    return column.to_frame()


def copied(name, **flags):
    """Read a file, and write it back with no reading changed."""
    signal = open_signal(Path(name), Reading(**flags))
    signal.write(Path("y.csv"), (changes_of(x < -1e9, x) for x in signal.chunks()))
    return signal


@pytest.mark.parametrize("suffix", ["csv", "xlsx"])
def test_only_marks_for_no_reading_are_filled(run, suffix):
    frame = with_cells([*WORDS, *GAPS])
    (frame.to_csv if suffix == "csv" else frame.to_excel)(f"x.{suffix}")
    summary = run(f"restore x.{suffix} -o y.{suffix} --flags flags.csv --missing bad {FILL}")
    read = pd.read_csv if suffix == "csv" else pd.read_excel
    given, restored = (read(f"{name}.{suffix}", dtype=str).flow[5::5] for name in "xy")
    words, gaps = slice(len(WORDS)), slice(len(WORDS), len(WORDS) + len(GAPS))
    assert restored.iloc[words].tolist() == given.iloc[words].tolist()
    np.testing.assert_allclose(restored.iloc[gaps].astype(float), TRUTH[5::5][gaps], atol=0.5)
    flags = pd.read_csv("flags.csv").flow[5::5]
    assert set(flags.iloc[words]) == {"text"} and set(flags.iloc[gaps]) == {"gap"}
    assert "kept as typed: 'Low' (1), 'High' (1)" in " ".join(summary.split())


def test_a_boolean_in_a_dataframe_is_no_reading():
    result = dmpjnet.clean(with_cells([True, None]), only="gaps", checkpoint="none")
    assert result.data.flow.iloc[5] is True and result.flags.flow.iloc[5] == dmpjnet.Flag.TEXT
    assert result.data.flow.iloc[10] == pytest.approx(TRUTH[10], abs=0.5)


@pytest.mark.parametrize(("off", "timed"), [(2, False), (8, False), (250, True), (330, True)])
def test_a_sensor_that_starts_with_words_is_still_one(off, timed):
    frame = with_cells([], len(TRUTH))
    frame.iloc[:off] = frame.iloc[-9] = "OFF"
    frame.to_csv("x.csv", index=timed)
    signal = copied("x.csv")
    assert signal.ids == ["flow"]
    np.testing.assert_array_equal(signal.values()[:, 0], pd.to_numeric(frame.flow, "coerce"))


def test_a_column_of_rare_notes_is_no_sensor():
    frame = with_cells([], len(TRUTH)).assign(note="", late=np.where(TRUTH > 99, 0, np.nan))
    frame.iloc[350, 1], frame.iloc[350:, 2] = "wiped", TRUTH[350:]
    frame.to_csv("x.csv")
    assert copied("x.csv").ids == ["flow", "late"]


NAMES = ["+5V rail", "-80C freezer", "-ve", "+44 20 7946 0000", "@site", "@site (north)", "+/-"]
NAMES += ["-80C (lab 2)", "+12V(A)", "-05:00", "+3%", "=", "=== run 2 ===", "- see log", "-5"]
NAMES += ["-dP (m/s)", "- wiped the sensor(s), twice", "- " + "long " * 300]
FORMULAS = ["=1+1", "=A1", " =A1", "\t=A1", "-2+3", "+A1", "@SUM(A1:A9)", '+HYPERLINK("x")']
FORMULAS += ["-1e3+NOW()", '+HYPERLINK ("x")', "+cmd|' /C calc'!A0", "-2+3+cmd|' /C calc'!A0"]
FORMULAS += ["@SUM(1+1)*cmd|' /C calc'!A0", "+'[b.xlsx]S'!A1"]


def test_only_what_a_spreadsheet_would_run_is_defused():
    texts = [*NAMES, *FORMULAS]
    wanted = [*NAMES, *(f"'{text}" for text in FORMULAS)]
    wanted[texts.index(" =A1")] = "'=A1"
    rows = [(TIMES[k], TRUTH[k], -TRUTH[k], text) for k, text in enumerate(texts)]
    with Path("x.csv").open("w", newline="") as file:
        csv.writer(file).writerows([["time", "+5V rail", "=1+1", "-ve"], *rows])
    signal = copied("x.csv")
    signal.write_words(Path("flags.csv"), (np.zeros_like(x) for x in signal.chunks()), str)
    for name in ("y.csv", "flags.csv"):
        with Path(name).open(newline="") as file:
            header, *written = csv.reader(file)
        assert header == ["time", "+5V rail", "'=1+1", "-ve"]
        assert [row[3].lstrip(" ") for row in written] == wanted
    assert open_signal(Path("y.csv"), Reading()).ids == ["+5V rail", "=1+1"]


@pytest.mark.parametrize("names", [("Größe", "T [°C]"), ("débit", "Évaporation"), ("año", "‰")])
@pytest.mark.parametrize(
    ("encoding", "mark"),
    [("cp1252", ""), ("utf-8", ""), ("utf-16-le", "")]
    + [(name, "\ufeff") for name in ("utf-8", "utf-16-le", "utf-16-be", "utf-32-be")],
)
def test_a_file_comes_back_in_its_own_encoding(names, encoding, mark):
    text = mark + pd.DataFrame(dict.fromkeys(names, TRUTH[:30]), TIMES[:30]).to_csv()
    Path("x.csv").write_bytes(text.encode(encoding))
    assert copied("x.csv").ids == list(names)
    assert Path("y.csv").read_bytes() == text.encode(encoding)
    if mark:
        assert copied("x.csv", encoding="gbk").ids == list(names)


@pytest.mark.parametrize("word", ["sí", "été", "ÜL"])
@pytest.mark.parametrize("encoding", ["cp1252", "utf-8", "utf-8-sig"])
def test_short_accented_words_and_garbage_do_not_hide_the_encoding(word, encoding):
    frame = pd.DataFrame({"°C": TRUTH[:30], "pump": word}, TIMES[:30])
    Path("x.csv").write_bytes(typed := frame.to_csv().encode(encoding) + bytes(range(128, 256)))
    assert copied("x.csv").ids == ["°C"] and Path("y.csv").read_bytes() == typed


@pytest.mark.parametrize(("name", "encoding"), [("Tür", "cp850"), ("気温、℃", "cp932")])
def test_another_code_page_loses_no_byte(name, encoding):
    with_cells([]).set_axis([name], axis=1).to_csv("x.csv", encoding=encoding)
    copied("x.csv")
    assert Path("y.csv").read_bytes() == Path("x.csv").read_bytes()


@pytest.mark.parametrize("place", [5, 390])
def test_a_stray_byte_stays(place):
    lines = with_cells([], len(TRUTH)).assign(note="ok").to_csv().encode().splitlines()
    lines[0], lines[place] = "time,t °C,note".encode(), lines[place] + b" \x93"
    Path("x.csv").write_bytes(b"\n".join(lines))
    signal = copied("x.csv")
    assert signal.ids == ["t °C"]
    signal.write_words(Path("flags.csv"), (np.zeros_like(x) for x in signal.chunks()), str)
    assert Path("y.csv").read_bytes() == b"\n".join(lines)
    assert len(pd.read_csv("flags.csv")) == len(TRUTH)


def test_an_accent_far_down_is_found_without_holding_the_file():
    write_csv("x.csv", [[1.5, 2.5]], "ab")
    with Path("x.csv").open("ab") as file:
        file.write(b"1.5,2.5\n" * 10**6 + "1.5,Störung\n".encode("cp1252"))
    encoding_of(Packing(Path("x.csv")))  # the first call imports codecs, which is not the file
    tracemalloc.start()
    encoding, peak = encoding_of(Packing(Path("x.csv"))), tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert encoding == "cp1252" and peak < Path("x.csv").stat().st_size / 4
