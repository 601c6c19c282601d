"""Rasters as covariates: stack them, read them at a survey's sites, and write a map as one."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr

from qlbayes import storage
from qlbayes.data.bands import with_band_attributes
from qlbayes.data.coordinates import declared_degrees, find_coords, mark_coords, system_of
from qlbayes.data.crs import crs_name, reproject, same_crs
from qlbayes.data.packing import decode
from qlbayes.errors import DataError, need, warn

ALIGNED = 0.01  # in cells: how far two spellings of one grid may differ


@dataclass(frozen=True)
class Raster:
    """A Dataset whose two coordinates are its dimensions."""

    data: xr.Dataset
    coords: tuple[str, ...]

    @classmethod
    def of(cls, data: xr.Dataset, purpose: str) -> "Raster":
        coords = find_coords(data, None)
        if len(coords) != 2 or not all(data.sizes.get(name, 0) > 1 for name in coords):
            raise DataError(
                f"{purpose} needs a raster, but these data are not on a grid. "
                f"Read one with qb.read; a prediction on a raster is itself one."
            )
        return cls(mark_coords(data, coords), coords)

    @property
    def crs(self) -> str | None:
        return system_of(self.data, self.coords)

    def centres(self, axis: int) -> np.ndarray:
        return self.data[self.coords[axis]].values.astype(float)

    def step(self, axis: int) -> float:
        centres = self.centres(axis)
        return float(np.ptp(centres) / (len(centres) - 1))

    def cell_of(self, values: np.ndarray, axis: int) -> np.ndarray:
        """The index along `axis` of the cell that holds each value, or -1 outside the raster.

        As in GDAL, a value on a border belongs to the cell to its right or below it.
        """
        order = np.argsort(self.centres(axis))
        centres = self.centres(axis)[order]
        outer = np.concatenate(
            [[2 * centres[0] - centres[1]], centres, [2 * centres[-1] - centres[-2]]]
        )
        edges = (outer[:-1] + outer[1:]) / 2
        if axis == 0 and declared_degrees(self.data, self.coords):
            beyond = (values < edges[0]) | (values > edges[-1])
            values = np.where(beyond, edges[0] + (values - edges[0]) % 360, values)
        position = np.searchsorted(edges, values, side="left" if axis else "right") - 1
        inside = (values >= edges[0]) & (values <= edges[-1])
        return np.where(inside, order[np.clip(position, 0, len(order) - 1)], -1)

    def matches(self, other: "Raster") -> bool:
        """Whether both have the same cells, in the same order."""
        if self.crs and other.crs and not same_crs(self.crs, other.crs):
            return False
        return all(
            len(self.centres(axis)) == len(other.centres(axis))
            and np.abs(self.centres(axis) - other.centres(axis)).max() < ALIGNED * self.step(axis)
            for axis in (0, 1)
        )

    def layers(self) -> list[str]:
        """The variables that are maps."""
        return [str(name) for name, v in self.data.items() if set(self.coords) <= set(v.dims)]


def name_layers(name: str, data: xr.Dataset) -> xr.Dataset:
    """A file's only map under `name`; of several, those called ``band1``, ... get it in front."""
    layers = Raster.of(data, "Reading several files").layers()
    if len(layers) == 1:
        return data.rename({layers[0]: name})
    return data.rename({old: f"{name}_{old}" for old in layers if re.fullmatch(r"band\d+", old)})


def stack(files: Sequence[tuple[str, xr.Dataset]]) -> xr.Dataset:
    """Named rasters on one grid as a single Dataset."""
    rasters = [Raster.of(name_layers(name, data), "Reading several files") for name, data in files]
    base = next((raster for raster in rasters if raster.crs), rasters[0])
    result = xr.Dataset(coords={name: base.data[name].variable for name in base.coords})
    for (name, _), raster in zip(files, rasters):
        if not raster.matches(base):
            raise DataError(
                f"The raster {name!r} is not on the same grid as the others. Read the one whose "
                f"grid you want, and add the rest with its .qb.sample(...)."
            )
        data = raster.data.rename(dict(zip(raster.coords, base.coords)))
        for layer in raster.layers():
            _refuse_clash(layer, result)
            result[layer] = data[layer].variable
    return result


