"""Intervals and p-values for several linear combinations of the coefficients at once."""

from typing import Literal, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from scipy import optimize, special

from qlbayes.errors import DataError

Adjustment: TypeAlias = Literal["simultaneous", "holm"] | None

DIRECTIONS = 2**15  # Sobol points on the sphere; they fix a critical value to about 0.002
DIRECTIONS_AT_A_TIME = 512
BINS = 200  # in which the directions are pooled; this changes a p-value by under 0.1% of itself
AS_GOOD_AS_NORMAL = 1e6  # degrees of freedom; SciPy's F takes no infinity


def check_adjustment(adjust: object) -> None:
    """Refuse an unknown way to allow for the number of comparisons."""
    if adjust not in ("simultaneous", "holm", None):
        raise DataError(
            f'adjust must be "simultaneous", "holm" or None; got {adjust!r}. The first is '
            f"Tukey's method for all pairs and Dunnett's with against=, for any correlation."
        )


def t_table(
    estimate: np.ndarray, root: np.ndarray, df: np.ndarray, adjust: Adjustment, level: float
) -> pd.DataFrame:
    """``estimate, se, df, lower, upper, p``, for estimates whose covariance is ``root root'``."""
    count = len(estimate)
    se = np.linalg.norm(root, axis=1)
    size = np.abs(estimate) / se
    finite_df = np.minimum(df, AS_GOOD_AS_NORMAL)
    p = 2 * special.stdtr(finite_df, -size)
    tail = (1 - level) / 2
    if adjust == "holm":
        p = holm(p)
        tail /= count  # Holm's procedure has no intervals of its own, so these are Bonferroni's
    critical = special.stdtrit(finite_df, 1 - tail)
    if adjust == "simultaneous" and count > 1:
        largest = LargestT(root / se[:, None])
        # Far in the tail few directions count, but p lies between its own and Bonferroni's.
        p = np.clip(largest.survival(size, finite_df), p, count * p)
        critical = largest.quantile(level, finite_df)
    ends = {"lower": estimate - critical * se, "upper": estimate + critical * se}
    return pd.DataFrame({"estimate": estimate, "se": se, "df": df, **ends, "p": p})


