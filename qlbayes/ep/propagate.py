"""Expectation propagation (Minka 2001), with every row updated at once.

Each row's likelihood is replaced by a normal *site approximation*: a pseudo-observation of the
linear predictor eta, with a variance. Without its own site, a row's eta has the *cavity*
distribution. Each site is chosen so that cavity times site has the mean and variance of cavity
times likelihood, the *tilted* distribution.
"""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from qlbayes.ep.gaussian import GaussianModel, Means, NormalPrior, Normals, Rows
from qlbayes.ep.latent import Designs, LatentSolver, TermPriors, find_cells
from qlbayes.ep.plan import Plan
from qlbayes.ep.tilted import Tilted, tilted_moments
from qlbayes.model.families import Family
from qlbayes.model.model import Model

TOLERANCE = 0.01  # in posterior SDs
MOST_ITERATIONS = 60  # it usually needs under 10
LEAST_STEP = 0.1
# A site keeps at least this share of its row's posterior precision, and so does the cavity. Both
# are positive for a log-concave likelihood, but for rounding.
LEAST_SHARE = 1e-9
LEAST_SD = 1e-3  # of eta, in the family's unit: where nothing is unknown, a site still needs one


class LeaveOneOut(NamedTuple):
    """Each row as the others predict it."""

    log_density: np.ndarray  # of its outcome
    mean: np.ndarray  # of one trial


class Problem:
    """The outcomes and the designs: all that stays the same as the hyperparameters change."""

    plan = Plan()

    def __init__(
        self, y: np.ndarray, trials: np.ndarray, X: np.ndarray, offset: np.ndarray, terms: Designs
    ) -> None:
        self.y = y
        self.trials = trials
        cell, self._designs = find_cells(terms, len(y))
        self.rows = Rows(X, offset, cell)
        self._solver: LatentSolver | None = None

    @classmethod
    def of(cls, model: Model, *, beta: np.ndarray | None = None) -> "Problem":
        """With `beta` the coefficients are known: they join the offset, and none is left."""
        design = model.design
        X, offset = design.X, design.offset
        if beta is not None:
            X, offset = X[:, :0], offset + X @ beta
        return cls(design.y, design.trials, X, offset, {term.name: term.Z for term in model.terms})

    def solver(self, like: TermPriors) -> LatentSolver:
        """It is chosen for the first priors, and then kept."""
        if self._solver is None:
            self._solver = self.plan.solver(self._designs, like)
        return self._solver

    def forget_solver(self) -> None:
        """So that it is prepared again, as neighbours depend on a kernel's shape."""
        self._solver = None

    def log_likelihood(self, family: Family, eta: np.ndarray, rows: np.ndarray) -> np.ndarray:
        return family.log_density(self.y[rows], self.trials[rows], eta)