def sample(survey: xr.Dataset, rasters: xr.Dataset) -> xr.Dataset:
    """`survey` with each map of `rasters`, read from the cell that holds each site."""
    raster = Raster.of(decode(with_band_attributes(rasters, rasters.data_vars)), "Sampling")
    coords = find_coords(survey, None)
    if len(coords) != 2:
        raise DataError("Sampling a raster needs sites with two coordinates.")
    survey = mark_coords(survey, coords)
    east, north = xr.broadcast(*(survey[name] for name in coords))
    points = np.column_stack([east.values.ravel(), north.values.ravel()]).astype(float)
    crs = system_of(survey, coords)
    if crs and raster.crs:
        points = reproject(points, crs, raster.crs)
    cells = np.column_stack([raster.cell_of(points[:, axis], axis) for axis in (0, 1)])
    inside = (cells >= 0).all(axis=1)
    _report_outside(inside[np.isfinite(points).all(axis=1)], crs, raster)

    for name in raster.layers():
        _refuse_clash(name, survey)
        layer = raster.data[name]
        extra = [dim for dim in layer.dims if dim not in raster.coords]
        if any(layer.sizes[dim] > 1 for dim in extra):
            raise DataError(
                f"{name!r} has an extra dimension, {extra[0]!r}. "
                f"Pick one slice with rasters.isel({extra[0]}=0)."
            )
        values = layer.squeeze(extra).transpose(*raster.coords).values[cells[:, 0], cells[:, 1]]
        values = np.where(inside, values, np.nan).reshape(east.shape)
        attrs = {key: layer.attrs[key] for key in ("units", "levels") if key in layer.attrs}
        scaling = {k: v for k, v in layer.encoding.items() if k in ("scale_factor", "add_offset")}
        variable = xr.Variable(east.dims, values, attrs, scaling)
        survey[name] = variable.transpose(*coords[::-1], ..., missing_dims="ignore")
    return survey


def _report_outside(inside: np.ndarray, crs: str | None, raster: Raster) -> None:
    if not inside.any():
        systems = [crs_name(system) if system else "no stated CRS" for system in (crs, raster.crs)]
        raise DataError(
            f"No site lies on the raster. The sites have {systems[0]}, and the raster has "
            f"{systems[1]}. Check the order of coords, and give crs= to qb.read or qb.from_frame."
        )
    if not inside.all():
        warn(
            f"{np.sum(~inside):,} of the {len(inside):,} sites lie outside the raster, "
            f"so their values are missing."
        )


def _refuse_clash(name: str, data: xr.Dataset) -> None:
    if name in data.variables:
        raise DataError(
            f"There is already a variable called {name!r}. Name each raster yourself, as in "
            f'{{"height": "elev.tif"}}.'
        )


def write_geotiff(data: xr.Dataset, path: storage.PathLike) -> None:
    """Write each numeric map as a named band, north up, with NaN for no data."""
    rasterio = need("rasterio", "geo", "Writing GeoTIFF")
    raster = Raster.of(data, "Writing a GeoTIFF")
    across, up = raster.coords
    for axis, name in enumerate(raster.coords):
        gaps = np.diff(np.sort(raster.centres(axis)))
        if np.abs(gaps / raster.step(axis) - 1).max() > ALIGNED:
            raise DataError(f"A GeoTIFF needs evenly spaced cells, but {name!r} is uneven.")
    bands = _bands(raster.data.sortby(across).sortby(up, ascending=False), raster)
    width, height = raster.step(0), raster.step(1)
    west = raster.centres(0).min() - width / 2
    north = raster.centres(1).max() + height / 2
    profile = {
        "driver": "GTiff",
        "width": data.sizes[across],
        "height": data.sizes[up],
        "count": len(bands),
        "dtype": "float64",
        "nodata": np.nan,
        "crs": raster.crs,
        "transform": rasterio.Affine(width, 0, west, 0, -height, north),
        "compress": "deflate",
    }
    with rasterio.MemoryFile() as memory:
        with memory.open(**profile) as file:
            file.write(np.stack(list(bands.values())))
            file.descriptions = tuple(bands)
        storage.write_atomically(path, memory.read())


def _bands(data: xr.Dataset, raster: Raster) -> dict[str, np.ndarray]:
    """The maps by name; a variable with a time or a group gives one for each."""
    bands = {}
    for name in raster.layers():
        layer = data[name].transpose(..., *raster.coords[::-1])
        if layer.dtype.kind not in "biuf":
            continue
        for index in np.ndindex(layer.shape[:-2]):
            slices = [f"{dim}={layer[dim].values[k]}" for dim, k in zip(layer.dims, index)]
            bands[" ".join([name, *slices])] = layer.values[index].astype(float)
    if not bands:
        raise DataError("The Dataset has no numeric map to write.")
    return bands
