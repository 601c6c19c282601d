"""The Gaussian field, built from coarse to fine in coordinates that whiten its posterior.

Its prior is Vecchia's approximation. On a lattice that is a multigrid of shared stencils over
every cell, observed or not; at scattered sites each has weights of its own.
"""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from qlbayes.bayes import ops
from qlbayes.bayes.ops import constant
from qlbayes.bayes.pilot import Pilot
from qlbayes.bayes.table import RangeGrid
from qlbayes.data.lattice import Lattice
from qlbayes.data.sites import Sites
from qlbayes.errors import DataError
from qlbayes.spatial.correlation import Correlation, kernel_of, with_ranges
from qlbayes.spatial.factors import Pattern, sweep
from qlbayes.spatial.neighbours import Neighbours

AIM = 0.02  # neighbours are added until the largest error in correlation is below this
NEIGHBOURS = (20, 30, 44, 64)
MAX_TABLE_BYTES = 2e9


class Field:
    def __init__(self, sites: Sites, grid: RangeGrid, pilot: Pilot) -> None:
        self._sites, self._grid, self._pilot = sites, grid, pilot
        nodes, node = _nodes(sites)
        largest = max(block.stop - block.start for block in nodes.blocks)
        for count in (largest - 1,) if largest <= 70 else NEIGHBOURS:
            self._graph = Neighbours(nodes, kernel_of(pilot.model), count)
            self._position = np.argsort(self._graph.order)[node]  # of each site, in the order
            if self._error(pilot.model, *self._graph.conditionals(kernel_of(pilot.model))) < AIM:
                break
        kind = "lattice multigrid" if nodes.lattice else "Vecchia"
        self.name = "full Cholesky factor" if largest <= 70 else f"{kind}, {count} neighbours"

        refuse_large_table(grid, int(self._graph.stencil.max()) + 1, count)

        def row(model: Correlation) -> np.ndarray:
            weights, variance = self._graph.stencils(kernel_of(model))
            return np.column_stack([weights, np.log(variance) / 2])

        self._table = grid.tabulate(row)

    @property
    def size(self) -> int:
        return len(self._graph.order)

    def worst_error(self, draws: Sequence[np.ndarray]) -> float:
        """The largest `error` over the bulk of the posterior draws of each range."""
        ends = [np.quantile(values, [0.025, 0.5, 0.975]) for values in draws]
        return max(self.error(ranges) for ranges in itertools.product(*ends))

    def error(self, ranges: Sequence[float]) -> float:
        """The largest error in the correlation that the model really has at these ranges."""
        weights, sd = self._unpack(self._grid.value(self._table, ranges))
        return self._error(with_ranges(self._grid.model, ranges), weights, sd**2)

    def _unpack(self, stencils: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each node's weights and the SD of its innovation, from a row of the table."""
        rows = stencils.reshape(-1, self._graph.parents.shape[1] + 1)[self._graph.stencil]
        return np.ascontiguousarray(rows[:, :-1]), np.exp(rows[:, -1])

    def _error(self, model: Correlation, weights: np.ndarray, variance: np.ndarray) -> float:
        """Measured between every site and 40 probes, spread over all levels of the order."""
        sites, parents = self._sites, self._graph.parents
        probes = np.argsort(self._position)[np.linspace(0, len(sites) - 1, 40).astype(int)]
        units = (np.arange(self.size)[:, None] == self._position[probes]) * 1.0
        half = variance[:, None] * sweep(parents, weights, units, True, True)
        found = sweep(parents, weights, half, True, False)[self._position]
        same = sites.group[:, None] == sites.group[probes]
        return float(
            np.abs(found - same * kernel_of(model).matrix(sites.xy, sites.xy[probes])).max()
        )

    def build(self, ranges: Sequence[Any], sd: Any, noise: Any, beta: Any) -> Any:
        """Add the field to the current model, and return it at the sites.

        `noise` (the nugget's variance) and `beta` only steer the coordinates: whatever they
        are, the field has its prior.
        """
        pilot, parents, stencil = self._pilot, self._graph.parents, self._graph.stencil
        precision, data = np.zeros(self.size), np.zeros((self.size, len(pilot.beta) + 1))
        precision[self._position] = pilot.precision
        data[self._position] = np.column_stack([pilot.value, pilot.columns])

        # What the data at finer sites say of each site, frozen at the pilot's parameters.
        nugget = pilot.model.nugget or 0.0
        weights, variance = self._graph.conditionals(kernel_of(pilot.model))
        variance *= pilot.sd**2 * (1 - nugget)
        direct = precision / (1 + precision * pilot.sd**2 * nugget)
        pattern = Pattern(parents)
        own, cross = pattern.absorb(weights, variance, direct)
        weights = pattern.posterior(weights, variance, own, cross)[0]
        passed = sweep(parents, weights, direct[:, None] * data, True, True)
        if nugget:  # a site's own data follow the nugget
            own, passed = own - direct, passed - direct[:, None] * data

        def residual(name: str, columns: np.ndarray) -> Any:
            return ops.linear(name, -columns[:, 1:], beta, columns[:, 0])

        own, pull = constant("passed_precision", own), residual("passed", passed)
        if nugget:
            live = constant("pilot_precision", precision)
            live = live / (1 + live * noise)
            own, pull = pt.maximum(own + live, 0), pull + live * residual("pilot", data)
        cross = cross.astype(np.float32)  # it only steers, and half the bytes are quicker to read
        arrays = {
            "stencil": stencil.astype(np.uint32),
            "parents": parents,
            "cross": cross,
            "position": self._position.astype(np.uint32),
        }
        fixed = [constant(name, values) for name, values in arrays.items()]
        parameters = self._grid.lookup(self._table, ranges), sd[None], own, pull

        def logp(z: Any, stencils: Any, scale: Any, own: Any, pull: Any) -> Any:
            return ops.descend(z, stencils, scale, own, pull, *fixed)[1][0]

        def random(stencils: Any, scale: Any, own: Any, pull: Any, rng: Any, size: Any) -> Any:
            """Draw the field from its prior, then find the z that gives it."""
            weights, unit = self._unpack(stencils)
            sd, innovation = scale * unit, rng.normal(size=len(unit))
            field = sweep(parents, weights, (sd * innovation)[:, None], True, False)[:, 0]
            drag = (cross * np.append(field, 0)[parents]).sum(axis=1)
            left, spread = pull - drag - own * (field - sd * innovation), 1 + sd**2 * own
            return (innovation - sd * left / spread) * np.sqrt(spread)

        z = pm.CustomDist(
            "field_z",
            *parameters,
            logp=logp,
            random=random,
            support_point=lambda z, size, stencils, scale, own, pull: pt.zeros_like(pull),
            signature="(w),(s),(n),(n)->(n)",
        )
        return ops.descend(z, *parameters, *fixed)[0]


def refuse_large_table(grid: RangeGrid, stencils: int, neighbours: int = NEIGHBOURS[0]) -> None:
    if (needed := 12 * grid.size * stencils * (neighbours + 1)) > MAX_TABLE_BYTES:
        raise DataError(
            f"The field's tables would need about {needed / 1e9:.1f} GB; the limit is "
            f"{MAX_TABLE_BYTES / 1e9:.0f} GB. Use one range for both axes, fix a range, narrow "
            f"its prior, or use qb.fit_ql."
        )


def _nodes(sites: Sites) -> tuple[Sites, np.ndarray]:
    """Where the field lives, and each site's node. A few holes are cheaper filled."""
    grid, groups = sites.lattice, len(sites.blocks)
    if grid is None or grid.cells * groups > 1.25 * len(sites):
        return sites, np.arange(len(sites))
    index = np.tile(np.indices(grid.shape).reshape(2, -1).T, (groups, 1))
    full = Lattice(grid.shape, grid.origin, grid.step, index)
    nodes = Sites(index * grid.step, np.repeat(np.arange(groups), grid.cells), full)
    return nodes, sites.group * grid.cells + grid.flat
