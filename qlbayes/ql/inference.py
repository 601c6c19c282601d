"""Wald tests, with the small-sample corrections for an estimated correlation."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from qlbayes.ql.reml import Point

# Weak precisions on each log range and each logit share. They keep the covariance of these
# finite where the likelihood is flat; the estimates themselves are not penalised.
RANGE_PRECISION, SHARE_PRECISION = 0.5, 0.1


@dataclass(frozen=True)
class Inference:
    """All that tests need, for coefficients `gamma` on a well-scaled basis: beta = back @ gamma."""

    gamma: np.ndarray
    back: np.ndarray
    covariance: np.ndarray  # the one that is reported
    plug_in: np.ndarray  # as if the correlation were known
    slopes: np.ndarray  # of plug_in in each variance parameter
    spread: np.ndarray  # the covariance of those parameters
    most_df: float  # infinite for a chi-square test

    @classmethod
    def asymptotic(cls, gamma: np.ndarray, back: np.ndarray, inverse: np.ndarray) -> "Inference":
        """The paper's: the inverse information, and a normal reference."""
        none = np.zeros((0, *inverse.shape))
        return cls(gamma, back, inverse, inverse, none, np.zeros((0, 0)), np.inf)

    @classmethod
    def corrected(cls, gamma: np.ndarray, point: Point, information: np.ndarray) -> "Inference":
        """With Kackar and Harville's added variance, and the slopes for Satterthwaite's df."""
        free, step = point.problem.free, point.step
        ridge = [RANGE_PRECISION] * len(free.ranges) + [SHARE_PRECISION] * len(free.shares)
        spread = np.linalg.inv(information + np.diag([*ridge, 0]))
        moved = point.slopes[..., :-1] @ step.covariance
        slopes = [*(step.covariance @ step.solved.T @ moved), step.covariance]
        added = np.zeros_like(step.covariance)
        for k, columns in enumerate(moved):
            added += np.tensordot(spread[k, :-1], moved, 1).T @ point.projected(columns)
        scale = point.dispersion
        return cls(
            gamma,
            point.problem.design.basis[1],
            scale * (step.covariance + (added + added.T) / 2),
            scale * step.covariance,
            scale * np.array(slopes),
            spread,
            point.problem.df,
        )

    @property
    def beta(self) -> np.ndarray:
        return self.back @ self.gamma

    def se(self, rows: np.ndarray) -> np.ndarray:
        """The standard error of each row of ``rows @ beta``."""
        rows = rows @ self.back
        return np.sqrt(np.sum(rows @ self.covariance * rows, axis=-1))

    def df(self, rows: np.ndarray) -> np.ndarray:
        """Satterthwaite's degrees of freedom for each row of ``rows @ beta``."""
        return self._df(rows @ self.back)

    def half_width(self, rows: np.ndarray, level: float) -> np.ndarray:
        return quantile(self.df(rows), level) * self.se(rows)

    def test(self, rows: np.ndarray, values: np.ndarray) -> tuple[float, float, float]:
        """Statistic (chi-square, or F), denominator df and p for ``rows @ beta = values``."""
        count, gap = len(rows), rows @ self.beta - values
        # Orthonormal rows make the test the same however the hypothesis is written.
        basis, factor = np.linalg.qr((rows @ self.back).T)
        variances, vectors = np.linalg.eigh(basis.T @ self.covariance @ basis)
        wald = float(np.sum((vectors.T @ np.linalg.solve(factor.T, gap)) ** 2 / variances))
        if np.isinf(self.most_df):
            return wald, np.inf, float(special.chdtrc(count, wald))
        each = self._df((basis @ vectors).T)
        df = float(each.min())
        if df > 2:  # match the mean of the sum of squared t's (Fai and Cornelius 1996)
            mean = np.sum(each / (each - 2))
            df = float(2 * mean / (mean - count))
        return wald / count, df, float(special.fdtrc(count, df, wald / count))

    def _df(self, rows: np.ndarray) -> np.ndarray:
        if np.isinf(self.most_df):
            return np.full(len(rows), np.inf)
        relative = np.sum(rows @ self.slopes * rows, -1) / np.sum(rows @ self.plug_in * rows, -1)
        return np.clip(2 / np.sum(self.spread @ relative * relative, axis=0), 1, self.most_df)


def quantile(df: np.ndarray, level: float) -> np.ndarray:
    """The two-sided critical value of Student's t."""
    return special.stdtrit(np.minimum(df, 1e12), (1 + level) / 2)


def two_sided(statistic: np.ndarray, df: np.ndarray) -> np.ndarray:
    return 2 * special.stdtr(np.minimum(df, 1e12), -np.abs(statistic))
