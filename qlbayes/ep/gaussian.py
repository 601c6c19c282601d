"""The Gaussian model that stands in for the true one: each row has a normal pseudo-observation.

The latent terms are integrated out first, which leaves generalised least squares for beta.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from qlbayes.ep.latent import Conditioning


class Normals(NamedTuple):
    """Independent normal distributions, one for each row."""

    mean: np.ndarray
    variance: np.ndarray


class NormalPrior(NamedTuple):
    """Of the coefficients. A precision of 0 is flat."""

    mean: np.ndarray
    precision: np.ndarray

    @property
    def log_normaliser(self) -> float:
        """Half the log determinant of the precision, over the coefficients that have one."""
        proper = self.precision.diagonal() > 0
        return np.linalg.slogdet(self.precision[np.ix_(proper, proper)])[1] / 2


@dataclass(frozen=True, eq=False)
class Rows:
    """What the linear predictor ``X beta + offset + g[cell]`` is made of."""

    X: np.ndarray
    offset: np.ndarray
    cell: np.ndarray

    @cached_property
    def totals(self) -> sparse.csr_array:
        """The matrix that sums over the rows of each cell."""
        rows = np.arange(len(self.cell))
        return sparse.csr_array((np.ones(len(rows)), (self.cell, rows)))


class Means(NamedTuple):
    """The posterior means for one set of pseudo-observations."""

    beta: np.ndarray
    latent: np.ndarray  # the sum of the terms, at each row
    eta: np.ndarray


class GaussianModel:
    """The posterior for pseudo-observations of these variances, whatever their values."""

    def __init__(
        self, rows: Rows, prior: NormalPrior, condition: Conditioning, variance: np.ndarray
    ) -> None:
        self.rows = rows
        self.prior = prior
        self.precision = 1 / variance
        self.latent = condition(rows.totals @ self.precision)
        weighted = self.precision[:, None] * rows.X
        # How eta's mean moves with beta, once the latent terms have taken up what they can.
        self._adjusted = rows.X - self.latent.means(rows.totals @ weighted)[rows.cell]
        upper = linalg.cholesky(prior.precision + weighted.T @ self._adjusted)
        self.beta_root = linalg.solve_triangular(upper, np.eye(len(upper)))  # of its covariance

    def means(self, observed: np.ndarray) -> Means:
        rows, prior = self.rows, self.prior
        shift = self.precision * (observed - rows.offset - rows.X @ prior.mean)
        beta = prior.mean + self.beta_root @ (self.beta_root.T @ (self._adjusted.T @ shift))
        latent = self.latent.means(self.shifts(observed, beta[None]))[rows.cell, 0]
        return Means(beta, latent, rows.X @ beta + rows.offset + latent)

    def beta_step(self, score: np.ndarray) -> np.ndarray:
        """How far beta would move, in posterior SDs, if the rows' shifts changed by `score`."""
        return self.beta_root.T @ (self._adjusted.T @ score)

    def whole_step(self, score: np.ndarray) -> float:
        """The same for all unknowns together, as a squared distance: Newton's decrement."""
        by_cell = self.rows.totals @ score
        of_latent = by_cell @ self.latent.means(by_cell[:, None])[:, 0]
        return float(of_latent + np.sum(self.beta_step(score) ** 2))

    def shifts(self, observed: np.ndarray, beta: np.ndarray) -> np.ndarray:
        """What the pseudo-observations say of the latent terms, for each row of `beta`."""
        residuals = (observed - self.rows.offset)[:, None] - self.rows.X @ beta.T
        return self.rows.totals @ (self.precision[:, None] * residuals)

    @cached_property
    def eta_variance(self) -> np.ndarray:
        from_beta = np.sum((self._adjusted @ self.beta_root) ** 2, axis=1)
        return self.latent.variances()[self.rows.cell] + from_beta

    def log_integral(self, observed: np.ndarray, means: Means) -> float:
        """Of the prior times each row's normal factor, scaled to be 1 at the posterior mean."""
        departure = means.beta - self.prior.mean
        weights = self.precision * (observed - means.eta)
        penalty = weights @ means.latent + departure @ self.prior.precision @ departure
        of_beta = self.prior.log_normaliser + np.log(self.beta_root.diagonal()).sum()
        return float(of_beta - (penalty + self.latent.logdet) / 2)
