"""Anything that depends on the range, computed once on a grid and interpolated by a spline."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from scipy.interpolate import make_interp_spline

from qlbayes.bayes import loops, ops
from qlbayes.bayes.distributions import quantiles
from qlbayes.bayes.loops import STEP
from qlbayes.bayes.priors import Priors
from qlbayes.data.sites import Sites
from qlbayes.spatial.correlation import Correlation, with_ranges


class RangeGrid:
    """Nodes that cover each estimated range's prior. Past the ends, the end value is used."""

    def __init__(self, sites: Sites, model: Correlation, priors: Priors) -> None:
        self.model, self.logs = model, []
        for name in priors.ranges:
            ends = quantiles(priors.field[name], [1e-4, 1 - 1e-5])
            low, high = np.log(np.clip(ends, sites.spacing / 50, sites.extent * 50))
            self.logs.append(low + STEP * np.arange(max(4, np.ceil((high - low) / STEP) + 1)))
        self._ends = np.reshape([(logs[0], len(logs)) for logs in self.logs], (-1, 2))

    @property
    def size(self) -> int:
        return int(np.prod([len(logs) + 2 for logs in self.logs]))

    def tabulate(self, function: Callable[[Correlation], np.ndarray]) -> np.ndarray:
        """Spline coefficients of `function`, one row a node."""
        first = function(with_ranges(self.model, np.exp([logs[0] for logs in self.logs])))
        table = np.empty((*(len(logs) for logs in self.logs), first.size), dtype=np.float32)
        for node in np.ndindex(table.shape[:-1]):
            ranges = np.exp([logs[k] for logs, k in zip(self.logs, node)])
            table[node] = function(with_ranges(self.model, ranges)).ravel()
        for axis, logs in enumerate(self.logs):
            n = len(logs)
            spline = make_interp_spline(
                np.arange(n), np.eye(n), t=np.arange(-3, n + 3), bc_type="natural"
            )
            table = np.moveaxis(
                np.tensordot(spline.c.astype(np.float32), table, (1, axis)), 0, axis
            )
        return np.ascontiguousarray(table.reshape(-1, first.size))

    def value(self, table: np.ndarray, ranges: Sequence[float]) -> np.ndarray:
        """The interpolated function at given ranges."""
        return loops.blend(np.array(ranges, dtype=float), self._ends, table)

    def lookup(self, table: np.ndarray, ranges: Sequence[Any]) -> Any:
        """`value` inside a model."""
        if not ranges:
            return ops.constant("fixed_row", table[0].astype(float))
        grid = ops.constant("range_grid", self._ends)
        return ops.blend(pt.stack(ranges), grid, ops.constant("table", table))
