"""Read a file of any supported kind into a Dataset."""

import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from qlbayes.data.codes import Missing, is_coded_cell
from qlbayes.data.coordinates import (
    Coords,
    as_names,
    declare,
    find_coords,
    mark_coords,
    warn_if_named_like_degrees,
)
from qlbayes.data.dataset import from_frame
from qlbayes.data.packing import decode
from qlbayes.errors import DataError
from qlbayes.reading import archives, encoding, text
from qlbayes.reading.formats import damage, identify
from qlbayes.reading.grids import RASTERS, empty_grid, read_netcdf, read_raster
from qlbayes.reading.labelled import read_labelled
from qlbayes.reading.layers import name_layers, stack
from qlbayes.reading.r_files import read_r
from qlbayes.reading.tables import as_table
from qlbayes.reading.typed_maps import as_matrix, map_rows
from qlbayes.reading.vectors import COLUMNAR, LAYERS, read_columnar, read_layer
from qlbayes.reading.workbooks import WORKBOOKS, read_sheet

PathLike = str | os.PathLike[str]
Paths = PathLike | Sequence[PathLike] | Mapping[str, PathLike]

_EXTENSIONS = re.compile(r"(\.(?!(gz|bz2|xz|zip)$)[a-z][a-z\d]{1,6})?(\.(gz|bz2|xz|zip))*$", re.I)
MAX_WRAPPINGS = 3  # such as a compressed R file in a zip archive
# The formats that each option means anything for.
_OPTION_FORMATS = {
    "decimal": ("text", *WORKBOOKS),
    "encoding": ("text", "shapefile", "rda", "rds", "Stata", "SPSS"),
    "sheet": (*WORKBOOKS, "GeoPackage", "rda", "rds"),
}


@dataclass(frozen=True)
class _Options:
    """What the user says of a file's content; see `read`."""

    coords: Coords
    missing: Missing
    decimal: str | None
    encoding: str | None
    sheet: str | None
    crs: Any


def read(
    path: Paths,
    *,
    coords: Coords = None,
    degrees: bool | None = None,
    missing: Sequence[str | float] = (),
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    crs: Any = None,
) -> xr.Dataset:
    """Read a table, a workbook, a GIS layer, a raster, or a field map typed as 0 and 1.

    The formats are CSV and other delimited text; xlsx, xls and ods; R, Stata and SPSS; Parquet;
    GeoPackage, shapefile and GeoJSON; GeoTIFF and NetCDF. Any may be gzipped or zipped.

    Parameters
    ----------
    path : path, or a list or dict of paths
        The file. Its kind is found from its contents. Several rasters on one grid become one
        Dataset, with each named by its key or else its file.
    coords : pair of str
        The horizontal and vertical coordinate columns of a table. For a raster, a GIS layer
        or a typed map, the names to give its axes. Without them a table has no positions, and
        can be joined to another that has.
    degrees : bool, optional
        As in `from_frame`. By default, what the file declares.
    missing : sequence
        Further codes for a missing value, such as ``[-999]``, as the file stores them.
    decimal : {".", ","}, optional
        The decimal mark of numbers typed as text, where the file leaves it open.
    encoding : str, optional
        The code page of text that is not Unicode.
    sheet : str, optional
        Which to read, if there are several: a workbook's sheet, a GeoPackage's layer, a data
        frame in an R file, or a file in a zip archive.
    crs : int or str, optional
        As in `from_frame`, for a file that states none.

    Returns
    -------
    xarray.Dataset
        Laid out as by `from_frame`. A typed map is called ``presence``, and its first line
        is row 1. Raster bands take their descriptions as names, or ``band1``, ``band2``, ...

    Examples
    --------
    >>> _ = open("plots.csv", "w").write("col;row;sick\\n1;1;yes\\n2;1;no\\n1;2;NA\\n2;2;no")
    >>> dict(qb.read("plots.csv", coords=("col", "row")).sizes)
    {'row': 2, 'col': 2}
    """
    coords = None if coords is None else as_names(coords)
    codes = list(np.ravel(np.array(missing, object)))
    options = _Options(coords, codes, decimal, encoding, sheet, crs)
    if isinstance(path, str | os.PathLike):
        return _read_one(path, options, degrees)
    if not isinstance(path, Sequence | Mapping) or isinstance(path, bytes) or not path:
        raise DataError(
            f"qb.read takes the path of a file, or of several rasters; got a "
            f"{type(path).__name__}. For a table in memory, use qb.from_frame."
        )
    return stack([(name, _read_one(file, options, degrees)) for name, file in _named(path)])


