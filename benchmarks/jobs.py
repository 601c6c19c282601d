"""Single measurements for speed.py. Each runs in a fresh process and prints one line of JSON.

A *case* is the name of a data set, or options of `qb.simulate`. The jobs that speed.py repeats
on an earlier release use only public names.
"""

import json
import resource
import subprocess
import sys
import time
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from common import ROOT

import qlbayes as qb

Case = str | dict[str, Any]
Result = dict[str, Any]

SHARED = ROOT.parent / "shared" / "data"
ENOUGH = 1.0  # seconds of repeats, of which the fastest counts
MOST_REPEATS = 5


class Reference(NamedTuple):
    """A real data set, which is not distributed with the package."""

    file: str
    formula: str
    coords: tuple[str, str]
    options: dict[str, Any] = {}


ANY_ANGLE = qb.Exponential(range=(None, None), angle=None)
REFERENCE = {
    "moose, with an angle": Reference(
        "moose", "presence ~ elev + strat", ("x", "y"), {"correlation": ANY_ANGLE}
    ),
    "tomato by date": Reference("tomato", "diseased ~ t", ("x", "y"), {"time": "t"}),
    "moose": Reference("moose", "presence ~ elev + strat", ("x", "y")),
    "moose, a cubic": Reference("moose", "presence ~ elev + I(elev**2) + I(elev**3)", ("x", "y")),
    "loaloa": Reference(
        "loaloa", "npos ~ elev1 + maxNDVI", ("longitude", "latitude"), {"trials": "ntot"}
    ),
    "gambia": Reference("gambia", "pos ~ age + netuse", ("x", "y")),
    "pepper": Reference(
        "pepper", "disease ~ water + leaf", ("quadrat", "row"), {"groups": "field"}
    ),
    "hessianfly": Reference("hessianfly", "y ~ gen", ("long", "lat"), {"trials": "n"}),
    "endive": Reference("endive", "disease ~ 1", ("col", "row")),
    "hop viruses": Reference("hop_viruses", "hplv_1996 ~ hpmv_1996", ("xm", "ym")),
    "pcod": Reference("pcod", "present ~ depth_scaled + I(depth_scaled**2)", ("X", "Y")),
    "pcod by year": Reference(
        "pcod", "present ~ depth_scaled + I(depth_scaled**2)", ("X", "Y"), {"time": "year"}
    ),
    "vireo by year": Reference(
        "vireo", "det ~ I(year - 2014)", ("X", "Y"), {"trials": "visits", "time": "year"}
    ),
    "ovenbird": Reference("ovenbird", "present ~ pforest", ("long", "lat")),
}


def problem(case: Case) -> dict[str, Any]:
    """The arguments of a fit. A simulated case may name the correlation that is `fitted`."""
    if isinstance(case, dict):
        return _simulated(dict(case))
    if case not in REFERENCE:
        bundled = qb.datasets.load(case)
        return {"formula": bundled.formula, "data": bundled}
    reference = REFERENCE[case]
    path = SHARED / f"{reference.file}.csv"
    data = qb.read(path, coords=reference.coords, degrees=case == "loaloa")
    if case == "ovenbird":
        data["present"] = data["count"] > 0
    return {"formula": reference.formula, "data": data, **reference.options}


def _simulated(options: dict[str, Any]) -> dict[str, Any]:
    fitted = {
        "Exponential": qb.Exponential(),
        "Spherical": qb.Spherical(),
        "Matern": qb.Matern(),
        "Matern(nu=1)": qb.Matern(nu=1),
        "Independent": qb.Independent(),
        "angle": ANY_ANGLE,
    }
    arguments: dict[str, Any] = {}
    if "fitted" in options:
        arguments["correlation"] = fitted[options.pop("fitted")]
    if "family" in options:
        arguments["family"] = options["family"]
    if "time" in options:
        arguments["time"] = "time"
    intercepts = "".join(f" + (1|{name})" for name in options.get("random_sd", ()))
    if options.pop("slopes", False):
        intercepts = intercepts.replace("(1|", "(x|")
    term = "s(x)" if options.pop("smooth", False) else "x"
    truth = {"correlation": qb.Exponential(range=5), "effect": 0.5, "seed": 1}
    return arguments | {
        "formula": f"y ~ {term}{intercepts}",
        "data": qb.simulate(**truth | options),
    }


