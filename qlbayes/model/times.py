"""The times of a repeated survey."""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np
import pandas as pd

from qlbayes.data.dates import as_dates, date_labels, dates_or_nat, days_since, holds_dates
from qlbayes.data.periods import as_months, holds_packed_months, seasons_in, weeks_as_dates
from qlbayes.data.spelling import find_levels
from qlbayes.data.values import Locate, as_numbers, clean, is_numeric, label, quote
from qlbayes.errors import DataError, warn

Scale = Literal["numbers", "days", "months", "levels"]  # the last, of an ordered categorical

# The attribute of a time whose values such as 202401 are months. Saved fits that lack it used
# them as plain numbers.
PACKED_MONTHS = "packed_months"
FAR_SPANS = 10  # a new time so many lengths of the survey away from it is likely a slip


@dataclass(frozen=True)
class Times:
    """The time of each row. Lags are counted in steps, so that the units cannot matter."""

    column: str
    codes: np.ndarray  # each row's position in `values`
    values: np.ndarray  # the distinct times in order, on the `scale`
    scale: Scale
    spellings: pd.Series  # the distinct cells, which show whether day or month comes first

    @classmethod
    def read(
        cls, column: pd.Series, name: str, locate: Locate, *, packed_months: bool = True
    ) -> "Times":
        """The times of complete rows. With `packed_months`, 202401 is a month."""
        packed = packed_months and holds_packed_months(column)
        scale = "months" if packed else _scale_of(column, name)
        spellings = column.drop_duplicates()
        numbers = _on_scale(column, scale, name, locate, spellings)
        values, codes = np.unique(numbers, return_inverse=True)
        times = cls(name, codes, values, scale, spellings)
        if len(values) == 1:
            raise DataError(
                f"time={name!r} has a single value, {times.words[0]}, in the rows used. A single "
                f"survey needs no time=, so leave it out."
            )
        if scale == "months" and len(seasons_in(spellings)) > 1:
            warn(
                f"The seasons of each year in {name!r} are taken in the order spring, summer, "
                f"autumn, winter. If the winter begins the year, or the survey is in the southern "
                f"hemisphere, give an ordered categorical."
            )
        return times

    @cached_property
    def step(self) -> float:
        """The median gap from one time to the next."""
        return float(np.median(np.diff(self.values)))

    @property
    def step_words(self) -> str:
        unit = "" if self.scale == "numbers" else self.scale
        return f"{self.step:g} {unit.removesuffix('s') if self.step == 1 else unit}".strip()

    @property
    def steps(self) -> np.ndarray:
        """Each distinct time, in steps since the first."""
        return (self.values - self.values[0]) / self.step

    @property
    def words(self) -> list[str]:
        """Each distinct time as people write it."""
        if self.scale == "numbers":
            return [label(value) for value in self.values]
        if self.scale == "days":
            moments = pd.to_datetime(self.values, unit="D").round("s")
            return list(date_labels(pd.Series(moments)))
        numbers = _on_scale(self.spellings, self.scale, self.column, str, self.spellings)
        first = np.unique(numbers, return_index=True)[1]
        return [label(cell) for cell in self.spellings.iloc[first]]

    def find(self, column: pd.Series, locate: Locate) -> tuple[np.ndarray, np.ndarray]:
        """For new rows: the time in steps, and its code, which is -1 if it was not surveyed."""
        if self.scale in ("numbers", "days") and holds_dates(_plain(column)) != (
            self.scale == "days"
        ):
            kind = "dates" if self.scale == "days" else "numbers"
            raise DataError(f"The fit's times are {kind}. Give {self.column!r} as {kind} too.")
        numbers = _on_scale(column, self.scale, self.column, locate, self.spellings)
        codes = pd.Index(self.values).get_indexer(numbers)
        single = self.values.astype(np.float32)
        if np.spacing(np.abs(single).max()) < 0.1 * np.diff(self.values).min():
            with np.errstate(over="ignore"):  # either side may have been stored as float32
                codes = pd.Index(single).get_indexer(numbers.astype(np.float32))
        numbers = np.where(codes >= 0, self.values[codes], numbers)
        return (numbers - self.values[0]) / self.step, codes

    def warn_of_far(self, column: pd.Series, steps: np.ndarray, locate: Locate) -> None:
        """Speak of new times, found at `steps`, that are likely in another unit or century."""
        span = self.steps[-1]
        far = (steps < -FAR_SPANS * span) | (steps > (1 + FAR_SPANS) * span)
        if far.any():
            warn(
                f"{self.column!r} is {quote(column[far])} at {locate(far)}, far from the fit's "
                f"times, {self.words[0]} to {self.words[-1]}. Check that it is written as they are."
            )


