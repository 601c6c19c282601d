"""The field: a Gaussian process over the map, and over time where there are several times.

Its correlation at (s, t) and (s', t') is ``k(s - s') * (c + (1 - c) * rho ** |t - t'|)``. The
share c is ``lasting``, and rho is the ``carryover`` of the rest over one step of time.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from qlbayes.errors import DataError
from qlbayes.linalg.priors import KernelPrior
from qlbayes.model.design import Design
from qlbayes.model.parameters import ANGLE, LOG, Parameter, Prior, Values, share
from qlbayes.model.targets import Targets
from qlbayes.model.terms.term import FIELD, Term
from qlbayes.spatial.correlation import Correlation, range_names, ranges_of
from qlbayes.spatial.kernel import Kernel

TIMES_FOR_CARRYOVER = 4  # with fewer, a lasting part cannot be told from one that fades slowly


@dataclass(frozen=True, eq=False)
class Field(Term):
    """The requested correlation at the visits of a design, which are its levels."""

    request: Correlation

    @classmethod
    def of(cls, request: Correlation, design: Design) -> "Field":
        return cls(FIELD, design.visit, design, request)

    def __post_init__(self) -> None:
        sites, coords = self.design.sites, self.design.source.coords
        sites.require_positions(f"qb.{type(self.request).__name__}")
        if self.request.angle != 0 and not sites.sides.all():
            raise DataError("The sites lie on one line, so the field has no angle. Leave it out.")
        if isinstance(self.request.range, tuple) and self.request.angle == 0:
            for name, value, side in zip(coords, self.request.range, sites.sides):
                if value is None and side == 0:
                    raise DataError(
                        f"All sites have the same {name!r}, so it has no range. Use one range."
                    )

    @cached_property
    def range_names(self) -> list[str]:
        """Of every range, fixed or not."""
        return range_names(self.request, self.design.source.coords)

    @cached_property
    def extent(self) -> float:
        """The size of the map. With an angle it must not change as the map turns."""
        sites = self.design.sites
        return sites.extent if self.request.angle == 0 else sites.diameter

    @property
    def range_bounds(self) -> tuple[float, float]:
        """Below the first a field is noise, and above the second it is flat across the map."""
        return self.design.sites.spacing / 4, self.extent * 3

    @cached_property
    def parameters(self) -> list[Parameter]:
        """Those of its correlation that the request leaves open."""
        unknown = zip(self.range_names, ranges_of(self.request))
        parameters = [self._range(name) for name, value in unknown if value is None]
        if self.request.angle is None:
            any_angle = Prior("Uniform", (0, 180))
            parameters.append(Parameter("angle", ANGLE, 0, (-np.inf, np.inf), any_angle))
        return [*parameters, *self.time_parameters]

    @property
    def time_parameters(self) -> list[Parameter]:
        if (times := self.design.times) is None:
            return []
        either_way = Prior("Beta", (2, 2))  # flat but for the ends, where the other is idle
        names = (
            ["lasting", "carryover"] if len(times.values) >= TIMES_FOR_CARRYOVER else ["lasting"]
        )
        return [share(name, either_way) for name in names]

    def kernel(self, values: Values) -> Kernel:
        """Its correlation, with the open parameters taken from `values`."""
        stated = zip(self.range_names, ranges_of(self.request))
        ranges = tuple(float(values[name] if value is None else value) for name, value in stated)
        angle = values["angle"] if self.request.angle is None else self.request.angle
        return Kernel(
            form=self.request.form,
            ranges=ranges,
            angle=float(angle),
            lasting=float(values.get("lasting", 1)),
            carryover=float(values.get("carryover", 0)),
        )

    def prior(self, variances: Values, values: Values) -> KernelPrior:
        return KernelPrior(variances[self.name], self.kernel(values), self.design.visits)

    def find(self, targets: Targets) -> np.ndarray:
        return targets.visit

    def level_keys(self, targets: Targets) -> list[np.ndarray]:
        return [*targets.site_keys, targets.steps]

    def _range(self, name: str) -> Parameter:
        """Its prior has 95% between the sites' spacing and half the map."""
        low = np.log(self.design.sites.spacing)
        high = max(np.log(self.extent / 2), low + np.log(4))  # a tiny map still gets some width
        middle = (low + high) / 2
        prior = Prior("LogNormal", (middle, (high - low) / (2 * 1.96)))
        return Parameter(name, LOG, np.exp(middle), self.range_bounds, prior, is_range=True)
