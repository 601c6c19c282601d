"""The labels that random intercepts are given to, such as blocks and observers."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from qlbayes.data.values import Locate, as_covariate, is_numeric, label
from qlbayes.errors import DataError


@dataclass(frozen=True)
class Coded:
    """A column as numbered levels."""

    codes: np.ndarray  # each row's, counted from 0
    words: list[str]  # each level's


@dataclass(frozen=True)
class Labels:
    """The level of each row. With several columns, each combination is a level."""

    columns: tuple[str, ...]
    codes: np.ndarray  # counted from 0
    levels: list[tuple[str, ...]]  # each as the words in its columns

    @classmethod
    def read(cls, table: pd.DataFrame, columns: Sequence[str], locate: Locate) -> "Labels":
        """The labels of complete rows, if they can carry a random intercept."""
        parts = [code_labels(table[name], locate) for name in columns]
        combinations, codes = np.unique([part.codes for part in parts], axis=1, return_inverse=True)
        levels = [
            tuple(part.words[code] for part, code in zip(parts, combination))
            for combination in combinations.T
        ]
        labels = cls(tuple(columns), codes.ravel(), levels)
        if len(levels) == 1:
            raise DataError(
                f"(1|{labels.name}) has a single level, {':'.join(levels[0])!r}, in the rows used, "
                f"so it cannot vary. Remove it from the formula."
            )
        return labels

    @property
    def name(self) -> str:
        return ":".join(self.columns)

    def find(self, table: pd.DataFrame) -> np.ndarray:
        """The level of each new row; -1 if it is new, or if the table does not say."""
        if not all(name in table for name in self.columns):
            return np.full(len(table), -1)
        known = {level: code for code, level in enumerate(self.levels)}
        words = [words_of(table[name]) for name in self.columns]
        return np.array([known.get(level, -1) for level in zip(*words)], dtype=np.int64)

    def take(self, rows: np.ndarray) -> "Labels":
        """The labels of some rows, without the levels that they lack."""
        used, codes = np.unique(self.codes[rows], return_inverse=True)
        return Labels(self.columns, codes, [self.levels[code] for code in used])


def same_partition(first: np.ndarray, second: np.ndarray) -> bool:
    """Whether two sets of codes, each counted from 0, divide the rows in the same way."""
    count = first.max() + 1
    return count == second.max() + 1 and len(np.unique(first * count + second)) == count


def code_labels(column: pd.Series, locate: Locate) -> Coded:
    """One column of labels. Text that differs only in letter case is refused."""
    if not is_numeric(column) and column.dtype.kind not in "mM":
        column = as_covariate(column, str(column.name), locate, factor=None)
    codes, levels = pd.factorize(column, sort=True)
    return Coded(codes, [label(level) for level in levels])


def words_of(column: pd.Series) -> pd.Series:
    """Each row's label, as `code_labels` spells it."""
    return column.astype(object).map(label)
