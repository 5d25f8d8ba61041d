"""A workbook's merged cells, the results of its formulas, and --regular."""

import re
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from openpyxl.chart import LineChart, Reference
from openpyxl.comments import Comment
from openpyxl.workbook.defined_name import DefinedName
from openpyxl.worksheet.formula import ArrayFormula
from openpyxl.worksheet.table import Table

from tests.samples import sensor_series

VALUES = sensor_series(48, 2)
TIMES = pd.date_range("2025-01-01", periods=48, freq="h").to_pydatetime()
COMMAND = "restore x.xlsx -o y.xlsx --key log --only gaps --checkpoint none"


@pytest.fixture
def book():
    book = openpyxl.Workbook()
    book.active.title = "log"
    book.active.append(["time", "a", "b"])
    for time, row in zip(TIMES, VALUES.tolist(), strict=True):
        book.active.append([time, *row])
    book.create_sheet("Tom's sums")["A2"] = "notes"
    return book


def save(book, *replacements):
    """Save as a spreadsheet would, with 77 as the stored result of every formula and chart."""
    book.save("bare.xlsx")
    cache = '<numCache><pt idx="0"><v>77</v></pt></numCache></numRef>'
    replacements = (r"<v ?/>|<v></v>", "<v>77</v>"), ("</numRef>", cache), *replacements
    with zipfile.ZipFile("bare.xlsx") as old, zipfile.ZipFile("x.xlsx", "w") as new:
        for name in old.namelist():
            text = old.read(name).decode()
            for pattern, replacement in replacements:
                text = re.sub(pattern, replacement, text)
            new.writestr(name, text)


def part(name, path="y.xlsx"):
    with zipfile.ZipFile(path) as archive:
        return archive.read(name).decode()


def test_no_value_goes_under_a_merged_cell(run, book):
    book.active.merge_cells("B10:B14")
    book.active["B30"] = None
    save(book)
    run(COMMAND)
    values = pd.read_excel("y.xlsx").a  # which sees what lies under a merge
    assert values[9:13].isna().all() and values[8] == VALUES[8, 0]
    assert values[28] == pytest.approx(VALUES[28, 0], abs=0.5)


def test_results_go_if_and_only_if_they_rest_on_a_changed_cell(run, book):
    log, sums = book.worksheets
    log["B20"], log["D1"] = -9999, "sum"
    for row in range(2, 50):
        log[f"D{row}"] = f"=B{row}+C{row}"
    log.add_table(Table(displayName="Readings", ref="A1:D49"))
    book.defined_names["level"] = DefinedName("level", attr_text="log!$B$2:$B$49")
    book.defined_names["other"] = DefinedName("other", attr_text="log!$C$2:$C$49")
    stale = ["=B2+1", "='Tom''s sums'!B3", "=LOG!$D$20", "=SUM(log!B:B)", "=MAX(level)"]
    stale += ['=INDIRECT("log!B"&20)', "=SUM(Readings[a])", "=E2", '=SUMIF(log!C2:C49,">0",log!B2)']
    sound = ["=log!D19", "=SUM(log!C:C)", "=MAX(other)", "=C1*2", '="B20"', "=SUM(log!B2:B19)"]
    for column, formulas in ((2, stale), (3, sound)):
        for row, formula in enumerate(formulas, 1):
            sums.cell(row, column, formula)
    sums["E1"], sums["E2"] = ArrayFormula("E1:E2", "=log!B19:B20"), 77
    chart = LineChart()
    chart.add_data(Reference(log, 2, 2, 4, 49))
    sums.add_chart(chart)
    first = "<f>B2\\+C2</f>", '<f t="shared" si="0" ref="D2:D49">B2+C2</f>'
    save(book, first, (r"<f>B\d+\+C\d+</f>", '<f t="shared" si="0"/>'), ("<calcPr[^>]*>", ""))
    assert "no result until" in run(COMMAND)
    log, sums = openpyxl.load_workbook("y.xlsx", data_only=True).worksheets
    assert [cell.value for cell in log["D"][1:]] == [77] * 18 + [None] + [77] * 29
    assert not any(cell.value for cell in sums["B"] + sums["E"])
    assert [cell.value for cell in sums["C"][: len(sound)]] == [77] * len(sound)
    assert re.findall(r"\$(\w)\$49</f><numCache>", part("xl/charts/chart1.xml")) == ["C"]
    written = openpyxl.load_workbook("y.xlsx")
    assert [cell.value for cell in written.worksheets[1]["B"]] == stale
    assert written.active["D20"].value == "=B20+C20"
    assert 'fullCalcOnLoad="1"' in part("xl/workbook.xml")


def test_a_workbook_with_nothing_to_change_is_copied(run, book):
    book.worksheets[1]["B1"] = '=INDIRECT("log!B2")'
    save(book)
    run(COMMAND)
    assert Path("y.xlsx").read_bytes() == Path("x.xlsx").read_bytes()


def test_regular_moves_what_is_tied_to_rows_and_keeps_every_digit(run, book):
    log = book.active
    log.delete_rows(10, 2)
    log["C40"], log.row_dimensions[40].height, log.auto_filter.ref = 1234.5, 30, "A1:C47"
    log.merge_cells("B30:B31")
    book.worksheets[1]["B1"] = "=1+1"
    exact = repr(float(np.nextafter(VALUES[40, 1], 0)))
    save(book, ("1234.5", exact))
    run(COMMAND, "--regular")
    log, sums = openpyxl.load_workbook("y.xlsx", data_only=True).worksheets
    assert [cell.value for cell in log["A"][1:]] == list(TIMES)
    np.testing.assert_allclose([cell.value for cell in log["C"][1:]], VALUES[:, 1], atol=0.5)
    assert (log["C42"].value, log.row_dimensions[42].height) == (float(exact), 30)
    assert (str(log.merged_cells), log.auto_filter.ref) == ("B32:B33", "A1:C49")
    assert sums["B1"].value == 77


@pytest.mark.parametrize("lost", ["formulas", "named ranges", "comments"])
def test_regular_refuses_what_could_not_follow(refused, book, lost):
    book.active.delete_rows(10)
    if lost == "formulas":
        book.worksheets[1]["B1"] = "=log!B40"
    elif lost == "comments":
        book.active["B40"].comment = Comment("rain", "Tom")
    else:
        book.defined_names["last"] = DefinedName("last", attr_text="log!$B$48")
    save(book)
    assert f"follow them: {lost}." in refused(COMMAND, "--regular")
