"""Simulation-based calibration (Talts et al. 2018).

    python benchmarks/sbc.py [--ep] [replicates [survey ...]]

Unknowns are drawn from their priors, and outcomes from the exact, dense model, which is written
out here. If the sampler is right, the rank of each true value among its posterior draws is
uniform. Each replicate is saved as it ends, and a new run goes on from there.
"""

import json
import sys
from dataclasses import dataclass, field, replace
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import preliz as pz
from common import CHECKPOINTS, PICTURES, publish
from scipy import special, stats
from scipy.sparse.csgraph import connected_components, laplacian

import qlbayes as qb
from qlbayes.bayes.checks import approximation_check
from qlbayes.bayes.distributions import quantiles
from qlbayes.bayes.priors import make_priors
from qlbayes.bayes.sampling import sampling
from qlbayes.bayes.settings import Settings
from qlbayes.model.design import Roles, make_design
from qlbayes.model.model import Model
from qlbayes.plots import style
from qlbayes.running import one_thread

REPLICATES = 600
RANKED = 99  # draws, so that there are 100 ranks
THINNING = 4
BINS = 5
PRIORS = {"Intercept": pz.Normal(0, 1), "x": pz.Normal(0, 1)}  # all others are the defaults
INVERSE_LINKS = {
    "logit": special.expit,
    "probit": special.ndtr,
    "cloglog": stats.gumbel_l.cdf,
    "log": np.exp,
    "identity": np.array,
}
METHOD = "ep" if "--ep" in sys.argv else "nuts"
SAVED = CHECKPOINTS / ("sbc-ep.jsonl" if METHOD == "ep" else "sbc.jsonl")


@dataclass(frozen=True)
class Survey:
    side: int
    scattered: bool = False
    most_trials: int = 1
    years: tuple[int, ...] = ()
    new_sites: bool = False  # each site is then visited in only one of the years
    formula: str = "y ~ x"
    correlation: Any = field(default_factory=qb.Exponential)
    family: str = "binomial"
    link: str | None = None


def districts(side: int) -> Any:
    """A lattice cut into two components and an island."""
    cell = np.arange(side * side).reshape(side, side)
    pairs = [*zip(cell[:, :-1].flat, cell[:, 1:].flat), *zip(cell[:-1].flat, cell[1:].flat)]
    pairs = [(a, b) for a, b in pairs if a > 0 and (a < 2 * side) == (b < 2 * side)]
    names = [(f"d{a:02}", f"d{b:02}") for a, b in pairs]
    return qb.BYM2(pd.DataFrame([*names, ("d00", None)]), area="district")


YEARS = (1, 2, 4, 5, 6)
SURVEYS = {
    "lattice": Survey(12),
    "scattered, trials": Survey(9, scattered=True, most_trials=10),
    "probit": Survey(9, link="probit"),
    "cloglog": Survey(9, most_trials=4, link="cloglog"),
    "Poisson": Survey(9, family="poisson"),
    "crossed intercepts": Survey(
        9, formula="y ~ x + (1|block) + (1|observer)", correlation=qb.Independent()
    ),
    "field and blocks": Survey(9, most_trials=3, formula="y ~ x + (1|block)"),
    "time, same sites": Survey(4, most_trials=6, years=YEARS),
    "time, new sites": Survey(9, scattered=True, years=YEARS, new_sites=True, family="poisson"),
    "large lattice": Survey(32),  # which the sampler integrates in another way
    "angle": Survey(5, most_trials=30, correlation=qb.Exponential(range=(None, None), angle=None)),
    "negative binomial": Survey(8, family="negative-binomial"),
    "Gaussian": Survey(8, family="gaussian"),
    "random slopes": Survey(
        9, most_trials=6, formula="y ~ x + (1 + x|block)", correlation=qb.Independent()
    ),
    "smooth": Survey(7, most_trials=6, formula="y ~ x + s(z, k=5)"),
    "areas": Survey(7, correlation=districts(7), family="poisson"),
    "areas over time": Survey(4, most_trials=6, years=YEARS, correlation=districts(4)),
}


