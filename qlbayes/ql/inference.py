"""Wald tests, with the small-sample corrections for an estimated correlation."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from qlbayes.ql.reml import H, Point

# Weak precisions on each log range and each logit share. They keep the covariance of these
# finite where the likelihood is flat; the estimates themselves are not penalised.
RANGE_PRECISION, SHARE_PRECISION = 0.5, 0.1
# See `_following_the_mean`. The working model has 0, and a thresholded field about 0.6 at long
# lags. Higher values gained power for rare events in simulations, but lost coverage of strong
# smooth effects.
SD_POWER = 0.4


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
    def corrected(
        cls, gamma: np.ndarray, point: Point, information: np.ndarray, scale: float
    ) -> "Inference":
        """With Kackar and Harville's added variance, and the slopes for Satterthwaite's df."""
        free, step = point.problem.free, point.step
        ridge = [RANGE_PRECISION] * len(free.ranges) + [SHARE_PRECISION] * len(free.shares)
        spread = np.linalg.inv(information + np.diag([*ridge, 0]))
        moved = point.slopes[..., :-1] @ step.covariance
        added = np.zeros_like(step.covariance)
        for k, columns in enumerate(moved):
            added += np.tensordot(spread[k, :-1], moved, 1).T @ point.projected(columns)
        plug_in, slopes = _following_the_mean(point, gamma) if free.names else (step.covariance, [])
        return cls(
            gamma,
            point.problem.design.basis[1],
            scale * (plug_in + (added + added.T) / 2),
            scale * plug_in,
            scale * np.array([*slopes, plug_in]),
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


def _following_the_mean(point: Point, gamma: np.ndarray) -> tuple[np.ndarray, list[np.ndarray]]:
    """The estimate's covariance, and its slopes, if correlation grows with the outcome's SD.

    It does under any smooth effect on the log odds, whereas the working model has one
    correlation for all means. Taken literally, that model passes the large error of the map's
    overall level on to the slopes, which costs power when events are rare. So the estimated
    correlation of sites i and j is scaled by g_i g_j, with g a power of the SD, of mean 1.
    """
    design, model = point.problem.design, point.problem.free.at(point.theta)
    assert model.nugget is not None
    p, n = special.expit(design.basis[0] @ gamma + design.offset), len(design.sites)
    sd = design.site_mean(np.sqrt(p * (1 - p))) ** SD_POWER
    shared = max(1 - model.nugget * (1 - (model.site_share or 0)), 1e-12)
    weights = point.step.solved @ point.step.covariance  # the estimate is weights' residual
    scaled = weights.copy()
    scaled[:n] *= np.minimum(sd / sd.mean(), shared**-0.5)[:, None]  # no correlation above 1
    # Each trial's own variance stays 1.
    own, scaled_own = (w[:n].T @ (w[:n] / design.site_trials[:, None]) for w in (weights, scaled))
    here, *moved = (scaled.T @ r.multiply(scaled) for r in (point.correlation, *point.moved))
    return (here + here.T) / 2 + own - scaled_own, [(there - here) / H for there in moved]


def quantile(df: np.ndarray, level: float) -> np.ndarray:
    """The two-sided critical value of Student's t."""
    return special.stdtrit(np.minimum(df, 1e12), (1 + level) / 2)


def two_sided(statistic: np.ndarray, df: np.ndarray) -> np.ndarray:
    return 2 * special.stdtr(np.minimum(df, 1e12), -np.abs(statistic))
