"""Whether two answers agree, in plain words. docs/choosing.md states these rules."""

from dataclasses import dataclass
from enum import StrEnum
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

NEAR = 0.5  # standard errors: a shift that leaves a 95% interval covering 92% of the time
WIDTH = 4 / 3  # so that neither interval is over a quarter shorter than the other


@dataclass(frozen=True)
class Evidence:
    """What the two fits say of one term."""

    ql_p: float
    bayes_p: float
    ql_effect: float  # only the signs of these two matter
    bayes_effect: float
    shift: float  # Bayes minus QL, in QL's standard errors
    width_ratio: float  # Bayes over QL
    joint: bool = False  # whether the term has several coefficients, and so no one direction

    @classmethod
    def of_one(cls, row: pd.Series) -> "Evidence":
        """From a coefficient's row of the summary."""
        return cls(*row[["ql_p", "bayes_p", "ql_estimate", "bayes_mean", "shift", "width_ratio"]])

    @classmethod
    def of_several(cls, rows: pd.DataFrame, covariance: np.ndarray, test: pd.Series) -> "Evidence":
        """From the rows of a term's coefficients, QL's covariance of them, and their joint test.

        In coordinates where that covariance is the identity, the shift is the root mean square
        gap between the estimates, and each effect is its projection on QL's.
        """
        root = np.linalg.cholesky(covariance)
        ql = np.linalg.solve(root, rows["ql_estimate"])
        bayes = np.linalg.solve(root, rows["bayes_mean"])
        return cls(
            ql_p=test["ql_p"],
            bayes_p=test["bayes_p"],
            ql_effect=float(ql @ ql),
            bayes_effect=float(bayes @ ql),
            shift=np.sqrt(np.mean((bayes - ql) ** 2)),
            width_ratio=np.exp(np.log(rows["width_ratio"]).mean()),
            joint=True,
        )

    @classmethod
    def of_curve(cls, points: pd.DataFrame, ql_p: float, bayes_p: float) -> "Evidence":
        """From a smooth's values at some points, and each fit's test of the whole term.

        A centred curve is surest where it crosses 0, so gaps and widths are pooled over the points.
        """

        def length(values: pd.Series) -> float:
            return float(np.linalg.norm(values))

        ql, bayes = points["ql_estimate"], points["bayes_mean"]
        return cls(
            ql_p=ql_p,
            bayes_p=bayes_p,
            ql_effect=float(ql @ ql),
            bayes_effect=float(bayes @ ql),
            shift=length(bayes - ql) / length(points["ql_se"]),
            width_ratio=length(points["bayes_upper"] - points["bayes_lower"])
            / length(points["ql_upper"] - points["ql_lower"]),
            joint=True,
        )

    @property
    def near(self) -> bool:
        return bool(abs(self.shift) <= NEAR)

    @property
    def equally_wide(self) -> bool:
        return bool(1 / WIDTH <= self.width_ratio <= WIDTH)

    @property
    def near_equal(self) -> bool:
        return self.near and self.equally_wide


class Outcome(StrEnum):
    """The first word of a verdict."""

    AGREE = "agree"
    BORDERLINE = "borderline"
    CONFLICT = "conflict"
    WITHHELD = "withheld"


class Verdict(NamedTuple):
    outcome: Outcome
    detail: str

    def __str__(self) -> str:
        return f"{self.outcome}: {self.detail}"


def verdict(evidence: Evidence, alpha: float) -> Verdict:
    """The verdict at significance level `alpha`."""
    outcome, detail = _decide(evidence, alpha)
    return Verdict(outcome, f"{detail} (joint test)" if evidence.joint else detail)


def _decide(evidence: Evidence, alpha: float) -> tuple[Outcome, str]:
    p_values = np.array([evidence.ql_p, evidence.bayes_p])
    ql_finds, bayes_finds = p_values < alpha
    effect = evidence.ql_effect if ql_finds else evidence.bayes_effect
    finding = "a positive effect" if effect > 0 else "a negative effect"
    if evidence.joint:
        finding = "an effect"

    if ql_finds != bayes_finds:
        # Compared as normal scores: p = 0.04 and p = 0.06 are almost the same evidence.
        scores = special.ndtri(p_values / 2)
        if evidence.near and np.ptp(scores) <= NEAR:
            return Outcome.BORDERLINE, f"near-equal answers on either side of {alpha:g}"
        return Outcome.CONFLICT, f"only {'QL' if ql_finds else 'Bayes'} finds {finding}"
    if ql_finds and evidence.ql_effect * evidence.bayes_effect < 0:
        return Outcome.CONFLICT, "effects of opposite sign"
    if not ql_finds and evidence.near_equal and p_values.max() < 2 * alpha:
        return Outcome.BORDERLINE, f"near-equal answers, both just above {alpha:g}"
    agreed = finding if ql_finds else "no clear effect"
    if evidence.near_equal:
        return Outcome.AGREE, agreed
    return Outcome.AGREE, f"{agreed}, but estimates or widths differ"
