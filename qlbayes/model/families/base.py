"""What a family of outcomes provides to the fits, to prediction and to the simulator.

Throughout, `eta` is the linear predictor, and the mean and variance are those of one trial.
A row has `y` events in `trials` trials; a count is one trial.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pandas as pd

from qlbayes.data.values import Locate


@dataclass(frozen=True)
class Words:
    """How tables, sentences and plots speak of a family under one link."""

    scale: str  # of the coefficients, such as "log odds"
    mean: str  # of the response, such as "probability"
    glm: str  # the plain regression that ignores space, such as "logistic"
    multiplied: str | None  # what exp(coefficient) multiplies, if anything: "odds"
    ratio: str | None  # the name of exp(coefficient), such as "odds ratio"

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
    """A distribution of the outcomes, with its link. Instances hold no data."""

    name: ClassVar[str]
    links: ClassVar[tuple[str, ...]]  # the usual one first
    bounded: ClassVar[bool]  # whether a row's events cannot exceed its trials
    one_trial_shows_noise: ClassVar[bool]  # whether one trial a site identifies noise of the site
    slope_prior_sd: float  # of the effect of a typical step in a covariate
    intercept_prior_sd: float
    latent_prior_sd: float  # the scale of the half-normal prior on a component's SD
    negligible: float  # an effect that is practically null
    link: str
    words: Words

    @abstractmethod
    def __init__(self, link: str) -> None: ...

    @abstractmethod
    def read(
        self, response: pd.Series, trials: pd.Series | None, event: object, locate: Locate
    ) -> Outcome:
        """Validate the response, and any column of trials. Each Series carries its name."""

    @abstractmethod
    def mean(self, eta: np.ndarray) -> np.ndarray:
        """The inverse link."""

    @abstractmethod
    def eta(self, mean: np.ndarray) -> np.ndarray:
        """The link."""

    @abstractmethod
    def sd(self, eta: np.ndarray) -> np.ndarray:
        """The square root of the variance function."""

    @abstractmethod
    def working_weights(self, eta: np.ndarray) -> np.ndarray:
        """(d mean / d eta) / SD, so that the paper's P is ``SD * weights * X``."""

    def slope(self, eta: np.ndarray) -> np.ndarray:
        """d mean / d eta."""
        return self.sd(eta) * self.working_weights(eta)

    @abstractmethod
    def loadings(self, eta: np.ndarray) -> np.ndarray:
        """How far a Pearson residual moves with a latent field, up to a common factor."""

    @abstractmethod
    def pearson_residuals(
        self, y: np.ndarray, trials: np.ndarray, eta: np.ndarray, *, capped: bool = False
    ) -> Residuals:
        """(outcome - mean) / SD. A family may cap them for describing their correlation."""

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

    @abstractmethod
    def log_density(self, y: np.ndarray, trials: np.ndarray, eta: np.ndarray) -> np.ndarray:
        """The log probability of each row."""

    @abstractmethod
    def log_loss(self, y: np.ndarray, trials: np.ndarray, eta: np.ndarray) -> float:
        """Minus the log likelihood of independent trials, less that of a perfect fit."""

    @abstractmethod
    def draw(self, trials: np.ndarray, eta: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """New outcomes, independent given `eta`."""

    @abstractmethod
    def marginal(self, eta: np.ndarray, sd: float) -> np.ndarray:
        """The link of ``E mean(eta + sd * Z)``, for a standard normal Z."""

    @abstractmethod
    def scores(self, y: np.ndarray, trials: np.ndarray, mean: np.ndarray) -> dict[str, np.ndarray]:
        """By name, each row's loss for a predicted mean, summed over its trials."""

    @abstractmethod
    def observe(self, pm: Any, eta: Any, trials: Any, **options: Any) -> Any:
        """The outcome ``y`` as a variable of the current model; `pm` is the PyMC module."""

    def flat_eta(self, y: np.ndarray, trials: np.ndarray, offset: np.ndarray) -> np.ndarray:
        """A linear predictor with no covariates that gives about the observed mean."""
        mean_offset = trials @ offset / trials.sum()
        return self.eta(y.sum() / trials.sum()) + offset - mean_offset

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Family) and (self.name, self.link) == (other.name, other.link)

    def __hash__(self) -> int:
        return hash((self.name, self.link))

    def __repr__(self) -> str:
        return f"{self.name}, {self.link} link"
