"""Vecchia's approximation to the prior of a field: its lasting part, or its fading part."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np
from scipy.interpolate import CubicSpline

from qlbayes.bayes.distributions import quantiles
from qlbayes.bayes.nuts import stencils, table
from qlbayes.bayes.nuts.graph import Graph, fading_graph, is_panel, lasting_graph
from qlbayes.bayes.priors import Priors
from qlbayes.errors import DataError
from qlbayes.model.parameters import Values
from qlbayes.model.terms.field import Field
from qlbayes.spatial.kernel import Form, Kernel
from qlbayes.spatial.vecchia.factors import sweep

NEIGHBOURS = (20, 30, 44, 64)
# Neighbours are added until the largest error in correlation is below these: at the posterior's
# median, and over its bulk. There, the two parts of a field over time get half each.
AIM = 0.02
AIM_IN_BULK = 0.045
BULK = [0.025, 0.975]  # quantiles of each parameter
FULL_FACTOR = 70  # up to this many sites, each depends on all earlier ones
PROBES = 40  # the error is measured between this many nodes and all others
MAX_AXES = 2  # a gradient reads 4**axes rows of a table
MAX_TABLE_BYTES = 2e9
BYTES_PER_ENTRY = 12  # three copies of a table exist while its spline is fitted
MAX_COMPUTED = 5_000  # stencils that are solved at every gradient; beyond it a fit takes hours
UNCORRELATED = 64  # ranges; every family's correlation is below 1e-12 from there on


@dataclass(frozen=True, eq=False)
class Approximation:
    """One part of a field, of variance 1, with `neighbours` parents a node in space."""

    field: Field
    priors: Priors
    fading: bool
    neighbours: int
    metric: Kernel | None = None  # by which parents are chosen, if not by plain distance

    @classmethod
    def first(cls, field: Field, priors: Priors, fading: bool) -> "Approximation":
        """The cheapest one to try. It is refused if even that is too large."""
        first = cls(field, priors, fading, NEIGHBOURS[0])
        sites = field.design.sites
        largest = max(block.stop - block.start for block in sites.blocks)
        if largest <= FULL_FACTOR and not fading and first.axes is not None:
            return replace(first, neighbours=2 * FULL_FACTOR)  # enough, even with holes filled
        if sites.lattice is None:  # nothing is shared, so the size is known without the graph
            first.refuse_if_large(len(field.design.visits if first.over_visits else sites))
        return replace(first, metric=field.kernel(_medians(priors))) if first.spans_time else first

    @property
    def carries(self) -> bool:
        """Whether it is correlated from one time to the next without being the same."""
        return self.fading and "carryover" in self.priors.parameters

    @property
    def over_visits(self) -> bool:
        """Whether its nodes are the visits."""
        return self.fading and not is_panel(self.field.design.visits)

    @property
    def spans_time(self) -> bool:
        """Whether its stencils are solved over space and time together."""
        return self.carries and self.over_visits

    @cached_property
    def graph(self) -> Graph:
        visits = self.field.design.visits
        if self.fading:
            return fading_graph(visits, self.neighbours, self.metric, self.carries)
        return lasting_graph(visits, self.neighbours, self.metric)

    @property
    def name(self) -> str:
        if self.neighbours > FULL_FACTOR:
            return "full Cholesky factor"
        kind = "lattice multigrid" if self.graph.on_lattice else "Vecchia"
        return f"{kind}, {self.neighbours} neighbours"

    @cached_property
    def axes(self) -> list[table.Axis] | None:
        """Those of its table, or None if its stencils must be computed at every gradient."""
        priors = self.priors.parameters
        ranges = [
            (name, slot) for slot, name in enumerate(self.field.range_names) if name in priors
        ]
        count = len(ranges) + self.spans_time
        if "angle" in priors or count > MAX_AXES:
            return None
        sites = self.field.design.sites
        axes = [table.range_axis(name, slot, priors[name], sites, count) for name, slot in ranges]
        if self.spans_time:
            axes.append(table.carryover_axis(stencils.CARRYOVER, priors["carryover"]))
        return axes

    @cached_property
    def source(self) -> stencils.Source:
        solved = self.graph.in_space or self.graph
        self.refuse_if_large(int(solved.stencil.max()) + 1)
        patterns = solved.patterns
        gaps = self.graph.gaps
        form = self.field.request.form
        source = stencils.Source(
            width=solved.parents.shape[1] + 1,
            axes=np.empty((0, 4)),
            table=np.empty((0, 0), np.float32),
            lags=patterns.lags,
            pairs=patterns.pairs,
            shape=np.empty((0, 4)),
            metric=float(form.p),
            gaps=np.empty(0) if gaps is None else np.unique(gaps),
        )
        if self.axes is None:
            return source._replace(shape=_shape_pieces(form))
        rows = [(a.slot, a.knots[0], a.knots[1] - a.knots[0], len(a.knots)) for a in self.axes]
        axes = np.array(rows, dtype=float).reshape(-1, 4)
        return source._replace(axes=axes, table=self._tabulate(self.axes, solved))

    @cached_property
    def stencil(self) -> np.ndarray:
        """Each node's row among the stencils that `source` gives."""
        graph = self.graph
        if graph.in_space is None:
            return graph.stencil.astype(np.uint32)
        patterns = graph.in_space.patterns
        times = len(graph) // len(graph.in_space)
        gap = np.zeros(times) if graph.gaps is None else self.source.gaps.searchsorted(graph.gaps)
        count = patterns.pairs[:, 0].size
        return (graph.in_space.stencil[:, None] + count * gap).ravel().astype(np.uint32)

    def conditionals(self, kernel: Kernel) -> tuple[np.ndarray, np.ndarray]:
        """Each node's weights and the variance of its step, just as the sampler has them."""
        vector = np.array([kernel.ranges[0], kernel.ranges[-1], kernel.angle, kernel.carryover])
        rows = stencils.find(self.source, vector).stencils[self.stencil]
        return np.ascontiguousarray(rows[:, :-1]), np.exp(2 * rows[:, -1])

    def correlation(self, kernel: Kernel, one: np.ndarray, other: np.ndarray) -> np.ndarray:
        """The exact correlation of pairs of nodes."""
        graph = self.graph
        dx, dy, steps = np.moveaxis(graph.points[one] - graph.points[other], -1, 0)
        same_group = graph.group[one] == graph.group[other]
        return same_group * kernel(dx, dy) * kernel.carryover ** np.abs(steps)

    def error(self, kernel: Kernel) -> float:
        """The largest error that it adds to the field's correlation, from probes at all levels."""
        graph = self.graph
        seen = np.unique(graph.node)
        probes = seen[np.linspace(0, len(seen) - 1, PROBES).astype(int)]
        weights, variance = self.conditionals(kernel)
        # With W the weights and D the variances, the covariance is inv(I - W) D inv(I - W)'.
        units = (np.arange(len(graph))[:, None] == probes) * 1.0
        half = variance[:, None] * sweep(graph.parents, weights, units, True, True)
        implied = sweep(graph.parents, weights, half, True, False)[seen]
        worst = np.abs(implied - self.correlation(kernel, seen[:, None], probes)).max()
        return float(worst * (1 - kernel.lasting if self.fading else kernel.lasting))

    def good_enough(self, typical: Kernel, bulk: list[Kernel]) -> "Approximation":
        """The cheapest one that meets the aims at these kernels, or else the best."""
        aim_in_bulk = AIM_IN_BULK / (2 if self.field.design.visits.repeated else 1)

        def shortfall(candidate: Approximation) -> float:
            worst = max(candidate.error(kernel) for kernel in bulk)
            return max(candidate.error(typical) / AIM, worst / aim_in_bulk)

        best = self
        least = shortfall(self)
        for candidate in self._costlier(typical):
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

    def refuse_if_large(self, count: int) -> None:
        """Raise a DataError if so many distinct stencils are too many."""
        if self.axes is None:
            if count > MAX_COMPUTED:
                raise DataError(
                    f"With an estimated angle, or two ranges and new sites at each time, Bayes "
                    f"solves for the weights of {count:,} sites at every step; the limit is "
                    f"{MAX_COMPUTED:,}. Fix the angle or a range at qb.fit_ql's estimate, or use "
                    f"one range."
                )
            return
        width = min(self.neighbours, len(self.field.design.visits)) + 1
        needed = BYTES_PER_ENTRY * table.count_rows(self.axes) * count * width
        if needed > MAX_TABLE_BYTES:
            raise DataError(
                f"The field's tables would need about {needed / 1e9:.1f} GB; the limit is "
                f"{MAX_TABLE_BYTES / 1e9:.0f} GB. Use one range for both axes, fix a range, narrow "
                f"its prior, or use qb.fit_ql."
            )

    def _costlier(self, kernel: Kernel) -> Iterator["Approximation"]:
        isotropic = len(set(kernel.ranges)) == 1
        for count in NEIGHBOURS:
            if count > self.neighbours and not self.spans_time:
                yield replace(self, neighbours=count, metric=None)
            if count >= self.neighbours and (self.spans_time or not isotropic):
                yield replace(self, neighbours=count, metric=kernel)

    def _tabulate(self, axes: list[table.Axis], solved: Graph) -> np.ndarray:
        patterns = solved.patterns
        dx, dy, steps = np.ascontiguousarray(patterns.lags.T)
        distinct_steps, which = np.unique(steps, return_inverse=True)
        medians = _medians(self.priors)
        factors = np.empty((1, *patterns.pairs.shape[1:]))

        def solve(values: Values) -> np.ndarray:
            kernel = self.field.kernel({**medians, **values})
            faded = (kernel.carryover**distinct_steps)[which]
            correlations = np.append(kernel(dx, dy) * faded, [0, 1])
            return stencils.condition(
                correlations, patterns.pairs, solved.parents.shape[1], factors
            )

        return table.tabulate(axes, solve)


def bulk_kernels(field: Field, draws: dict[str, np.ndarray]) -> list[Kernel]:
    """The kernels of the draws at either end of each parameter's posterior."""
    chosen = set()
    for parameter in field.parameters:
        ranked = np.argsort(draws[parameter.name], axis=None)
        chosen |= {ranked[int(share * len(ranked))] for share in BULK}
    return [
        field.kernel({name: values.flat[draw] for name, values in draws.items()})
        for draw in chosen or [0]
    ]


def _medians(priors: Priors) -> dict[str, float]:
    return {name: float(quantiles(prior, 0.5)) for name, prior in priors.parameters.items()}


@cache
def _shape_pieces(form: Form) -> np.ndarray:
    """Cubic pieces of the correlation in sqrt(distance / range), highest power first."""
    roots = np.arange(np.sqrt(UNCORRELATED) * stencils.SHAPE_KNOTS + 1) / stencils.SHAPE_KNOTS
    return np.ascontiguousarray(CubicSpline(roots, form.shape(roots**2)).c.T)
