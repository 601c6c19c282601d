"""Residuals of the fitted rows.

A quantile residual (Dunn and Smyth 1996) is the normal score of an outcome under its own
distribution. About *estimated* latent terms such scores are too small, and about the population
mean they are correlated. But one joint draw from the posterior has, over repeated surveys, the
distribution of the truth. About that draw the scores are independent and standard normal
(Waagepetersen 2006).
"""

from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy import special

from qlbayes.errors import as_seed, check_choice
from qlbayes.fitting.core import Core
from qlbayes.model.design import Design
from qlbayes.model.families import Family

KINDS = ("quantile", "pearson", "response")


class QuantileResiduals(NamedTuple):
    values: np.ndarray
    mean: np.ndarray  # of each row's trials, in the draw that the residuals are taken about


def residuals(core: Core, kind: str, seed: int | None) -> xr.DataArray:
    """The result of ``residuals``."""
    check_choice("kind of residual", kind, KINDS)
    design = core.design
    if kind == "quantile":
        seed = as_seed(seed)
        values = quantile_residuals(core, np.random.default_rng(seed)).values
        return laid_out(design, values, kind).assign_attrs(seed=seed)
    family, eta = core.conditional_family, core.eta()
    values = design.y / design.trials - family.mean(eta)
    if kind == "pearson":
        values *= np.sqrt(design.trials) / family.sd(eta)
    return laid_out(design, values, kind)


def laid_out(design: Design, values: np.ndarray, kind: str) -> xr.DataArray:
    """Residuals in the layout of the data, with what a map of them needs."""
    name = f"{kind}_residual"
    roles = design.roles
    maps = design.source.to_dataset({name: values}, design.rows, roles.groups, time=roles.time)
    colours = {} if kind == "response" else {"colours": "residual"}
    return maps[name].assign_attrs(maps.attrs | colours)


def quantile_residuals(core: Core, rng: np.random.Generator) -> QuantileResiduals:
    """About one draw from the posterior."""
    family, eta = core.draw_eta(rng)
    design = core.design
    return QuantileResiduals(
        normal_scores(family, design.y, design.trials, eta, rng), family.mean(eta)
    )


def normal_scores(
    family: Family, y: np.ndarray, trials: np.ndarray, eta: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """``inverse Phi(F(y))``. Where F jumps at y, a uniform point of the jump is taken.

    Each score comes from the nearer tail, so that an outlier keeps its size.
    """
    before = y - 1 if family.discrete else y
    u = rng.random(len(y))
    below = u * family.cdf(y, trials, eta) + (1 - u) * family.cdf(before, trials, eta)
    above = u * family.survival(y, trials, eta) + (1 - u) * family.survival(before, trials, eta)
    nearer_tail = np.maximum(np.minimum(below, above), np.finfo(float).tiny)
    return np.where(below < above, 1, -1) * special.ndtri(nearer_tail)
