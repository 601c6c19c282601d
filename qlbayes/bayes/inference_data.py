"""The record of a run, which is what is saved, and the views of it that ArviZ and PyMC read.

The coefficients and parameters are recorded at every draw. Whatever has a value for each row,
site or level is recorded only at the kept draws, so memory does not grow as draws times cells.
"""

from importlib import metadata
from typing import Any

import numpy as np
import xarray as xr

from qlbayes._version import __version__
from qlbayes.bayes.distributions import logpdf, quantiles
from qlbayes.bayes.draws import (
    CENTRED,
    SAMPLE,
    Draws,
    centred_dimension,
    column_dimension,
    curves_name,
    effect_name,
    field_dimension,
    level_dimension,
    plain_name,
)
from qlbayes.bayes.priors import Priors
from qlbayes.bayes.sampled import Sampled
from qlbayes.bayes.settings import Settings
from qlbayes.model.design import Design
from qlbayes.model.model import Model

Record = dict[str, xr.Dataset]  # by ArviZ's name for the group

PRIOR_DRAWS = 2000  # enough for a smooth histogram beside the posterior


def assemble(model: Model, priors: Priors, settings: Settings, sampled: Sampled) -> Record:
    """The record of a run, from what the sampler gives."""
    rng = np.random.default_rng([settings.seed, 1])
    posterior = _posterior(model, sampled)
    latent = _latent(model, settings, sampled)
    kept = Draws.of(model, posterior.isel(draw=settings.kept), latent)
    about = {
        "inference_library": sampled.sampler,
        "inference_library_version": sampled.sampler_version,
        "tuning_steps": settings.tune,
        "qlbayes_version": __version__,
    }
    shown = priors.around(sampled.parameters)
    record = {
        "posterior": posterior.assign_attrs(about),
        "prior": prior_draws(model, shown, PRIOR_DRAWS, rng),
        "log_prior": _log_prior(model.design, shown, posterior),
        **_by_row(kept, settings, rng),
        **_data(model.design),
    }
    if sampled.statistics is not None:
        statistics = {name: (SAMPLE, values.values) for name, values in sampled.statistics.items()}
        record["sample_stats"] = xr.Dataset(statistics, {k: posterior[k] for k in SAMPLE}, about)
    if sampled.approximation is not None:
        record["approximation"] = sampled.approximation
    return record | ({"field": latent} if latent.data_vars else {})


def prior_draws(model: Model, priors: Priors, count: int, rng: np.random.Generator) -> xr.Dataset:
    """One chain of independent draws of the coefficients and the parameters."""
    design = model.design
    stated = np.empty((len(design.terms), count))
    for k, prior in zip(priors.unpenalised, priors.coefficients.values()):
        stated[k] = quantiles(prior, rng.random(count))
    parameters = {name: quantiles(p, rng.random(count)) for name, p in priors.parameters.items()}
    for smooth in model.smooths:
        normals = rng.normal(size=(len(smooth.columns), count))
        stated[smooth.columns] = parameters[smooth.sd.name] * normals
    beta = np.linalg.solve(priors.to_stated(design), stated).T
    coords = {"chain": [0], "draw": np.arange(count), "term": design.terms}
    group = xr.Dataset({"beta": ((*SAMPLE, "term"), beta[None])}, coords)
    if priors.longer_range_first:
        shorter, longer = np.sort([parameters[name] for name in priors.ranges], axis=0)
        parameters |= dict(zip(priors.ranges, [longer, shorter]))
    for name, values in parameters.items():
        group[name] = SAMPLE, values[None]
    return group


def kept_tree(model: Model, priors: Priors, record: Record) -> xr.DataTree:
    """Every group at the kept draws, so that all line up, with the field in the posterior."""
    kept = record["log_likelihood"]["draw"].values
    chains = _chains(model, priors, record)
    groups = record | {name: group.isel(draw=kept) for name, group in chains.items()}
    groups.pop("approximation", None)
    if "sample_stats" in record:
        # A kept draw answers for those up to the next, so that thinning hides no divergence.
        diverging = np.logical_or.reduceat(record["sample_stats"]["diverging"].values, kept, axis=1)
        groups["sample_stats"] = groups["sample_stats"].assign(diverging=(SAMPLE, diverging))
    if "field" in record:
        in_field = effect_name(model.site_noise)  # so no variable of the model
        latent = record["field"].drop_vars(in_field, errors="ignore")
        groups["posterior"] = groups["posterior"].assign(latent.data_vars)
    return _tree(groups)


def whole_tree(model: Model, priors: Priors, record: Record) -> xr.DataTree:
    """Every draw of the coefficients and the parameters, and nothing that is thinned."""
    others = {name: record[name] for name in ("prior", "observed_data", "constant_data")}
    return _tree(_chains(model, priors, record) | others)


def for_installed_arviz(tree: xr.DataTree) -> Any:
    """The tree itself for ArviZ 1 and PyMC 6; an InferenceData for ArviZ 0.x and PyMC 5."""
    if int(metadata.version("arviz").split(".")[0]) >= 1:
        return tree
    import arviz

    groups = {name: node.to_dataset() for name, node in tree.children.items()}
    return arviz.InferenceData(attrs=tree.attrs, **groups)


