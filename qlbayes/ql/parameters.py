"""The parameters that REML estimates, as one unconstrained vector theta.

The correlation parameters come first, each on its scale, and then the variances. A variance v is
``log(v + floor)``, where the floor is about the least variance that the data could show. That is
like log v for a clear component, and yet reaches v = 0 in a step or two for an absent one. A share
is stretched past 0 and 1 in the same way.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from scipy import optimize, special

from qlbayes.model.model import Model
from qlbayes.model.parameters import ANGLE, LOGIT, Parameter, Prior, Scale, Values
from qlbayes.model.terms.field import Field
from qlbayes.model.terms.term import FIELD, RESIDUAL, SITE_NOISE, RandomEffect
from qlbayes.ql.covariance import Structure, Variances

LEAST_RESIDUAL = 1e-5  # keeps the covariance invertible where the data show no nugget
LEAST_SMOOTH = 0.01  # of a smooth's floor: its curves then have a hundredth of a degree of freedom
LARGEST_VARIANCE = 1e12  # or so many floors, since a smooth's variance has the response's units
LARGEST_REGRESSION = 100.0  # of one random coefficient on another; the other is then as good as 0
LONGEST_STEP = 2.0  # of one Newton step in any coordinate, as the quadratic model is only local
LONGEST_TURN = 0.5  # the same for an angle, in radians
MARGIN = 0.1  # by which a share's logit reaches past 0 and 1
REGRESSION = Scale("regression", np.asarray, np.asarray, (-np.inf, np.inf))
_SHARE = Scale(
    "share",
    lambda share: special.logit((share + MARGIN) / (1 + 2 * MARGIN)),
    lambda theta: np.clip(special.expit(theta) * (1 + 2 * MARGIN) - MARGIN, 0, None),
    LOGIT.support,
)


class FreeVariance(NamedTuple):
    """An unknown variance. A stated nugget or site share divides it among several terms."""

    name: str  # of its term or smooth; correlated slopes have one for each column
    shares: dict[str, float]  # by term, its variance for each unit of this one; none for a smooth
    floor: float
    least: float = 0.0


class Slopes(NamedTuple):
    """The covariance of a level's coefficients, as a sum of variances times known matrices.

    If they are correlated it is ``L diag(variances) L'``, for the columns made orthonormal. L is
    triangular, and holds the regression of each coefficient on the earlier ones. So the fit does
    not depend on the covariates' origins or units, and a correlation of 1 is a variance of 0.
    """

    term: RandomEffect
    mean_square: np.ndarray  # of the term's columns: Z' Z / rows

    @property
    def regressions(self) -> list[Parameter]:
        bounds = (-LARGEST_REGRESSION, LARGEST_REGRESSION)
        flat = Prior("Uniform", bounds)
        return [Parameter(p.name, REGRESSION, 0.0, bounds, flat) for p in self.term.parameters]

    def factor(self, variances: np.ndarray, values: Values) -> np.ndarray:
        """The Cholesky factor of that covariance, scaled to give a typical row a variance of 1."""
        shares = variances / variances.sum() if variances.any() else np.eye(len(variances))[0]
        width = len(self.mean_square)
        if not self.term.parameters:
            belongs = np.equal.outer(self.term.column_components, self.term.components)
            typical = np.diag(self.mean_square) @ belongs
            return np.diag(np.sqrt(belongs @ (shares / typical)))
        L = np.eye(width)
        L[np.tril_indices(width, -1)] = [values[p.name] for p in self.term.parameters]
        orthonormal = L / np.linalg.norm(L, axis=0) * np.sqrt(shares)
        root = np.linalg.solve(np.linalg.cholesky(self.mean_square).T, orthonormal)
        triangle = np.linalg.qr(root.T, mode="r").T
        return triangle * np.where(np.diag(triangle) < 0, -1, 1)


@dataclass(frozen=True, eq=False)
class Parameters:
    field: Field | None
    slopes: list[Slopes]
    variances: list[FreeVariance]

    @classmethod
    def of(cls, model: Model, structure: Structure, floors: Mapping[str, float]) -> Self:
        request = model.correlation
        shares = {name: {name: 1.0} for name in [*structure.effects, RESIDUAL]}
        if request.site_share and SITE_NOISE in shares:
            del shares[SITE_NOISE]
            shares[RESIDUAL] = {RESIDUAL: 1 - request.site_share, SITE_NOISE: request.site_share}
        if model.field is not None and request.nugget is None:
            shares = {FIELD: {FIELD: 1.0}, **shares}
        elif model.field is not None and request.nugget is not None:
            for divided in shares.values():
                for name in divided:
                    divided[name] *= request.nugget
                divided[FIELD] = 1 - request.nugget

        slopes = {
            effect.name: Slopes(effect, effect.Z.columns.T @ effect.Z.columns / len(effect.codes))
            for effect in model.effects
            if effect.name in structure.effects and effect.name not in structure.intercepts
        }
        variances = []
        for name, divided in shares.items():
            count = len(slopes[name].term.components) if name in slopes else 1
            least = LEAST_RESIDUAL * (name == RESIDUAL)
            variances += [FreeVariance(name, divided, floors[name], least)] * count
        for name in model.design.formula.smooths:
            variances.append(FreeVariance(name, {}, floors[name], LEAST_SMOOTH * floors[name]))
        return cls(model.field, list(slopes.values()), variances)

    def with_effect(self, name: str, floor: float) -> Self:
        """With the variance of one more random intercept, at the end of theta."""
        return replace(self, variances=[*self.variances, FreeVariance(name, {name: 1.0}, floor)])

    @cached_property
    def of_field(self) -> list[Parameter]:
        """They come first in theta."""
        return self.field.parameters if self.field else []

    @cached_property
    def of_correlation(self) -> list[Parameter]:
        """All but the variances."""
        return [*self.of_field, *(p for slopes in self.slopes for p in slopes.regressions)]

    @cached_property
    def names(self) -> list[str]:
        return [p.name for p in self.of_correlation] + [v.name for v in self.variances]

    @cached_property
    def is_range(self) -> np.ndarray:
        return np.array([p.is_range for p in self.of_correlation] + [False] * len(self.variances))

    @cached_property
    def is_field_variance(self) -> np.ndarray:
        in_field = [FIELD in variance.shares for variance in self.variances]
        return np.array([False] * len(self.of_correlation) + in_field)

    def __len__(self) -> int:
        return len(self.names)

    def field_values(self, theta: np.ndarray) -> dict[str, float]:
        return _constrained(self.of_field, theta)

    def variance_values(self, theta: np.ndarray) -> np.ndarray:
        values = np.exp(theta[len(self.of_correlation) :]) - self._floors
        return np.where(values > 1e-12 * self._floors, values, 0.0)  # 0 at the bound, exactly

    def at(self, theta: np.ndarray) -> Variances:
        values, sizes = _constrained(self.of_correlation, theta), self.variance_values(theta)
        of: dict[str, float] = {}
        for variance, size in zip(self.variances, sizes):
            for name, share in variance.shares.items():
                of[name] = of.get(name, 0.0) + share * float(size)
        shapes = {}
        for slopes in self.slopes:
            name = slopes.term.name
            shapes[name] = slopes.factor(sizes[[v.name == name for v in self.variances]], values)
        smooths = {v.name: float(size) for v, size in zip(self.variances, sizes) if not v.shares}
        return Variances(self.field.kernel(values) if self.field else None, of, shapes, smooths)

    def theta(self, values: Values, variances: Values) -> np.ndarray:
        """The inverse of `at`, with the same total variance; a start for what is not given."""
        shape = [_scale(p).unconstrain(values.get(p.name, p.start)) for p in self.of_correlation]
        sizes = np.array([variances.get(variance.name, 0.0) for variance in self.variances])
        weights = np.array([sum(variance.shares.values()) for variance in self.variances])
        smooths = {variance.name for variance in self.variances if not variance.shares}
        total = sum(size for name, size in variances.items() if name not in smooths)
        sizes[weights > 0] *= total / (sizes @ weights)
        return np.clip([*shape, *np.log(sizes + self._floors)], *self.bounds)

    def with_field_values(self, values: Values, rest: np.ndarray) -> np.ndarray:
        """theta from the field's parameters, and from the `rest` of another theta."""
        of_field = [_scale(p).unconstrain(values.get(p.name, p.start)) for p in self.of_field]
        return np.clip([*of_field, *rest], *self.bounds)

    @cached_property
    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        """The least and the greatest theta."""
        shape = [_scale(p).unconstrain(np.array(p.bounds)) for p in self.of_correlation]
        variances = [
            np.log([v.floor + v.least, LARGEST_VARIANCE * max(v.floor, 1)]) for v in self.variances
        ]
        lower, upper = np.transpose([*shape, *variances])
        if self.is_range.any() and (shortest := _shortest_range(self.field)):
            lower[self.is_range] = np.minimum(np.log(shortest), upper[self.is_range] - 1)
        return lower, upper

    @cached_property
    def longest_steps(self) -> np.ndarray:
        turns = [p.scale is ANGLE for p in self.of_correlation] + [False] * len(self.variances)
        return np.where(turns, LONGEST_TURN, LONGEST_STEP)

    def per_plain_scale(self, theta: np.ndarray) -> np.ndarray:
        """d theta / d log v for a variance, d theta / d logit for a share, and otherwise 1."""
        slopes = []
        values = _constrained(self.of_correlation, theta)
        for parameter in self.of_correlation:
            value = values[parameter.name]
            stretched = (value + MARGIN) * (1 + MARGIN - value) / (1 + 2 * MARGIN)
            slopes.append(value * (1 - value) / stretched if parameter.scale is LOGIT else 1.0)
        sizes = self.variance_values(theta)
        return np.append(slopes, sizes / (sizes + self._floors))

    @cached_property
    def _floors(self) -> np.ndarray:
        return np.array([variance.floor for variance in self.variances])


def _scale(parameter: Parameter) -> Scale:
    return _SHARE if parameter.scale is LOGIT else parameter.scale


def _constrained(parameters: list[Parameter], theta: np.ndarray) -> dict[str, float]:
    return {p.name: float(_scale(p).constrain(t)) for p, t in zip(parameters, theta)}


def _shortest_range(field: Field | None) -> float:
    """With one trial a site, a field that neighbours hardly share cannot be told from a nugget.

    Left free, it takes up the outcomes' own variance, and then claims to predict them. So the
    range is at least that at which nearest neighbours have a correlation of 1 / e.
    """
    if field is None or field.design.replicated:
        return 0.0
    request = field.request
    if request.nugget is not None or request.range is not None:
        return 0.0
    in_ranges = optimize.brentq(lambda h: request.shape(np.array(h)) - np.exp(-1), 1e-9, 3)
    return field.design.sites.spacing / in_ranges
