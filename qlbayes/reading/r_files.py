"""R's .rds and .rda files: data frames, and the tables of the packages sf and sp.

Only the chosen table is converted, so the functions and models beside it do no harm.
"""

import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from qlbayes.data.codes import Missing
from qlbayes.errors import DataError, FitWarning, need
from qlbayes.reading.formats import choose
from qlbayes.reading.r_columns import RObject, as_column

Attributes = Mapping[str, Any]

_SP_TABLES = {"SpatialPointsDataFrame", "SpatialPixelsDataFrame", "SpatialPolygonsDataFrame"}


class _Table(NamedTuple):
    name: str  # one inside a list is called ``list$item``
    content: RObject
    is_part: bool  # of an object with a class, as a model holds a copy of its data


def read_r(
    path: Path, shown: str, kind: str, table: str | None, encoding: str | None, missing: Missing
) -> pd.DataFrame:
    """The data frame called `table`, or the only one in the file. No R code is run."""
    need("rdata", "stats", "Reading R files")
    from qlbayes.reading.r_parser import parse

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="rdata")  # of each class that it leaves as it is
        warnings.filterwarnings("error", "Exception while decoding")
        try:
            parsed = parse(path.read_bytes(), kind)
        except (NotImplementedError, KeyError, RecursionError) as error:
            raise DataError(
                f"{shown} holds an R object of a kind that cannot be read ({error}). In R, save "
                f"the data frame alone, with saveRDS, or write it as CSV."
            ) from error
        try:
            content = RObject(parsed.object, encoding or parsed.extra.encoding or "utf-8")
            tables = list(_tables(content, "", is_part=False))
            if not tables:
                raise DataError(
                    f"{shown} is an R file with no data frame. In R, save as.data.frame(...)."
                )
            if table is None:
                tables = [each for each in tables if not each.is_part] or tables
            by_name = {each.name: each.content for each in tables}
            return _as_frame(by_name[choose(shown, "table", list(by_name), table)], missing)
        except UserWarning as error:
            if isinstance(error, FitWarning):
                raise
            raise DataError(
                f'The text in {shown} is not UTF-8. Give its encoding=, such as "cp1252".'
            ) from None


def _tables(content: RObject, name: str, *, is_part: bool) -> Iterator[_Table]:
    if {"data.frame", *_SP_TABLES} & set(content.classes):
        yield _Table(name or "data", content, is_part)
        return
    for key, item in content.items():
        inner = f"{name}${key}" if name else key
        yield from _tables(item, inner, is_part=is_part or bool(content.classes))


def _as_frame(table: RObject, missing: Missing) -> pd.DataFrame:
    if _SP_TABLES & set(table.classes):
        return _sp_table(table.attributes, missing)
    index = _row_names(table.attributes["row.names"].plain())
    items = table.items()
    columns = [
        column.converted(_SF_CLASSES)
        if "sfc" in column.classes
        else as_column(column, name, len(index), missing)
        for name, column in items
    ]
    frame = pd.DataFrame(dict(enumerate(columns)), pd.RangeIndex(len(index)))
    frame = frame.set_axis([name for name, _ in items], axis=1).set_axis(index)
    if "sf" in table.classes:
        geometry = str(table.attributes["sf_column"].plain()[0])
        return _geopandas().GeoDataFrame(frame, geometry=geometry)
    return frame


def _row_names(names: np.ndarray) -> pd.Index:
    """R stores the usual ones, 1 to n, as NA and -n."""
    if len(names) == 2 and np.ma.is_masked(names[0]):
        return pd.RangeIndex(1, abs(names[1]) + 1)
    return pd.Index(np.asarray(names))


def _geopandas() -> Any:
    return need("geopandas", "geo", "Reading R's spatial tables")


def _sf_geometries(shapes: list, attributes: Attributes) -> Any:
    """The geometry column of an sf table."""
    crs = attributes.get("crs", {})
    stated = (_first_text(crs.get(key)) for key in ("wkt", "proj4string"))
    return _geopandas().array.from_shapely(shapes, crs=next(filter(None, stated), None))


def _sf_shape(parts: Any, attributes: Attributes) -> Any:
    """One geometry, which sf keeps as nested lists of coordinates as GeoJSON does."""
    shapely = need("shapely", "geo", "Reading R's spatial tables")
    kind = attributes["class"][1]
    if not len(parts) or (kind == "POINT" and np.isnan(parts[0])):
        return None
    return shapely.geometry.shape({"type": kind, "coordinates": _nested_lists(parts)})


def _nested_lists(parts: Any) -> list:
    if isinstance(parts, list):
        return [_nested_lists(part) for part in parts]
    return np.asarray(parts)[..., :2].tolist()


def _sp_table(slots: Mapping[str, RObject], missing: Missing) -> pd.DataFrame:
    """Points, pixels or polygons of sp, with their data."""
    geopandas = _geopandas()
    if "polygons" in slots:
        shapes = [_sp_polygon(area.Polygons) for area in slots["polygons"].converted({})]
    else:
        shapes = geopandas.points_from_xy(*np.asarray(slots["coords"].converted({}))[:, :2].T)
    system = slots["proj4string"].attributes  # its comment has the datum, which PROJ text lacks
    stated = (_first_text(system[key].plain()) for key in ("comment", "projargs") if key in system)
    crs = next(filter(None, stated), None)
    return geopandas.GeoDataFrame(_as_frame(slots["data"], missing), geometry=shapes, crs=crs)


def _sp_polygon(rings: list) -> Any:
    import shapely

    def union(holes: bool) -> Any:
        chosen = [ring.coords for ring in rings if bool(ring.hole[0]) == holes]
        return shapely.union_all([shapely.Polygon(np.asarray(xy)).buffer(0) for xy in chosen])

    return union(holes=False).difference(union(holes=True))


def _first_text(vector: Any) -> str | None:
    """The first item of an R character vector, unless it is NA."""
    first = np.ravel(vector)[0]
    return str(first) if isinstance(first, str) and first else None


# By R class: how to convert it, from its content and its attributes.
_SF_CLASSES = {"sfc": _sf_geometries, "sfg": _sf_shape}
