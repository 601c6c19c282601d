"""Random intercepts and slopes: the terms such as ``(1|block)`` and ``(1 + x|block)``."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from qlbayes.data.values import Locate
from qlbayes.errors import DataError
from qlbayes.formula.matrix import Encoding
from qlbayes.linalg.layout import same_partition
from qlbayes.model.design import Design
from qlbayes.model.labels import Labels
from qlbayes.model.parameters import Parameter, correlation
from qlbayes.model.targets import Targets
from qlbayes.model.terms.term import RandomEffect, component_name

LKJ_SHAPE = 2  # of the prior on a correlation matrix: nearly flat, but 0 where it is singular


@dataclass(frozen=True, eq=False)
class Grouped(RandomEffect):
    """A random effect whose levels are labels in the data."""

    labels: Labels

    def find(self, targets: Targets) -> np.ndarray:
        return self.labels.find(targets.table)

    def level_keys(self, targets: Targets) -> list[np.ndarray]:
        if not all(name in targets.table for name in self.labels.columns):
            return super().level_keys(targets)
        return [targets.table[name].to_numpy() for name in self.labels.columns]

    @property
    def levels(self) -> list[str]:
        return [":".join(level) for level in self.labels.levels]


@dataclass(frozen=True, eq=False)
class RandomIntercept(Grouped):
    @classmethod
    def wanted_by(cls, design: Design, has_field: bool) -> list[RandomEffect]:
        wanted = [labels for labels in design.labels if labels.columns in design.formula.intercepts]
        for position, labels in enumerate(wanted):
            _refuse_unidentified(design, labels, wanted[:position])
        return [cls(component_name(one.name), one.codes, design, one) for one in wanted]


@dataclass(frozen=True, eq=False)
class RandomSlopes(Grouped):
    """Each level has a coefficient for each column, and those may be correlated."""

    encoding: Encoding

    @classmethod
    def wanted_by(cls, design: Design, has_field: bool) -> list[RandomEffect]:
        by_columns = {labels.columns: labels for labels in design.labels}
        terms: list[RandomEffect] = []
        for slopes, encoding in zip(design.formula.slopes, design.slope_encodings):
            labels = by_columns[slopes.labels]
            varying = " + ".join(encoding.columns).replace("Intercept", "1", 1)
            term = cls(f"{varying}|{labels.name}", labels.codes, design, labels, encoding)
            _refuse_unidentified_slopes(term)
            terms.append(term)
        return terms

    def columns(self, targets: Targets | None = None) -> np.ndarray:
        if targets is None:
            return self._fitted_columns - self.origin

        def locate(which: np.ndarray) -> str:
            return targets.source.locate(targets.rows[which])

        return self.columns_of(targets.table, locate)

    def columns_of(self, table: pd.DataFrame, locate: Locate) -> np.ndarray:
        """For any table of the covariates."""
        covariates = self.design.covariates_like(table, locate)
        return self.encoding.matrix(covariates, locate) - self.origin

    @cached_property
    def _fitted_columns(self) -> np.ndarray:
        return self.encoding.matrix(self.design.covariates, self.design.locate)

    @property
    def has_intercept(self) -> bool:
        return "Intercept" in self.encoding.columns

    @cached_property
    def origin(self) -> np.ndarray:
        """The value of each column at which a level's intercept is taken.

        It is 0, as in lme4, unless 0 lies over an SD outside the data; then it is the mean. The
        model is the same, but nobody has a prior for how the levels differed in the year 0.
        """
        values = self._fitted_columns
        gap = np.maximum(values.min(axis=0), -values.max(axis=0))
        is_far = (gap > values.std(axis=0)) & (np.ptp(values, axis=0) > 0) & self.has_intercept
        return np.where(is_far, values.mean(axis=0), 0.0)

    @property
    def column_components(self) -> list[str]:
        label = self.labels.name
        return [
            component_name(label) if column == "Intercept" else f"{column}|{label}"
            for column in self.encoding.columns
        ]

    @cached_property
    def parameters(self) -> list[Parameter]:
        """The partial correlations, with the priors that give the whole matrix an LKJ prior."""
        names = self.encoding.columns
        return [
            correlation(
                f"{'partial ' * (column > 0)}correlation"
                f"[{names[column]}, {names[row]}|{self.labels.name}]",
                LKJ_SHAPE + (len(names) - 2 - column) / 2,
            )
            for row in range(len(names))
            for column in range(row)
        ]

    @property
    def notes(self) -> list[str]:
        moved = [f"{k} = {at:.6g}" for k, at in zip(self.encoding.columns, self.origin) if at]
        return [
            f"The intercepts of {self.labels.name} are taken at the mean, {' and '.join(moved)}, "
            f"since 0 is far outside the data."
        ] * bool(moved)


def _refuse_unidentified_slopes(term: RandomSlopes) -> None:
    design, Z, label = term.design, term.Z, term.labels.name
    written = f"({'' if term.has_intercept else '0 + '}{term.name})"
    if Z.count * Z.width >= design.trials.sum():
        raise DataError(
            f"{written} has {Z.count * Z.width:,} random coefficients for "
            f"{design.trials.sum():,.0f} outcomes, so they cannot be told from noise. Write "
            f"(1|{label}), or name a coarser label."
        )
    first_row = np.unique(Z.codes, return_index=True)[1]
    varies = (Z.columns != Z.columns[first_row][Z.codes]).any(axis=0)
    for name, varies_within in zip(term.encoding.columns, varies):
        if name != "Intercept" and not varies_within:
            raise DataError(
                f"In {written}, {name} has one value in each level of {label}, so no level has a "
                f"slope of its own. Write (1|{label})."
            )
    if np.linalg.matrix_rank(Z.columns / np.abs(Z.columns).max(axis=0)) < Z.width:
        raise DataError(f"The terms before the | in {written} are collinear. Remove one.")
    if term.has_intercept and (fixed := design.terms_that_fix(Z.codes)):
        raise DataError(
            f"{written} is confounded with {' and '.join(fixed)}, which already gives each level "
            f"its own mean. Remove that term, or write 0 + in place of the random intercept."
        )


def _refuse_unidentified(design: Design, labels: Labels, earlier: list[Labels]) -> None:
    term = f"(1|{labels.name})"
    for other in earlier:
        if same_partition(labels.codes, other.codes):
            raise DataError(
                f"{term} and (1|{other.name}) divide the rows in the same way, so they cannot be "
                f"told apart. Remove one."
            )
    if len(labels.levels) == design.trials.sum() and not design.family.one_trial_shows_noise:
        reason = "one yes/no outcome cannot show how its level differs"
        if own := design.family.parameters:
            reason = f"the family's {own[0].name} already measures how single rows vary"
        raise DataError(
            f"{term} has a level for each row, and {reason}. Remove it, or name a coarser label, "
            f"such as the block."
        )
    if terms := design.terms_that_fix(labels.codes):
        raise DataError(
            f"{term} is confounded with {' and '.join(terms)}: the fixed terms already give each "
            f"of its {len(labels.levels)} levels its own mean, so nothing is left to measure how "
            f"levels vary. Keep either the random intercept or the term; to test the term, each of "
            f"its values needs several levels."
        )
