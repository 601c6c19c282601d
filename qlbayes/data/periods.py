"""Times that name a period, such as 202401, 2024Q1 and "spring 2024", as counts of months."""

import re
from datetime import date

import numpy as np
import pandas as pd

from qlbayes.data.dates import holds_dates
from qlbayes.data.values import Locate, fold, is_numeric, label, quote
from qlbayes.errors import DataError, warn

_YEAR_DIGITS = r"(?:18|19|20)\d\d"
_YEAR = rf"(?P<year>{_YEAR_DIGITS})"
_SPAN = rf"{_YEAR}(?:[-/–](?P<next>\d\d|\d{{4}}))?"  # 2023, or 2023/24
_SEASONS = {"spring": 2, "summer": 5, "autumn": 8, "fall": 8, "winter": 11}  # months after January
_SEASON = rf"(?P<season>{'|'.join(_SEASONS)})"
_QUARTER = r"q(?P<quarter>[1-4])"
_ENGLISH = "january february march april may june july august september october november december"
_MONTHS = {word: k for k, name in enumerate(_ENGLISH.split()) for word in (name, name[:3])}
_MONTH_NAME = rf"(?P<name>{'|'.join(_MONTHS)})"
_GAP = r"[-/ _.,]*"
_PACKED_MONTH = re.compile(rf"{_YEAR}(?P<month>0[1-9]|1[0-2])")
_PERIODS = [
    re.compile(pattern)
    for pattern in (
        rf"{_YEAR}[-_ ]?m(?P<month>0?[1-9]|1[0-2])",
        rf"{_YEAR}_(?P<month>0?[1-9]|1[0-2])",
        rf"(?P<month>0?[1-9]|1[0-2])-{_YEAR}",
        rf"{_YEAR}{_GAP}{_MONTH_NAME}",
        rf"{_MONTH_NAME}{_GAP}{_YEAR}",
        rf"{_YEAR}{_GAP}h(?P<half>[12])",
        rf"{_YEAR}{_GAP}{_QUARTER}",
        rf"(?P<quarter>[1-4])q{_GAP}{_YEAR}",
        rf"{_QUARTER}(?:{_GAP}{_YEAR})?",
        rf"{_SPAN}{_GAP}{_SEASON}",
        rf"{_SEASON}{_GAP}{_SPAN}",
        rf"{_YEAR}[-/–](?P<next>\d\d|\d{{4}})",
    )
]
_ISO_WEEK = re.compile(rf"{_YEAR}-?w(?P<week>\d\d?)")
_DATE_RANGE = re.compile(r"(\d{4}-\d\d-\d\d)/\d{4}-\d\d-\d\d")  # how pandas writes a week

FAR_YEARS = 1000  # among years, a time this far from their median has lost or gained a digit
_MONTH = r"(0[1-9]|1[0-2])"
_WEEK = r"(0[1-9]|[1-4]\d|5[0-3])"
_DAY = r"(0[1-9]|[12]\d|3[01])"
_SHORT_MONTH = r"([1-9]|1[0-2])"  # at the start of a number, which drops a leading zero
_SHORT_DAY = r"([1-9]|[12]\d|3[01])"
# Calendar times written as one number. They are not read, since a count could look the same.
_LAYOUTS = {
    "a year and a quarter": rf"{_YEAR}([1-4])",
    "a year and a week": rf"{_YEAR}{_WEEK}",
    "a year and a day": rf"{_YEAR}([0-2]\d\d|3[0-6]\d)",
    "a year, a point and a month": rf"{_YEAR}\.(0[1-9]|1[0-2]?)",
    "a month and a year": rf"{_SHORT_MONTH}\.?{_YEAR}",
    "a date with the year last": rf"{_SHORT_DAY}{_DAY}{_YEAR}",
    "a date and a time of day": rf"({_YEAR_DIGITS}\d{{4}})([01]\d|2[0-3])([0-5]\d)?([0-5]\d)?",
    "a short year and a month": rf"(?!{_YEAR_DIGITS})(\d\d){_MONTH}",
    "a date with a short year": rf"(\d\d){_MONTH}{_DAY}",
}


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
    if "half" in parts:
        return 12 * year + 6 * (int(parts["half"]) - 1)
    if "name" in parts:
        return 12 * year + _MONTHS[parts["name"]]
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


def check_calendar_numbers(column: pd.Series, name: str, locate: Locate) -> None:
    """Speak of a time that is used as a plain number, and should perhaps not be."""
    if not is_numeric(column):
        return
    refuse_short_floats(column, name)
    if holds_packed_months(column) or holds_dates(column):
        return
    values = np.unique(column.dropna())
    if len(values) < 3 or np.allclose(np.diff(values, 2), 0):  # even steps have no jump
        return
    if layout := _calendar_layout([label(value) for value in values]):
        warn(
            f"time={name!r} looks like {layout}, as in {quote(values[:2])}, but is used as a plain "
            f"number, which jumps at each new year, month or day. Write it as 2024-05-31, "
            f"2024-W05, 202405 or 2024Q2."
        )
    elif stray := _strays(values):
        rows = column.isin(stray).to_numpy()
        warn(
            f"time={name!r} has {quote(stray)} at {locate(rows)}, unlike its other values, and all "
            f"are used as plain numbers. If that is a slip or a code for no time, correct it or "
            f"leave it empty."
        )


def _calendar_layout(texts: list[str]) -> str | None:
    """The layout that every number fits, if they differ in more than one of its fields."""
    for layout, pattern in _LAYOUTS.items():
        matches = [match for text in texts if (match := re.fullmatch(pattern, text))]
        fields = zip(*(match.groups() for match in matches))
        if len(matches) == len(texts) and sum(len(set(field)) > 1 for field in fields) > 1:
            return layout
    # 2023.4 may be a decimal year. That is unlikely if the parts are just those of a calendar.
    if all(re.fullmatch(rf"{_YEAR}\.([1-9]|1[12])", text) for text in texts):
        parts = {int(text[5:]) for text in texts}
        if parts == {1, 2, 3, 4} or (parts & {11, 12} and parts - {1, 11, 12}):
            return "a year, a point and a month or quarter"
    return None


def _strays(values: np.ndarray) -> list[float]:
    """Of sorted times, the few that are not years, months or dates when all the others are."""
    for pattern in (_YEAR, rf"{_YEAR}{_WEEK}", rf"{_YEAR}{_MONTH}{_DAY}"):
        unlike = np.array([re.fullmatch(pattern, label(value)) is None for value in values])
        if pattern == _YEAR:  # a series may cross 1800, or have parts of a year
            unlike &= np.abs(values - np.median(values)) > FAR_YEARS
        if 0 < unlike.mean() < 0.5:
            return values[unlike].tolist()
    return []
