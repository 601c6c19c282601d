"""Tables and plots for the Datasets and tables that qlbayes returns: ``result.qb.plot()``.

This is all that ``import qlbayes`` loads, so each method imports what it needs.
"""

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from qlbayes.errors import DataError
from qlbayes.studies.performance import MEASURES

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from qlbayes.reading.files import PathLike, Paths


class TippingPoint(NamedTuple):
    """A row of `Accessor.tipping_points`."""

    term: str
    option: str
    between: tuple[Any, Any]
    at: float
    significant: Any
    given: str


@xr.register_dataset_accessor("qb")
class Accessor:
    """Available as ``.qb`` on every Dataset, also after a round trip through NetCDF."""

    def __init__(self, data: xr.Dataset) -> None:
        self._data = data

    def sample(self, rasters: "Paths | xr.Dataset | xr.DataArray") -> xr.Dataset:
        """Add the values of rasters at these sites, as covariates.

        Each site takes the cell that holds it. If both have a CRS, the sites are reprojected for
        the look-up; if not, both are taken to be in the same coordinates.

        Parameters
        ----------
        rasters : Dataset, path, or a list or dict of paths
            Files may be on different grids, and are named as in `qb.read`.

        Returns
        -------
        xarray.Dataset
            These data with a variable for each raster: NaN outside it and where it has no data.

        Examples
        --------
        >>> plots = pd.DataFrame({"x": [2, 503, 880], "y": [1, 249, 32]})
        >>> survey = qb.from_frame(plots, coords=("x", "y"))
        >>> survey.qb.sample(qb.datasets.load("bei")[["elev"]])["elev"].shape
        (3,)
        """
        from qlbayes.reading import files, layers

        data = self._data
        for raster in files.read_rasters(rasters):
            data = layers.sample(data, raster)
        return data

    def to_geotiff(self, path: "PathLike") -> None:
        """Write a prediction on a raster, or any other maps on a grid, as a GeoTIFF.

        Parameters
        ----------
        path : path
            It gets the data's CRS, and a named band for each variable and each time or group.

        Examples
        --------
        >>> ql.predict().qb.to_geotiff("maple.tif")
        >>> list(qb.read("maple.tif"))
        ['probability', 'sd', 'lower', 'upper']
        """
        from qlbayes.reading import layers

        layers.write_geotiff(self._data, path)

    def to_geopackage(self, path: "PathLike") -> None:
        """Write a prediction for areas or sites, or any other rows on a map, as a GeoPackage.

        Parameters
        ----------
        path : path
            It gets one layer in the data's CRS, with a feature for each row: its polygon if the
            data have polygons, and otherwise its point.

        Examples
        --------
        >>> qb.datasets.load("sids").qb.to_geopackage("sids.gpkg")
        >>> qb.read("sids.gpkg")["county"].size
        100
        """
        from qlbayes.reading.geopackage import write_geopackage

        write_geopackage(self._data, path)

    def summary(self) -> pd.DataFrame:
        """The result as one table.

        Returns
        -------
        pandas.DataFrame
            For a study, the measures by scenario and method; for cross-validation, the scores;
            otherwise every value.

        Examples
        --------
        >>> qb.variogram(woods, "maple").qb.summary().head(1).round(3)
             semivariance  pairs
        lag
        1.0         0.164   1104
        """
        data = self._data
        kind = data.attrs.get("kind")
        names = [str(name) for name in data]
        if kind == "study":
            names = [name + suffix for name in MEASURES for suffix in ("", "_mcse")]
        elif kind == "cross_validation":
            scores = tuple(name for name in names if f"{name}_difference" in names)
            names = [name for name in names if name.startswith(scores)]
        else:
            names = [name for name in names if not name.startswith("tipping_")]
        if not names:
            raise DataError("The Dataset has no variable to show.")
        from qlbayes.data.rows import with_a_dimension

        if kind == "total" and not data.dims:
            data = data.expand_dims(rows=["all"])
        data = with_a_dimension(data[names])
        dims = max((data[name].dims for name in names), key=len)
        table = data[names].to_dataframe(dim_order=dims)
        if (area := data.attrs.get("area")) in table.columns:  # it says more than a row's number
            keys = [data.attrs[key] for key in ("area", "groups", "time") if key in data.attrs]
            table = table.reset_index().dropna(subset=area).set_index(keys)
        return table[names]

    def tipping_points(self) -> pd.DataFrame:
        """Where the decision changes in a sensitivity analysis.

        Returns
        -------
        pandas.DataFrame
            One row for each pair of neighbouring values with different decisions: the ``term``,
            the ``option``, the values ``between``, the refined value ``at`` where there is one,
            the side on which the term is ``significant``, and what the other options were
            ``given``. It is empty if the conclusion survives.

        Examples
        --------
        >>> result = qb.sensitivity(ql, range=[1, 4], progress=False)
        >>> result.qb.tipping_points()[["term", "option", "between"]]
              term option between
        0  hickory  range  (1, 4)
        """
        data = self._data
        if data.attrs.get("kind") != "sensitivity":
            raise DataError("Only the result of qb.sensitivity has tipping points.")
        if "term" not in data.dims:
            data = data.expand_dims("term")
        options = [str(dim) for dim in data["p"].dims if dim not in ("term", "prior")]
        rows = [point for option in options for point in _tipping_points(data, option)]
        return pd.DataFrame(rows, columns=TippingPoint._fields)

    def plot(
        self,
        *,
        terms: str | Sequence[str] | None = None,
        ax: "Axes | Sequence[Axes] | None" = None,
    ) -> "Figure":
        """Draw the result; for plain data, a map of each variable.

        Parameters
        ----------
        terms : str or list of str, optional
            For a sensitivity analysis, the terms to draw. By default all but the intercept.
        ax : matplotlib.axes.Axes or list of them, optional
            Where to draw: one for each panel. Given a single one, a prediction draws its mean.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> figure = woods[["maple", "hickory"]].qb.plot()
        """
        from qlbayes.plots import effects, maps, scales, studies, variograms

        data = self._data
        kind = data.attrs.get("kind", "")
        if kind == "sensitivity":
            return studies.plot_sensitivity(data, terms=terms, ax=ax)
        if terms is not None:
            raise DataError("This plot is not drawn by term. Leave out terms.")
        if not data.data_vars:
            raise DataError("The Dataset has no variable to draw.")
        if "lag" in data.coords and not data["lag"].ndim:  # the user has selected one
            data = data.expand_dims("lag")
        plots: dict[str, Any] = {
            "variogram": variograms.plot_variogram,
            "correlogram": variograms.plot_correlogram,
            "effects": effects.plot_effects,
            "total": effects.plot_totals,
            "by_scale": scales.plot_scales,
            "prediction": maps.plot_prediction,
            "relative_risks": maps.plot_risks,
            "prior_predictive": maps.plot_prior_maps,
            "study": studies.plot_study,
            "cross_validation": studies.plot_cross_validation,
        }
        return plots.get(kind, maps.plot_maps)(data, ax=ax)


