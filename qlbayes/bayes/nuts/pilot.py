"""The pilot: a Gaussian approximation of the posterior, by expectation propagation (EP).

It shapes the coordinates that NUTS moves in, and sizes the field's approximation. It is no part
of the answer: a poor pilot makes sampling slower, not wrong.
"""

from contextlib import suppress

import numpy as np
from scipy import linalg

from qlbayes.bayes.approximate import Search
from qlbayes.bayes.nuts.posterior import Posterior
from qlbayes.bayes.nuts.reparameterisation import Pilot, Reparameterisation
from qlbayes.ep.integrate import integrate
from qlbayes.errors import DataError, FitError

DRAWS = 1000  # of the hyperparameters, by which they are carried to the sampler's scales
# Laplace's approximation is far too narrow for the SD of a rough field under yes/no data. But the
# runs of EP that an integration takes grow as the square of the number of hyperparameters.
MOST_INTEGRATED = 2
LEAST_PRECISION = 1e-6  # of a pseudo-observation, in the family's units


def find_coordinates(posterior: Posterior) -> Reparameterisation:
    """With enough neighbours for the pilot's field."""
    with suppress(DataError, FitError, np.linalg.LinAlgError):  # EP cannot take every model
        pilot, draws = _by_expectation_propagation(posterior)
        if all(np.isfinite(part).all() for part in pilot):
            return Reparameterisation(posterior.refined(draws), pilot)
    return Reparameterisation(posterior, first_guess(posterior))


@np.errstate(all="ignore")
def _by_expectation_propagation(posterior: Posterior) -> tuple[Pilot, dict[str, np.ndarray]]:
    """The pilot, and draws of the hyperparameters."""
    model, priors = posterior.model, posterior.priors
    search = Search(model, priors)
    draws = search.scale.values(_draw_hyperparameters(search))
    x = posterior.hyperparameters.unconstrain(draws).reshape(-1, DRAWS)
    centre = np.median(x, axis=1)
    fit = search.run(posterior.hyperparameters.values(centre))

    # The coefficients given those hyperparameters, on their unconstrained scales.
    to_stated = priors.to_stated(model.design)[priors.unpenalised]
    transforms = posterior.coefficients
    stated = to_stated @ fit.beta
    b = np.array([t.unconstrain(t.inside(mean)) for t, mean in zip(transforms, stated)])
    slopes = np.exp([t.log_jacobian(value) for t, value in zip(transforms, b)])
    of_b = to_stated @ fit.beta_covariance @ to_stated.T / np.outer(slopes, slopes)
    apart = x - centre[:, None]
    root = linalg.block_diag(_root(of_b), _root(apart @ apart.T / DRAWS))
    precision = 1 / fit.sites.variance
    shift = precision * (fit.sites.mean - model.design.offset)
    return Pilot(np.append(b, centre), root, precision, shift), draws


def _draw_hyperparameters(search: Search) -> np.ndarray:
    """On EP's scale: from its integration if they are few, else from Laplace's approximation."""
    mode = search.mode
    rng = np.random.default_rng(0)  # the coordinates do not depend on the user's seed
    if not 0 < len(mode.point) <= MOST_INTEGRATED:
        return mode.point + rng.normal(size=(DRAWS, len(mode.point))) @ _root(mode.covariance)

    def log_likelihood(point: np.ndarray, _: object) -> float:
        return search.run(search.scale.values(point)).log_marginal_likelihood

    return integrate(log_likelihood, search.scale.log_prior, mode, rng).sample(DRAWS, rng)[0]


def _root(covariance: np.ndarray) -> np.ndarray:
    """From the symmetric root of the correlation, so each coordinate stays near one parameter."""
    sd = np.sqrt(covariance.diagonal())
    eigenvalues, axes = np.linalg.eigh(covariance / np.outer(sd, sd))
    return axes * np.sqrt(eigenvalues) @ axes.T * sd


def first_guess(posterior: Posterior) -> Pilot:
    """The hyperparameters at their priors' medians, and one step of Fisher scoring."""
    design = posterior.model.design
    transforms, hyperparameters = posterior.coefficients, posterior.hyperparameters
    family = design.family.at(hyperparameters.values(hyperparameters.median))
    typical = family.mean(family.flat_eta(design.y, design.trials, design.offset))
    eta = family.eta((design.y + typical) / (design.trials + 1))  # as if with one more trial
    eta = np.where(np.isfinite(eta), eta, family.eta(design.y.sum() / design.trials.sum()))
    weights = family.working_weights(eta)
    precision = np.maximum(design.trials * weights**2, LEAST_PRECISION / family.unit**2)
    score = design.trials * weights * family.pearson_residuals(design.y, design.trials, eta).mean
    shift = precision * (eta - design.offset) + score

    # Least squares in the unconstrained coefficients, with each prior as one more row.
    medians = np.array([t.median for t in transforms])
    slopes = np.exp([t.log_jacobian(np.array(t.median)) for t in transforms])
    of_data = np.sqrt(precision)[:, None] * posterior.X * slopes
    Q, R = np.linalg.qr(np.vstack([of_data, np.diag([1 / t.width for t in transforms])]))
    left = shift - precision * (posterior.X @ [t.constrain(t.median) for t in transforms])
    step = linalg.solve_triangular(R, Q[: design.n_obs].T @ (left / np.sqrt(precision)))
    b = medians + np.where([bool(t.bounds) for t in transforms], 0, step)
    root = linalg.block_diag(np.linalg.inv(R).T, np.diag(hyperparameters.width / 2))
    return Pilot(np.append(b, hyperparameters.median), root, precision, shift)
