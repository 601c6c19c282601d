"""The field of BYM2: a scaled intrinsic autoregression on a graph of areas.

BYM2's independent part is the site noise, so its spatial share is ``1 - nugget``. Over time the
field has a lasting and a fading part, as any field does.
"""

from dataclasses import dataclass
from functools import cached_property

from qlbayes.errors import DataError
from qlbayes.linalg.graph_prior import GraphKernel, GraphPrior
from qlbayes.linalg.priors import TermDesign
from qlbayes.model.parameters import Parameter, Values
from qlbayes.model.targets import Targets
from qlbayes.model.terms.field import Field


@dataclass(frozen=True, eq=False)
class AreaField(Field):
    """Its levels are the visits. It has no range and no angle."""

    def __post_init__(self) -> None:
        sites = self.design.sites
        if sites.graph is None:
            raise DataError("These rows were not read as areas, so they cannot take qb.BYM2.")
        if not sites.graph.degree[sites.area].any():
            raise DataError(
                "No area with data has a neighbour, so there is no spatial pattern to fit. Check "
                "the neighbours, or that the polygons touch."
            )

    @cached_property
    def range_names(self) -> list[str]:
        return []

    @cached_property
    def parameters(self) -> list[Parameter]:
        return self.time_parameters

    def kernel(self, values: Values) -> GraphKernel:  # type: ignore[override]
        return GraphKernel(float(values.get("lasting", 1)), float(values.get("carryover", 0)))

    def prior(self, variances: Values, values: Values) -> GraphPrior:  # type: ignore[override]
        return GraphPrior(variances[self.name], self.kernel(values), self.design.visits)

    def Z_at(self, targets: Targets) -> TermDesign:
        return super().Z_at(targets)._replace(area=targets.area)