@xr.register_dataarray_accessor("qb")
class ArrayAccessor(Accessor):
    """The same on a DataArray, such as a fit's residuals."""

    def __init__(self, array: xr.DataArray) -> None:
        data = array.to_dataset(name=array.name or "value")
        of_maps = {key: array.attrs[key] for key in ("groups", "time", "crs") if key in array.attrs}
        super().__init__(data.assign_attrs(of_maps))


@pd.api.extensions.register_dataframe_accessor("qb")
class TableAccessor:
    """Available as ``.qb`` on a table of contrasts or of models, and on any choice of its rows."""

    def __init__(self, table: pd.DataFrame) -> None:
        self._table = table

    def plot(self, *, ax: "Axes | Sequence[Axes] | None" = None) -> "Figure":
        """Draw each row's estimate and interval.

        Parameters
        ----------
        ax : matplotlib.axes.Axes or list of them, optional
            Where to draw: one for each value of any ``by``.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> figure = both.contrasts("hickory").qb.plot()
        """
        from qlbayes.plots import tables

        plots = {"contrasts": tables.plot_contrasts, "models": tables.plot_models}
        if self._table.attrs.get("kind") not in plots or self._table.empty:
            raise DataError(
                "Only a table from contrasts() or qb.compare_models, with at least one of its "
                "rows, can be drawn in this way."
            )
        return plots[self._table.attrs["kind"]](self._table, ax=ax)


def _tipping_points(data: xr.Dataset, option: str) -> Iterator[TippingPoint]:
    """Each change of decision along `option`, for each term and setting of the other options."""
    if data[option].dtype.kind in "if":
        data = data.sortby(option)
    others = [dim for dim in data["p"].dims if dim != option]
    for place in np.ndindex(*(data.sizes[dim] for dim in others)):
        line = data.isel(dict(zip(others, place)))
        line = line.isel({option: line["p"].notnull().values})
        values = line[option].values.tolist()
        significant = line["significant"].values
        refined = float(line.get(f"tipping_{option}", np.nan))
        for k in np.flatnonzero(np.diff(significant)):
            low, high = values[k : k + 2]
            yield TippingPoint(
                term=line["term"].item(),
                option=option,
                between=(low, high),
                at=refined if np.isfinite(refined) and low <= refined <= high else np.nan,
                significant=low if significant[k] else high,
                given=", ".join(f"{dim} = {line[dim].item()}" for dim in others if dim != "term"),
            )
