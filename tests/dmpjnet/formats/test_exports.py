"""What loggers and portals put around their tables is copied, and the table is read."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import dmpjnet
from dmpjnet import DmpjnetError
from dmpjnet.formats.containers.arrays import changes_of
from dmpjnet.formats.graphs.graph_file import open_graph
from dmpjnet.formats.series.masks import read_mask
from dmpjnet.formats.series.opening import open_signal
from dmpjnet.settings import Reading

STEPS = 60
WAVES = np.sin(np.arange(STEPS)[:, None] / 6 + [0, 1])
VALUES = ([15, 60] + 5 * WAVES + np.random.default_rng(0).normal(0, 0.1, WAVES.shape)).round(2)
TIMES = pd.date_range("2025-01-13", periods=STEPS, freq="15min")


def rows(form="{t},{a:.2f},{b:.2f}"):
    steps = enumerate(zip(TIMES, VALUES, strict=True))
    return [form.format(k=k + 1, s=k / 100, t=t, a=a, b=b) for k, (t, (a, b)) in steps]


def among(lines, *others, at=20):
    return [*lines[:at], *others, *lines[at:]]


def padded(lines):
    """As a spreadsheet saves them."""
    return [line + "," * (2 - line.count(",")) for line in lines]


DATED, TIMED, BARE = rows(), rows("{s:.2f},{a:.2f},{b:.2f}"), rows("{a:.2f},{b:.2f}")
SETTINGS = ["[Run]", "Operator,none", "Channels,X,Y", "Gain,1,1", "", "[Trace]", "Step (ms),600"]
TOA5 = ['"TOA5","site","CR1000","1234","Std.32"', '"TIMESTAMP","RECORD","a","b"']
TOA5 += ['"TS","RN","degC","%"', '"","","Avg","Smp"']
CAMPBELL = rows('"{t}",{k},{a:.2f},{b:.2f}')
HOBO = ['"Plot Title: 7"', '"#","Date Time, GMT+01:00","a","b","Attached","End Of File"']
LABVIEW = ["LabVIEW Measurement\t", "Writer_Version\t2", "Date\t2025/01/13", "Time\t10:00:00,5"]
LABVIEW += ["***End_of_Header***\t", "\t", "Channels\t2\t\t", "Samples\t60\t60\t"]
LABVIEW += ["Y_Unit_Label\tVolts\tVolts\t", "X0\t0,0E+0\t0,0E+0\t", "***End_of_Header***\t\t\t"]
#: Each file's lines, and the place among them that the summary must name.
EXPORTS = {
    "settings": ([*SETTINGS, "minutes,a,b", *TIMED], "lines 1–4, 6–7 (above"),
    "padded settings": (padded([*SETTINGS, "minutes,a,b", *TIMED]), "lines 1–4, 6–7 (above"),
    "pairs": (["Model,X7", "Serial,123", "Gain,2", "a,b", *BARE], "lines 1–3 (above"),
    "long preamble": ([*(f"Key {k};v" for k in range(350)), "time,a,b", *DATED], "lines 1–350"),
    "many settings": ([*(f"P{k},{k}" for k in range(90)), "time,a,b", *DATED], "lines 1–90"),
    "calibration": (["x,y,z", "1,2,3", "2,4,6", "3,6,9", "", "time,a,b", *TIMED], "lines 1–4"),
    "portal": (["lat,lon,height", "52.5,13.4,38.0", "", "time,a,b", *DATED], "lines 1–2"),
    "started": (["13/01/2025 00:00,,", "time,a,b", *DATED], "line 1 (above"),
    "ruled": (["Report", "=" * 20, "time,a,b", "-" * 20, *DATED, "-" * 20], "lines 4, 65"),
    "usgs": (
        [
            *["# provisional, subject to revision"] * 3,
            "agency_cd\tsite_no\tdatetime\ttz_cd\ta\ta_cd\tb",
            "5s\t15s\t20d\t6s\t14n\t10s\t14n",
            *rows("USGS\t01646500\t{t:%Y-%m-%d %H:%M}\tEST\t{a}\tP\t{b}"),
        ],
        "lines 1–3 (above",
    ),
    "labview": (
        [*LABVIEW, "X_Value\ta\tb\tComment", *(x.replace(".", ",") for x in rows("{s}\t{a}\t{b}"))],
        "7–11 (above",
    ),
    "oscilloscope": (
        ["Model,MSO54", "Record Length,60", "", "Units,V,V", "TIME,a,b", *rows("{s:e},{a},{b}")],
        "lines 1–2, 4 (above",
    ),
    "commented names": (["Source: KNMI", "", "# time,a,b", "", *DATED], "line 1 (above"),
    "site above": (
        ["Id,Lat,Lon,Zone", "S7,39.7,-105.2,-7", "k,a,b,", *rows("{k},{a},{b},")],
        "1–2",
    ),
    "spaces": (["Station 7 of 12", "Lat = 52.5", "sec a b", *rows("{s:6.2f} {a:7} {b:7}")], "1–2"),
    "toa5 twice": ([*TOA5, *among(CAMPBELL, *TOA5)], "lines 26–28 (a header)"),
    "hobo": (
        [
            *HOBO,
            *among(
                rows("{k},{t:%m/%d/%y %I:%M:%S %p},{a},{b},,"), "0,01/13/25 04:47:10 AM,,,Logged,"
            ),
            "61,01/13/25 02:48:20 PM,,,Logged,",
            "62,01/13/25 02:48:29 PM,,,,Logged",
        ],
        "lines 23, 64–65 (an event)",
    ),
    "undated": (
        ["Index,Stamp,kind,a,b", *["0,,alarm,200,"] * 12, *rows("{k},{t},reading,{a},{b}")],
        "lines 2–13 (no time)",
    ),
    "short event": (["time,a,b", *among(DATED, "2025-01-13 04:50:00,door open")], "line 22"),
    "full event": (["time,a,b", *among(DATED, "2025-01-13 04:45:00,door open,")], "22 (an event)"),
    "coded event": (
        ["time,type,a,b", *among(rows("{t},0,{a},{b}"), "2025-01-13 04:52:00,6,,")],
        "line 22 (an event)",
    ),
    "valued event": (["time,a,b", *among(DATED, "2025-01-13 04:50:00,Volts,3.1")], "22 (an event)"),
    "event on time": (["time,a,b", *among(DATED, "2025-01-13 04:45:00,Set,40")], "22 (an event)"),
    "numbered event": (
        ["time,a,b,code", *among(rows("{t},{a},{b},"), "2025-01-13 04:52:00,,,17")],
        "line 22 (an event)",
    ),
    "inches": (['Probe,"6 inch', "", "time,a,b", *DATED], "line 1 (above"),
    "padded join": (
        ["a,b,c", *padded(among(rows("{a},{b},{b}"), "", "Rate,100", "Gain,2", "a,b,c"))],
        "lines 22–24 (a remark)",
    ),
    "untimed footer": (["a,b", *BARE, ",", "Totale,900", "Gemiddelde,15"], "62–64 (a remark)"),
    "first event": (["time,a,b", "Logger started", *DATED], "line 2"),
    "remark": (["a,b", *among(BARE, "battery changed,")], "line 22 (a remark)"),
    "header again": (["time,a,b", "s,C,%", *among(TIMED, "time,a,b", "s,C,%", at=3)], "lines 6–7"),
    "footer": (["time,a,b", *DATED, "", "Minimum,9.9,55", "Mittel,15,60", "End"], "lines 63–64"),
    "bare footer": (["k,a,b", *rows("{k},{a},{b}"), "Max,20,65", "Total,900,3600"], "line 62"),
    "second table": (["time,a,b", *DATED, "", "time,c,d", *DATED[:2]], "63–65 (another table)"),
    "cut in the time": (["time,a,b", *DATED, "2025-01-13 1"], "line 62 (cut short)"),
    "cut in a number": (["time,a,b", *DATED, "2025-01-13 15:00:00,13.41,6"], "62 (cut short)"),
    "cut, in any decimals": (["time,a,b", *rows("{t},{a},{b}"), "2025-01-14,9,6"], "62 (cut"),
    "cut and saved": (["time,a,b", *DATED, "2025-01-13 15:00:00,1,", ""], "62 (cut short)"),
    "cut before a note": (["time,a,b,qc", *rows("{t},{a},{b},ok"), "2025-01-14,9,6"], "62 (cut"),
    "cut in a quote": ([*TOA5, *CAMPBELL, '"2025-01-13 1'], "line 65 (cut short)"),
    "cut and padded": (["time,a,b", *DATED, "2025-01-13 15:00:00,1" + "\0" * 200_000], "62 (cut"),
    "cut and resumed": (["time,a,b", *among(DATED, f"2025-01-1{DATED[3]}")], "line 22 (no time)"),
}


def opened(lines, name="x.csv", **flags):
    Path(name).write_bytes("\r\n".join(lines).encode())
    return open_signal(Path(name), Reading(**flags))


@pytest.mark.parametrize("name", EXPORTS)
def test_the_table_is_read_and_the_rest_is_copied_and_named(name):
    lines, named = EXPORTS[name]
    signal = opened(lines)
    columns = [signal.ids.index(sensor) for sensor in "ab"]
    np.testing.assert_array_equal(signal.values()[:, columns], VALUES)
    assert named in "; ".join(signal.remarks())
    signal.write(Path("y.csv"), (changes_of(x != 0, np.full_like(x, 777)) for x in signal.chunks()))
    written = Path("y.csv").read_bytes().decode().split("\r\n")
    changed = [new for old, new in zip(lines, written, strict=True) if old != new]
    assert len(changed) == STEPS and all("777" in line for line in changed)


def test_a_row_without_readings_that_keeps_to_the_rate_is_a_gap_whatever_it_says(run):
    lines = ["time,a,b,note", ",200,,alarm", *rows("{t},{a},{b},")]
    lines[32] = f"{TIMES[30]},,,cleaned"
    Path("x.csv").write_text("\n".join([*lines, f"{TIMES[-1] + pd.Timedelta('4min')},,,stopped\n"]))
    run("restore x.csv -o y.csv --flags flags.csv --only gaps --checkpoint none")
    given, restored, flags = (pd.read_csv(f"{name}.csv") for name in ("x", "y", "flags"))
    np.testing.assert_allclose(restored.loc[31, ["a", "b"]].astype(float), VALUES[30], atol=0.5)
    pd.testing.assert_frame_equal(restored.drop(31), given.drop(31))
    assert flags.a.tolist() == ["text", *["ok"] * 30, "gap", *["ok"] * 29, "text"]
    for frame in (given, given[1:]):
        cleaned = dmpjnet.clean(frame, only="gaps", checkpoint="none").data
        pd.testing.assert_frame_equal(cleaned, restored.loc[frame.index], atol=0.2)


@pytest.mark.parametrize("last", ["-9999", "", "0"])
def test_a_whole_last_row_needs_no_newline(last):
    assert (
        opened(["time,a,b", *rows("{t},{a},{b:.3f}"), f"2025-01-13 15:00:00,13,{last}"]).steps == 61
    )


def test_a_remarked_gap_stays_one_when_the_rate_changes():
    times = [*TIMES, *pd.date_range("2025-01-14", periods=STEPS, freq="h")]
    frame = pd.DataFrame(np.tile(VALUES, (2, 1)), times, ["a", "b"]).assign(quality="Good")
    frame.iloc[[30, 90]] = np.nan, np.nan, "Bad"
    signal = opened(among(frame.to_csv().splitlines(), "2025-01-14 09:20:00,,,Bad", at=71))
    np.testing.assert_array_equal(signal.values(), frame[["a", "b"]])


def test_words_of_sensors_start_no_table_and_no_footer():
    lines = [*among(BARE, "Low,61.5", "15.5,High", "Low,High"), "OFF,60.5", "OFF,60.7"]
    assert opened(["a,b", *lines]).steps == len(lines)


@pytest.mark.parametrize("label", ["", "name,"])
def test_stacked_tables_without_times_are_refused(label):
    lines = [label + line for line in ("raw,ref", *BARE[:12], "a,b", *BARE)]
    with pytest.raises(DmpjnetError, match="line 14: a table with other columns"):
        opened(lines)


def test_settings_beside_a_trace_are_no_sensors():
    beside = ["Record Length,60", "Sample Interval,1e-2", "Source,CH1", "Scale,2", *[","] * 56]
    signal = opened([f"{left},,{right}," for left, right in zip(beside, TIMED, strict=True)])
    np.testing.assert_array_equal(signal.values(), VALUES)


def test_a_spreadsheets_semicolons_settle_three_decimals():
    lines = [line.replace(".", ",") for line in rows("{t};{a:.3f};{b:.3f}")]
    np.testing.assert_array_equal(opened(["sep=;", "time;a;b", *lines]).values(), VALUES)


def test_masks_and_lists_of_ids_may_have_a_title():
    Path("ids.csv").write_text("sep=;\nStations\nid;height\nnorth;1\nsouth;2\n")
    signal, hidden = opened(BARE, ids="ids.csv"), VALUES > [19, 64]
    assert signal.ids == ["north", "south"]
    mask = pd.DataFrame(hidden.astype(int), columns=signal.ids).iloc[:, ::-1]
    Path("mask.csv").write_text("sep=;\nCells to hide\n" + mask.to_csv(sep=";", index=False))
    np.testing.assert_array_equal(read_mask("mask.csv", signal, None), hidden)


def test_regular_is_advised_only_where_it_can_add_rows():
    frame = pd.DataFrame(VALUES, TIMES, ["a", "b"]).drop(TIMES[9:12])
    for table, advised in ((frame, True), (frame.T, False)):
        notes = opened(table.to_csv().splitlines()).timeline.notes
        assert "3 steps absent" in notes[0] and ("--regular" in notes[0]) == advised


def test_absent_rows_are_found_below_undated_ones():
    lines = EXPORTS["undated"][0]
    assert opened(lines[:30] + lines[37:]).timeline.absent == 7


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        ([x if k % 3 else f"{x},1.5" for k, x in enumerate(DATED, 1)], "line 4: 4 cells"),
        (
            [x if k % 3 else x[19:] for k, x in enumerate(DATED, 1)],
            "20 rows .* no time, from line 4",
        ),
        (among(DATED, "time,b,a"), "line 22: a table with other columns"),
        ([*among(DATED, '"door open'), '2"'], "line 22: a quote opens"),
    ],
    ids=["ragged", "undated", "columns swapped", "quote"],
)
def test_a_broken_table_is_refused_for_its_true_cause(lines, message):
    with pytest.raises(DmpjnetError, match=message):
        opened(["time,a,b", *lines])


def test_no_edge_of_a_graph_is_set_aside():
    Path("g.csv").write_text("\n".join(["from,to", *(f"{k},{k + 1}" for k in range(40)), "7"]))
    with pytest.raises(DmpjnetError, match="line 42: 1 cell,"):
        open_graph(Path("g.csv"), Reading())
