"""False positives, coverage and power of the QL tests: python benchmarks/calibration.py"""

import warnings
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from common import CHECKPOINTS, publish
from scipy import special, stats

import qlbayes as qb
from qlbayes.model.design import Roles, make_design
from qlbayes.model.families import find_family
from qlbayes.model.marginal import outcome_correlation
from qlbayes.model.model import Model
from qlbayes.ql.core import QLCore

REPLICATES = 1000
USUAL = {"range": 3, "field_sd": 2}
# Each is 16 x 16 with a patchy covariate, unless it says otherwise.
DESIGNS: dict[str, dict[str, Any]] = {
    "no field": {"range": 3, "field_sd": 0},
    "patchy covariate": USUAL,
    "gradient": USUAL | {"covariate": "gradient"},
    "half the map; range 6, SD 1.5": {"range": 6, "field_sd": 1.5, "covariate": "half"},
    "20% missing": USUAL | {"missing": 0.2},
    "prevalence 10%": USUAL | {"intercept": -3.4},
    "scattered sites": USUAL | {"scattered": True},
    "1 to 40 trials, site-level noise": {
        "range": 3,
        "field_sd": 1.5,
        "nugget": 0.3,
        "trials": (1, 40),
    },
    "Matérn 3/2 truth": {"correlation": qb.Matern(nu=1.5, range=3), "field_sd": 2},
}
# Only the null is run for these.
HARDER: dict[str, dict[str, Any]] = {
    "gradient, no field": {"range": 3, "field_sd": 0, "covariate": "gradient"},
    "gradient; range 4, SD 0.8": {"range": 4, "field_sd": 0.8, "covariate": "gradient"},
    "gradient; range 10, SD 1.5": {"range": 10, "field_sd": 1.5, "covariate": "gradient"},
}


def oracle(data: xr.Dataset, design: dict[str, Any]) -> dict[str, float]:
    """The quasi-score test with the outcomes' true correlation, in plain NumPy."""
    table = data.to_dataframe().reset_index().dropna()
    model = design.get("correlation") or qb.Exponential(range=design["range"])
    model = model.replace(nugget=design.get("nugget", 0))
    n, X = np.asarray(table.get("n", 1.0)), np.column_stack([np.ones(len(table)), table["x"]])
    eta = X @ [data.conditional_intercept, data.conditional_effect]
    latent = np.linspace(0, 1, 201)
    curve = outcome_correlation(
        find_family("binomial"), np.quantile(eta, [0.25, 0.75]), data.field_sd, latent
    )
    lags = (table[c].to_numpy()[:, None] - table[c].to_numpy() for c in ("col", "row"))
    R = np.interp(model(*lags), latent, curve)
    np.fill_diagonal(R, curve[-1] + (1 - curve[-1]) / n)
    inverse, beta = np.linalg.inv(R), np.array([data.marginal_intercept, data.marginal_effect])
    for _ in range(100):
        p = special.expit(X @ beta)
        sd = np.sqrt(p * (1 - p))
        D = X * sd[:, None]
        covariance = np.linalg.inv(D.T @ inverse @ D)
        step = covariance @ D.T @ inverse @ ((table["y"].to_numpy() / n - p) / sd)
        beta += step
        if np.abs(step).max() < 1e-6:
            return {"estimate": beta[1], "p": stats.chi2.sf(beta[1] ** 2 / covariance[1, 1], 1)}
    raise qb.FitError("The oracle did not converge.")


def unchecked(data: xr.Dataset, method: str) -> dict[str, float]:
    """A QL fit's answer, without the time that its checks take."""
    design = make_design("y ~ x", data, None, Roles(trials="n" if "n" in data else None))
    core = QLCore.fit(Model(design, qb.Exponential()), method, 0.95, checked=False)
    return core.answers(0.95).loc["x"].to_dict()


METHODS = {
    "logistic": "logistic",
    "lin-clayton": partial(unchecked, method="lin-clayton"),
    "ql": partial(unchecked, method="reml"),
}


def run(number: int, design: dict[str, Any], effect: float, methods: dict[str, Any]) -> xr.Dataset:
    folder = CHECKPOINTS / f"calibration-{number}-{effect}"
    return qb.study(
        methods=methods,
        replicates=REPLICATES,
        effect=effect,
        seed=number,
        checkpoint=folder,
        **design,
    )


def percent(result: xr.Dataset, measure: str, method: str) -> str:
    return (
        f"{float(result[measure].sel(estimator=method)):.1%}" if method in result.estimator else ""
    )


def main() -> None:
    warnings.simplefilter("ignore", qb.FitWarning)  # the table counts the failures
    rows = []
    for number, (name, design) in enumerate((DESIGNS | HARDER).items()):
        # The paper's recipe has no nugget, which several trials at a site need.
        methods = ["logistic", *["lin-clayton"] * ("trials" not in design), "ql"]
        null = run(number, design, 0, {method: METHODS[method] for method in methods})
        row: dict[str, object] = {"design": name}
        for title, method in [
            ("plain logistic", "logistic"),
            ("paper's recipe", "lin-clayton"),
            ("default", "ql"),
        ]:
            row[title] = percent(null, "rejection", method)
        failed, fits = int((null.failure.sel(estimator="ql") != "").sum()), REPLICATES
        if name in DESIGNS:
            rough = "covariate" not in design
            known = {"oracle": partial(oracle, design=design)} if rough else {}
            effect = run(
                number, design, 0.4 if "trials" in design else 1, {"ql": METHODS["ql"], **known}
            )
            row["coverage"], row["power"] = (
                percent(effect, "coverage", "ql"),
                percent(effect, "rejection", "ql"),
            )
            row["oracle's power"] = percent(effect, "rejection", "oracle")
            failed, fits = failed + int((effect.failure.sel(estimator="ql") != "").sum()), 2 * fits
        rows.append(row | {"failed fits": f"{failed} of {fits:,}"})
        print(rows[-1], flush=True)
    strong = USUAL | {"covariate": "smooth", "intercept": -1.5}
    result = run(len(rows), strong, 2, {"ql": METHODS["ql"]})
    failed = int((result.failure != "").sum())
    row = {
        "design": "smooth covariate, effect 2 per SD",
        "failed fits": f"{failed} of {REPLICATES:,}",
    }
    rows.append(row | {"coverage": percent(result, "coverage", "ql")})
    publish("calibration", rows)


if __name__ == "__main__":
    main()
