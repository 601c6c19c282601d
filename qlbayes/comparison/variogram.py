"""The public semivariogram, of a column or of a fit's residuals."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from qlbayes.data.dataset import Coords, Data
from qlbayes.errors import DataError
from qlbayes.fitting import variogram as variograms
from qlbayes.fitting.fit import Fit
from qlbayes.model.design import Roles, make_design
from qlbayes.ql.result import QLFit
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
        The yes/no column; not for a fit.
    coords, trials, groups, event
        As in `fit_ql`; not for a fit.
    correlation : optional
        A model to fit to the semivariogram, by least squares with weights pairs / distance².
        Its metric measures the distances. By default a QL fit shows its own model.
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
        a model, also ``fitted``, and its parameters as attributes. ``.qb.plot()`` draws it.

    Examples
    --------
    >>> nearest = qb.variogram(woods, "maple").sel(lag=1)
    >>> round(float(nearest["semivariance"]), 7), int(nearest["pairs"])
    (0.1644022, 1104)
    """
    fitted = None
    if isinstance(data, Fit):
        if any(option is not None for option in (response, coords, trials, groups, event)):
            raise DataError("A fit knows its response, coords, trials and groups. Leave them out.")
        design, of = data.core.design, "Pearson residuals"
        sums = variograms.site_sums(design, data.core.eta())
        fitted = (data.correlation, data.dispersion) if isinstance(data, QLFit) else None
    elif response is None:
        raise DataError('Name the column, as in qb.variogram(data, "maple").')
    else:
        design = make_design(f"`{response}` ~ 1", data, coords, Roles(trials, None, groups, event))
        sums, of = variograms.site_sums(design), response
    if not 0 <= tolerance <= 90:
        raise DataError(f"tolerance must be from 0 to 90 degrees; got {tolerance!r}.")
    classes: dict[str, Any] = {"max_distance": max_distance, "bins": bins}
    if correlation is not None:
        fitted = variograms.fit_model(design, sums, as_correlation(correlation), **classes)
    angles = None if directions is None else np.atleast_1d(directions).tolist()
    classes["p"] = fitted[0].p if fitted else 2
    result = variograms.empirical(
        design, sums, of=of, fitted=fitted, directions=angles, tolerance=tolerance, **classes
    )
    if fitted:
        names = range_names(fitted[0], design.source.coords)
        result.attrs |= dict(zip(names, ranges_of(fitted[0]))) | {"nugget": fitted[0].nugget}
    return result
