"""Plain logistic regression: the start of both fits, and the baseline shown beside them."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from qlbayes.errors import DataError, FitError
from qlbayes.model.design import Design


class SeparationError(DataError, FitError):
    """A term predicts some outcomes perfectly, so no finite estimate exists."""

    terms = ""


@dataclass(frozen=True)
class Logistic:
    """Coefficients and their covariance on the design's orthonormal basis."""

    gamma: np.ndarray
    covariance: np.ndarray


def fit_logistic(design: Design) -> Logistic:
    """Maximum likelihood by Newton's method, or a `SeparationError` that names the term."""
    Q, y, n = design.basis[0], design.y, design.trials

    def loss(gamma: np.ndarray) -> float:
        eta = Q @ gamma + design.offset
        return float(n @ np.logaddexp(0, eta) - y @ eta)

    gamma = Q.T @ (n * (special.logit(y.sum() / n.sum()) - design.offset)) / n.sum()
    value, converged = loss(gamma), False
    for _ in range(60):
        p = special.expit(Q @ gamma + design.offset)
        information = Q.T @ (Q * (n * p * (1 - p))[:, None])
        step = np.linalg.lstsq(information, Q.T @ (y - n * p))[0]
        if converged := bool(np.abs(step).max() < 1e-9):
            break
        while (new := loss(gamma + step)) > value + 1e-9 * (1 + abs(value)):
            step /= 2
        gamma, value = gamma + step, new
    if not converged or np.abs(Q @ gamma).max() > 20:
        _refuse_separation(design)
    if not converged:
        raise FitError("Plain logistic regression did not converge. Rescale or remove a term.")
    return Logistic(gamma, np.linalg.inv(information))


def logistic_table(design: Design, level: float) -> pd.DataFrame:
    """Estimates, standard errors, p-values and intervals that ignore space."""
    fit, back = fit_logistic(design), design.basis[1]
    estimate, se = back @ fit.gamma, np.sqrt(np.diag(back @ fit.covariance @ back.T))
    half = special.ndtri((1 + level) / 2) * se
    columns = {"estimate": estimate, "se": se, "p": 2 * special.ndtr(-np.abs(estimate / se))}
    columns |= {"lower": estimate - half, "upper": estimate + half}
    return pd.DataFrame(columns, pd.Index(design.terms, name="term"))


def _refuse_separation(design: Design) -> None:
    """Look for a direction along which the likelihood never falls (a linear programme)."""
    from scipy.optimize import linprog

    X = design.X - design.centre
    X = X / np.abs(X).max(axis=0)
    signed = np.unique(np.vstack([X[design.y > 0], -X[design.y < design.trials]]), axis=0)

    def separates(columns: list[int]) -> bool:
        part = signed[:, columns]
        best = linprog(-part.sum(axis=0), A_ub=-part, b_ub=np.zeros(len(part)), bounds=(-1, 1))
        return bool(best.success and -best.fun > 1e-6)

    needed = list(range(len(design.terms)))
    if not separates(needed):
        return
    for k in reversed(range(len(design.terms))):
        rest = [j for j in needed if j != k]
        if k != design.intercept and rest and separates(rest):
            needed = rest
    names = " and ".join(design.terms[k] for k in needed if k != design.intercept)
    error = SeparationError(
        f"Separation: {names} predicts {design.response} perfectly in part of the data, so its "
        f"estimate would be infinite. Remove the term, merge rare levels, or use qb.fit_bayes, "
        f"whose prior keeps it finite."
    )
    error.terms = names
    raise error
