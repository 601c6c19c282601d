"""The internal interface of a fit, kept as ``fit.core``.

`comparison/` and `studies/` use this, and never a fit's private attributes. It is not public.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from qlbayes import storage
from qlbayes.errors import check_level
from qlbayes.fitting.checks import Check
from qlbayes.fitting.effects import Setting
from qlbayes.fitting.multiplicity import Adjustment
from qlbayes.model.design import Design, Roles, restore_design
from qlbayes.model.model import Model
from qlbayes.model.targets import Targets
from qlbayes.spatial import correlation as correlations

ANSWER = ["estimate", "se", "p", "lower", "upper"]
SIZES = ["sd", "lower", "upper", "share"]


class Prediction(NamedTuple):
    columns: dict[str, np.ndarray]  # the mean first, then sd, lower, upper and any others
    attrs: dict[str, Any]


class Core(ABC):
    """A fitted model, without its display. Coefficients are marginal, in the design's order."""

    kind: ClassVar[str]  # "ql" or "bayes"
    kind_of_se: ClassVar[str]  # for a table that holds both kinds of fit

    def __init__(self, model: Model, level: float) -> None:
        self.model = model
        self.level = level

    @property
    def design(self) -> Design:
        return self.model.design

    def chosen_level(self, level: float | None) -> float:
        """The level that a call asked for, or else the fit's."""
        level = self.level if level is None else level
        check_level(level)
        return level

    @abstractmethod
    def coefficients(self) -> np.ndarray:
        """The point estimates."""

    def eta(self) -> np.ndarray:
        """The marginal linear predictor of each row."""
        return self.design.X @ self.coefficients() + self.design.offset

    @abstractmethod
    def answers(self, level: float) -> pd.DataFrame:
        """By term, the columns `ANSWER`. For Bayes, p is the two-sided tail probability."""

    @abstractmethod
    def linear_combinations(
        self, rows: np.ndarray, adjust: Adjustment, level: float
    ) -> pd.DataFrame:
        """For each of ``rows @ beta``, at least the columns `ANSWER`."""

    def sizes(self, level: float) -> pd.DataFrame:
        """By component, the columns `SIZES`: its SD on the link's scale, and its share."""
        return pd.DataFrame(columns=SIZES, dtype=float)

    @abstractmethod
    def checks(self) -> list[Check]: ...

    def passed(self) -> bool:
        """Whether every check passed."""
        return all(check.passed for check in self.checks())

    @abstractmethod
    def predict(self, targets: Targets, local: bool, level: float) -> Prediction: ...

    @abstractmethod
    def average_response(self, settings: Sequence[Setting], level: float) -> np.ndarray:
        """For each setting of some covariates, the mean, sd, lower and upper of the average."""

    def stored(self) -> storage.Groups:
        """What is saved. The design is rebuilt from the data, so nothing need be pickled."""
        design = self.design
        about = {
            "formula": design.formula.text,
            "roles": design.roles.to_dict(),
            "correlation": correlations.to_dict(self.model.correlation),
            "level": self.level,
            "terms": design.terms,
            "n_obs": design.n_obs,
        }
        return {"data": design.data, "call": xr.Dataset(attrs=about)}


def restore_call(groups: storage.Groups) -> tuple[Model, float]:
    """The model and the level, from what `Core.stored` wrote."""
    about = groups["call"].attrs
    design = restore_design(about["formula"], groups["data"], Roles.from_dict(about["roles"]))
    if design.terms != about["terms"] or design.n_obs != about["n_obs"]:
        raise ValueError("its formula and data do not match its results")
    return Model(design, correlations.from_dict(about["correlation"])), about["level"]
