"""Summaries of draws, and whether they can be trusted."""

import numpy as np
import pandas as pd
import xarray as xr
from arviz_stats.base import array_stats

from qlbayes.bayes.distributions import quantiles
from qlbayes.bayes.priors import Priors
from qlbayes.fitting.checks import Check

MOST_R_HAT, LEAST_ESS, LEAST_BFMI, MOST_FIELD_ERROR = 1.01, 400, 0.3, 0.05


def summarise(draws: dict[str, np.ndarray], level: float) -> pd.DataFrame:
    """One row for each array of (chain, draw). Intervals have equal tails."""
    rows = {}
    for name, values in draws.items():
        lower, upper = np.quantile(values, [(1 - level) / 2, (1 + level) / 2])
        rows[name] = {
            "mean": values.mean(),
            "sd": values.std(ddof=1),
            "lower": lower,
            "upper": upper,
            "pd": max(np.mean(values > 0), np.mean(values < 0)),
            "ess_bulk": float(array_stats.ess(values, method="bulk")),
            "ess_tail": float(array_stats.ess(values, method="tail", prob=(0.05, 0.95))),
            "r_hat": float(array_stats.rhat(values)) if len(values) > 1 else np.nan,
        }
    columns = ["mean", "sd", "lower", "upper", "pd", "ess_bulk", "ess_tail", "r_hat"]
    return pd.DataFrame.from_dict(rows, orient="index", columns=columns, dtype=float)


def sampler_checks(table: pd.DataFrame, statistics: xr.Dataset) -> list[Check]:
    """`table` summarises every parameter that is reported."""
    longer = "Raise draws and tune."
    r_hat = table["r_hat"].fillna(np.inf)
    checks: list[Check] = [
        Check(
            "r_hat",
            r_hat.max() <= MOST_R_HAT,
            f"The largest R-hat is {r_hat.max():.3f}, for {r_hat.idxmax()} "
            f"(at most {MOST_R_HAT} wanted).",
            f"The chains are not shown to agree. {longer} Use several chains.",
        )
    ]
    for kind in ("bulk", "tail"):
        ess = table[f"ess_{kind}"].fillna(0)
        text = f"The smallest {kind} ESS is {ess.min():.0f}, for {ess.idxmin()}"
        text += f" (at least {LEAST_ESS} wanted)."
        checks.append(Check(f"ess_{kind}", ess.min() >= LEAST_ESS, text, longer))
    diverged = int(statistics["diverging"].sum())
    bfmi = float(np.min(array_stats.bfmi(statistics["energy"].values)))
    return [
        *checks,
        Check(
            "divergences",
            diverged == 0,
            f"{diverged} of {statistics['diverging'].size} draws diverged.",
            "Raise target_accept towards 0.99, or tighten the prior on field_sd.",
        ),
        Check(
            "bfmi",
            bfmi >= LEAST_BFMI,
            f"The smallest BFMI is {bfmi:.2f} (at least {LEAST_BFMI} wanted).",
            "Raise tune, or tighten the priors on field_sd and range.",
        ),
    ]


def informed_checks(idata: xr.DataTree, priors: Priors) -> list[Check]:
    """The data inform a parameter if they narrow its prior, or move it."""
    checks: list[Check] = []
    for name in (name for name in priors.field if name != "nugget"):
        before = quantiles(priors.field[name], (np.arange(2000) + 0.5) / 2000)
        after = idata["posterior"].dataset[name].values
        if name != "field_sd":
            before, after = np.log(before), np.log(after)
        ratio, shift = after.std() / before.std(), abs(after.mean() - before.mean()) / before.std()
        checks.append(
            Check(
                f"{name}_informed",
                ratio < 0.9 or shift > 0.5,
                f"The posterior of {name} is {ratio:.0%} as wide as its prior, and has moved by "
                f"{shift:.1f} prior SDs (under 90%, or over 0.5, wanted).",
                "The data barely inform it, so the prior decides. Choose that prior with care and "
                "run qb.sensitivity; with no sign of a field, use qb.Independent().",
            )
        )
    return checks


def field_check(solver: str, error: float) -> Check:
    return Check(
        "field_approximation",
        error <= MOST_FIELD_ERROR,
        f"The field's correlation is within {error:.2g} of the model's (at most "
        f"{MOST_FIELD_ERROR} wanted; {solver}).",
        "Use a rougher family, such as qb.Exponential(), or a wider prior on the range.",
    )