def _plain(column: pd.Series) -> pd.Series:
    return weeks_as_dates(clean(column.astype(object) if column.dtype == "category" else column))


def _scale_of(column: pd.Series, name: str) -> Scale:
    """What the cells are. An ordered categorical keeps its gaps if its levels state them."""
    cells = _plain(column.drop_duplicates())
    scale: Scale = "numbers"
    if holds_dates(cells):
        scale = "days"
    if not is_numeric(cells) and cells.dtype.kind not in "mM":
        all_dates = scale == "days" and dates_or_nat(cells, like=cells).notna().all()
        is_period = np.isfinite(as_months(cells))
        if not all_dates and (is_period.all() or (scale != "days" and is_period.mean() > 0.5)):
            scale = "months"
    if column.dtype != "category" or not column.cat.ordered:
        return scale
    in_order = column.drop_duplicates().sort_values()
    try:
        rising = (np.diff(_on_scale(in_order, scale, name, str, in_order)) > 0).all()
    except DataError:
        return "levels"
    return scale if rising and not seasons_in(in_order) else "levels"


def _on_scale(
    column: pd.Series, scale: Scale, name: str, locate: Locate, fitted: pd.Series
) -> np.ndarray:
    """Times as numbers. `fitted` has the distinct cells of the fit."""
    if scale == "levels":
        levels = pd.Series(fitted.cat.categories)
        position = find_levels(column, levels)
        if (unknown := position < 0).any():
            raise DataError(
                f"time={name!r} has {quote(column[unknown])} at {locate(unknown)}, which is not "
                f"among the fit's ordered levels, {quote(levels)}. To predict at a time that was "
                f"not surveyed, list it among the categories, and fit again."
            )
        return position.astype(float)
    column = _plain(column)
    if column.dtype.kind == "m":
        return (column / pd.Timedelta(days=1)).to_numpy(float)
    if scale == "days":
        return days_since(as_dates(column, name, locate, _plain(fitted)), pd.Timestamp(0))
    if scale == "numbers":
        numbers = pd.to_numeric(column, errors="coerce").to_numpy(float)
    elif holds_packed_months(_plain(fitted)) and holds_dates(column):
        dates = as_dates(column, name, locate).dt
        numbers = (12 * dates.year + dates.month - 1).to_numpy(float)
    else:
        numbers = as_months(column)
    if (unread := np.isnan(numbers)).any():
        raise DataError(
            f"time={name!r} cannot be put in order: it has {quote(column[unread])} at "
            f"{locate(unread)}. Give numbers, dates such as 2024-06-30, periods such as 202406, "
            f"2024Q2 or 'spring 2024', or an ordered categorical, and only one of these kinds. For "
            f"occasions with no order, write (1|{name}) in the formula instead."
        )
    if scale == "months":
        return numbers
    if column.dtype == np.float32:  # 2010.1, and not 2010.09998
        distinct, codes = np.unique(column.to_numpy(), return_inverse=True)
        column = pd.Series(distinct.astype(str).astype(float)[codes])
    return as_numbers(column, name, locate)
