"""The plain GLM, which ignores space: the start of both fits, and the baseline beside them."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from qlbayes.errors import DataError, FitError
from qlbayes.model.design import Design
from qlbayes.model.families import Family

USUAL_STEPS = 10  # enough under a canonical link, where Fisher scoring is Newton's method
MOST_STEPS = 100
CONVERGED = 1e-9  # the largest step, on the well-scaled basis
EXTREME_SD = 5e-5  # of an outcome that is fitted as all but certain, as at log odds of 20


class SeparationError(DataError, FitError):
    """A term predicts some outcomes perfectly, so no finite estimate exists."""

    terms: tuple[str, ...] = ()


@dataclass(frozen=True)
class PlainFit:
    """Coefficients and their covariance on the design's orthonormal basis."""

    gamma: np.ndarray
    covariance: np.ndarray
    family: Family  # with its own parameters estimated


def fit_glm(design: Design) -> PlainFit:
    """Maximum likelihood, or a `SeparationError` that names the term.

    Each step of Fisher scoring is followed by an update of the family's own parameters. A smooth's
    curves get a light, fixed penalty, so that they cannot separate the outcomes.
    """
    family, basis = design.family, design.basis.columns
    y, trials = design.y, design.trials
    flat = family.flat_eta(y, trials, design.offset) - design.offset
    gamma = basis.T @ (trials * flat) / trials.sum()
    curves = design.basis.back[design.penalised] / family.latent_prior_sd
    penalty = curves.T @ curves

    def loss_at(gamma: np.ndarray) -> float:
        return family.log_loss(y, trials, design.eta(gamma)) + gamma @ penalty @ gamma / 2

    def score_at(gamma: np.ndarray) -> np.ndarray:
        eta = design.eta(gamma)
        residuals = family.pearson_residuals(y, trials, eta).mean
        return basis.T @ (trials * family.working_weights(eta) * residuals) - penalty @ gamma

    converged = False
    for count in range(MOST_STEPS):
        eta = design.eta(gamma)
        family = family.fitted_to(y, trials, eta, _residual_df(design))
        weights = family.working_weights(eta)
        information = basis.T @ (basis * (trials * weights**2)[:, None]) + penalty
        score = score_at(gamma)
        step = np.linalg.lstsq(information, score)[0]
        rounding = 1e-14 * abs(family.origin)
        converged = bool(np.abs(step).max() < CONVERGED * family.unit + rounding)
        if converged:
            break
        loss = loss_at(gamma)
        highest = loss + 1e-9 * (1 + abs(loss))  # allows for rounding
        with np.errstate(over="ignore"):
            while loss_at(gamma + step) > highest:
                step /= 2
        # Where the observed information is twice the expected, full steps swing to and fro.
        if count >= USUAL_STEPS:
            slope_before, slope_after = score @ step, score_at(gamma + step) @ step
            if slope_before > 0 > slope_after > -np.inf:
                step *= slope_before / (slope_before - slope_after)  # to the secant's root
        gamma = gamma + step
    if not converged or family.sd(basis @ gamma).min() < EXTREME_SD * family.unit:
        _refuse_separation(design)
    if not converged:
        raise FitError(
            f"Plain {family.words.glm} regression did not converge. Rescale or remove a term."
        )
    return PlainFit(gamma, np.linalg.inv(information), family)


def glm_table(design: Design, level: float) -> pd.DataFrame:
    """Estimates, standard errors, p-values and intervals that ignore space."""
    fit, back = fit_glm(design), design.basis.back
    estimate = back @ fit.gamma
    se = np.sqrt(np.diag(back @ fit.covariance @ back.T))
    if fit.family.discrete:
        p, critical = 2 * special.ndtr(-np.abs(estimate / se)), special.ndtri((1 + level) / 2)
    else:  # the scale of a measurement is estimated, so the reference is Student's t
        df = _residual_df(design)
        p = 2 * special.stdtr(df, -np.abs(estimate / se))
        critical = special.stdtrit(df, (1 + level) / 2)
    columns = {"estimate": estimate, "se": se, "p": p}
    columns |= {"lower": estimate - critical * se, "upper": estimate + critical * se}
    return pd.DataFrame(columns, pd.Index(design.terms, name="term"))


def _residual_df(design: Design) -> float:
    return float(design.trials.sum() - len(design.terms))


def _refuse_separation(design: Design) -> None:
    """Look for a direction along which the likelihood never falls (a linear programme)."""
    from scipy.optimize import linprog

    X = design.X - design.centre
    X = X / np.abs(X).max(axis=0)
    # A row with events forbids its eta to fall. One that could have had more forbids it to rise.
    could_be_less = ~design.family.at_lowest(design.y, design.trials)
    could_be_more = ~design.family.at_highest(design.y, design.trials)
    signed = np.unique(np.vstack([X[could_be_less], -X[could_be_more]]), axis=0)

    def separates(columns: list[int]) -> bool:
        part = signed[:, columns]
        best = linprog(-part.sum(axis=0), A_ub=-part, b_ub=np.zeros(len(part)), bounds=(-1, 1))
        return bool(best.success and -best.fun > 1e-6)

    needed = np.flatnonzero(~design.penalised).tolist()
    if not separates(needed):
        return
    for k in reversed(range(len(design.terms))):
        rest = [j for j in needed if j != k]
        if k != design.intercept and rest and separates(rest):
            needed = rest
    terms = tuple(design.terms[k] for k in needed if k != design.intercept)
    fault = design.family.words.separation.format(design.response)
    error = SeparationError(
        f"Separation: {' and '.join(terms)} {fault}, so its estimate would be infinite. Remove the "
        f'term, merge rare levels, or use qb.fit_bayes(..., method="ep"), which is quick and whose '
        f"prior keeps the estimate finite."
    )
    error.terms = terms
    raise error
