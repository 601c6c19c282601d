"""Counts that vary more than Poisson's: a Poisson count whose mean is gamma distributed."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import special

from qlbayes.model.families.poisson import LARGEST_LOG_MEAN, Counts, Poisson
from qlbayes.model.parameters import LOG, Parameter, Prior

# The prior puts 95% between 0.05, where most counts are 0, and 140, which is all but Poisson.
SHAPE = Parameter("shape", LOG, start=3.0, bounds=(1e-4, 1e6), prior=Prior("LogNormal", (1, 2)))


class NegativeBinomial(Counts):
    """A count has the mean m = exp(eta), and the variance m + m^2 / shape."""

    name = "negative-binomial"
    aliases = ("nbinom2", "nbinom", "negbin", "negbinomial", "nb", "nb2")
    heavy_tailed = True
    words = replace(Poisson.words, glm="negative binomial")

    @property
    def parameters(self) -> list[Parameter]:
        return [SHAPE]

    @property
    def shape(self) -> Any:
        return self.values["shape"]

    def sd(self, eta: np.ndarray) -> np.ndarray:
        return np.exp(eta / 2) * np.sqrt(1 + np.exp(eta) / self.shape)

    def log_density(self, y: np.ndarray, trials: np.ndarray, eta: np.ndarray) -> np.ndarray:
        shape = self.shape
        log_odds = eta - np.log(shape)
        orders = -np.log(y + shape) - special.betaln(y + 1, shape)  # log choose(y + shape - 1, y)
        return orders + y * log_odds - (y + shape) * np.logaddexp(0, log_odds)

    def cdf(self, y: np.ndarray, trials: np.ndarray, eta: np.ndarray) -> np.ndarray:
        success = self.shape / (self.shape + np.exp(eta))
        return np.where(y < 0, 0, special.betainc(self.shape, y + 1, success))

    def survival(self, y: np.ndarray, trials: np.ndarray, eta: np.ndarray) -> np.ndarray:
        failure = special.expit(eta - np.log(self.shape))
        return np.where(y < 0, 1, special.betainc(y + 1, self.shape, failure))

    def draw(self, trials: np.ndarray, eta: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        rate = rng.gamma(self.shape, np.exp(np.minimum(eta, LARGEST_LOG_MEAN)) / self.shape)
        return rng.poisson(np.minimum(rate, np.exp(LARGEST_LOG_MEAN)))

    def observe(self, pm: Any, eta: Any, trials: Any, **options: Any) -> Any:
        return pm.NegativeBinomial("y", mu=pm.math.exp(eta), alpha=self.shape, **options)
