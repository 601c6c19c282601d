"""Count the sites of large data cheaply, to refuse them before they are copied and sorted."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from qlbayes.data.dataset import FILL_VALUES, Coords, Data, as_dataset, find_coords
from qlbayes.data.values import clean, find_name
from qlbayes.errors import DataError


@dataclass(frozen=True)
class Limit:
    """The most sites that a method takes, and its error for a larger count."""

    sites: int
    error: Callable[[int], DataError]

    def check(self, data: Data, coords: Coords, names: Sequence[str], trials: str | None) -> None:
        """Refuse what is surely too large. The method judges close cases, from the design."""
        size = len(data) if isinstance(data, pd.DataFrame) else 0
        if isinstance(data, xr.Dataset | xr.DataArray):
            size = math.prod(data.sizes.values())
        if size > self.sites:
            count = _least_sites(as_dataset(data, coords), names, trials)
            if count > self.sites:
                raise self.error(count)


def _least_sites(data: xr.Dataset, names: Sequence[str], trials: str | None) -> int:
    """A lower bound on the number of sites that have a complete row."""
    axes = [data[name].variable for name in find_coords(data, None)]
    if not all(axis.dtype.kind in "iuf" and np.isfinite(axis.values).all() for axis in axes):
        return 0
    sizes = {dim: size for axis in axes for dim, size in axis.sizes.items()}
    complete = xr.Variable((), True)
    for name in names:
        if (found := find_name(name, [*data.variables, *data.dims])) in data.variables:
            complete = complete & _known(data[found].variable, zero_counts=name != trials)
    complete = complete.any([dim for dim in complete.dims if dim not in sizes]).set_dims(sizes)
    steps = [_steps(axis) for axis in axes]
    if len(sizes) == sum(axis.ndim for axis in axes) and all(
        len(np.unique(step)) == step.size for step in steps
    ):  # a raster, so each cell is a site
        return int(complete.sum())
    key = (steps[0] + 2**25 * steps[-1]).set_dims(sizes).values[complete.values]
    key.sort()
    # Two spellings of one coordinate can fall on either side of a step.
    return int(0.98 * np.count_nonzero(np.diff(key)))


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
