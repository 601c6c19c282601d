"""The moments of tilted distributions: a normal cavity times one factor of the likelihood."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from qlbayes.ep.gaussian import Normals

# With these many nodes, the moments for a 0/1 outcome are right to 1e-4 under a cavity SD of 6.
NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(32)
LOG_WEIGHTS = np.log(_WEIGHTS) + NODES**2 / 2 - np.log(2 * np.pi) / 2  # for a plain integral
MOST_PLACEMENTS = 40  # each may narrow the nodes by `MOST_NARROWING`, or move them by 10 SDs
MOST_NARROWING = 3  # nodes that are too far apart say only that the peak lies between two of them
ROWS_AT_ONCE = 2_000  # so that the rows' nodes stay in the processor's cache

# From values of the shape (node, row), and the positions of those rows, to the factor's logarithm.
LogFactor = Callable[[np.ndarray, np.ndarray], np.ndarray]


class Tilted(NamedTuple):
    log_normaliser: np.ndarray
    mean: np.ndarray
    variance: np.ndarray


def tilted_moments(log_factor: LogFactor, cavity: Normals, guess: Normals) -> Tilted:
    """By adaptive Gauss-Hermite quadrature (Naylor and Smith 1982).

    The nodes start at `guess`, and move until they match the moments that they give. So they find
    a factor that is far narrower than its cavity, such as that of a count in the thousands.
    """
    count = len(cavity.mean)
    centre, scale = guess.mean.copy(), np.sqrt(guess.variance)
    tilted = Tilted(*np.empty((3, count)))
    for start in range(0, count, ROWS_AT_ONCE):
        rows = np.arange(start, min(start + ROWS_AT_ONCE, count))
        for _ in range(MOST_PLACEMENTS):
            values = centre[rows] + scale[rows] * NODES[:, None]
            log_cavity = -((values - cavity.mean[rows]) ** 2) / (2 * cavity.variance[rows])
            with np.errstate(over="ignore"):  # a far node may have no probability at all
                log_mass = LOG_WEIGHTS[:, None] + log_cavity + log_factor(values, rows)
            peak = log_mass.max(axis=0)
            mass = np.exp(log_mass - peak)
            total = mass.sum(axis=0)
            shift = NODES @ mass / total
            spread = np.sqrt(np.maximum(NODES**2 @ mass / total - shift**2, MOST_NARROWING**-2))
            spread[np.abs(shift) > NODES[-2]] = 2  # the peak may lie far beyond the last node

            width = scale[rows] / np.sqrt(cavity.variance[rows])
            tilted.log_normaliser[rows] = peak + np.log(total * width)
            centre[rows] += shift * scale[rows]
            scale[rows] *= spread
            rows = rows[(np.abs(shift) > 1) | (np.abs(np.log(spread)) > 0.25)]
            if not len(rows):
                break
    return tilted._replace(mean=centre, variance=scale**2)
