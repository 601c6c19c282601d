"""The labels that random intercepts are given to, such as blocks and observers."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from qlbayes.data.spelling import find_levels
from qlbayes.data.values import Locate, as_factor, label, quote, yes_no_alike
from qlbayes.errors import DataError, warn


@dataclass(frozen=True)
class Coded:
    """A column as numbered levels."""

    codes: np.ndarray  # each row's, counted from 0
    levels: pd.Series  # as the column holds them

    @property
    def words(self) -> list[str]:
        return [label(level) for level in self.levels]


@dataclass(frozen=True)
class Labels:
    """The level of each row. With several columns, each combination is a level."""

    columns: tuple[str, ...]
    codes: np.ndarray  # counted from 0
    values: pd.DataFrame  # a row for each level, as the columns hold it

    @classmethod
    def read(cls, table: pd.DataFrame, columns: Sequence[str], locate: Locate) -> "Labels":
        """The labels of complete rows, if they can carry a random intercept."""
        parts = [code_labels(table[name], locate) for name in columns]
        combinations, codes = np.unique([part.codes for part in parts], axis=1, return_inverse=True)
        values = {
            name: part.levels.to_numpy()[used]
            for name, part, used in zip(columns, parts, combinations)
        }
        labels = cls(tuple(columns), codes.ravel(), pd.DataFrame(values))
        if len(levels := labels.levels) == 1:
            raise DataError(
                f"(1|{labels.name}) has a single level, {':'.join(levels[0])!r}, in the rows used, "
                f"so it cannot vary. Remove it from the formula."
            )
        return labels

    @property
    def name(self) -> str:
        return ":".join(self.columns)

    @cached_property
    def levels(self) -> list[tuple[str, ...]]:
        """Each level as the words in its columns."""
        return list(zip(*(map(label, self.values[name]) for name in self.columns)))

    def find(self, table: pd.DataFrame) -> np.ndarray:
        """The level of each new row; -1 if it is new, or if the table does not say."""
        if not all(name in table for name in self.columns):
            return np.full(len(table), -1)
        fitted, new = [], []
        for name in self.columns:
            codes, distinct = pd.factorize(self.values[name])
            fitted.append(codes)
            new.append(find_levels(table[name], pd.Series(distinct)))
        return pd.MultiIndex.from_arrays(fitted).get_indexer(pd.MultiIndex.from_arrays(new))

    def warn_of_new(self, table: pd.DataFrame) -> None:
        """Say which levels of new rows the fit never saw. A row may also state no level."""
        if not all(name in table for name in self.columns):
            return
        stated = table[list(self.columns)].dropna()
        new = stated[self.find(stated) < 0]
        if len(new):
            words = [
                ":".join(map(label, level)) for level in new.drop_duplicates().to_numpy(object)
            ]
            warn(
                f"The fit never saw the level {quote(words)} of {self.name!r}, which {len(new):,} "
                f"of the {len(table):,} rows have. Their prediction is averaged over its levels."
            )

    def take(self, rows: np.ndarray) -> "Labels":
        """The labels of some rows, without the levels that they lack."""
        used, codes = np.unique(self.codes[rows], return_inverse=True)
        return Labels(self.columns, codes, self.values.iloc[used])


def code_labels(column: pd.Series, locate: Locate) -> Coded:
    """One column of labels, without missing values."""
    if column.dtype.kind in "OUT" and not isinstance(column.dtype, pd.CategoricalDtype):
        column = as_factor(yes_no_alike(column))
    codes, levels = pd.factorize(column, sort=True)
    return Coded(codes, pd.Series(np.asarray(levels)))
