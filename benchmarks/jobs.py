"""Single measurements for speed.py. Each runs in a fresh process and prints one line of JSON."""

import json
import resource
import sys
import time
import warnings
from typing import Any

import numpy as np
import pandas as pd
from common import ROOT

import qlbayes as qb
from qlbayes.bayes.compat import as_tree
from qlbayes.model.design import Roles, make_design

# File, formula, coordinates and further options.
REFERENCE: dict[str, tuple[str, str, tuple[str, str], dict[str, str]]] = {
    "moose": ("moose", "presence ~ elev + strat", ("x", "y"), {}),
    "loaloa": ("loaloa", "npos ~ elev1 + maxNDVI", ("longitude", "latitude"), {"trials": "ntot"}),
    "gambia": ("gambia", "pos ~ age + netuse", ("x", "y"), {}),
    "pepper": ("pepper", "disease ~ water + leaf", ("quadrat", "row"), {"groups": "field"}),
    "hessianfly": ("hessianfly", "y ~ gen", ("long", "lat"), {"trials": "n"}),
    "endive": ("endive", "disease ~ 1", ("col", "row"), {}),
    "hop viruses": ("hop_viruses", "hplv_1996 ~ hpmv_1996", ("xm", "ym"), {}),
}
SHARED = ROOT.parent / "shared" / "data"


def problem(data: str | dict[str, Any]) -> dict[str, Any]:
    """The arguments of a fit, for a data set's name or for options of `simulate`."""
    if isinstance(data, dict):
        truth = {"correlation": qb.Exponential(range=5), "effect": 0.5, "seed": 1}
        return {"formula": "y ~ x", "data": qb.simulate(**truth | data)}
    if data in REFERENCE:
        file, formula, coords, options = REFERENCE[data]
        found = qb.read(SHARED / f"{file}.csv", coords=coords, degrees=data == "loaloa")
        return {"formula": formula, "data": found, **options}
    bundled = qb.datasets.load(data)
    return {"formula": bundled.formula, "data": bundled}


def fastest(function: Any, repeats: int) -> float:
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        function()
        times.append(time.perf_counter() - start)
    return min(times)


def ql(data: Any, repeats: int = 1) -> dict[str, Any]:
    qb.fit_ql(**problem({"size": 36}))  # loads the compiled loops
    arguments = problem(data)
    seconds = fastest(lambda: qb.fit_ql(**arguments), repeats)
    return {"seconds": seconds, "pymc": "pymc" in sys.modules}


def gpboost(data: Any, repeats: int = 1) -> dict[str, Any]:
    from gpboost import GPModel

    arguments = problem(data)
    y, x = arguments["formula"].split(" ~ ")
    frame = arguments["data"].to_dataframe().reset_index().dropna()
    X, xy = np.column_stack([np.ones(len(frame)), frame[x]]), frame[["col", "row"]].to_numpy(float)
    options = {
        "cov_function": "exponential",
        "gp_approx": "vecchia",
        "likelihood": "bernoulli_logit",
    }
    return {
        "seconds": fastest(
            lambda: GPModel(gp_coords=xy, **options).fit(frame[y].to_numpy(float), X), repeats
        )
    }


def bayes(data: Any) -> dict[str, Any]:
    arguments, start = problem(data), time.perf_counter()
    fit = qb.fit_bayes(**arguments, seed=1, progress=False)
    seconds, checks = time.perf_counter() - start, fit.check()
    table = pd.concat([fit.summary("conditional"), fit.correlation_summary()])
    return {
        "seconds": seconds,
        "ess": table["ess_bulk"].min(),
        "r_hat": table["r_hat"].max(),
        "slope": fit.summary("conditional").iloc[-1][["mean", "sd"]].tolist(),
        "error": fit.core.field_error,
        "failed": list(checks.index[~checks["passed"]]),
    }


def latent_gp() -> dict[str, Any]:
    """Lansing by pm.gp.Latent with our priors and sampler. Warm-up and compiling are not timed."""
    import arviz_stats
    import nutpie
    import pymc as pm

    from qlbayes.bayes.priors import make_priors
    from qlbayes.model.description import Model

    design = make_design(**problem("lansing"), coords=None, roles=Roles())
    priors = make_priors(Model(design, qb.Exponential(nugget=0)), None)
    with pm.Model() as model:
        names = priors.coefficients | priors.parameters
        level, slope, sd, reach = (prior.to_pymc(name) for name, prior in names.items())
        gp = pm.gp.Latent(cov_func=pm.gp.cov.Matern12(2, ls=reach))
        field = sd * gp.prior("field", design.sites.xy)[design.site]
        x = design.X[:, 1] - design.centre[1]
        pm.Bernoulli("y", logit_p=level + slope * x + field, observed=design.y)
    compiled, start = nutpie.compile_pymc_model(model, var_names=list(names)), time.perf_counter()
    trace = nutpie.sample(
        compiled, draws=300, tune=200, chains=2, seed=1, target_accept=0.9, progress_bar=False
    )
    seconds, trace = time.perf_counter() - start, as_tree(trace)
    kept, warm_up = (
        float(trace[group]["n_steps"].sum()) for group in ("sample_stats", "warmup_sample_stats")
    )
    ess, slopes = arviz_stats.ess(trace, var_names=list(names)), trace["posterior"]["hickory"]
    return {
        "seconds": seconds * kept / (kept + warm_up),
        "ess": min(float(values) for values in ess.data_vars.values()),
        "slope": [float(slopes.mean()), float(slopes.std())],
    }


def workers(count: int) -> dict[str, Any]:
    from distributed import Client

    options = {"size": 24, "methods": ["ql"], "seed": 1, "progress": False}
    local = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with Client(n_workers=count, **local) as client:
        qb.study(replicates=8, client=client, **options)  # the workers import the package
        return {"seconds": fastest(lambda: qb.study(replicates=120, client=client, **options), 1)}


if __name__ == "__main__":
    warnings.simplefilter("ignore", qb.FitWarning)
    name, arguments = json.loads(sys.argv[1])
    result = globals()[name](*arguments)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (
        1 if sys.platform == "darwin" else 1024
    )
    print(json.dumps(result | {"gb": peak / 1e9}))