@dataclass(frozen=True, eq=False)
class Approximation:
    """EP's Gaussian posterior. All that is by row is on the scale of eta, offset included."""

    family: Family
    gaussian: GaussianModel
    means: Means
    sites: Normals  # the pseudo-observations, and their variances
    posterior: Normals  # of each row's eta
    cavity: Normals  # of each row's eta, given all other rows
    log_predictive: np.ndarray  # of each row's outcome, given all other rows
    iterations: int
    error: float  # in posterior SDs: the most that one more update would change
    converged: bool

    @property
    def beta(self) -> np.ndarray:
        """The posterior mean."""
        return self.means.beta

    @property
    def beta_covariance(self) -> np.ndarray:
        return self.gaussian.beta_root @ self.gaussian.beta_root.T

    @property
    def weights(self) -> np.ndarray:
        """For kriging: a term's mean anywhere is its covariance with the rows, times these."""
        return (self.sites.mean - self.posterior.mean) / self.sites.variance

    @property
    def log_marginal_likelihood(self) -> float:
        """Given the hyperparameters. Under a flat prior it lacks a constant."""
        variance = self.cavity.variance
        rescaling = variance * self.weights**2 + np.log1p(variance / self.sites.variance)
        of_sites = self.log_predictive.sum() + rescaling.sum() / 2
        return self.gaussian.log_integral(self.sites.mean, self.means) + float(of_sites)

    def term_means(self) -> dict[str, np.ndarray]:
        """By term, as (level, width)."""
        shifts = self.gaussian.shifts(self.sites.mean, self.beta[None])
        return {name: u[0] for name, u in self.gaussian.latent.terms(shifts, None).items()}

    def draw_beta(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """As (draw, coefficient)."""
        return self.beta + rng.normal(size=(count, len(self.beta))) @ self.gaussian.beta_root.T

    def draw_terms(self, beta: np.ndarray, rng: np.random.Generator) -> dict[str, np.ndarray]:
        """A joint draw of the terms given each row of `beta`; by term, as (draw, level, width)."""
        return self.gaussian.latent.terms(self.gaussian.shifts(self.sites.mean, beta), rng)


def propagate(
    problem: Problem,
    family: Family,
    priors: TermPriors,
    beta_prior: NormalPrior | None = None,
    *,
    start: Normals | None = None,
    tolerance: float = TOLERANCE,
    log_tolerance: float = np.inf,
) -> Approximation:
    """Iterate until the sites settle. `start` has the cavities of a similar problem.

    The family has its own parameters set. With no `beta_prior`, the coefficients' prior is flat.
    `tolerance` is in posterior SDs, and `log_tolerance` is for the log marginal likelihood.
    """
    if beta_prior is None:
        count = problem.rows.X.shape[1]
        beta_prior = NormalPrior(np.zeros(count), np.zeros((count, count)))
    condition = problem.solver(priors).at(priors)
    tilt = partial(tilted_moments, partial(problem.log_likelihood, family))
    sites = _working_response(problem, family)
    if start is not None:
        sites = _matching_sites(tilt(start, _product(start, sites)), start)

    step, last_error = 1.0, np.inf
    for iteration in range(1, MOST_ITERATIONS + 1):
        gaussian = GaussianModel(problem.rows, beta_prior, condition, sites.variance)
        means = gaussian.means(sites.mean)
        least = np.minimum((LEAST_SD * family.unit) ** 2, LEAST_SD**2 * sites.variance)
        posterior = Normals(means.eta, np.maximum(gaussian.eta_variance, least))
        cavity = _cavity(posterior, sites)
        tilted = tilt(cavity, posterior)
        error = _mismatch(gaussian, posterior, tilted)
        if np.isnan(error):
            raise np.linalg.LinAlgError("The sites of expectation propagation are not finite.")
        if error < tolerance and log_tolerance < np.inf:
            decrement = gaussian.whole_step((tilted.mean - posterior.mean) / tilted.variance)
            error = max(error, tolerance * np.sqrt(max(decrement, 0) / (2 * log_tolerance)))
        if error < tolerance or iteration == MOST_ITERATIONS:
            break
        if error > 0.7 * last_error:  # simultaneous updates can overshoot, and are then damped
            step = max(0.7 * step, LEAST_STEP)
        sites, last_error = _blend(sites, _matching_sites(tilted, cavity), step), error
    return Approximation(
        family=family,
        gaussian=gaussian,
        means=means,
        sites=sites,
        posterior=posterior,
        cavity=cavity,
        log_predictive=tilted.log_normaliser,
        iterations=iteration,
        error=error,
        converged=error < tolerance,
    )


def log_likelihood_near(
    fit: Approximation,
    problem: Problem,
    family: Family,
    priors: TermPriors,
    beta_prior: NormalPrior,
) -> float:
    """The log marginal likelihood at nearby hyperparameters, with the sites left as they are.

    It is stationary in the sites, so this has the right slope (Seeger 2005).
    """
    sites = fit.sites
    gaussian = GaussianModel(
        problem.rows, beta_prior, problem.solver(priors).at(priors), sites.variance
    )
    means = gaussian.means(sites.mean)
    moved = means.eta - fit.means.eta
    of_sites = moved @ (fit.weights - moved / (2 * sites.variance))
    change = gaussian.log_integral(sites.mean, means) + of_sites
    change -= fit.gaussian.log_integral(sites.mean, fit.means)
    if family.values != fit.family.values:
        tilted = tilted_moments(partial(problem.log_likelihood, family), fit.cavity, fit.posterior)
        change += np.sum(tilted.log_normaliser - fit.log_predictive)
    return fit.log_marginal_likelihood + change


def _working_response(problem: Problem, family: Family) -> Normals:
    """The sites with which `glm` starts: each row's own outcome, moved off the family's limits."""
    y, trials = problem.y, problem.trials
    at_limit = family.at_lowest(y, trials).astype(int) - family.at_highest(y, trials)
    eta = family.eta((y + at_limit / 3) / trials)
    working = eta + (y / trials - family.mean(eta)) / family.slope(eta)
    return Normals(working, 1 / (trials * family.working_weights(eta) ** 2))


def _product(first: Normals, second: Normals) -> Normals:
    variance = 1 / (1 / first.variance + 1 / second.variance)
    return Normals(first.mean + variance * (second.mean - first.mean) / second.variance, variance)


def _cavity(posterior: Normals, sites: Normals) -> Normals:
    """The posterior divided by the site."""
    share = np.maximum(1 - posterior.variance / sites.variance, LEAST_SHARE)
    variance = posterior.variance / share
    pull = (sites.mean - posterior.mean) / sites.variance
    return Normals(posterior.mean - variance * pull, variance)


def _matching_sites(tilted: Tilted, cavity: Normals) -> Normals:
    """The tilted moments divided by the cavity."""
    share = np.maximum(1 - tilted.variance / cavity.variance, LEAST_SHARE)
    variance = tilted.variance / share
    pull = (tilted.mean - cavity.mean) / cavity.variance
    return Normals(tilted.mean + variance * pull, variance)


def _blend(old: Normals, new: Normals, step: float) -> Normals:
    """A share `step` of the way, in the natural parameters."""
    if step == 1:
        return new
    return _product(
        Normals(old.mean, old.variance / (1 - step)), Normals(new.mean, new.variance / step)
    )


def _mismatch(gaussian: GaussianModel, posterior: Normals, tilted: Tilted) -> float:
    """The largest change that an update asks of any row's mean or SD, or of the coefficients.

    Small changes in many rows can add up to a large one in a coefficient.
    """
    change = tilted.mean - posterior.mean
    of_means = np.abs(change) / np.sqrt(posterior.variance)
    of_sds = np.abs(np.log(tilted.variance / posterior.variance)) / 2
    of_beta = np.linalg.norm(gaussian.beta_step(change / tilted.variance))
    return float(np.max([of_means.max(), of_sds.max(), of_beta]))
