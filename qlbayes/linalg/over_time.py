"""Products with the covariance of many visits, from those of a solver for their sites."""

from functools import cache

import numpy as np

from qlbayes.data.visits import Visits
from qlbayes.linalg.base import (
    TOLERANCE,
    Covariance,
    Operator,
    Solver,
    conjugate_gradients,
)
from qlbayes.spatial.kernel import Kernel

# The preconditioner treats every site as visited at every time, and keeps a map for each time.
LEAST_FILL = 0.5
MOST_TIMES = 100


class OverTime:
    """The kernel is one in space times one in time, so each acts along its own axis."""

    def __init__(self, visits: Visits, in_space: Solver) -> None:
        self._visits = visits
        self._in_space = in_space
        self._table = (len(visits.sites), len(visits.steps))
        self.name = f"{in_space.name}, over time"
        self.exact = in_space.exact

    def at(
        self, kernel: Kernel, signal: float, noise: np.ndarray, site_noise: float = 0.0
    ) -> Covariance:
        """`site_noise` is shared by all visits to a site."""
        visits = self._visits
        sites, times = self._table
        with_unit_noise = self._in_space.at(kernel.in_space, 1.0, np.ones(sites))
        over_time = signal * kernel.over_time(visits.steps[:, None] - visits.steps)

        def multiply(b: np.ndarray) -> np.ndarray:
            product = noise[:, None] * b + site_noise * visits.site_totals(b)
            for k in range(b.shape[1]):
                mixed = self._as_maps(b[:, k], over_time)
                spread = with_unit_noise.multiply(mixed) - mixed
                product[:, k] += spread[visits.site, visits.time]
            return product

        @cache
        def preconditioner() -> Operator:
            return self._preconditioner(kernel.in_space, over_time, noise, site_noise)

        def by_maps(b: np.ndarray) -> np.ndarray:
            return preconditioner()(b)

        def by_diagonal(b: np.ndarray) -> np.ndarray:
            return b / (signal + site_noise + noise)[:, None]

        is_full = len(visits) >= LEAST_FILL * sites * times and times <= MOST_TIMES
        precondition = by_maps if is_full and with_unit_noise.precondition else None

        def solve(b: np.ndarray) -> np.ndarray:
            return conjugate_gradients(multiply, precondition or by_diagonal, b, TOLERANCE)

        return Covariance(multiply, solve, precondition=precondition)

    def _preconditioner(
        self, in_space: Kernel, over_time: np.ndarray, noise: np.ndarray, site_noise: float
    ) -> Operator:
        """With even noise, the eigenvectors in time split the matrix into one for each map.

        The noise is taken at its median, and visits with more or less are scaled to match.
        """
        visits = self._visits
        signals, patterns = np.linalg.eigh(over_time)
        usual = np.median(noise)
        noises = usual + site_noise * patterns.sum(axis=0) ** 2
        inverses = [
            self._in_space.at(in_space, max(signal, 0), np.full(self._table[0], each)).precondition
            for signal, each in zip(signals, noises)
        ]
        shared = over_time[0, 0] + site_noise
        scale = np.sqrt((shared + usual) / (shared + noise))

        def apply(b: np.ndarray) -> np.ndarray:
            result = np.empty_like(b)
            for k in range(b.shape[1]):
                maps = self._as_maps(scale * b[:, k], patterns)
                for time, inverse in enumerate(inverses):
                    assert inverse is not None
                    maps[:, [time]] = inverse(maps[:, [time]])
                result[:, k] = scale * (maps @ patterns.T)[visits.site, visits.time]
            return result

        return apply

    def _as_maps(self, values: np.ndarray, mixing: np.ndarray) -> np.ndarray:
        """The visits' values as a table of sites by times, multiplied by `mixing`."""
        table = np.zeros(self._table)
        table[self._visits.site, self._visits.time] = values
        return (mixing.T @ table.T).T  # in this order, each map lies together in memory
