"""What we ask of a PreliZ distribution: quantiles, density, words and plain values."""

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
}


def quantiles(prior: Any, probabilities: ArrayLike) -> np.ndarray:
    return np.asarray(_quickest(prior).ppf(probabilities), dtype=float)


def logpdf(prior: Any, values: np.ndarray) -> np.ndarray:
    return np.reshape(_quickest(prior).logpdf(values.ravel()), values.shape)


def _quickest(prior: Any) -> Any:
    family = type(prior).__name__
    return _SCIPY[family](prior) if family in _SCIPY else prior


def _parameters(prior: Any) -> dict[str, float]:
    return {name: float(value) for name, value in zip(prior.param_names, prior.params)}


def in_words(prior: Any) -> str:
    """Such as ``Normal(mu=0, sigma=2.5)``."""
    plain = to_dict(prior)
    parts = [f"{name}={value:.4g}" for name, value in plain["parameters"].items()]
    inner = [in_words(prior.dist)] if "of" in plain else []
    return f"{plain['family']}({', '.join(inner + parts)})"


def to_dict(prior: Any) -> dict[str, Any]:
    """A PreliZ distribution as plain values."""
    if type(prior).__name__ == "Truncated":
        bounds = {"lower": float(prior.lower), "upper": float(prior.upper)}
        return {"family": "Truncated", "of": to_dict(prior.dist), "parameters": bounds}
    return {"family": type(prior).__name__, "parameters": _parameters(prior)}


def from_dict(values: dict[str, Any]) -> Any:
    """The inverse of `to_dict`. Only PreliZ's distribution classes can be named."""
    family = getattr(pz, values["family"])
    if not (isinstance(family, type) and family.__module__.startswith("preliz.distributions.")):
        raise ValueError(f"{values['family']!r} is not a distribution")
    inner = [from_dict(values["of"])] if "of" in values else []
    return family(*inner, **{name: float(value) for name, value in values["parameters"].items()})
