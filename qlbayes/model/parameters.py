"""Hyperparameters, each with its scale, its bounds and its default prior."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import special

Values = Mapping[str, float]  # by parameter, in the user's units


@dataclass(frozen=True)
class Scale:
    """The way to and from an unconstrained value, on which both fits search."""

    name: str
    unconstrain: Callable[[Any], Any]
    constrain: Callable[[Any], Any]
    support: tuple[float, float]


LOG = Scale("log", np.log, np.exp, (0, np.inf))
LOGIT = Scale("logit", special.logit, special.expit, (0, 1))
ANGLE = Scale("angle", np.radians, np.degrees, (-np.inf, np.inf))  # repeats every 180 degrees
FISHER_Z = Scale("Fisher z", np.arctanh, np.tanh, (-1, 1))  # of a correlation

# A share is searched to within exp(-12) of 0 and 1, which no survey could tell from them.
SHARE_BOUNDS = (float(special.expit(-12)), float(special.expit(12)))


class Prior(NamedTuple):
    """A PreliZ distribution by name, so that QL need not import PreliZ."""

    distribution: str
    arguments: tuple[float, ...]


@dataclass(frozen=True)
class Parameter:
    """One hyperparameter. `start` and `bounds` are for QL's search, and `prior` for Bayes."""

    name: str
    scale: Scale
    start: float
    bounds: tuple[float, float]
    prior: Prior
    is_range: bool = False  # so it has the coordinates' units, and a prior on "range" covers it


def share(name: str, prior: Prior, start: float = 0.5) -> Parameter:
    """A parameter between 0 and 1."""
    return Parameter(name, LOGIT, start, SHARE_BOUNDS, prior)


def correlation(name: str, concentration: float) -> Parameter:
    """A correlation, with a symmetric beta prior stretched over (-1, 1)."""
    prior = Prior("BetaScaled", (concentration, concentration, -1, 1))
    return Parameter(name, FISHER_Z, 0.0, (-1, 1), prior)


def latent_sd(name: str, scale: float) -> Parameter:
    """The SD of a component on the link's scale, with a half-normal prior."""
    return Parameter(name, LOG, scale / 2, (0, np.inf), Prior("HalfNormal", (scale,)))
