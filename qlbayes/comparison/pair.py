"""The numbers of a comparison: what the public result, its sentences and its report all read."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr

from qlbayes.comparison import differences, reasons, verdict
from qlbayes.comparison.correlogram import correlogram
from qlbayes.comparison.verdict import Evidence, Outcome, Verdict
from qlbayes.fitting.checks import OF_MODEL, Check
from qlbayes.fitting.contrasts import Contrasts
from qlbayes.fitting.glm import glm_table
from qlbayes.fitting.multiplicity import Adjustment, least_tail, tail_probability
from qlbayes.model.design import Design
from qlbayes.model.hypotheses import Hypothesis
from qlbayes.ql.checks import variance
from qlbayes.ql.result import QLFit

if TYPE_CHECKING:
    from qlbayes.bayes.result import BayesFit

ESTIMATES = differences.DIFFERENCE_COLUMNS
CURVE_POINTS = 50  # at which two fits of a smooth are compared
LOCATIONS = [name for name in ESTIMATES if name not in ("ql_se", "bayes_sd")]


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
        p = np.maximum(2 * (1 - table["pd"]), least_tail(len(self.draws), 1))
        return table.assign(p=p).loc[self.design.terms]

    def scales_differ(self, columns: list[str]) -> bool:
        """Whether these conditional coefficients differ from the marginal ones."""
        gap = (self.conditional["mean"] - self.marginal["mean"]) / self.marginal["sd"]
        return bool(gap[columns].abs().max() > 1e-6)

    @cached_property
    def shared_checks(self) -> dict[str, Check]:
        """QL's checks of the model, which count for both fits. Robust SEs mend only QL's own."""
        own = {variance.NAME} if self.ql.core.estimate.se == "robust" else set()
        return {c.name: c for c in self.ql.core.checks() if c.name in set(OF_MODEL) - own}

    @cached_property
    def checks(self) -> dict[str, list[Check]]:
        """By fit."""
        bayes = [c for c in self.bayes.core.checks() if c.name not in self.shared_checks]
        return {"QL": self.ql.core.checks(), "Bayes": [*bayes, *self.shared_checks.values()]}

    def caveats(self, term: str) -> list[Check]:
        """The failed checks that leave a term's verdict standing, and are stated beside it."""
        return [
            check
            for check in self.shared_checks.values()
            if not check.withholds and any(map(check.affects, self.columns_of[term]))
        ]

    @cached_property
    def correlogram(self) -> xr.Dataset:
        return correlogram(self.ql.core, self.bayes.core, self.level)

    def risk_differences(self, kind: str) -> pd.DataFrame:
        return differences.risk_differences(self.ql.core, self.bayes.core, self.level, kind)

    @property
    def doubt_of_differences(self) -> str:
        return differences.doubt(self.ql.core, self.bayes.core)

    @cached_property
    def columns_of(self) -> dict[str, list[str]]:
        """The coefficients of each term of the formula, and of any intercept."""
        design = self.design
        intercept = {} if design.intercept is None else {"Intercept": ["Intercept"]}
        terms = design.term_columns.items()
        return intercept | {term: [design.terms[k] for k in ks] for term, ks in terms if ks}

    def test(self, hypothesis: Hypothesis) -> pd.Series:
        """One linear hypothesis, put to both fits."""
        rows, values = self.ql.core.constraints(hypothesis)
        wald = self.ql.wald(hypothesis)
        result = {
            "df_num": wald["df_num"],
            "ql_statistic": wald["statistic"],
            "ql_df_den": wald["df_den"],
            "ql_p": wald["p"],
            "bayes_p": tail_probability(self.draws.to_numpy() @ rows.T - values),
        }
        if isinstance(hypothesis, str) and hypothesis in self.design.formula.smooths:
            result["bayes_p"] = self.smooths.loc[(hypothesis, "Bayes"), "p"]  # by its own edf
        elif len(rows) == 1:
            left = self.combinations(rows).iloc[0]
            left[LOCATIONS] -= values[0]
            result |= left[ESTIMATES].to_dict()
        return pd.Series(result)

    def combinations(self, rows: np.ndarray) -> pd.DataFrame:
        """Both fits' answers for each of ``rows @ beta``, one at a time."""
        weights = pd.DataFrame(rows, columns=self.design.terms)
        ql, bayes = (
            core.linear_combinations(weights[core.design.terms].to_numpy(), None, self.level)
            for core in (self.ql.core, self.bayes.core)
        )
        return side_by_side(ql, bayes)

    def evidence_on(self, rows: np.ndarray) -> Evidence:
        """What the fits say of ``rows @ beta = 0``."""
        answers = self.combinations(rows)
        if len(rows) == 1:
            return Evidence.of_one(answers.iloc[0])
        covariance = rows @ self.ql.covariance.to_numpy() @ rows.T
        return Evidence.of_several(answers, covariance, self.test(rows))

    def contrasts(self, request: Contrasts, adjust: Adjustment, level: float) -> pd.DataFrame:
        """Both fits' contrasts, with a verdict on each."""
        ql = request.table(self.ql.core, adjust, level)
        table = side_by_side(ql, request.table(self.bayes.core, adjust, level))
        weights = pd.concat(request.families.values())
        table["verdict"] = [
            str(self.judge(Evidence.of_one(row), weights.columns[used], level))
            for (_, row), used in zip(table.iterrows(), weights.to_numpy() != 0)
        ]
        table.attrs = ql.attrs | {"fit": "both"}
        return table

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
        return _with_gaps(pd.concat(parts, axis=1).rename_axis("term"))

    @cached_property
    def evidence(self) -> dict[str, Evidence]:
        """By term of the formula."""
        evidence = {}
        for term, columns in self.columns_of.items():
            rows = self.numbers.loc[columns]
            if term in self.design.formula.smooths:
                points = self.combinations(self._curve_rows(term))
                evidence[term] = Evidence.of_curve(points, *self.smooths.loc[term, "p"])
            elif len(columns) == 1:
                evidence[term] = Evidence.of_one(rows.iloc[0])
            else:
                covariance = self.ql.covariance.loc[columns, columns].to_numpy()
                evidence[term] = Evidence.of_several(rows, covariance, self.test(term))
        return evidence

    @cached_property
    def smooths(self) -> pd.DataFrame:
        """By smooth and fit: ``edf`` and ``p``."""
        tables = {"QL": self.ql.smooth_summary(), "Bayes": self.bayes.smooth_summary()}
        return pd.concat(tables).swaplevel()

    def _curve_rows(self, smooth: str) -> np.ndarray:
        """What gives a smooth's values at even quantiles of its covariate."""
        columns = self.design.term_columns[smooth]
        covariate = self.design.formula.expressions[smooth].columns[0]
        in_order = np.argsort(self.design.covariates[covariate].to_numpy())
        chosen = in_order[np.linspace(0, len(in_order) - 1, CURVE_POINTS).astype(int)]
        rows = np.zeros((CURVE_POINTS, len(self.design.terms)))
        rows[:, columns] = self.design.X[np.ix_(chosen, columns)]
        return rows

    def judge(self, evidence: Evidence, columns: Iterable[str], level: float) -> Verdict:
        """The verdict on some evidence, unless a failed check puts its coefficients in doubt."""
        failures = [
            f"{fit} {check.name}"
            for fit, checks in self.checks.items()
            for check in checks
            if check.withholds and any(check.affects(column) for column in columns)
        ]
        if failures:
            return Verdict(Outcome.WITHHELD, f"failed checks ({', '.join(failures)})")
        return verdict.verdict(evidence, 1 - level)

    def verdict(self, term: str) -> Verdict:
        """One for each term of the formula, however many coefficients it has."""
        return self.judge(self.evidence[term], self.columns_of[term], self.level)

    @cached_property
    def causes(self) -> dict[str, list[str]]:
        """For each coefficient on which the fits differ, the likely causes; perhaps none."""
        causes = {}
        for term, columns in self.columns_of.items():
            if term in self.design.formula.smooths:  # its coefficients mean nothing one by one
                continue
            outcome = verdict.verdict(self.evidence[term], 1 - self.level).outcome
            for column in columns:
                evidence = Evidence.of_one(self.numbers.loc[column])
                if not evidence.near_equal or (outcome is Outcome.CONFLICT and len(columns) == 1):
                    causes[column] = reasons.explain(evidence, self._diagnostics(column))
        return causes

    @cached_property
    def summary(self) -> pd.DataFrame:
        """By coefficient: the numbers, its term's verdict, and any reason for a difference."""
        verdicts = {
            column: str(self.verdict(term))
            for term, columns in self.columns_of.items()
            for column in columns
        }
        found = {name: "; ".join(some) or reasons.NO_CAUSE for name, some in self.causes.items()}
        reason = [found.get(column, "") for column in self.numbers.index]
        return self.numbers.assign(verdict=pd.Series(verdicts), reason=reason)

    def confounded(self, column: str) -> bool:
        """Whether the check for spatial confounding failed for a coefficient."""
        checks = self.checks["QL"]
        return any(c.name == "spatial_confounding" and c.affects(column) for c in checks)

    def _correlation_gap(self) -> float:
        """Bayes's correlogram minus QL's, where they are furthest apart; 0 if there is none."""
        if not self.design.has_lags:
            return 0.0
        gaps = (self.correlogram["bayes"] - self.correlogram["ql"]).values
        return float(gaps[np.argmax(np.abs(gaps))])

    def _diagnostics(self, column: str) -> reasons.Diagnostics:
        ql = self.wald_table.loc[column]
        return reasons.Diagnostics(
            draws=self.draws[column].to_numpy(),
            log_prior=np.sum(list(self.bayes.core.log_priors().values()), axis=0),
            correlation_gap=self._correlation_gap(),
            shift_from_glm=(ql["estimate"] - self.baseline.loc[column, "estimate"]) / ql["se"],
            confounded=self.confounded(column),
            df=ql["df"],
            lin_clayton=self.ql.method != "reml",
        )


def side_by_side(ql: pd.DataFrame, bayes: pd.DataFrame) -> pd.DataFrame:
    """Each fit's table of the same quantities as one, under the names of the summary."""
    bayes = bayes.rename(columns={"estimate": "mean", "se": "sd"})
    return _with_gaps(pd.concat([ql.add_prefix("ql_"), bayes.add_prefix("bayes_")], axis=1))


def _with_gaps(table: pd.DataFrame) -> pd.DataFrame:
    """With how far apart the two answers lie, and the ratio of their intervals' widths."""
    ql_width = table["ql_upper"] - table["ql_lower"]
    bayes_width = table["bayes_upper"] - table["bayes_lower"]
    shift = (table["bayes_mean"] - table["ql_estimate"]) / table["ql_se"]
    return table.assign(shift=shift, width_ratio=bayes_width / ql_width)
