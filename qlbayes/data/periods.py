"""Times that name a period, such as 202401, 2024Q1 and "spring 2024", as counts of months."""

import re
from datetime import date

import numpy as np
import pandas as pd

from qlbayes.data.values import fold, is_numeric, label, quote
from qlbayes.errors import DataError, warn

_YEAR = r"(?P<year>(?:18|19|20)\d\d)"
_SPAN = rf"{_YEAR}(?:[-/–](?P<next>\d\d|\d{{4}}))?"  # 2023, or 2023/24
_SEASONS = {"spring": 2, "summer": 5, "autumn": 8, "fall": 8, "winter": 11}  # months after January
_SEASON = rf"(?P<season>{'|'.join(_SEASONS)})"
_QUARTER = r"q(?P<quarter>[1-4])"
_GAP = r"[-/ _.,]*"
_PACKED_MONTH = re.compile(rf"{_YEAR}(?P<month>0[1-9]|1[0-2])")
_PERIODS = [
    re.compile(pattern)
    for pattern in (
        rf"{_YEAR}[-_ ]?m(?P<month>0?[1-9]|1[0-2])",
        rf"{_YEAR}{_GAP}{_QUARTER}",
        rf"{_QUARTER}(?:{_GAP}{_YEAR})?",
        rf"{_SPAN}{_GAP}{_SEASON}",
        rf"{_SEASON}{_GAP}{_SPAN}",
        rf"{_YEAR}[-/–](?P<next>\d\d|\d{{4}})",
    )
]
_ISO_WEEK = re.compile(rf"{_YEAR}-?w(?P<week>\d\d?)")
_DATE_RANGE = re.compile(r"(\d{4}-\d\d-\d\d)/\d{4}-\d\d-\d\d")  # how pandas writes a week
# By the number of digits after the year: what they could count, and how many a year has.
_PARTS_OF_A_YEAR = {1: ("quarter", 4), 2: ("week", 53), 3: ("day", 366)}


def holds_packed_months(column: pd.Series) -> bool:
    """Whether every value is like 202401."""
    cells = column.dropna().unique()
    return len(cells) > 0 and all(_PACKED_MONTH.fullmatch(label(cell)) for cell in cells)


def as_months(column: pd.Series) -> np.ndarray:
    """The first month of each period, counted from January of the year 0; NaN for other cells."""
    codes, cells = pd.factorize(column.astype(object))
    return np.array([*(_first_month(fold(label(cell))) for cell in cells), np.nan])[codes]


def _first_month(text: str) -> float:
    match = next(filter(None, (form.fullmatch(text) for form in [_PACKED_MONTH, *_PERIODS])), None)
    if match is None:
        return np.nan
    parts = {name: part for name, part in match.groupdict().items() if part}
    year = int(parts.get("year", 0))
    if "next" in parts and not str(year + 1).endswith(parts["next"]):
        return np.nan
    if "season" in parts:
        return 12 * year + _SEASONS[parts["season"]]
    if "quarter" in parts:
        return 12 * year + 3 * (int(parts["quarter"]) - 1)
    return 12 * year + int(parts.get("month", 1)) - 1


def weeks_as_dates(column: pd.Series) -> pd.Series:
    """Weeks, such as 2024-W05, as their first days. Other cells stay as they are."""

    def first_day(cell: object) -> object:
        if days := _DATE_RANGE.fullmatch(str(cell)):
            return days[1]
        if week := _ISO_WEEK.fullmatch(fold(cell)):
            try:
                return date.fromisocalendar(int(week["year"]), int(week["week"]), 1).isoformat()
            except ValueError:  # the year has no such week
                return cell
        return cell

    if column.dtype.kind not in "OUT":
        return column
    return column.map({cell: first_day(cell) for cell in column.unique()})


def seasons_in(column: pd.Series) -> set[str]:
    return {name for cell in column.unique() for name in re.findall(_SEASON, fold(cell))}


def refuse_short_floats(column: pd.Series, name: str) -> None:
    """float32 holds whole numbers only up to 16,777,216, so it moves a date such as 20240531."""
    if column.dtype == np.float32 and column.between(18e6, 21e6).all():
        raise DataError(
            f"{name!r} has dates such as {quote(column)} in float32, which is too short for their "
            f"last digit. Read the column again as integers or as text."
        )


def check_calendar_numbers(column: pd.Series, name: str) -> None:
    """Speak of numbers that look like a year and a part of it, and so jump at each new year."""
    if not is_numeric(column):
        return
    refuse_short_floats(column, name)
    values = column.dropna().unique().astype(float)
    layouts = [(values, 10**digits, *part) for digits, part in _PARTS_OF_A_YEAR.items()]
    if not holds_packed_months(column):
        for packed, base, part, most in [*layouts, (np.round(100.0 * values, 1), 100, "month", 12)]:
            years, parts = np.divmod(packed, base)
            fits = (years >= 1900) & (years < 2100) & np.isin(parts, np.arange(1, most + 1))
            if fits.all() and np.ptp(years) > 0 and np.ptp(parts) > 0:
                warn(
                    f"time={name!r} looks like a year and a {part}, as in {quote(values[:2])}, but "
                    f"is used as a plain number, which jumps at each new year. Write it as "
                    f"2024-05-31, 2024-W05, 202405 or 2024Q2."
                )
