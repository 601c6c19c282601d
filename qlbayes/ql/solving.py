"""Which solver serves a layout, and on how much of the map the variances are estimated."""

import numpy as np

from qlbayes.ql.covariance import IteratedCovariance, Variances, WorkingCovariance
from qlbayes.ql.layout import Layout
from qlbayes.spatial import solvers
from qlbayes.spatial.kernel import Kernel
from qlbayes.spatial.sampling import even_tiles
from qlbayes.spatial.solvers import Dense, Diagonal, Solver, choose_solver
from qlbayes.spatial.solvers.over_time import OverTime

MAX_LIKELIHOOD_SITES = 60_000  # on larger maps, the variances come from tiles with this many
DENSE_SAMPLE = 3_000  # visits in the tiles, when times or many levels need the dense solver
# Sites times levels of low rank. Vecchia's solver makes one solve a level at every step.
MAX_SOLVED_VALUES = 1_000_000
FEW_LEVELS = 40  # for more, one dense factor is quicker than so many iterative solves


def likelihood_sample(layout: Layout) -> int | None:
    """How many visits the likelihood can be computed for, if not for all."""
    if not layout.has_field or _fits_dense(layout):
        return None
    sites = min(len(layout.design.sites), MAX_LIKELIHOOD_SITES)
    if layout.design.visits.repeated or sites * layout.rank > MAX_SOLVED_VALUES:
        return DENSE_SAMPLE
    return MAX_LIKELIHOOD_SITES if sites < len(layout.design.sites) else None


def sample(layout: Layout, visits: int | None) -> tuple[Layout, np.ndarray]:
    """Tiles with about so many visits, and the map from coefficients on our basis to theirs."""
    design = layout.design
    if visits is None or len(design.visits) <= visits:
        return layout, np.eye(design.basis.columns.shape[1])
    count = max(visits * len(design.sites) // len(design.visits), 2)
    return layout.at_sites(even_tiles(design.sites, count))


def likelihood_solver(
    layout: Layout, like: Kernel | None, even: bool, careful: bool = False, settled: bool = False
) -> Solver:
    """One that gives log-determinants. See `choose_solver` for the options."""
    design = layout.design
    many_levels = layout.rank > FEW_LEVELS and _fits_dense(layout)
    if like is not None and (design.visits.repeated or many_levels):
        return Dense(design.visits, like)
    return choose_solver(
        design.sites, like, even=even, likelihood=True, careful=careful, settled=settled
    )


def exact_covariance(
    layout: Layout, loadings: np.ndarray, variances: Variances
) -> WorkingCovariance:
    """The working covariance under the most accurate solver, once its parameters are known."""
    design, kernel = layout.design, variances.kernel
    if kernel is None:
        return WorkingCovariance(layout, Diagonal(), loadings, variances)
    structured = design.visits.repeated or bool(layout.low_rank)
    if structured and _fits_dense(layout):
        return WorkingCovariance(layout, Dense(design.visits, kernel), loadings, variances)
    noise = WorkingCovariance(layout, Diagonal(), loadings, variances).node_noise
    even = bool(np.ptp(noise) == 0)
    solver = choose_solver(design.sites, kernel, even=even, likelihood=False, noisy=bool(noise.any()))
    if design.visits.repeated:
        solver = OverTime(design.visits, solver)
    kind = IteratedCovariance if structured else WorkingCovariance
    return kind(layout, solver, loadings, variances)


def has_even_noise(layout: Layout, follows_mean: bool) -> bool:
    """Whether every site's mean will have the same noise, whatever the coefficients."""
    design = layout.design
    same_mean = not (np.ptp(design.X, axis=0).any() or np.ptp(design.offset))
    return bool(np.ptp(design.site_trials) == 0) and (same_mean or not follows_mean)


def _fits_dense(layout: Layout) -> bool:
    return dense_size(layout.design.visits.blocks) <= solvers.DENSE_ONCE and (
        layout.rank <= solvers.DENSE_ONCE
    )


def dense_size(blocks: list[slice]) -> float:
    """The size of one matrix that takes as long to factor as those of all groups."""
    return float(np.cbrt(sum(float(block.stop - block.start) ** 3 for block in blocks)))
