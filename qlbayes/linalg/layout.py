"""Which rows share each latent term, and so how their covariance is solved.

Rows are reduced to *nodes*: the visits if there is a field, or else the levels of the largest
random intercept. An intercept whose levels are the nodes joins the nodes' own matrix, and so may
one for their sites or times. Any other effect is added by Woodbury's identity, with low rank.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy import sparse

from qlbayes.data.visits import Visits
from qlbayes.linalg.priors import TermDesign

SMALL_MATRIX = 50_000  # entries, below which sparse algebra costs more than it saves


@dataclass(frozen=True, eq=False, kw_only=True)
class Layout:
    visits: Visits
    visit: np.ndarray  # of each row; the rows of a visit lie together
    has_field: bool
    effects: dict[str, TermDesign]
    joined: tuple[str, ...] = ("site",)  # the nodes' solver takes an intercept for each of these

    @cached_property
    def intercepts(self) -> dict[str, np.ndarray]:
        """For each effect that is one value a level, each row's level."""
        return {name: Z.codes for name, Z in self.effects.items() if (Z.columns == 1).all()}

    @cached_property
    def node(self) -> np.ndarray:
        """Each row's node."""
        if self.has_field:
            return self.visit
        return max(self.intercepts.values(), key=np.max, default=np.arange(len(self.visit)))

    @cached_property
    def rows_are_nodes(self) -> bool:
        return bool(self.node.max() + 1 == len(self.node) and (np.diff(self.node) > 0).all())

    @cached_property
    def at_node(self) -> list[str]:
        """The intercepts with a level for each node."""
        return [name for name, codes in self.intercepts.items() if same_partition(codes, self.node)]

    @cached_property
    def at_site(self) -> list[str]:
        """With a field over time, the intercepts with a level for each site."""
        return self._sharing(self.visits.site) if "site" in self.joined else []

    @cached_property
    def at_time(self) -> list[str]:
        """Those with a level for each time."""
        return self._sharing(self.visits.time) if "time" in self.joined else []

    def _sharing(self, by_visit: np.ndarray) -> list[str]:
        if not (self.has_field and self.visits.repeated):
            return []
        codes = np.unique(by_visit, return_inverse=True)[1][self.visit]
        others = (name for name in self.intercepts if name not in self.at_node)
        return [name for name in others if same_partition(self.intercepts[name], codes)]

    def joining(self, joined: tuple[str, ...]) -> Self:
        """The same, for a solver that takes other intercepts."""
        if joined == self.joined or not self.visits.repeated:
            return self
        if joined not in self._variants:
            self._variants[joined] = replace(self, joined=joined)
        return self._variants[joined]

    @cached_property
    def _variants(self) -> dict[tuple[str, ...], Self]:
        return {}

    @cached_property
    def low_rank(self) -> dict[str, int]:
        """Every other effect, with its number of values."""
        joined = self.at_node + self.at_site + self.at_time
        return {name: Z.count * Z.width for name, Z in self.effects.items() if name not in joined}

    @property
    def rank(self) -> int:
        return sum(self.low_rank.values())

    @cached_property
    def Z(self) -> Any:
        """The designs of the effects of low rank, side by side. It is sparse unless it is small."""
        matrix = sparse.hstack([self.effects[name].matrix() for name in self.low_rank], "csr")
        return matrix.toarray() if len(self.node) * self.rank <= SMALL_MATRIX else matrix

    def node_sums(self, values: Any) -> Any:
        """The sums of each column over each node's rows."""
        if self.has_field and not sparse.issparse(values):
            return np.add.reduceat(values, self._node_starts)
        return self._node_indicators @ values

    @cached_property
    def _node_starts(self) -> np.ndarray:
        return np.flatnonzero(np.diff(self.node, prepend=-1))

    @cached_property
    def _node_indicators(self) -> sparse.csr_array:
        return indicators(self.node).T.tocsr()


def indicators(codes: np.ndarray) -> sparse.csr_array:
    """A row for each code, with a 1 in that code's column."""
    return sparse.csr_array((np.ones(len(codes)), codes, np.arange(len(codes) + 1)))


def same_partition(first: np.ndarray, second: np.ndarray) -> bool:
    """Whether two sets of codes, each counted from 0, divide the rows in the same way."""
    count = first.max() + 1
    return count == second.max() + 1 and len(np.unique(first * count + second)) == count
