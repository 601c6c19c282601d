"""Count the sites of large data cheaply, to refuse them before they are copied and sorted."""

import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from qlbayes.data.coordinates import Coords, declared_degrees, find_coords
from qlbayes.data.dataset import Data, as_dataset
from qlbayes.data.lattice import MIN_FILL
from qlbayes.data.packing import decode
from qlbayes.data.values import clean, find_name
from qlbayes.errors import DataError, silenced

STEPS = 2**20  # coordinates are rounded to this many steps across the map
STEP_PHASE = 0.382  # no simple fraction, so that a lattice's sites do not sit on the steps' edges
SURELY_DISTINCT = 0.98  # two spellings of one coordinate can still fall on either side of an edge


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
        size = getattr(data, "shape", [0])[0] if hasattr(data, "columns") else 0
        if isinstance(data, xr.Dataset | xr.DataArray):
            size = math.prod(data.sizes.values())
        if size <= lower.sites:
            return
        with silenced():  # the design will warn
            data = as_dataset(data, coords)
        axes = [data[name].variable for name in find_coords(data, None)]
        if not all(axis.dtype.kind in "iuf" and np.isfinite(axis.values).all() for axis in axes):
            return
        complete = xr.Variable((), True)
        for name in names:
            column = _column(data, name)
            if column is not None:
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
    key = (steps[0] + 2 * STEPS * steps[-1]).set_dims(sizes).values[complete.values]
    key.sort()
    return int(SURELY_DISTINCT * np.count_nonzero(np.diff(key)))


def _no_lattice(
    data: xr.Dataset, steps: list[xr.Variable], complete: xr.Variable, groups: str | None
) -> bool:
    """Whether the sites are surely scattered: any lattice through them would be too empty."""
    rows = math.prod({d: n for v in (complete, *steps) for d, n in v.sizes.items()}.values())
    column = _column(data, groups) if groups else None
    if column is not None:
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
    """A variable in real values; None for a dimension that has none."""
    name = find_name(name, {**data.variables, **data.sizes})
    if name not in data.variables:
        return None
    with silenced():
        return decode(xr.Dataset({"values": data[name].variable}))["values"].variable


def _known(variable: xr.Variable, *, zero_counts: bool) -> xr.Variable:
    """Where a variable has a value. A zero is none, unless `zero_counts`."""
    if variable.dtype.kind in "SOUT":
        text = np.asarray(variable.values).ravel()
        text = text.astype(str) if variable.dtype.kind == "S" else text
        values = clean(pd.Series(text, dtype=object)).to_numpy().reshape(variable.shape)
        variable = xr.Variable(variable.dims, values, variable.attrs)
    return variable.notnull() if zero_counts else variable.notnull() & (variable != 0)


def _steps(axis: xr.Variable) -> xr.Variable:
    """Coordinates as whole numbers, so coarse that what differs here is a different site."""
    values = axis.values.astype(float)
    step = max(np.ptp(values) / STEPS, 1e4 * np.spacing(np.abs(values).max()), 1e-300)
    return xr.Variable(axis.dims, ((values - values.min()) / step + STEP_PHASE).astype(np.int64))
