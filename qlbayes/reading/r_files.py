"""R's .rds and .rda files: data frames, and the tables of the packages sf and sp."""

import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from qlbayes.errors import DataError, need
from qlbayes.reading.formats import choose

Attributes = Mapping[str, Any]


def read_r(
    path: Path, shown: str, kind: str, table: str | None, encoding: str | None
) -> pd.DataFrame:
    """The data frame called `table`, or the only one in the file. No R code is run."""
    rdata = need("rdata", "stats", "Reading R files")
    constructors = {**rdata.conversion.DEFAULT_CLASS_MAP, **_CONSTRUCTORS}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # rdata reports each R class that it leaves as it is
        warnings.filterwarnings("error", "Exception while decoding")
        parsed = rdata.parser.parse_data(path.read_bytes(), extension=f".{kind}")
        try:
            content = rdata.conversion.convert(
                parsed, constructors, default_encoding=encoding or parsed.extra.encoding or "utf-8"
            )
        except UserWarning:
            raise DataError(
                f'The text in {shown} is not UTF-8. Give its encoding=, such as "cp1252".'
            ) from None
    tables = dict(_tables(content, ""))
    if not tables:
        raise DataError(f"{shown} is an R file with no data frame. In R, save as.data.frame(...).")
    frame = tables[choose(shown, "table", list(tables), table)]
    return frame.rename(columns=str)


def _tables(content: Any, name: str) -> Iterator[tuple[str, pd.DataFrame]]:
    """Each data frame with its name; one inside a list is called ``list$item``."""
    if isinstance(content, pd.DataFrame):
        yield name or "data", content
    elif isinstance(content, dict):
        for key, item in content.items():
            yield from _tables(item, f"{name}${key}" if name else str(key))


def _factor(codes: Any, attributes: Attributes) -> pd.Categorical:
    """R numbers levels from 1. Anything else is NA, as is a level that is itself NA."""
    levels = list(attributes["levels"])
    numbers = np.nan_to_num(np.ma.filled(np.ma.asarray(codes, dtype=float), 0)).astype(int)
    cells = np.array([None, *levels], dtype=object)[np.maximum(numbers, 0)]
    return pd.Categorical(cells, [level for level in levels if level is not None])


def _times(unit: str, values: Any) -> Any:
    """R counts days or seconds from 1970."""
    return pd.to_datetime(np.ma.filled(np.ma.asarray(values, dtype=float), np.nan), unit=unit)


def _date(values: Any, attributes: Attributes) -> Any:
    return _times("D", values)


def _date_and_time(values: Any, attributes: Attributes) -> Any:
    zone = str(np.ravel(attributes.get("tzone", [""]))[0]) or "UTC"
    return _times("s", values).tz_localize("UTC").tz_convert(zone).tz_localize(None)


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


def _sf_table(columns: dict, attributes: Attributes) -> pd.DataFrame:
    from rdata.conversion import dataframe_constructor

    frame = dataframe_constructor(columns, attributes)
    return _geopandas().GeoDataFrame(frame, geometry=str(attributes["sf_column"][0]))


def _sp_table(spatial: Any, attributes: Attributes) -> pd.DataFrame:
    """Points, pixels or polygons of sp, with their data."""
    geopandas = _geopandas()
    if hasattr(spatial, "polygons"):
        shapes = [_sp_polygon(area.Polygons) for area in spatial.polygons]
    else:
        shapes = geopandas.points_from_xy(*np.asarray(spatial.coords)[:, :2].T)
    crs = _first_text(spatial.proj4string.projargs)
    return geopandas.GeoDataFrame(spatial.data, geometry=shapes, crs=crs)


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
_CONSTRUCTORS = {
    "factor": _factor,
    "ordered": _factor,
    "Date": _date,
    "POSIXct": _date_and_time,
    "sf": _sf_table,
    "sfc": _sf_geometries,
    "sfg": _sf_shape,
    "SpatialPointsDataFrame": _sp_table,
    "SpatialPixelsDataFrame": _sp_table,
    "SpatialPolygonsDataFrame": _sp_table,
}
