"""The coefficients and parameters on the unbounded scales that NUTS moves on, with their priors.

Each prior's log density is tabulated from the PreliZ distribution itself, Jacobian included. So
any distribution can be sampled, and it is the one that is printed.
"""

from typing import Any, NamedTuple

import numpy as np
import preliz as pz

from qlbayes.bayes.distributions import logpdf, quantiles
from qlbayes.bayes.nuts.loops import loop
from qlbayes.bayes.priors import Priors
from qlbayes.model.model import Model

# From a free x to a value, which is ``origin + unit * f(x)``. The softplus is log(1 + exp(x)):
# unlike exp, it does not turn the upper tail of an SD into a wall, at which NUTS would diverge.
IDENTITY, EXP, SOFTPLUS, EXPIT = range(4)
SOFTPLUS_UNIT = 0.25  # where the softplus bends, as a share of the prior's median

# Knots lie at ``median + width * sinh(g)``: close in the bulk, and out to 11,000 widths.
KNOT_GAP = 0.005
KNOT_REACH = 10
IMPOSSIBLE = -1e10  # a log density that counts as zero density

# An angle repeats every 180 degrees. Wrapped, this normal is uniform to 1 part in 10,000, yet
# it keeps a chain from drifting for ever where the data say nothing of direction.
ANY_ANGLE = (90, 126)


class Unknowns(NamedTuple):
    """Arrays with an entry for each coefficient, and then for each parameter."""

    transform: np.ndarray
    origin: np.ndarray
    unit: np.ndarray
    median: np.ndarray  # of the prior, on the free scale
    width: np.ndarray  # its SD there, if it were normal
    knots: np.ndarray  # (unknown, knot, 3): x, the log prior density of x, and its slope


def make_unknowns(model: Model, priors: Priors) -> Unknowns:
    """The unknowns of a model, in the order of its terms and then of its latent parameters."""
    chosen = [(priors.coefficients[term], False) for term in model.design.terms]
    for parameter in model.latent_parameters:
        prior = priors.parameters[parameter.name]
        if parameter.name == "angle" and priors.any_direction:
            prior = pz.Normal(*ANY_ANGLE)
        chosen.append((prior, parameter.is_range))
    each = [_describe(prior, is_range) for prior, is_range in chosen]
    return Unknowns(*(np.array(part) for part in zip(*each)))


@loop
def natural(unknowns: Unknowns, k: int, x: float) -> tuple[float, float]:
    """The value of unknown `k` at the free `x`, and its slope."""
    value, slope = _transformed(unknowns.transform[k], x)
    return unknowns.origin[k] + unknowns.unit[k] * value, unknowns.unit[k] * slope


@loop
def log_prior(unknowns: Unknowns, k: int, x: float) -> tuple[float, float]:
    """The log prior density of unknown `k` at the free `x`, and its slope, by Hermite's cubic."""
    knots = unknowns.knots
    position = (np.arcsinh((x - unknowns.median[k]) / unknowns.width[k]) + KNOT_REACH) / KNOT_GAP
    if not 0 <= position < knots.shape[1] - 1:
        return -np.inf, 0.0
    left = int(position)
    gap = knots[k, left + 1, 0] - knots[k, left, 0]
    secant = (knots[k, left + 1, 1] - knots[k, left, 1]) / gap
    linear = knots[k, left, 2]
    cubic = linear + knots[k, left + 1, 2] - 2 * secant
    square = secant - linear - cubic
    t = (x - knots[k, left, 0]) / gap
    value = knots[k, left, 1] + gap * t * (linear + t * (square + t * cubic))
    return value, linear + t * (2 * square + 3 * t * cubic)


@loop
def _transformed(transform: int, x: float) -> tuple[float, float]:
    """f(x) and its slope."""
    if transform == IDENTITY:
        return x, 1.0
    if transform == EXP:
        return np.exp(x), np.exp(x)
    small = np.exp(-abs(x))
    expit = (1.0 if x > 0 else small) / (1 + small)
    if transform == SOFTPLUS:
        return max(x, 0.0) + np.log1p(small), expit
    return expit, small / ((1 + small) * (1 + small))


@loop
def _all_transformed(transform: int, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    values, slopes = np.empty(len(x)), np.empty(len(x))
    for i in range(len(x)):
        values[i], slopes[i] = _transformed(transform, x[i])
    return values, slopes


def to_free(unknowns: Unknowns, values: np.ndarray) -> np.ndarray:
    """The inverse of `natural`, for all the unknowns."""
    shares = (values - unknowns.origin) / unknowns.unit
    return np.array([_untransformed(*pair) for pair in zip(unknowns.transform, shares)])


def _untransformed(transform: int, f: np.ndarray) -> np.ndarray:
    """The x at which a transform gives `f`."""
    if transform == IDENTITY:
        return f
    if transform == SOFTPLUS:
        return f + np.log(-np.expm1(-f))
    return np.log(f if transform == EXP else f / (1 - f))


def _describe(prior: Any, is_range: bool) -> tuple[Any, ...]:
    """One entry of `Unknowns`."""
    low, high = (float(end) for end in prior.support)
    quartiles = quantiles(prior, [0.25, 0.5, 0.75])
    if np.isfinite(low) and np.isfinite(high):
        transform, origin, unit = EXPIT, low, high - low
    elif np.isfinite(low) or np.isfinite(high):
        origin = low if np.isfinite(low) else high
        transform = EXP if is_range else SOFTPLUS
        unit = SOFTPLUS_UNIT * (quartiles[1] - origin)
    else:
        transform, origin, unit = IDENTITY, 0.0, 1.0

    def log_density(x: np.ndarray) -> np.ndarray:
        values, slopes = _all_transformed(transform, x)
        result = logpdf(prior, origin + unit * values) + np.log(abs(unit) * slopes)
        return np.where(np.isfinite(result) & (result > IMPOSSIBLE), result, np.nan)

    first, median, third = _untransformed(transform, (quartiles - origin) / unit)
    width = abs(third - first) / 1.349  # a normal's quartiles lie this many SDs apart
    g = np.arange(-KNOT_REACH, KNOT_REACH + KNOT_GAP / 2, KNOT_GAP)
    x = median + width * np.sinh(g)
    step = width * np.cosh(g) * KNOT_GAP / 100
    with np.errstate(all="ignore"):
        slopes = (log_density(x + step) - log_density(x - step)) / (2 * step)
        knots = np.column_stack([x, log_density(x), slopes])
    return transform, origin, unit, median, width, knots
