"""Lines of cells, as people save them, to a table under its header."""

from collections.abc import Sequence

import pandas as pd

from qlbayes.data.values import UNREAD_CELLS, fold, tidy
from qlbayes.errors import DataError, unknown, warn
from qlbayes.reading.decimals import with_decimal_points
from qlbayes.reading.text import HEAD_LINES, Line, find_header, first_full_line, is_number


def as_table(
    lines: list[Line], coords: Sequence[str] | None, decimal: str | None, delimiter: str = ""
) -> pd.DataFrame:
    """The table as text cells, indexed by line number. A workbook has no `delimiter`."""
    start = _header_position(lines, coords)
    header = ["" if cell in UNREAD_CELLS else tidy(cell) for cell in lines[start].cells]
    body = [line for line in lines[start + 1 :] if not _is_comment(line, len(header))]
    if not body:
        raise DataError("The file has a header but no rows. Check that it was saved whole.")
    names = _column_names(header, body)
    for line in body:
        _check_width(line, len(names), delimiter)
    index = pd.Index([line.number for line in body], name="line")
    frame = pd.DataFrame([line.cells[: len(names)] for line in body], index, names, dtype=object)
    frame = frame.loc[:, frame.columns != ""]
    if not delimiter:
        _warn_of_unread_cells(frame)
    return with_decimal_points(frame, decimal, delimiter)


def _header_position(lines: list[Line], coords: Sequence[str] | None) -> int:
    if not coords:
        start = first_full_line(lines)
        if all(is_number(cell) for cell in lines[start].cells if cell.strip()):
            raise DataError(
                f"The table has no header: line {lines[start].number} holds only numbers. Add a "
                f"line above it that names the columns."
            )
        return start
    named = find_header(lines, coords)
    if named is None:
        widest = max(lines[:HEAD_LINES], key=lambda line: sum(map(bool, line.cells)))
        names = [tidy(cell) for cell in widest.cells if cell.strip()]
        absent = next(name for name in coords if fold(name) not in map(fold, names))
        raise unknown("column", absent, names)
    return named


def _is_comment(line: Line, width: int) -> bool:
    first = line.cells[0]
    filled = sum(map(bool, line.cells))
    return first.startswith("#") and first not in UNREAD_CELLS and filled < width / 2 + 1


def _column_names(header: list[str], body: list[Line]) -> list[str]:
    """The header, with a blank for R's row names and without trailing empty columns."""
    names = list(header)
    one_more = all(len(line.cells) == len(names) + 1 for line in body)
    if one_more and any(line.cells[-1] for line in body):
        if len({line.cells[0] for line in body}) < len(body):
            raise DataError(
                f"Each line has {len(names) + 1} cells, but the header has {len(names)}. Name "
                f"every column; with decimal commas, separate the cells by semicolons."
            )
        names.insert(0, "")
    while not names[-1] and all(_is_blank(line.cells[len(names) - 1 :]) for line in body):
        names.pop()
    return names


def _check_width(line: Line, width: int, delimiter: str) -> None:
    if len(line.cells) < width or not _is_blank(line.cells[width:]):
        raise DataError(
            f"Line {line.number} has {len(line.cells)} cells, but the header has {width}. "
            f"Look there for a stray delimiter, a cut-off row or a note below the table."
        )
    if delimiter and any(
        "\n" in cell and cell.count(delimiter) >= width - 1 for cell in line.cells
    ):
        raise DataError(f"A quote before line {line.number} swallows whole rows. Close it.")


def _is_blank(cells: list[str]) -> bool:
    return not "".join(cells).strip()


def _warn_of_unread_cells(frame: pd.DataFrame) -> None:
    for marker, cause in UNREAD_CELLS.items():
        affected = frame.columns[(frame == marker).any()]
        if len(affected):
            warn(f"A fit cannot use {', '.join(map(repr, affected))}, because of {cause}")
