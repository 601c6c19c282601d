"""Drawing outcomes from Gaussian components: for the simulator, studies and the bootstrap."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from qlbayes.data.visits import Visits
from qlbayes.spatial.fields import draw_over_time
from qlbayes.spatial.kernel import Kernel


class Intercepts(NamedTuple):
    """One independent normal value for each level."""

    codes: np.ndarray  # each row's level, counted from 0
    variance: float


@dataclass(frozen=True)
class Components:
    """A field, noise of the site and any intercepts, each with a known variance."""

    visits: Visits
    visit: np.ndarray  # of each row
    kernel: Kernel | None  # None if there is no field
    field_variance: float
    noise_variance: float
    intercepts: tuple[Intercepts, ...] = ()

    @property
    def variance(self) -> float:
        """Of their sum."""
        of_intercepts = sum(each.variance for each in self.intercepts)
        return self.field_variance + self.noise_variance + of_intercepts

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        """Their sum at each row. The order of the draws decides which map a seed gives."""
        total = np.zeros(len(self.visit))
        if self.kernel is not None:
            field = draw_over_time(self.visits, self.kernel, rng)
            total += np.sqrt(self.field_variance) * field[self.visit]
        noise = rng.normal(size=len(self.visits.sites))
        total += np.sqrt(self.noise_variance) * noise[self.visits.site[self.visit]]
        for codes, variance in self.intercepts:
            total += np.sqrt(variance) * rng.normal(size=codes.max() + 1)[codes]
        return total


def thresholded(
    probability: np.ndarray, components: Components, rng: np.random.Generator
) -> np.ndarray:
    """Each row's chance of an event, given a fresh draw of the components.

    A trial has a standard normal value: the components' sum Z, of variance v, plus noise of its
    own. It is an event if that value is below inverse Phi(probability). So its marginal chance is
    `probability`, and given Z it is ``Phi((inverse Phi(probability) - Z) / sqrt(1 - v))``.
    """
    gap = special.ndtri(probability)
    if components.variance > 0:
        gap = gap - components.draw(rng)
    own_variance = 1 - components.variance
    if own_variance < 1e-12:  # none, but for rounding
        return (gap > 0).astype(float)
    return special.ndtr(gap / np.sqrt(own_variance))
