"""Coverage of large effects by each method: python benchmarks/bootstrap.py [MAPS]"""

import sys
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from common import each_map, publish

import qlbayes as qb
from qlbayes.ql.bootstrap import advice
from qlbayes.running import child_seed

MAPS = 75  # of each design
REPLICATES = 19  # the fewest that give a 95% interval, so that more maps can be afforded
SHORT_CHAIN = {"chains": 1, "draws": 500, "tune": 150}
SEED = 1
SIZE = (15, 17)
COVARIATE_RANGE = 4


class Design(NamedTuple):
    """An event is where ``Phi(field) < expit(intercept + effect * x)``, for a smooth x of SD 1."""

    intercept: float
    effect: float
    field: Any = qb.Exponential(range=5, nugget=0.36)  # 0.8 field + 0.6 noise
    skewed: bool = False


DESIGNS = {
    "effect 2": Design(-0.5, 2),
    "effect 2, skewed covariate": Design(-0.5, 2, skewed=True),
    "effect 1.5, rare event": Design(-3, 1.5),
    "effect 2; range 8, nugget 0.15": Design(-0.5, 2, qb.Exponential(range=8, nugget=0.15)),
}


def draw(design: Design, seed: int) -> xr.Dataset:
    x = qb.simulate(size=SIZE, covariate="smooth", covariate_range=COVARIATE_RANGE, seed=seed)["x"]
    if design.skewed:  # lognormal, with mean 0 and SD 1
        log_sd = 0.75
        x = np.expm1(log_sd * x - log_sd**2 / 2) / np.sqrt(np.expm1(log_sd**2))
    return qb.simulate(
        covariate=x,
        mechanism="threshold",
        correlation=design.field,
        intercept=design.intercept,
        effect=design.effect,
        seed=seed,
    )


def one_map(key: tuple[int, int]) -> dict[str, float]:
    design = list(DESIGNS.values())[key[0]]
    data = draw(design, child_seed(SEED, *key))
    fit = qb.fit_ql("y ~ x", data)
    seed = child_seed(SEED, *key, 1)
    tables = {
        "default": fit.summary(),
        "bootstrap": fit.bootstrap(replicates=REPLICATES, seed=seed, progress=False),
        "Bayes": qb.fit_bayes("y ~ x", data, **SHORT_CHAIN, seed=seed, progress=False).summary(),
    }
    result = {"ratio": tables["default"].loc["x", "estimate"] / design.effect}
    for name, table in tables.items():
        lower, upper = table.loc["x", ["lower", "upper"]]
        result[name] = float(lower <= design.effect <= upper)
        result[f"{name} width"] = upper - lower
    result["noted"] = float(bool(advice(fit.core)))
    return result


def share(values: pd.Series) -> str:
    return f"{values.mean():.1%} ± {100 * values.sem():.1f}"


def row(name: str, results: list[Any]) -> dict[str, object]:
    table = pd.DataFrame([result for result in results if not isinstance(result, str)])
    return {
        "design": name,
        "maps": len(results),
        "failed": len(results) - len(table),
        "estimate / truth": f"{table['ratio'].mean():.2f}",
        "default covers": share(table["default"]),
        "bootstrap covers": share(table["bootstrap"]),
        "times as wide": f"{(table['bootstrap width'] / table['default width']).median():.2f}",
        "fit points to it": f"{table['noted'].mean():.0%}",
        "Bayes covers": share(table["Bayes"]),
    }


def main(maps: int) -> None:
    settings = {"designs": DESIGNS, "replicates": REPLICATES, "seed": SEED}
    results = each_map("bootstrap", settings, one_map, len(DESIGNS), maps)
    rows = [row(name, of_design) for name, of_design in zip(DESIGNS, results)]
    publish("bootstrap", [*rows, row("all", list(chain(*results)))])


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else MAPS)
