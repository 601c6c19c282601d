"""A comparison in sentences and small tables, for the screen and for the report."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from qlbayes.display import Block, number
from qlbayes.fitting.describe import describe

if TYPE_CHECKING:
    from qlbayes.comparison.compare import Comparison


def terms(both: "Comparison") -> list[str]:
    """Those worth a paragraph: the intercept only when it is alone."""
    return [term for term in both.ql.core.design.terms if term != "Intercept"] or ["Intercept"]


def answer(both: "Comparison", term: str) -> list[str]:
    """The verdict on one term, then what lies behind it."""
    row, event = both._summary.loc[term], both.ql.core.design.event
    way = "higher" if row["bayes_mean"] > 0 else "lower"
    chance = "over 99.9%" if row["bayes_pd"] > 0.999 else f"{row['bayes_pd']:.1%}"
    lines = [f"{term}. {row['verdict'][0].upper()}{row['verdict'][1:]}."]
    if term != "Intercept":
        digits = int(np.clip(2 - np.log10(row["ql_se"]), 2, 12))  # enough to show the effect
        with np.errstate(over="ignore"):
            ratios = [f"{np.exp(row[name]):.{digits}g}" for name in ("ql_estimate", "bayes_mean")]
        lines.append(
            f"One unit more multiplies the odds of {event} by {ratios[0]} (QL) or {ratios[1]} "
            f"(Bayes). The posterior probability of {way} odds is {chance}, and of a negligible "
            f"effect {row['bayes_negligible']:.0%}."
        )
    lines.append(
        f"Bayes lies {abs(row['shift']):.2f} SE {'above' if row['shift'] > 0 else 'below'} QL, and "
        f"its interval is {row['width_ratio']:.2f} times as wide."
    )
    if row["reason"]:
        lines.append(f"Likely reason for the difference: {row['reason']}.")
    if (
        term != "Intercept"
        and abs(row["logistic_estimate"] - row["ql_estimate"]) > 2 * row["ql_se"]
    ):
        lines.append(
            f"Plain logistic regression gives {number(row['logistic_estimate'])}, because it "
            f"credits {term} with broad patterns that the spatial fits assign to location (spatial "
            f"confounding). They lean on contrasts between near neighbours."
        )
    return lines


def term_table(both: "Comparison", term: str) -> pd.DataFrame:
    """One row for each method."""
    rows, draws = {}, len(both._draws)
    labels = [
        "plain logistic (ignores space)",
        "QL, marginal",
        "Bayes, marginal",
        "Bayes, conditional on field",
    ]
    for name, table in zip(labels, both._tables.values()):
        row = table.loc[term]
        p = row["p"] if "p" in row else 2 * (1 - row["pd"]) or f"<{2 / draws:.1g}"
        rows[name] = [*row.iloc[:2], row["lower"], row["upper"], p]
    columns = ["log odds", "SE or SD", "lower", "upper", "p"]
    return pd.DataFrame.from_dict(rows, orient="index", columns=columns)


def legend(both: "Comparison") -> str:
    return (
        f"Intervals are {100 * both._level:g}%. For Bayes, p is the two-sided posterior tail "
        f"probability. The conditional coefficient holds the field fixed, so it is larger, and is "
        f"not comparable with QL."
    )


def joint_tests(both: "Comparison") -> pd.DataFrame:
    """A test of each term that has several coefficients."""
    factors = [
        term for term, columns in both.ql.core.design.term_columns.items() if len(columns) > 1
    ]
    table = pd.DataFrame({term: both.wald(term) for term in factors}).T.rename_axis("term")
    return table.astype({"df_num": int}) if factors else table


def failures(both: "Comparison") -> list[str]:
    checks = both.check()
    failed = checks.loc[~checks["passed"], "detail"]
    return [f"FAILED CHECK, {fit} {name}: {text}" for (fit, name), text in failed.items()]


def blocks(both: "Comparison") -> list[Block]:
    result: list[Block] = [f"QL against Bayes: {both.ql.formula}", describe(both.ql.core.design)]
    for term in terms(both):
        result += ["\n".join(answer(both, term)), term_table(both, term)]
    if len(joint := joint_tests(both)):
        result += ["Joint tests:", joint]
    return [
        *result,
        legend(both),
        "\n".join(failures(both)) or "Both fits passed all their checks.",
    ]
