"""The sheets of xlsx, xls and ods workbooks, as lines of cells."""

import datetime
import io
import re
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree import ElementTree

from qlbayes.data.values import MERGED, UNCALCULATED
from qlbayes.errors import need
from qlbayes.reading.decimals import StoredNumber
from qlbayes.reading.formats import choose
from qlbayes.reading.text import Line, find_header
from qlbayes.reading.typed_maps import map_rows

WORKBOOKS = ("xlsx", "xls", "xlsb", "ods")
_NOTES = re.compile(r"read.?me|notes?|about|info|meta.?data|legend|key|codebook", re.IGNORECASE)
_ODS = "{urn:oasis:names:tc:opendocument:xmlns:table:1.0}"


class _Block(NamedTuple):
    """A rectangle of merged cells, counted from 0."""

    rows: range
    columns: range


@dataclass(frozen=True)
class _Sheet:
    rows: list[list[Any]]  # from cell A1 on
    merged: list[_Block]

    def lines(self) -> list[Line]:
        """The rows that hold anything, without the empty columns on their left."""
        rows = [[_as_text(value) for value in row] for row in self.rows]
        filled = [sum(cell.strip() not in ("", UNCALCULATED) for cell in row) for row in rows]
        for block in self.merged:
            top = block.rows[0]
            is_title = len(block.rows) == 1 and filled[top : top + 1] == [1]
            if not is_title:
                _mark_merged(rows, block)
        lines = [Line(k + 1, row) for k, row in enumerate(rows) if filled[k]]
        indents = [next(k for k, cell in enumerate(line.cells) if cell) for line in lines]
        indent = min(indents, default=0)
        return [Line(line.number, line.cells[indent:]) for line in lines]


def read_sheet(
    path: Path, shown: str, kind: str, sheet: str | None, coords: Sequence[str] | None
) -> list[Line]:
    """The lines of `sheet`, or else of the only sheet that holds data."""
    sheets = _xlsx_sheets(path) if kind == "xlsx" else _other_sheets(path, kind)
    lines = {name: page.lines() for name, page in sheets.items()}
    names = [name for name in lines if lines[name]]
    if sheet is None:
        with_data = [
            name
            for name in names
            if find_header(lines[name], coords) is not None or map_rows(lines[name], coords)
        ]
        names = with_data or names
        names = [name for name in names if not _NOTES.fullmatch(name.strip())] or names
    return lines[choose(shown, "sheet", names, sheet)]


def _as_text(value: Any) -> str:
    if value is None:
        return ""
    if isinstance(value, float | int) and not isinstance(value, bool):
        return StoredNumber(str(value).removesuffix(".0"))
    if isinstance(value, datetime.date) and not isinstance(value, datetime.datetime):
        value = datetime.datetime.combine(value, datetime.time())  # as xlsx gives it
    return str(value)


def _mark_merged(rows: list[list[str]], block: _Block) -> None:
    """Mark the cells that a merged cell covers, unless it is itself empty."""
    covered = [row for row in rows[block.rows.start : block.rows.stop] if row]
    first = block.columns.start
    if not covered or not "".join(covered[0][first : first + 1]).strip():
        return
    for k, row in enumerate(covered):
        for column in range(first + (k == 0), min(block.columns.stop, len(row))):
            row[column] = row[column] or MERGED


def _xlsx_sheets(path: Path) -> dict[str, _Sheet]:
    openpyxl = need("openpyxl", "excel", "Reading xlsx")
    content = path.read_bytes()
    with zipfile.ZipFile(path) as archive:
        never_calculated = b'fullCalcOnLoad="1"' in archive.read("xl/workbook.xml")
        pages = (archive.read(name) for name in archive.namelist() if "worksheets/" in name)
        has_formulas = any(re.search(rb"<(\w+:)?f[ />]", page) for page in pages)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # about styles and drawings that it skips
        values = openpyxl.load_workbook(io.BytesIO(content), data_only=True)
        formulas = openpyxl.load_workbook(io.BytesIO(content)) if has_formulas else values
    sheets = {}
    for page in values.worksheets:
        rows = [list(row) for row in page.iter_rows(values_only=True)]
        written = (cell for row in formulas[page.title].iter_rows() for cell in row)
        results = [page[cell.coordinate] for cell in written if cell.data_type == "f"]
        # Programs that write formulas leave no result, or a 0 and a request to calculate.
        placeholders = never_calculated and not any(cell.value for cell in results)
        for cell in results:
            if placeholders or (cell.value is None and cell.data_type == "n"):
                rows[cell.row - 1][cell.column - 1] = UNCALCULATED
        merged = [
            _Block(range(area.min_row - 1, area.max_row), range(area.min_col - 1, area.max_col))
            for area in page.merged_cells.ranges
        ]
        sheets[page.title] = _Sheet(rows, merged)
    return sheets


def _other_sheets(path: Path, kind: str) -> dict[str, _Sheet]:
    calamine = need("python_calamine", "excel", f"Reading {kind}")
    book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(path.read_bytes()))
    sheets = {}
    for name in book.sheet_names:
        page = book.get_sheet_by_name(name)
        merged = [
            _Block(range(top, bottom + 1), range(left, right + 1))
            for (top, left), (bottom, right) in page.merged_cell_ranges or []
        ]
        sheets[name] = _Sheet(page.to_python(skip_empty_area=False), merged)
    if kind == "ods":
        _add_what_calamine_omits(path, sheets)
    return sheets


def _add_what_calamine_omits(path: Path, sheets: dict[str, _Sheet]) -> None:
    """Find the merged cells of an ods file, and its formulas without a result."""
    with zipfile.ZipFile(path) as archive:
        content = ElementTree.fromstring(archive.read("content.xml"))
    for table in content.iter(f"{_ODS}table"):
        sheet = sheets[table.attrib[f"{_ODS}name"]]
        for row, column, cell in _ods_cells(table):
            height = int(cell.get(f"{_ODS}number-rows-spanned", 1))
            width = int(cell.get(f"{_ODS}number-columns-spanned", 1))
            if height * width > 1:
                sheet.merged.append(_Block(range(row, row + height), range(column, column + width)))
            no_result = len(cell) == 0 and not any(key.endswith("value") for key in cell.attrib)
            if f"{_ODS}formula" in cell.attrib and no_result and row < len(sheet.rows):
                for cells in sheet.rows:
                    cells.extend([""] * (column + 1 - len(cells)))
                sheet.rows[row][column] = UNCALCULATED


def _ods_cells(table: ElementTree.Element) -> Iterator[tuple[int, int, ElementTree.Element]]:
    """Each cell with its row and column; a run of equal cells is stored, and given, once."""
    row = 0
    for line in table.iter(f"{_ODS}table-row"):
        column = 0
        for cell in line:
            yield row, column, cell
            column += int(cell.get(f"{_ODS}number-columns-repeated", 1))
        row += int(line.get(f"{_ODS}number-rows-repeated", 1))
