"""A fit's last step of Fisher scoring, and score tests of columns that its mean leaves out.

In the symbols of `score` and `reml`, added columns A have the score ``A' Q r`` and the
information ``A' Q A``. Their coefficients would be about ``inv(A' Q A) A' Q r``, and the
estimates ``G' r`` would fall by ``G' A`` times that.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from qlbayes.model.design import Design
from qlbayes.ql.covariance import WorkingCovariance
from qlbayes.ql.record import Estimate
from qlbayes.ql.score import Step

COLLINEAR = 1e-9  # the share of a column's information that the model's own columns leave
HARMLESS_BIAS = 0.25  # standard errors; a test at 5% then rejects a true null 5.7% of the time


class ScoreTest(NamedTuple):
    statistic: float  # chi-square
    p: float
    shift: np.ndarray  # by coefficient: how far adding the columns would move it, in its SEs
    shift_sd: np.ndarray  # of that shift, if the model is right

    @property
    def shift_p(self) -> np.ndarray:
        """By coefficient, Hausman's (1978) test that the bias is no more than a harmless one."""
        return 2 * special.ndtr((HARMLESS_BIAS - np.abs(self.shift)) / self.shift_sd)

    def could_bias(self, coefficients: list[int]) -> int:
        """How many of these coefficients depend enough on the columns to count as a test."""
        return int(np.count_nonzero(self.shift_sd[coefficients] > HARMLESS_BIAS))


@dataclass(frozen=True, eq=False)
class WorkingFit:
    """The generalised least-squares fit of r on D, for all rows or for a sample."""

    covariance: WorkingCovariance
    step: Step
    gamma: np.ndarray
    dispersion: float  # the factor on `covariance` that gives the fitted one

    @classmethod
    def scaled_to(
        cls, estimate: Estimate, covariance: WorkingCovariance, step: Step, gamma: np.ndarray
    ) -> "WorkingFit":
        dispersion = sum(estimate.variances.values()) / sum(covariance.variances.of.values())
        return cls(covariance, step, gamma, dispersion)

    @property
    def design(self) -> Design:
        return self.covariance.structure.design

    @cached_property
    def weights(self) -> np.ndarray:
        """The working weights, which turn a column of the model matrix into one of D."""
        return self.design.family.working_weights(self.design.eta(self.gamma))

    @cached_property
    def influence(self) -> np.ndarray:
        """G, by row and coefficient: how far the estimate moves with the row's Pearson residual."""
        solved = self.step.solved[: self.design.n_obs]
        return solved @ (self.step.covariance @ self.design.basis.back.T)

    @cached_property
    def se(self) -> np.ndarray:
        """By coefficient, as if the variances were known. One that a sample lacks has about 0."""
        back = self.design.basis.back
        variances = self.dispersion * np.sum(back @ self.step.covariance * back, axis=1)
        return np.sqrt(np.maximum(variances, 1e-300))

    def solve(self, rows: np.ndarray, rough: bool = True) -> np.ndarray:
        """inv(R) times some columns with a value for each row. Rough is enough for a statistic."""
        padded = np.zeros((len(self.step.weighted), rows.shape[1]))  # R has other parts too
        padded[: len(rows)] = rows
        return self.covariance.solve(padded, rough)[: len(rows)]

    def scores(self, A: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For columns on the scale of r: the score, the information, and ``G' A`` on the basis."""
        design, step = self.design, self.step
        solved = step.solved[: design.n_obs]
        on_basis = step.covariance @ (solved.T @ A)
        left = A - design.basis.columns @ on_basis * self.weights[:, None]
        # A' Q A, with nothing large to cancel. The second part is 0 but for a smooth's penalty.
        information = left.T @ self.solve(left) + on_basis.T @ (solved.T @ left)
        score = A.T @ step.weighted[: design.n_obs]
        return score / self.dispersion, information / self.dispersion, on_basis

    def score_tests(self, additions: Sequence[np.ndarray]) -> list[ScoreTest]:
        """A test of each set of columns of a model matrix, as if it alone were added."""
        if not additions:
            return []
        score, information, on_basis = self.scores(np.hstack(additions) * self.weights[:, None])
        shifts = -self.design.basis.back @ on_basis / self.se[:, None]
        # Each column in units of the information that it would have in a model with no other.
        shared = np.sum(on_basis * np.linalg.solve(self.step.covariance, on_basis), axis=0)
        unit = 1 / np.sqrt(np.maximum(information.diagonal() + shared / self.dispersion, 1e-100))
        score, information, shifts = score * unit, information * np.outer(unit, unit), shifts * unit
        ends = np.cumsum([columns.shape[1] for columns in additions])
        sets = np.split(np.arange(ends[-1]), ends[:-1])
        return [_test(score[k], information[np.ix_(k, k)], shifts[:, k]) for k in sets]


def _test(score: np.ndarray, information: np.ndarray, shifts: np.ndarray) -> ScoreTest:
    """`shifts` is each coefficient's change for one unit of each added coefficient."""
    values, vectors = np.linalg.eigh((information + information.T) / 2)
    root = vectors[:, values > COLLINEAR] / np.sqrt(values[values > COLLINEAR])
    z = score @ root  # independent standard normals, if the model is right
    shifts = shifts @ root
    shift = shifts @ z
    shift_sd = np.maximum(np.linalg.norm(shifts, axis=1), 1e-100)
    p = special.chdtrc(len(z), z @ z) if len(z) else 1.0
    return ScoreTest(float(z @ z), float(p), shift, shift_sd)
