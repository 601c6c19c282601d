"""Count the sites of large data cheaply, to refuse them before they are copied and sorted."""

import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from qlbayes.data.dataset import (
    FILL_VALUES,
    Coords,
    Data,
    as_dataset,
    declared_degrees,
    find_coords,
)
from qlbayes.data.lattice import MIN_FILL
from qlbayes.data.values import clean, find_name
from qlbayes.errors import DataError


@dataclass(frozen=True)
class Limit:
    """The most sites that a method takes, and its error for a larger count."""

    sites: int
    error: Callable[[int], DataError]
    scattered: "Limit | None" = None  # a lower limit, for sites that lie on no lattice

    def check(
        self,
        data: Data,
        coords: Coords,
        names: Sequence[str],
        trials: str | None,
        groups: str | None,
    ) -> None:
        """Refuse what is surely too large. The method judges close cases, from the design."""
        lower = self.scattered or self
        size = len(data) if isinstance(data, pd.DataFrame) else 0
        if isinstance(data, xr.Dataset | xr.DataArray):
            size = math.prod(data.sizes.values())
        if size <= lower.sites:
            return
        data = as_dataset(data, coords)
        axes = [data[name].variable for name in find_coords(data, None)]
        if not all(axis.dtype.kind in "iuf" and np.isfinite(axis.values).all() for axis in axes):
            return
        complete = xr.Variable((), True)
        for name in names:
            if (column := _column(data, name)) is not None:
                complete = complete & _known(column, zero_counts=name != trials)
        steps = [_steps(axis) for axis in axes]
        count = _least_sites(steps, complete)
        if count > lower.sites and self.scattered and _no_lattice(data, steps, complete, groups):
            raise lower.error(count)
        if count > self.sites:
            raise self.error(count)


def _least_sites(steps: list[xr.Variable], complete: xr.Variable) -> int:
    """A lower bound on the number of sites that have a complete row."""
    sizes = {dim: size for step in steps for dim, size in step.sizes.items()}
    complete = _anywhere(complete, sizes)
    if len(sizes) == sum(step.ndim for step in steps) and all(
        len(np.unique(step)) == step.size for step in steps
    ):  # a raster, so each cell is a site
        return int(complete.sum())
    key = (steps[0] + 2**25 * steps[-1]).set_dims(sizes).values[complete.values]
    key.sort()
    # Two spellings of one coordinate can fall on either side of a step.
    return int(0.98 * np.count_nonzero(np.diff(key)))


def _no_lattice(
    data: xr.Dataset, steps: list[xr.Variable], complete: xr.Variable, groups: str | None
) -> bool:
    """Whether the sites are surely scattered: any lattice through them would be too empty."""
    rows = math.prod({d: n for v in (complete, *steps) for d, n in v.sizes.items()}.values())
    if groups and (column := _column(data, groups)) is not None:
        # Each group may have its own origin, so one must prove it alone.
        complete = complete & (column == column.values.flat[0])
    used = (step.values[_anywhere(complete, step.sizes).values] for step in steps)
    levels = [int(np.count_nonzero(np.bincount(step))) for step in used]
    if declared_degrees(data, find_coords(data, None)):
        return min(levels) > 2  # projected, meridians and parallels bend
    return MIN_FILL * math.prod(count / 2 for count in levels) > rows  # two spellings each


def _anywhere(mask: xr.Variable, sizes: Mapping[Hashable, int]) -> xr.Variable:
    """A mask on just these dimensions: true where it is true anywhere along the others."""
    return mask.any([dim for dim in mask.dims if dim not in sizes]).set_dims(dict(sizes))


def _column(data: xr.Dataset, name: str) -> xr.Variable | None:
    found = find_name(name, [*data.variables, *data.dims])
    return data[found].variable if found in data.variables or found in data.dims else None


def _known(variable: xr.Variable, *, zero_counts: bool) -> xr.Variable:
    if variable.dtype.kind in "SOUT":
        text = np.asarray(variable.values).ravel()
        text = text.astype(str) if variable.dtype.kind == "S" else text
        values = clean(pd.Series(text, dtype=object)).to_numpy().reshape(variable.shape)
        variable = xr.Variable(variable.dims, values, variable.attrs)
    known = variable.notnull()
    fills = [np.atleast_1d(variable.attrs[key]) for key in FILL_VALUES if key in variable.attrs]
    for absent in np.concatenate([*fills, [] if zero_counts else [0]]):
        known = known & (variable != absent)
    return known


def _steps(axis: xr.Variable) -> xr.Variable:
    """Coordinates as whole numbers, so coarse that what differs here is a different site."""
    values = axis.values.astype(float)
    step = max(np.ptp(values) / 2**20, 1e4 * np.spacing(np.abs(values).max()), 1e-300)
    return xr.Variable(axis.dims, ((values - values.min()) / step + 0.382).astype(np.int64))
