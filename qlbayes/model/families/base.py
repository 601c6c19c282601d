"""What a family of outcomes provides to the fits, to prediction and to the simulator.

Throughout, `eta` is the linear predictor, and the mean and variance are those of one trial.
A row has `y` events in `trials` trials; a count or a measurement is one trial.

A new family subclasses `Family`, sets `name` and `links`, and defines `sd`, `log_density`, `draw`
and `observe`. Everything else follows from those and from the link.
"""

import copy
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any, ClassVar, NamedTuple, Self, TypeVar

import numpy as np
import pandas as pd
from scipy import optimize

from qlbayes.data.values import Locate, as_numbers, quote
from qlbayes.errors import DataError
from qlbayes.model.families.links import LINKS, Spread
from qlbayes.model.parameters import Parameter, Values

AnyFamily = TypeVar("AnyFamily", bound="Family")


@dataclass(frozen=True)
class Words:
    """How tables, sentences and plots speak of a family under one link."""

    scale: str  # of the coefficients, such as "log odds"
    mean: str  # of the response, such as "probability"
    glm: str  # the plain regression that ignores space, such as "logistic"
    multiplied: str | None = None  # what exp(coefficient) multiplies, if anything: "odds"
    ratio: str | None = None  # the name of exp(coefficient), such as "odds ratio"
    outcome: str = "value"  # a row's y over its trials, such as "share"
    # What a term does if its estimate is infinite, with a place for the response's name.
    separation: str = "marks a level, or part of the data, where {} has only zeros"
    differences: str | None = None  # what the coefficients are called, if not by their scale

    @property
    def coefficients(self) -> str:
        return self.differences or self.scale

    @property
    def mean_column(self) -> str:
        """The variable that holds the mean in a prediction."""
        return self.mean.replace(" ", "_")


class Outcome(NamedTuple):
    """A validated response."""

    y: np.ndarray
    trials: np.ndarray
    event: str  # what is counted, in words


class Residuals(NamedTuple):
    """The Pearson residuals of each row's trials."""

    mean: np.ndarray
    squares: np.ndarray  # their sum of squares about that mean; 0 for a single trial


