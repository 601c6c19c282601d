"""Named areas, and which of them are neighbours."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components, dijkstra

from qlbayes.data.values import label, quote, tidy
from qlbayes.errors import DataError


@dataclass(frozen=True, eq=False, repr=False)
class Graph:
    """Areas in the order of their names, so that no order of the user's can matter."""

    names: tuple[str, ...]
    pairs: np.ndarray  # (pairs, 2): each pair of neighbours once, as positions in `names`
    lists_islands: bool = True  # a table of pairs need not
    polygons: tuple[str, ...] = ()  # each area's as WKT, if the graph was found from them
    crs: str | None = None  # of the polygons

    @classmethod
    def of(
        cls, names: Iterable[str], first: Iterable[str], second: Iterable[str], **options: Any
    ) -> "Graph":
        """From names and pairs of them, in any order and with any repeats."""
        index = pd.Index(sorted({*names, *first, *second}), dtype=object)
        ends = np.column_stack([index.get_indexer(first), index.get_indexer(second)])
        if (own := ends[:, 0] == ends[:, 1]).any():
            raise DataError(
                f"An area cannot be its own neighbour, but {quote(index[ends[own, 0]])} is given "
                f"as one. Remove each such pair. An island needs no pair."
            )
        keys = np.unique(ends.min(axis=1) * len(index) + ends.max(axis=1))
        return cls(tuple(index), np.column_stack(np.divmod(keys, len(index))), **options)

    def __len__(self) -> int:
        return len(self.names)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Graph) and self._content == other._content

    def __hash__(self) -> int:
        return hash(self._content)

    def __repr__(self) -> str:
        return f"<{len(self):,} areas, {len(self.pairs):,} pairs>"

    @cached_property
    def _content(self) -> tuple[tuple[str, ...], bytes]:
        return self.names, self.pairs.astype(np.int64).tobytes()

    @cached_property
    def _index(self) -> pd.Index:
        return pd.Index(self.names, dtype=object)

    @cached_property
    def adjacency(self) -> sparse.csr_array:
        """1 for each pair of neighbours, in both directions."""
        shape = len(self), len(self)
        upper = sparse.coo_array((np.ones(len(self.pairs)), tuple(self.pairs.T)), shape)
        return sparse.csr_array(upper + upper.T)

    @cached_property
    def laplacian(self) -> sparse.csr_array:
        return sparse.csr_array(sparse.diags_array(self.degree.astype(float)) - self.adjacency)

    @cached_property
    def degree(self) -> np.ndarray:
        """The number of each area's neighbours. An island has none."""
        return np.bincount(self.pairs.ravel(), minlength=len(self))

    @cached_property
    def component(self) -> np.ndarray:
        """Each area's connected component, counted from 0. An island is one by itself."""
        return connected_components(self.adjacency, directed=False)[1]

    def find(self, names: Iterable[str]) -> np.ndarray:
        """The position of each name, or -1."""
        return self._index.get_indexer(pd.Index(names, dtype=object))

    def patches(self, size: float) -> np.ndarray:
        """For each area, a connected and compact patch of about `size` areas, counted from 0.

        Centres are chosen one by one, each as far as possible from the others, and an area goes
        with the nearest. Every component gets a centre, so an island is a patch by itself.
        """
        sizes = np.bincount(self.component)
        centres = np.unique(self.component, return_index=True)[1].tolist()
        gap = dijkstra(self.adjacency, indices=centres, min_only=True)
        # Start again from the far end of each component, since its first area may lie anywhere.
        centres = pd.Series(gap).groupby(self.component).idxmax().tolist()
        gap = dijkstra(self.adjacency, indices=centres, min_only=True)
        for _ in range(int(np.clip(np.ceil(sizes / size), 1, sizes).sum()) - len(sizes)):
            centres.append(gap.argmax())
            gap = np.minimum(gap, dijkstra(self.adjacency, indices=centres[-1], limit=gap.max()))
        nearest = dijkstra(self.adjacency, True, centres, True, min_only=True)[2]
        return np.unique(nearest, return_inverse=True)[1]

    def with_islands(self, islands: Sequence[str]) -> "Graph":
        """The whole graph: these areas too, and no others."""
        first, second = np.array(self.names, dtype=object)[self.pairs.T]
        return Graph.of([*self.names, *islands], first, second)

    def to_dict(self, *, polygons: bool = False) -> dict[str, Any]:
        """Plain values, for storage."""
        pairs = self.pairs.tolist()
        values = {"names": list(self.names), "pairs": pairs, "lists_islands": self.lists_islands}
        return values | ({"polygons": list(self.polygons), "crs": self.crs} if polygons else {})

    @classmethod
    def from_dict(cls, values: dict[str, Any]) -> "Graph":
        pairs = np.array(values["pairs"], dtype=np.int64).reshape(-1, 2)
        polygons = tuple(values.get("polygons", ()))
        return cls(
            tuple(values["names"]), pairs, values["lists_islands"], polygons, values.get("crs")
        )


def area_names(values: Any) -> np.ndarray:
    """Each value as the name of an area, so that 7, 7.0 and " 7" are one. None stays missing."""
    codes, distinct = pd.factorize(np.asarray(values, dtype=object))
    names = [tidy(label(value)) or None for value in distinct]
    return np.array([*names, None], dtype=object)[codes]
