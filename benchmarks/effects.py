"""QL's intervals for large effects, differences and local curves: python benchmarks/effects.py"""

import warnings
from typing import Any

import numpy as np
import pandas as pd
from common import each_map, publish

import qlbayes as qb
from qlbayes.comparison.differences import Move, ql_difference
from qlbayes.model.design import make_design
from qlbayes.model.model import Model
from qlbayes.model.roles import Roles
from qlbayes.ql.core import QLCore
from qlbayes.ql.inference import quantile
from qlbayes.running import child_seed

MAPS = 100  # of each design; half as many for the local curves
SEED = 1
LEVEL = 0.95


def large(effect: float, covariate: str, field: tuple[float, float], **more: Any) -> dict[str, Any]:
    """An event is a thresholded field of this range and nugget, so the effect is marginal."""
    design = {"size": 15, "mechanism": "threshold", "correlation": qb.Exponential(*field)}
    return design | {"effect": effect, "covariate": covariate} | more


LARGE = {
    "effect 1, smooth x, range 3": large(1, "smooth", (3, 0.4)),
    "effect 2.5, smooth x, range 4": large(2.5, "smooth", (4, 0.3), covariate_range=2),
    "effect 2.5, patchy 0/1 x, range 6": large(2.5, "patchy", (6, 0.3), intercept=-1.2),
    "effect 2, random 0/1 x, range 5": large(2, "noise", (5, 0.2), intercept=-1),
    "effect 1.5, scattered": large(1.5, "smooth", (4, 0.4), intercept=-1.5, scattered=True),
    "effect 1.5, 10 trials": large(1.5, "smooth", (4, 0.6), size=11, trials=10),
}
LOCAL: dict[str, dict[str, Any]] = {
    "yes/no, SD 2, range 8": {"field_sd": 2, "correlation": qb.Exponential(8)},
    "counts, SD 1, range 8": {"family": "poisson", "field_sd": 1, "correlation": qb.Exponential(8)},
}


def large_map(key: tuple[int, int]) -> dict[str, float]:
    warnings.simplefilter("ignore", qb.FitWarning)
    design = list(LARGE.values())[key[0]]
    data = qb.simulate(seed=child_seed(SEED, *key), **design)
    roles = Roles(trials="n" if "trials" in design else None)
    model = Model(make_design("y ~ x", data, None, roles), qb.Exponential())
    core = QLCore.fit(model, "reml", LEVEL, checked=False)
    inference, slope = core.inference, np.array([[0, 1]])
    critical = quantile(inference.df(slope), LEVEL)[0]
    with_term, without = inference.se(slope)[0], inference.null_se(slope)[0]
    error = abs(inference.beta[1] - design["effect"])
    ends = core.design.family.mean(design.get("intercept", 0) + design["effect"] * np.arange(2.0))
    lower, upper = ql_difference(core, Move("x", 0.0, 1.0), LEVEL)[2:]
    result = {
        "covers without the term": error < critical * without,
        "with it": error < critical * with_term,
        "times as wide": with_term / without,
        "difference covers": lower < ends[1] - ends[0] < upper,
        "agrees with the test": (lower * upper > 0)
        == (abs(inference.beta[1]) > critical * with_term),
    }
    return {name: float(value) for name, value in result.items()}


def local_map(key: tuple[int, int]) -> dict[str, float]:
    warnings.simplefilter("ignore", qb.FitWarning)
    design, effect, values = list(LOCAL.values())[key[0]], 0.4, [-1.0, 0.0, 1.0]
    seed = child_seed(SEED, *key, 1)
    data = qb.simulate(size=14, covariate="smooth", effect=effect, seed=seed, **design)
    fit = qb.fit_ql("y ~ x", data, family=design.get("family", "binomial"))
    family = fit.core.design.family
    at_zero = family.eta(data[family.words.mean_column].values) - effect * data["x"].values
    truth = np.array([family.mean(at_zero + effect * value).mean() for value in values])
    local, population = (fit.effects("x", values=values, kind=k) for k in ("local", "population"))
    widths = [float((curve["upper"] - curve["lower"]).mean()) for curve in (local, population)]
    return {
        "local band covers": float(((local["lower"] < truth) & (truth < local["upper"])).mean()),
        "times as wide": widths[0] / widths[1],
        "population barely determined": "doubt" in population.attrs,
    }


def row(name: str, results: list[Any]) -> dict[str, object]:
    table = pd.DataFrame([result for result in results if not isinstance(result, str)])
    figures = {
        column: f"{values.median():.3g}" if column == "times as wide" else f"{values.mean():.1%}"
        for column, values in table.items()
    }
    return {"design": name, "maps": len(table)} | figures


def main() -> None:
    results = each_map("large", {"designs": LARGE, "seed": SEED}, large_map, len(LARGE), MAPS)
    rows = [row(name, of_design) for name, of_design in zip(LARGE, results)]
    publish("large-effect term", [*rows, row("all", sum(results, []))])
    results = each_map("local", {"designs": LOCAL, "seed": SEED}, local_map, len(LOCAL), MAPS // 2)
    publish("local curves", [row(name, of_design) for name, of_design in zip(LOCAL, results)])


if __name__ == "__main__":
    main()