def _chains(model: Model, priors: Priors, record: Record) -> Record:
    """The groups that have every draw. Older files also hold the sampler's own variables."""
    posterior = record["posterior"][["beta", "beta_marginal", *priors.parameters]]
    centred = posterior["beta"].values @ priors.to_stated(model.design).T
    dimension = centred_dimension(model)
    posterior = posterior.assign_coords({dimension: list(priors.coefficients)})
    posterior[CENTRED] = (*SAMPLE, dimension), centred[..., priors.unpenalised]
    for smooth in model.smooths:  # under the name that the PyMC model has for them
        dimension = f"curve[{smooth.name}]"
        posterior.coords[dimension] = np.arange(len(smooth.columns))
        posterior[curves_name(smooth)] = (*SAMPLE, dimension), centred[..., smooth.columns]
    others = {name: record[name] for name in ("sample_stats", "log_prior") if name in record}
    return {"posterior": posterior} | others


def _tree(groups: Record) -> xr.DataTree:
    tree = xr.DataTree(xr.Dataset(attrs=groups["posterior"].attrs))
    for name, group in groups.items():
        names = [str(variable) for variable in group.variables]
        tree[name] = group.rename({old: plain_name(old) for old in names if plain_name(old) != old})
    return tree


def _posterior(model: Model, sampled: Sampled) -> xr.Dataset:
    beta = sampled.beta
    chains, length, _ = beta.shape
    coords = {"chain": np.arange(chains), "draw": np.arange(length), "term": model.design.terms}
    posterior = xr.Dataset({"beta": ((*SAMPLE, "term"), beta)}, coords)
    for name, values in sampled.parameters.items():
        posterior[name] = SAMPLE, values
    marginal = Draws.of(model, posterior).marginal_beta()
    posterior["beta_marginal"] = (*SAMPLE, "term"), marginal.reshape(beta.shape)
    return posterior


def _latent(model: Model, settings: Settings, sampled: Sampled) -> xr.Dataset:
    """The field, with the noise of the sites added, and the effects."""
    latent = xr.Dataset(coords={"chain": np.arange(settings.chains), "draw": settings.kept})
    dimension = field_dimension(model)
    noise = sampled.effects.get(model.site_noise.name)
    field = noise if sampled.field is None else sampled.field
    if sampled.field is not None and noise is not None:
        field = sampled.field + noise[..., model.design.visits.site]
    if field is not None:
        latent.coords[dimension] = np.arange(field.shape[-1])
        latent["field"] = (*SAMPLE, dimension), field
    if dimension == "visit" and noise is not None:  # to predict a known site at a new time
        latent[effect_name(model.site_noise)] = (*SAMPLE, "site"), noise
    for effect in model.effects:
        coords = {level_dimension(effect): effect.levels}
        if effect.Z.width > 1:
            coords[column_dimension(effect)] = effect.column_components
        latent.coords.update(coords)
        latent[effect_name(effect)] = (*SAMPLE, *coords), sampled.effects[effect.name]
    return latent


def _log_prior(design: Design, priors: Priors, posterior: xr.Dataset) -> xr.Dataset:
    """Of the coefficients and the parameters: the priors that are a choice."""
    stated = posterior["beta"].values @ priors.to_stated(design).T
    densities = np.zeros(stated.shape)  # a penalised coefficient has no prior to choose
    for k, prior in zip(priors.unpenalised, priors.coefficients.values()):
        densities[..., k] = logpdf(prior, stated[..., k])
    log_prior = xr.Dataset({"beta": ((*SAMPLE, "term"), densities)}, posterior.coords)
    for name, prior in priors.parameters.items():
        log_prior[name] = SAMPLE, logpdf(prior, posterior[name].values)
    return log_prior


def _by_row(kept: Draws, settings: Settings, rng: np.random.Generator) -> Record:
    """Each row's log likelihood, and a replicate of its outcome, at the kept draws."""
    design = kept.model.design
    likelihood = np.empty((len(kept), design.n_obs), np.float32)
    replicates = np.empty((len(kept), design.n_obs), np.int32 if design.family.discrete else float)
    for some, family, eta in kept.batches():
        likelihood[some] = family.log_density(design.y, design.trials, eta)
        outcomes = family.draw(design.trials, eta, rng)
        if replicates.dtype == np.int32 and outcomes.max() > np.iinfo(np.int32).max:
            replicates = replicates.astype(np.int64)
        replicates[some] = outcomes
    coords = {"chain": np.arange(settings.chains), "draw": settings.kept, "obs": design.rows}
    shape = (settings.chains, len(settings.kept), design.n_obs)
    return {
        name: xr.Dataset({"y": ((*SAMPLE, "obs"), values.reshape(shape))}, coords)
        for name, values in [("log_likelihood", likelihood), ("posterior_predictive", replicates)]
    }


def observed(design: Design) -> np.ndarray:
    """The outcomes, as PyMC and ArviZ want them."""
    return design.y.astype(int) if design.family.discrete else design.y


def _data(design: Design) -> Record:
    axes = list(design.source.coords)
    constants = {
        "location": (("obs", "axis"), design.source.points[design.rows, : len(axes)]),
        "site": ("obs", design.site),
        "trials": ("obs", design.trials),
    }
    if design.visits.repeated:
        constants["visit"] = ("obs", design.visit)
    return {
        "observed_data": xr.Dataset({"y": ("obs", observed(design))}, {"obs": design.rows}),
        "constant_data": xr.Dataset(constants, {"obs": design.rows, "axis": axes}),
    }
