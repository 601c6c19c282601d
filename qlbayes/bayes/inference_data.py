"""Draws to the DataTree that ArviZ reads."""

import numpy as np
import xarray as xr
from scipy import special

from qlbayes.bayes.distributions import logpdf, quantiles
from qlbayes.bayes.priors import Priors
from qlbayes.bayes.settings import Settings
from qlbayes.model.design import Design
from qlbayes.model.marginal import marginalise

SAMPLE = ("chain", "draw")
STATISTICS = ("diverging", "energy", "logp", "depth", "n_steps", "step_size", "mean_tree_accept")


def assemble(
    design: Design,
    priors: Priors,
    settings: Settings,
    draws: dict[str, np.ndarray],
    statistics: xr.Dataset,
) -> xr.DataTree:
    """Groups with a value for each row or site hold only the kept draws, under their numbers."""
    rng = np.random.default_rng([settings.seed, 1])
    field, beta = draws.pop("field", None), draws.pop("beta")
    coords = {"chain": np.arange(settings.chains), "draw": np.arange(settings.draws)}
    by_term = coords | {"term": design.terms}
    sd = draws["field_sd"].ravel() if priors.field else np.zeros(beta[..., 0].size)
    marginal = marginalise(design, beta.reshape(len(sd), -1), sd).reshape(beta.shape)
    posterior = xr.Dataset(
        {"beta": ((*SAMPLE, "term"), beta), "beta_marginal": ((*SAMPLE, "term"), marginal)}, by_term
    )
    for name, values in draws.items():
        vector = name == "beta_z"
        posterior[name] = (*SAMPLE, *["beta_z_dim"] * vector), values if vector else values[..., 0]

    stated = beta.copy()
    if priors.centred:
        stated[..., design.intercept] += beta @ design.centre
    densities = [
        logpdf(prior, stated[..., k]) for k, prior in enumerate(priors.coefficients.values())
    ]
    log_prior = xr.Dataset({"beta": ((*SAMPLE, "term"), np.stack(densities, -1))}, by_term)
    for name, prior in priors.field.items():
        log_prior[name] = SAMPLE, logpdf(prior, draws[name][..., 0])

    kept = {"chain": coords["chain"], "draw": settings.kept}
    shape, n, y = (settings.chains, len(settings.kept), design.n_obs), design.trials, design.y
    likelihood, replicates = np.empty(shape, np.float32), np.empty(shape, np.int32)
    choose = special.gammaln(n + 1) - special.gammaln(y + 1) - special.gammaln(n - y + 1)
    for chain, k in np.ndindex(shape[:2]):
        eta = design.X @ beta[chain, settings.kept[k]] + design.offset
        eta += 0 if field is None else field[chain, k, design.site]
        likelihood[chain, k] = choose + y * eta - n * np.logaddexp(0, eta)
        replicates[chain, k] = rng.binomial(n.astype(int), special.expit(eta))
    by_row = kept | {"obs": design.rows}
    location = design.source.points[design.rows, : len(design.source.coords)]
    groups = {
        "posterior": posterior,
        "sample_stats": xr.Dataset({s: (SAMPLE, statistics[s].values) for s in STATISTICS}, coords),
        "prior": prior_draws(design, priors, 2000, rng),
        "log_prior": log_prior,
        "log_likelihood": xr.Dataset({"y": ((*SAMPLE, "obs"), likelihood)}, by_row),
        "posterior_predictive": xr.Dataset({"y": ((*SAMPLE, "obs"), replicates)}, by_row),
        "observed_data": xr.Dataset({"y": ("obs", y.astype(int))}, {"obs": design.rows}),
        "constant_data": xr.Dataset(
            {
                "location": (("obs", "axis"), location),
                "site": ("obs", design.site),
                "trials": ("obs", n),
            },
            {"obs": design.rows, "axis": list(design.source.coords)},
        ),
    }
    if field is not None:
        sites = kept | {"site": np.arange(len(design.sites))}
        groups["field"] = xr.Dataset({"field": ((*SAMPLE, "site"), field)}, sites)
    return xr.DataTree.from_dict(groups)


def prior_draws(design: Design, priors: Priors, count: int, rng: np.random.Generator) -> xr.Dataset:
    """One chain of independent draws of the coefficients and the field's parameters."""
    beta = np.column_stack([quantiles(p, rng.random(count)) for p in priors.coefficients.values()])
    if priors.centred:
        beta[:, design.intercept] -= beta @ design.centre
    result = xr.Dataset(
        {"beta": ((*SAMPLE, "term"), beta[None])},
        {"chain": [0], "draw": np.arange(count), "term": design.terms},
    )
    return result.assign(
        {k: (SAMPLE, quantiles(p, rng.random(count))[None]) for k, p in priors.field.items()}
    )
