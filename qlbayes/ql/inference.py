"""Wald tests, with the small-sample corrections for an estimated correlation."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from qlbayes.model.parameters import ANGLE, LOG, LOGIT
from qlbayes.ql.parameters import REGRESSION
from qlbayes.ql.reml import Point

# Weak precisions, which keep the covariance of the variance parameters finite where the
# likelihood is flat. The estimates themselves are not penalised. Each is about that of a uniform
# value over all that is plausible: a factor of 130 in a range, 50,000 in a ratio, and 180 degrees.
PRECISION = {LOG.name: 0.5, LOGIT.name: 0.1, ANGLE.name: 1.2}
PRECISION[REGRESSION.name] = 1.0  # about that of the tangent of an unknown angle, near 0
LOG_VARIANCE_PRECISION = PRECISION[LOGIT.name]
AS_GOOD_AS_NORMAL = 1e12  # degrees of freedom; SciPy's t takes no infinity


class Test(NamedTuple):
    statistic: float  # F; or chi-square, if df is infinite
    df: float  # of the denominator
    p: float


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
    of_size: np.ndarray | None = None  # the part of `covariance` that is for large effects

    @classmethod
    def asymptotic(cls, gamma: np.ndarray, back: np.ndarray, inverse: np.ndarray) -> "Inference":
        """The paper's: the inverse information, and a normal reference."""
        no_slopes = np.zeros((0, *inverse.shape))
        return cls(gamma, back, inverse, inverse, no_slopes, np.zeros((0, 0)), np.inf)

    @classmethod
    def with_dispersion(
        cls, gamma: np.ndarray, back: np.ndarray, covariance: np.ndarray, df: float
    ) -> "Inference":
        """For a known correlation: only the log dispersion is estimated, with variance 2 / df."""
        return cls(gamma, back, covariance, covariance, covariance[None], np.array([[2 / df]]), df)

    @classmethod
    def corrected(
        cls, gamma: np.ndarray, point: Point, information: np.ndarray, df: float, scale: float
    ) -> "Inference":
        """With Kackar and Harville's (1984) added variance, and the slopes for Satterthwaite's df.

        The estimate is G' r, with ``G = inv(R) D inv(D' inv(R) D)``. Its variance has the slope
        ``G' R_k G`` in parameter k. Estimating the parameters adds ``sum W_kl (R_k G)' Q (R_l G)``,
        where W is their covariance. `information` is on theta; here variances are on the log scale.
        """
        parameters, step = point.problem.parameters, point.step
        per_log = parameters.per_plain_scale(point.theta)
        weak = [PRECISION[parameter.scale.name] for parameter in parameters.of_correlation]
        weak += [LOG_VARIANCE_PRECISION] * len(parameters.variances)
        spread = np.linalg.inv(information * np.outer(per_log, per_log) + np.diag(weak))

        moved = per_log[:, None, None] * point.basis_slopes @ step.covariance  # R_k G
        slopes = (step.solved @ step.covariance).T @ moved
        added = np.zeros_like(step.covariance)
        for k in np.flatnonzero(np.abs(slopes).any(axis=(1, 2))):
            added += np.tensordot(spread[k], moved, 1).T @ point.projected(moved[k])
        return cls(
            gamma=gamma,
            back=point.problem.structure.design.basis.back,
            covariance=scale * (step.covariance + (added + added.T) / 2),
            plug_in=scale * step.covariance,
            slopes=scale * slopes,
            spread=spread,
            most_df=df,
        )

    @property
    def beta(self) -> np.ndarray:
        return self.back @ self.gamma

    def se(self, rows: np.ndarray) -> np.ndarray:
        """The standard error of each row of ``rows @ beta``."""
        return np.sqrt(_quadratic(rows @ self.back, self.covariance))

    def null_se(self, rows: np.ndarray) -> np.ndarray:
        """The same without the part that grows with the effects."""
        covariance = self.covariance if self.of_size is None else self.covariance - self.of_size
        return np.sqrt(_quadratic(rows @ self.back, covariance))

    def df(self, rows: np.ndarray) -> np.ndarray:
        """Satterthwaite's degrees of freedom for each row of ``rows @ beta``."""
        return self._df(rows @ self.back)

    def half_width(self, rows: np.ndarray, level: float) -> np.ndarray:
        return quantile(self.df(rows), level) * self.se(rows)

    def test(self, rows: np.ndarray, values: np.ndarray) -> Test:
        """The Wald test of ``rows @ beta = values``."""
        count = len(rows)
        gap = rows @ self.beta - values
        # Orthonormal rows make the test the same however the hypothesis is written.
        basis, factor = np.linalg.qr((rows @ self.back).T)
        variances, vectors = np.linalg.eigh(basis.T @ self.covariance @ basis)
        wald = float(np.sum((vectors.T @ np.linalg.solve(factor.T, gap)) ** 2 / variances))
        if np.isinf(self.most_df):
            return Test(wald, np.inf, float(special.chdtrc(count, wald)))
        each = self._df((basis @ vectors).T)
        df = float(each.min())
        if df > 2:  # match the mean of the sum of squared t's (Fai and Cornelius 1996)
            mean = np.sum(each / (each - 2))
            df = float(2 * mean / (mean - count))
        return Test(wald / count, df, float(special.fdtrc(count, df, wald / count)))

    def _df(self, rows: np.ndarray) -> np.ndarray:
        """2 / Var(log variance), by the delta method (Satterthwaite 1946)."""
        if np.isinf(self.most_df):
            return np.full(len(rows), np.inf)
        log_slopes = _quadratic(rows, self.slopes) / _quadratic(rows, self.plug_in)
        return np.clip(2 / _quadratic(log_slopes.T, self.spread), 1, self.most_df)


def _quadratic(rows: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """x' M x for each row x."""
    return np.sum(rows @ matrix * rows, axis=-1)


def quantile(df: np.ndarray, level: float) -> np.ndarray:
    """The two-sided critical value of Student's t."""
    return special.stdtrit(np.minimum(df, AS_GOOD_AS_NORMAL), (1 + level) / 2)


def two_sided(statistic: np.ndarray, df: np.ndarray) -> np.ndarray:
    """The p-value of a t statistic."""
    return 2 * special.stdtr(np.minimum(df, AS_GOOD_AS_NORMAL), -np.abs(statistic))
