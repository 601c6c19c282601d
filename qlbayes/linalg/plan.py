"""Which solver serves which data. Every threshold of that choice is a field of `Plan`."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from qlbayes.data.sites import Sites
from qlbayes.data.visits import Visits
from qlbayes.errors import DataError, check_choice
from qlbayes.linalg.banded import Banded
from qlbayes.linalg.base import TOLERANCE, Diagonal, Solver
from qlbayes.linalg.dense import Dense
from qlbayes.linalg.fft import Fourier
from qlbayes.linalg.graph_solver import GraphSolver
from qlbayes.linalg.iterative import Iterated, Lanczos
from qlbayes.linalg.kalman import Kalman
from qlbayes.linalg.kronecker import Kronecker
from qlbayes.linalg.layout import Layout
from qlbayes.linalg.limits import fills_a_lattice, grid_cells
from qlbayes.linalg.over_time import OverTime
from qlbayes.linalg.woodbury import Latent, SparseWoodbury, Woodbury
from qlbayes.spatial.kernel import Kernel


class RowSolver(NamedTuple):
    """A solver for the field at the nodes, and the way in which the other effects are added."""

    nodes: Solver
    effects: type[Woodbury] = Woodbury
    joined: tuple[str, ...] = ("site",)  # see `Layout`

    @property
    def name(self) -> str:
        return self.nodes.name + " and Lanczos quadrature" * (self.effects is Lanczos)

    @property
    def exact(self) -> bool:
        return self.nodes.exact and self.effects is not Lanczos

    def at(
        self, layout: Layout, latent: Latent, loadings: np.ndarray, noise: np.ndarray
    ) -> Woodbury:
        return self.effects(layout.joining(self.joined), self.nodes, latent, loadings, noise)


@dataclass(frozen=True)
class Plan:
    """Sizes are in visits. Those of several groups count as one matrix of the same cost."""

    name: str = "auto"
    approximates: bool = True  # if not, it refuses what no exact solver can afford

    dense_search: int = 1_000  # up to which a whole search is dense, and so nothing is compiled
    dense_cheap: int = 1_200  # up to which dense beats a band, iterating, or Vecchia over time
    dense_once: int = 4_000  # up to which the matrix is factored a few times if need be
    dense_graph: int = 300  # up to which a dense factor beats the sparse one of a graph of areas
    kronecker_side: int = 2_000  # the longest side of a lattice whose eigenvectors are computed
    band_entries: int = 30_000_000  # that fit in memory several times
    widest_band: float = 1 / 3  # of the sites; a wider band is slower than the dense matrix

    # The neighbours of Vecchia's approximation; docs/measurements.md has their errors.
    search_neighbours: int = 20
    final_neighbours: int = 30
    refining_neighbours: int = 50
    smooth_neighbours: int = 60  # in the factor that adds the noise; smooth kernels need so many
    fill_over_time: int = 25  # more in that factor; with none, its log det can be 20 too low
    linked_visits: int = 30  # to a site, up to which that factor takes the site's noise too
    search_tolerance: float = 1e-5  # of its conjugate gradients: far below its own error

    # On a map that is few ranges across the likelihood is flat, and the search's small errors
    # would move the range and so the SEs. Then the estimates are refined by better solvers.
    long_range: float = 0.08  # as a share of the map's extent
    most_refined: int = 20_000
    agreement: float = 0.015  # if one moves no SE by this share, its own error is less still

    dense_rank: int = 300  # levels up to which, with no field, a dense T beats a sparse one
    few_levels: int = 60  # up to which a solve for each level costs less than Lanczos quadrature
    likelihood_visits: int = 60_000  # on larger maps, the variances come from tiles with so many
    likelihood_solves: int = 1_200_000  # and with fewer, if their product with the levels is more

    # The Kalman filter costs the cube of the sites at each time.
    kalman_sites: int = 150  # up to which it is as quick as Vecchia's approximation
    kalman_visits: int = 500  # from which it beats the dense solver
    kalman_values: int = 20_000_000  # visits times sites; it keeps three arrays of that size

    # Otherwise, products over time pass through a table of sites by times.
    least_fill: float = 0.5  # of that table; on an emptier one, Vecchia's approximation is quicker
    most_times: int = 1_000  # as they also use a dense matrix of times by times

    def sample_size(self, layout: Layout) -> int | None:
        """How many visits the likelihood is computed on; None for all."""
        if not (layout.has_field and self.approximates) or layout.visits.sites.graph is not None:
            return None
        if self._suits_kalman(layout.visits):
            return None
        solves = np.clip(layout.joining(()).rank, 1, self.few_levels)
        most = int(min(self.likelihood_visits, self.likelihood_solves // solves))
        return most if most < len(layout.visits) else None

    def without_field(self, layout: Layout) -> RowSolver:
        return RowSolver(Diagonal(), SparseWoodbury if layout.rank > self.dense_rank else Woodbury)

    def for_search(self, layout: Layout, like: Kernel | None, *, even: bool = False) -> RowSolver:
        """One that gives log-determinants, and is cheap enough to be called for many kernels.

        They must have the form of `like`. `even` says that all sites have the same noise.
        """
        if like is None:
            return self.without_field(layout)
        visits = layout.visits
        if visits.sites.graph is not None:
            return self._on_a_graph(layout, like)
        if self._suits_kalman(visits):
            return self._kalman(layout)
        if even and self._is_kronecker(visits, like) and layout.rank <= self.few_levels:
            return RowSolver(Kronecker(visits.sites))
        if dense_size(visits) <= (self.dense_cheap if visits.repeated else self.dense_search):
            return RowSolver(Dense(visits, like))
        return self._sparse(layout, like, self.search_neighbours, self.search_tolerance)

    def refinements(
        self, layout: Layout, searched: RowSolver, kernel: Kernel
    ) -> Iterator[RowSolver]:
        """Ever more accurate solvers, if the SEs could depend on the errors of the search's."""
        if searched.nodes.exact or not self.can_refine(layout):
            return
        # The nearest neighbours are not the most correlated ones in an anisotropic field.
        rotated = kernel.angle != 0
        if not rotated and max(kernel.ranges) < self.long_range * layout.visits.sites.extent:
            return
        direct = self._direct(layout.visits, kernel)
        # Over time, choosing so many neighbours costs as much as the dense solver.
        if not (direct and (rotated or layout.visits.repeated)):
            yield self._sparse(layout, kernel, self.refining_neighbours)
        if direct:
            yield RowSolver(direct)

    def can_refine(self, layout: Layout) -> bool:
        return len(layout.visits) <= self.most_refined

    def most_accurate(self, layout: Layout, kernel: Kernel) -> RowSolver:
        """The best that gives log-determinants, for kernels near this one."""
        if direct := self._direct(layout.visits, kernel):
            return RowSolver(direct)
        return self._sparse(layout, kernel, self.refining_neighbours)

    def for_solving(
        self, layout: Layout, kernel: Kernel | None, noise: np.ndarray, *, estimated: bool
    ) -> RowSolver:
        """The most accurate one for known parameters. It need give no log-determinant.

        `noise` is the nodes'. A kernel that was `estimated` by an approximation is not worth a
        large dense factor.
        """
        if kernel is None:
            return self.without_field(layout)
        visits, sites = layout.visits, layout.visits.sites
        if sites.graph is not None:
            return self._on_a_graph(layout, kernel)
        if self._suits_kalman(visits):
            return self._kalman(layout)
        if not (visits.repeated or layout.low_rank):
            return RowSolver(self._in_space(sites, kernel, noise, estimated))
        if dense_size(visits) <= (self.dense_search if estimated else self.dense_cheap):
            return RowSolver(Dense(visits, kernel))
        times = len(visits.steps)
        if len(visits) < self.least_fill * len(sites) * times or times > self.most_times:
            return self._sparse(layout, kernel, self.final_neighbours)
        in_space = self._in_space(sites, kernel, noise, estimated)
        return RowSolver(OverTime(visits, in_space) if visits.repeated else in_space, Iterated)

    def _on_a_graph(self, layout: Layout, kernel: Kernel) -> RowSolver:
        if dense_size(layout.visits) <= self.dense_graph:
            return RowSolver(Dense(layout.visits, kernel))
        return self._with_effects(layout, GraphSolver(layout.visits), ("site",))

    def _suits_kalman(self, visits: Visits) -> bool:
        sites = len(visits.sites)
        is_large = len(visits) >= self.kalman_visits and visits.repeated
        return is_large and sites <= self.kalman_sites and sites * len(visits) <= self.kalman_values

    def _kalman(self, layout: Layout) -> RowSolver:
        return self._with_effects(layout, Kalman(layout.visits), ("site", "time"))

    def _with_effects(self, layout: Layout, nodes: Solver, joined: tuple[str, ...]) -> RowSolver:
        many_levels = self.approximates and layout.joining(joined).rank > self.few_levels
        return RowSolver(nodes, Lanczos if many_levels else Woodbury, joined)

    def _in_space(self, sites: Sites, kernel: Kernel, noise: np.ndarray, estimated: bool) -> Solver:
        once = Visits.once(sites)
        if np.ptp(noise) == 0 and self._is_kronecker(once, kernel, has_noise=bool(noise.any())):
            return Kronecker(sites)
        if dense_size(once) <= (self.dense_search if estimated else self.dense_cheap):
            return Dense(sites, kernel)
        if fills_a_lattice(sites):
            return Fourier(sites)
        suits_vecchia = estimated and not kernel.form.compact
        if not suits_vecchia and (direct := self._direct(once, kernel)):
            return direct
        return self._vecchia(once, kernel, self.final_neighbours)

    def _direct(self, visits: Visits, kernel: Kernel) -> Solver | None:
        """An exact one with log-determinants, for kernels near this; None if it costs too much."""
        size = dense_size(visits)
        if kernel.form.compact and size > self.dense_cheap and not visits.repeated:
            solver = Banded(visits.sites, kernel, 2 * self.band_entries)
            entries = solver.entries(kernel)
            beats_dense = size > self.dense_once or entries <= self.widest_band * size * len(visits)
            if beats_dense and entries <= self.band_entries:
                return solver
        return Dense(visits, kernel) if size <= self.dense_once else None

    def _sparse(
        self, layout: Layout, like: Kernel, neighbours: int, tolerance: float = TOLERANCE
    ) -> RowSolver:
        extra = max(self.smooth_neighbours - neighbours, 0) if like.form.smooth else 0
        if layout.visits.repeated:
            extra = max(extra, self.fill_over_time)
        has_site_noise = bool(layout.joining(("site",)).at_site)
        joins = has_site_noise and int(np.bincount(layout.visits.site).max()) <= self.linked_visits
        nodes = self._vecchia(layout.visits, like, neighbours, extra, tolerance, joins)
        return self._with_effects(layout, nodes, ("site",) if joins else ())

    def _vecchia(
        self,
        visits: Visits,
        like: Kernel,
        neighbours: int,
        extra: int = 0,
        tolerance: float = TOLERANCE,
        site_noise: bool = False,
    ) -> Solver:
        if not self.approximates:
            raise DataError(
                f'solver="exact" takes up to {self.dense_once:,} sites, or sites and times, and '
                f"these are {len(visits):,}. Their dense matrix alone would need "
                f'{8 * len(visits) ** 2 / 1e9:.1f} GB, several times over. Use solver="auto".'
            )
        from qlbayes.linalg.vecchia import Vecchia  # imports Numba, which is slow

        return Vecchia(visits, like, neighbours, extra, tolerance, site_noise=site_noise)

    def _is_kronecker(self, visits: Visits, kernel: Kernel, has_noise: bool = True) -> bool:
        """Whether the matrix is a Kronecker product of one for each axis, of a size to solve."""
        sites = visits.sites
        is_product = kernel.form.separable and kernel.angle == 0 and not visits.repeated
        if not is_product or sites.lattice is None or grid_cells(sites) != len(sites):
            return False
        return not has_noise or max(sites.lattice.shape) <= self.kronecker_side


MOST_EXACT = 8_000  # visits; a search keeps about ten dense matrices, which is then 5 GB
PLANS = {
    "auto": Plan(),
    "exact": Plan(
        "exact", False, dense_search=MOST_EXACT, dense_cheap=MOST_EXACT, dense_once=MOST_EXACT
    ),
    "approximate": Plan(
        "approximate",
        dense_search=0,
        dense_cheap=0,
        dense_once=0,
        kronecker_side=0,
        kalman_sites=0,
        band_entries=0,
    ),
}


def find_plan(solver: str | Plan) -> Plan:
    """The plan for a user's ``solver=``."""
    if isinstance(solver, Plan):
        return solver
    check_choice("solver", solver, list(PLANS))
    return PLANS[solver]


def dense_size(visits: Visits) -> float:
    """The size of one matrix that takes as long to factor as those of all groups."""
    return round(np.cbrt(sum(float(block.stop - block.start) ** 3 for block in visits.blocks)), 6)
