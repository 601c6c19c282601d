"""The coefficients and the hyperparameters on unconstrained scales, with their priors.

Each prior's log density is tabulated from the distribution itself, Jacobian included. So any
distribution can be sampled, and it is the one that is printed.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from qlbayes.bayes.distributions import logpdf, quantiles
from qlbayes.bayes.nuts import tape
from qlbayes.bayes.nuts.tape import Variable, softplus
from qlbayes.bayes.priors import Priors
from qlbayes.bayes.standard import Normal
from qlbayes.model.model import Model

# Unlike exp, the softplus does not turn the upper tail of an SD into a wall at which NUTS diverges.
SOFTPLUS_BEND = 0.25  # where it turns from exp to linear, as a share of the prior's median
INSIDE = [1e-6, 1 - 1e-6]  # quantiles that are safely within a bounded prior
IMPOSSIBLE = -1e10  # a log density that counts as zero density
# An angle repeats every 180 degrees. Wrapped, this normal is uniform to 1 part in 10,000, yet
# it keeps a chain from drifting for ever where the data say nothing of direction.
ANY_ANGLE = (90, 126)


@dataclass(frozen=True, eq=False)
class Transform:
    """From an unconstrained x to one parameter. `x` may be numbers or a `Variable`.

    With two bounds it is the logistic function; with one, the softplus or else exp.
    """

    prior: Any
    logarithmic: bool = False

    @cached_property
    def bounds(self) -> list[float]:
        """The finite ends of the prior's support."""
        return [float(end) for end in self.prior.support if np.isfinite(end)]

    @cached_property
    def _quartiles(self) -> np.ndarray:
        return quantiles(self.prior, [0.25, 0.5, 0.75])

    @cached_property
    def _unit(self) -> float:
        if len(self.bounds) == 2:
            return self.bounds[1] - self.bounds[0]
        return SOFTPLUS_BEND * float(self._quartiles[1] - self.bounds[0])

    def constrain(self, x: Any) -> Any:
        if not self.bounds:
            return x
        if len(self.bounds) == 2:
            return self.bounds[0] + self._unit * np.exp(-softplus(-x))
        return self.bounds[0] + self._unit * (np.exp(x) if self.logarithmic else softplus(x))

    def unconstrain(self, value: np.ndarray) -> np.ndarray:
        if not self.bounds:
            return value
        f = (value - self.bounds[0]) / self._unit
        if len(self.bounds) == 2:
            return np.log(f / (1 - f))
        return np.log(f) if self.logarithmic else f + np.log(-np.expm1(-f))

    def inside(self, value: Any) -> np.ndarray:
        """The value; or if it is at or past a bound of the prior, one just within."""
        low, high = self.prior.support
        within = np.clip(value, *quantiles(self.prior, INSIDE))
        return np.where((low < value) & (value < high), value, within)

    def log_jacobian(self, x: np.ndarray) -> np.ndarray:
        if not self.bounds:
            return np.zeros_like(x)
        if len(self.bounds) == 2:
            return np.log(self._unit) - softplus(-x) - softplus(x)
        return np.log(abs(self._unit)) + (x if self.logarithmic else -softplus(-x))

    @cached_property
    def median(self) -> float:
        """Of x under the prior."""
        return float(self.unconstrain(self._quartiles)[1])

    @cached_property
    def width(self) -> float:
        """The prior SD of x, if x were normal: its quartiles would lie 1.349 SDs apart."""
        return float(np.ptp(self.unconstrain(self._quartiles))) / 1.349

    def log_prior(self, x: Variable) -> Variable:
        """The log density of x."""
        return x.tape.spline((x - self.median) / self.width, self._log_prior_table)

    def on_tape(self, function: Callable[[np.ndarray], np.ndarray], x: Variable) -> Variable:
        """Any smooth function of the parameter, by a spline."""
        table = tape.tabulate(lambda s: function(self.constrain(self.median + self.width * s)))
        return x.tape.spline((x - self.median) / self.width, table)

    @cached_property
    def _log_prior_table(self) -> np.ndarray:
        def log_density(standardised: np.ndarray) -> np.ndarray:
            x = self.median + self.width * standardised
            result = logpdf(self.prior, self.constrain(x)) + self.log_jacobian(x)
            return np.where(np.isfinite(result) & (result > IMPOSSIBLE), result, np.nan)

        return tape.tabulate(log_density)


class Hyperparameters:
    """All of a model's, as functions of as many unconstrained numbers x.

    Each has its own `Transform`, but for an anisotropy that may lie in any direction. Its angle
    means nothing where the two ranges are equal, which is a funnel. So their difference and twice
    the angle are polar coordinates of a point (a, b), and that point is sampled:

        log ranges = mean ± width (sqrt(1 + a² + b²) - 1) / 2,    angle = arctan2(b, a) / 2.
    """

    def __init__(self, model: Model, priors: Priors) -> None:
        self.transforms = {}
        for parameter in model.hyperparameters:
            prior = priors.parameters[parameter.name]
            if parameter.name == "angle" and priors.any_direction:
                prior = Normal(*ANY_ANGLE)
            is_sd = parameter.prior.distribution == "HalfNormal"
            self.transforms[parameter.name] = Transform(prior, logarithmic=not is_sd)
        self.names = list(self.transforms)
        self._polar = [*priors.ranges, "angle"] if priors.longer_range_first else []
        # Where x lies a priori. At (a, b) = 0 the angle has no gradient.
        self.median = np.array([transform.median for transform in self.transforms.values()])
        self.width = np.array([transform.width for transform in self.transforms.values()])
        for name in self._polar[1:]:
            self.median[self.names.index(name)] = 0.1
            self.width[self.names.index(name)] = 2

    def values(self, x: Any) -> dict[str, Any]:
        """By name. The first axis of `x` runs over the hyperparameters."""
        unconstrained = self._unconstrained(x)[0]
        return {name: self.transforms[name].constrain(unconstrained[name]) for name in self.names}

    def unconstrain(self, values: dict[str, np.ndarray]) -> np.ndarray:
        """The inverse of `values`."""
        x = {name: t.unconstrain(t.inside(values[name])) for name, t in self.transforms.items()}
        if self._polar:
            first, second, angle = (x[name] for name in self._polar)
            root = 1 + abs(first - second) / self.transforms[self._polar[0]].width
            point = np.sign(first - second) * np.sqrt(root**2 - 1) * np.exp(2j * np.radians(angle))
            x |= dict(zip(self._polar, [(first + second) / 2, point.real, point.imag]))
        return np.array(list(x.values()))

    def log_prior(self, x: list[Variable]) -> Any:
        """The log density of x."""
        unconstrained, total = self._unconstrained(x)
        if self._polar:
            del unconstrained["angle"]  # it is uniform
        return total + sum(self.transforms[name].log_prior(v) for name, v in unconstrained.items())

    def _unconstrained(self, x: Any) -> tuple[dict[str, Any], Any]:
        """Each hyperparameter on its own scale, and the log Jacobian less a constant."""
        by_name = dict(zip(self.names, x))
        if not self._polar:
            return by_name, 0.0
        mean, a, b = (by_name[name] for name in self._polar)
        root = (1 + a**2 + b**2) ** 0.5
        half = self.transforms[self._polar[0]].width * (root - 1) / 2
        angle = tape.arctan2(b, a) * (90 / np.pi)
        return by_name | dict(zip(self._polar, [mean + half, mean - half, angle])), -np.log(root)
