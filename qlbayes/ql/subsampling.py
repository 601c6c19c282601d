"""Standard errors by window subsampling (Heagerty and Lumley 2000)."""

import numpy as np
from scipy import ndimage

from qlbayes.errors import DataError
from qlbayes.model.design import Design
from qlbayes.ql.estimate import Estimate, exact_solver
from qlbayes.ql.working import Step, row_columns, trial_correlation, working_columns


def default_window(design: Design) -> float:
    """A side that grows as the fourth root of the number of sites, which is the best rate."""
    sites = design.sites
    return float(
        min(2 * len(sites) ** -0.25, 0.4) * np.sqrt(np.prod(sites.sides) or sites.extent**2 / 16)
    )


def subsampled_se(design: Design, fit: Estimate, window: float) -> np.ndarray:
    """The sandwich, with the score's variance taken from all overlapping square windows."""
    sites, model, gamma = design.sites, fit.correlation, fit.gamma_on(design)
    if not 0 < window <= sites.sides.max() / 2:
        raise DataError(
            f"window must be above 0 and at most half the study area ({sites.sides.max() / 2:.4g});"
            f" in one large window the score sums to zero. Got {window:g}."
        )
    columns = working_columns(design, gamma, capped=False)
    step = Step.at(trial_correlation(design, exact_solver(design, model), model), columns)
    n = len(sites)
    scores = step.solved[:n] * columns[:n, -1:]
    if design.replicated:
        assert model.nugget is not None
        rows = row_columns(design, gamma, capped=False)[0] - columns[design.site]
        own = model.nugget * (1 - (model.site_share or 0))
        scores += design.site_mean(rows[:, :-1] * rows[:, -1:]) * design.site_trials[:, None] / own
    influence = scores @ step.covariance @ design.basis[1].T

    # Windows slide over a grid of cells: the lattice's own, or eighths of a window.
    cell = sites.lattice.step if sites.lattice else np.full(2, max(window / 8, sites.extent / 2000))
    index = (
        sites.lattice.index if sites.lattice else ((sites.xy - sites.xy.min(0)) // cell).astype(int)
    )
    width = np.maximum(np.rint(window / cell), 1).astype(int)
    squares = np.zeros(influence.shape[1] + 1)
    for block in sites.blocks:
        at = index[block] - index[block].min(axis=0) + width
        for k, values in enumerate([*influence[block].T, np.ones(len(at))]):
            grid = np.zeros(at.max(axis=0) + width + 1)
            np.add.at(grid, tuple(at.T), values)
            squares[k] += np.sum(ndimage.uniform_filter(grid, width, mode="constant") ** 2)
    squares *= width.prod()
    # The scores are centred by the fit, which removes this share of a window's variance.
    return np.sqrt(squares[:-1] / (1 - squares[-1] / n**2))
