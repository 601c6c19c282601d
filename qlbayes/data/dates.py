"""Dates in their usual spellings. The order of day and month is never guessed."""

import re
from datetime import datetime

import numpy as np
import pandas as pd
from dateutil import parser

from qlbayes.data.values import Locate, label, quote
from qlbayes.errors import DataError

_CLOCK = r"(?:[ T,]+\d{1,2}:\d\d(?::\d\d(?:\.\d+)?)? ?(?:[ap]m)? ?(?:z|utc|gmt|[-+]\d\d:?\d\d)?)?"
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? )?"
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_DAY = r"\d{1,2}(?:st|nd|rd|th)?"
_YEAR = r"(?:\d{4}|\d\d)"
_SPELLINGS = {
    "year first": rf"\d{{4}}(?:([-/.])\d\d?\1\d\d?|[-/](?:0[1-9]|1[0-2])|[- /]{_MONTH}[- /]\d\d?)",
    "year last": rf"\d\d?([-/.]) ?\d\d?\1 ?{_YEAR}",
    "month and year": rf"\d\d?/\d{{4}}|{_MONTH}[- /,]+\d{{4}}",
    "day, then month by name": rf"{_DAY}\.?[- /]?{_MONTH}[- /,]*{_YEAR}",
    "month by name, then day": rf"{_MONTH}[- /]{_DAY}[- /,]+{_YEAR}",
}
_PATTERNS = {
    name: re.compile(rf"{_WEEKDAY}(?:{spelling}){_CLOCK}", re.IGNORECASE)
    for name, spelling in _SPELLINGS.items()
}
_PACKED = re.compile(r"(?:18|19|20)\d\d(?:0[1-9]|1[0-2])(?:0[1-9]|[12]\d|3[01])")  # 20240501
# 24-05-31, or 24-May-31
_THREE_PAIRS = re.compile(r"(\d\d)([-/.])(\d\d?|[A-Za-z]{3,9})\2(\d\d)(?!\d)")
# How much more compact the dates must be in the less usual reading. Between numbers, hyphens often
# go with a leading year; a month's name seldom does.
_MARGIN = 4
# What spreadsheets, Unix and databases put for no date: their day 0 or 1, and their last day.
_NO_DATE = ["1899-12-30", "1899-12-31", "1900-01-01", "1904-01-01", "1970-01-01", "9999-12-31"]
FAR_DAYS = 3653  # ten years: a date that is closer than this to a survey's others may be real


def holds_dates(column: pd.Series) -> bool:
    """Whether most values are dates. Plain numbers are not, unless all are like 20240501."""
    if column.dtype.kind == "M":
        return True
    column = column.dropna()
    if not len(column) or column.dtype.kind in "bmc":
        return False
    if _PACKED.fullmatch(label(column.iloc[0])):
        return all(_PACKED.fullmatch(label(cell)) for cell in column.unique())
    if column.dtype.kind in "iuf":
        return False
    cells = column.unique()
    return sum(_spelling(label(cell)) is not None for cell in cells) > len(cells) / 2


def as_dates(
    column: pd.Series, name: str, locate: Locate, like: pd.Series | None = None
) -> pd.Series:
    """The column as datetime64; times with a zone are in UTC.

    For new rows, `like` is the fit's column, whose order of day and month then holds.
    """
    if column.dtype.kind == "M":
        return column.dt.tz_convert(None) if column.dt.tz else column
    codes, cells = pd.factorize(column.astype(object))
    texts = [label(cell) for cell in cells]
    orders = _possible_orders(texts)
    if like is not None and like.dtype.kind != "M":
        fitted = _possible_orders([label(cell) for cell in like.dropna().unique()])
        orders = fitted if len(fitted) == 1 else orders
    doubtful = [text for text in texts if len(set(_day_and_month(text))) == 2]
    if not orders or (len(orders) == 2 and doubtful):
        trouble = "either order fits" if orders else "neither order fits every row"
        raise DataError(
            f"The dates in {name!r} are ambiguous: in {quote(doubtful)} the day or the month "
            f"could come first, and {trouble}. Write them as 2024-05-31, or convert the column "
            f'with pd.to_datetime(..., format="%d/%m/%Y").'
        )
    dates = pd.Series([*(_parse(text, orders[0]) for text in texts), None], dtype="datetime64[us]")
    result = pd.Series(dates.to_numpy()[codes], column.index)
    bad = (result.isna() & column.notna()).to_numpy()
    if bad.any():
        serials = " If they are a spreadsheet's day numbers, format the cells as dates."
        raise DataError(
            f"Column {name!r} should hold dates, but has {quote(column[bad])} at {locate(bad)}. "
            f"Write those like 2024-05-31, or leave them empty if the date is unknown."
            + (serials if column.dtype.kind in "iuf" else "")
        )
    return result


