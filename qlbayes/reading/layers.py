"""Rasters as covariates: stack them, read them at a survey's sites, and write a map as one."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr

from qlbayes import storage
from qlbayes.data.bands import with_band_attributes
from qlbayes.data.coordinates import (
    declared_degrees,
    find_coords,
    mark_coords,
    metres_per_unit,
    system_of,
)
from qlbayes.data.crs import DEGREE_UNITS, crs_name, reproject, same_crs
from qlbayes.data.packing import decode
from qlbayes.errors import DataError, need, warn

ALIGNED = 0.01  # in cells: how far two spellings of one grid may differ
HOLE = 1.5  # a gap this many times as wide as those beside it lacks a cell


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
        low, high = self._edges(order, axis)
        if axis == 0 and declared_degrees(self.data, self.coords):
            beyond = (values < low[0]) | (values > high[-1])
            values = np.where(beyond, low[0] + (values - low[0]) % 360, values)
        if axis:
            position = np.minimum(np.searchsorted(high, values), len(order) - 1)
        else:
            position = np.maximum(np.searchsorted(low, values, side="right") - 1, 0)
        inside = (values >= low[position]) & (values <= high[position])
        return np.where(inside, order[position], -1)

    def _edges(self, order: np.ndarray, axis: int) -> tuple[np.ndarray, np.ndarray]:
        """Where each cell begins and ends: at its CF bounds, or half way to the next cell.

        Across a hole in the axis, such as absent rows, a cell keeps its usual width.
        """
        bounds = self.data[self.coords[axis]].attrs.get("bounds")
        centres = self.centres(axis)[order]
        if bounds in self.data.variables:
            ends = self.data[bounds].transpose(self.coords[axis], ...).values[order]
            if (np.abs(ends.mean(axis=1) - centres) <= np.ptp(ends, axis=1) / 2).all():
                return ends.min(axis=1), ends.max(axis=1)
        gaps = np.diff(centres)
        padded = (
            np.concatenate([gaps[1:2], gaps, gaps[-2:-1]]) if len(gaps) > 1 else np.tile(gaps, 3)
        )
        usual = np.maximum(padded[:-2], padded[2:])
        least = gaps[gaps > 0].min()
        multiples = gaps / least
        if np.allclose(multiples, np.rint(multiples), rtol=ALIGNED):  # even, but for absent cells
            usual = np.full(len(gaps), least)
        is_hole = gaps > HOLE * usual
        half = np.where(is_hole, usual, gaps) / 2
        middles = (centres[:-1] + centres[1:]) / 2
        low = np.append(centres[0] - half[0], np.where(is_hole, centres[1:] - half, middles))
        high = np.append(np.where(is_hole, centres[:-1] + half, middles), centres[-1] + half[-1])
        return low, high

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
    else:
        _refuse_other_units(survey, coords, raster)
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
        values = values.astype(object) if values.dtype.kind in "US" else values
        gap = np.array("NaT", values.dtype) if values.dtype.kind in "mM" else np.nan
        values = np.where(inside, values, gap).reshape(east.shape)
        attrs = {
            key: layer.attrs[key] for key in ("units", "levels", "ordered") if key in layer.attrs
        }
        scaling = {k: v for k, v in layer.encoding.items() if k in ("scale_factor", "add_offset")}
        variable = xr.Variable(east.dims, values, attrs, scaling)
        survey[name] = variable.transpose(*coords[::-1], ..., missing_dims="ignore")
    return survey


def _refuse_other_units(survey: xr.Dataset, coords: Sequence[str], raster: Raster) -> None:
    """With a system unknown, both are taken to be in one, unless they plainly are not."""
    ours, theirs = _unit(survey, coords), _unit(raster.data, raster.coords)
    curvilinear = any(
        variable.ndim == 2 and variable.attrs.get("units") in DEGREE_UNITS
        for variable in raster.data.variables.values()
    )
    if ours == "degrees" and theirs is None and curvilinear:
        theirs = "other coordinates, with a longitude and a latitude for each cell"
    if ours and theirs and ours != theirs:
        raise DataError(
            f"The sites are in {ours}, but the raster's axes are in {theirs}, and the "
            f"{'sites state' if raster.crs else 'raster states'} no coordinate system. Give crs= "
            f"to qb.read or qb.from_frame."
        )


def _unit(data: xr.Dataset, coords: Sequence[str]) -> str | None:
    if declared_degrees(data, coords):
        return "degrees" if system_of(data, coords) else "degrees about a rotated pole"
    metres = metres_per_unit(data, coords)
    return None if metres is None else f"units of {metres:.4g} m"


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
