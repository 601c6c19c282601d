"""The default prior of the coefficients, which is the same however the model is coded.

Each term is split into the main effects and interactions of an analysis of variance. A factor
enters these through orthonormal contrasts, so its levels are exchangeable (Rouder et al. 2012), and
a number is centred wherever that leaves the model as it is. Their coefficients are independent and
normal. They are a linear function of the user's coefficients, which so get a joint normal prior.
"""

from collections.abc import Iterator
from functools import reduce
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import linalg

from qlbayes.formula.parse import factor_levels
from qlbayes.model.basis import constant_coefficients, typical_steps
from qlbayes.model.design import Design

Effect = frozenset[str]  # the variables of a main effect or an interaction; none for the mean
ROUNDING = 1e-7  # a standardised regression coefficient below this is an error of rounding


class CoefficientPrior(NamedTuple):
    """A joint normal prior, as independent values ``decorrelating @ centring @ beta``."""

    centring: np.ndarray  # takes the intercept, or a factor's levels, to the covariates' means
    decorrelating: np.ndarray  # takes from a coefficient its regression on those before it
    mean: np.ndarray  # of the values that were asked for
    sd: np.ndarray


def default_prior(design: Design, wanted: np.ndarray) -> CoefficientPrior:
    """The prior of a mask of the coefficients. The matrices leave the others as they are."""
    weights = design.trials / design.trials.sum()
    identity = np.eye(len(design.terms))
    constant = constant_coefficients(design.basis, design.X, design.trials)
    shift = np.outer(constant, np.where(constant == 0, weights @ design.X, 0))
    mean = 0 + constant * (design.family.origin - weights @ design.offset)

    # With X beta = W z for a standard normal z, the centred coefficients have the precision M'M.
    M = np.linalg.lstsq(_scaled_effects(design), design.X @ (identity - shift))[0]
    root = np.linalg.inv(np.linalg.qr(M, mode="r"))
    cholesky = np.linalg.qr(root[wanted].T, mode="r").T
    inverse = linalg.solve_triangular(cholesky, np.eye(len(cholesky)), lower=True)
    sd = np.abs(np.diag(cholesky))
    regressions = np.where(np.abs(inverse * sd) > ROUNDING, inverse / np.diag(inverse)[:, None], 0)

    decorrelating = identity.copy()
    decorrelating[np.ix_(wanted, wanted)] = regressions
    centring = identity + wanted[:, None] * shift
    return CoefficientPrior(centring, decorrelating, regressions @ mean[wanted], sd)


def _scaled_effects(design: Design) -> np.ndarray:
    """The matrix W: the columns of every effect, each times the prior SD of its coefficient."""
    family, weights = design.family, design.trials / design.trials.sum()
    effects = list(dict.fromkeys(_effects(design)))
    has_mean = frozenset() in effects
    contrasts, numbers = _variables(design, effects)
    ones = np.ones((design.n_obs, 1))
    blocks = [family.intercept_prior_sd * ones] if has_mean else []
    for effect in filter(None, effects):
        product = reduce(_interaction, [numbers[v] for v in sorted(effect) if v in numbers], ones)
        step = typical_steps(product, design.trials)
        if not has_mean:  # nothing takes up the column's size, so that counts as a step
            step = np.maximum(step, np.abs(weights @ product))
        factors = [contrasts[v] for v in sorted(effect) if v in contrasts]
        columns = reduce(_interaction, factors, family.slope_prior_sd * product / step)
        blocks.append(columns - weights @ columns if has_mean else columns)
    return np.hstack(blocks)


def _effects(design: Design) -> Iterator[Effect]:
    """All that the terms span: a term holds its numbers with each subset of its factors."""
    levels = factor_levels(design.spec)
    for term in design.spec.terms:
        names = {part.expr for part in term.factors} & set(design.formula.expressions)
        factors = sorted(names & set(levels))
        for count in range(len(factors) + 1):
            for left_out in combinations(factors, count):
                yield frozenset(names - set(left_out))


def _variables(
    design: Design, effects: list[Effect]
) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
    """By name, the contrasts of each factor, and the columns of each number."""
    weights = design.trials / design.trials.sum()
    levels = factor_levels(design.spec)
    contrasts, numbers = {}, {}
    for name in frozenset().union(*effects):
        expression = design.formula.expressions[name]
        value = expression.evaluate(
            design.broad.beside(design.covariates), design.encoding.memory, design.locate
        )
        value = getattr(value, "__wrapped__", value)
        if name in levels:
            contrasts[name] = _contrasts(np.asarray(value))
            continue
        columns = _as_columns(value, design.n_obs)
        any_origin = all(effect - {name} in effects for effect in effects if name in effect)
        if any_origin and columns.shape[1] == 1 and len(np.unique(columns)) == 2:
            contrasts[name] = _contrasts(columns[:, 0])  # a factor, written as a number
        else:
            numbers[name] = columns - weights @ columns if any_origin else columns
    return contrasts, numbers


def _as_columns(value: Any, rows: int) -> np.ndarray:
    """A number has one column, and a spline or a polynomial has several."""
    if isinstance(value, dict):
        value = np.column_stack([v for k, v in value.items() if not str(k).startswith("__")])
    return np.asarray(value, dtype=float).reshape(rows, -1)


def _contrasts(labels: np.ndarray) -> np.ndarray:
    """With standard normal coefficients, these give any two levels a difference of SD 1."""
    codes, levels = pd.factorize(labels)
    return linalg.helmert(len(levels)).T[codes] / np.sqrt(2)


def _interaction(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Each column of one times each column of the other."""
    return (left[:, :, None] * right[:, None, :]).reshape(len(left), -1)
