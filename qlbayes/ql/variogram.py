"""The semivariogram of a QL fit's residuals, beside the one that it fitted."""

import xarray as xr

from qlbayes.fitting.pairing import residual_sums
from qlbayes.fitting.semivariogram import Dependence, semivariogram
from qlbayes.ql.core import QLCore


def dependence(core: QLCore) -> Dependence:
    """The fitted covariance of the Pearson residuals, averaged over the rows."""
    return Dependence.of(core.estimate.correlation, core.estimate.dispersion)


def residual_variogram(core: QLCore) -> xr.Dataset:
    """With two ranges, it is taken along each of their axes."""
    fitted = dependence(core)
    kernel = fitted.kernel
    directions = None
    if kernel is not None and len(kernel.ranges) == 2:
        directions = [round(kernel.angle + turn, 1) % 180 for turn in (0, 90)]
    return semivariogram(
        core.design,
        residual_sums(core.design, core.eta()),
        of="Pearson residuals",
        fitted=fitted,
        directions=directions,
        p=core.model.correlation.p,
    )
