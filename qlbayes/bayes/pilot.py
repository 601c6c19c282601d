"""A quick Gaussian approximation of the posterior.

It shapes the coordinates that NUTS moves in, and sizes the field's approximation. It is no
part of the answer: a poor pilot makes sampling slower, not wrong.
"""

from dataclasses import dataclass

import numpy as np
from scipy import optimize, special

from qlbayes.bayes.distributions import quantiles
from qlbayes.bayes.priors import Priors
from qlbayes.errors import FitError
from qlbayes.model.design import Design
from qlbayes.spatial.correlation import Correlation, kernel_of, with_ranges
from qlbayes.spatial.solvers import choose_solver


@dataclass(frozen=True)
class Pilot:
    """Each site's data act like a Gaussian value, ``columns @ beta + field``, of some precision."""

    model: Correlation
    sd: float
    values: dict[str, float]  # the field's estimated parameters
    beta: np.ndarray
    covariance: np.ndarray  # of beta
    precision: np.ndarray
    value: np.ndarray
    columns: np.ndarray


def find_pilot(design: Design, X: np.ndarray, model: Correlation, priors: Priors) -> Pilot:
    """Penalised quasi-likelihood, with the priors as its penalty. `X` has scaled columns."""
    names, n = list(priors.field), design.trials
    found = [_free(name, quantiles(p, [0.25, 0.5, 0.75])) for name, p in priors.field.items()]
    quartiles = np.reshape(found, (-1, 3))
    centre, width = quartiles[:, 1], (quartiles[:, 2] - quartiles[:, 0]) / 1.35
    like = None if model.nugget == 1 else kernel_of(with_ranges(model, [1, 1]))
    solver = choose_solver(design.sites, like, even=False, likelihood=True)
    starts = np.searchsorted(design.site, np.arange(len(design.sites)))
    ridge = np.eye(X.shape[1]) / 3**2

    def fit(theta: np.ndarray, eta: np.ndarray) -> tuple[float, np.ndarray, Pilot]:
        values = {k: special.expit(t) if k == "nugget" else np.exp(t) for k, t in zip(names, theta)}
        trial = with_ranges(model, [values[name] for name in priors.ranges])
        trial = trial.replace(nugget=values["nugget"]) if "nugget" in values else trial
        sd, nugget = values.get("field_sd", 0.0), trial.nugget or 0.0
        p = special.expit(eta + design.offset)
        w = n * np.maximum(p * (1 - p), 1e-3)
        rows = np.column_stack([X, eta + (design.y - n * p) / w])
        precision = np.add.reduceat(w, starts)
        means = np.add.reduceat(rows * w[:, None], starts) / precision[:, None]
        within = rows - means[design.site]
        covariance = solver.at(
            kernel_of(trial), sd**2 * (1 - nugget), sd**2 * nugget + 1 / precision
        )
        assert covariance.logdet is not None
        solved = covariance.solve(means)
        products = means.T @ solved + within.T @ (within * w[:, None])
        spread = np.linalg.inv(products[:-1, :-1] + ridge)
        beta = spread @ products[:-1, -1]
        signs = np.append(-beta, 1)
        loss = covariance.logdet() - np.linalg.slogdet(spread)[1] + products[-1] @ signs
        field = means @ signs - solved @ signs / precision
        pilot = Pilot(trial, sd, values, beta, spread, precision, means[:, -1], means[:, :-1])
        return loss + np.sum(((theta - centre) / width) ** 2), X @ beta + field[design.site], pilot

    def loss(theta: np.ndarray) -> float:
        try:
            return fit(theta, eta)[0]
        except FitError:
            return np.inf

    theta = centre
    eta = np.full(design.n_obs, special.logit(design.y.sum() / n.sum()) - design.offset.mean())
    for turn in range(9):
        _, target, pilot = fit(theta, eta)
        eta = eta + np.clip(target - eta, -2, 2)
        if turn in (2, 5) and names:
            simplex = theta + np.vstack([0 * width, np.diag(np.minimum(width, 0.5))])
            options = {"initial_simplex": simplex, "xatol": 0.15, "fatol": 0.5, "maxfev": 50}
            theta = optimize.minimize(loss, theta, method="Nelder-Mead", options=options).x
    return pilot


def _free(name: str, values: np.ndarray) -> np.ndarray:
    return special.logit(values) if name == "nugget" else np.log(values)
