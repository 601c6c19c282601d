"""Products with the covariance of many visits, from those of a solver for their sites."""

import numpy as np

from qlbayes.data.visits import Visits
from qlbayes.spatial.kernel import Kernel
from qlbayes.spatial.solvers.base import Covariance, Solver, conjugate_gradients


class OverTime:
    """The kernel is one in space times one in time, so each acts along its own axis."""

    def __init__(self, visits: Visits, in_space: Solver) -> None:
        self._visits = visits
        self._in_space = in_space
        self.name = f"{in_space.name}, over time"
        self.exact = in_space.exact

    def at(
        self, kernel: Kernel, signal: float, noise: np.ndarray, site_noise: float = 0.0
    ) -> Covariance:
        """`site_noise` is shared by all visits to a site."""
        visits = self._visits
        ones = np.ones(len(visits.sites))
        with_unit_noise = self._in_space.at(kernel.in_space, 1.0, ones)
        over_time = signal * kernel.over_time(visits.steps[:, None] - visits.steps)

        def multiply(b: np.ndarray) -> np.ndarray:
            product = noise[:, None] * b + site_noise * visits.site_totals(b)
            maps = np.zeros((len(visits.sites), len(visits.steps)))
            for k in range(b.shape[1]):
                maps[visits.site, visits.time] = b[:, k]
                mixed = maps @ over_time
                spread = with_unit_noise.multiply(mixed) - mixed
                product[:, k] += spread[visits.site, visits.time]
            return product

        def solve(b: np.ndarray) -> np.ndarray:
            diagonal = (signal + site_noise + noise)[:, None]
            return conjugate_gradients(multiply, lambda x: x / diagonal, b, 1e-8)

        return Covariance(multiply, solve)
