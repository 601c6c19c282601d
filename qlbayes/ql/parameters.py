"""The parameters that restricted likelihood estimates, as one unconstrained vector theta.

The field's own parameters are on their scales. A variance v is ``log(v + floor)``, where the
floor is about the least variance that the data could show. That is like log v for a clear
component, and yet reaches v = 0 in a step or two for an absent one. A share is stretched past 0
and 1 in the same way.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import optimize, special

from qlbayes.model.parameters import ANGLE, LOGIT, Parameter, Scale, Values
from qlbayes.model.terms.field import Field
from qlbayes.model.terms.term import FIELD, OWN, SITE_NOISE
from qlbayes.ql.covariance import Variances
from qlbayes.ql.layout import Layout
from qlbayes.spatial.correlation import Correlation

LEAST_OWN = 1e-5  # keeps the covariance invertible where the data show no nugget
LARGEST_VARIANCE = 1e12
LONGEST_STEP = 2.0  # of one Newton step in any coordinate, as the quadratic model is only local
LONGEST_TURN = 0.5  # the same for an angle, in radians
MARGIN = 0.1  # by which a share's logit reaches past 0 and 1
_SHARE = Scale(
    "share",
    lambda share: special.logit((share + MARGIN) / (1 + 2 * MARGIN)),
    lambda theta: np.clip(special.expit(theta) * (1 + 2 * MARGIN) - MARGIN, 0, None),
    LOGIT.support,
)


@dataclass(frozen=True)
class FreeVariance:
    """An unknown variance. A stated nugget or site share makes it feed several components."""

    name: str
    feeds: dict[str, float]  # by component, its variance for each unit of this one
    floor: float


@dataclass(frozen=True, eq=False)
class Unknowns:
    field: Field | None
    variances: list[FreeVariance]
    shortest_range: float = 0.0  # where that is above the field's own bound

    @classmethod
    def of(
        cls, layout: Layout, field: Field | None, request: Correlation, least: dict[str, float]
    ) -> "Unknowns":
        """`least` has each component's floor."""
        feeds = {name: {name: 1.0} for name in [*layout.codes, OWN]}
        if request.site_share and SITE_NOISE in feeds:
            del feeds[SITE_NOISE]
            feeds[OWN] = {OWN: 1 - request.site_share, SITE_NOISE: request.site_share}
        if field is not None and request.nugget is None:
            feeds = {FIELD: {FIELD: 1.0}, **feeds}
        elif field is not None and request.nugget is not None:
            for fed in feeds.values():
                for name in fed:
                    fed[name] *= request.nugget
                fed[FIELD] = 1 - request.nugget
        variances = [FreeVariance(name, fed, least[name]) for name, fed in feeds.items()]
        return cls(field, variances, _shortest_range(field))

    def with_effect(self, name: str, floor: float) -> "Unknowns":
        """With one more variance, at the end of theta."""
        return replace(self, variances=[*self.variances, FreeVariance(name, {name: 1.0}, floor)])

    @cached_property
    def of_field(self) -> list[Parameter]:
        """They come first in theta."""
        return self.field.parameters if self.field else []

    @cached_property
    def is_range(self) -> np.ndarray:
        return np.array([p.is_range for p in self.of_field] + [False] * len(self.variances))

    @cached_property
    def is_field_variance(self) -> np.ndarray:
        return np.array([False] * len(self.of_field) + [FIELD in v.feeds for v in self.variances])

    def __len__(self) -> int:
        return len(self.of_field) + len(self.variances)

    def field_values(self, theta: np.ndarray) -> dict[str, float]:
        return {p.name: float(_scale(p).constrain(t)) for p, t in zip(self.of_field, theta)}

    def variance_values(self, theta: np.ndarray) -> np.ndarray:
        values = np.exp(theta[len(self.of_field) :]) - self._floors
        return np.where(values > 1e-12 * self._floors, values, 0.0)  # 0 at the bound, exactly

    def at(self, theta: np.ndarray) -> Variances:
        components: dict[str, float] = {}
        for unknown, value in zip(self.variances, self.variance_values(theta)):
            for name, part in unknown.feeds.items():
                components[name] = components.get(name, 0.0) + part * float(value)
        kernel = self.field.kernel(self.field_values(theta)) if self.field else None
        return Variances(kernel, components)

    def theta(self, field_values: Values, variances: Values) -> np.ndarray:
        """The inverse of `at`, with the same total variance; a start for what is not given."""
        shape = [_scale(p).unconstrain(field_values.get(p.name, p.start)) for p in self.of_field]
        values = np.array([variances.get(unknown.name, 0.0) for unknown in self.variances])
        total = values @ [sum(unknown.feeds.values()) for unknown in self.variances]
        values *= sum(variances.values()) / total
        with np.errstate(divide="ignore"):
            return np.clip([*shape, *np.log(values + self._floors)], *self.bounds)

    @cached_property
    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        """The least and the greatest theta."""
        shape = [_scale(p).unconstrain(np.array(p.bounds)) for p in self.of_field]
        variances = [
            np.log([v.floor + LEAST_OWN * (v.name == OWN), LARGEST_VARIANCE])
            for v in self.variances
        ]
        lower, upper = np.transpose([*shape, *variances])
        if self.shortest_range:
            lower[self.is_range] = np.minimum(np.log(self.shortest_range), upper[self.is_range] - 1)
        return lower, upper

    @cached_property
    def longest_steps(self) -> np.ndarray:
        turns = [p.scale is ANGLE for p in self.of_field] + [False] * len(self.variances)
        return np.where(turns, LONGEST_TURN, LONGEST_STEP)

    def per_plain_scale(self, theta: np.ndarray) -> np.ndarray:
        """d theta / d log v for a variance, d theta / d logit for a share, and otherwise 1."""
        slopes = []
        for parameter, value in zip(self.of_field, self.field_values(theta).values()):
            stretched = (value + MARGIN) * (1 + MARGIN - value) / (1 + 2 * MARGIN)
            slopes.append(value * (1 - value) / stretched if parameter.scale is LOGIT else 1.0)
        values = self.variance_values(theta)
        return np.append(slopes, values / (values + self._floors))

    @cached_property
    def _floors(self) -> np.ndarray:
        return np.array([unknown.floor for unknown in self.variances])


def _scale(parameter: Parameter) -> Scale:
    return _SHARE if parameter.scale is LOGIT else parameter.scale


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
