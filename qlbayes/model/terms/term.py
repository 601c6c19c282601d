"""A latent term adds ``Z u`` to the linear predictor, where ``u ~ Normal(0, Sigma)``.

That is all that the fits, prediction and the simulator know of the field, random intercepts and
slopes, and noise. A term gives its design Z, for the fitted rows and for new ones, and
its prior. Sigma is set by the term's variance components and by any parameters of its correlation.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from qlbayes.linalg.priors import BlockPrior, TermDesign, TermPrior
from qlbayes.model.design import Design
from qlbayes.model.parameters import Parameter, Values, latent_sd
from qlbayes.model.targets import Targets

# The names of the variance components that the formula does not name. Saved files hold them.
FIELD = "field"
SITE_NOISE = "site noise"
VISIT_NOISE = "visit noise"
RESIDUAL = "each trial's own"


def component_name(label: str) -> str:
    """The name for the random effect of a user's column, which may be called "field"."""
    return f"(1|{label})" if label in (FIELD, SITE_NOISE, VISIT_NOISE, RESIDUAL) else label


@dataclass(frozen=True, eq=False)
class Term(ABC):
    """One latent term of one design."""

    name: str  # in tables
    codes: np.ndarray  # each row's level, counted from 0
    design: Design

    @abstractmethod
    def prior(self, variances: Values, values: Values) -> TermPrior:
        """Given the variance of each of its `components`, and the values of its `parameters`."""

    @abstractmethod
    def find(self, targets: Targets) -> np.ndarray:
        """The level of each new row, or -1 for a level that the fit did not see."""

    def level_keys(self, targets: Targets) -> list[np.ndarray]:
        """Arrays in which new rows agree if they share a level. By default no two rows do."""
        return [np.arange(len(targets.rows))]

    def columns(self, targets: Targets | None = None) -> np.ndarray:
        """What multiplies a level's values, for the fitted rows or for new ones."""
        return np.ones((self.design.n_obs if targets is None else len(targets.rows), 1))

    @property
    def components(self) -> list[str]:
        """The names of its variance components."""
        return [self.name]

    @property
    def parameters(self) -> list[Parameter]:
        """Those of its correlation, such as a range."""
        return []

    @property
    def count(self) -> int:
        """The number of levels."""
        return int(self.codes.max()) + 1

    @property
    def levels(self) -> list[str]:
        """Each level in words."""
        return [str(code) for code in range(self.count)]

    @property
    def notes(self) -> list[str]:
        """What a reader of its sizes should know."""
        return []

    @cached_property
    def Z(self) -> TermDesign:
        return TermDesign(self.codes, self.columns(), self.count)

    def Z_at(self, targets: Targets) -> TermDesign:
        """The design of new rows. Those that share a new level share a code from `count` up."""
        codes = self.find(targets).astype(np.int64)
        if (is_new := codes < 0).any():
            keys = pd.DataFrame(dict(enumerate(key[is_new] for key in self.level_keys(targets))))
            new_level = keys.groupby(list(keys), sort=False, dropna=False).ngroup()
            codes[is_new] = self.count + new_level.to_numpy()
        return TermDesign(codes, self.columns(targets), self.count)


@dataclass(frozen=True, eq=False)
class RandomEffect(Term):
    """A term whose levels are independent. By default each level has one value."""

    @classmethod
    @abstractmethod
    def wanted_by(cls, design: Design, has_field: bool) -> list["RandomEffect"]:
        """The terms of this kind that a design asks for."""

    @property
    def column_components(self) -> list[str]:
        """For each of its columns, the variance component of that column's values."""
        return [self.name]

    @property
    def components(self) -> list[str]:
        return list(dict.fromkeys(self.column_components))

    @cached_property
    def sds(self) -> list[Parameter]:
        """The SD of each component, with a prior on the SD that it gives a typical row."""
        squares = np.mean(self.Z.columns**2, axis=0)
        sds = []
        for name in self.components:
            typical = np.sqrt(squares[np.array(self.column_components) == name].sum())
            sds.append(latent_sd(f"sd[{name}]", self.design.family.latent_prior_sd / typical))
        return sds

    @property
    def correlation_names(self) -> list[str]:
        """For each of its `parameters`, the name of the plain correlation in that place."""
        return [parameter.name.removeprefix("partial ") for parameter in self.parameters]

    def correlation_factor(self, values: Values) -> list[list[Any]]:
        """The rows of the Cholesky factor of the correlation between a level's values.

        `parameters` are the partial correlations below the diagonal, row by row (Lewandowski et
        al. 2009), or there are none. Only arithmetic is used, so `values` may be symbolic.
        """
        width = len(self.column_components)
        if not self.parameters:
            return np.eye(width).tolist()
        partial_correlations = iter(values[parameter.name] for parameter in self.parameters)
        rows = []
        for row in range(width):
            entries: list[Any] = []
            unexplained = 1.0  # the share of this value's variance that earlier columns leave
            for _ in range(row):
                partial = next(partial_correlations)
                entries.append(partial * unexplained**0.5)
                unexplained = unexplained * (1 - partial**2)
            rows.append([*entries, unexplained**0.5, *[0.0] * (width - row - 1)])
        return rows

    def prior(self, variances: Values, values: Values) -> BlockPrior:
        sds = np.sqrt([variances[name] for name in self.column_components])
        return BlockPrior(sds[:, None] * np.array(self.correlation_factor(values)))
