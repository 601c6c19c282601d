"""Linear algebra with the covariance of the sites, and the choice of method from the data."""

import numpy as np

from qlbayes.data.census import Limit
from qlbayes.data.sites import Sites
from qlbayes.errors import DataError
from qlbayes.spatial.kernel import Kernel
from qlbayes.spatial.solvers import banded
from qlbayes.spatial.solvers.base import Covariance, Diagonal, Solver
from qlbayes.spatial.solvers.dense import Dense
from qlbayes.spatial.solvers.fft import Fourier
from qlbayes.spatial.solvers.kronecker import Kronecker

__all__ = [
    "Covariance",
    "Dense",
    "Diagonal",
    "Solver",
    "choose_solver",
    "refuse_oversize",
    "site_limit",
]

DENSE_REPEATED = 1_200  # sites up to which the matrix is factored again and again
DENSE_ONCE = 4_000  # and up to which it is factored a few times
CAREFUL_SITES = 20_000
KRONECKER_SIDE = 2_000

# The most that QL takes on, and the bytes that each needs.
MAX_CELLS, BYTES_PER_CELL = 10_000_000, 1_000
MAX_SITES, BYTES_PER_SITE = 500_000, 10_000


def choose_solver(
    sites: Sites,
    kernel: Kernel | None,
    *,
    even: bool,
    likelihood: bool,
    careful: bool = False,
    noisy: bool = True,
    settled: bool = True,
) -> Solver:
    """The best solver for these sites.

    No `kernel` means no field. It need only be like those to come, unless it is `settled`.
    `noisy` says that the sites have noise at all. `even` says that all sites have the same noise.
    `likelihood` asks for one that gives
    log-determinants, and is cheap enough to be called for many parameter values. `careful`
    pays several times as much for a more accurate one, on up to `CAREFUL_SITES`.
    """
    grid = sites.lattice
    if kernel is None:
        return Diagonal()
    complete = grid is not None and grid.cells * len(sites.blocks) == len(sites)
    separable = kernel.form.name == "Exponential" and kernel.form.p == 1 and kernel.angle == 0
    if grid and complete and even and separable:
        needs_eigenvalues = likelihood or noisy
        if max(grid.shape) <= KRONECKER_SIDE or not needs_eigenvalues:
            return Kronecker(sites)
    size = np.cbrt(sum(float(block.stop - block.start) ** 3 for block in sites.blocks))
    careful = careful and len(sites) <= CAREFUL_SITES
    if size <= DENSE_REPEATED or (careful and size <= DENSE_ONCE):
        return Dense(sites, kernel)
    if grid and not likelihood and _grid_cells(sites) <= 8 * len(sites):
        return Fourier(sites)
    if not likelihood and size <= DENSE_ONCE:
        return Dense(sites, kernel)
    if (careful or not likelihood) and kernel.form.name == "Spherical" and settled:
        solver = banded.Banded(sites, kernel)
        if solver.entries(kernel) <= banded.MAX_ENTRIES:
            return solver
    from qlbayes.spatial.solvers.vecchia import Vecchia  # imports Numba, which is slow

    if not likelihood:
        return Vecchia(sites, kernel, neighbours=30)
    neighbours = 50 if careful else 20
    # A wider pattern gives a better determinant. Smooth kernels, whose weights are large and
    # of both signs, cannot do without it; and on small maps it is cheap.
    width = 60 if kernel.form.smooth else 40 if size <= DENSE_ONCE else 0
    return Vecchia(sites, kernel, neighbours, spare=max(width - neighbours, 0))


def refuse_oversize(sites: Sites, terms: int) -> None:
    """Stop before allocating for a QL fit that is past the limits."""
    if sites.lattice and _grid_cells(sites) <= 8 * len(sites):
        count, most, each, kind = _grid_cells(sites), MAX_CELLS, BYTES_PER_CELL, "lattice cells"
    else:
        count, most, each, kind = len(sites), MAX_SITES, BYTES_PER_SITE, "scattered sites"
    needed = count * (each + 100 * terms)
    if count > most or needed > 16e9:
        raise _too_large(f"{count:,} {kind} with {terms} coefficients", needed)


def site_limit() -> Limit:
    """What is too large for QL whatever the formula."""
    scattered = Limit(
        MAX_SITES, lambda n: _too_large(f"{n:,} scattered sites or more", n * BYTES_PER_SITE)
    )
    return Limit(
        MAX_CELLS, lambda n: _too_large(f"{n:,} sites or more", n * BYTES_PER_CELL), scattered
    )


def _too_large(what: str, needed: float) -> DataError:
    return DataError(
        f"QL on {what} would need about {needed / 1e9:.0f} GB of memory; the limits are "
        f"{MAX_CELLS:,} lattice cells, {MAX_SITES:,} scattered sites (which a grid in degrees is) "
        f"and 16 GB. Pool the data into coarser cells and pass the counts with trials=, or fit a "
        f"part of the map."
    )


def _grid_cells(sites: Sites) -> int:
    return sites.lattice.cells * len(sites.blocks) if sites.lattice else 0
