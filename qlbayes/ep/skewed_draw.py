"""A joint draw of the linear predictor that keeps each row's skewness.

A count of 0 rules out a high mean and hardly a low one, which EP's Gaussian posterior cannot show.
Residuals about a Gaussian draw therefore reject a true model of small counts on 30% of maps. So
that draw gives only the dependence between rows, as a Gaussian copula, and each row's value is the
same quantile of its tilted distribution: its cavity times its exact likelihood.
"""

import numpy as np
from scipy import special

from qlbayes.ep.latent import Designs
from qlbayes.ep.propagate import Approximation
from qlbayes.ep.tilted import ROWS_AT_ONCE
from qlbayes.model.design import Design
from qlbayes.model.families import Family

STEP = 0.1  # posterior SDs between the points at which a tilted density is computed
GRID = np.arange(-10, 10 + STEP / 2, STEP)  # a log-concave density has almost no mass beyond


def draw_eta(
    design: Design,
    terms: Designs,
    family: Family,
    approximation: Approximation,
    rng: np.random.Generator,
) -> np.ndarray:
    """At the fitted rows, with every term and the offset."""
    beta = approximation.draw_beta(1, rng)
    values = approximation.draw_terms(beta, rng)
    eta = design.X @ beta[0] + design.offset
    eta += sum(Z.times(values[name][0]) for name, Z in terms.items())

    mean, sd = approximation.posterior.mean, np.sqrt(approximation.posterior.variance)
    quantile = special.ndtr((eta - mean) / sd)
    alike = np.unique((eta / family.unit).round(9), return_inverse=True)[1]
    cavity = approximation.cavity
    for start in range(0, design.n_obs, ROWS_AT_ONCE):
        rows = slice(start, start + ROWS_AT_ONCE)
        grid = mean[rows] + sd[rows] * GRID[:, None]
        log_cavity = -((grid - cavity.mean[rows]) ** 2) / (2 * cavity.variance[rows])
        with np.errstate(over="ignore"):  # a far point may have no probability at all
            log_likelihood = family.log_density(design.y[rows], design.trials[rows], grid)
        mass = special.softmax(log_cavity + log_likelihood, axis=0)
        eta[rows] = mean[rows] + sd[rows] * _quantile_on_grid(mass, quantile[rows])
    # Rows that share their linear predictor must go on sharing it.
    return (np.bincount(alike, eta) / np.bincount(alike))[alike]


def _quantile_on_grid(mass: np.ndarray, quantile: np.ndarray) -> np.ndarray:
    """For each column of masses at `GRID`, each spread evenly over one step about its point."""
    cumulative = mass.cumsum(axis=0)
    quantile = quantile * cumulative[-1]  # which is 1 but for rounding
    point = np.argmax(cumulative >= quantile, axis=0)
    column = np.arange(len(quantile))
    short_of_its_end = (cumulative[point, column] - quantile) / mass[point, column]
    return GRID[point] + STEP * (0.5 - short_of_its_end)
