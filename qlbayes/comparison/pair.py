"""The numbers of a comparison: what the public result, its sentences and its report all read."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr

from qlbayes.comparison import differences, reasons, verdict
from qlbayes.comparison.correlogram import correlogram
from qlbayes.fitting.checks import Check
from qlbayes.fitting.glm import glm_table
from qlbayes.model.design import Design
from qlbayes.model.hypotheses import Hypothesis, parse_hypothesis
from qlbayes.ql.result import QLFit

if TYPE_CHECKING:
    from qlbayes.bayes.result import BayesFit

# QL makes this check, but it is about the model that both fits share.
SHARED_CHECK = "unmodelled_dependence"


@dataclass(frozen=True, eq=False)
class Pair:
    """Two fits of one model. Coefficients are in the QL fit's order."""

    ql: QLFit
    bayes: "BayesFit"
    level: float
    negligible: float

    @property
    def design(self) -> Design:
        return self.ql.core.design

    @property
    def baseline_name(self) -> str:
        """Such as "plain logistic"."""
        return f"plain {self.design.family.words.glm}"

    @cached_property
    def draws(self) -> pd.DataFrame:
        """Every marginal draw, with a column for each coefficient."""
        core = self.bayes.core
        return pd.DataFrame(core.coefficient_draws(), columns=core.design.terms)[self.design.terms]

    @cached_property
    def baseline(self) -> pd.DataFrame:
        """The family's plain regression, which ignores space."""
        return glm_table(self.design, self.level)

    @cached_property
    def wald_table(self) -> pd.DataFrame:
        return self.ql.summary(level=self.level)

    @cached_property
    def marginal(self) -> pd.DataFrame:
        return self._posterior("marginal")

    @cached_property
    def conditional(self) -> pd.DataFrame:
        return self._posterior("conditional")

    def _posterior(self, scale: str) -> pd.DataFrame:
        table = self.bayes.summary(scale, level=self.level)  # type: ignore[arg-type]
        p = np.maximum(2 * (1 - table["pd"]), verdict.least_tail(len(self.draws), 1))
        return table.assign(p=p).loc[self.design.terms]

    def scales_differ(self, columns: list[str]) -> bool:
        """Whether these conditional coefficients differ from the marginal ones."""
        gap = (self.conditional["mean"] - self.marginal["mean"]) / self.marginal["sd"]
        return bool(gap[columns].abs().max() > 1e-6)

    @cached_property
    def checks(self) -> dict[str, list[Check]]:
        """By fit."""
        ql = self.ql.core.checks()
        bayes = [check for check in self.bayes.core.checks() if check.name != SHARED_CHECK]
        return {"QL": ql, "Bayes": bayes + [check for check in ql if check.name == SHARED_CHECK]}

    @cached_property
    def correlogram(self) -> xr.Dataset:
        return correlogram(self.ql.core, self.bayes.core, self.level)

    @cached_property
    def risk_differences(self) -> pd.DataFrame:
        return differences.risk_differences(self.ql.core, self.bayes.core, self.level)

    @cached_property
    def columns_of(self) -> dict[str, list[str]]:
        """The coefficients of each term of the formula, and of any intercept."""
        design = self.design
        intercept = {} if design.intercept is None else {"Intercept": ["Intercept"]}
        terms = design.term_columns.items()
        return intercept | {term: [design.terms[k] for k in ks] for term, ks in terms if ks}

    def test(self, hypothesis: Hypothesis) -> pd.Series:
        """One linear hypothesis, put to both fits."""
        rows, values = parse_hypothesis(self.design, hypothesis)
        wald = self.ql.wald(hypothesis)
        return pd.Series(
            {
                "df_num": wald["df_num"],
                "ql_statistic": wald["statistic"],
                "ql_df_den": wald["df_den"],
                "ql_p": wald["p"],
                "bayes_p": verdict.tail_probability(self.draws.to_numpy() @ rows.T - values),
            }
        )

    @cached_property
    def numbers(self) -> pd.DataFrame:
        """The summary, without its words."""
        ql = self.wald_table
        bayes = self.marginal
        negligible = (self.draws.abs() * self.design.typical_step < self.negligible).mean()
        wald_columns = ["estimate", "se", "lower", "upper", "p"]
        baseline_prefix = f"{self.design.family.glm_method}_"
        parts = [
            self.baseline[wald_columns].add_prefix(baseline_prefix),
            ql[wald_columns].add_prefix("ql_"),
            bayes[["mean", "sd", "lower", "upper", "pd", "p"]].add_prefix("bayes_"),
            negligible.rename("bayes_negligible"),
            self.conditional[["mean", "sd"]].add_prefix("conditional_"),
        ]
        table = pd.concat(parts, axis=1).rename_axis("term")
        table["shift"] = (bayes["mean"] - ql["estimate"]) / ql["se"]
        table["width_ratio"] = (bayes["upper"] - bayes["lower"]) / (ql["upper"] - ql["lower"])
        return table

    @cached_property
    def evidence(self) -> dict[str, verdict.Evidence]:
        """By term of the formula."""
        evidence = {}
        for term, columns in self.columns_of.items():
            rows = self.numbers.loc[columns]
            if len(columns) == 1:
                evidence[term] = verdict.Evidence.of_one(rows.iloc[0])
            else:
                covariance = self.ql.covariance.loc[columns, columns].to_numpy()
                evidence[term] = verdict.Evidence.of_several(rows, covariance, self.test(term))
        return evidence

    def failures(self, term: str) -> list[str]:
        """The failed checks that put a term in doubt, such as "QL range"."""
        return [
            f"{fit} {check.name}"
            for fit, checks in self.checks.items()
            for check in checks
            if any(check.affects(column) for column in self.columns_of[term])
        ]

    def verdict(self, term: str) -> str:
        """One for each term of the formula, however many coefficients it has."""
        if failures := self.failures(term):
            return f"withheld: failed checks ({', '.join(failures)})"
        return verdict.verdict(self.evidence[term], 1 - self.level)

    @cached_property
    def summary(self) -> pd.DataFrame:
        """By coefficient: the numbers, its term's verdict, and any reason for a difference."""
        verdicts = {}
        causes = {}
        for term, columns in self.columns_of.items():
            conflict = verdict.verdict(self.evidence[term], 1 - self.level).startswith("conflict")
            for column in columns:
                verdicts[column] = self.verdict(term)
                evidence = verdict.Evidence.of_one(self.numbers.loc[column])
                differ = not evidence.near_equal or (conflict and len(columns) == 1)
                causes[column] = reasons.explain(evidence, self._clues(column)) if differ else ""
        return self.numbers.assign(verdict=pd.Series(verdicts), reason=pd.Series(causes))

    def confounded(self, column: str) -> bool:
        """Whether the check for spatial confounding failed for a coefficient."""
        checks = self.checks["QL"]
        return any(c.name == "spatial_confounding" and c.affects(column) for c in checks)

    def _clues(self, column: str) -> reasons.Clues:
        gaps = (self.correlogram["bayes"] - self.correlogram["ql"]).values
        ql = self.wald_table.loc[column]
        return reasons.Clues(
            draws=self.draws[column].to_numpy(),
            log_prior=np.sum(list(self.bayes.core.log_priors().values()), axis=0),
            correlation_gap=float(gaps[np.argmax(np.abs(gaps))]),
            moved_by_space=(ql["estimate"] - self.baseline.loc[column, "estimate"]) / ql["se"],
            confounded=self.confounded(column),
            df=ql["df"],
            papers_method=self.ql.method != "reml",
        )
