"""Counts, under the log link."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from qlbayes.data.values import Locate, as_numbers, quote
from qlbayes.errors import DataError
from qlbayes.model.families.base import Family, Outcome, Words, refuse_constant

LARGEST_LOG_MEAN = 40  # NumPy cannot draw a count with a mean above exp(43)


class Counts(Family):
    """What the families of counts share."""

    links = ("log",)
    discrete = True
    simulated_field_sd = 0.5  # spreads 95% of the expected counts over a factor of 7
    slope_prior_sd = 1.5  # 95% of rate ratios for a typical step between 1/19 and 19
    intercept_prior_sd = 4  # 95% of typical counts between 1/2,500 and 2,500
    # The widest under which the average count, which grows as exp(sd^2 / 2), has a posterior mean.
    latent_prior_sd = 1.0
    negligible = 0.1  # a change of about a tenth in the expected count

    def read(
        self, response: pd.Series, trials: pd.Series | None, event: object, locate: Locate
    ) -> Outcome:
        name = str(response.name)
        if trials is not None:
            raise DataError(
                f"A {self.words.glm} count has no trials. For events out of a total, leave out "
                f"family=; for a rate, give the logarithm of {trials.name!r} as a column in "
                f"offset=."
            )
        if event is not None:
            raise DataError("A count has no event to choose, so leave out event=.")
        y = as_numbers(response, name, locate)
        if (negative := y < 0).any():
            raise DataError(
                f"The counts in {name!r} cannot be negative, but have {quote(y[negative])} at "
                f"{locate(negative)}. Correct those rows, or leave them empty if unknown."
            )
        if (fractional := np.abs(y - np.rint(y)) > 1e-8).any():
            raise DataError(
                f"The counts in {name!r} must be whole numbers, but have {quote(y[fractional])} at "
                f"{locate(fractional)}. For a rate or a density, give the count itself, and the "
                f"logarithm of the effort or area in offset=. For a measurement, give "
                f'family="gaussian".'
            )
        refuse_constant(y, name)
        return Outcome(np.rint(y), np.ones(len(y)), name)

    def describe(self, event: str, y: np.ndarray, trials: np.ndarray) -> str:
        return f"Count: {event} (mean {np.mean(y):.3g}; {np.mean(y == 0):.0%} zeros)"

    def steepness(self, y: np.ndarray, eta: np.ndarray, variance: np.ndarray) -> float:
        """The mean of count / fitted mean, with each row weighted by its information.

        Under a field the fitted level is not that of the counts. If they are c times their fitted
        means, the residuals and so the SEs grow c times, yet a rate ratio is no less sure.
        """
        information = self.working_weights(eta) ** 2 / variance
        return float(np.average(y / self.mean(eta), weights=information))


class Poisson(Counts):
    """A count has mean and variance exp(eta)."""

    name = "poisson"
    overdispersed = "negative-binomial"
    one_trial_shows_noise = True  # as variance beyond the mean
    words = Words("log rate", "expected count", "Poisson", "expected count", "rate ratio", "count")

    def sd(self, eta: np.ndarray) -> np.ndarray:
        return np.exp(eta / 2)

    def working_weights(self, eta: np.ndarray) -> np.ndarray:
        return self.sd(eta)

    def log_density(self, y: np.ndarray, trials: np.ndarray, eta: np.ndarray) -> np.ndarray:
        return y * eta - np.exp(eta) - special.gammaln(y + 1)

    def cdf(self, y: np.ndarray, trials: np.ndarray, eta: np.ndarray) -> np.ndarray:
        return np.where(y < 0, 0, special.pdtr(y, np.exp(eta)))

    def survival(self, y: np.ndarray, trials: np.ndarray, eta: np.ndarray) -> np.ndarray:
        return np.where(y < 0, 1, special.pdtrc(y, np.exp(eta)))

    def log_loss(self, y: np.ndarray, trials: np.ndarray, eta: np.ndarray) -> float:
        return float(np.sum(special.xlogy(y, y) - y * eta + np.exp(eta) - y))

    def draw(self, trials: np.ndarray, eta: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return rng.poisson(np.exp(np.minimum(eta, LARGEST_LOG_MEAN)))

    def scores(self, y: np.ndarray, trials: np.ndarray, mean: np.ndarray) -> dict[str, np.ndarray]:
        return {
            "squared_error": (y - mean) ** 2,
            "log_score": mean - special.xlogy(y, mean) + special.gammaln(y + 1),
        }

    def observe(self, pm: Any, eta: Any, trials: Any, **options: Any) -> Any:
        return pm.Poisson("y", mu=pm.math.exp(eta), **options)
