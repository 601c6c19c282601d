"""A field in space, of variance 1, as a sequence of conditionals; see `terms`."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve_triangular

from qlbayes.bayes.nuts.table import Axis, Table, carryover_axis, range_axis, table_bytes
from qlbayes.bayes.nuts.weights import Regressions
from qlbayes.bayes.priors import Priors
from qlbayes.data.lattice import Lattice
from qlbayes.data.sites import Sites
from qlbayes.data.visits import Visits
from qlbayes.errors import DataError
from qlbayes.linalg.icar import icar_of
from qlbayes.linalg.sparse_cholesky import SparseCholesky
from qlbayes.model.parameters import Values
from qlbayes.model.terms.field import Field
from qlbayes.spatial.correlation import ranges_of
from qlbayes.spatial.kernel import Kernel
from qlbayes.spatial.vecchia.neighbours import Neighbours

NEIGHBOURS = (20, 30, 44, 64)
# Neighbours are added until the largest error in correlation is below these: at the posterior's
# median, and over its bulk. There, the two parts of a field over time get half each.
AIM = 0.02
AIM_IN_BULK = 0.045
FEW_NEIGHBOURS = 10  # for a fading part so weak that it then errs by under half of those aims
FULL_FACTOR = 70  # up to this many sites, each is conditioned on all earlier ones
PROBES = 40  # the error is measured between this many nodes and all others
# Nodes that share weights are cheap, so gaps are filled up to this many nodes for each one seen.
FILL_LATTICE = 1.25
FILL_PANEL = 2
MAX_AXES = 2  # a gradient reads 4**axes rows of a table
MAX_TABLE_BYTES = 2e9
MAX_SOLVED = 5_000  # regressions that are solved at every gradient; beyond it a fit takes hours
FLAT = 1e8  # a conditional SD under which a node's prior is flat, to the last bit


class Sets(NamedTuple):
    """Each node's conditioning set, as in a compressed sparse row matrix."""

    size: np.ndarray
    members: np.ndarray  # of each set in turn. They are negative if in an earlier term.
    sd_at: np.ndarray  # where the node's conditional SD is among the weights

    @property
    def start(self) -> np.ndarray:
        """Where each set starts among the `members`."""
        return np.cumsum(self.size) - self.size

    @property
    def owner(self) -> np.ndarray:
        """For each of the `members`, the node whose set it is in."""
        return np.repeat(np.arange(len(self.size)), self.size)

    @property
    def place(self) -> np.ndarray:
        """For each of the `members`, its place in its set."""
        return np.arange(self.size.sum()) - np.repeat(self.start, self.size)

    def on_members(self, weights: np.ndarray) -> np.ndarray:
        """The weight on each of the `members`."""
        return weights[np.repeat(self.sd_at + 1, self.size) + self.place]

    def matrix(self, on_members: np.ndarray) -> sparse.csr_array:
        """A row for each node and a column for each of the term's own."""
        is_own = self.members >= 0
        where = self.owner[is_own].astype(np.int32), self.members[is_own].astype(np.int32)
        return sparse.csr_array((on_members[is_own], where), (len(self.size),) * 2)


def accumulate(W: sparse.csr_array, columns: np.ndarray, transpose: bool = False) -> np.ndarray:
    """``inv(I - W) @ columns`` for strictly lower triangular weights W, or with W transposed."""
    if not W.nnz:
        return columns
    A = sparse.eye_array(W.shape[0], format="csr") - W
    return spsolve_triangular(A.T if transpose else A, columns, not transpose, unit_diagonal=True)


