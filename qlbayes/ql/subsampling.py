"""Standard errors by window subsampling (Heagerty and Lumley 2000)."""

import numpy as np
from scipy import ndimage

from qlbayes.errors import DataError
from qlbayes.linalg.layout import indicators
from qlbayes.model.design import Design
from qlbayes.model.model import Model
from qlbayes.ql.record import Estimate
from qlbayes.ql.score import Step, working_columns


def default_window(design: Design) -> float:
    """A side that grows as the fourth root of the number of sites, which is the best rate."""
    sites = design.sites
    sites.require_positions("Subsampling in windows")
    side = np.sqrt(np.prod(sites.sides)) or sites.extent / 4  # a transect has no area
    largest_share = 0.4  # so that several windows fit side by side
    return float(side * min(2 * len(sites) ** -0.25, largest_share))


def subsampled_se(model: Model, fit: Estimate, window: float) -> np.ndarray:
    """The sandwich, with the score's variance taken from all overlapping square windows."""
    design, sites = model.design, model.design.sites
    if model.effects:
        raise DataError(
            "Windows cannot hold what distant rows share, so subsampling would understate the SEs "
            "of a fit with random intercepts or time=. Use bootstrap() instead."
        )
    if not 0 < window <= sites.sides.max() / 2:
        raise DataError(
            f"window must be above 0 and at most half the study area ({sites.sides.max() / 2:.4g});"
            f" in one large window the score sums to zero. Got {window:g}."
        )
    columns = working_columns(design, fit.gamma_on(design))
    step = Step.at(fit.covariance(model), columns)
    scores = (step.solved * columns[:, -1:])[: design.n_obs]
    by_site = indicators(design.site).T @ scores
    influence = by_site @ step.covariance @ design.basis.back.T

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
    return np.sqrt(squares[:-1] / (1 - squares[-1] / len(sites) ** 2))
