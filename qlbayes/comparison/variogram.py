"""The public semivariogram, of a column or of a fit's residuals."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from qlbayes.data.dataset import Coords, Data
from qlbayes.errors import DataError
from qlbayes.fitting.fit import Fit
from qlbayes.fitting.pairing import outcome_sums, residual_sums
from qlbayes.fitting.semivariogram import Dependence, semivariogram
from qlbayes.fitting.variogram import fit_model
from qlbayes.formula.quoting import backticked
from qlbayes.model.design import Roles, make_design
from qlbayes.ql.result import QLFit
from qlbayes.ql.variogram import dependence
from qlbayes.spatial.correlation import Correlation, as_correlation, range_names, ranges_of
from qlbayes.spatial.pairs import Bins


def variogram(
    data: Data | Fit,
    response: str | None = None,
    *,
    coords: Coords = None,
    trials: str | None = None,
    groups: str | None = None,
    event: object = None,
    time: str | None = None,
    family: str | None = None,
    correlation: Correlation | None = None,
    max_distance: float | None = None,
    bins: Bins = None,
    directions: Sequence[float] | None = None,
    tolerance: float = 22.5,
) -> xr.Dataset:
    """Half the mean squared difference between outcomes, by distance.

    Parameters
    ----------
    data : xarray.Dataset, pandas.DataFrame or a fit
        For a fit, its Pearson residuals are used.
    response : str
        The column of outcomes; not for a fit.
    coords, trials, groups, event, time, family
        As in `fit_ql`; not for a fit.
    correlation : optional
        A model to fit to the semivariogram, by least squares with weights pairs / distance².
        Its metric measures the distances. By default a QL fit shows its own model, with
        every component.
    max_distance : float, optional
        By default a third of the study area's diagonal.
    bins : int or sequence of float, optional
        A number of equal classes, or their edges. By default each short lag of a lattice has its
        own class, and classes widen with distance.
    directions : sequence of float, optional
        Degrees anticlockwise from the first coordinate's axis, such as ``(0, 90)``.
    tolerance : float
        Degrees on either side of each direction.

    Returns
    -------
    xarray.Dataset
        ``semivariance`` and ``pairs`` over ``lag`` (the mean distance) and any ``direction``. With
        a model, also ``fitted``, and its parameters as attributes. With times, these are of
        pairs at one time, and (without `directions`) the same names with ``_across_times`` are
        of all other pairs. ``.qb.plot()`` draws it.

    Examples
    --------
    >>> nearest = qb.variogram(woods, "maple").sel(lag=1)
    >>> round(float(nearest["semivariance"]), 7), int(nearest["pairs"])
    (0.1644022, 1104)
    """
    shown = None  # the correlation whose parameters are reported
    fitted = None
    if isinstance(data, Fit):
        options = (response, coords, trials, groups, event, time, family)
        if any(option is not None for option in options):
            raise DataError("A fit knows its response, coords, trials and groups. Leave them out.")
        design, eta = data.core.design, data.core.eta()
        if isinstance(data, QLFit):
            shown = data.correlation
            fitted = dependence(data.core)
        else:  # as in QL, a shape or a sigma scales the residuals about the marginal mean
            scaling = design.family.fitted_to(design.y, design.trials, eta, design.trials.sum())
            design = replace(design, family=scaling)
        sums = residual_sums(design, eta)
    elif response is None:
        raise DataError('Name the column, as in qb.variogram(data, "maple").')
    else:
        roles = Roles(trials, groups=groups, event=event, time=time, family=family or "binomial")
        design = make_design(f"{backticked(response)} ~ 1", data, coords, roles)
        sums = outcome_sums(design, design.y)
    if not 0 <= tolerance <= 90:
        raise DataError(f"tolerance must be from 0 to 90 degrees; got {tolerance!r}.")

    classes: dict[str, Any] = {"max_distance": max_distance, "bins": bins}
    if correlation is not None:
        if design.times is not None:
            raise DataError(
                "A correlation cannot be fitted to a semivariogram of several times. Give it to "
                "qb.fit_ql with time=, and take the semivariogram of that fit."
            )
        by_site = np.bincount(design.site, sums.values), np.bincount(design.site, sums.squares)
        shown, sill = fit_model(design, by_site, as_correlation(correlation), **classes)
        fitted = Dependence.of(shown, sill)
    result = semivariogram(
        design,
        sums,
        of=response or "Pearson residuals",
        fitted=fitted,
        directions=None if directions is None else np.atleast_1d(directions).tolist(),
        tolerance=tolerance,
        p=2 if shown is None else shown.p,
        **classes,
    )
    if shown is not None:
        result.attrs |= dict(zip(range_names(shown, design.source.coords), ranges_of(shown)))
        result.attrs["nugget"] = shown.nugget
    return result
