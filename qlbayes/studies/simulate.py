"""Maps with a known truth."""

from typing import Any, Literal

import numpy as np
import xarray as xr
from scipy import special

from qlbayes.data.dataset import Rows, as_dataset
from qlbayes.data.sites import Sites, find_sites
from qlbayes.data.values import as_numbers
from qlbayes.errors import DataError, as_seed, check_choice, check_count
from qlbayes.model.families import find_family
from qlbayes.spatial.correlation import (
    Correlation,
    Exponential,
    as_correlation,
    kernel_of,
    ranges_of,
)
from qlbayes.spatial.fields import draw_field

COVARIATES = ("patchy", "smooth", "noise", "gradient", "half")
MAX_SITES = 10_000_000


def simulate(
    *,
    size: int | tuple[int, int] | None = None,
    scattered: bool = False,
    correlation: Correlation | None = None,
    mechanism: Literal["latent", "threshold"] = "latent",
    field_sd: float | None = None,
    intercept: float = 0.0,
    effect: float = 0.0,
    covariate: str | np.ndarray | xr.DataArray = "patchy",
    covariate_range: float = 3.0,
    trials: int | tuple[int, int] = 1,
    missing: float = 0.0,
    seed: int | None = None,
) -> xr.Dataset:
    """Simulate a yes/no or binomial map ``y`` that depends on a covariate ``x``.

    Parameters
    ----------
    size : int or pair of int
        Cells along ``col`` and ``row``; 16 by default. An array given as `covariate` sets it.
    scattered : bool
        Place that many sites at random in the same area.
    correlation : optional
        Of the Gaussian field; by default ``qb.Exponential(range=3)``. No nugget means 0.
    mechanism : {"latent", "threshold"}
        "latent" adds ``field_sd`` times the field to the log odds, so `intercept` and `effect`
        are conditional. "threshold" gives an event wherever the field is below the normal
        quantile of the probability, so they are marginal; there each trial has its own nugget.
    field_sd : float
        For "latent" only; 1.5 by default.
    intercept, effect : float
        The coefficients.
    covariate : str, array or DataArray
        "smooth" (a Gaussian field), "patchy" (the same, cut at its median into 0 and 1), "noise"
        (independent 0 and 1), "gradient" (-1 to 1 along ``col``), "half" (0, then 1), or your
        own: an array of (row, col), or a DataArray whose sites are then used.
    covariate_range : float
        The exponential range of a smooth or patchy covariate.
    trials : int or pair of int
        At each site, or the least and the most. Above 1, the totals are stored as ``n``.
    missing : float
        The share of sites whose outcome is unobserved.
    seed : int, optional
        By default a fresh one, which is kept as an attribute.

    Returns
    -------
    xarray.Dataset
        ``y``, ``x`` and the true local ``probability``. The attributes ``marginal_intercept`` and
        ``marginal_effect`` are what QL, and Bayes on the marginal scale, should recover.

    Examples
    --------
    >>> data = qb.simulate(size=20, effect=1, field_sd=2, seed=1)
    >>> data["y"].shape, round(data.attrs["marginal_effect"], 2)
    ((20, 20), 0.61)
    """
    model = _known(correlation)
    check_choice("mechanism", mechanism, ["latent", "threshold"])
    if mechanism == "threshold" and field_sd is not None:
        raise DataError("A thresholded field has no field_sd. Weaken it with a nugget instead.")
    sd = 1.5 if field_sd is None else field_sd
    if not (0 <= missing < 1 and sd >= 0 and np.isfinite([sd, intercept, effect]).all()):
        raise DataError(
            "missing must be in [0, 1), field_sd at least 0, and the coefficients finite."
        )
    least, most = _pair("trials", trials)
    if least > most:
        raise DataError(f"trials must be a number, or (least, most); got {trials!r}.")
    # A stream for each part, so that changing one option leaves the other parts as they were.
    streams = np.random.default_rng(seed := as_seed(seed)).spawn(5)
    rows = _layout(size, scattered, covariate, streams[0])
    points, count = rows.points, len(rows.table)
    sites, site = find_sites(points, np.zeros(count, dtype=int))
    if isinstance(covariate, str):
        x = _covariate(covariate, covariate_range, sites, streams[1])[site]
    else:
        x = as_numbers(rows.table["_own"], "covariate", rows.locate)
    n, eta = streams[2].integers(least, most + 1, count), intercept + effect * np.nan_to_num(x)
    if mechanism == "latent":
        p = special.expit(
            eta + sd * draw_field(sites, kernel_of(model), streams[3], model.nugget or 0)[site]
        )
    else:
        p = thresholded(eta, sites, site, model, streams[3])
    y = streams[3].binomial(n, p).astype(float)
    y[streams[4].permutation(count)[: round(missing * count)]] = np.nan
    y[np.isnan(x)] = p[np.isnan(x)] = np.nan

    seen = np.isfinite(y)
    truth = np.array([intercept, effect], dtype=float)
    attrs: dict[str, Any] = {"formula": "y ~ x", "seed": seed, "correlation": repr(model)}
    if mechanism == "latent":
        attrs |= {"conditional_intercept": intercept, "conditional_effect": effect, "field_sd": sd}
        logits = find_family("binomial").marginal(eta[seen], sd)
        truth = np.array([logits[0], 0.0])
        if np.ptp(logits) > 0:
            truth = np.polyfit(x[seen], logits, 1, w=np.sqrt(n[seen]))[::-1]
    attrs |= {"marginal_intercept": float(truth[0]), "marginal_effect": float(truth[1])}
    columns = {"y": y, "x": x, "probability": p} | ({"n": n} if most > 1 else {})
    return rows.to_dataset(columns, np.arange(count)).assign_attrs(attrs)


