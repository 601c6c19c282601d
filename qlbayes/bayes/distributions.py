"""What we ask of a PreliZ distribution: quantiles, density, words, plain values and PyMC's twin."""

import json
from functools import lru_cache
from typing import Any

import numpy as np
import preliz as pz
from numpy.typing import ArrayLike
from scipy import stats

# PreliZ compiles each method on first use, for about a second. The default priors skip that.
_SCIPY = {
    "Normal": lambda p: stats.norm(float(p.mu), float(p.sigma)),
    "HalfNormal": lambda p: stats.halfnorm(scale=float(p.sigma)),
    "LogNormal": lambda p: stats.lognorm(float(p.sigma), scale=np.exp(float(p.mu))),
    "Beta": lambda p: stats.beta(float(p.alpha), float(p.beta)),
    "Uniform": lambda p: stats.uniform(float(p.lower), float(p.upper - p.lower)),
}
_PROBES = (0.01, 0.1, 0.3, 0.5, 0.7, 0.9, 0.99)  # the quantiles at which densities are compared
_SAME_LOG_DENSITY = 1e-4  # above the error of either library's special functions


def quantiles(prior: Any, probabilities: ArrayLike) -> np.ndarray:
    """The values below which the prior puts each of these probabilities."""
    return np.asarray(_quickest(prior).ppf(probabilities), dtype=float)


def logpdf(prior: Any, values: np.ndarray) -> np.ndarray:
    """The prior's log density, in the shape of `values`."""
    return np.reshape(_quickest(prior).logpdf(values.ravel()), values.shape)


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
    """The inverse of `to_dict`. Only PreliZ's distribution classes can be named."""
    family = getattr(pz, values["family"])
    if not (isinstance(family, type) and family.__module__.startswith("preliz.distributions.")):
        raise ValueError(f"{values['family']!r} is not a distribution")
    inner = [from_dict(values["of"])] if "of" in values else []
    return family(*inner, **{name: float(value) for name, value in values["parameters"].items()})


def to_pymc(prior: Any, name: str | None = None) -> Any:
    """The same distribution in PyMC: a variable of the current model if it is given a `name`."""
    import pymc as pm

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


def why_unusable(prior: Any) -> str | None:
    """Why PyMC would not sample this very prior, or None if it would."""
    return _why_unusable(json.dumps(to_dict(prior)))


@lru_cache(maxsize=256)  # a study asks about the same priors in every replicate
def _why_unusable(stored: str) -> str | None:
    import pymc as pm

    plain = json.loads(stored)
    family = plain.get("of", plain)["family"]
    if not hasattr(pm, family):
        return f"PyMC has no {family} distribution"
    try:
        prior = from_dict(plain)
        points = quantiles(prior, _PROBES)
        if not (np.isfinite(points).all() and (np.diff(points) > 0).all()):
            return "its parameters do not describe a distribution"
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
    return _SCIPY[_family(prior)](prior) if _family(prior) in _SCIPY else prior


def _parameters(prior: Any) -> dict[str, float]:
    return {name: float(value) for name, value in zip(prior.param_names, prior.params)}
