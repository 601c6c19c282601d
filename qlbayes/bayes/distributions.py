"""What we ask of a prior distribution: quantiles, density, words, plain values and PyMC's twin."""

import json
from dataclasses import fields
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from qlbayes.bayes.standard import STANDARD, Standard

_PROBES = (0.01, 0.1, 0.3, 0.5, 0.7, 0.9, 0.99)  # the quantiles at which densities are compared
NO_DISTRIBUTION = "its parameters do not describe a distribution"
_SAME_LOG_DENSITY = 1e-4  # above the error of either library's special functions


def quantiles(prior: Any, probabilities: ArrayLike) -> np.ndarray:
    """The values below which the prior puts each of these probabilities."""
    return np.asarray(_quickest(prior).ppf(np.asarray(probabilities)), dtype=float)


def logpdf(prior: Any, values: np.ndarray) -> np.ndarray:
    """The prior's log density, in the shape of `values`."""
    prior, flat = _quickest(prior), values.ravel()
    inside = (flat >= prior.support[0]) & (flat <= prior.support[1])
    logs = np.full(len(flat), -np.inf)
    logs[inside] = prior.logpdf(flat[inside])
    return logs.reshape(values.shape)


def by_name(family: str, *arguments: float) -> Any:
    """A distribution from its name in PreliZ."""
    if family in STANDARD:
        return STANDARD[family](*map(float, arguments))
    return _in_preliz(family)(*arguments)


def is_normal(prior: Any) -> bool:
    return _family(prior) == "Normal"


def in_words(prior: Any) -> str:
    """Such as ``Normal(mu=0, sigma=2.5)``."""
    plain = to_dict(prior)
    inner = [in_words(prior.dist)] if "of" in plain else []
    arguments = [f"{name}={value:.4g}" for name, value in plain["parameters"].items()]
    return f"{plain['family']}({', '.join(inner + arguments)})"


def to_dict(prior: Any) -> dict[str, Any]:
    """A PreliZ distribution as plain values."""
    if _family(prior) == "Truncated":
        bounds = {"lower": float(prior.lower), "upper": float(prior.upper)}
        return {"family": "Truncated", "of": to_dict(prior.dist), "parameters": bounds}
    return {"family": _family(prior), "parameters": _parameters(prior)}


def from_dict(values: dict[str, Any]) -> Any:
    """The inverse of `to_dict`."""
    parameters = {name: float(value) for name, value in values["parameters"].items()}
    standard = STANDARD.get(values["family"])
    if standard and set(parameters) == {field.name for field in fields(standard)}:
        return standard(**parameters)
    inner = [from_dict(values["of"])] if "of" in values else []
    if inner and isinstance(inner[0], Standard):
        inner = [_in_preliz(_family(inner[0]))(*inner[0].params)]
    return _in_preliz(values["family"])(*inner, **parameters)


def _in_preliz(name: str) -> Any:
    """Only PreliZ's distribution classes can be named."""
    import preliz

    family = getattr(preliz, name)
    if not (isinstance(family, type) and family.__module__.startswith("preliz.distributions.")):
        raise ValueError(f"{name!r} is not a distribution")
    return family


def to_pymc(prior: Any, name: str | None = None) -> Any:
    """The same distribution in PyMC: a variable of the current model if it is given a `name`."""
    import pymc as pm

    if _family(prior) == "BetaScaled":
        return _scaled_beta(pm, prior, name)
    family = getattr(pm, _family(prior))
    inner = []
    stated = to_dict(prior)["parameters"]
    arguments = {key: value for key, value in stated.items() if np.isfinite(value)}
    if _family(prior) == "Truncated":
        inner = [to_pymc(prior.dist)]
        if not arguments:
            return to_pymc(prior.dist, name)
    elif _family(prior) == "AsymmetricLaplace":
        arguments["b"] = 1 / arguments["b"]  # PreliZ's b is a scale, and PyMC's a rate
    elif _family(prior) == "Exponential":
        arguments = {"lam": float(prior.lam)}  # PyMC 5 does not take every name for its scale
    # As arrays, since PyTensor would hold some plain numbers in single precision.
    arguments = {key: np.array(value, dtype=float) for key, value in arguments.items()}
    if name is None:
        return family.dist(*inner, **arguments)
    return family(name, *inner, **arguments)


def _scaled_beta(pm: Any, prior: Any, name: str | None) -> Any:
    """PyMC has no beta distribution on another interval, but derives its density."""
    from pymc.distributions.transforms import Interval

    def stretched(alpha: Any, beta: Any, lower: Any, upper: Any, size: Any) -> Any:
        return lower + (upper - lower) * pm.Beta.dist(alpha, beta, size=size)

    arguments = [np.array(value, dtype=float) for value in _quickest(prior).params]
    if name is None:
        return pm.CustomDist.dist(*arguments, dist=stretched)
    within = Interval(*map(float, prior.support))
    return pm.CustomDist(name, *arguments, dist=stretched, default_transform=within)


def why_unusable(prior: Any) -> str | None:
    """Why PyMC would not sample this very prior, or None if it would."""
    if _family(prior) in STANDARD:
        return None if _is_proper(prior) else NO_DISTRIBUTION
    return _why_unusable(json.dumps(to_dict(prior)))


def _is_proper(prior: Any) -> bool:
    with np.errstate(all="ignore"):
        points = quantiles(prior, _PROBES)
        return bool(np.isfinite(points).all() and (np.diff(points) > 0).all())


@lru_cache(maxsize=256)  # a study asks about the same priors in every replicate
def _why_unusable(stored: str) -> str | None:
    import pymc as pm

    plain = json.loads(stored)
    family = plain.get("of", plain)["family"]
    if not hasattr(pm, family):
        return f"PyMC has no {family} distribution"
    try:
        prior = from_dict(plain)
        if not _is_proper(prior):
            return NO_DISTRIBUTION
        points = quantiles(prior, _PROBES)
        printed = logpdf(prior, points)
        sampled = pm.logp(to_pymc(prior), points).eval(mode="FAST_COMPILE")
    except Exception as error:  # either library may object, each in many ways
        return f"PreliZ or PyMC cannot evaluate it ({type(error).__name__}: {error})"
    if not np.allclose(sampled, printed, rtol=0, atol=_SAME_LOG_DENSITY):
        return "PyMC and PreliZ give it different densities, so another prior would be sampled"
    return None


def _family(prior: Any) -> str:
    return type(prior).__name__


def _quickest(prior: Any) -> Any:
    """A PreliZ distribution's standard twin, if it has one."""
    standard = STANDARD.get(_family(prior))
    if standard is None or isinstance(prior, Standard):
        return prior
    return standard(*(float(getattr(prior, field.name)) for field in fields(standard)))


def _parameters(prior: Any) -> dict[str, float]:
    return {name: float(value) for name, value in zip(prior.param_names, prior.params)}
