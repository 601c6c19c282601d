"""Measurements with normal noise. QL is then generalised least squares."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from qlbayes.data.values import Locate
from qlbayes.errors import DataError
from qlbayes.model.families.base import Family, Outcome, Words
from qlbayes.model.parameters import LOG, Parameter, Prior

LEAST_SIGMA = 1e-7  # of the response's SD; a smaller residual SD is rounding error


class Gaussian(Family):
    """A measurement has the mean eta and the SD sigma."""

    name = "gaussian"
    aliases = ("normal",)
    links = ("identity",)
    words = Words("response units", "expected value", "linear", differences="differences")
    # In SDs of the response. The first two are rstanarm's (Gelman, Hill and Vehtari 2020).
    slope_prior_sd = 2.5
    intercept_prior_sd = 2.5
    latent_prior_sd = 1.0  # a term seldom varies much more than the response itself
    negligible = 0.1  # half of Cohen's small effect

    @property
    def parameters(self) -> list[Parameter]:
        bounds = (LEAST_SIGMA * self.unit, self.largest_latent_sd)
        return [Parameter("sigma", LOG, self.unit, bounds, Prior("HalfNormal", (self.unit,)))]

    @property
    def sigma(self) -> Any:
        return self.values["sigma"]

    @property
    def dispersion(self) -> float:
        return float(self.sigma**2)

    def read(
        self, response: pd.Series, trials: pd.Series | None, event: object, locate: Locate
    ) -> Outcome:
        outcome = super().read(response, trials, event, locate)
        if np.isin(outcome.y, (0, 1)).all():
            raise DataError(
                f"{response.name!r} is only 0 or 1, and the gaussian family is for measurements. "
                f"For a yes/no outcome, leave out family=."
            )
        return outcome

    def fitted_to(
        self, y: np.ndarray, trials: np.ndarray, eta: np.ndarray, df: float
    ) -> "Gaussian":
        """The unbiased variance, as in least squares."""
        sigma = np.sqrt(np.sum((y - eta) ** 2) / df)
        if sigma < LEAST_SIGMA * self.unit:
            raise DataError(
                "The terms give the response exactly, so there is no noise to judge them against. "
                "Remove any term that was computed from the response."
            )
        return self.at({"sigma": float(sigma)})

    def sd(self, eta: np.ndarray) -> np.ndarray:
        return self.sigma * np.ones(np.shape(eta))

    def log_density(self, y: np.ndarray, trials: np.ndarray, eta: np.ndarray) -> np.ndarray:
        return -(((y - eta) / self.sigma) ** 2) / 2 - np.log(self.sigma * np.sqrt(2 * np.pi))

    def cdf(self, y: np.ndarray, trials: np.ndarray, eta: np.ndarray) -> np.ndarray:
        return special.ndtr((y - eta) / self.sigma)

    def survival(self, y: np.ndarray, trials: np.ndarray, eta: np.ndarray) -> np.ndarray:
        return special.ndtr((eta - y) / self.sigma)

    def draw(self, trials: np.ndarray, eta: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return rng.normal(eta, self.sigma)

    def observe(self, pm: Any, eta: Any, trials: Any, **options: Any) -> Any:
        return pm.Normal("y", mu=eta, sigma=self.sigma, **options)
