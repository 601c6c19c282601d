"""Contrasts, residuals, the choice of model and association: python benchmarks/reporting.py

Name some of those four parts, with the number of maps, to run less: ``residuals=50 models=20``.
"""

import sys
import warnings
from typing import Any

import numpy as np
import pandas as pd
from common import each_map, publish

import qlbayes as qb
from qlbayes.fitting.envelopes import EnvelopeTests
from qlbayes.fitting.fit import Fit
from qlbayes.model.design import Roles, make_design
from qlbayes.studies.estimators import ESTIMATORS, Request, sampler_options, sampler_settings

XY = ("col", "row")
NO_FIELD = {"correlation": qb.Independent()}


def survey(seed: int, **options: Any) -> pd.DataFrame:
    """A simulated map as a table."""
    warnings.simplefilter("ignore", qb.FitWarning)
    table = qb.simulate(seed=seed, **options).to_dataframe().reset_index()
    return table[[name for name in (*XY, "y", "x", "n") if name in table]].dropna()


def fit_by(
    method: str, formula: str, data: pd.DataFrame, seed: int, correlation: Any = None, **roles: Any
) -> Fit:
    """The default fit, without the checks, which would take most of the time."""
    design = make_design(formula, data, XY, Roles(**roles))
    settings = sampler_settings(sampler_options(None), seed)
    request = Request(correlation or qb.Exponential(), 0.95, settings=settings, checked=False)
    return ESTIMATORS[method](design, request).fit


def fitted(maps: list[Any]) -> tuple[pd.DataFrame, dict[str, str]]:
    """The results of the maps that could be fitted, and a column that counts them."""
    results = pd.DataFrame([one for one in maps if not isinstance(one, str)])
    return results, {"maps fitted": f"{len(results)} of {len(maps)}"}


def shares(results: pd.DataFrame, digits: int = 1) -> dict[str, str]:
    return {name: f"{share:.{digits}%}" for name, share in results.mean().dropna().items()}


# Sixteen varieties that do not differ, in four blocks of 4 x 4 plots.
TRIALS: dict[str, dict[str, Any]] = {
    "8 to 16 plants a plot": {"trials": (8, 16), "field_sd": 0.8},
    "counts with a mean near 8": {"family": "poisson", "intercept": 2, "field_sd": 0.5},
}


def contrasts(key: tuple[int, int]) -> dict[str, bool]:
    design, seed = list(TRIALS.values())[key[0]], 31_000 + key[1]
    plots = survey(seed, size=8, **design)
    plots["block"] = 2 * (plots["row"] > plots["row"].mean()) + (plots["col"] > plots["col"].mean())
    rng = np.random.default_rng(seed)
    plots["variety"] = plots.groupby("block")["y"].transform(lambda _: rng.permutation(16))
    options = {"family": design.get("family", "binomial"), "trials": "n" if "n" in plots else None}
    fit = fit_by("ql", "y ~ C(variety) + (1|block)", plots, seed, **options)
    requests: dict[str, dict[str, Any]] = {
        "all pairs, unadjusted": {"adjust": None},
        "all pairs": {},
        "all pairs, Holm": {"adjust": "holm"},
        "against a control": {"against": 0},
    }
    return {name: any(fit.contrasts("variety", **r)["p"] < 0.05) for name, r in requests.items()}


# How a map is made, and where the fit departs from that.
COUNTS = {"family": "poisson", "field_sd": 0.8}
OVERDISPERSED = {"family": "negative-binomial", "field_sd": 0.5, "intercept": 1.5}
RESIDUALS: dict[str, tuple[dict[str, Any], dict[str, Any]]] = {
    "true: yes/no": ({"field_sd": 2}, {}),
    "true: 10 trials": ({"trials": 10, "intercept": -1}, {}),
    "true: small counts": (COUNTS, {}),
    "true: negative binomial": (OVERDISPERSED, {}),
    "true: Gaussian": ({"family": "gaussian"}, {}),
    "wrong family: Gaussian for counts": (COUNTS, {"family": "gaussian"}),
    "wrong family: Poisson for negative binomial, no field": (
        OVERDISPERSED | {"field_sd": 0},
        {"family": "poisson", **NO_FIELD},
    ),
    "wrong family: Poisson for negative binomial": (OVERDISPERSED, {"family": "poisson"}),
    "missing curve: yes/no": ({"curved": 1.0}, {}),
    "missing curve: counts": (COUNTS | {"intercept": 1, "curved": 0.3}, {}),
    "missing field: yes/no": ({"field_sd": 2}, NO_FIELD),
    "missing field: counts": (COUNTS, NO_FIELD),
}


def with_covariates(seed: int, curved: float = 0, **options: Any) -> pd.DataFrame:
    """A 14 x 14 map. x has the slope 0.5, or acts as ``-curved * (x**2 - 1)``; z does nothing."""
    x, z = np.random.default_rng([seed, 1]).normal(size=(2, 14, 14))
    table = survey(seed, covariate=1 - x**2 if curved else x, effect=curved or 0.5, **options)
    cell = tuple((table[name] - table[name].min()).to_numpy(int) for name in ("row", "col"))
    return table.assign(x=x[cell], z=z[cell])


