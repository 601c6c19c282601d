"""How the covariance of outcomes follows from that of the Gaussian values behind them."""

from typing import NamedTuple

import numpy as np
from scipy import special

from qlbayes.errors import DataError
from qlbayes.model.families import Family

CURVE_POINTS = 201  # enough for linear interpolation to within 1e-3
TYPICAL_MEANS = 20  # quantiles of the fitted means, over which the curve is averaged


class Curve(NamedTuple):
    """The covariance of two Pearson residuals, against that of their Gaussian parts."""

    gaussian: np.ndarray
    outcomes: np.ndarray

    def of_outcomes(self, gaussian: np.ndarray) -> np.ndarray:
        return np.interp(gaussian, self.gaussian, self.outcomes)

    def of_gaussians(self, outcomes: float) -> float:
        return float(np.interp(outcomes, self.outcomes, self.gaussian))


def conditional_curve(family: Family, eta: np.ndarray, largest: float) -> Curve:
    """Rows whose linear predictors have the covariance v, and are independent given those.

    Their Pearson residuals have the covariance ``w_i w_j v`` under the identity link, and
    ``w_i w_j (exp(v) - 1)`` under the log link, for loadings w. The curve is for typical rows, and
    reaches well past the `largest` covariance that is wanted.
    """
    squared_loading = np.mean(family.loadings(eta) ** 2)
    if family.link == "identity":
        v = np.linspace(0, 2 * largest / squared_loading, 2)
        return Curve(v, squared_loading * v)
    if family.link != "log":
        raise DataError(f"A QL fit under the {family.link} link cannot be simulated.")
    v = np.linspace(0, 2 * np.log1p(largest / squared_loading), CURVE_POINTS)
    return Curve(v, squared_loading * np.expm1(v))


def threshold_curve(mean: np.ndarray) -> Curve:
    """Two standard normal values of correlation r are both below z = inverse Phi(p) with chance
    ``p - 2 T(z, sqrt((1 - r) / (1 + r)))``, where T is Owen's (1956) function.
    """
    r = np.linspace(0, 1, CURVE_POINTS)
    p = np.quantile(mean, (np.arange(TYPICAL_MEANS) + 0.5) / TYPICAL_MEANS)[:, None]
    both = p - 2 * special.owens_t(special.ndtri(p), np.sqrt((1 - r) / (1 + r)))
    return Curve(r, np.mean((both - p**2) / (p * (1 - p)), axis=0))
