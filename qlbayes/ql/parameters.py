"""The correlation parameters that are estimated, as one unconstrained vector."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from qlbayes.fitting.variogram import range_bounds
from qlbayes.model.design import Design
from qlbayes.spatial.correlation import Correlation, range_names, ranges_of, with_ranges

LOGIT_BOUND = 12.0


@dataclass(frozen=True)
class Parameters:
    """Log ranges first, then the logits of the nugget and the site share."""

    model: Correlation
    ranges: list[str]
    shares: list[str]
    lower: np.ndarray
    upper: np.ndarray

    @classmethod
    def of(cls, design: Design, model: Correlation) -> "Parameters":
        names = range_names(model, design.source.coords)
        ranges = [name for name, r in zip(names, ranges_of(model)) if r is None]
        shares = ["nugget"] * (model.nugget is None)
        if shares and design.replicated and model.site_share is None:
            shares.append("site_share")
        shortest, longest = np.log(range_bounds(design))
        lower = np.array([shortest] * len(ranges) + [-LOGIT_BOUND] * len(shares))
        upper = np.array([longest] * len(ranges) + [LOGIT_BOUND] * len(shares))
        return cls(model, ranges, shares, lower, upper)

    @property
    def names(self) -> list[str]:
        return self.ranges + self.shares

    def values(self, theta: np.ndarray) -> np.ndarray:
        k = len(self.ranges)
        return np.concatenate([np.exp(theta[:k]), special.expit(theta[k:])])

    def at(self, theta: np.ndarray) -> Correlation:
        values = self.values(theta)
        shares = dict(zip(self.shares, values[len(self.ranges) :]))
        model = with_ranges(self.model, values)
        return model.replace(**shares) if shares else model
