"""The kinds of Gaussian prior that a latent term can have, with every parameter known.

Engines switch on the kind of prior, never on the term. The third kind is in `graph_prior`.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np
from scipy import sparse

from qlbayes.data.visits import Visits
from qlbayes.spatial.fields import draw_over_time
from qlbayes.spatial.kernel import Kernel


class TermDesign(NamedTuple):
    """The matrix Z of a term: row i adds ``columns[i] @ u[codes[i]]`` to the linear predictor."""

    codes: np.ndarray  # each row's level; codes from `count` up are levels that the fit did not see
    columns: np.ndarray  # (rows, width): 1 for an intercept, and the covariate for a slope
    count: int  # type: ignore[assignment]  # of the fit's levels; it hides tuple.count
    area: np.ndarray | None = None  # for new rows on a graph: each one's area, or -1 if unknown

    @classmethod
    def of_levels(cls, codes: np.ndarray) -> "TermDesign":
        """One value for each level, shared by the rows of that level."""
        return cls(codes, np.ones((len(codes), 1)), int(codes.max()) + 1)

    @property
    def width(self) -> int:
        return self.columns.shape[1]

    @property
    def seen(self) -> np.ndarray:
        """Whether the fit saw each row's level."""
        return self.codes < self.count

    def times(self, u: np.ndarray) -> np.ndarray:
        """Z u, for values of the shape (..., levels, width) with a level for every code."""
        return np.einsum("...ij,ij->...i", u[..., self.codes, :], self.columns)

    def matrix(self) -> sparse.csr_array:
        """Z for the fit's levels, each level's columns together. A new level has a row of zeros."""
        rows = np.flatnonzero(self.seen)
        positions = self.codes[rows, None] * self.width + np.arange(self.width)
        where = np.repeat(rows, self.width), positions.ravel()
        shape = len(self.codes), self.count * self.width
        return sparse.csr_array((self.columns[rows].ravel(), where), shape)

    def at(self, rows: np.ndarray | slice) -> "TermDesign":
        """The design of some rows, with the same levels."""
        area = None if self.area is None else self.area[rows]
        return TermDesign(self.codes[rows], self.columns[rows], self.count, area)

    def take(self, rows: np.ndarray) -> "TermDesign":
        """The design of some rows, without the levels that they lack."""
        used, codes = np.unique(self.codes[rows], return_inverse=True)
        return TermDesign(codes, self.columns[rows], len(used))


class TermPrior(Protocol):
    """What every kind of prior can do."""

    def row_variance(self, Z: TermDesign) -> np.ndarray:
        """The variance that the term gives each row: the diagonal of Z Sigma Z'."""

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Values for the term's `count` levels, of the shape (count, width)."""


@dataclass(frozen=True, eq=False)
class BlockPrior:
    """Independent levels, each ``Normal(0, factor @ factor.T)``."""

    factor: np.ndarray  # (width, width), lower triangular; singular where a variance is 0

    @classmethod
    def of_variance(cls, variance: float) -> "BlockPrior":
        """For one value a level."""
        return cls(np.sqrt([[variance]]))

    @cached_property
    def covariance(self) -> np.ndarray:
        return self.factor @ self.factor.T

    def row_variance(self, Z: TermDesign) -> np.ndarray:
        return np.sum((Z.columns @ self.factor) ** 2, axis=1)

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        return rng.normal(size=(count, len(self.factor))) @ self.factor.T


@dataclass(frozen=True, eq=False)
class KernelPrior:
    """A Gaussian process: the covariance of two visits in one group is ``variance * kernel``."""

    variance: float
    kernel: Kernel
    visits: Visits

    def row_variance(self, Z: TermDesign) -> np.ndarray:
        return self.variance * Z.columns[:, 0] ** 2

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        return np.sqrt(self.variance) * draw_over_time(self.visits, self.kernel, rng)[:, None]
