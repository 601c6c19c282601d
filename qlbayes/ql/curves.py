"""How the covariance of outcomes follows from that of the Gaussian values behind them."""

from typing import NamedTuple

import numpy as np
from scipy import special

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


def lognormal_curve(mean: np.ndarray, largest: float) -> Curve:
    """Counts whose log means have covariance v have ``mean_i * mean_j * (exp(v) - 1)``.

    For typical Pearson residuals that is the average mean times exp(v) - 1. The curve reaches
    well past the `largest` covariance that is wanted.
    """
    v = np.linspace(0, 2 * np.log1p(largest / mean.mean()), CURVE_POINTS)
    return Curve(v, mean.mean() * np.expm1(v))


def threshold_curve(mean: np.ndarray) -> Curve:
    """Two standard normal values of correlation r are both below z = inverse Phi(p) with chance
    ``p - 2 T(z, sqrt((1 - r) / (1 + r)))``, where T is Owen's (1956) function.
    """
    r = np.linspace(0, 1, CURVE_POINTS)
    p = np.quantile(mean, (np.arange(TYPICAL_MEANS) + 0.5) / TYPICAL_MEANS)[:, None]
    both = p - 2 * special.owens_t(special.ndtri(p), np.sqrt((1 - r) / (1 + r)))
    return Curve(r, np.mean((both - p**2) / (p * (1 - p)), axis=0))
