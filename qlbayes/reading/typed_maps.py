"""A field map typed as rows of 0 and 1, perhaps under a title."""

import itertools
from collections.abc import Sequence

import numpy as np

from qlbayes.data.values import MISSING_IF_NOT_TEXT, fold
from qlbayes.errors import DataError
from qlbayes.reading.text import Line, find_header

_VALID = MISSING_IF_NOT_TEXT | {"0", "1"}


def map_rows(lines: list[Line], coords: Sequence[str] | None) -> list[Line] | None:
    """The rows of the map, without its title; None if the lines are a table."""
    if not lines or find_header(lines, coords) is not None:
        return None
    rows = [Line(line.number, [fold(cell) for cell in line.cells]) for line in lines]
    if all(len(row.cells) == 1 for row in rows[-2:]):  # typed without spaces
        rows = [Line(row.number, list(" ".join(row.cells))) for row in rows]
    if sum(set(row.cells) <= _VALID for row in rows) < len(rows) / 2:
        return None
    title = list(itertools.takewhile(_is_title, rows))
    if any(all(row.cells) and len(row.cells) == len(lines[-1].cells) > 1 for row in title):
        return None  # a name for each column: a table after all
    return rows[len(title) :]


def as_matrix(rows: list[Line]) -> np.ndarray:
    """The rows of a map as 0, 1 and NaN."""
    first = rows[0]
    for k, row in enumerate(rows):
        odd = set(row.cells) - _VALID
        if odd:
            raise DataError(f"Line {row.number} of the map has {min(odd)!r}. Use only 0, 1 and NA.")
        if len(row.cells) != len(first.cells):
            raise DataError(
                f"Line {row.number} of the map has {len(row.cells)} cells, but the first has "
                f"{len(first.cells)}. Mark each unobserved cell with NA or a dot."
            )
        if row.number != first.number + k:
            raise DataError(
                f"The map has an empty line before line {row.number}. Remove it, or fill it "
                f"with NA if it is a row that was not observed."
            )
    return np.array([[{"0": 0, "1": 1}.get(cell, np.nan) for cell in row.cells] for row in rows])


def _is_title(row: Line) -> bool:
    """Words above the map; a row with one slip in it is not."""
    odd = [cell for cell in row.cells if cell not in _VALID]
    return len(odd) > len(row.cells) / 2 or any(len(cell) > 3 for cell in odd)
