"""Draws of Gaussian random fields."""

from collections.abc import Callable

import numpy as np
from scipy import fft

from qlbayes.data.lattice import Lattice
from qlbayes.data.sites import Sites
from qlbayes.data.visits import Visits
from qlbayes.spatial.kernel import Kernel

MAX_DENSE = 4_000  # sites; their factor takes a second
EMBED_FROM = 600  # sites; for fewer, the dense factor is as quick
MAX_TORUS = 2**25  # cells, or about a gigabyte of work space
JITTER = 1e-10  # on the diagonal, so that a smooth kernel has a Cholesky factor

Sampler = Callable[[np.random.Generator], np.ndarray]


def draw_field(
    sites: Sites, kernel: Kernel | None, rng: np.random.Generator, nugget: float = 0.0
) -> np.ndarray:
    """One draw, of variance 1, at each site. A share `nugget` of it is noise of the site."""
    field = np.zeros(len(sites))
    if kernel is not None and nugget < 1:
        field = field_sampler(sites, kernel)(rng)
    return np.sqrt(1 - nugget) * field + np.sqrt(nugget) * rng.normal(size=len(sites))


def draw_over_time(visits: Visits, kernel: Kernel, rng: np.random.Generator) -> np.ndarray:
    """One draw, of variance 1, at each visit: a lasting field, plus an autoregression of fields."""
    sample = field_sampler(visits.sites, kernel)
    field = np.sqrt(kernel.lasting) * sample(rng)[visits.site]
    if kernel.lasting == 1:
        return field
    fading = np.zeros(len(visits.sites))
    for time, gap in enumerate(np.diff(visits.steps, prepend=-np.inf)):
        kept = kernel.carryover**gap if time else 0.0
        fading = kept * fading + np.sqrt(1 - kept**2) * sample(rng)
        now = visits.time == time
        field[now] += np.sqrt(1 - kernel.lasting) * fading[visits.site[now]]
    return field


def field_sampler(sites: Sites, kernel: Kernel) -> Sampler:
    """A function that draws the field at one time, independently in each group.

    It is exact, by circulant embedding or a Cholesky factor, except past `MAX_DENSE` sites that
    cannot be embedded; there it uses Vecchia's approximation.
    """
    samplers = [_for_group(sites.take(block), kernel) for block in sites.blocks]
    return lambda rng: np.concatenate([sample(rng) for sample in samplers])


def torus_lags(size: int, step: float) -> np.ndarray:
    """The signed lag from the first cell to each cell of a ring, by the shorter way."""
    return step * ((np.arange(size) + size // 2) % size - size // 2)


def _for_group(sites: Sites, kernel: Kernel) -> Sampler:
    count = len(sites)
    if sites.lattice is not None and count > EMBED_FROM:
        embedded = _embedded(sites.lattice, kernel)
        if embedded is not None:
            return embedded
    if count > MAX_DENSE:
        return _by_neighbours(sites, kernel)
    matrix = kernel.matrix(sites.xy, sites.xy)
    matrix.flat[:: count + 1] += JITTER
    factor = np.linalg.cholesky(matrix)
    return lambda rng: factor @ rng.normal(size=count)


def _embedded(grid: Lattice, kernel: Kernel) -> Sampler | None:
    """Circulant embedding (Wood and Chan 1994), on the first torus that is large enough."""
    for times_larger in (2, 3, 4, 8, 16):
        torus = [fft.next_fast_len(times_larger * (n - 1) or 1, real=True) for n in grid.shape]
        if torus[0] * torus[1] > max(MAX_TORUS, 5 * len(grid.index)):
            return None
        if kernel.angle != 0 and times_larger == 2:
            continue  # the longest lags of both signs would share a cell
        dx, dy = (torus_lags(size, step) for size, step in zip(torus, grid.step))
        eigenvalues = fft.fft2(kernel(dx[:, None], dy)).real
        if -eigenvalues[eigenvalues < 0].sum() < 1e-8 * eigenvalues.size:  # only rounding
            roots = np.sqrt(np.maximum(eigenvalues[:, : torus[1] // 2 + 1], 0))
            break
    else:
        return None
    return lambda rng: fft.irfft2(roots * fft.rfft2(rng.normal(size=torus)), torus)[*grid.index.T]


def _by_neighbours(sites: Sites, kernel: Kernel) -> Sampler:
    from qlbayes.spatial.vecchia.factors import sweep  # imports Numba, which is slow
    from qlbayes.spatial.vecchia.neighbours import Neighbours

    count = len(sites)
    graph = Neighbours(sites, kernel, 40 if count < 50_000 else 20)  # as memory allows
    weights, variance = graph.conditionals(kernel)

    def sample(rng: np.random.Generator) -> np.ndarray:
        innovations = np.sqrt(variance) * rng.normal(size=count)
        field = np.empty(count)
        field[graph.order] = sweep(graph.conditioning, weights, innovations[:, None], True)[:, 0]
        return field

    return sample
