"""The distributions of the default priors, under PreliZ's names and arguments.

Importing PreliZ takes seconds, and it compiles each method on first use. These need neither.
"""

from dataclasses import astuple, dataclass, fields
from typing import ClassVar

import numpy as np
from scipy import special

LOG_ROOT_TWO_PI = np.log(2 * np.pi) / 2


@dataclass(frozen=True)
class Standard:
    """Each has `support`, the quantile function `ppf`, and `logpdf` within its support."""

    kind: ClassVar[str] = "continuous"
    is_frozen: ClassVar[bool] = True

    @property
    def param_names(self) -> tuple[str, ...]:
        return tuple(field.name for field in fields(self))

    @property
    def params(self) -> tuple[float, ...]:
        return astuple(self)


@dataclass(frozen=True)
class Normal(Standard):
    mu: float
    sigma: float
    support = (-np.inf, np.inf)

    def ppf(self, probability: np.ndarray) -> np.ndarray:
        return self.mu + self.sigma * special.ndtri(probability)

    def logpdf(self, x: np.ndarray) -> np.ndarray:
        return -(((x - self.mu) / self.sigma) ** 2) / 2 - np.log(self.sigma) - LOG_ROOT_TWO_PI


@dataclass(frozen=True)
class HalfNormal(Standard):
    sigma: float
    support = (0, np.inf)

    def ppf(self, probability: np.ndarray) -> np.ndarray:
        return self.sigma * np.sqrt(2) * special.erfinv(probability)

    def logpdf(self, x: np.ndarray) -> np.ndarray:
        return np.log(2) + Normal(0, self.sigma).logpdf(x)


@dataclass(frozen=True)
class LogNormal(Standard):
    mu: float
    sigma: float
    support = (0, np.inf)

    def ppf(self, probability: np.ndarray) -> np.ndarray:
        return np.exp(Normal(self.mu, self.sigma).ppf(probability))

    def logpdf(self, x: np.ndarray) -> np.ndarray:
        return Normal(self.mu, self.sigma).logpdf(np.log(x)) - np.log(x)


@dataclass(frozen=True)
class Beta(Standard):
    alpha: float
    beta: float
    support = (0, 1)

    def ppf(self, probability: np.ndarray) -> np.ndarray:
        return special.betaincinv(self.alpha, self.beta, probability)

    def logpdf(self, x: np.ndarray) -> np.ndarray:
        kernel = special.xlogy(self.alpha - 1, x) + special.xlog1py(self.beta - 1, -x)
        return kernel - special.betaln(self.alpha, self.beta)


@dataclass(frozen=True)
class BetaScaled(Standard):
    alpha: float
    beta: float
    lower: float
    upper: float

    @property
    def support(self) -> tuple[float, float]:
        return self.lower, self.upper

    def ppf(self, probability: np.ndarray) -> np.ndarray:
        return self.lower + (self.upper - self.lower) * Beta(self.alpha, self.beta).ppf(probability)

    def logpdf(self, x: np.ndarray) -> np.ndarray:
        width = self.upper - self.lower
        return Beta(self.alpha, self.beta).logpdf((x - self.lower) / width) - np.log(width)


@dataclass(frozen=True)
class Uniform(Standard):
    lower: float
    upper: float

    @property
    def support(self) -> tuple[float, float]:
        return self.lower, self.upper

    def ppf(self, probability: np.ndarray) -> np.ndarray:
        return self.lower + (self.upper - self.lower) * probability

    def logpdf(self, x: np.ndarray) -> np.ndarray:
        return np.full(np.shape(x), -np.log(self.upper - self.lower))


STANDARD = {family.__name__: family for family in Standard.__subclasses__()}
