"""Simulation-based calibration (Talts et al. 2018): python benchmarks/sbc.py

Parameters are drawn from the priors, and maps from the exact field. If the fit is right, the
rank of each true value among its posterior draws is uniform.
"""

import warnings

import joblib
import matplotlib.pyplot as plt
import numpy as np
import preliz as pz
from common import PICTURES, publish
from scipy import special, stats

import qlbayes as qb
from qlbayes.plots import style

REPLICATES, BINS = 300, 10
FIELDS = {
    "lattice": {"size": 12},
    "scattered": {"size": 10, "scattered": True, "trials": (1, 10)},
}


def ranks(field: str, replicate: int) -> dict[str, float]:
    """Empty if the map is all one outcome; leaving those out does not bias the ranks."""
    warnings.simplefilter("ignore", qb.FitWarning)
    rng = np.random.default_rng([replicate, len(field)])
    priors = {"x": pz.Normal(0, 1), "field_sd": pz.HalfNormal(2), "range": pz.LogNormal(1, 0.6)}
    priors |= {"Intercept": pz.Normal(0, 1)} | (
        {"nugget": pz.Beta(1, 3)} if field == "scattered" else {}
    )
    true = {name: float(prior.ppf(rng.random())) for name, prior in priors.items()}
    data = qb.simulate(
        **FIELDS[field],
        correlation=qb.Exponential(range=true["range"], nugget=true.get("nugget", 0)),
        field_sd=true["field_sd"],
        intercept=true["Intercept"],
        effect=true["x"],
        seed=int(rng.integers(2**32)),
    )
    trials = "n" if "n" in data else None
    run = {"chains": 1, "tune": 300, "draws": 693, "field_draws": 99, "seed": replicate}
    try:
        fit = qb.fit_bayes("y ~ x", data, trials=trials, priors=priors, progress=False, **run)
    except qb.DataError:
        return {}
    field_draws = fit.idata["field"]["field"][0]
    kept = fit.idata["posterior"].to_dataset().sel(chain=0, draw=field_draws["draw"])
    draws = {name: kept[name] if name in kept else kept["beta"].sel(term=name) for name in true}
    draws["marginal x"], true["marginal x"] = (
        kept["beta_marginal"].sel(term="x"),
        data.marginal_effect,
    )
    row = int(fit.idata["constant_data"]["obs"][0])  # the first site
    p, x = (data[name].values.ravel()[row] for name in ("probability", "x"))
    draws["field"], true["field"] = (
        field_draws[:, 0],
        special.logit(p) - true["Intercept"] - true["x"] * x,
    )
    return {name: int((draws[name] < true[name]).sum()) for name in true}


@style.styled
def plot(counts: dict[str, np.ndarray]) -> plt.Figure:
    figure, axes = style.panels(len(counts), 2.1, 1.7, most=5)
    for ax, (name, count) in zip(axes, counts.items()):
        ax.stairs(count, np.linspace(0, 100, BINS + 1), fill=True, color=style.BLUE)
        ax.axhspan(*stats.binom.interval(0.99, count.sum(), 1 / BINS), color="0.5", alpha=0.3, lw=0)
        ax.set(title=name, xlabel="rank", ylabel="count")
    return figure


def main() -> None:
    counts, rows = {}, []
    for field in FIELDS:
        tasks = (joblib.delayed(ranks)(field, k) for k in range(REPLICATES))
        found = [result for result in joblib.Parallel(-1)(tasks) if result]
        rows.append({"sites": field, "fits": len(found)})
        for name in found[0]:
            count = np.bincount([result[name] * BINS // 100 for result in found], minlength=BINS)
            counts[f"{field}: {name}"], rows[-1][name] = (
                count,
                f"{stats.chisquare(count).pvalue:.2f}",
            )
    plot(counts).savefig(PICTURES / "sbc.png", dpi=100)
    publish("sbc", rows)


if __name__ == "__main__":
    main()
