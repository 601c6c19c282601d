"""Anything that depends on the range, computed once on a grid and interpolated by a spline."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from scipy.interpolate import make_interp_spline

from qlbayes.bayes import kernels, ops
from qlbayes.bayes.priors import Priors
from qlbayes.data.sites import Sites
from qlbayes.spatial.correlation import Correlation, with_ranges

STEP = 0.5  # between nodes, in log range
# The four uniform cubic B-splines on a cell, as coefficients of 1, u, u² and u³.
_BASIS = np.array([[1, 4, 1, 0], [-3, 0, 3, 0], [3, -6, 3, 0], [-1, 3, -3, 1]]) / 6


class RangeGrid:
    """Nodes that cover each estimated range's prior. Past the ends, the end value is used."""

    def __init__(self, sites: Sites, model: Correlation, priors: Priors) -> None:
        self.model, self.logs = model, []
        for name in priors.ranges:
            ends = np.array(priors.field[name].ppf([1e-4, 1 - 1e-5]), dtype=float)
            low, high = np.log(np.clip(ends, sites.spacing / 50, sites.extent * 50))
            self.logs.append(low + STEP * np.arange(max(4, np.ceil((high - low) / STEP) + 1)))
        self._ends = np.array([(logs[0], len(logs)) for logs in self.logs])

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
        return kernels.blend(*_around(np, self._ends, ranges), table)

    def lookup(self, ranges: Sequence[Any]) -> Callable[[str, np.ndarray], Any]:
        """`value` inside a model: a function of a name for the table, and the table."""
        if not ranges:
            return lambda name, table: constant(name, table[0].astype(float))
        around = _around(pt, constant("range_grid", self._ends), ranges)
        return lambda name, table: ops.blend(*around, constant(name, table))


def constant(name: str, values: np.ndarray) -> Any:
    """Data of the model, as a shared variable. Each needs a name of its own."""
    return pytensor.shared(np.ascontiguousarray(values), name, borrow=True)


def _around(xp: Any, ends: Any, ranges: Sequence[Any]) -> tuple[Any, Any]:
    """Weights and rows of the nodes around `ranges`; `xp` is NumPy or pytensor.tensor."""
    mix, nodes = np.ones(1), np.zeros(1, dtype=np.int64)
    for axis, value in enumerate(ranges):
        low, count = ends[axis, 0], ends[axis, 1]
        position = (xp.log(value) - low) / STEP
        position = xp.where(position > 0, xp.minimum(position, count - 1), 0.0)  # also for NaN
        cell = xp.minimum(xp.floor(position), count - 2).astype("int64")
        u = position - cell
        weights = ((u * _BASIS[3] + _BASIS[2]) * u + _BASIS[1]) * u + _BASIS[0]
        rows = cell + np.arange(4)
        if axis:
            weights = (mix[:, None] * weights).ravel()
            rows = (nodes[:, None] * (count + 2).astype("int64") + rows).ravel()
        mix, nodes = weights, rows
    return mix, nodes
