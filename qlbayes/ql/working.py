"""The linear problem that each scoring step solves, reduced from trials to sites.

The correlation matrix of the single trials splits in two blocks: one for the site means, and
a multiple of the identity for the contrasts within sites. Every vector here holds the site
means first, then a short stand-in for the contrasts with the same inner products. So binomial
rows and repeated 0/1 rows give the same numbers.
"""

from dataclasses import dataclass

import numpy as np

from qlbayes.errors import FitError
from qlbayes.model.design import Design
from qlbayes.spatial.correlation import Correlation, kernel_of
from qlbayes.spatial.solvers import Covariance, Solver


def row_columns(design: Design, gamma: np.ndarray, *, capped: bool) -> tuple[np.ndarray, float]:
    """By row, the basis times the Bernoulli SD, and last the mean Pearson residual.

    Also the sum of squares of the trials' residuals about their rows' means. Residuals are
    `capped` to estimate the correlation, and never in the score.
    """
    family, eta = design.family, design.eta(gamma)
    if not np.abs(eta).max() < 500:
        raise not_converged()
    residuals = family.pearson_residuals(design.y, design.trials, eta, capped=capped)
    weighted = design.basis.columns * family.working_weights(eta)[:, None]
    return np.column_stack([weighted, residuals.mean]), float(residuals.squares.sum())


def count_capped(design: Design, eta: np.ndarray) -> int:
    return design.family.count_capped(design.y, design.trials, eta)


def working_columns(design: Design, gamma: np.ndarray, *, capped: bool) -> np.ndarray:
    """`row_columns` reduced to the site means, followed by the stand-in for the contrasts."""
    (columns, squares), n = row_columns(design, gamma, capped=capped), design.trials
    if not design.replicated:
        return columns
    means = design.site_mean(columns)
    inside_rows = np.zeros(columns.shape[1])
    inside_rows[-1] = np.sqrt(squares)
    within = np.vstack([(columns - means[design.site]) * np.sqrt(n)[:, None], inside_rows])
    return np.vstack([means, np.linalg.qr(within, mode="r")])


def site_noise(design: Design, model: Correlation) -> np.ndarray:
    """The nugget's part in the variance of each site's mean."""
    assert model.nugget is not None
    shared = model.site_share or 0.0
    return model.nugget * (shared + (1 - shared) / design.site_trials)


def trial_correlation(design: Design, solver: Solver, model: Correlation) -> Covariance:
    """The correlation matrix of the trials, acting on working columns."""
    assert model.nugget is not None
    between = solver.at(kernel_of(model), 1 - model.nugget, site_noise(design, model))
    if not design.replicated:
        return between
    n, own = len(design.sites), model.nugget * (1 - (model.site_share or 0.0))

    def logdet() -> float:
        assert between.logdet is not None
        return between.logdet() + (design.trials.sum() - n) * np.log(own)

    return Covariance(
        lambda b: np.vstack([between.multiply(b[:n]), b[n:] * own]),
        lambda b: np.vstack([between.solve(b[:n]), b[n:] / own]),
        logdet,
        lambda b: np.vstack([(between.rough or between.solve)(b[:n]), b[n:] / own]),
    )


@dataclass(frozen=True)
class Step:
    """One generalised least-squares fit of the residual on the basis."""

    solved: np.ndarray  # inv(R) @ basis
    covariance: np.ndarray  # inv(basis' inv(R) basis): the paper's inverse information
    change: np.ndarray  # the scoring step
    weighted: np.ndarray  # inv(R) @ what is left of the residual
    squares: float  # its generalised sum of squares

    @classmethod
    def at(cls, correlation: Covariance, columns: np.ndarray) -> "Step":
        solved = correlation.solve(columns)
        products = columns.T @ solved
        information = (products[:-1, :-1] + products[:-1, :-1].T) / 2
        if not (np.isfinite(products).all() and np.linalg.eigvalsh(information)[0] > 1e-13):
            raise not_converged()
        covariance = np.linalg.inv(information)
        change = covariance @ products[:-1, -1]
        weighted = solved[:, -1] - solved[:, :-1] @ change
        squares = float((columns[:, -1] - columns[:, :-1] @ change) @ weighted)
        return cls(solved[:, :-1], covariance, change, weighted, squares)

    @property
    def size(self) -> float:
        """The length of the step, in standard errors."""
        return float(np.sqrt(self.change @ np.linalg.solve(self.covariance, self.change)))


def shortened(change: np.ndarray) -> np.ndarray:
    """A step that moves the log odds by at most 1, as a root mean square."""
    return change / max(1.0, float(np.linalg.norm(change)))


def has_run_away(design: Design, gamma: np.ndarray) -> bool:
    """Whether the fitted means explain the data far worse than a constant does.

    Under a long range the quasi-score can have such roots; they are not estimates.
    """
    family, y, trials = design.family, design.y, design.trials
    ours = family.log_loss(y, trials, design.eta(gamma))
    constant = family.log_loss(y, trials, family.flat_eta(y, trials, design.offset))
    return bool(ours > 1.5 * constant)


def score(
    design: Design, correlation: Covariance, gamma: np.ndarray, tolerance: float = 1e-7
) -> tuple[np.ndarray, Step, int]:
    """Solve the quasi-score equation (1.1) from `gamma`; also count the steps."""
    past: list[tuple[np.ndarray, np.ndarray]] = []
    last = np.inf
    for count in range(1, 201):
        step = Step.at(correlation, working_columns(design, gamma, capped=False))
        if step.size < tolerance:
            if has_run_away(design, gamma):
                break
            return gamma + step.change, step, count
        # Plain scoring can crawl or oscillate; Anderson's mixing of recent steps cures both.
        past = (
            [*past[-3:], (gamma, step.change)] if step.size < 2 * last else [(gamma, step.change)]
        )
        change, last = step.change, step.size
        if len(past) > 1 and count > 2:
            moves, differences = (np.diff(part, axis=0).T for part in zip(*past))
            change = change - (moves + differences) @ np.linalg.lstsq(differences, change, 1e-8)[0]
        gamma = gamma + shortened(change)
    raise not_converged()


def not_converged() -> FitError:
    return FitError(
        "The quasi-score iteration did not converge, so there is no estimate. This happens with "
        "rare events or extreme covariate values under a strong correlation. Allow a nugget, fix "
        "a shorter range, look for outliers, or use qb.fit_bayes."
    )
