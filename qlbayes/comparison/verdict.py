"""Whether two answers agree, in plain words; and if they do not, the likely reason."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from qlbayes.ql.result import QLFit

if TYPE_CHECKING:
    from qlbayes.bayes.result import BayesFit

NEAR = 0.5  # two answers are near-equal within this many standard errors
WIDTH = 4 / 3  # and with widths within this ratio


def near_equal(row: pd.Series) -> bool:
    return bool(abs(row["shift"]) <= NEAR and 1 / WIDTH <= row["width_ratio"] <= WIDTH)


def verdict(row: pd.Series, alpha: float) -> str:
    """It starts with "agree", "borderline" or "conflict"."""
    ql, bayes, near = row["ql_p"] < alpha, row["bayes_p"] < alpha, near_equal(row)
    sign = "positive" if row["ql_estimate" if ql else "bayes_mean"] > 0 else "negative"
    if ql != bayes:
        # Compared as normal scores: p = 0.04 and p = 0.06 are almost the same evidence.
        scores = special.ndtri(np.maximum([row["ql_p"], row["bayes_p"]], 1e-300) / 2)
        if abs(row["shift"]) <= NEAR and np.ptp(scores) <= NEAR:
            return f"borderline: near-equal answers on either side of {alpha:g}"
        return f"conflict: only {'QL' if ql else 'Bayes'} finds a {sign} effect"
    if ql and row["ql_estimate"] * row["bayes_mean"] < 0:
        return "conflict: effects of opposite sign"
    if near and not ql and max(row["ql_p"], row["bayes_p"]) < 2 * alpha:
        return f"borderline: near-equal answers, both just above {alpha:g}"
    finding = f"agree: a {sign} effect" if ql else "agree: no clear effect"
    return finding if near else f"{finding}, but estimates or widths differ"


def reasons(
    ql: QLFit, bayes: "BayesFit", table: pd.DataFrame, correlogram: xr.Dataset
) -> list[str]:
    """For each term whose two answers differ, every cause that the fits give evidence for."""
    found = []
    df, inflation = ql.core.effective_df(), ql.core.variance_inflation()
    log_prior = np.sum(list(bayes.core.log_priors().values()), axis=0)
    gap = float(np.abs(correlogram["ql"] - correlogram["bayes"]).max())
    for k, (term, row) in enumerate(table.iterrows()):
        draws = bayes.core.coefficient_draws()[:, bayes.core.design.terms.index(term)]
        z, weight = (draws - draws.mean()) / draws.std(), np.ravel(log_prior)
        # The slopes of the posterior mean and log SD in the power of the prior.
        pull, squeeze, skew = np.mean(z * weight), np.mean((z**2 - 1) * weight) / 2, np.mean(z**3)
        absorbed = abs(row["logistic_estimate"] - row["ql_estimate"]) / row["ql_se"]
        evidence = [
            (
                abs(pull) > 0.25,
                f"the prior pulls {'up' if pull > 0 else 'down'} (sensitivity {abs(pull):.1f})",
            ),
            (
                abs(pull) <= 0.25 and abs(squeeze) > 0.15,
                f"the prior shapes the width (sensitivity {abs(squeeze):.2f})",
            ),
            (abs(skew) > 0.5, f"a skewed posterior (skewness {skew:.1f})"),
            (gap > 0.05, f"different fitted correlation (by up to {gap:.2f})"),
            (
                term != "Intercept" and (inflation[k] > 2.5 or absorbed > 2),
                f"spatial confounding (space multiplies the variance by {inflation[k]:.1f}, and "
                f"moves the estimate by {absorbed:.1f} SE)",
            ),
            (df[k] < 10, f"few effective observations ({df[k]:.1f} degrees of freedom)"),
            (
                ql.method != "reml",
                "the paper's recipe, which ignores the uncertainty in the correlation",
            ),
        ]
        causes = (
            "; ".join(text for present, text in evidence if present) or "no one cause stands out"
        )
        differ = not near_equal(row) or row["verdict"].startswith("conflict")
        found.append(causes if differ else "")
    return found
