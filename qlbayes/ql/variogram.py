"""The semivariogram of a QL fit's residuals, beside the one that it fitted."""

import numpy as np
import xarray as xr

from qlbayes.fitting.pairing import products_within_levels, residual_sums
from qlbayes.fitting.semivariogram import Dependence, Shared, semivariogram
from qlbayes.model.terms.term import FIELD, SITE_NOISE
from qlbayes.ql.core import QLCore
from qlbayes.spatial.kernel import Kernel


def dependence(core: QLCore) -> Dependence:
    """The fitted covariance of the Pearson residuals, averaged over the rows."""
    fitted = core.components.variances
    parameters = core.estimate.parameters(core.model)
    effects = []
    for effect in core.model.effects:
        if effect.name in fitted:
            covariance = parameters.block(effect.name, fitted[effect.name]).covariance
            shared = float(np.sum(covariance * products_within_levels(effect.Z)))
            effects.append(Shared(shared, effect.codes))
    return Dependence(
        variance=core.variance(),
        field=fitted.get(FIELD, 0.0),
        kernel=core.kernel,
        site_noise=fitted.get(SITE_NOISE, 0.0),
        effects=effects,
        description=repr(core.correlation),
    )


def residual_variogram(core: QLCore) -> xr.Dataset:
    """With two ranges, it is taken along each of their axes."""
    fitted = dependence(core)
    kernel = fitted.kernel
    directions = None
    if isinstance(kernel, Kernel) and len(kernel.ranges) == 2:
        directions = [round(kernel.angle + turn, 1) % 180 for turn in (0, 90)]
    return semivariogram(
        core.design,
        residual_sums(core.design, core.eta()),
        of="Pearson residuals",
        fitted=fitted,
        directions=directions,
        p=core.model.correlation.p,
    )
