"""The bundled data sets. Their credits and licences are in ``data/README.md``."""

from pathlib import Path

import pandas as pd
import xarray as xr

from qlbayes.data.dataset import from_frame
from qlbayes.data.polygons import as_shapes, with_polygons
from qlbayes.errors import check_choice
from qlbayes.reading.points import from_points

__all__ = ["catalog", "load", "points"]

NAD27 = "EPSG:4267"  # degrees on the North American Datum of 1927

_CATALOG = {
    "lansing": (
        "maple ~ hickory",
        "Tree presence in Lansing Woods, Michigan, on a 24 x 24 grid",
        "Gerrard (1969), via the R package spatstat.data (GPL >= 2)",
    ),
    "bei": (
        "presence ~ elev + slope",
        "Beilschmiedia trees on Barro Colorado Island, 200 x 100 cells of 5 m",
        "Hubbell, Condit and Foster, via the R package spatstat.data (GPL >= 2)",
    ),
    "meuse": (
        "lime ~ dist + elev",
        "Lime in the topsoil at 155 scattered sites by the river Meuse",
        "van Rijn and Rikken (1993), via the R package sp (GPL >= 2)",
    ),
    "fulmar": (
        "presence ~ depth + C(year)",
        "Fulmars at 1,324 places in the Dutch North Sea, surveyed in 1998 and 1999",
        "Pebesma, Duin and Burrough (2005), via the R package gstat (GPL >= 2)",
    ),
    "sids": (
        "deaths ~ nonwhite + offset(log(expected))",
        "Counts of sudden infant deaths in the 100 counties of North Carolina, with polygons",
        "Symons, Grimson and Yuan (1983) and Cressie (1993), via the R package spData (CC0)",
    ),
}


def catalog() -> pd.DataFrame:
    """List the bundled data sets.

    Returns
    -------
    pandas.DataFrame
        By name: the default ``formula``, a ``title`` and the ``source``.

    Examples
    --------
    >>> list(qb.datasets.catalog().index)
    ['lansing', 'bei', 'meuse', 'fulmar', 'sids']
    """
    names = pd.Index(list(_CATALOG), name="name")
    return pd.DataFrame(list(_CATALOG.values()), names, ["formula", "title", "source"])


def load(name: str) -> xr.Dataset:
    """Load a bundled data set.

    Parameters
    ----------
    name : {"lansing", "bei", "meuse", "fulmar", "sids"}
        Which one.

    Returns
    -------
    xarray.Dataset
        With the attributes ``formula``, ``title`` and ``source``.

    Examples
    --------
    >>> woods = qb.datasets.load("lansing")
    >>> woods["maple"].shape, woods.attrs["formula"]
    ((24, 24), 'maple ~ hickory')
    """
    check_choice("bundled data set", name, _CATALOG)
    if name == "sids":
        return _counties(name).assign_attrs(catalog().loc[name].to_dict())
    if name == "lansing":
        trees = points(name)
        data = from_points(trees, coords=("x", "y"), mark="species", shape=(24, 24), numbered=True)
        data.attrs["points"] = name
        unit = "cells"
    else:
        data = from_frame(_table(name), coords=("x", "y"))
        unit = "m"
    for variable in data.coords.values():
        if "axis" in variable.attrs:
            variable.attrs["units"] = unit
    return data.assign_attrs(catalog().loc[name].to_dict())


def points(name: str) -> pd.DataFrame:
    """Load the point pattern behind a bundled grid.

    Parameters
    ----------
    name : {"lansing"}
        Which one. Its plot of 924 x 924 feet is scaled to the unit square.

    Returns
    -------
    pandas.DataFrame
        One row for each tree: ``x``, ``y`` and ``species``.

    Examples
    --------
    >>> len(qb.datasets.points("lansing"))
    2251
    """
    check_choice("bundled point pattern", name, ["lansing"])
    frame = _table(name)
    frame.attrs["bounds"] = (0.0, 0.0, 1.0, 1.0)
    return frame


def _counties(name: str) -> xr.Dataset:
    """A table with polygons, without the need for GeoPandas."""
    import shapely

    table = _table(name)
    polygons = table.pop("geometry").to_numpy(dtype=object)
    table[["x", "y"]] = shapely.get_coordinates(shapely.centroid(as_shapes(polygons)))
    data = from_frame(table, coords=("x", "y"), crs=NAD27)
    return with_polygons(data, ["site"], polygons, NAD27)


def _table(name: str) -> pd.DataFrame:
    package = Path(__file__).parent
    folder = package / "_bundled"  # in a wheel; a checkout has the files at its top level
    return pd.read_csv((folder if folder.is_dir() else package.parent / "data") / f"{name}.csv")