def seconds_of(function: Callable[[], Any]) -> float:
    start = time.perf_counter()
    function()
    return time.perf_counter() - start


def fastest(function: Callable[[], Any]) -> float:
    """The best of a few runs, or the only one if it is slow."""
    times = [seconds_of(function)]
    while sum(times) < ENOUGH and len(times) < MOST_REPEATS:
        times.append(seconds_of(function))
    return min(times)


def _load_compiled_loops() -> None:
    arguments = problem({"size": 40})
    qb.fit_ql(**arguments).predict(arguments["data"].isel(row=[0, 1]))


def ql(*cases: Case) -> Result:
    """Default fits, with the checks that they make."""
    _load_compiled_loops()
    times = []
    for case in cases:
        arguments = problem(case)
        times.append(fastest(lambda arguments=arguments: qb.fit_ql(**arguments)))
    if "pymc" in sys.modules:
        raise SystemExit("A QL fit imported PyMC.")
    return {"seconds": times}


def ql_and_predict(case: Case) -> Result:
    _load_compiled_loops()
    arguments = problem(case)
    start = time.perf_counter()
    fit = qb.fit_ql(**arguments)
    return {"fit": time.perf_counter() - start, "predict": seconds_of(fit.predict)}


def ql_once(*cases: Case) -> Result:
    """Each fit once, with whatever it has to import, load or compile."""
    problems = [problem(case) for case in cases]
    return {"seconds": [seconds_of(lambda one=one: qb.fit_ql(**one)) for one in problems]}


def first_comparison(case: Case) -> Result:
    """QL, EP and their printed comparison, with whatever they have to import."""

    def compare() -> str:
        arguments = problem(case)
        bayes = qb.fit_bayes(**arguments, method="ep", seed=1, progress=False)
        return str(qb.compare(qb.fit_ql(**arguments), bayes))

    return {"seconds": seconds_of(compare)}


def gpboost(case: Case) -> Result:
    """GPBoost's nearest model: a latent exponential field, by Laplace and Vecchia."""
    from gpboost import GPModel

    arguments = problem(case)
    response, terms = arguments["formula"].split(" ~ ")
    covariate, *intercepts = terms.split(" + ")
    frame = arguments["data"].to_dataframe().reset_index().dropna()
    y = frame[response].to_numpy(float)
    X = np.column_stack([np.ones(len(frame)), frame[covariate]])
    options: dict[str, Any] = {
        "gp_coords": frame[["col", "row"]].to_numpy(float),
        "cov_function": "exponential",
        "gp_approx": "vecchia",
        "likelihood": arguments.get("family", "bernoulli_logit").replace("-", "_"),
    }
    if "time" in arguments:
        options["gp_coords"] = frame[["time", "col", "row"]].to_numpy(float)
        options |= {"cov_function": "matern_space_time", "cov_fct_shape": 0.5}
    if intercepts:
        labels = [term[len("(1|") : -1] for term in intercepts]
        options["group_data"] = frame[labels].to_numpy(int)
    if "(x|" in terms:  # GPBoost's slopes are independent of its intercepts
        options |= {"group_rand_coef_data": X[:, 1:], "ind_effect_group_rand_coef": [1]}
    return {"seconds": fastest(lambda: GPModel(**options).fit(y, X))}


def mgcv(case: Case) -> Result:
    """mgcv's gam by REML, with a thin plate spline of 100 columns in place of the field."""
    script = (
        "library(mgcv); d <- read.csv(file('stdin')); cat(system.time(gam("
        "y ~ s(x) + s(col, row, k = 100), binomial, d, method = 'REML'))[['elapsed']])"
    )
    table = problem(case)["data"].to_dataframe().to_csv()
    return {
        "seconds": float(subprocess.check_output(["Rscript", "-e", script], input=table, text=True))
    }


