"""Read a file of any supported kind into a Dataset."""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from qlbayes.data.dataset import (
    DEGREE_UNITS,
    PLANAR,
    Coords,
    as_dataset,
    find_coords,
    from_frame,
    warn_if_named_like_degrees,
)
from qlbayes.data.values import fold, label
from qlbayes.errors import DataError, need, unknown
from qlbayes.reading import text

# Files are told apart by their first bytes, since extensions are often wrong.
_SIGNATURES = {
    b"PK\x03\x04": "xlsx",
    b"PAR1": "Parquet",
    b"\x89HDF": "NetCDF",
    b"CDF\x01": "NetCDF",
    b"CDF\x02": "NetCDF",
    b"II*\0": "GeoTIFF",
    b"MM\0*": "GeoTIFF",
    b"II+\0": "GeoTIFF",
    b"MM\0+": "GeoTIFF",
}


def read(
    path: str | os.PathLike[str],
    *,
    coords: Coords = None,
    degrees: bool | None = None,
    missing: Sequence[str | float] = (),
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> xr.Dataset:
    """Read CSV, TSV, xlsx, Parquet, NetCDF, GeoTIFF, or a field map typed as 0 and 1.

    Parameters
    ----------
    path : path
        The file. Its kind is found from its contents.
    coords : pair of str
        The horizontal and vertical coordinate columns of a table. For a raster or a typed
        map, the names to give its axes.
    degrees : bool, optional
        As in `from_frame`. By default, what the file declares.
    missing : sequence
        Further codes for a missing value, such as ``[-999]``.
    decimal : {".", ","}, optional
        The decimal mark of a text file, where the file leaves it open.
    encoding : str, optional
        The code page of a text file that is not Unicode.
    sheet : str, optional
        The sheet of a workbook that has several.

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
    path = Path(path).expanduser()
    coords = [coords] if isinstance(coords, str) else coords
    missing = [missing] if isinstance(missing, str | int | float) else missing
    try:
        with path.open("rb") as file:
            kind = _SIGNATURES.get(file.read(4), "text")
    except OSError as error:
        raise DataError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    for option, value, owner in [
        ("decimal", decimal, "text"),
        ("encoding", encoding, "text"),
        ("sheet", sheet, "xlsx"),
    ]:
        if value is not None and kind != owner:
            raise DataError(f"{option}= is for {owner} files, but this is {kind}. Leave it out.")

    if kind == "NetCDF":
        with _damage(path, kind), xr.open_dataset(path) as opened:
            data = opened.load()
        if "qlbayes_format" in data.attrs:
            raise DataError(f"{path} is a saved result, not data. Open it with qb.load.")
        return _finish(as_dataset(data, coords), degrees, missing)
    if kind == "GeoTIFF":
        return _finish(_raster(path, coords or ("x", "y")), degrees, missing)
    if kind == "Parquet":
        need("pyarrow", "parquet", "Reading Parquet")
        with _damage(path, kind):
            frame = pd.read_parquet(path)
    else:
        if kind == "xlsx":
            lines, delimiter = _sheet(path, sheet), ""
        else:
            lines, delimiter = text.split(text.decode(path.read_bytes(), encoding), coords)
        if not lines:
            raise DataError(f"{path} is empty. Check that it was saved whole.")
        if (matrix := text.as_matrix(lines, coords)) is not None:
            return _typed_map(matrix, coords or ("col", "row"))
        frame = text.as_table(lines, coords, decimal, delimiter)
    if missing:
        frame = frame.mask(frame.apply(lambda column: _coded(column, missing)))
    return from_frame(frame, coords=coords, degrees=degrees)


@contextmanager
def _damage(path: Path, kind: str) -> Iterator[None]:
    try:
        yield
    except DataError:
        raise
    except Exception as error:  # each library has its own errors for a broken file
        raise DataError(
            f"{path} starts like a {kind} file but cannot be read ({error}). Export it again."
        ) from error


def _coded(column: pd.Series, missing: Sequence[str | float]) -> pd.Series:
    numbers = pd.to_numeric(pd.Series(missing, dtype=object), errors="coerce").dropna()
    words = {fold(label(code)) for code in missing}
    column = column.astype(object)
    return pd.to_numeric(column, errors="coerce").isin(numbers) | column.map(fold).isin(words)


def _finish(data: xr.Dataset, degrees: bool | None, missing: Sequence[str | float]) -> xr.Dataset:
    names = find_coords(data, None)
    if degrees is not None:
        for name, unit in zip(names, DEGREE_UNITS):
            data[name].attrs.pop("standard_name", None)
            data[name].attrs["units"] = unit if degrees else PLANAR
    warn_if_named_like_degrees(data, names)
    for key, variable in data.data_vars.items() if missing else ():
        coded = _coded(pd.Series(variable.values.ravel()), missing).to_numpy()
        data[key] = variable.where(~coded.reshape(variable.shape))
    return data


def _sheet(path: Path, sheet: str | None) -> text.Lines:
    openpyxl = need("openpyxl", "excel", "Reading xlsx")
    sheets = {}
    with _damage(path, "xlsx"), path.open("rb") as file:
        for page in openpyxl.load_workbook(file, data_only=True).worksheets:
            lines = [
                (number, ["" if cell is None else str(cell) for cell in row])
                for number, row in enumerate(
                    page.iter_rows(min_col=page.min_column, values_only=True), start=1
                )
            ]
            if lines := [line for line in lines if "".join(line[1]).strip()]:
                sheets[page.title] = lines
    if sheet is None and len(sheets) > 1:
        raise DataError(
            f"{path} has several sheets: {', '.join(sheets)}. "
            f"Choose one with sheet= (on the command line, --sheet)."
        )
    if sheet is not None and sheet not in sheets:
        raise unknown("sheet", sheet, sheets)
    return next(iter(sheets.values()), []) if sheet is None else sheets[sheet]


def _grid(names: Sequence[str], x: np.ndarray, y: np.ndarray) -> xr.Dataset:
    if len(names) != 2:
        raise DataError(f"A map has two axes, so coords must be two names; got {names!r}.")
    return xr.Dataset(
        coords={name: (name, v, {"axis": axis}) for name, v, axis in zip(names, (x, y), "XY")}
    )


def _typed_map(matrix: np.ndarray, names: Sequence[str]) -> xr.Dataset:
    data = _grid(names, np.arange(matrix.shape[1]) + 1, np.arange(matrix.shape[0]) + 1)
    return data.assign(presence=(tuple(names)[::-1], matrix))


def _raster(path: Path, names: Sequence[str]) -> xr.Dataset:
    rasterio = need("rasterio", "geo", "Reading GeoTIFF")
    with _damage(path, "GeoTIFF"), rasterio.open(path) as raster:
        t = raster.transform
        if t.b or t.d:
            raise DataError(f"{path} is a rotated raster. Warp it to north-up first (gdalwarp).")
        x, y = np.arange(raster.width) + 0.5, np.arange(raster.height) + 0.5
        data = _grid(names, t.c + t.a * x, t.f + t.e * y)
        for name, unit in zip(names, DEGREE_UNITS) if raster.crs else ():
            data[name].attrs["units"] = (
                unit if raster.crs.is_geographic else raster.crs.linear_units
            )
        for k, name in enumerate(raster.descriptions):
            band = raster.read(k + 1, masked=True).astype(float).filled(np.nan)
            name = name if name and name not in data.variables else f"band{k + 1}"
            data[name] = (tuple(names)[::-1], band * raster.scales[k] + raster.offsets[k])
    return data
