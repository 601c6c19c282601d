"""False alarms on sound data: python benchmarks/bayes_checks.py [replicates]

Each map comes from the model that is fitted, and both fits use their defaults.
"""

import sys
import warnings
from collections import Counter
from typing import Any

from common import each_map, publish

import qlbayes as qb

DESIGNS = {
    "no field": {"size": 16, "field_sd": 0},
    "a weak field": {"size": 16, "field_sd": 0.5},
    "rare events": {"size": 16, "field_sd": 1, "intercept": -3},
    "30 villages": {"size": (5, 6), "scattered": True, "field_sd": 0.7, "trials": (10, 40)},
    "60 sites": {"size": (6, 10), "scattered": True, "field_sd": 1},
}


def one_map(key: tuple[int, int]) -> dict[str, Any]:
    warnings.simplefilter("ignore", qb.FitWarning)
    seed = 1000 + key[1]
    design = list(DESIGNS.values())[key[0]]
    data = qb.simulate(**design, effect=0.5, covariate="smooth", seed=seed).drop_vars("probability")
    trials = "n" if "n" in data else None
    bayes = qb.fit_bayes("y ~ x", data, trials=trials, seed=seed, progress=False)
    passed = bayes.check()["passed"]
    try:
        both = qb.compare(qb.fit_ql("y ~ x", data, trials=trials), bayes)
        withheld = both.summary().loc["x", "verdict"].startswith("withheld")
    except qb.FitError:
        withheld = True
    return {"failed": list(passed.index[~passed]), "withheld": withheld}


def row(name: str, results: list[Any]) -> dict[str, object]:
    """A map with no fit at all counts against both rates."""
    no_fit = {"failed": ["no fit"], "withheld": True}
    maps = [no_fit if isinstance(result, str) else result for result in results]
    which = Counter(check for one in maps for check in one["failed"])
    return {
        "data": name,
        "maps": len(maps),
        "Bayesian fits that fail a check": sum(bool(one["failed"]) for one in maps),
        "verdicts withheld": sum(one["withheld"] for one in maps),
        "Bayesian checks that failed": ", ".join(f"`{k}` {n}" for k, n in which.most_common()),
    }


if __name__ == "__main__":
    count = int(sys.argv[1]) if len(sys.argv) > 1 else 100
    results = each_map("bayes-checks", {"designs": DESIGNS}, one_map, len(DESIGNS), count)
    publish("bayes-checks", [row(name, maps) for name, maps in zip(DESIGNS, results)])