class Family(ABC):
    """A distribution of the outcomes, with its link and the values of its own parameters."""

    name: ClassVar[str]
    links: ClassVar[tuple[str, ...]]  # the usual one first
    aliases: ClassVar[tuple[str, ...]] = ()  # other programs' names for it
    overdispersed: ClassVar[str | None] = None  # the family to try if the outcomes vary more
    discrete: ClassVar[bool] = False  # whether the outcomes are whole numbers
    takes_trials: ClassVar[bool] = False
    # Whether one trial a site identifies noise of the site. It does not if a parameter of the
    # family already sets a trial's variance, or if nothing can change that variance.
    one_trial_shows_noise: ClassVar[bool] = False
    mean_fixes_variance: ClassVar[bool] = False  # of a trial, whatever the latent terms are
    heavy_tailed: ClassVar[bool] = False  # whether QL's tests allow for the residuals' kurtosis
    thresholded: ClassVar[bool] = False  # whether an event is a latent value below a threshold

    # The size and the level of the linear predictor. Under the identity link the data set them.
    unit: float = 1.0
    origin: float = 0.0
    # On the scale of the linear predictor.
    slope_prior_sd: float = 2.5  # of the effect of a typical step in a covariate
    intercept_prior_sd: float = 4.0  # about `origin`
    latent_prior_sd: float = 1.0  # the scale of the half-normal prior on a term's SD
    negligible: float = 0.1  # an effect that is practically null
    simulated_field_sd: float = 1.0  # the simulator's default
    words: Words
    link_loadings: bool = False  # whether QL's `loadings` must be the working weights

    def __init__(self, link: str) -> None:
        self.link = link
        self._link = LINKS[link]
        self.set_values: Values = {}  # by `at`
        if not hasattr(self, "words"):
            self.words = Words(f"{link} of the mean", "expected value", self.name)

    @abstractmethod
    def sd(self, eta: np.ndarray) -> np.ndarray:
        """The square root of the variance function."""

    @abstractmethod
    def log_density(self, y: np.ndarray, trials: np.ndarray, eta: np.ndarray) -> np.ndarray:
        """The log probability, or density, of each row."""

    @abstractmethod
    def draw(self, trials: np.ndarray, eta: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """New outcomes, independent given `eta`."""

    @abstractmethod
    def observe(self, pm: Any, eta: Any, trials: Any, **options: Any) -> Any:
        """The outcome ``y`` as a variable of the current model; `pm` is the PyMC module."""

    def cdf(self, y: np.ndarray, trials: np.ndarray, eta: np.ndarray) -> np.ndarray:
        """P(Y <= y). Only quantile residuals need it."""
        raise DataError(f"The {self.name} family does not define its distribution function, cdf.")

    def survival(self, y: np.ndarray, trials: np.ndarray, eta: np.ndarray) -> np.ndarray:
        """P(Y > y). A family can make it accurate far into the upper tail."""
        return 1 - self.cdf(y, trials, eta)

    # The family's own parameters.

    @property
    def parameters(self) -> list[Parameter]:
        """Those beside the mean, such as a shape. Their bounds must be finite."""
        return []

    @property
    def values(self) -> dict[str, Any]:
        """By parameter, the value that `at` set, or else its start."""
        return {p.name: self.set_values.get(p.name, p.start) for p in self.parameters}

    def at(self, values: Mapping[str, Any]) -> Self:
        """With its parameters taken from `values`: numbers, arrays or PyMC variables."""
        if not self.parameters:
            return self
        family = copy.copy(self)
        family.set_values = {p.name: values[p.name] for p in self.parameters}
        return family

    def given(self, **values: object) -> Self:
        """`at`, for a user's values. Those that are None, or left out, stay as they are."""
        bounds = {p.name: p.scale.support for p in self.parameters}
        stated = {}
        for name, value in values.items():
            if value is None:
                continue
            if name not in bounds:
                raise DataError(f"The {self.name} family has no {name}. Leave it out.")
            lowest, highest = bounds[name]
            if not (isinstance(value, Real) and lowest < float(value) < highest):
                raise DataError(
                    f"{name} must be a number between {lowest:g} and {highest:g}; got {value!r}."
                )
            stated[name] = float(value)
        return self.at(self.values | stated)

    def fitted_to(self, y: np.ndarray, trials: np.ndarray, eta: np.ndarray, df: float) -> Self:
        """With its parameters at their maximum likelihood, given `eta`; one after the other.

        `df` is the residual degrees of freedom, for a family that has an unbiased estimate.
        """
        family = self
        for parameter in self.parameters:
            family = _maximised(family, parameter, y, trials, eta)
        return family

    @property
    def dispersion(self) -> float:
        """The factor on the variance function that its own parameters set, such as sigma^2."""
        return 1.0

    # The data.

    def read(
        self, response: pd.Series, trials: pd.Series | None, event: object, locate: Locate
    ) -> Outcome:
        """Validate the response, and any column of trials. Each Series carries its name."""
        name = str(response.name)
        if trials is not None:
            raise DataError(
                f"The {self.name} family has no trials. For events out of a total, leave out "
                f"family=; otherwise leave out trials=."
            )
        if event is not None:
            raise DataError(f"The {self.name} family has no event to choose, so leave out event=.")
        y = as_numbers(response, name, locate)
        lowest, highest = self.mean_range
        if (outside := (y < lowest) | (y > highest)).any():
            raise DataError(
                f"Under the {self.name} family {name!r} must lie from {lowest:g} to {highest:g}, "
                f"but has {quote(y[outside])} at {locate(outside)}. Correct those rows."
            )
        refuse_constant(y, name)
        return Outcome(y, np.ones(len(y)), name)

    def scaled_to(self, y: np.ndarray, offset: np.ndarray) -> Self:
        """With `unit`, `origin` and the priors' scales taken from data that have units."""
        if not self._link.has_units:
            return self
        family = copy.copy(self)
        family.origin = float(np.mean(y))
        family.unit = float(np.std(y - offset))
        if not family.unit > 1e-12 * np.abs(y).max():  # beyond rounding
            raise DataError(
                "The response, less any offset, is constant, so nothing can be learned. Check "
                "those columns."
            )
        for name in ("slope_prior_sd", "intercept_prior_sd", "latent_prior_sd", "negligible"):
            setattr(family, name, getattr(self, name) * family.unit / self.unit)
        return family

    def at_lowest(self, y: np.ndarray, trials: np.ndarray) -> np.ndarray:
        """Whether each row's outcome is the least possible, so that no `eta` is too low for it."""
        return y == self.mean_range[0] * trials

    def at_highest(self, y: np.ndarray, trials: np.ndarray) -> np.ndarray:
        """Whether it is the greatest possible."""
        return y == self.mean_range[1] * trials

    def all_at_one_end(self, y: np.ndarray, trials: np.ndarray) -> bool:
        """Whether even an intercept would have no finite estimate."""
        return bool(self.at_lowest(y, trials).all() or self.at_highest(y, trials).all())

    def sum_of_squares(self, y: np.ndarray) -> np.ndarray:
        """Of the outcomes of each row's trials."""
        return y**2

    def exposure(self, trials: np.ndarray, offset: np.ndarray) -> np.ndarray:
        """What divides `y` to put rows of unequal effort on one footing."""
        return trials * self._link.exposure(offset)

    def describe(self, event: str, y: np.ndarray, trials: np.ndarray) -> str:
        """The response, as a line of the printed fit."""
        return f"Response: {event} (mean {np.mean(y):.4g}; SD {np.std(y, ddof=1):.3g})"

    # The link.

    @property
    def mean_range(self) -> tuple[float, float]:
        """The least and the greatest mean of a trial."""
        return self._link.mean_range

    @property
    def collapsible(self) -> bool:
        """Whether averaging over latent terms of constant variance leaves the slopes alone."""
        return self._link.collapsible

    @property
    def is_linear(self) -> bool:
        """Whether the link is the identity, so that QL's variances are the latent model's own."""
        return self._link.has_units

    @property
    def glm_method(self) -> str:
        """The name of its plain regression, among a study's methods and in result columns."""
        return "glm"

    def mean(self, eta: np.ndarray) -> np.ndarray:
        """The inverse link."""
        return self._link.mean(eta)

    def eta(self, mean: np.ndarray) -> np.ndarray:
        """The link."""
        return self._link.eta(mean)

    def slope(self, eta: np.ndarray) -> np.ndarray:
        """d mean / d eta."""
        return self._link.slope(eta)

    def marginal(self, eta: np.ndarray, sd: Spread) -> np.ndarray:
        """The link of ``E mean(eta + sd * Z)``, for a standard normal Z. `sd` may differ by row."""
        return self._link.marginal(eta, sd)

    def conditional(self, eta: np.ndarray, sd: Spread) -> np.ndarray:
        """The inverse of `marginal`."""
        return self._link.conditional(eta, sd)

    @property
    def largest_latent_sd(self) -> float:
        """Beyond it, no data could tell one latent SD from another."""
        return self._link.largest_sd * self.unit

    def flat_eta(self, y: np.ndarray, trials: np.ndarray, offset: np.ndarray) -> np.ndarray:
        """A linear predictor with no covariates that gives about the observed mean."""
        return self._link.flat_eta(y, trials, offset)

    # Quasi-likelihood.

    def working_weights(self, eta: np.ndarray) -> np.ndarray:
        """(d mean / d eta) / SD, so that the paper's P is ``SD * weights * X``."""
        return self.slope(eta) / self.sd(eta)

    def with_link_loadings(self, wanted: bool) -> Self:
        """With `link_loadings` set."""
        if wanted == self.link_loadings:
            return self
        family = copy.copy(self)
        family.link_loadings = wanted
        return family

    def loadings(self, eta: np.ndarray) -> np.ndarray:
        """How far a Pearson residual moves with a latent field, up to a common factor.

        Under the log link, the outcomes' covariance then grows as mean_i * mean_j (Zeger 1988).
        """
        return self.working_weights(eta)

    def pearson_residuals(
        self, y: np.ndarray, trials: np.ndarray, eta: np.ndarray, *, capped: bool = False
    ) -> Residuals:
        """(outcome - mean) / SD. A family may cap them for describing their correlation."""
        residuals = (y - self.mean(eta)) / self.sd(eta)
        return Residuals(mean=residuals, squares=np.zeros_like(residuals))

    def count_capped(self, y: np.ndarray, trials: np.ndarray, eta: np.ndarray) -> int:
        """The trials whose residual `pearson_residuals` caps."""
        return 0

    def dispersion_factor(self, y: np.ndarray, trials: np.ndarray, eta: np.ndarray) -> float:
        """A correction to the mean square of the capped residuals, where that is erratic."""
        return 1.0

    def steepness(self, y: np.ndarray, eta: np.ndarray, variance: np.ndarray) -> float:
        """The quasi-score's observed slope over its expected one; it divides the SEs.

        `variance` is that of each row's Pearson residual.
        """
        return 1.0

    # Losses.

    def log_loss(self, y: np.ndarray, trials: np.ndarray, eta: np.ndarray) -> float:
        """Minus the log likelihood of independent trials, less that of a perfect fit."""
        lowest, highest = self.mean_range
        just_inside = np.clip(y / trials, lowest + 1e-12, highest - 1e-12)  # so eta is finite
        perfect = self.log_density(y, trials, self.eta(just_inside))
        return float(np.sum(perfect - self.log_density(y, trials, eta)))

    def scores(self, y: np.ndarray, trials: np.ndarray, mean: np.ndarray) -> dict[str, np.ndarray]:
        """By name, each row's loss for a predicted mean, summed over its trials.

        The log score takes the family's own parameters at their best for these predictions.
        """
        eta = self.eta(mean)
        best = self.fitted_to(y, trials, eta, df=trials.sum())
        return {"squared_error": (y - mean) ** 2, "log_score": -best.log_density(y, trials, eta)}

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Family) and (self.name, self.link) == (other.name, other.link)

    def __hash__(self) -> int:
        return hash((self.name, self.link))

    def __repr__(self) -> str:
        return f"{self.name}, {self.link} link"


def _maximised(
    family: AnyFamily, parameter: Parameter, y: np.ndarray, trials: np.ndarray, eta: np.ndarray
) -> AnyFamily:
    def at(unconstrained: float) -> AnyFamily:
        value = float(parameter.scale.constrain(unconstrained))
        return family.at(family.values | {parameter.name: value})

    def loss(unconstrained: float) -> float:
        return -float(at(unconstrained).log_density(y, trials, eta).sum())

    bounds = parameter.scale.unconstrain(np.array(parameter.bounds))
    best = optimize.minimize_scalar(loss, bounds=bounds, options={"xatol": 1e-8})
    # A gain within rounding error is no gain, so that an iteration can come to rest.
    before = -family.log_density(y, trials, eta).sum()
    return at(best.x) if best.fun < before - 1e-10 * len(y) else family


def refuse_constant(y: np.ndarray, name: str) -> None:
    if np.ptp(y) == 0:
        raise DataError(
            f"The response {name!r} is constant: it is {y[0]:g} in all {len(y)} rows used, so "
            f"nothing can be learned. Check the column and any filter on the data."
        )
