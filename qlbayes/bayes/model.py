"""The PyMC model: logit p = X beta + offset + a Gaussian field.

Every array is a shared variable, so one compiled function serves all data of the same form.
"""

import json
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from qlbayes.bayes.distributions import quantiles, to_dict, to_pymc
from qlbayes.bayes.field import Field, refuse_large_table
from qlbayes.bayes.ops import constant, linear
from qlbayes.bayes.pilot import Pilot, find_pilot
from qlbayes.bayes.priors import Priors
from qlbayes.bayes.table import RangeGrid
from qlbayes.model.design import Design
from qlbayes.spatial.correlation import Correlation

_SWAPPABLE = {"Normal": ("mu", "sigma"), "LogNormal": ("mu", "sigma"), "HalfNormal": ("sigma",)}


@dataclass(frozen=True)
class Built:
    """A model, with what the sampler needs to know of it."""

    model: pm.Model
    field: Field | None
    form: str  # models of one form have the same graph
    sizes: dict[str, int]  # of the free variables: the parameters, then the latent values
    centre: np.ndarray  # NUTS sees the unconstrained parameters as centre + root @ u
    root: np.ndarray
    likelihood: list[Any]  # the model's likelihood, as the arguments of `loops.likelihood`


def build_model(design: Design, correlation: Correlation, priors: Priors) -> Built:
    centred = design.X - design.centre
    size = np.sqrt(design.trials @ centred**2 / design.trials.sum())
    grid, spatial = RangeGrid(design.sites, correlation, priors), correlation.nugget != 1
    if spatial and design.sites.lattice is None:  # each site will have a stencil of its own
        refuse_large_table(grid, len(design.sites))
    pilot = find_pilot(design, centred / size, correlation, priors)
    field = Field(design.sites, grid, pilot) if spatial else None

    # Maps from the coefficients that have priors (defaults first) to beta, and to the scaled.
    own = [design.terms.index(term) for term in priors.own_terms]
    default = [k for k in range(len(design.terms)) if k not in own]
    to_beta, forward = np.eye(len(design.terms)), np.diag(size)
    if design.intercept is not None:
        forward[design.intercept] += design.centre
        to_beta[design.intercept] -= design.centre * priors.centred
    to_beta = to_beta[:, default + own]
    to_scaled = forward @ to_beta

    coords = {"term": design.terms, "obs": design.rows, "site": np.arange(len(design.sites))}
    with pm.Model(coords=coords) as model:
        values = {name: _variable(name, prior) for name, prior in priors.field.items()}
        growth = _growth(design, pilot, values, priors)
        coefficients = _coefficients(design, priors, default, own, growth)
        pm.Deterministic("beta", linear("to_beta", to_beta, coefficients), dims="term")
        scaled = linear("to_scaled", to_scaled, coefficients)
        effect = constant("no_field", np.zeros(len(design.sites)))
        if priors.field:
            sd, nugget = (
                values["field_sd"] / growth,
                values.get("nugget", correlation.nugget or 0.0),
            )
            beta, total = scaled / growth, 0.0
            if field is not None:
                ranges = [values[name] for name in priors.ranges]
                total = field.build(ranges, sd * (1 - nugget) ** 0.5, sd**2 * nugget, beta)
            if correlation.nugget != 0:
                total = total + _site_effects(pilot, sd * nugget**0.5, beta, total)
            effect = pm.Deterministic("field", growth * total, dims="site")
        likelihood = _observe(design, centred / size, scaled, effect)

    sizes = {"beta_z": len(default), **{f"beta_{k}": 1 for k in own}, **dict.fromkeys(values, 1)}
    sizes |= {"field_z": field.size if field else 0, "nugget_z": len(design.sites)}
    stated = [priors.coefficients[design.terms[k]] for k in default + own]
    chosen = [*stated[len(default) :], *priors.field.values()]
    given = [type(p).__name__ if type(p).__name__ in _SWAPPABLE else to_dict(p) for p in chosen]
    sizes = {name: count for name, count in sizes.items() if name in model.named_vars}
    form = [list(sizes), given, correlation.nugget]
    centre, root = _whitening(pilot, np.linalg.inv(to_scaled), stated, priors)
    return Built(model, field, json.dumps(form), sizes, centre, root, likelihood)