def growing(kind: str, size: int, method: str) -> Result:
    """Scattered sites with so many days, or levels. The members of a level lie apart."""
    sites, times = {"stations": (10, size), "households": (2 * size, 1), "slopes": (8 * size, 1)}[
        kind
    ]
    rng = np.random.default_rng(0)
    col, row = np.tile(rng.uniform(0, 100, (2, sites)), times)
    x, z = rng.normal(size=(2, len(col)))
    eta = 0.4 * x + 0.7 * np.sin(col / 9) * np.cos(row / 7) + 0.4 * np.sin((col + row) / 4)
    frame = pd.DataFrame(
        {"col": col, "row": row, "x": x, "z": z, "level": np.arange(len(x)) % size}
    )
    frame["day"] = np.repeat(np.arange(times), sites)
    frame["y"] = rng.binomial(1, 1 / (1 + np.exp(-eta)))
    terms = {"stations": "", "households": " + (1|level)", "slopes": " + s(z) + (x|level)"}[kind]
    options: dict[str, Any] = {"coords": ("col", "row"), "time": "day" if times > 1 else None}
    fit: Any = qb.fit_ql
    if method == "ep":
        fit, options = qb.fit_bayes, options | {"method": "ep", "seed": 1}
    fit(**problem({"size": 33}) | {"method": options.get("method", "reml")})  # loads the loops
    return {"seconds": seconds_of(lambda: fit(f"y ~ x{terms}", frame, **options))}


def _mixing(fit: Any) -> Result:
    table = pd.concat([fit.summary("conditional"), fit.correlation_summary()])
    return {"ess": table["ess_bulk"].min(), "r_hat": table["r_hat"].max()}


def bayes(case: Case, **options: Any) -> Result:
    arguments = problem(case)
    start, cpu_start = time.perf_counter(), time.process_time()
    fit = qb.fit_bayes(**arguments, **options, seed=1, progress=False)
    seconds, cpu = time.perf_counter() - start, time.process_time() - cpu_start
    checks = fit.check()
    return _mixing(fit) | {
        "seconds": seconds,
        "cpu": cpu,
        "failed": list(checks.index[~checks["passed"]]),
    }


def posterior(case: Case, method: str) -> Result:
    """A default fit by one method, after a small one has loaded what that method needs."""
    small = {"size": 5, "fitted": "angle"} if "angle" in str(case) else {"size": 33}
    qb.fit_bayes(**problem(small), method=method, draws=10, tune=10, progress=False)
    return bayes(case, method=method)


def bayes_replicates(count: int) -> Result:
    """A study's Bayesian fits of 12 x 12 maps, in one process; and the ESS of such fits."""
    run = {"chains": 1, "draws": 500}
    options = {"size": 12, "methods": ["bayes"], "bayes": run, "workers": 1, "progress": False}
    qb.study(replicates=2, seed=0, **options)
    runs = [seconds_of(lambda: qb.study(replicates=count, seed=1, **options)) for _ in range(3)]
    fits = (
        qb.fit_bayes("y ~ x", qb.simulate(size=12, seed=seed), **run, seed=seed, progress=False)
        for seed in range(count)
    )
    ess = np.median([_mixing(fit)["ess"] for fit in fits])
    return {"seconds": min(runs) / count, "ess": ess}


def workers(count: int) -> Result:
    from distributed import Client

    options = {"size": 24, "methods": ["ql"], "seed": 1, "progress": False}
    local = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with Client(n_workers=count, **local) as client:
        qb.study(replicates=8, client=client, **options)  # the workers import the package
        return {"seconds": seconds_of(lambda: qb.study(replicates=120, client=client, **options))}


def _peak_gigabytes() -> float:
    bytes_per_unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * bytes_per_unit / 1e9


if __name__ == "__main__":
    warnings.simplefilter("ignore", qb.FitWarning)
    name, arguments = json.loads(sys.argv[1])
    result = globals()[name](*arguments)
    print(json.dumps(result | {"gb": _peak_gigabytes()}))
