"""Drawing outcomes from Gaussian components: for the simulator, studies and the bootstrap."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from qlbayes.data.visits import Visits
from qlbayes.linalg.graph_prior import GraphKernel, GraphPrior
from qlbayes.linalg.priors import KernelPrior, TermDesign
from qlbayes.spatial.correlation import BYM2, Correlation, kernel_of
from qlbayes.spatial.kernel import Kernel


def stated_kernel(correlation: Correlation) -> Kernel | GraphKernel:
    """That of a correlation whose parameters are all given, at one time."""
    return GraphKernel() if isinstance(correlation, BYM2) else kernel_of(correlation)


class Intercepts(NamedTuple):
    """One independent normal value for each level; or with `loadings`, several."""

    codes: np.ndarray  # each row's level, counted from 0
    variance: float  # in a typical row
    loadings: np.ndarray | None = None  # for random slopes: (row, value), of mean square length 1


@dataclass(frozen=True)
class Components:
    """A field, noise of the site and any intercepts, each with a known variance."""

    visits: Visits
    visit: np.ndarray  # of each row
    kernel: Kernel | GraphKernel | None  # None if there is no field
    field_variance: float
    noise_variance: float
    intercepts: tuple[Intercepts, ...] = ()

    @property
    def variance(self) -> float:
        """Of their sum, in a typical row."""
        of_intercepts = sum(each.variance for each in self.intercepts)
        return self.field_variance + self.noise_variance + of_intercepts

    @property
    def row_variance(self) -> np.ndarray | float:
        """Of their sum in each row. It differs between the areas of a graph, and with slopes."""
        total: np.ndarray | float = self.variance
        if isinstance(self.kernel, GraphKernel):
            of_field = self._field(self.kernel).row_variance(TermDesign.of_levels(self.visit))
            total = total - self.field_variance + of_field
        for _, variance, loadings in self.intercepts:
            if loadings is not None:
                total = total + variance * (np.sum(loadings**2, axis=1) - 1)
        return total

    def _field(self, kernel: Kernel | GraphKernel) -> KernelPrior | GraphPrior:
        if isinstance(kernel, GraphKernel):
            return GraphPrior(self.field_variance, kernel, self.visits)
        return KernelPrior(self.field_variance, kernel, self.visits)

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        """Their sum at each row. The order of the draws decides which map a seed gives."""
        total = np.zeros(len(self.visit))
        if self.kernel is not None:
            total += self._field(self.kernel).draw(len(self.visits), rng)[self.visit, 0]
        noise = rng.normal(size=len(self.visits.sites))
        total += np.sqrt(self.noise_variance) * noise[self.visits.site[self.visit]]
        for codes, variance, loadings in self.intercepts:
            columns = np.ones((1, 1)) if loadings is None else loadings
            values = rng.normal(size=(codes.max() + 1, columns.shape[1]))
            total += np.sqrt(variance) * np.sum(values[codes] * columns, axis=1)
        return total


def thresholded(
    probability: np.ndarray, components: Components, rng: np.random.Generator
) -> np.ndarray:
    """Each row's chance of an event, given a fresh draw of the components.

    A trial has a standard normal value: the components' sum Z, of variance v, plus noise of its
    own. It is an event if that value is below inverse Phi(probability). So its marginal chance is
    `probability`, and given Z it is ``Phi((inverse Phi(probability) - Z) / sqrt(1 - v))``.
    Where the value's variance differs by row, the threshold is scaled to it.
    """
    own_variance = 1 - components.variance
    gap = special.ndtri(probability) * np.sqrt(own_variance + components.row_variance)
    if components.variance > 0:
        gap = gap - components.draw(rng)
    if own_variance < 1e-12:  # none, but for rounding
        return (gap > 0).astype(float)
    return special.ndtr(gap / np.sqrt(own_variance))
