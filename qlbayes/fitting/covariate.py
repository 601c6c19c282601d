"""A covariate of a fit, and the values at which its effect is shown."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from qlbayes.data.dates import as_dates, date_labels
from qlbayes.data.spelling import find_levels
from qlbayes.data.values import find_name, label, quote
from qlbayes.errors import DataError, unknown, warn
from qlbayes.model.design import Design

Values: TypeAlias = Sequence[Any] | np.ndarray | None
By: TypeAlias = str | Mapping[str, Values] | None

CURVE_POINTS = 41  # enough for a spline to look smooth
FEW_VALUES = 5  # a number with no more values than this is shown at each of them
BY_QUANTILES = (0.1, 0.5, 0.9)


@dataclass(frozen=True)
class Covariate:
    """A column that the formula reads."""

    name: str
    column: pd.Series
    is_factor: bool
    is_trend: bool = False  # dates in days()

    @classmethod
    def find(cls, design: Design, name: str) -> "Covariate":
        """The covariate that the user named."""
        names = design.formula.covariates
        if not names:
            raise DataError("The formula has no covariate, so there is no effect to show.")
        try:
            name = find_name(str(name).strip("`"), names)
        except DataError:
            raise unknown("covariate", name, names) from None
        column = design.covariates[name]
        is_factor = name in design.formula.factors or column.dtype.kind not in "iuf"
        is_trend = name in design.formula.trends
        return cls(name, column, is_factor or is_trend, is_trend)

    @property
    def distinct(self) -> list[Any]:
        """Its levels, or its distinct values in order."""
        values = self.column.drop_duplicates()
        return values.sort_values(key=self._dates if self.is_trend else None).tolist()

    @property
    def discrete(self) -> bool:
        """Whether nothing lies between its values."""
        return self.is_factor or self.column.nunique() <= 2

    def checked(self, values: Any) -> list[Any]:
        """The user's values, as the column holds them."""
        if np.asarray(values, dtype=None if hasattr(values, "dtype") else object).dtype.kind == "M":
            values = pd.to_datetime(np.ravel(values))  # as objects they would be nanoseconds
        values = np.atleast_1d(np.asarray(values, dtype=object))
        if values.ndim > 1 or not len(values):
            raise DataError(f"Give the values of {self.name!r} as a list of at least one.")
        if self.is_factor:
            levels = self.distinct
            cells = pd.Series(values.tolist(), name=self.name)
            found = find_levels(cells, pd.Series(levels))
            others = self._other_dates(cells[found < 0]) if self.is_trend else {}
            if (found < 0).any() and not others:
                raise unknown(
                    f"level of {self.name} named", values[found < 0][0], map(label, levels)
                )
            return [
                others[k] if position < 0 else levels[position] for k, position in enumerate(found)
            ]
        numbers = pd.to_numeric(values, errors="coerce").astype(float)
        if not np.isfinite(numbers).all():
            bad = quote(values[~np.isfinite(numbers)])
            raise DataError(f"{self.name!r} is a number, so its values must be too; got {bad}.")
        low, high = self.column.min(), self.column.max()
        if numbers.min() < low or numbers.max() > high:
            warn(
                f"The data have {self.name} from {low:.4g} to {high:.4g}. Beyond that the effect "
                f"is an extrapolation."
            )
        return numbers.tolist()

    def _dates(self, cells: pd.Series) -> pd.Series:
        return as_dates(cells, self.name, lambda _: "the values given", like=self.column)

    def _other_dates(self, cells: pd.Series) -> dict[int, str]:
        """Dates on which there was no survey, as text, by their position."""
        dates, fitted = self._dates(cells), self._dates(self.column)
        if dates.isna().any():
            raise DataError(f"A value of {self.name!r} is missing. Give dates such as 2024-05-31.")
        if not dates.between(fitted.min(), fitted.max()).all():
            warn(
                f"The data have {self.name} from {fitted.min():%Y-%m-%d} to "
                f"{fitted.max():%Y-%m-%d}. Beyond that the effect is an extrapolation."
            )
        return date_labels(dates).to_dict()

    def curve_values(self) -> list[Any]:
        """Where a curve is computed by default."""
        if self.discrete:
            return self.distinct
        return np.linspace(self.column.min(), self.column.max(), CURVE_POINTS).tolist()

    def typical_values(self) -> list[Any]:
        """The values that get a curve each by default."""
        if self.is_factor or self.column.nunique() <= FEW_VALUES:
            return self.distinct
        return np.unique(np.quantile(self.column, BY_QUANTILES, method="inverted_cdf")).tolist()

    def strata(self, design: Design, by: By) -> tuple["Covariate | None", list[Any]]:
        """The other covariate that the argument `by` names, and the values to hold it at."""
        if by is None:
            return None, [None]
        wanted = {by: None} if isinstance(by, str) else by
        if not isinstance(wanted, Mapping) or len(wanted) != 1:
            raise DataError('by takes one covariate, as "soil", or with values, as {"z": [0, 1]}.')
        ((name, given),) = wanted.items()
        other = Covariate.find(design, name)
        if other.name == self.name:
            raise DataError(f"by must name another covariate than {self.name!r}.")
        return other, other.typical_values() if given is None else other.checked(given)
