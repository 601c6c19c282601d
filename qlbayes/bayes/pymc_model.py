"""The model that users get as ``bayes.model``, written as docs/models.md states it.

    link(mean) = X beta + offset + field + sum over the effects of Z u

Every unknown is a variable under its own name, and the field has its exact, dense covariance.
The sampler works on an equivalent model in other coordinates; a test holds the two equal.
"""

import math
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.transforms import Interval, Transform
from pytensor.graph import Apply, Op

from qlbayes.bayes.distributions import is_normal, quantiles, to_pymc
from qlbayes.bayes.draws import (
    CENTRED,
    centred_dimension,
    column_dimension,
    curves_name,
    effect_name,
    field_dimension,
    level_dimension,
    plain_name,
)
from qlbayes.bayes.inference_data import observed
from qlbayes.bayes.priors import Priors
from qlbayes.errors import FitError
from qlbayes.linalg.graph_prior import GraphPrior
from qlbayes.linalg.priors import BlockPrior, KernelPrior, TermPrior
from qlbayes.model.model import Model
from qlbayes.model.terms.field import Field
from qlbayes.model.terms.term import FIELD, RandomEffect, Term
from qlbayes.spatial import shapes
from qlbayes.spatial.correlation import Independent, ranges_of
from qlbayes.spatial.fields import JITTER
from qlbayes.spatial.kernel import Shape

MOST_AREAS = 10_000  # their dense covariance takes 0.8 GB

Symbols = dict[str, Any]  # PyMC's variables, by the name of the parameter


def pymc_model_of(model: Model, priors: Priors) -> pm.Model:
    """The PyMC model of this description, under these priors."""
    design = model.design
    kinds = model.priors({parameter.name: parameter.start for parameter in model.hyperparameters})
    with pm.Model(coords={"term": design.terms, "obs": design.rows}) as pymc_model:
        values = {name: to_pymc(p, plain_name(name)) for name, p in priors.parameters.items()}
        X = pm.Data("X", design.X, dims=("obs", "term"))
        eta = X @ _beta(model, priors, values) + pm.Data("offset", design.offset, dims="obs")
        if not isinstance(model.correlation, Independent):
            eta += _field(model, kinds.get(FIELD), values)
        variances = model.latent_variances(values)
        for effect in model.effects:
            if not isinstance(kinds[effect.name], BlockPrior):
                raise _unknown_prior(effect, kinds[effect.name])
            eta += _effect(effect, variances, values)
        trials = None if design.trials.max() == 1 else design.trials.astype(int)
        design.family.at(values).observe(pm, eta, trials, observed=observed(design), dims="obs")
    return pymc_model


def _unknown_prior(term: Term, prior: TermPrior | None) -> FitError:
    return FitError(f"The PyMC model cannot give {term.name} a {type(prior).__name__}.")


def _beta(model: Model, priors: Priors, values: Symbols) -> Any:
    """Add ``beta``, from the values that its priors are stated for and the smooths' curves."""
    to_beta = np.linalg.inv(priors.to_stated(model.design))
    beta = pt.dot(to_beta[:, priors.unpenalised], _centred(priors, centred_dimension(model)))
    for smooth in model.smooths:
        name, dimension = plain_name(curves_name(smooth)), plain_name(f"curve[{smooth.name}]")
        curves = _independent(name, values[smooth.sd.name], dimension, range(len(smooth.columns)))
        beta += pt.dot(to_beta[:, smooth.columns], curves)
    return pm.Deterministic("beta", beta, dims="term")


def _centred(priors: Priors, dimension: str) -> Any:
    """The coefficients as their priors are stated: a default intercept is centred."""
    pm.modelcontext(None).add_coord(dimension, list(priors.coefficients))
    stated = list(priors.coefficients.values())
    if all(map(is_normal, stated)):
        mean = np.array([prior.mu for prior in stated], dtype=float)
        sd = np.array([prior.sigma for prior in stated], dtype=float)
        return pm.Normal(CENTRED, mean, sd, dims=dimension)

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
        dims=dimension,
    )