def read_rasters(rasters: Paths | xr.Dataset | xr.DataArray) -> list[xr.Dataset]:
    """Rasters in memory as they are, and files each on its own grid, named as by `read`."""
    if isinstance(rasters, xr.DataArray):
        if rasters.name is None:
            raise DataError('The raster has no name. Give it one, with .rename("elev").')
        return [rasters.to_dataset()]
    if isinstance(rasters, xr.Dataset):
        return [rasters]
    return [name_layers(name, read(path)) for name, path in _named(rasters)]


def _named(paths: Paths) -> list[tuple[str, PathLike]]:
    """Each file with its key, or else its name."""
    if isinstance(paths, str | os.PathLike):
        paths = [paths]
    if isinstance(paths, Mapping):
        return list(paths.items())
    return [(_EXTENSIONS.sub("", Path(path).name), path) for path in paths]


def _read_one(path: PathLike, options: _Options, degrees: bool | None) -> xr.Dataset:
    content = _unpack_and_read(Path(path).expanduser(), str(path), options)
    if isinstance(content, pd.DataFrame):
        frame = _without_codes(content, options.missing)
        return from_frame(frame, coords=options.coords, degrees=degrees, crs=options.crs)
    names = find_coords(content, options.coords)
    data = mark_coords(decode(content, options.missing, from_file=True), names)
    declare(data, names, degrees, options.crs)
    warn_if_named_like_degrees(data, names)
    return data


def _unpack_and_read(
    path: Path, shown: str, options: _Options, wrappings: int = 0
) -> pd.DataFrame | xr.Dataset:
    """The content of the file at `path`, which messages call `shown`."""
    kind = identify(path, shown)
    if kind not in ("zip", *archives.COMPRESSED):
        for option, formats in _OPTION_FORMATS.items():
            if getattr(options, option) is not None and kind not in formats:
                raise DataError(f"{option}= is not for a file of the kind {kind}. Leave it out.")
        with damage(shown, kind):
            return _read_content(path, shown, kind, options)
    if wrappings == MAX_WRAPPINGS:
        raise DataError(f"{shown} is an archive inside other archives. Unpack it first.")
    with TemporaryDirectory() as folder:
        with damage(shown, kind):
            if kind == "zip":
                member = archives.member_called(path, options.sheet)
                inner = archives.extract(path, shown, member, Path(folder))
                options = replace(options, sheet=None) if member else options
            else:
                inner = archives.decompress(path, shown, kind, Path(folder))
        return _unpack_and_read(inner, shown, options, wrappings + 1)


def _read_content(
    path: Path, shown: str, kind: str, options: _Options
) -> pd.DataFrame | xr.Dataset:
    if kind == "NetCDF":
        return read_netcdf(path, shown)
    axes = options.coords or ("x", "y")
    if kind in RASTERS:
        return read_raster(path, shown, kind, axes)
    if kind in LAYERS:
        has_crs = options.crs is not None
        return read_layer(
            path, shown, kind, options.sheet, options.encoding, axes=axes, has_crs=has_crs
        )
    if kind in COLUMNAR:
        return read_columnar(path, kind)
    if kind in ("rda", "rds"):
        return read_r(path, shown, kind, options.sheet, options.encoding, options.missing)
    if kind in ("Stata", "SPSS"):
        return read_labelled(path, kind, options.encoding, options.missing)
    return _read_cells(path, shown, kind, options)


def _read_cells(path: Path, shown: str, kind: str, options: _Options) -> pd.DataFrame | xr.Dataset:
    """Text or a workbook, which holds either a table or a typed map."""
    if kind in WORKBOOKS:
        delimiter = ""
        lines = read_sheet(path, shown, kind, options.sheet, options.coords)
    else:
        content = encoding.decode(path.read_bytes(), options.encoding)
        delimiter = text.find_delimiter(content, options.coords)
        lines = text.split(content, delimiter)
    if not lines:
        raise DataError(f"{shown} is empty. Check that it was saved whole.")
    rows = map_rows(lines, options.coords)
    if rows is None:
        return as_table(lines, options.coords, options.decimal, delimiter)
    matrix = as_matrix(rows)
    names = options.coords or ("col", "row")
    data = empty_grid(names, np.arange(matrix.shape[1]) + 1, np.arange(matrix.shape[0]) + 1)
    return data.assign(presence=(tuple(names)[::-1], matrix))


def _without_codes(frame: pd.DataFrame, missing: Missing) -> pd.DataFrame:
    """The frame with the user's codes made missing."""
    for k, dtype in enumerate(frame.dtypes if missing else []):
        if str(dtype) != "geometry":
            column = frame.iloc[:, k]
            frame.isetitem(k, column.mask(is_coded_cell(column, missing).to_numpy()))
    return frame
