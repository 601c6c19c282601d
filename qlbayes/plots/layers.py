"""From a Dataset to the values of single maps: one for each variable, group and time."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from qlbayes.data.coordinates import find_coords
from qlbayes.data.crs import DEGREE_UNITS
from qlbayes.data.dataset import has_positions
from qlbayes.data.lattice import Lattice, find_lattice
from qlbayes.errors import DataError
from qlbayes.plots.choropleths import Outlines
from qlbayes.plots.colours import Colours, colours_for
from qlbayes.plots.style import with_units


@dataclass(frozen=True)
class Layer:
    """One map: a value at each distinct place."""

    name: str  # of the variable
    facet: str  # the group and time, in words; empty if there is only one map
    points: np.ndarray  # (places, 2)
    values: np.ndarray
    lattice: Lattice | None  # None if the places are drawn as dots
    colours: Colours
    axis_labels: list[str]
    degrees: bool
    pooled: str  # how several rows at one place became one value; empty if none did
    residuals: bool
    outlines: Outlines | None = None  # if the places are areas
    areas: np.ndarray | None = None  # then each value's position among the outlines

    @property
    def title(self) -> str:
        title = f"{self.name}, {self.facet}" if self.facet else self.name
        where = "in each area" if self.outlines else "at each site"
        return f"{title}\n({self.pooled} {where})" if self.pooled else title

    @property
    def transect_axis(self) -> int | None:
        """The one coordinate that varies, if the other does not."""
        if not len(self.points) or self.outlines:
            return None
        varies = np.flatnonzero(np.ptp(self.points, axis=0))
        return int(varies[0]) if len(varies) == 1 else None


def is_mappable(data: xr.Dataset) -> bool:
    """Whether the data have polygons or two coordinates."""
    return bool(Outlines.of(data)) or has_positions(data, None)


def refuse_unmappable(data: xr.Dataset) -> None:
    if not is_mappable(data):
        raise DataError(
            "A map needs polygons or two coordinates, and these data mark neither. Name the "
            "coordinates with coords=, or give the areas' polygons: in the data, or to qb.BYM2."
        )


def layers(data: xr.Dataset) -> list[Layer]:
    """The maps of `data`, variable by variable.

    There is one for each value of the coordinates that the attributes ``groups`` and ``time``
    name, and of any dimension that is not spatial. A variable's maps share their colours.
    One with the attribute ``may_repeat`` is drawn once if its maps are all the same.
    """
    outlines = Outlines.of(data)
    if not outlines:
        refuse_unmappable(data)
    coords = () if outlines else find_coords(data, None)
    places = [outlines.codes] if outlines else [data[name] for name in coords]
    spatial = {dim for place in places for dim in place.dims}
    named = [data.attrs[key] for key in ("groups", "time") if data.attrs.get(key) in data.variables]
    result = []
    for name in data.data_vars:
        if name in (*named, *coords) or not spatial & set(data[name].dims):
            continue
        splits = [split for split in named if set(data[split].dims) <= set(data[name].dims)]
        covered = spatial.union(*(data[split].dims for split in splits))
        splits = [dim for dim in data[name].dims if dim not in covered] + splits
        result += _layers_of(data, str(name), places, splits, outlines)
    if not result:
        raise DataError(
            f"No variable of the Dataset varies with {' and '.join(coords) or 'the areas'}."
        )
    return result


def _layers_of(
    data: xr.Dataset,
    name: str,
    axes: list[xr.DataArray],
    splits: list[str],
    outlines: Outlines | None,
) -> list[Layer]:
    """The maps of one variable, for each combination of the `splits`.

    `axes` are the coordinates, or with `outlines` the number of each row's polygon.
    """
    variable = _as_numbers(data[name])
    arrays = xr.broadcast(variable, *axes, *(data[split] for split in splits))
    values, *columns = (array.values.ravel() for array in arrays)
    points = np.zeros((len(values), 2))
    points[:, : len(axes)] = np.column_stack(columns[: len(axes)])
    keys = columns[len(axes) :] or [np.zeros(len(values))]
    present = np.isfinite(values) & np.isfinite(points).all(axis=1)
    facets = pd.Series(np.flatnonzero(present)).groupby([key[present] for key in keys])
    colours = colours_for(variable)
    meaning = variable.attrs.get("colours")
    pooling = "largest" if meaning == "residual" else "mean"
    if "categories" in variable.attrs:
        pooling = "commonest"

    result = []
    for key, rows in list(facets) or [((), [])]:
        places, pooled = _pool(points[rows], values[rows], pooling)
        layer = Layer(
            name=name,
            facet=", ".join(f"{split} {_label(value)}" for split, value in zip(splits, key)),
            points=places,
            values=pooled,
            lattice=find_lattice(places) if len(places) > 1 and not outlines else None,
            colours=colours,
            axis_labels=[with_units(str(axis.name), axis.attrs.get("units")) for axis in axes],
            degrees=axes[0].attrs.get("units") == DEGREE_UNITS[0],
            pooled=pooling if len(places) < len(rows) else "",
            residuals=meaning == "residual",
        )
        result.append(_on_polygons(layer, outlines) if outlines else layer)
    if any(layer.lattice is None and len(layer.values) > 1 for layer in result):
        result = [replace(layer, lattice=None) for layer in result]  # so that all look alike
    if variable.attrs.get("may_repeat") and len(result) > 1 and _all_alike(result):
        return [replace(result[0], facet=f"every {' and '.join(splits)}")]
    return result


def _on_polygons(layer: Layer, outlines: Outlines) -> Layer:
    """A layer whose places were the numbers of polygons, with those polygons."""
    areas = layer.points[:, 0].astype(int)
    points = outlines.centres[areas]
    return replace(layer, points=points, degrees=outlines.degrees, outlines=outlines, areas=areas)


def _all_alike(maps: list[Layer]) -> bool:
    """Whether all show the same values at the same places, as a covariate may at all times."""
    first = maps[0]
    return all(
        np.array_equal(other.points, first.points) and np.array_equal(other.values, first.values)
        for other in maps
    )


def _as_numbers(variable: xr.DataArray) -> xr.DataArray:
    """Numbers as they are; labels as codes, with their names in the attribute `categories`."""
    if isinstance(variable.dtype, np.dtype) and variable.dtype.kind in "biuf":
        return variable.astype(float)
    levels = variable.attrs.get("levels", getattr(variable.dtype, "categories", None))
    factor = pd.Categorical(np.asarray(variable.values).ravel(), levels)
    codes = np.where(factor.codes < 0, np.nan, factor.codes).reshape(variable.shape)
    names = [_label(level) for level in factor.categories]
    return xr.DataArray(codes, variable.coords, variable.dims, attrs={"categories": names})


def _pool(points: np.ndarray, values: np.ndarray, how: str) -> tuple[np.ndarray, np.ndarray]:
    """The distinct places, and the "mean", "commonest" or "largest" (in size) value at each."""
    table = pd.DataFrame({"x": points[:, 0], "y": points[:, 1], "value": values})
    if not table.duplicated(["x", "y"]).any():
        return points, values
    if how == "mean":
        table = table.groupby(["x", "y"], as_index=False).mean()
    elif how == "commonest":
        table = table.value_counts().reset_index().drop_duplicates(["x", "y"])
    else:
        table = table.sort_values("value", key=np.abs).drop_duplicates(["x", "y"], keep="last")
    return table[["x", "y"]].to_numpy(), table["value"].to_numpy()


def _label(value: Any) -> str:
    if isinstance(value, pd.Timestamp):
        return str(value).removesuffix(" 00:00:00")
    return f"{value:.10g}" if isinstance(value, float) else str(value)
