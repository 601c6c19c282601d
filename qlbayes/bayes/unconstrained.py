"""The hyperparameters as an unconstrained vector, with their prior's density in it."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from qlbayes.bayes.distributions import logpdf, quantiles

FARTHEST = 25  # on a log or logit scale; beyond it a value would round to its bound


@dataclass(frozen=True)
class Unconstrained:
    """A parameter whose prior has one bound is on a log scale, and with two on a logit scale.

    With none it is in prior SDs. Each is 0 at its prior's median.
    """

    priors: dict[str, Any]

    def values(self, points: np.ndarray) -> dict[str, Any]:
        """By parameter, in the user's units, for one point or for rows of them."""
        return {name: self._constrain(name, z)[0] for name, z in zip(self.priors, points.T)}

    def log_prior(self, points: np.ndarray) -> Any:
        """With the Jacobian."""
        total = np.where((np.abs(points) < FARTHEST).all(axis=-1), 0.0, -np.inf)
        for (name, prior), z in zip(self.priors.items(), np.clip(points, -FARTHEST, FARTHEST).T):
            value, log_slope = self._constrain(name, z)
            total = total + logpdf(prior, np.asarray(value)) + log_slope
        return total

    def _constrain(self, name: str, z: Any) -> tuple[Any, Any]:
        """The value, and the log of its slope."""
        lower, upper, median, sd = self._shapes[name]
        if np.isfinite(lower) and np.isfinite(upper):
            z = z + special.logit((median - lower) / (upper - lower))
            log_slope = np.log(upper - lower) + special.log_expit(z) + special.log_expit(-z)
            return lower + (upper - lower) * special.expit(z), log_slope
        if np.isfinite(bound := lower if np.isfinite(lower) else upper):
            return bound + (median - bound) * np.exp(z), np.log(abs(median - bound)) + z
        return median + sd * z, np.log(sd)

    @cached_property
    def _shapes(self) -> dict[str, tuple[float, ...]]:
        shapes = {}
        for name, prior in self.priors.items():
            below, median, above = quantiles(prior, special.ndtr([-1, 0, 1]))
            shapes[name] = (*map(float, prior.support), median, (above - below) / 2)
        return shapes
