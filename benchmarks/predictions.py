"""Local predictions and totals against the truth: python benchmarks/predictions.py [MAPS]"""

import sys
import warnings
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from common import each_map, publish

import qlbayes as qb
from qlbayes.running import child_seed

MAPS = 48  # of each design
BAYES_EVERY = 4  # maps, since its fit takes the longest
SEED = 1
LEVEL = 0.95
COMMON = {"size": 16, "covariate": "smooth", "effect": 0.5, "missing": 0.25}
COUNTS = {"family": "poisson", "effect": 0.3}

DESIGNS: dict[str, dict[str, Any]] = {
    "yes/no, SD 1": {"field_sd": 1},
    "yes/no, SD 2.5, range 6": {"field_sd": 2.5, "correlation": qb.Exponential(6)},
    "yes/no, rare, scattered": {"field_sd": 1.5, "intercept": -2.5, "scattered": True},
    "yes/no, blocks": {"field_sd": 1, "random_sd": {"block": 1}},
    "2 to 30 trials, nugget": {
        "size": 12,
        "trials": (2, 30),
        "correlation": qb.Exponential(3, 0.3),
    },
    "small counts": COUNTS | {"intercept": -1, "field_sd": 0.7},
    "large counts, nugget": COUNTS
    | {"size": 12, "intercept": 4, "scattered": True, "correlation": qb.Exponential(3, 0.2)},
    "counts, 4 times": COUNTS | {"size": 7, "intercept": 1, "time": 4, "random_sd": {"time": 0.3}},
    "negative binomial": COUNTS
    | {"family": "negative-binomial", "intercept": 1.5, "field_sd": 0.8},
    "Gaussian": {"family": "gaussian", "intercept": 10, "field_sd": 1},
}


def interval_score(prediction: xr.Dataset, truth: xr.DataArray) -> xr.DataArray:
    """The width, plus a penalty for each miss (Gneiting and Raftery 2007)."""
    lower, upper = prediction["lower"], prediction["upper"]
    missed_by = np.maximum(lower - truth, 0) + np.maximum(truth - upper, 0)
    return upper - lower + 2 / (1 - LEVEL) * missed_by


def measure(fit: Any, data: xr.Dataset, seed: int) -> dict[str, float]:
    prediction = fit.predict()
    truth, held_out = data[next(iter(prediction))], data["y"].isnull()
    covered = (prediction["lower"] <= truth) & (truth <= prediction["upper"])
    score = interval_score(prediction, truth)
    result = {}
    for place, mask in {"fitted": ~held_out, "held out": held_out}.items():
        total, true_total = fit.total(weights=mask, seed=seed), truth.where(mask).sum()
        result |= {
            f"covers, {place}": covered.where(mask).mean(),
            f"score, {place}": score.where(mask).mean(),
            f"total, {place}": total["mean"],
            f"true total, {place}": true_total,
            f"total covers, {place}": total["lower"] <= true_total <= total["upper"],
        }
    return {name: float(value) for name, value in result.items()}


def one_map(key: tuple[int, int]) -> dict[str, dict[str, float]]:
    warnings.simplefilter("ignore", qb.FitWarning)
    design, seed = COMMON | list(DESIGNS.values())[key[0]], child_seed(SEED, *key)
    data = qb.simulate(seed=seed, **design)
    options = {"family": design.get("family", "binomial")}
    options |= {"trials": "n"} if "trials" in design else {}
    options |= {"time": "time"} if "time" in design else {}
    fits = {"QL": qb.fit_ql(data.formula, data, **options)}
    if key[1] % BAYES_EVERY == 0:
        run = {"method": "ep", "chains": 1, "draws": 500, "seed": seed, "progress": False}
        fits["Bayes"] = qb.fit_bayes(data.formula, data, **options, **run)
    return {name: measure(fit, data, seed) for name, fit in fits.items()}


def row(name: str, results: list[Any]) -> dict[str, object]:
    done = [result for result in results if not isinstance(result, str)]
    ql = pd.DataFrame([result["QL"] for result in done])
    bayes = pd.DataFrame({k: both["Bayes"] for k, both in enumerate(done) if "Bayes" in both}).T
    cells: dict[str, list[str]] = {}
    for place in ("fitted", "held out"):
        error = (ql[f"total, {place}"] - ql[f"true total, {place}"]) / ql[
            f"true total, {place}"
        ].mean()
        scores = ql[f"score, {place}"][bayes.index].sum() / bayes[f"score, {place}"].sum()
        figures = {
            "QL covers": f"{ql[f'covers, {place}'].mean():.1%}",
            "Bayes covers": f"{bayes[f'covers, {place}'].mean():.1%}",
            "QL's score / Bayes's": f"{scores:.2f}",
            "error of QL's total": f"{error.mean():+.1%} ± {100 * error.sem():.1f}",
            "QL's total covers": f"{ql[f'total covers, {place}'].mean():.0%}",
            "Bayes's total covers": f"{bayes[f'total covers, {place}'].mean():.0%}",
        }
        for column, figure in figures.items():
            cells.setdefault(column, []).append(figure)
    return {"design": name, "maps": len(done)} | {k: "; ".join(v) for k, v in cells.items()}


def main(maps: int) -> None:
    settings = {"designs": DESIGNS, "common": COMMON, "seed": SEED}
    results = each_map("predictions", settings, one_map, len(DESIGNS), maps)
    publish("predictions", [row(name, of_design) for name, of_design in zip(DESIGNS, results)])


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else MAPS)