def _field(model: Model, kind: TermPrior | None, values: Symbols) -> Any:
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
    correlation = (1 - nugget) * _correlation(model.field, kind, values) + nugget * same_site
    covariance = sd**2 * (correlation + JITTER * pt.eye(count))
    field = pm.MvNormal(
        "field", np.zeros(count), covariance, dims=dimension, default_transform=_Whitened()
    )
    return field[design.visit]


def _effect(effect: RandomEffect, variances: Symbols, values: Symbols) -> Any:
    """Add normal values for each level, and return Z times them."""
    name, levels = plain_name(effect_name(effect)), plain_name(level_dimension(effect))
    Z = effect.Z
    sds = pt.sqrt(pt.stack([variances[component] for component in effect.column_components]))
    if Z.width == 1:
        return _independent(name, sds[0], levels, effect.levels)[Z.codes] * Z.columns[:, 0]
    coords = {levels: effect.levels, plain_name(column_dimension(effect)): effect.column_components}
    pm.modelcontext(None).add_coords(coords)
    factor = sds[:, None] * pt.stack([pt.stack(row) for row in effect.correlation_factor(values)])
    u = pm.MvNormal(
        name, np.zeros(Z.width), chol=factor, dims=tuple(coords), default_transform=_Whitened()
    )
    return (u[Z.codes] * Z.columns).sum(axis=1)


def _independent(name: str, sd: Any, dimension: str, levels: Any) -> Any:
    """Add independent Normal(0, sd) values along a new dimension."""
    pm.modelcontext(None).add_coord(dimension, levels)
    return pm.Normal(name, 0, sd, dims=dimension, default_transform=_Scaled())


def _correlation(field: Field, kind: TermPrior | None, values: Symbols) -> Any:
    """Between visits: ``k(s - s') * (lasting + (1 - lasting) * carryover ** |t - t'|)``."""
    visits = field.design.visits
    if isinstance(kind, KernelPrior):
        at_distance = _shape(kind.kernel.form.shape, _distance(field, values))
        in_space = pt.where(_same(visits.site), 1, at_distance)
    elif isinstance(kind, GraphPrior):
        if kind.shape[0] > MOST_AREAS:
            raise FitError(f"The PyMC model is dense, and is limited to {MOST_AREAS:,} areas.")
        in_space = pt.constant(kind.icar.covariance)[kind.area][:, kind.area]
    else:
        raise _unknown_prior(field, kind)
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


def _shape(shape: Shape, h: Any) -> Any:
    """The symbolic twin of a k(h) in `spatial.shapes`. Any other is called as it is."""
    if shape is shapes.exponential:
        return pt.exp(-h)
    if shape is shapes.spherical:
        return pt.where(h < 1, 1 - 1.5 * h + 0.5 * h**3, 0)
    if type(shape) is not shapes.MaternShape:
        return _OwnShape(shape)(h)
    nu = np.float64(shape.nu)
    u = np.sqrt(2 * nu) * h
    polynomials = {0.5: 1, 1.5: 1 + u, 2.5: 1 + u + u**2 / 3}
    if nu in polynomials:
        return polynomials[nu] * pt.exp(-u)
    return 2 ** (1 - nu) / math.gamma(nu) * u**nu * pt.kv(nu, u)


class _OwnShape(Op):
    """A NumPy function of distance, with its slope by central differences."""

    __props__ = ("shape",)
    STEP = 1e-5  # relative; about the cube root of the rounding error

    def __init__(self, shape: Shape) -> None:
        self.shape = shape

    def make_node(self, h: Any) -> Apply:
        return Apply(self, [h], [h.type()])

    def perform(self, node: Apply, inputs: list[Any], outputs: list[Any]) -> None:
        outputs[0][0] = self.shape(inputs[0])

    def grad(self, inputs: list[Any], gradients: list[Any]) -> list[Any]:
        h, step = inputs[0], self.STEP * inputs[0]
        return [gradients[0] * (self(h + step) - self(h - step)) / (2 * step)]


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
        return (_root(inputs) * value[..., None, :]).sum(axis=-1)

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        pivots = pt.diagonal(_root(inputs), axis1=-2, axis2=-1)
        return pt.log(pivots).sum(axis=-1) + pt.zeros_like(value[..., 0])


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
