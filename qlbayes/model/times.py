"""The times of a repeated survey."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from qlbayes.data.dates import as_dates, date_labels, days_since, holds_dates
from qlbayes.data.values import Locate, as_numbers, clean, label, quote
from qlbayes.errors import DataError


@dataclass(frozen=True)
class Times:
    """The time of each row. Lags are counted in steps, so that the units cannot matter."""

    column: str
    codes: np.ndarray  # each row's position in `values`
    values: np.ndarray  # the distinct times in order: numbers, or days if `dates`
    dates: bool
    spellings: pd.Series  # the distinct cells, which show whether day or month comes first

    @classmethod
    def read(cls, column: pd.Series, name: str, locate: Locate) -> "Times":
        """The times of complete rows."""
        numbers, dates = _as_time(column, name, locate)
        values, codes = np.unique(numbers, return_inverse=True)
        times = cls(name, codes, values, dates, column.drop_duplicates())
        if len(values) == 1:
            raise DataError(
                f"time={name!r} has a single value, {times.words[0]}, in the rows used. A single "
                f"survey needs no time=, so leave it out."
            )
        return times

    @cached_property
    def step(self) -> float:
        """The median gap from one time to the next."""
        return float(np.median(np.diff(self.values)))

    @property
    def steps(self) -> np.ndarray:
        """Each distinct time, in steps since the first."""
        return (self.values - self.values[0]) / self.step

    @property
    def words(self) -> list[str]:
        """Each distinct time as people write it."""
        if not self.dates:
            return [label(value) for value in self.values]
        moments = pd.to_datetime(self.values, unit="D").round("s")
        return list(date_labels(pd.Series(moments)))

    def find(self, column: pd.Series, locate: Locate) -> tuple[np.ndarray, np.ndarray]:
        """For new rows: the time in steps, and its code, which is -1 if it was not surveyed."""
        numbers, dates = _as_time(column, self.column, locate, self.spellings)
        if dates != self.dates:
            kind = "dates" if self.dates else "numbers"
            raise DataError(f"The fit's times are {kind}. Give {self.column!r} as {kind} too.")
        codes = pd.Index(self.values).get_indexer(numbers)
        return (numbers - self.values[0]) / self.step, codes


def _as_time(
    column: pd.Series, name: str, locate: Locate, like: pd.Series | None = None
) -> tuple[np.ndarray, bool]:
    """Times as numbers, and whether those are days since 1970."""
    column = clean(column.astype(object) if column.dtype == "category" else column)
    if column.dtype.kind == "m":
        return (column / pd.Timedelta(days=1)).to_numpy(float), False
    if holds_dates(column):
        return days_since(as_dates(column, name, locate, like), pd.Timestamp(0)), True
    unread = pd.to_numeric(column, errors="coerce").isna().to_numpy()
    if unread.any():
        raise DataError(
            f"time={name!r} cannot be put in order: it has {quote(column[unread])} at "
            f"{locate(unread)}. Give numbers, or dates such as 2024-06-30. For occasions with no "
            f"order, write (1|{name}) in the formula instead."
        )
    return as_numbers(column, name, locate), False
