"""The internal interface of a fit, kept as ``fit.core``.

`comparison/` and `studies/` use this, and never a fit's private attributes. It is not public.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from qlbayes import storage
from qlbayes.ep import LeaveOneOut
from qlbayes.errors import check_level
from qlbayes.fitting.checks import Check
from qlbayes.fitting.effects import Setting, doubt_of_population
from qlbayes.fitting.latent import LatentDraws, joint_draws
from qlbayes.fitting.multiplicity import Adjustment
from qlbayes.fitting.smooths import leading_components
from qlbayes.model.design import Design, Roles, restore_design
from qlbayes.model.families import Family
from qlbayes.model.hypotheses import Constraints, Hypothesis, parse_hypothesis
from qlbayes.model.model import Model
from qlbayes.model.targets import Targets
from qlbayes.spatial import correlation as correlations

ANSWER = ["estimate", "se", "p", "lower", "upper"]
SIZES = ["sd", "lower", "upper", "share"]
SUMMARY_VALUES = 100_000_000  # draws times rows: some seconds of work
SUMMARY_DRAWS = (200, 1_000)  # which place the ends of a 95% interval to within 0.2 and 0.1 SD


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

    @abstractmethod
    def joint_p(self, rows: np.ndarray) -> float:
        """The p-value, or the posterior's tail probability, of ``rows @ beta = 0``."""

    @abstractmethod
    def refit_to(self, design: Design) -> "Core":
        """The same kind of fit, with the same choices, of other terms for the same data."""

    @abstractmethod
    def plug_in_covariance(self) -> np.ndarray:
        """Of the coefficients: the posterior's, or QL's before its small-sample corrections."""

    @abstractmethod
    def edf(self) -> dict[str, float]:
        """By smooth, its effective degrees of freedom."""

    def smooth_rows(self, name: str) -> np.ndarray:
        """The combinations of the coefficients that the test of a whole smooth sets to 0."""
        return leading_components(self.design, name, self.plug_in_covariance(), self.edf()[name])

    def constraints(self, hypothesis: Hypothesis) -> Constraints:
        """A user's hypothesis as ``rows @ beta = values``."""
        of_smooths = {name: self.smooth_rows(name) for name in self.design.formula.smooths}
        return parse_hypothesis(self.design, hypothesis, of_smooths)

    def sizes(self, level: float) -> pd.DataFrame:
        """By component, the columns `SIZES`: its SD on the link's scale, and its share."""
        return pd.DataFrame(columns=SIZES, dtype=float)

    @abstractmethod
    def checks(self) -> list[Check]: ...

    def passed(self) -> bool:
        """Whether every check passed."""
        return all(check.passed for check in self.checks())

    @property
    @abstractmethod
    def has_latent_terms(self) -> bool:
        """Without any, what is local is the same as the population's."""

    @abstractmethod
    def predict(
        self, targets: Targets, local: bool, level: float, exceeds: float | None = None
    ) -> Prediction: ...

    @abstractmethod
    def latent_draws(
        self, count: int, rng: np.random.Generator, new_rows: int = 0
    ) -> Iterator[LatentDraws]:
        """Joint draws of the coefficients and the latent terms, for use at so many new rows."""

    @abstractmethod
    def population_draws(
        self, targets: Targets, count: int, rng: np.random.Generator
    ) -> Iterator[np.ndarray]:
        """Joint draws of the population means, in batches of the shape (draw, row)."""

    def mean_draws(
        self, targets: Targets, local: bool, count: int, rng: np.random.Generator
    ) -> Iterator[np.ndarray]:
        """The same for either kind of mean. Draws that are alike may come together."""
        if not (local and self.has_latent_terms):
            return self.population_draws(targets, count, rng)
        sets = self.latent_draws(count, rng, int(np.sum(targets.visit < 0)))
        return map(self.model.family.mean, joint_draws(sets, targets, rng))

    def affordable_draws(self, rows: int) -> int:
        """How many joint draws to take for a summary over so many rows."""
        return int(np.clip(SUMMARY_VALUES // (rows + self.design.n_obs), *SUMMARY_DRAWS))

    @abstractmethod
    def average_response(self, settings: Sequence[Setting], level: float) -> np.ndarray:
        """For each setting of some covariates, the mean, sd, lower and upper of the average."""

    @cached_property
    def doubt_of_population(self) -> str:
        """What to say if the population's level is barely determined; else an empty string."""
        return doubt_of_population(self) if self.has_latent_terms else ""

    @property
    @abstractmethod
    def conditional_family(self) -> Family:
        """With its own parameters at their estimates, given the latent terms."""

    @abstractmethod
    def draw_eta(self, rng: np.random.Generator) -> tuple[Family, np.ndarray]:
        """One joint posterior draw: the family at its parameters, and each row's whole eta."""

    @abstractmethod
    def leave_one_out(self) -> LeaveOneOut:
        """Each fitted row as all the others predict it."""

    @abstractmethod
    def methods(self) -> Iterator[str]:
        """How it was fitted, in sentences for a paper."""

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


def with_limits_in_words(sizes: pd.DataFrame) -> pd.DataFrame:
    """A table of `SIZES` for printing. An SD is infinite if none could give QL's covariance."""
    if not np.isinf(sizes[["sd", "upper"]].to_numpy(float)).any():
        return sizes
    words = {"sd": "cannot be estimated", "lower": "", "upper": "no limit"}
    worded = sizes.astype(object)
    for name, word in words.items():
        worded.loc[np.isinf(sizes[name]), name] = word
    return worded
