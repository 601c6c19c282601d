"""The model that users get as ``bayes.model``, written as docs/models.md states it.

    link(mean) = X beta + offset + field + effects

Every unknown is a variable under its own name, and the field has its exact, dense covariance.
The sampler works on an equivalent model in other coordinates; a test holds the two equal.
"""

import math
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.transforms import Interval, Transform

from qlbayes.bayes.distributions import quantiles, to_pymc
from qlbayes.bayes.draws import CENTRED, effect_name, field_dimension, level_dimension, plain_name
from qlbayes.bayes.priors import Priors
from qlbayes.model.model import Model
from qlbayes.model.terms.field import Field
from qlbayes.model.terms.term import RandomEffect
from qlbayes.spatial.correlation import Correlation, Independent, Matern, Spherical, ranges_of
from qlbayes.spatial.fields import JITTER

Symbols = dict[str, Any]  # PyMC's variables, by the name of the parameter


def readable_model(model: Model, priors: Priors) -> pm.Model:
    """The PyMC model of this description, under these priors."""
    design = model.design
    with pm.Model(coords={"term": design.terms, "obs": design.rows}) as pymc_model:
        to_beta = np.linalg.inv(priors.to_stated(design))  # it moves only the intercept
        beta = pm.Deterministic("beta", pt.dot(to_beta, _centred(priors)), dims="term")
        values = {name: to_pymc(p, plain_name(name)) for name, p in priors.parameters.items()}
        X = pm.Data("X", design.X, dims=("obs", "term"))
        eta = X @ beta + pm.Data("offset", design.offset, dims="obs")
        if not isinstance(model.correlation, Independent):
            eta += _field(model, values)
        for effect in model.effects:
            eta += _effect(effect, values[effect.sd.name])
        trials = None if design.trials.max() == 1 else design.trials.astype(int)
        design.family.observe(pm, eta, trials, observed=design.y.astype(int), dims="obs")
    return pymc_model


def _centred(priors: Priors) -> Any:
    """The coefficients as their priors are stated: a default intercept is centred."""
    stated = list(priors.coefficients.values())
    if all(type(prior).__name__ == "Normal" for prior in stated):
        mean = np.array([prior.mu for prior in stated], dtype=float)
        sd = np.array([prior.sigma for prior in stated], dtype=float)
        return pm.Normal(CENTRED, mean, sd, dims="term")

    def logp(values: Any, _: Any) -> Any:
        return sum(pm.logp(to_pymc(prior), values[..., k]) for k, prior in enumerate(stated))

    def random(_: Any, rng: np.random.Generator, size: tuple[int, ...] | None) -> np.ndarray:
        return np.stack([quantiles(prior, rng.random(size or ())) for prior in stated], axis=-1)

    medians = np.array([quantiles(prior, 0.5) for prior in stated])
    return pm.CustomDist(
        CENTRED,
        medians,  # its one parameter gives its length, and the sampler's starting point
        logp=logp,
        random=random,
        support_point=lambda beta, size, medians: medians,
        signature="(n)->(n)",
        class_name="Coefficients",
        default_transform=_WithinSupport(stated),
        dims="term",
    )


def _field(model: Model, values: Symbols) -> Any:
    """Add ``field``, which includes the noise of the sites, and return its value at each row.

    Its covariance is ``field_sd^2 * ((1 - nugget) * correlation + nugget * [same site])``.
    """
    design = model.design
    dimension = field_dimension(model)
    sd = values["field_sd"]
    if model.field is None:
        return _independent("field", sd, dimension, np.arange(len(design.sites)))[design.site]
    count = len(design.visits)
    pm.modelcontext(None).add_coord(dimension, np.arange(count))
    nugget = values["nugget"] if model.fixed_nugget is None else model.fixed_nugget
    same_site = _same(design.visits.site)
    correlation = (1 - nugget) * _correlation(model.field, values) + nugget * same_site
    covariance = sd**2 * (correlation + JITTER * pt.eye(count))
    field = pm.MvNormal(
        "field", np.zeros(count), covariance, dims=dimension, default_transform=_Whitened()
    )
    return field[design.visit]


def _effect(effect: RandomEffect, sd: Any) -> Any:
    """Add one normal value for each level, and return the value of each row."""
    name = plain_name(effect_name(effect))
    return _independent(name, sd, plain_name(level_dimension(effect)), effect.levels)[effect.codes]


def _independent(name: str, sd: Any, dimension: str, levels: Any) -> Any:
    """Add independent Normal(0, sd) values along a new dimension."""
    pm.modelcontext(None).add_coord(dimension, levels)
    return pm.Normal(name, 0, sd, dims=dimension, default_transform=_Scaled())


