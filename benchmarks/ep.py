"""Expectation propagation against NUTS: python benchmarks/ep.py [accuracy [maps] | large]"""

import sys
import time
import warnings
from typing import Any

import numpy as np
import pandas as pd
from common import each_map, publish

import qlbayes as qb
from qlbayes.bayes.fit import fit_design
from qlbayes.bayes.settings import Settings
from qlbayes.ep import Problem
from qlbayes.ep.plan import Plan
from qlbayes.model.design import Roles, make_design

MAPS = 8  # of each design
NUTS = Settings(2000, 400, 2, seed=1, target_accept=0.9, field_draws=10)
EP = Settings(1000, 400, 4, seed=1, target_accept=0.9, field_draws=10, method="ep")
TURNED = qb.Exponential(range=(None, None), angle=None)
# For each: the options of `qb.simulate`, and any formula and correlation for the fit.
DESIGNS: dict[str, dict[str, Any]] = {
    "strong field": {"field_sd": 3},
    "short field": {"field_sd": 2.5, "correlation": qb.Exponential(range=1)},
    "no field": {"field_sd": 0},
    "streaked field": {
        "size": 8,
        "trials": 3,
        "correlation": qb.Exponential(range=(5, 1), angle=30),
        "fitted": TURNED,
    },
    "rare events": {"size": 14, "intercept": -3.5},
    "30 sites": {"size": (6, 5), "scattered": True, "covariate": "smooth"},
    "trials": {"size": 8, "scattered": True, "trials": (5, 40)},
    "cloglog, gradient": {"link": "cloglog", "covariate": "gradient", "intercept": -1},
    "small counts": {"size": 10, "family": "poisson", "intercept": -1, "field_sd": 1},
    "large counts": {"size": 8, "family": "poisson", "intercept": 5, "covariate": "smooth"},
    "negative binomial": {"size": 9, "family": "negative-binomial", "intercept": 1},
    "blocks": {"random_sd": {"block": 1}, "covariate": "block", "formula": "y ~ x + (1|block)"},
    "times": {"size": 5, "time": 4, "trials": 3},
}
LARGE: dict[str, dict[str, Any]] = {
    "1,600 cells": {"size": 40},
    "1,600 scattered sites, Matérn 3/2": {"size": 40, "scattered": True, "fitted": qb.Matern(1.5)},
    "1,225 counts": {"size": 35, "family": "poisson", "covariate": "smooth"},
    "256 cells at 4 times": {"size": 16, "time": 4},
}


def posterior(options: dict[str, Any], seed: int, settings: Settings) -> dict[str, Any]:
    """By marginal coefficient and for the field's SD: the mean, the SD, and their errors."""
    options = {"size": 12, "effect": 0.7} | options
    formula, fitted = options.pop("formula", "y ~ x"), options.pop("fitted", qb.Exponential())
    roles = Roles(
        trials="n" if "trials" in options else None,
        time="time" if "time" in options else None,
        family=options.get("family", "binomial"),
        link=options.get("link"),
    )
    design = make_design(formula, qb.simulate(**options, seed=seed), None, roles)
    start = time.process_time()
    core = fit_design(design, fitted, None, settings, 0.95, cores=1).core
    seconds = time.process_time() - start
    draws = dict(zip(design.terms, core.coefficient_draws().T))
    draws["field_sd"] = core.draws.parameters["field_sd"]
    failed = [check.name for check in core.sampler_checks() if not check.passed]
    moments = {
        name: _moments(values.reshape(settings.chains, -1)) for name, values in draws.items()
    }
    return {"moments": moments, "failed": failed, "seconds": seconds}


def _moments(draws: np.ndarray) -> list[float]:
    from arviz_stats.base import array_stats

    errors = [float(array_stats.mcse(draws, method=method)) for method in ("mean", "sd")]
    return [draws.mean(), draws.std(), *errors]


def gaps(ours: dict[str, Any], reference: dict[str, Any]) -> pd.DataFrame:
    """In the reference's SDs: as they are, and less two Monte Carlo errors."""
    first, second = (pd.DataFrame(fit["moments"]).T.to_numpy() for fit in (ours, reference))
    gap = np.abs(first - second)[:, :2] / second[:, [1]]
    beyond = gap - 2 * np.hypot(first, second)[:, 2:] / second[:, [1]]
    columns = ["mean", "sd", "mean beyond", "sd beyond"]
    return pd.DataFrame(np.hstack([gap, beyond]), list(ours["moments"]), columns)


def one_map(key: tuple[int, int]) -> dict[str, Any]:
    warnings.simplefilter("ignore", qb.FitWarning)
    options, seed = list(DESIGNS.values())[key[0]], 1000 + 100 * key[0] + key[1]
    return {"ep": posterior(options, seed, EP), "nuts": posterior(options, seed, NUTS)}


def _row(name: str, maps: list[dict[str, Any]]) -> dict[str, object]:
    tables = [gaps(one["ep"], one["nuts"]) for one in maps]
    row: dict[str, object] = {"design": name, "maps": len(maps)}
    for label, worst in [
        ("coefficients", pd.DataFrame([table.drop("field_sd").max() for table in tables])),
        ("field SD", pd.DataFrame([table.loc["field_sd"] for table in tables])),
    ]:
        row[f"{label}: close"] = int((worst[["mean beyond", "sd beyond"]] < 0.1).all(axis=1).sum())
        row[f"{label}: worst mean, SD"] = f"{worst['mean'].max():.2f}, {worst['sd'].max():.0%}"
    return row | {"fail `approximation`": sum(bool(one["ep"]["failed"]) for one in maps)}


def accuracy(maps: str = str(MAPS)) -> None:
    results = each_map("ep", {"designs": list(DESIGNS)}, one_map, len(DESIGNS), int(maps))
    print("Not fitted:", [one for design in results for one in design if isinstance(one, str)])
    fitted = [[one for one in design if isinstance(one, dict)] for design in results]
    rows = [_row(name, design) for name, design in zip(DESIGNS, fitted)]
    publish("ep accuracy", [*rows, _row("all", sum(fitted, []))])


def large() -> None:
    rows = []
    for name, options in LARGE.items():
        fits = []
        for Problem.plan in (Plan(), Plan(dense_kernel=10_000)):
            fits.append(posterior(options, 1, EP))
        table = gaps(*fits)
        row: dict[str, object] = {"data": name}
        for label, worst in [
            ("coefficients", table.drop("field_sd").max()),
            ("field SD", table.loc["field_sd"]),
        ]:
            row[f"{label}: mean, SD"] = f"{worst['mean']:.2f}, {worst['sd']:.0%}"
        rows.append(row)
        print(row, flush=True)
    publish("ep large", rows)


if __name__ == "__main__":
    if len(sys.argv) > 1:
        {"accuracy": accuracy, "large": large}[sys.argv[1]](*sys.argv[2:])
    else:
        accuracy()
        large()