class LargestT:
    """The distribution of the largest of some correlated |t| (Hothorn, Bretz and Westfall 2008).

    With ``t = A x`` for a spherical t vector x in r dimensions, the largest |t| is the length of
    x times ``m(u) = max |A u|``, where u is the direction of x. The squared length over r has an
    F distribution, so only the direction needs numerical integration (Genz and Bretz 2002).
    """

    def __init__(self, unit_rows: np.ndarray) -> None:
        from scipy.stats import qmc

        left, singular, _ = np.linalg.svd(unit_rows, full_matrices=False)
        self.rank = int(np.sum(singular > 1e-8 * singular[0]))
        A = left[:, : self.rank] * singular[: self.rank]
        # A fixed rule of quadrature, so that the same fit always gives the same table.
        points = qmc.Sobol(self.rank, bits=52, seed=0).random(DIRECTIONS)
        u = special.ndtri(points)
        u /= np.linalg.norm(u, axis=1, keepdims=True)
        batches = np.split(u, DIRECTIONS // DIRECTIONS_AT_A_TIME)
        m = np.concatenate([np.abs(batch @ A.T).max(axis=1) for batch in batches])
        bins = (m * BINS).astype(int)
        counts = np.bincount(bins)
        self.m = np.bincount(bins, m)[counts > 0] / counts[counts > 0]
        self.weights = counts[counts > 0] / DIRECTIONS

    def survival(self, value: np.ndarray, df: np.ndarray) -> np.ndarray:
        """The probability that the largest |t| is above each value."""
        f = (value[:, None] / self.m) ** 2 / self.rank
        return np.minimum(special.fdtrc(self.rank, df[:, None], f) @ self.weights, 1)

    def quantile(self, level: float, df: np.ndarray) -> np.ndarray:
        """The critical value, for each of the degrees of freedom."""

        def excess(value: float, one_df: float) -> float:
            return float(self.survival(np.array([value]), np.array([one_df]))[0]) - (1 - level)

        # Thousands of contrasts share far fewer values of log df, to three decimals.
        _, first, which = np.unique(np.log(df).round(3), return_index=True, return_inverse=True)
        scheffe = np.sqrt(self.rank * special.fdtri(self.rank, df, level))  # an upper bound
        roots = [optimize.brentq(excess, 0, 2 * scheffe[k], args=(df[k],)) for k in first]
        return np.array(roots)[which]


def holm(p: np.ndarray) -> np.ndarray:
    """Holm's (1979) step-down p-values."""
    order = np.argsort(p)
    adjusted = np.empty(len(p))
    adjusted[order] = np.maximum.accumulate(p[order] * np.arange(len(p), 0, -1))
    return np.minimum(adjusted, 1)


def posterior_table(draws: np.ndarray, adjust: Adjustment, level: float) -> pd.DataFrame:
    """``estimate, se, lower, upper, p`` and each sign's probability, from (draw, combination)."""
    size, count = draws.shape
    positive = np.mean(draws > 0, axis=0)
    negative = np.mean(draws < 0, axis=0)
    p = 2 * np.maximum(np.minimum(positive, negative), 1 / size)  # no less than one draw's
    tail = (1 - level) / 2
    if adjust == "holm":
        p = holm(p)
        tail /= count
        if tail * size < 1:
            raise DataError(
                f"Holm's adjustment of {count:,} contrasts needs tails too small for {size:,} "
                f"draws to show. Leave out adjust=, give against=, or fit with more draws."
            )
    lower, upper = np.quantile(draws, [tail, 1 - tail], axis=0)
    if adjust == "simultaneous" and count > 1:
        lower, upper, joint_p = simultaneous_band(draws, level)
        p = np.maximum(p, joint_p)
    columns = {"estimate": draws.mean(axis=0), "se": draws.std(axis=0, ddof=1)}
    columns |= {"lower": lower, "upper": upper, "p": p}
    return pd.DataFrame(
        columns | {"probability_positive": positive, "probability_negative": negative}
    )


class Band(NamedTuple):
    lower: np.ndarray
    upper: np.ndarray
    p: np.ndarray  # the share of draws that need more stretching than each zero does


def simultaneous_band(draws: np.ndarray, level: float) -> Band:
    """Pointwise intervals, stretched about the medians until `level` of the draws lie in all.

    This is the directional quantile envelope (Myllymäki et al. 2017), which keeps any skewness.
    """
    lower, median, upper = np.quantile(draws, [(1 - level) / 2, 0.5, (1 + level) / 2], axis=0)
    least = 1e-12 * np.abs(draws).max()  # for a column that does not vary
    above = np.maximum(upper - median, least)
    below = np.maximum(median - lower, least)

    def stretch(values: np.ndarray) -> np.ndarray:
        return np.maximum((values - median) / above, (median - values) / below)

    needed = stretch(draws).max(axis=1)
    factor = np.quantile(needed, level)
    p = np.mean(needed[:, None] >= stretch(np.zeros_like(median)), axis=0)
    return Band(median - factor * below, median + factor * above, p)


def least_tail(draws: int, constraints: int) -> float:
    """The smallest tail probability that so many draws can show: that of one of them."""
    return (2 if constraints == 1 else 1) / draws


def tail_probability(draws: np.ndarray) -> float:
    """How far out zero lies among draws of (draw, constraint); never below `least_tail`.

    For one constraint it is twice the smaller tail. For several it is the share of draws that
    are further than zero from their mean, in Mahalanobis distance.
    """
    count, constraints = draws.shape
    if constraints == 1:
        tail = 2 * min(np.mean(draws > 0), np.mean(draws < 0))
    else:
        scaled = draws / draws.std(axis=0)
        centre = scaled.mean(axis=0)
        precision = np.linalg.inv(np.cov(scaled.T))
        distances = np.sum((scaled - centre) @ precision * (scaled - centre), axis=1)
        tail = np.mean(distances > centre @ precision @ centre)
    return float(max(tail, least_tail(count, constraints)))