def _correlation(field: Field, values: Symbols) -> Any:
    """Between visits: ``k(s - s') * (lasting + (1 - lasting) * carryover ** |t - t'|)``."""
    visits = field.design.visits
    same_site = _same(visits.site)
    in_space = pt.where(same_site, 1, _shape(field.request, _distance(field, values)))
    in_space *= _same(visits.sites.group[visits.site])
    if not visits.repeated:
        return in_space
    fading = _same(visits.time)
    if "carryover" in values:
        fading = values["carryover"] ** pt.abs(_lags(visits.steps[visits.time]))
    return in_space * (values["lasting"] + (1 - values["lasting"]) * fading)


def _distance(field: Field, values: Symbols) -> Any:
    """Between visits, in ranges. At one place it is arbitrary: at 0 there is no gradient."""
    request = field.request
    visits = field.design.visits
    dx, dy = (_lags(coordinate) for coordinate in visits.sites.xy[visits.site].T)
    dx = pt.where(pt.eq(dx, 0) & pt.eq(dy, 0), 1.0, dx)
    stated = zip(field.range_names, ranges_of(request))
    ranges = [values[name] if fixed is None else np.float64(fixed) for name, fixed in stated]
    degrees = values["angle"] if request.angle is None else request.angle
    radians = degrees * np.float64(math.pi / 180)
    along = pt.abs(pt.cos(radians) * dx + pt.sin(radians) * dy) / ranges[0]
    across = pt.abs(pt.cos(radians) * dy - pt.sin(radians) * dx) / ranges[-1]
    if request.p == math.inf:
        return pt.maximum(along, across)
    return (along**request.p + across**request.p) ** np.float64(1 / request.p)


def _shape(request: Correlation, h: Any) -> Any:
    """The family's k(h), as in `spatial.shapes`."""
    if isinstance(request, Spherical):
        return pt.where(h < 1, 1 - 1.5 * h + 0.5 * h**3, 0)
    if not isinstance(request, Matern):
        return pt.exp(-h)
    nu = np.float64(request.nu)
    u = np.sqrt(2 * nu) * h
    polynomials = {0.5: 1, 1.5: 1 + u, 2.5: 1 + u + u**2 / 3}
    if nu in polynomials:
        return polynomials[nu] * pt.exp(-u)
    return 2 ** (1 - nu) / math.gamma(nu) * u**nu * pt.kv(nu, u)


def _lags(values: np.ndarray) -> Any:
    """All differences. They are symbolic, so that no square array is made until it is needed."""
    column = pt.constant(values)[:, None]
    return column - column.T


def _same(codes: np.ndarray) -> Any:
    return pt.eq(_lags(codes), 0)


# The transforms below change no density. They give `pm.sample` coordinates in which it mixes.


class _Whitened(Transform):
    """A multivariate normal is sampled as z in ``cholesky(covariance) @ z``."""

    name = "whitened"
    ndim_supp = 1

    def forward(self, value: Any, *inputs: Any) -> Any:
        return pt.linalg.solve_triangular(_root(inputs), value, lower=True, b_ndim=1)

    def backward(self, value: Any, *inputs: Any) -> Any:
        return pt.dot(value, _root(inputs).T)

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        return pt.log(pt.diagonal(_root(inputs))).sum()


def _root(inputs: tuple[Any, ...]) -> Any:
    """The last input of a multivariate normal is its covariance."""
    return pt.linalg.cholesky(inputs[-1], on_error="nan")


class _Scaled(Transform):
    """A normal is sampled as z in ``mean + sd * z``. Those two are its last inputs.

    The mean is 0, but without it PyTensor 2 never finishes simplifying the density.
    """

    name = "scaled"
    ndim_supp = 0

    def forward(self, value: Any, *inputs: Any) -> Any:
        return (value - inputs[-2]) / inputs[-1]

    def backward(self, value: Any, *inputs: Any) -> Any:
        return inputs[-2] + inputs[-1] * value

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        return pt.log(inputs[-1]) + pt.zeros_like(value)


class _WithinSupport(Transform):
    """A coefficient whose prior has one bound is sampled on a log scale; with two, on a logit."""

    name = "bounded"
    ndim_supp = 1

    def __init__(self, priors: list[Any]) -> None:
        supports = enumerate(prior.support for prior in priors)
        self._intervals = {k: Interval(*ends) for k, ends in supports if np.isfinite(ends).any()}

    def forward(self, value: Any, *inputs: Any) -> Any:
        for k, interval in self._intervals.items():
            value = pt.set_subtensor(value[..., k], interval.forward(value[..., k]))
        return value

    def backward(self, value: Any, *inputs: Any) -> Any:
        for k, interval in self._intervals.items():
            value = pt.set_subtensor(value[..., k], interval.backward(value[..., k]))
        return value

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        terms = (interval.log_jac_det(value[..., k]) for k, interval in self._intervals.items())
        return sum(terms, pt.zeros_like(value[..., 0]))