def blank_model(survey: Survey, rng: np.random.Generator) -> Model:
    """The survey's rows, with outcomes that are yet to be drawn."""
    col, row = np.indices((survey.side, survey.side)).reshape(2, -1)
    if survey.scattered:
        col, row = survey.side * rng.random((2, len(col)))
    frame = pd.DataFrame({"col": col, "row": row, "block": col // 3 * survey.side + row // 3})
    frame["district"] = [f"d{k:02}" for k in range(len(frame))]
    if survey.new_sites:
        frame["year"] = np.resize(survey.years, len(frame))
    elif survey.years:
        frame = frame.merge(pd.Series(survey.years, name="year"), how="cross")
    frame["observer"] = rng.permutation(len(frame)) % 6
    frame["x"] = np.sin(frame["col"] / 2) + rng.normal(size=len(frame)) / 2
    frame["n"] = rng.integers(1, survey.most_trials + 1, len(frame))
    frame["y"] = rng.permutation(len(frame)) % (3 if survey.family == "gaussian" else 2)
    frame["z"] = np.cos(np.arange(len(frame)))
    coords = None if isinstance(survey.correlation, qb.BYM2) else ("col", "row")
    roles = Roles(
        trials="n" if survey.most_trials > 1 else None,
        time="year" if survey.years else None,
        family=survey.family,
        link=survey.link,
    ).under(survey.correlation, frame, coords)
    return Model(make_design(survey.formula, frame, coords, roles), survey.correlation)


def scaled_icar(adjacency: np.ndarray) -> np.ndarray:
    """The covariance of the areas: each component's pseudo-inverse, scaled; 1 for an island."""
    covariance = np.eye(len(adjacency))
    component = connected_components(adjacency)[1]
    for one in np.flatnonzero(np.bincount(component) > 1):
        block = np.ix_(component == one, component == one)
        inverse = np.linalg.pinv(laplacian(adjacency[block]), rcond=1e-10)
        covariance[block] = inverse / stats.gmean(inverse.diagonal())
    return covariance


def draw_field(model: Model, true: dict[str, float], rng: np.random.Generator) -> np.ndarray:
    """By visit, under the exponential correlation or the scaled ICAR of docs/models.md."""
    visits = model.design.visits
    steps = np.abs(np.subtract.outer(visits.steps[visits.time], visits.steps[visits.time]))
    lasting = true.get("lasting", 1)
    over_time = lasting + (1 - lasting) * true.get("carryover", 0.0) ** steps
    if (graph := visits.sites.graph) is not None:
        area = visits.sites.area[visits.site]
        in_space = scaled_icar(graph.adjacency.toarray() * 1.0)[np.ix_(area, area)]
        return rng.multivariate_normal(np.zeros(len(area)), in_space * over_time, method="eigh")
    places = visits.sites.xy[visits.site] @ [1, 1j]
    lags = np.subtract.outer(places, places) * np.exp(-1j * np.radians(true.get("angle", 0)))
    ranges = [true[name] for name in model.field.range_names]
    in_space = np.exp(-np.hypot(lags.real / ranges[0], lags.imag / ranges[-1]))
    return np.linalg.cholesky(in_space * over_time) @ rng.normal(size=len(visits))


def draw_term(model: Model, term: Any, true: dict[str, float], rng: Any) -> np.ndarray:
    """By level and column. A term with two columns has one correlation."""
    variances = model.latent_variances(true)
    if term is model.field:
        return np.sqrt(variances[term.name]) * draw_field(model, true, rng)[:, None]
    z = rng.normal(size=(term.count, term.Z.width))
    for parameter in term.parameters:
        z[:, 1] = true[parameter.name] * z[:, 0] + np.sqrt(1 - true[parameter.name] ** 2) * z[:, 1]
    return z * np.sqrt([variances[name] for name in term.components])


def draw_outcomes(model: Model, eta: np.ndarray, true: dict[str, float], rng: Any) -> np.ndarray:
    mean = INVERSE_LINKS[model.family.link](eta)
    if "sigma" in true:
        return rng.normal(mean, true["sigma"])
    if "shape" in true:
        mean = rng.gamma(true["shape"], mean / true["shape"])
    if model.family.takes_trials:
        return rng.binomial(model.design.trials.astype(int), mean)
    return rng.poisson(mean)


def without_labels(values: dict[str, Any]) -> dict[str, Any]:
    """An angle and two ranges, restated so that it does not matter which range is first."""
    if "angle" not in values:
        return values
    values = dict(values)
    along, across = values.pop("range[along]"), values.pop("range[across]")
    direction = np.log(along / across) * np.exp(2j * np.radians(values.pop("angle")))
    return values | {
        "mean range": np.sqrt(along * across),
        "stretch at 0°": direction.real,
        "stretch at 45°": direction.imag,
    }


def replicate(name: str, number: int) -> dict[str, Any]:
    """The ranks of one replicate, and how many of its draws diverged."""
    rng = np.random.default_rng([number, *name.encode()])
    model = blank_model(SURVEYS[name], rng)
    design = model.design
    priors = make_priors(model, PRIORS)
    everything = priors.coefficients | priors.parameters
    true = {key: float(quantiles(prior, rng.random())) for key, prior in everything.items()}

    for smooth in model.smooths:
        true |= {design.terms[k]: rng.normal(0, true[smooth.sd.name]) for k in smooth.columns}
    beta = np.linalg.solve(priors.to_stated(design), [true[term] for term in design.terms])
    true |= dict(zip(design.terms, beta))
    latent = {term: draw_term(model, term, true, rng) for term in model.terms}
    eta = design.X @ beta + sum(term.Z.times(values) for term, values in latent.items())
    y = draw_outcomes(model, eta, true, rng)
    if design.family.all_at_one_end(y, design.trials):
        return {}  # such data are refused; a rule that sees only the data cannot bias the ranks

    model = Model(replace(design, y=y.astype(float)), model.correlation)
    settings = Settings(RANKED * THINNING, 150, 1, number, target_accept=0.9, field_draws=RANKED)
    if METHOD == "ep":  # its latent terms are drawn in sets, whose number grows with those kept
        settings = replace(settings, method="ep", field_draws=settings.draws)
    sampled = sampling(model, priors, settings, progress=False, cores=1)(settings)
    kept = settings.kept[:RANKED]
    beta = sampled.beta[0, kept]
    draws = dict(zip(design.terms, beta.T))
    draws |= {key: values[0, kept] for key, values in sampled.parameters.items()}
    fitted = beta @ design.X.T
    for term, values in latent.items():
        posterior = sampled.field if term.name == "field" else sampled.effects[term.name]
        posterior = posterior[0, :RANKED].reshape(RANKED, *values.shape)
        fitted += term.Z.times(posterior)
        draws[f"first {term.name}"] = posterior[:, 0, -1]
        true[f"first {term.name}"] = values[0, -1]
    # A sampler that ignored the data would pass on all but this (Modrák et al. 2023).
    family = design.family.at({name: values[:, None] for name, values in draws.items()})
    draws["log likelihood"] = family.log_density(y, design.trials, fitted).sum(axis=1)
    true["log likelihood"] = design.family.at(true).log_density(y, design.trials, eta).sum()
    draws = without_labels(draws)
    ranks = {key: int((draws[key] < value).sum()) for key, value in without_labels(true).items()}
    if sampled.statistics is None:
        return {
            "ranks": ranks,
            "failed": not approximation_check(sampled.approximation.attrs).passed,
        }
    return {"ranks": ranks, "diverged": int(sampled.statistics["diverging"].sum())}


def run(replicates: int, names: list[str]) -> list[dict[str, Any]]:
    """Every survey's replicates, in turn, so that an early end leaves them even."""
    SAVED.parent.mkdir(exist_ok=True)
    SAVED.touch()
    records = [json.loads(line) for line in SAVED.read_text().splitlines()]
    done = {(record["survey"], record["number"]) for record in records}
    for number in range(replicates):
        for name in names:
            if (name, number) not in done:
                records.append({"survey": name, "number": number, **replicate(name, number)})
                with SAVED.open("a") as file:
                    print(json.dumps(records[-1]), file=file)
    return [record for record in records if "ranks" in record]


def histogram(ranks: pd.Series) -> np.ndarray:
    return np.bincount(ranks * BINS // (RANKED + 1), minlength=BINS)


@style.styled
def plot(counts: dict[str, np.ndarray]) -> plt.Figure:
    figure, axes = plt.subplots(3, -(-len(counts) // 3), figsize=(10, 6.3), layout="constrained")
    for ax in axes.flat[len(counts) :]:
        ax.remove()
    for ax, (title, count) in zip(axes.flat, counts.items()):
        ax.stairs(count, np.linspace(0, RANKED + 1, BINS + 1), fill=True, color=style.BLUE)
        ax.axhspan(*stats.binom.interval(0.99, count.sum(), 1 / BINS), color="0.5", alpha=0.3, lw=0)
        ax.set(title=title, xlabel="rank", ylabel="count")
    return figure


def main(replicates: int, names: list[str]) -> None:
    with one_thread():
        records = run(replicates, names)
    trouble = "fail `approximation`" if METHOD == "ep" else "with a divergence"
    rows = []
    least_uniform = {}
    for name in SURVEYS:
        fits = [record for record in records if record["survey"] == name]
        if not fits:
            continue
        ranks = pd.DataFrame([fit["ranks"] for fit in fits])
        p = pd.Series({key: stats.chisquare(histogram(ranks[key])).pvalue for key in ranks})
        least_uniform[f"{name}:\n{p.idxmin()}"] = histogram(ranks[p.idxmin()])
        rows.append(
            {
                "survey": name,
                "fits": len(fits),
                trouble: sum(bool(fit.get("diverged") or fit.get("failed")) for fit in fits),
                "quantities": len(p),
                "p for x": f"{p['x']:.2f}",
                "least uniform": p.idxmin(),
                "its p": f"{p.min():.3f}",
                "times the quantities": f"{min(p.min() * len(p), 1):.2f}",
            }
        )
    if METHOD == "nuts":
        plot(least_uniform).savefig(PICTURES / "sbc.png", dpi=100)
    publish("ep sbc" if METHOD == "ep" else "sbc", rows)


if __name__ == "__main__":
    replicates, *names = [word for word in sys.argv[1:] if word != "--ep"] or [str(REPLICATES)]
    main(int(replicates), names or list(SURVEYS))
