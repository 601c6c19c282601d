"""Draws of Gaussian random fields."""

import numpy as np
from scipy import fft

from qlbayes.data.sites import Sites
from qlbayes.spatial.correlation import Correlation, kernel, kernel_matrix

MAX_DENSE = 4_000
MAX_TORUS = 2**25


def draw_field(sites: Sites, model: Correlation, rng: np.random.Generator) -> np.ndarray:
    """One draw, of variance 1, at each site. The nugget is noise of the site.

    It is exact, by circulant embedding or a Cholesky factor, except past `MAX_DENSE` sites that
    cannot be embedded; there it uses Vecchia's approximation.
    """
    assert model.nugget is not None
    field = np.zeros(len(sites))
    for block in sites.blocks if model.nugget < 1 else ():
        field[block] = _smooth_part(sites.take(block), model, rng)
    return np.sqrt(1 - model.nugget) * field + np.sqrt(model.nugget) * rng.normal(size=len(sites))


def _smooth_part(sites: Sites, model: Correlation, rng: np.random.Generator) -> np.ndarray:
    grid, n = sites.lattice, len(sites)
    for factor in (2, 3, 4, 8, 16) if grid and n > 600 else ():
        assert grid is not None
        torus = [fft.next_fast_len(factor * (side - 1) or 1, real=True) for side in grid.shape]
        if torus[0] * torus[1] > max(MAX_TORUS, 5 * n):
            break
        lags = [np.minimum(np.arange(m), m - np.arange(m)) * h for m, h in zip(torus, grid.step)]
        values = fft.fft2(kernel(model, lags[0][:, None], lags[1])).real
        if -values[values < 0].sum() < 1e-8 * values.size:
            roots = np.sqrt(np.maximum(values[:, : torus[1] // 2 + 1], 0))
            return fft.irfft2(roots * fft.rfft2(rng.normal(size=torus)), torus)[*grid.index.T]
    if n > MAX_DENSE:
        from qlbayes.spatial.factors import sweep
        from qlbayes.spatial.neighbours import Neighbours

        graph, field = Neighbours(sites, model, 40 if n < 50_000 else 20), np.empty(n)
        weights, variance = graph.conditionals(model)
        innovations = (np.sqrt(variance) * rng.normal(size=n))[:, None]
        field[graph.order] = sweep(graph.parents, weights, innovations, True, False)[:, 0]
        return field
    matrix = kernel_matrix(model, sites.xy, sites.xy)
    matrix.flat[:: n + 1] += 1e-10
    return np.linalg.cholesky(matrix) @ rng.normal(size=n)
