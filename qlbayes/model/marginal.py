"""From the scale of the latent components to that of the observed outcomes."""

from collections.abc import Sequence

import numpy as np
from scipy import optimize

from qlbayes.model.design import Design
from qlbayes.model.families import Family
from qlbayes.model.families.links import Spread

HERMITE_TERMS = 200  # enough for a field of SD 10 to within 1e-3
VALUES_AT_ONCE = 30_000  # draws times rows, so that they stay in the processor's cache


class Marginaliser:
    """Marginal coefficients from conditional ones.

    The components are integrated out of each row's mean, and its link is projected on the model
    matrix by least squares over the trials (Hedeker et al. 2018). Where the family has a closed
    form that is linear in X, the projection returns it exactly.
    """

    def __init__(self, design: Design, rows_share_sd: bool) -> None:
        basis = design.basis
        first = which = np.arange(design.n_obs)
        if rows_share_sd:  # rows that are alike need be integrated only once
            rows = np.column_stack([design.X, design.offset])
            _, first, which = np.unique(rows, axis=0, return_index=True, return_inverse=True)
        weights = np.bincount(which.ravel(), design.trials) / design.trials.sum()
        self._family = design.family
        self._X, self._offset = design.X[first], design.offset[first]
        self._project = basis.back @ (basis.columns[first] * weights[:, None]).T
        self.draws_at_once = max(VALUES_AT_ONCE // len(first), 1)

    def __call__(self, beta: np.ndarray, sd: np.ndarray) -> np.ndarray:
        """For some draws. The components' total `sd` has one column, or one for each row."""
        marginal = self._family.marginal(beta @ self._X.T + self._offset, sd)
        return (marginal - self._offset) @ self._project.T


def marginalise(design: Design, beta: np.ndarray, sd: np.ndarray | Sequence[Spread]) -> np.ndarray:
    """`Marginaliser` for a few draws. A draw's `sd` is one number, or one for each row."""
    by_row = np.reshape(np.asarray(sd), (len(beta), -1))
    return Marginaliser(design, by_row.shape[1] == 1)(beta, by_row)


def outcome_correlation(
    family: Family, eta: np.ndarray, sd: float, latent: np.ndarray
) -> np.ndarray:
    """The correlation of two outcomes whose latent parts, of this SD, have correlation `latent`.

    It is averaged over pairs of the linear predictors `eta`. By Mehler's formula it is
    ``sum a_k^2 latent^k``, where a_k are the Hermite coefficients of the standardised mean.
    """
    size = max(sd / family.unit, 1e-9)
    step = min(0.1, 0.5 / size)  # resolves both the link and the highest polynomial
    # A mean with no upper limit may grow as exp(sd z), which moves its square's peak to z = 2 sd.
    z = np.arange(-12, 12 + 2 * size * np.isinf(family.mean_range[1]), step)
    root_density = np.exp(-(z**2) / 4) / (2 * np.pi) ** 0.25
    probabilities = root_density**2 * step
    local_eta = eta[:, None] + sd * z
    departure = family.mean(local_eta)
    departure -= (departure @ probabilities)[:, None]
    variance = (family.sd(local_eta) ** 2 + departure**2) @ probabilities
    standardised = np.mean(departure / np.sqrt(variance + 1e-300)[:, None], axis=0)

    squares = [0.0]
    previous, current = root_density, z * root_density  # orthonormal Hermite functions
    for k in range(1, HERMITE_TERMS):
        squares.append(float(standardised * root_density * step @ current) ** 2)
        previous, current = current, (z * current - np.sqrt(k) * previous) / np.sqrt(k + 1)
    return np.polynomial.polynomial.polyval(latent, squares)


def latent_sd_for(family: Family, eta: float, covariance: float) -> float:
    """The SD of latent noise that, if two trials share it, gives their residuals this covariance.

    `eta` is their marginal linear predictor, and the residuals are Pearson's. If no SD is
    enough, the result is the family's `largest_latent_sd`.
    """
    at = np.array(eta)

    def excess(sd: float) -> float:
        etas, probabilities = local_etas(family, eta, sd)
        means = family.mean(etas)
        spread = probabilities @ (means - probabilities @ means) ** 2
        return float(spread / family.sd(at) ** 2 - covariance)

    if family.is_linear:
        return float(np.sqrt(max(covariance, 0)) * family.sd(at))
    largest = family.largest_latent_sd
    if covariance <= 0 or excess(largest) <= 0:
        return largest * (covariance > 0)
    return float(optimize.brentq(excess, 0, largest, xtol=1e-5))


def local_etas(family: Family, eta: float, sd: float) -> tuple[np.ndarray, np.ndarray]:
    """Quadrature points and weights, for latent noise of this SD about a marginal `eta`."""
    # The squared mean of a count grows as exp(2 sd z), which moves the peak up to z = 2 sd.
    z = np.linspace(-8, 16, 481)
    probabilities = np.exp(-(z**2) / 2) * (z[1] - z[0]) / np.sqrt(2 * np.pi)
    return family.conditional(np.array([eta]), sd) + sd * z, probabilities
