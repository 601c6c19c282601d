import re
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xlwt
from helpers import XY
from numpy.testing import assert_array_equal
from odf import opendocument, table, text

import qlbayes as qb

HEADER = ["col", "row", "sick", "depth", "soil"]
ROWS = [[1, 1, 1, 2.5, "wet"], [2, 1, 0, 1.125, "wet"], [1, 2, 0, 3, "dry"], [2, 2, 1, 4, "dry"]]
KINDS = ["xlsx", "xls", "ods"]


def write(kind, sheets, merged=None):
    """A workbook of rows by sheet. `merged` is a cell of the first that covers the one below."""
    path = f"book.{kind}"
    {"xlsx": write_xlsx, "xls": write_xls, "ods": write_ods}[kind](path, sheets, merged)
    return path


def write_xlsx(path, sheets, merged):
    book = openpyxl.Workbook()
    for name, rows in sheets.items():
        page = book.create_sheet(name)
        for row in rows:
            page.append(row)
        if merged:
            row, column = merged
            page.merge_cells(None, row + 1, column + 1, row + 2, column + 1)
    book.save(path)


def write_xls(path, sheets, merged):
    book = xlwt.Workbook()
    for name, rows in sheets.items():
        page = book.add_sheet(name, cell_overwrite_ok=True)
        for i, row in enumerate(rows):
            for j, value in enumerate(row):
                page.write(i, j, value)
        if merged:
            page.merge(merged[0], merged[0] + 1, merged[1], merged[1])
    book.save(path)


def write_ods(path, sheets, merged):
    book = opendocument.OpenDocumentSpreadsheet()
    for name, rows in sheets.items():
        page = table.Table(name=name)
        for i, row in enumerate(rows):
            line = table.TableRow()
            for j, value in enumerate(row):
                line.addElement(ods_cell(value, 2 if (i, j) == merged else 1))
            page.addElement(line)
        book.spreadsheet.addElement(page)
    book.save(path)


def ods_cell(value, height):
    if value is None:
        return table.CoveredTableCell()
    if not isinstance(value, str):
        return table.TableCell(valuetype="float", value=value)
    if value.startswith("="):
        return table.TableCell(formula=f"of:{value}")
    cell = table.TableCell(valuetype="string", numberrowsspanned=height)
    cell.addElement(text.P(text=value))
    return cell


def with_column(name, values):
    column = HEADER.index(name)
    return [HEADER, *([*row[:column], new, *row[column + 1 :]] for row, new in zip(ROWS, values))]


@pytest.mark.parametrize("kind", KINDS)
def test_a_read_me_sheet_needs_no_choice(kind):
    notes = [["Columns"], ["col", "counted from the west"], ["row", "counted from the south"]]
    data = qb.read(write(kind, {"About the survey": notes, "Plots": [HEADER, *ROWS]}), coords=XY)
    assert_array_equal(data["depth"], [[2.5, 1.125], [3, 4]])
    assert data["soil"].values.tolist() == [["wet", "wet"], ["dry", "dry"]]


@pytest.mark.parametrize("kind", KINDS)
def test_numbers_stored_as_text_are_read_as_in_csv(kind):
    def depth(cells, **options):
        path = write(kind, {"a": with_column("depth", cells)})
        return qb.read(path, coords=XY, **options)["depth"].values.ravel().tolist()

    assert depth(["2,5", 1.125, "1.250,5", "4"]) == [2.5, 1.125, 1250.5, 4]
    assert depth(["2.5", 1.125, "1,250", "4"]) == [2.5, 1.125, 1250, 4]
    assert depth([2.5, 1.125, "1,250", 4], decimal=",") == [2.5, 1.125, 1.25, 4]
    with pytest.raises(qb.DataError, match="'1,250' .line 4.*decimal="):
        depth([2.5, 1.125, "1,250", 4])


@pytest.mark.parametrize("kind", KINDS)
def test_merged_cells_are_named(kind):
    path = write(kind, {"a": with_column("soil", ["wet", None, "dry", "dry"])}, merged=(1, 4))
    with pytest.warns(qb.FitWarning, match="'soil', because of merged cells"):
        data = qb.read(path, coords=XY)
    with pytest.raises(qb.DataError, match="'soil' has no value at line 3, because of merged"):
        qb.fit_ql("sick ~ soil", data)
    assert qb.fit_ql("sick ~ 1", data, correlation=qb.Independent()).n_obs == 4


@pytest.mark.parametrize("kind", ["xlsx", "ods"])
def test_formulas_without_a_result_are_named(kind):
    data = qb.read(write(kind, {"a": with_column("depth", [1, "=1+1", 3, "=2*2"])}), coords=XY)
    with pytest.raises(qb.DataError, match="'depth' has no value at lines 3, 5, because of formul"):
        qb.fit_ql("sick ~ depth", data)


@pytest.mark.filterwarnings("error::qlbayes.FitWarning")
def test_a_merged_title_is_no_fault():
    book = openpyxl.Workbook()
    for row in [["North field"], [0, 1, 1], [1, 0, None]]:
        book.active.append(row)
    book.active.merge_cells("A1:C1")
    book.save("map.xlsx")
    assert_array_equal(qb.read("map.xlsx")["presence"], [[0, 1, 1], [1, 0, np.nan]])


def test_dates_agree_between_kinds():
    frame = pd.DataFrame(ROWS, columns=HEADER).assign(day=pd.date_range("2024-05-01", periods=4))
    for kind in ("xlsx", "ods"):
        frame.to_excel(f"f.{kind}", index=False)
        assert qb.read(f"f.{kind}", coords=XY)["day"][1, 0] == "2024-05-03 00:00:00"


def test_stored_results_of_formulas_are_read():
    path = write("xlsx", {"a": with_column("depth", [1, "=1+1", 3, "=T(1)"])})
    with zipfile.ZipFile(path) as source, zipfile.ZipFile("saved.xlsx", "w") as saved:
        for name in source.namelist():  # as Excel stores a number and an empty text
            xml = re.sub(rb"(<f>1\+1</f>)<v ?/?>(</v>)?", rb"\1<v>2</v>", source.read(name))
            saved.writestr(name, xml.replace(b'<c r="D5"', b'<c r="D5" t="str"'))
    assert_array_equal(qb.read("saved.xlsx", coords=XY)["depth"], [[1, 2], [3, np.nan]])


def test_dotted_labels_do_not_settle_the_decimal_mark():
    cells = {"plot": ["1.1", "1.10"], "depth": ["2,5", "0,75"], "area": ["4.167", "2.633"]}
    pd.DataFrame(cells).to_excel("plots.xlsx", index=False)
    with pytest.raises(qb.DataError, match=r"'4\.167' .line 2.*decimal="):
        qb.read("plots.xlsx")
    data = qb.read("plots.xlsx", decimal=",")
    assert data["area"].values.tolist() == [4167, 2633]
    assert data["plot"].values.tolist() == cells["plot"]
