"""Delimited text to lines of cells."""

import csv
import io
import itertools
import re
import statistics
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from qlbayes.data.values import fold
from qlbayes.errors import DataError

HEAD_LINES = 100  # searched for the header, and used to choose the delimiter
_DELIMITERS = "\t;,| "  # of two that do equally well, the first is taken


class Line(NamedTuple):
    """A line of a file or a row of a sheet that is not empty."""

    number: int
    cells: list[str]


class _Merit(NamedTuple):
    """How well a delimiter does; earlier fields count first."""

    finds_coords: bool
    makes_columns: bool
    lines_of_usual_width: int


def find_delimiter(text: str, coords: Sequence[str] | None) -> str:
    """The delimiter that makes a table of the text."""
    head = "\n".join(text.splitlines()[:HEAD_LINES])

    def merit(delimiter: str) -> _Merit:
        lines = list(_lines(head, delimiter, strict=False))
        widths = [len(line.cells) for line in lines] or [1]
        usual = max(set(widths), key=widths.count)
        return _Merit(find_header(lines, coords) is not None, usual > 1, widths.count(usual))

    return max(_DELIMITERS, key=merit)


def split(text: str, delimiter: str) -> list[Line]:
    return list(_lines(text, delimiter, strict=True))


def find_header(lines: list[Line], coords: Sequence[str] | None) -> int | None:
    """The position of the first line that names every coordinate, or of its repeat just below."""
    if not coords:
        return None
    wanted = {fold(name) for name in coords}
    naming = [k for k, line in enumerate(lines[:HEAD_LINES]) if wanted <= {*map(fold, line.cells)}]
    if not naming:
        return None
    return naming[0] + 1 if naming[0] + 1 in naming else naming[0]


def first_full_line(lines: list[Line]) -> int:
    """The position of the header, where no coordinates point to it. Titles above it are shorter."""
    head = lines[:HEAD_LINES]
    filled = [sum(bool(cell.strip()) for cell in line.cells) for line in head]
    usual = statistics.median_high(filled[len(filled) // 2 :])
    for k, (line, below) in enumerate(itertools.pairwise(head)):
        if line.cells[0].startswith("#") and len(line.cells) != len(below.cells):
            continue
        # R and pandas give the column of row names no heading.
        unheaded = not line.cells[0].strip() or len(line.cells) == len(below.cells) - 1
        over_row_names = unheaded and filled[k] == usual - 1 and any(map(is_number, below.cells))
        if filled[k] >= usual or over_row_names:
            return k
    return 0


def is_number(cell: str) -> bool:
    return re.fullmatch(r"[-+]?[\d.,]*\d", cell.strip()) is not None


def _lines(text: str, delimiter: str, *, strict: bool) -> Iterator[Line]:
    text = re.sub(r"\r+\n?", "\n", text)
    if delimiter == " ":
        text = re.sub(r"(?m)^ +| +$", "", text.replace("\t", " "))
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    try:
        for cells in reader:
            if any(cell.strip() for cell in cells):
                yield Line(reader.line_num, cells)
    except csv.Error as error:
        if strict:
            raise DataError(f"Line {reader.line_num}: {error}. Look for a stray quote.") from None
