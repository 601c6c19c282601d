"""False alarms on sound data: python benchmarks/bayes_checks.py [replicates]

Each map comes from the model that is fitted, and both fits use their defaults.
"""

import sys
import warnings
from collections import Counter

from common import publish

import qlbayes as qb

DESIGNS = {
    "no field": {"size": 16, "field_sd": 0},
    "a weak field": {"size": 16, "field_sd": 0.5},
    "rare events": {"size": 16, "field_sd": 1, "intercept": -3},
    "30 villages": {"size": (5, 6), "scattered": True, "field_sd": 0.7, "trials": (10, 40)},
    "60 sites": {"size": (6, 10), "scattered": True, "field_sd": 1},
}


def measure(name: str, replicates: int) -> dict[str, object]:
    failed, withheld, which = 0, 0, Counter()
    for replicate in range(replicates):
        seed = 1000 + replicate
        data = qb.simulate(**DESIGNS[name], effect=0.5, covariate="smooth", seed=seed)
        data = data.drop_vars("probability")
        trials = "n" if "n" in data else None
        bayes = qb.fit_bayes("y ~ x", data, trials=trials, seed=seed, progress=False)
        passed = bayes.check()["passed"]
        failed += not passed.all()
        which.update(passed.index[~passed])
        try:
            both = qb.compare(qb.fit_ql("y ~ x", data, trials=trials), bayes)
            withheld += both.summary().loc["x", "verdict"].startswith("withheld")
        except qb.FitError:
            withheld += 1
    return {
        "data": name,
        "maps": replicates,
        "Bayesian fits that fail a check": failed,
        "verdicts withheld": withheld,
        "Bayesian checks that failed": ", ".join(f"`{k}` {n}" for k, n in which.most_common()),
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore", qb.FitWarning)
    count = int(sys.argv[1]) if len(sys.argv) > 1 else 100
    publish("bayes-checks", [measure(name, count) for name in DESIGNS])
