"""The prior of a field on a graph: the kind that has a sparse precision."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from qlbayes.data.visits import Visits
from qlbayes.linalg.icar import ICAR, icar_of
from qlbayes.linalg.priors import TermDesign


@dataclass(frozen=True)
class GraphKernel:
    """What is estimated of the correlation on a graph: only its part in time, as in a `Kernel`."""

    lasting: float = 1.0
    carryover: float = 0.0

    def __call__(self, semivariance: np.ndarray, _: np.ndarray) -> np.ndarray:
        """The correlation that would give a field of even variance 1 this semivariance."""
        return 1 - semivariance

    def over_time(self, steps: np.ndarray) -> np.ndarray:
        """The correlation in one area, this many steps of time apart."""
        return self.lasting + (1 - self.lasting) * self.carryover ** np.abs(steps)

    @property
    def in_space(self) -> "GraphKernel":
        return GraphKernel()


@dataclass(frozen=True, eq=False)
class GraphPrior:
    """The covariance of two visits in one group is ``variance * ICAR * correlation in time``.

    The term's levels are the visits, as under a kernel. The sparse precision is that of the `icar`,
    over every area of the graph. A *layer* is a group at a time.
    """

    variance: float
    kernel: GraphKernel
    visits: Visits

    @property
    def icar(self) -> ICAR:
        assert self.visits.sites.graph is not None
        return icar_of(self.visits.sites.graph)

    @cached_property
    def between_layers(self) -> np.ndarray:
        """The correlation of one area's layers."""
        steps = self.visits.steps
        groups = np.eye(self.visits.sites.group.max() + 1)
        return np.kron(groups, self.kernel.over_time(steps[:, None] - steps))

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of areas and of layers."""
        return len(self.icar.graph), len(self.between_layers)

    @cached_property
    def area(self) -> np.ndarray:
        """Each visit's."""
        return self.visits.sites.area[self.visits.site]

    @cached_property
    def layer(self) -> np.ndarray:
        """Each visit's."""
        visits = self.visits
        return visits.sites.group[visits.site] * len(visits.steps) + visits.time

    def row_variance(self, Z: TermDesign) -> np.ndarray:
        """A new row whose area is unknown has the typical variance, which the scaling makes 1."""
        area = self.area[Z.codes] if Z.area is None else Z.area
        return self.variance * np.where(area >= 0, self.icar.variances[area], 1.0)

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        eigenvalues, vectors = np.linalg.eigh(self.between_layers)  # singular if all is lasting
        root = vectors * np.sqrt(self.variance * np.maximum(eigenvalues, 0))
        field = self.icar.draw(rng.normal(size=self.shape)) @ root.T
        return field[self.area, self.layer, None]

    def multiply(self, values: np.ndarray) -> np.ndarray:
        """The covariance of the visits times a vector, or times columns."""
        areas, layers = self.shape
        table = np.zeros((areas, layers, values[0].size))
        table[self.area, self.layer] = values.reshape(len(values), -1)
        in_space = self.icar.multiply(table.reshape(areas, -1)).reshape(table.shape)
        product = self.variance * self.between_layers @ in_space
        return product[self.area, self.layer].reshape(values.shape)