def _observe(design: Design, X: np.ndarray, beta: Any, field: Any) -> list[Any]:
    columns, offset = constant("X", X.T), constant("offset", design.offset)
    site = constant("row_site", design.site.astype(np.uint32))
    y = constant("y_observed", design.y.astype(np.int64))
    trials = constant("trials", design.trials.astype(np.int64))
    eta = beta @ columns + offset + field[site]
    if design.trials.max() == 1:
        pm.Bernoulli("y", logit_p=eta, observed=y, dims="obs")
    else:
        pm.Binomial("y", n=trials, logit_p=eta, observed=y, dims="obs")
    return [beta, field, columns, offset, site, y, trials]


def _variable(name: str, prior: Any) -> Any:
    """The prior as a PyMC variable. The common families take their parameters as data."""
    if (family := type(prior).__name__) in _SWAPPABLE:
        values = [float(getattr(prior, key)) for key in _SWAPPABLE[family]]
        shared = constant(f"prior_{name}", np.array(values))
        return getattr(pm, family)(name, **{k: shared[i] for i, k in enumerate(_SWAPPABLE[family])})
    return to_pymc(prior, name)


def _growth(design: Design, pilot: Pilot, values: dict[str, Any], priors: Priors) -> Any:
    """How much the whole linear predictor stretches, relative to the pilot.

    With 0/1 data a rougher field lets every effect grow at little cost in likelihood. Sampling
    the effects divided by this factor removes that ridge. It does not change the model.
    """
    if not values:
        return 1.0
    weight = 0.15 * np.mean(1 / design.site_trials)
    at_pilot = np.array([weight * pilot.sd**2, pilot.sd, *(pilot.values[r] for r in priors.ranges)])
    known = constant("pilot_values", at_pilot)
    roughness = (values["field_sd"] / known[1]) ** 2
    for k, name in enumerate(priors.ranges):
        roughness *= (known[2 + k] / values[name]) ** (0.5 / len(priors.ranges))
    return pt.sqrt((1 + known[0] * roughness) / (1 + known[0]))


def _coefficients(
    design: Design, priors: Priors, default: list[int], own: list[int], growth: Any
) -> Any:
    chosen = [priors.coefficients[term] for term in design.terms]
    parts = [_variable(f"beta_{k}", chosen[k])[None] for k in own]
    if default:
        normal = np.array([chosen[k].params for k in default], dtype=float).T
        mean, sd = constant("prior_mean", normal[0]), constant("prior_sd", normal[1])
        parts.insert(0, growth * pm.Normal("beta_z", mean / growth, sd / growth))
    return pt.concatenate(parts)


def _site_effects(pilot: Pilot, sd: Any, beta: Any, field: Any) -> Any:
    """Independent Normal(0, sd) effects, centred and scaled by their approximate posterior."""
    precision = constant("site_precision", pilot.precision)
    left = linear("site_residual", -pilot.columns, beta, pilot.value)
    spread = pt.sqrt(1 + sd**2 * precision)
    shift = sd * precision * (left - field) / spread
    return sd * (pm.Normal("nugget_z", -shift, spread, dims="site") + shift) / spread


def _whitening(
    pilot: Pilot, back: np.ndarray, stated: list[Any], priors: Priors
) -> tuple[np.ndarray, np.ndarray]:
    """The pilot's guess at the mean and Cholesky factor of the unconstrained parameters."""
    count, everything = len(stated), [*stated, *priors.field.values()]
    guess = [*(back @ pilot.beta), *(pilot.values[name] for name in priors.field)]
    centre, covariance = np.array(guess), np.eye(len(guess)) * 0.3**2
    covariance[:count, :count] = back @ pilot.covariance @ back.T
    for k, prior in enumerate(everything):
        low, high = (float(end) for end in prior.support)
        if np.isfinite([low, high]).any():  # PyMC takes logs of the distance to each bound
            value = np.clip(guess[k], *quantiles(prior, [0.001, 0.999]))
            above, below = (np.log(d) if np.isfinite(d) else 0 for d in (value - low, high - value))
            centre[k] = above - below if np.isfinite(low) else below
            covariance[k], covariance[:, k], covariance[k, k] = 0, 0, 0.3**2
    scale = np.sqrt(np.diag(covariance))
    return centre, scale[:, None] * np.linalg.cholesky(covariance / np.outer(scale, scale))