@dataclass(frozen=True, eq=False)
class KernelField:
    """Vecchia's approximation, at the sites or else at the visits of a fading field."""

    field: Field
    priors: Priors
    over_visits: bool
    count: int  # of neighbours
    like: Kernel  # by which they are chosen, if the nodes are visits or it is `anisotropic`
    anisotropic: bool = False

    @classmethod
    def cheapest(
        cls, field: Field, priors: Priors, typical: Values, over_visits: bool = False
    ) -> "KernelField":
        """The first to try. It is refused if even that is too large."""
        like = replace(field.kernel(typical), lasting=0.0)
        first = cls(field, priors, over_visits, NEIGHBOURS[0], like)
        sites = field.design.sites
        largest = max(block.stop - block.start for block in sites.blocks)
        if largest <= FULL_FACTOR and not over_visits and first.axes is not None:
            return replace(first, count=2 * FULL_FACTOR)  # enough, even with holes filled
        if over_visits or sites.lattice is None:  # no weights are shared, so the size is known
            first.refuse_if_large(len(field.design.visits if over_visits else sites))
        return first

    @property
    def name(self) -> str:
        if self.count > FULL_FACTOR:
            return "full Cholesky factor"
        kind = "Vecchia" if self.field.design.sites.lattice is None else "lattice multigrid"
        return f"{kind}, {self.count} neighbours"

    @cached_property
    def neighbours(self) -> Neighbours:
        design = self.field.design
        where = design.visits if self.over_visits else _filled(design.sites)[0]
        neighbours = Neighbours(where, self.like, self.count, anisotropic=self.anisotropic)
        self.refuse_if_large(len(neighbours.examples))
        return neighbours

    @cached_property
    def node_of_visit(self) -> np.ndarray:
        design = self.field.design
        node = np.argsort(self.neighbours.order)
        return node if self.over_visits else node[_filled(design.sites)[1]][design.visits.site]

    @property
    def stride(self) -> int:
        """The weights of one regression, with its SD."""
        return self.neighbours.conditioning.shape[1] + 1

    @cached_property
    def sets(self) -> Sets:
        conditioning = self.neighbours.conditioning
        is_real = conditioning < len(conditioning)
        sd_at = self.neighbours.regression * self.stride
        return Sets(is_real.sum(axis=1), conditioning[is_real].astype(int), sd_at)

    @cached_property
    def is_sd(self) -> np.ndarray:
        """For each of the weights, whether it is a conditional SD."""
        return np.arange(len(self.neighbours.examples) * self.stride) % self.stride == 0

    @property
    def component(self) -> np.ndarray:
        return np.full(len(self.neighbours), -1)

    def kernel(self, values: Values) -> Kernel:
        """Its own correlation: over visits, that of the fading part alone."""
        return replace(self.field.kernel(values), lasting=0.0)

    def kernel_arguments(self, values: Values) -> list[Any]:
        """The two ranges, the angle and the carryover. They may be on a tape."""
        request = self.field.request
        stated = zip(self.field.range_names, ranges_of(request))
        ranges = [values[name] if fixed is None else fixed for name, fixed in stated]
        angle = values["angle"] if request.angle is None else request.angle
        return [ranges[0], ranges[-1], angle, values.get("carryover", 0.0)]

    def weights(self, values: Values) -> np.ndarray:
        weights, variance = self.neighbours.distinct_conditionals(self.kernel(values))
        return np.column_stack([np.sqrt(variance), weights]).ravel()

    @cached_property
    def axes(self) -> list[Axis] | None:
        """Those of its table, or None if its weights must be solved for at every gradient."""
        priors = self.priors.parameters
        ranges = [name for name in self.field.range_names if name in priors]
        spans_time = self.over_visits and "carryover" in priors
        count = len(ranges) + spans_time
        if "angle" in priors or count > MAX_AXES:
            return None
        axes = [range_axis(name, priors[name], self.field.design.sites, count) for name in ranges]
        return [*axes, carryover_axis(priors["carryover"])] if spans_time else axes

    @cached_property
    def table(self) -> Table | None:
        """None unless the weights depend on one or two hyperparameters."""
        return Table(self.axes, self.weights, self.stride) if self.axes else None

    @cached_property
    def regressions(self) -> Regressions:
        return Regressions.of(self.neighbours, self.like.form)

    def error(self, values: Values, *, from_table: bool = False) -> float:
        """The largest error in correlation, between some nodes of every level and all others."""
        sets, points, group = self.sets, self.neighbours.points, self.neighbours.group
        weights = self.table(values) if from_table and self.table else self.weights(values)
        seen = np.unique(self.node_of_visit)
        probes = seen[np.linspace(0, len(seen) - 1, PROBES).astype(int)]
        # With W the weights and D the variances, the covariance is inv(I - W) D inv(I - W)'.
        W = sets.matrix(sets.on_members(weights))
        units = (np.arange(len(points))[:, None] == probes) * 1.0
        half = weights[sets.sd_at, None] ** 2 * accumulate(W, units, transpose=True)
        kernel = self.kernel(values)
        dx, dy, steps = np.moveaxis(points[seen, None] - points[probes], -1, 0)
        exact = (group[seen, None] == group[probes]) * kernel(dx, dy) * kernel.over_time(steps)
        return float(np.abs(accumulate(W, half)[seen] - exact).max())

    def good_enough(self, typical: Values, bulk: list[Values], fading: bool) -> "KernelField":
        """The cheapest that meets the aims for a part of the field, or else the best."""
        aim_in_bulk = AIM_IN_BULK / (2 if self.field.design.visits.repeated else 1)

        def shortfall(candidate: KernelField) -> float:
            errors = [candidate.error(v) * share_of_field(v, fading) for v in [typical, *bulk]]
            return max(errors[0] / AIM, max(errors[1:]) / aim_in_bulk)

        if fading and not self.over_visits and self.count == NEIGHBOURS[0]:
            fewer = replace(self, count=FEW_NEIGHBOURS)
            if shortfall(fewer) < 1 / 2:
                return fewer
        best = self
        least = shortfall(self)
        for candidate in self._costlier(self.kernel(typical)):
            if least < 1:
                break
            try:
                error = shortfall(candidate)
            except DataError:  # too large; the field's check will report what error is left
                break
            if error < least:
                best = candidate
                least = error
        return best

    def refuse_if_large(self, regressions: int) -> None:
        """Raise a DataError if so many distinct regressions are too many."""
        if self.axes is None:
            if regressions > MAX_SOLVED:
                raise DataError(
                    f"With an estimated angle, or two ranges and new sites at each time, Bayes "
                    f"solves for the weights of {regressions:,} sites at every step; the limit is "
                    f"{MAX_SOLVED:,}. Fix the angle or a range at qb.fit_ql's estimate, or use "
                    f"one range."
                )
            return
        stride = min(self.count, len(self.field.design.visits)) + 1
        needed = table_bytes(self.axes, regressions * stride)
        if needed > MAX_TABLE_BYTES:
            raise DataError(
                f"The field's tables would need about {needed / 1e9:.1f} GB; the limit is "
                f"{MAX_TABLE_BYTES / 1e9:.0f} GB. Use one range for both axes, fix a range, narrow "
                f"its prior, or use qb.fit_ql."
            )

    def _costlier(self, kernel: Kernel) -> Iterator["KernelField"]:
        isotropic = len(set(kernel.ranges)) == 1
        for count in NEIGHBOURS:
            if count > self.count and not self.over_visits:
                yield replace(self, count=count)
            if count >= self.count and (self.over_visits or not isotropic):
                yield replace(self, count=count, like=kernel, anisotropic=True)


