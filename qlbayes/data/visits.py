"""Visits: each site at each time that it was surveyed."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from qlbayes.data.sites import Sites


@dataclass(frozen=True)
class Visits:
    """Sorted by site, then by time. In a single survey each site has one visit."""

    sites: Sites
    site: np.ndarray  # of each visit
    time: np.ndarray  # of each visit, as a position in `steps`
    steps: np.ndarray  # each distinct time, in typical gaps since the first

    @classmethod
    def once(cls, sites: Sites) -> "Visits":
        """The visits of a single survey."""
        return cls(sites, np.arange(len(sites)), np.zeros(len(sites), np.int64), np.zeros(1))

    def __len__(self) -> int:
        return len(self.site)

    @property
    def repeated(self) -> bool:
        """Whether there are several times."""
        return len(self.steps) > 1

    @cached_property
    def blocks(self) -> list[slice]:
        """The visits of each group."""
        starts = np.searchsorted(self.site, [block.start for block in self.sites.blocks]).tolist()
        return [slice(start, stop) for start, stop in zip(starts, [*starts[1:], len(self)])]

    def site_totals(self, values: np.ndarray) -> np.ndarray:
        """For each visit, the sum of `values` over all visits to its site."""
        starts = np.flatnonzero(np.diff(self.site, prepend=-1))
        return np.add.reduceat(values, starts)[self.site]

    def find(self, site: np.ndarray, time: np.ndarray) -> np.ndarray:
        """The visit to each site at each time, or -1 if there was none."""
        keys = self.site * len(self.steps) + self.time
        wanted = site * len(self.steps) + time
        position = np.minimum(np.searchsorted(keys, wanted), len(keys) - 1)
        return np.where((site >= 0) & (time >= 0) & (keys[position] == wanted), position, -1)
