"""Which rows share each component, and so how the working covariance is solved.

Rows are reduced to *nodes*: the visits if there is a field, or else the levels of the largest
effect. An effect whose levels are the nodes, or their sites, joins the nodes' own matrix. Any
other effect is a term of low rank.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from qlbayes.errors import DataError
from qlbayes.model.design import Design
from qlbayes.model.labels import same_partition
from qlbayes.model.model import Model

MAX_LOW_RANK = 5_000  # levels outside the nodes; their dense matrix is factored again and again
MAX_SITE_TIMES = 5_000_000  # cells of a table of sites by times, which products pass through
MAX_TIMES = 1_000
SMALL_MATRIX = 50_000  # entries, below which sparse algebra costs more than it saves


@dataclass(frozen=True, eq=False)
class Layout:
    design: Design
    has_field: bool
    codes: dict[str, np.ndarray]  # by effect, each row's level

    @classmethod
    def of(cls, model: Model) -> "Layout":
        """The components that QL can tell from each trial's own variance."""
        design, request = model.design, model.correlation
        effects = list(model.effects)
        estimated = request.nugget is None and request.site_share is None
        if (estimated and not model.sites_have_an_effect) or request.site_share:
            effects.insert(0, model.site_noise)
        codes = {e.name: e.codes for e in effects if e.count < design.trials.sum()}
        return cls(design, model.field is not None, codes)

    def at_sites(self, chosen: np.ndarray) -> tuple["Layout", np.ndarray]:
        """The same for a mask of sites, and the map from coefficients on our basis to its."""
        design, to_part = self.design.at_sites(chosen)
        kept = chosen[self.design.site]
        codes = {k: np.unique(v[kept], return_inverse=True)[1] for k, v in self.codes.items()}
        return replace(self, design=design, codes=codes), to_part

    @cached_property
    def node(self) -> np.ndarray:
        """Each row's node."""
        if self.has_field:
            return self.design.visit
        return max(self.codes.values(), key=np.max, default=np.arange(self.design.n_obs))

    @cached_property
    def node_count(self) -> int:
        return int(self.node.max()) + 1

    @cached_property
    def rows_are_nodes(self) -> bool:
        return bool(self.node_count == len(self.node) and (np.diff(self.node) > 0).all())

    @cached_property
    def at_node(self) -> list[str]:
        """The effects with a level for each node."""
        return [name for name, codes in self.codes.items() if same_partition(codes, self.node)]

    @cached_property
    def at_site(self) -> list[str]:
        """With a field over time, the effects with a level for each site."""
        if not (self.has_field and self.design.visits.repeated):
            return []
        others = (name for name in self.codes if name not in self.at_node)
        return [name for name in others if same_partition(self.codes[name], self.design.site)]

    @cached_property
    def low_rank(self) -> dict[str, int]:
        """Every other effect, with its number of levels."""
        others = (name for name in self.codes if name not in self.at_node + self.at_site)
        return {name: int(self.codes[name].max()) + 1 for name in others}

    @property
    def rank(self) -> int:
        return sum(self.low_rank.values())

    def node_sums(self, values: Any) -> Any:
        """The sums of each column over each node's rows."""
        if self.has_field and not sparse.issparse(values):  # a visit's rows lie together
            return np.add.reduceat(values, self._node_starts)
        return self._node_indicators @ values

    @cached_property
    def _node_starts(self) -> np.ndarray:
        return np.flatnonzero(np.diff(self.node, prepend=-1))

    @cached_property
    def _node_indicators(self) -> sparse.csr_array:
        return indicators(self.node).T.tocsr()

    @cached_property
    def Z(self) -> Any:
        """By row, a 1 at its level of each effect of low rank. It is sparse unless it is small."""
        matrix = sparse.hstack([indicators(self.codes[name]) for name in self.low_rank], "csr")
        return matrix.toarray() if len(self.node) * self.rank <= SMALL_MATRIX else matrix

    @cached_property
    def pooled(self) -> np.ndarray:
        """The rows with several trials."""
        return np.flatnonzero(self.design.trials > 1)

    def refuse_oversize(self) -> None:
        """Stop, before any algebra, if the levels or the times are past the limits."""
        sites, times = len(self.design.sites), len(self.design.visits.steps)
        if self.has_field and times > 1 and (times > MAX_TIMES or sites * times > MAX_SITE_TIMES):
            raise DataError(
                f"QL with a field takes up to {MAX_TIMES:,} times, and {MAX_SITE_TIMES:,} for the "
                f"sites multiplied by the times; these are {sites:,} sites at {times:,} times. "
                f"Round the times to months or years, or pool the sites into coarser cells."
            )
        levels = sorted(int(codes.max()) + 1 for codes in self.codes.values())
        beside_largest = (
            self.rank if not self.has_field else sum(sorted(self.low_rank.values())[:-1])
        )
        if beside_largest > MAX_LOW_RANK:
            raise DataError(
                f"QL takes one random intercept of any size, and {MAX_LOW_RANK:,} levels in all "
                f"the others; the levels here number {', '.join(f'{n:,}' for n in levels)}. Merge "
                f"levels, or leave out the intercept with the fewest rows a level."
            )


def indicators(codes: np.ndarray) -> sparse.csr_array:
    """A row for each code, with a 1 in that code's column."""
    return sparse.csr_array((np.ones(len(codes)), codes, np.arange(len(codes) + 1)))
