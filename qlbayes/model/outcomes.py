"""Drawing outcomes from latent terms: for the simulator, priors, studies and the bootstrap."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from scipy import special

from qlbayes.data.visits import Visits
from qlbayes.linalg.graph_prior import GraphKernel, GraphPrior
from qlbayes.linalg.priors import BlockPrior, KernelPrior, TermDesign, TermPrior
from qlbayes.spatial.correlation import BYM2, Correlation, kernel_of
from qlbayes.spatial.kernel import Kernel


def stated_kernel(correlation: Correlation) -> Kernel | GraphKernel:
    """That of a correlation whose parameters are all given, at one time."""
    return GraphKernel() if isinstance(correlation, BYM2) else kernel_of(correlation)


class KnownTerm(NamedTuple):
    """A latent term with every parameter known."""

    Z: TermDesign
    prior: TermPrior

    @classmethod
    def intercept(cls, codes: np.ndarray, variance: float) -> Self:
        return cls(TermDesign.of_levels(codes), BlockPrior.of_variance(variance))


@dataclass(frozen=True)
class LatentSum:
    """The sum of Z u over some terms. Their order decides which map a seed gives."""

    terms: list[KnownTerm]
    rows: int

    @classmethod
    def on_map(
        cls,
        visits: Visits,
        visit: np.ndarray,
        kernel: Kernel | GraphKernel | None,
        field_variance: float,
        noise_variance: float,
        effects: Iterable[KnownTerm] = (),
    ) -> Self:
        """Any field, then the noise of the sites, even if its variance is 0, and the effects."""
        terms = [KnownTerm.intercept(visits.site[visit], noise_variance), *effects]
        if isinstance(kernel, GraphKernel):
            on_graph = GraphPrior(field_variance, kernel, visits)
            terms.insert(0, KnownTerm(TermDesign.of_levels(visit), on_graph))
        elif kernel is not None:
            on_points = KernelPrior(field_variance, kernel, visits)
            terms.insert(0, KnownTerm(TermDesign.of_levels(visit), on_points))
        return cls(terms, len(visit))

    @property
    def variance(self) -> float:
        """In a typical row. On a graph, that is an area whose scaled variance is 1."""
        return sum(
            prior.variance if isinstance(prior, GraphPrior) else float(prior.row_variance(Z).mean())
            for Z, prior in self.terms
        )

    @property
    def row_variance(self) -> np.ndarray | float:
        """In each row; one number, unless there is a graph or a random slope."""
        total = sum((prior.row_variance(Z) for Z, prior in self.terms), np.zeros(self.rows))
        return total if np.ptp(total) else float(total[0])

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        drawn = (Z.times(prior.draw(Z.count, rng)) for Z, prior in self.terms)
        return sum(drawn, np.zeros(self.rows))


def thresholded(probability: np.ndarray, latent: LatentSum, rng: np.random.Generator) -> np.ndarray:
    """Each row's chance of an event, given a fresh draw of the latent.

    A trial has a standard normal value: the terms' sum Z, of variance v, plus noise of its
    own. It is an event if that value is below inverse Phi(probability). So its marginal chance is
    `probability`, and given Z it is ``Phi((inverse Phi(probability) - Z) / sqrt(1 - v))``.
    Where the value's variance differs by row, the threshold is scaled to it.
    """
    own_variance = 1 - latent.variance
    gap = special.ndtri(probability) * np.sqrt(own_variance + latent.row_variance)
    if latent.variance > 0:
        gap = gap - latent.draw(rng)
    if own_variance < 1e-12:  # none, but for rounding
        return (gap > 0).astype(float)
    return special.ndtr(gap / np.sqrt(own_variance))
