"""Tables and plots for the Datasets that qlbayes returns: ``result.qb.summary()``."""

from importlib import import_module
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr

from qlbayes.errors import DataError
from qlbayes.studies.performance import MEASURES

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# By the Dataset's attribute "kind": the module of `plots`, and its function.
_PLOTS = {
    "variogram": ("variograms", "plot_variogram"),
    "correlogram": ("variograms", "plot_correlogram"),
    "prediction": ("maps", "plot_prediction"),
    "prior_predictive": ("maps", "plot_prior_maps"),
    "sensitivity": ("studies", "plot_sensitivity"),
    "study": ("studies", "plot_study"),
    "cross_validation": ("studies", "plot_cross_validation"),
}


@xr.register_dataset_accessor("qb")
class Accessor:
    """Available as ``.qb`` on every Dataset, also after a round trip through NetCDF."""

    def __init__(self, data: xr.Dataset) -> None:
        self._data = data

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
        data, kind = self._data, self._data.attrs.get("kind")
        if kind == "study":
            names = [name + suffix for name in MEASURES for suffix in ("", "_mcse")]
        elif kind == "cross_validation":
            names = [str(name) for name in data if str(name).startswith(("brier", "log_score"))]
        else:
            names = [str(name) for name in data if not str(name).startswith("tipping_")]
        return data[names].to_dataframe(dim_order=max((data[n].dims for n in names), key=len))[
            names
        ]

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
        data, rows = self._data, []
        if data.attrs.get("kind") != "sensitivity":
            raise DataError("Only the result of qb.sensitivity has tipping points.")
        data = data if "term" in data.dims else data.expand_dims("term")
        for option in (dim for dim in data["p"].dims if dim not in ("term", "prior")):
            ordered = data.sortby(option) if data[option].dtype.kind in "if" else data
            others = [dim for dim in data["p"].dims if dim != option]
            for place in np.ndindex(*(data.sizes[dim] for dim in others)):
                line = ordered.isel(dict(zip(others, place)))
                line = line.isel({option: line["p"].notnull().values})
                values, decided = line[option].values.tolist(), line["significant"].values
                at = float(line.get(f"tipping_{option}", np.nan))
                given = ", ".join(f"{d} = {line[d].item()}" for d in others if d != "term")
                for k in np.flatnonzero(np.diff(decided)):
                    inside = np.isfinite(at) and values[k] <= at <= values[k + 1]
                    side = values[k] if decided[k] else values[k + 1]
                    pair = (values[k], values[k + 1])
                    rows.append(
                        (line["term"].item(), option, pair, at if inside else np.nan, side, given)
                    )
        return pd.DataFrame(
            rows, columns=["term", "option", "between", "at", "significant", "given"]
        )

    def plot(self) -> "Figure":
        """Draw the result; for plain data, a map of each numeric variable.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> figure = woods[["maple", "hickory"]].qb.plot()
        """
        data = self._data
        if (kind := data.attrs.get("kind")) not in _PLOTS:
            data = data[[name for name, values in data.items() if values.dtype.kind in "biuf"]]
            if not data:
                raise DataError("The Dataset has no numeric variable to map.")
        module, function = _PLOTS.get(str(kind), ("maps", "plot_maps"))
        return getattr(import_module(f"qlbayes.plots.{module}"), function)(data)
