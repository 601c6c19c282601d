"""The coefficients' prior as a normal one, which is what expectation propagation takes.

A prior that is not normal is treated as a row's likelihood is: a normal site stands in for it.
Unlike a row's, that site is taken out again when the coefficients are drawn.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from qlbayes.bayes.distributions import is_normal, logpdf, quantiles
from qlbayes.bayes.priors import Priors
from qlbayes.bayes.standard import Normal
from qlbayes.ep import NormalPrior
from qlbayes.model.model import Model
from qlbayes.model.parameters import Values

SCORES = np.linspace(-7, 7, 400)  # the normal scores of a grid, for a prior and for a cavity
LEAST_SHARE = 1e-3  # of the precision, for a site or a cavity; a heavy tail can give less than none


class _Tilted(NamedTuple):
    cavity: Normal
    moments: Normal
    log_ratio: float  # of the normaliser under the true prior to that under the site


@dataclass(frozen=True)
class CoefficientSites:
    """Independent normals for ``to_stated @ beta``. Those of smooths are set by `at`."""

    model: Model
    to_stated: np.ndarray
    normals: dict[int, Normal]  # by position
    own: dict[int, Any]  # the true priors of those that are stand-ins

    @classmethod
    def of(cls, model: Model, priors: Priors) -> "CoefficientSites":
        stated = dict(zip(priors.unpenalised, priors.coefficients.values()))
        normals = {}
        for k, prior in stated.items():
            below, median, above = quantiles(prior, special.ndtr([-1, 0, 1]))
            normals[k] = Normal(median, (above - below) / 2)
        own = {k: prior for k, prior in stated.items() if not is_normal(prior)}
        return cls(model, priors.to_stated(model.design), normals, own)

    def at(self, values: Values) -> NormalPrior:
        mean, sd = np.zeros((2, len(self.to_stated)))
        for k, normal in self.normals.items():
            mean[k], sd[k] = normal.mu, normal.sigma
        for smooth in self.model.smooths:
            sd[smooth.columns] = values[smooth.sd.name]
        root = self.to_stated / sd[:, None]
        return NormalPrior(np.linalg.solve(self.to_stated, mean), root.T @ root)

    def matched_to(self, mean: np.ndarray, covariance: np.ndarray) -> "CoefficientSites":
        """With the stand-ins updated, given the posterior of beta that these gave."""
        normals = dict(self.normals)
        for k in self.own:
            cavity, moments, _ = self._tilted(k, mean, covariance)
            normals[k] = _divide(moments, cavity)
        return replace(self, normals=normals)

    def log_correction(self, mean: np.ndarray, covariance: np.ndarray) -> float:
        """What the true priors add to the log marginal likelihood that the stand-ins gave."""
        return sum(self._tilted(k, mean, covariance).log_ratio for k in self.own)

    def log_ratio(self, beta: np.ndarray) -> np.ndarray:
        """Of the true priors to the stand-ins, for each row of `beta`."""
        total = np.zeros(len(beta))
        for k, prior in self.own.items():
            stated = beta @ self.to_stated[k]
            total += logpdf(prior, stated) - self.normals[k].logpdf(stated)
        return total

    def _tilted(self, k: int, mean: np.ndarray, covariance: np.ndarray) -> _Tilted:
        """By the midpoint rule, on a grid that resolves both factors and any bound."""
        row, prior, site = self.to_stated[k], self.own[k], self.normals[k]
        cavity = _divide(Normal(row @ mean, np.sqrt(row @ covariance @ row)), site)
        edges = np.append(quantiles(prior, special.ndtr(SCORES)), cavity.mu + cavity.sigma * SCORES)
        edges = np.unique(edges[np.isfinite(edges)])
        grid = (edges[1:] + edges[:-1]) / 2
        log_mass = np.log(np.diff(edges)) + cavity.logpdf(grid) + logpdf(prior, grid)
        mass = special.softmax(log_mass)
        moments = Normal(mass @ grid, np.sqrt(mass @ (grid - mass @ grid) ** 2))
        under_site = Normal(cavity.mu, np.hypot(cavity.sigma, site.sigma)).logpdf(np.array(site.mu))
        return _Tilted(cavity, moments, float(special.logsumexp(log_mass) - under_site))


def _divide(whole: Normal, part: Normal) -> Normal:
    variance = whole.sigma**2 / max(1 - (whole.sigma / part.sigma) ** 2, LEAST_SHARE)
    return Normal(whole.mu + variance * (whole.mu - part.mu) / part.sigma**2, np.sqrt(variance))