@dataclass(frozen=True, eq=False)
class GraphField:
    """The intrinsic autoregression on a graph, exactly: the Cholesky factor of its precision.

    The first node of each connected component has a flat prior, and each later node's weights sum
    to 1. The field is those nodes less their component's mean. Each group has a copy of the graph.
    """

    field: Field
    name = "sparse Cholesky factor"
    over_visits = False

    @cached_property
    def _factor(self) -> tuple[np.ndarray, sparse.csr_array, np.ndarray]:
        """The areas in order, their weights on earlier areas, and their conditional SDs."""
        graph: Any = self.field.design.sites.graph
        Q = icar_of(graph).precision
        eliminated = SparseCholesky(Q + sparse.eye_array(len(graph))).order
        last = eliminated[::-1][np.unique(graph.component[eliminated[::-1]], return_index=True)[1]]
        is_flat = np.isin(np.arange(len(graph)), last) & (graph.degree > 0)
        # The last pivot of a component is 0. Adding to it changes nothing else in the factor.
        factor = SparseCholesky(Q + sparse.diags_array(is_flat * 1.0), eliminated)
        order = factor.order[::-1]
        W = sparse.csr_array(-sparse.triu(factor.lower.T, 1))[::-1][:, ::-1]
        W.eliminate_zeros()
        return order, W, np.where(is_flat[order], FLAT, factor.pivots[::-1] ** -0.5)

    @property
    def _groups(self) -> np.ndarray:
        return np.arange(len(self.field.design.sites.blocks))[:, None]

    @cached_property
    def node_of_visit(self) -> np.ndarray:
        sites, order = self.field.design.sites, self._factor[0]
        node = sites.group * len(order) + np.argsort(order)[sites.area]
        return node[self.field.design.visits.site]

    @cached_property
    def sets(self) -> Sets:
        order, W, _ = self._factor
        copies = len(self._groups)
        members = (W.indices + len(order) * self._groups).ravel()
        sd_at = np.flatnonzero(self.is_sd)
        return Sets(np.tile(np.diff(W.indptr), copies), members, np.tile(sd_at, copies))

    @cached_property
    def is_sd(self) -> np.ndarray:
        W = self._factor[1]
        return np.insert(np.zeros(W.nnz, bool), W.indptr[:-1], True)

    @cached_property
    def component(self) -> np.ndarray:
        graph: Any = self.field.design.sites.graph
        order = self._factor[0]
        is_linked = graph.degree[order] > 0
        component = np.full(len(order), -1)
        component[is_linked] = np.unique(graph.component[order][is_linked], return_inverse=True)[1]
        return np.where(is_linked, component + (component.max() + 1) * self._groups, -1).ravel()

    def weights(self, values: Values) -> np.ndarray:
        _, W, sd = self._factor
        return np.insert(W.data, W.indptr[:-1], sd)


Space = KernelField | GraphField


def share_of_field(values: Values, fading: bool) -> Any:
    """The share of the field's variance that its fading part has, or its lasting part."""
    lasting = values.get("lasting", 1)
    return 1 - lasting if fading else lasting


def has_panel(visits: Visits) -> bool:
    """Whether a fading field has a node at every site and time."""
    return len(visits.sites) * len(visits.steps) <= FILL_PANEL * len(visits)


def _filled(sites: Sites) -> tuple[Sites, np.ndarray]:
    """The sites with a lattice's holes filled, if they are few; and where each site went."""
    grid = sites.lattice
    groups = len(sites.blocks)
    if grid is None or grid.cells * groups > FILL_LATTICE * len(sites):
        return sites, np.arange(len(sites))
    index = np.tile(np.indices(grid.shape).reshape(2, -1).T, (groups, 1))
    full = Lattice(grid.shape, grid.origin, grid.step, index)
    nodes = Sites(index * grid.step, np.repeat(np.arange(groups), grid.cells), full)
    return nodes, sites.group * grid.cells + grid.flat