def thresholded(
    eta: np.ndarray, sites: Sites, site: np.ndarray, model: Correlation, rng: np.random.Generator
) -> np.ndarray:
    """Given a fresh field, the chance that a trial's Gaussian value is below its threshold."""
    assert model.nugget is not None
    own = model.nugget * (1 - (model.site_share or 0))
    gap = special.ndtri(special.expit(eta))
    if own < 1:
        shared = model.replace(nugget=(model.nugget - own) / (1 - own))
        gap = (
            gap
            - np.sqrt(1 - own) * draw_field(sites, kernel_of(shared), rng, shared.nugget or 0)[site]
        )
    return special.ndtr(gap / np.sqrt(own)) if own else (gap > 0) * 1.0


def _known(correlation: Correlation | None) -> Correlation:
    model = Exponential(range=3) if correlation is None else as_correlation(correlation)
    if None in ranges_of(model):
        raise DataError(
            "To simulate, the correlation needs a range, as in qb.Exponential(range=3)."
        )
    return model.replace(nugget=0) if model.nugget is None else model


def _pair(name: str, value: Any) -> tuple[int, int]:
    first, second = value if np.shape(value) == (2,) else (value, value)
    check_count(name, first)
    check_count(name, second)
    return int(first), int(second)


def _layout(size: Any, scattered: bool, covariate: Any, rng: np.random.Generator) -> Rows:
    if not isinstance(covariate, str) and (size is not None or scattered):
        raise DataError("Your own covariate fixes the sites, so leave out size and scattered.")
    if isinstance(covariate, xr.DataArray):
        data = as_dataset(covariate.to_dataset(name="_own"), None)
        taken = {"x", "y", "n", "probability"} & set(data.coords)  # by the simulated variables
        return Rows.of(data.rename({name: f"{name}_coord" for name in taken}), ["_own"])
    if not isinstance(covariate, str) and np.ndim(covariate) != 2:
        raise DataError("covariate must be a name, a DataArray, or an array of (row, col).")
    own = None if isinstance(covariate, str) else np.asarray(covariate, dtype=float)
    cols, rows = _pair("size", 16 if size is None else size) if own is None else own.shape[::-1]
    if (count := cols * rows) < 2:
        raise DataError(f"size must give from 2 to {MAX_SITES:,} sites; got {count:,}.")
    if count > MAX_SITES:
        needed = count * (3000 if scattered else 300)
        raise DataError(
            f"Simulating {count:,} sites would need about {needed / 1e9:.0f} GB of memory; the "
            f"limit is {MAX_SITES:,} sites. Use a smaller size."
        )
    data = xr.Dataset()
    for name, side, axis in [("col", cols, "X"), ("row", rows, "Y")]:
        values = 0.5 + side * rng.random(cols * rows) if scattered else np.arange(1, side + 1)
        data.coords[name] = ("site" if scattered else name, values, {"axis": axis})
    if own is None:
        return Rows.of(data, [])
    return Rows.of(data.assign(_own=(("row", "col"), own)), ["_own"])


def _covariate(kind: str, reach: float, sites: Sites, rng: np.random.Generator) -> np.ndarray:
    check_choice("kind of covariate", kind, COVARIATES)
    if kind == "noise":
        return rng.integers(0, 2, len(sites)).astype(float)
    if kind in ("gradient", "half"):
        along = sites.xy[:, int(sites.sides[0] == 0)]
        along = 2 * (along - along.min()) / np.ptp(along) - 1
        return along if kind == "gradient" else (along > 0) * 1.0
    field = draw_field(sites, kernel_of(Exponential(range=reach)), rng)
    return field if kind == "smooth" else (field > np.median(field)) * 1.0
