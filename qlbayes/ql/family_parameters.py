"""A family's own parameter, such as a shape or a sigma, from the variances of a QL fit.

QL scales its residuals by the plain regression's value, which takes in all the variation. Given
the latent terms, the parameter need explain only the residual variance, which no other trial
shares. So it is found by matching that variance, for a typical trial.
"""

import numpy as np
import pandas as pd
from scipy import optimize, special

from qlbayes.model.families import Family
from qlbayes.model.marginal import local_etas
from qlbayes.model.model import Model
from qlbayes.model.terms.term import FIELD, RESIDUAL
from qlbayes.ql.record import Estimate
from qlbayes.ql.variance_components import VarianceComponents, variance_interval

STEP = 1e-3  # for a numerical curvature, on the parameter's unconstrained scale


def conditional_family(
    model: Model, components: VarianceComponents, residual: float | None = None
) -> Family:
    """The family given the latent terms, at the fitted `residual` variance or at another.

    Its first parameter is matched, as nearly as its bounds allow, and any others are held.
    """
    family = model.family
    residual = components.variances[RESIDUAL] if residual is None else residual
    if not family.parameters or (residual == 1 and not components.shared):
        return family
    parameter, eta = family.parameters[0], components.typical_eta
    etas, probabilities = local_etas(
        family, eta, components.latent_sd(sum(components.shared.values()))
    )
    marginal = family.sd(np.array(eta))

    def at(unconstrained: float) -> Family:
        value = float(parameter.scale.constrain(unconstrained))
        return family.at(family.values | {parameter.name: value})

    def gap(unconstrained: float) -> float:
        return float(probabilities @ (at(unconstrained).sd(etas) / marginal) ** 2 - residual)

    ends = parameter.scale.unconstrain(np.array(parameter.bounds))
    if gap(ends[0]) * gap(ends[1]) > 0:
        return at(min(ends, key=lambda end: abs(gap(end))))
    return at(optimize.brentq(gap, *ends))


def dispersion(model: Model, components: VarianceComponents) -> float:
    """A typical trial's variance, over the variance function: for a measurement, over 1."""
    given, eta = conditional_family(model, components), np.array(components.typical_eta)
    if given is model.family:
        return components.dispersion * given.dispersion
    return (
        components.dispersion * given.dispersion * float(model.family.sd(eta) / given.sd(eta)) ** 2
    )


def parameter_table(
    model: Model, estimate: Estimate, components: VarianceComponents, level: float
) -> pd.DataFrame:
    """That of the components, with the family's parameters, from which the dispersion follows."""
    table = components.parameter_table(level)
    family = conditional_family(model, components)
    if not family.parameters:
        return table
    table.loc["dispersion"] = [dispersion(model, components), *[np.nan] * 3]
    for name, value in family.values.items():
        table.loc[name] = [value, *[np.nan] * 3]
    eta = model.design.eta(estimate.gamma_on(model.design))
    if family is model.family:
        error_and_ends = _by_likelihood(model, eta, level)
    else:
        error_and_ends = _by_moments(model, estimate, components, eta, level)
    table.loc[family.parameters[0].name, ["se", "lower", "upper"]] = error_and_ends
    return table


def _by_likelihood(model: Model, eta: np.ndarray, level: float) -> list[float]:
    """In the plain regression: the standard error and Wald's interval, from the curvature."""
    design, family = model.design, model.family
    parameter = family.parameters[0]
    constrain = parameter.scale.constrain
    centre = parameter.scale.unconstrain(family.values[parameter.name])
    nearby = constrain(centre + STEP * np.array([-1, 0, 1]))
    families = (family.at(family.values | {parameter.name: value}) for value in nearby)
    likelihoods = [each.log_density(design.y, design.trials, eta).sum() for each in families]
    curvature = -np.diff(likelihoods, 2)[0] / STEP**2
    if not curvature > 0.1:  # the likelihood is all but flat, as at a bound
        return [np.nan] * 3
    error, z = curvature**-0.5, special.ndtri((1 + level) / 2)
    slope = (nearby[2] - nearby[0]) / (2 * STEP)
    return [abs(slope) * error, *constrain(centre + z * error * np.array([-1, 1]))]


def _by_moments(
    model: Model, estimate: Estimate, components: VarianceComponents, eta: np.ndarray, level: float
) -> list[float]:
    """The standard error and the interval that follow from those of the residual variance."""
    design, name = model.design, model.family.parameters[0].name
    residual, errors = components.variances[RESIDUAL], estimate.errors
    share = residual / components.dispersion
    error = errors.get(f"variance[{RESIDUAL}]", errors.get("dispersion", np.nan) * share)
    if not (residual > 0 and np.isfinite(error)):
        return [np.nan] * 3
    if model.family.heavy_tailed:
        # REML's error is for normal residuals. A mean square's variance grows with the kurtosis.
        squares = model.family.pearson_residuals(design.y, design.trials, eta).mean ** 2
        excess = max(np.mean(squares**2) - 3 * np.mean(squares) ** 2, 0)
        error = np.sqrt(error**2 + excess / design.n_obs)

    def value_at(variance: float) -> float:
        return conditional_family(model, components, variance).values[name]

    slope = (value_at(residual * (1 + STEP)) - value_at(residual)) / (residual * STEP)
    ends = variance_interval(FIELD if model.field else RESIDUAL, residual, error, level)
    return [abs(slope) * error or np.nan, *sorted(map(value_at, ends))]
