"""Numbers typed with decimal commas or separators of thousands. A lone 1,234 is never guessed."""

import re
from dataclasses import dataclass
from unicodedata import normalize

import pandas as pd

from qlbayes.data.values import tidy
from qlbayes.errors import DataError

_OTHER_MARK = {".": ",", ",": "."}
# A number with each decimal mark; the other mark, a space or an apostrophe may group thousands.
_NUMBER = {
    mark: re.compile(
        rf"[-+−]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{other} '’]\d{{3}})+)(?:[{mark}]\d*)?|[{mark}]\d+)"
        rf"(?:[eE][-+]?\d+)?"
    )
    for mark, other in _OTHER_MARK.items()
}


class StoredNumber(str):
    """A workbook's cell that holds a true number, so its point is a decimal point."""


@dataclass(frozen=True)
class _Readings:
    """For each decimal mark, the distinct cells of a column that it reads, and how."""

    by_mark: dict[str, dict[str, str]]

    @classmethod
    def of(cls, column: pd.Series) -> "_Readings":
        typed = dict.fromkeys(cell for cell in column if not isinstance(cell, StoredNumber))
        plain = {cell: normalize("NFKC", tidy(cell)) for cell in typed}
        by_mark = {}
        for mark, other in _OTHER_MARK.items():
            respell = str.maketrans(mark + "−", ".-", " '’" + other)
            by_mark[mark] = {
                cell: text.translate(respell)
                for cell, text in plain.items()
                if _NUMBER[mark].fullmatch(text)
            }
        return cls(by_mark)

    def votes(self, mark: str) -> int:
        """The number of distinct cells that only this mark can read."""
        return len(self.by_mark[mark].keys() - self.by_mark[_OTHER_MARK[mark]].keys())


def with_decimal_points(frame: pd.DataFrame, decimal: str | None, delimiter: str) -> pd.DataFrame:
    """A frame of text cells with its numbers spelt as Python reads them."""
    if decimal not in (None, ".", ","):
        raise DataError(f"decimal must be '.' or ','; got {decimal!r}.")
    columns = [frame.iloc[:, k] for k in range(frame.shape[1])]
    readings = [_Readings.of(column) for column in columns]
    marks_in_file = {mark for reading in readings for mark in ".," if reading.votes(mark)}
    for k, (column, reading) in enumerate(zip(columns, readings)):
        mark = decimal or _mark_of(column, reading, marks_in_file, delimiter)
        respelt = reading.by_mark[mark]
        cells = [
            str(cell) if isinstance(cell, StoredNumber) else respelt.get(cell, cell)
            for cell in column
        ]
        frame.isetitem(k, pd.Series(cells, frame.index, dtype=object))
    return frame


def _mark_of(column: pd.Series, reading: _Readings, marks_in_file: set[str], delimiter: str) -> str:
    """A column's decimal mark: by its own cells, or else by the rest of the file."""
    if reading.votes(",") > reading.votes("."):
        return ","
    if reading.votes("."):
        return "."
    doubtful = [cell for cell in reading.by_mark["."] if "," in cell or "." in cell]
    points_are_usual = delimiter != ";" and not any("," in cell for cell in doubtful)
    if not doubtful or (points_are_usual and delimiter == ","):
        return "."
    if len(marks_in_file) == 1:
        return next(iter(marks_in_file))
    if points_are_usual and not marks_in_file:
        return "."
    line = column.index[column == doubtful[0]][0]
    raise DataError(
        f"In column {column.name!r}, {doubtful[0]!r} (line {line}) could be a decimal or a number "
        f"in the thousands. Give the decimal mark: decimal=',' or decimal='.' (on the command "
        f"line, --decimal)."
    )