def fit_options(truth: dict[str, Any], changes: dict[str, Any]) -> dict[str, Any]:
    trials = "n" if "trials" in truth else None
    return {"family": truth.get("family", "binomial"), "trials": trials} | changes


def residuals(key: tuple[int, int]) -> dict[str, Any]:
    (truth, changes), seed = list(RESIDUALS.values())[key[0]], 31_000 + key[1]
    data, options = with_covariates(seed, **truth), fit_options(truth, changes)
    by_ql = key[1] % 3 > 0  # two maps in three, since QL is the quicker
    fit = fit_by("ql" if by_ql else "bayes-ep", "y ~ x", data, seed, **options)
    checks = fit.check_residuals(seed=seed)
    tests = checks.summary()
    alone = (tests["p"] <= 0.05).to_dict()
    rejected = {"any, by QL" if by_ql else "any, by EP": not tests["passed"].all()}
    if options["family"] == "binomial" and not options["trials"]:
        y, held_out = fit.core.design.y, fit.core.leave_one_out().mean
        curve = EnvelopeTests(y, 0.95, np.random.default_rng(seed)).calibration(y, held_out)
        alone["calibration"] = bool(curve.p <= 0.05)
    return rejected | alone | {"SD": float(checks.residuals.std())}


# The truth, the true model's formula and options, and the rival's.
MODELS: dict[str, tuple[dict[str, Any], tuple[str, dict], tuple[str, dict]]] = {
    "yes/no; the rival adds an idle covariate": ({}, ("y ~ x", {}), ("y ~ x + z", {})),
    "yes/no; the rival adds an idle field": ({"field_sd": 0}, ("y ~ x", NO_FIELD), ("y ~ x", {})),
    "yes/no; the rival lacks the field": ({"field_sd": 2}, ("y ~ x", {}), ("y ~ x", NO_FIELD)),
    "counts; the rival lacks x": (COUNTS, ("y ~ x", {}), ("y ~ 1", {})),
    "negative binomial, no field; the rival is Poisson": (
        OVERDISPERSED | {"field_sd": 0},
        ("y ~ x", NO_FIELD),
        ("y ~ x", {"family": "poisson", **NO_FIELD}),
    ),
}


def models(key: tuple[int, int]) -> dict[str, Any]:
    (truth, *candidates), seed = list(MODELS.values())[key[0]], 31_000 + key[1]
    data = with_covariates(seed, **truth)
    fits = [fit_by("ql", text, data, seed, **fit_options(truth, more)) for text, more in candidates]
    table = qb.compare_models(dict(zip(["truth", "rival"], fits)))
    worse = table["verdict"] == "worse"
    gap = table.loc["truth", "elpd"] - table.loc["rival", "elpd"]
    return worse.to_dict() | {"gap": gap, "se": table["se"].max()}


PAIRS_OF_MAPS: dict[str, dict[str, Any]] = {
    "no pattern in y": {"field_sd": 0},
    "both patchy": {"field_sd": 2},
    "both patchy; scattered sites": {"field_sd": 2, "scattered": True},
    "both patchy; an effect of 1": {"field_sd": 2, "effect": 1},
}


def association(key: tuple[int, int]) -> dict[str, bool]:
    data = survey(31_000 + key[1], size=16, **list(PAIRS_OF_MAPS.values())[key[0]])
    return (qb.association(data, "y", "x", coords=XY).summary()["p"] <= 0.05).to_dict()


def row(part: str, maps: list[Any]) -> dict[str, str]:
    results, count = fitted(maps)
    if part == "models":
        called_worse = shares(results[["truth", "rival"]].add_suffix(" called worse"), 0)
        gap = f"{results['gap'].mean():.1f} ({results['gap'].std():.1f})"
        lead = {"truth's lead (SD)": gap, "mean `se`": f"{results['se'].mean():.1f}"}
        return count | called_worse | lead
    if part == "residuals":
        spread = {"SD": f"{results.pop('SD').mean():.2f}"}
        results = results[sorted(results, key=lambda name: not name.startswith("any"))]
        return count | shares(results.astype(float), 0) | spread
    return count | shares(results)


PARTS = {
    "contrasts": (contrasts, TRIALS, 1000),
    "residuals": (residuals, RESIDUALS, 300),
    "models": (models, MODELS, 200),
    "association": (association, PAIRS_OF_MAPS, 1000),
}

if __name__ == "__main__":
    asked = dict(argument.split("=") for argument in sys.argv[1:])
    for part in asked or PARTS:
        one_map, designs, usual = PARTS[part]
        count = int(asked.get(part, usual))
        results = each_map(part, {"designs": list(designs)}, one_map, len(designs), count)
        publish(part, [{"design": name} | row(part, maps) for name, maps in zip(designs, results)])
