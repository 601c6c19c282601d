"""The error of QL's approximate paths: python benchmarks/approximation.py"""

import os
import warnings
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from typing import Any

import numpy as np
import pandas as pd
from common import publish
from jobs import problem

import qlbayes as qb
from qlbayes.linalg.plan import Plan

warnings.simplefilter("ignore", qb.FitWarning)

MAPS: dict[str, dict[str, Any]] = {
    "900 scattered sites": {"size": 30, "scattered": True},
    "1,156 cells": {"size": 34},
    "2,500 scattered sites": {"size": 50, "scattered": True},
    "4,750 cells": {"size": [100, 50], "missing": 0.05},
    "4,225 cells, strong field": {"size": 65, "field_sd": 4},
    "4,225 scattered sites": {"size": 65, "scattered": True},
    "4,225 cells, Matern": {"size": 65, "fitted": "Matern"},
    "4,225 cells, Spherical": {"size": 65, "fitted": "Spherical"},
    "122,500 cells": {"size": 350},
}
HARD = {
    "correlation": [qb.Exponential(range=r) for r in (1, 3, 10, 30)],
    "field_sd": [0, 0.6, 1.5, 3],
    "intercept": [0, -2],
    "covariate": ["gradient", "smooth", "patchy"],
    "scattered": [False, True],
    "trials": [1, 1, (1, 8)],
}
HARD_MAPS = {"Exponential": 100, "Matern": 50, "Spherical": 30}
PATHS = "by default", "as a large map", "with no band"
NO_LIMIT = 10**6


def fit(arguments: dict[str, Any], solver: Any) -> pd.DataFrame:
    return qb.fit_ql(**arguments, solver=solver).summary()


def errors(approximate: pd.DataFrame, exact: pd.DataFrame) -> tuple[float, float]:
    """Over all terms: the largest shift in SEs, and the largest relative change in SE."""
    shift = (approximate["estimate"] - exact["estimate"]) / exact["se"]
    return shift.abs().max(), (approximate["se"] / exact["se"] - 1).abs().max()


def large_map(name: str) -> dict[str, object]:
    arguments = problem(MAPS[name]) | {"formula": "y ~ x + col"}
    tiles = arguments["data"]["y"].size > Plan().likelihood_visits
    exact = fit(arguments, Plan(likelihood_visits=NO_LIMIT) if tiles else "exact")
    shift, change = errors(qb.fit_ql(**arguments).summary(), exact)
    return {
        "data": name,
        "against": "all sites, not tiles" if tiles else "dense",
        "largest shift": f"{shift:.4f} SE",
        "largest change in SE": f"{change:.1%}",
    }


def hard_map(family: str, seed: int) -> list[tuple[float, float]]:
    """The errors of each of `PATHS`; only the spherical model has the last."""
    rng = np.random.default_rng(seed)
    options = {name: values[rng.integers(len(values))] for name, values in HARD.items()}
    arguments = problem(options | {"size": 36, "missing": 0.05, "seed": seed})
    arguments["correlation"] = getattr(qb, family)()
    arguments["trials"] = "n" if "n" in arguments["data"] else None
    exact = fit(arguments, "exact")
    fits = [fit(arguments, "auto"), fit(arguments, Plan(dense_once=0))]
    if family == "Spherical":
        fits.append(fit(arguments, "approximate"))
    return [errors(approximate, exact) for approximate in fits]


def hard_maps(pool: ProcessPoolExecutor) -> list[dict[str, object]]:
    rows: list[dict[str, object]] = []
    for family, count in HARD_MAPS.items():
        approximate = np.array(list(pool.map(hard_map, [family] * count, range(count))))
        for path, (shift, change) in zip(PATHS, approximate.transpose(1, 2, 0)):
            rows.append(
                {
                    "model": family,
                    "solved": path,
                    "within 0.1 SE and 5%": f"{np.sum((shift < 0.1) & (change < 0.05))} of {count}",
                    "largest shift": f"{shift.max():.3f} SE",
                    "median change in SE": f"{np.median(change):.1%}",
                    "largest": f"{change.max():.1%}",
                }
            )
    return rows


def size_of_the_test() -> dict[str, object]:
    def method(data: Any) -> pd.DataFrame:
        return fit({"formula": "y ~ x", "data": data}, "approximate")

    options = {"size": 36, "covariate": "gradient", "range": 5, "field_sd": 2}
    result = qb.study(methods={"ql": method}, replicates=1000, seed=1, progress=False, **options)
    return {
        "design": "36 x 36, gradient, range 5, SD 2",
        "false positives": f"{result['rejection'].item():.1%}",
        "failed fits": f"{result['failure_rate'].item():.1%}",
    }


if __name__ == "__main__":
    os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"
    with ProcessPoolExecutor(2, get_context("spawn")) as pool:
        publish("approximation", list(pool.map(large_map, MAPS)))
        publish("hard maps", hard_maps(pool))
    publish("approximate size", [size_of_the_test()])
