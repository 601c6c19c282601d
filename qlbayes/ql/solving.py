"""Which solver serves a layout, and on how much of the map the variances are estimated."""

import numpy as np

from qlbayes import linalg as solvers
from qlbayes.errors import warn
from qlbayes.linalg import Dense, Diagonal, Solver, dense_size
from qlbayes.linalg.over_time import OverTime
from qlbayes.ql.covariance import IteratedCovariance, Variances, WorkingCovariance
from qlbayes.ql.layout import Layout
from qlbayes.spatial.kernel import Kernel
from qlbayes.spatial.sampling import even_tiles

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


def likelihood_solver(layout: Layout, like: Kernel | None, even: bool) -> Solver:
    """One that gives log-determinants for kernels of this form; no kernel means no field."""
    if like is None:
        return Diagonal()
    if needs_dense(layout):
        return Dense(layout.design.visits, like)
    return solvers.search_solver(layout.design.sites, like, even=even)


def needs_dense(layout: Layout) -> bool:
    """Whether times, or many levels, rule out a sparse likelihood."""
    return layout.design.visits.repeated or (layout.rank > FEW_LEVELS and _fits_dense(layout))


def exact_covariance(
    layout: Layout, loadings: np.ndarray, variances: Variances, *, estimated: bool = False
) -> WorkingCovariance:
    """The working covariance under the most accurate solver, once its parameters are known.

    `estimated` says that they come from an approximate solver, or from a sample.
    """
    design = layout.design
    kernel = variances.kernel
    without_field = WorkingCovariance(layout, Diagonal(), loadings, variances)
    if kernel is None:
        return without_field
    structured = design.visits.repeated or bool(layout.low_rank)
    size = dense_size(design.visits.blocks)
    if structured and _fits_dense(layout) and (not estimated or size <= solvers.DENSE_REPEATED):
        return WorkingCovariance(layout, Dense(design.visits, kernel), loadings, variances)
    solver = solvers.final_solver(
        design.sites, kernel, without_field.node_noise, estimated=estimated
    )
    if design.visits.repeated:
        solver = OverTime(design.visits, solver)
    kind = IteratedCovariance if structured else WorkingCovariance
    return kind(layout, solver, loadings, variances)


def warn_if_rough(kernel: Kernel | None, solver: str) -> None:
    """Warn of a spherical fit that Vecchia's approximation had a part in, by its `solver`."""
    if kernel is not None and kernel.form.name == "Spherical" and "Vecchia" in solver:
        warn(
            "This map is too large for an exact spherical correlation, and Vecchia's approximation "
            "suits it poorly: in trials the SEs were up to 14% off. Use qb.Exponential() or "
            "qb.Matern(), which it suits, or pool the data into coarser cells."
        )


def has_even_noise(layout: Layout, follows_mean: bool) -> bool:
    """Whether every site's mean will have the same noise, whatever the coefficients."""
    design = layout.design
    same_mean = not (np.ptp(design.X, axis=0).any() or np.ptp(design.offset))
    return bool(np.ptp(design.site_trials) == 0) and (same_mean or not follows_mean)


def _fits_dense(layout: Layout) -> bool:
    return max(dense_size(layout.design.visits.blocks), layout.rank) <= solvers.DENSE_ONCE
