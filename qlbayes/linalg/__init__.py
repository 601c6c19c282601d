"""Linear algebra with the covariance of the sites, and the choice of method from the data."""

import numpy as np

from qlbayes.data.sites import Sites
from qlbayes.data.size_guard import Limit
from qlbayes.errors import DataError
from qlbayes.linalg import banded
from qlbayes.linalg.base import Covariance, Diagonal, Solver
from qlbayes.linalg.dense import Dense
from qlbayes.linalg.fft import Fourier
from qlbayes.linalg.kronecker import Kronecker
from qlbayes.spatial.kernel import Kernel

__all__ = ["Covariance", "Dense", "Diagonal", "Solver"]

DENSE_THROUGHOUT = 400  # sites up to which a dense factor is about as quick as a sparse one
DENSE_REPEATED = 850  # up to which every search ends with the dense solver
DENSE_CHEAP = 1_200  # up to which one dense factor beats a band, or iterating for a stated kernel
DENSE_ONCE = 4_000  # and up to which the matrix is factored a few times if need be
CAREFUL_SITES = 20_000  # up to which a long range gets more than the quick solver
KRONECKER_SIDE = 2_000  # the longest side whose eigenvectors are computed
MOST_CELLS_A_SITE = 8  # on an emptier lattice, the FFT costs more than Vecchia's solver
WIDEST_BAND = 1 / 3  # of the sites; a wider band is slower to factor than the dense matrix

# The neighbours of Vecchia's approximation; docs/measurements.md has the errors that they leave.
QUICK_NEIGHBOURS = 20
FINAL_NEIGHBOURS = 30
CAREFUL_NEIGHBOURS = 50
QUICK_TOLERANCE = 1e-5  # of the quick solver's conjugate gradients: far below its own error
# A wider pattern gives a better determinant. Smooth kernels, whose weights are large and of both
# signs, cannot do without it.
SMOOTH_WIDTH = 60

# The most that QL takes on, and the bytes that each needs.
MAX_CELLS = 10_000_000
MAX_SITES = 500_000
MAX_BYTES = 16e9
BYTES_PER_CELL = 1_000
BYTES_PER_SITE = 10_000
BYTES_PER_TERM = 100  # more, at each cell or site


def search_solver(sites: Sites, like: Kernel, *, even: bool) -> Solver:
    """One that gives log-determinants, and is cheap enough to be called for many kernels.

    They must have the form of `like`. `even` says that all sites have the same noise.
    """
    if even and _is_separable(sites, like) and _longest_side(sites) <= KRONECKER_SIDE:
        return Kronecker(sites)
    if dense_size(sites.blocks) <= DENSE_REPEATED:
        return Dense(sites, like)
    return sparse_solver(sites, like)


def sparse_solver(sites: Sites, like: Kernel, *, careful: bool = False) -> Solver:
    """Vecchia's, for a likelihood. A `careful` one is more accurate, at several times the cost."""
    from qlbayes.linalg.vecchia import Vecchia  # imports Numba, which is slow

    neighbours = CAREFUL_NEIGHBOURS if careful else QUICK_NEIGHBOURS
    spare = max(SMOOTH_WIDTH - neighbours, 0) if like.form.smooth else 0
    if careful:
        return Vecchia(sites, like, neighbours, spare)
    return Vecchia(sites, like, neighbours, spare, QUICK_TOLERANCE)


def direct_solver(sites: Sites, kernel: Kernel) -> Solver | None:
    """An exact one with log-determinants, for kernels near this; None if the map is too large."""
    size = dense_size(sites.blocks)
    if kernel.form.name == "Spherical" and size > DENSE_CHEAP:
        solver = banded.Banded(sites, kernel)
        entries = solver.entries(kernel)
        beats_dense = size > DENSE_ONCE or entries <= WIDEST_BAND * size * len(sites)
        if beats_dense and entries <= banded.MAX_ENTRIES:
            return solver
    return Dense(sites, kernel) if size <= max(DENSE_ONCE, DENSE_REPEATED) else None


def final_solver(sites: Sites, kernel: Kernel, noise: np.ndarray, *, estimated: bool) -> Solver:
    """One for solving with a known kernel and noise. It need give no log-determinant.

    A kernel that was `estimated` by an approximation is not worth a large dense factor.
    """
    if np.ptp(noise) == 0 and _is_separable(sites, kernel):
        needs_eigenvalues = noise.any()
        if _longest_side(sites) <= KRONECKER_SIDE or not needs_eigenvalues:
            return Kronecker(sites)
    if dense_size(sites.blocks) <= (DENSE_REPEATED if estimated else DENSE_CHEAP):
        return Dense(sites, kernel)
    if _fills_a_lattice(sites):
        return Fourier(sites)
    suits_vecchia = estimated and kernel.form.name != "Spherical"
    if not suits_vecchia and (solver := direct_solver(sites, kernel)) is not None:
        return solver
    from qlbayes.linalg.vecchia import Vecchia

    return Vecchia(sites, kernel, FINAL_NEIGHBOURS)


def dense_size(blocks: list[slice]) -> float:
    """The size of one matrix that takes as long to factor as those of all groups."""
    return float(np.cbrt(sum(float(block.stop - block.start) ** 3 for block in blocks)))


def refuse_oversize(sites: Sites, terms: int) -> None:
    """Stop before allocating for a QL fit that is past the limits."""
    if _fills_a_lattice(sites):
        count = _grid_cells(sites)
        what = f"{count:,} lattice cells"
        too_many = count > MAX_CELLS
        needed = count * (BYTES_PER_CELL + BYTES_PER_TERM * terms)
    else:
        what = f"{len(sites):,} scattered sites"
        too_many = len(sites) > MAX_SITES
        needed = len(sites) * (BYTES_PER_SITE + BYTES_PER_TERM * terms)
    if too_many or needed > MAX_BYTES:
        raise _too_large(f"{what} with {terms} coefficients", needed)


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
        f"and {MAX_BYTES / 1e9:.0f} GB. Pool the data into coarser cells and pass the counts with "
        f"trials=, or fit a part of the map."
    )


def _grid_cells(sites: Sites) -> int:
    return sites.lattice.cells * len(sites.blocks) if sites.lattice else 0


def _fills_a_lattice(sites: Sites) -> bool:
    return 0 < _grid_cells(sites) <= MOST_CELLS_A_SITE * len(sites)


def _longest_side(sites: Sites) -> int:
    return max(sites.lattice.shape) if sites.lattice else 0


def _is_separable(sites: Sites, kernel: Kernel) -> bool:
    """Whether the matrix is a Kronecker product of one for each axis."""
    by_axis = kernel.form.name == "Exponential" and kernel.form.p == 1 and kernel.angle == 0
    return by_axis and _grid_cells(sites) == len(sites)