def refuse_doubtful_year(column: pd.Series, name: str) -> None:
    """Refuse dates such as 24-05-31 that make as much sense with the year first.

    A survey's dates lie close together, and a day that is read as a year scatters them.
    """
    texts = [label(cell) for cell in column.dropna().unique()] if column.dtype.kind == "O" else []
    matches = [match for text in texts if (match := _THREE_PAIRS.match(text))]
    if not matches or len(matches) < sum(_spelling(text) is not None for text in texts):
        return
    cells = pd.Series([match[0] for match in matches])
    year_last = dates_or_nat(cells, like=cells)
    year_first = pd.Series([_parse(f"{m[4]}/{m[3]}/{m[1]}", "day") for m in matches])
    if year_first.isna().any() or (year_first == year_last).all():
        return
    margin: float = _MARGIN if matches[0][2] == "-" else 1
    if matches[0][3].isalpha():
        margin = 1 / _MARGIN
    spans = [(dates.max() - dates.min()) for dates in (year_first, year_last)]
    if year_last.isna().any() or spans[0].days <= margin * spans[1].days:
        raise DataError(
            f"The dates in {name!r} are ambiguous: in {quote(cells)} the year could come first or "
            f"last. Write them as 2024-05-31, or convert the column with "
            f'pd.to_datetime(..., format="%y-%m-%d") or the format that they have.'
        )


def refuse_coded_dates(column: pd.Series, name: str, locate: Locate) -> None:
    """Refuse a date such as 1900-01-01 that stands for none, if it is far from the others."""
    cells = column.drop_duplicates()
    if not holds_dates(cells):
        return
    dates = dates_or_nat(cells, like=cells)
    is_code = dates.isin(np.array(_NO_DATE, "M8[us]"))
    others = dates[~is_code].dropna()
    for cell, date in zip(cells[is_code], dates[is_code]) if len(others) > 1 else ():
        days = days_since(others, date)
        if np.abs(days).min() > max(FAR_DAYS, np.ptp(days)):
            raise DataError(
                f"Column {name!r} has {date.date()} at {locate((column == cell).to_numpy())}, far "
                f"from its other dates: it looks like a code for no date. Leave those cells "
                f"empty. If it is real, move it by a day."
            )


def has_short_years(column: pd.Series) -> bool:
    return any(_THREE_PAIRS.match(label(cell)) for cell in column.unique())


def dates_or_nat(cells: pd.Series, like: pd.Series) -> pd.Series:
    """Each cell as a date, in the order of day and month that `like` shows; NaT if in doubt."""
    if cells.dtype.kind == "M":
        return (cells.dt.tz_convert(None) if cells.dt.tz else cells).astype("datetime64[us]")
    orders = _possible_orders([label(cell) for cell in like])
    readings = [{_parse(label(cell), order) for order in orders} - {None} for cell in cells]
    dates = [reading.pop() if len(reading) == 1 else None for reading in readings]
    return pd.Series(dates, cells.index, dtype="datetime64[us]")


def days_since(dates: pd.Series, start: pd.Timestamp) -> np.ndarray:
    if dates.dt.unit != "ns":  # which would overflow after the year 2262
        start = start.as_unit("us")
    return ((dates - start) / pd.Timedelta(days=1)).to_numpy(dtype=float)


def date_labels(dates: pd.Series) -> pd.Series:
    """Dates as ISO text, with the time of day only where there is one."""
    text = dates.dt.strftime("%Y-%m-%d %H:%M:%S").str.removesuffix(" 00:00:00")
    return text.astype(object)


def _spelling(text: str) -> str | None:
    return next((name for name, pattern in _PATTERNS.items() if pattern.fullmatch(text)), None)


def _day_and_month(text: str) -> list[int]:
    """The two leading numbers of a date such as 01/05/2024; none for any other spelling."""
    if _spelling(text) != "year last":
        return []
    return [int(number) for number in re.findall(r"\d+", text)[:2]]


def _possible_orders(texts: list[str]) -> list[str]:
    """Which of "day" and "month" can come first in all of the dates."""
    pairs = [pair for pair in map(_day_and_month, texts) if pair and min(pair) <= 12]
    month_position = {"day": 1, "month": 0}
    return [first for first, k in month_position.items() if all(pair[k] <= 12 for pair in pairs)]


def _parse(text: str, first: str) -> datetime | None:
    """One date, or None if it is not one. `first` says how to read 01/05/2024."""
    spelling = _spelling(text)
    if spelling is None and not _PACKED.fullmatch(text):
        return None
    pair = _day_and_month(text)
    if pair and pair[first == "day"] > 12:  # dateutil would swap the two
        return None
    if spelling == "year last":
        text = re.sub(r"(?<=[-/.]) ", "", text)
    day_first = spelling == "day, then month by name" or (bool(pair) and first == "day")
    try:
        date = pd.Timestamp(parser.parse(text, default=datetime(2000, 1, 1), dayfirst=day_first))
    except (ValueError, OverflowError):
        return None
    date = date.tz_convert(None) if date.tz else date
    if str(date.year) in text:
        return date
    # A year of two digits is the latest one that is not in the future.
    centuries = (date.year - datetime.now().year + 99) // 100
    date -= pd.DateOffset(years=100 * centuries)
    return date - pd.DateOffset(years=100) if date.date() > datetime.now().date() else date
