"""The posterior of the latent terms, given normal observations of their sum.

Rows that every term treats alike share a *cell*, and g = sum of Z u has a value in each cell. With
K the prior covariance of g and T the observations' precisions, its posterior covariance is
``S = inv(inv(K) + T)``. Observations enter through a *shift*, T times their values.
"""

from collections.abc import Callable, Mapping
from typing import Protocol

import numpy as np

from qlbayes.linalg.priors import TermDesign, TermPrior

Designs = Mapping[str, TermDesign]  # by term
TermPriors = Mapping[str, TermPrior]


class LatentPosterior(Protocol):
    """For one set of precisions."""

    @property
    def logdet(self) -> float:
        """log det(I + T K)."""

    def variances(self) -> np.ndarray:
        """The diagonal of S."""

    def means(self, shifts: np.ndarray) -> np.ndarray:
        """S times each column: the posterior mean of g."""

    def terms(self, shifts: np.ndarray, rng: np.random.Generator | None) -> dict[str, np.ndarray]:
        """For each column a joint draw of the terms, or without `rng` their means.

        Each term has the shape (column, level, width).
        """


Conditioning = Callable[[np.ndarray], LatentPosterior]  # from the precision in each cell


class LatentSolver(Protocol):
    """Whatever can be prepared from the designs alone."""

    name: str

    def at(self, priors: TermPriors) -> Conditioning: ...

    def error(self, priors: TermPriors) -> float:
        """The largest difference between a correlation that it uses and the stated one."""


def find_cells(designs: Designs, rows: int) -> tuple[np.ndarray, dict[str, TermDesign]]:
    """Each row's cell, and each term's design for the cells."""
    keys = [np.zeros(rows), *(key for Z in designs.values() for key in (Z.codes, *Z.columns.T))]
    order = np.lexsort(keys[::-1])
    is_first = np.any([np.diff(key[order], prepend=np.nan) != 0 for key in keys], axis=0)
    cell = np.empty(rows, np.int64)
    cell[order] = np.cumsum(is_first) - 1
    first = order[is_first]
    return cell, {
        name: TermDesign(Z.codes[first], Z.columns[first], Z.count) for name, Z in designs.items()
    }
