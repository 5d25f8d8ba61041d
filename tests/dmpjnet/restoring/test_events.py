"""The owner decides: suspects, the table of events, and decisions that are read back."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from dmpjnet import DmpjnetError, Flag, clean


@pytest.fixture
def station(hourly):
    """A spike that is a fault at row 100 of `a`, and one that all share at row 300."""
    frame = hourly("abc")
    frame.loc[100, "a"] = 90
    frame.loc[300, [*"abc"]] += 30
    return frame


@pytest.fixture
def events(station, restored):
    restored(station, "--events", "events.csv")
    return pd.read_csv("events.csv")


def test_each_run_is_listed_with_its_dates_reason_size_and_action(station, events, hourly):
    listed = events[["sensor", "start", "reason", "action"]].to_numpy().tolist()
    suspects = [[name, station.time[300], "spike", "keep"] for name in "abc"]
    assert listed == [["a", station.time[100], "spike", "mend"], *suspects]
    assert events["size"][0] == pytest.approx(90 - hourly("abc").a[100], rel=0.03)
    assert events.evidence.notna().tolist() == [True, False, False, False]
    in_memory = clean(station).events
    assert list(in_memory) == list(events) and in_memory.step.equals(events.step)
    assert in_memory.start[0] == pd.Timestamp(station.time[100])


def test_suspects_are_kept_counted_mended_or_emptied(station):
    kept, mended, emptied = (clean(station, suspects=x) for x in ("keep", "mend", "empty"))
    assert kept.data.b[300] == station.b[300] and kept.flags.b[300] == Flag.SUSPECT
    assert kept.error.b[300] == 0 and "3 odd readings may be true" in kept.summary
    assert mended.data.b[300] == pytest.approx(station.b[300] - 30, abs=1.5)
    assert mended.flags.b[300] == Flag.SPIKE and "odd readings" not in mended.summary
    assert np.flatnonzero(emptied.data.a.isna()).tolist() == [300]


def test_totals_and_peaks_are_given_and_a_large_move_is_a_warning(station, hourly):
    result = clean(station, only="faults")
    before, after = station.a, result.data.a
    assert f"{before.sum():,.5g} → {after.sum():,.5g}  " in result.summary
    assert f"moved the total of a ({after.sum() / before.sum() - 1:+.1%})\n" in result.summary
    assert result.summary.endswith(f"moved the peak of a ({after.max() / 90 - 1:+.1%})")
    assert "warning" not in clean(hourly("abc").assign(b=lambda x: x.b.mask(x.b < 8))).summary


@pytest.mark.parametrize("saved", ["csv", "semicolons", "xlsx"])
def test_decisions_are_obeyed_however_a_spreadsheet_saves_them(station, events, restored, saved):
    events["action"] = ["Keep", "mend", "empty ", "keep"]
    name = "edited.xlsx" if saved == "xlsx" else "edited.csv"
    if saved == "xlsx":
        events.assign(start=pd.to_datetime(events.start)).to_excel(name, index=False)
    elif saved == "semicolons":
        events["start"] = pd.to_datetime(events.start).dt.strftime("%d.%m.%Y %H:%M")
        events[::-1].to_csv(name, index=False, sep=";", decimal=",", encoding="cp1252")
    else:
        Path(name).write_text("Checked in May\n\n" + events.to_csv(index=False), encoding="utf-8")
    out, flags, _ = restored(station, "--decisions", name)
    assert out.a[100] == 90 and flags.a[100] == "suspect" and out.c[300] == station.c[300]
    assert out.a[300] == pytest.approx(station.a[300] - 30, abs=1.5) and np.isnan(out.b[300])


def test_unedited_decisions_change_nothing_and_a_deleted_row_is_judged_afresh(station):
    first = clean(station)
    for rows in (first.events, first.events[1:], first.events[:0]):
        assert clean(station, decisions=rows).data.equals(first.data)


@pytest.mark.parametrize(
    ("column", "value", "cause"),
    [
        ("sensor", "z", "no sensor 'z'"),
        ("step", 4000, "not among the 400"),
        ("step", 101, "does not read 90"),
        ("start", "2023-01-01 00:00:00", "has its start at 2024-03-19 04:00:00"),
        ("action", "mned", "Did you mean 'mend'"),
        ("version", 2, "later release"),
    ],
)
def test_decisions_that_do_not_fit_are_refused(events, refused, column, value, cause):
    events.loc[0, column] = value
    events.to_csv("edited.csv", index=False)
    message = refused("restore in.csv -o new.csv --decisions edited.csv")
    assert "edited.csv, line 2" in message and cause in message and not Path("new.csv").exists()


def test_other_tables_and_rows_that_overlap_are_refused(station, events, refused):
    assert "lacks the column" in refused("restore in.csv -o new.csv --decisions out.csv")
    with pytest.raises(DmpjnetError, match="lines 2 and 6 overlap"):
        clean(station, decisions=pd.concat([events, events[:1]]))
    again = "restore in.csv -o new.csv --overwrite --decisions events.csv --events events.csv"
    assert "another file of this run" in refused(again)


def test_a_name_that_is_a_formula_stays_text_and_is_read_back(station, restored):
    station = station.rename(columns={"a": "=1+1"})
    restored(station, "--events", "events.csv")
    assert "\n'=1+1," in Path("events.csv").read_text(encoding="utf-8")
    assert restored(station, "--decisions", "events.csv")[0].iloc[100, 1] < 30


def test_written_values_have_the_digits_that_their_errors_warrant(hourly, restored):
    frame = hourly("ab").assign(b=lambda x: x.b / 1000)
    frame.loc[50:52, ["a", "b"]] = np.nan
    out, exact = restored(frame, dtype=str)[0][["a", "b"]][50:53], clean(frame[["a", "b"]])
    values, error = exact.data[50:53], exact.error[50:53]
    last_digit = 10.0 ** -out.map(lambda cell: len(cell.partition(".")[2]))
    assert (last_digit > error / 40).all(axis=None)
    assert ((out.astype(float) - values).abs() < error / 5).all(axis=None)
