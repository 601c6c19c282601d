"""New rows, checked and encoded as the fit's own were."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from qlbayes.data.codes import refuse_codes
from qlbayes.data.coordinates import Coords, crs_of, find_coords, system_of
from qlbayes.data.dataset import Data, as_dataset, has_positions, rows_of, subset, unlocated_rows
from qlbayes.data.dates import has_short_years, refuse_doubtful_year
from qlbayes.data.geometry import as_pandas, has_geometry
from qlbayes.data.packing import is_packed, refuse_packed_codes
from qlbayes.data.periods import refuse_short_floats
from qlbayes.data.rows import Rows
from qlbayes.data.spelling import as_text, find_levels, keep_labels
from qlbayes.data.values import (
    MISSING_IF_NOT_TEXT,
    Locate,
    clean,
    find_name,
    fold,
    is_numeric,
    quote,
)
from qlbayes.errors import DataError, warn
from qlbayes.fitting.new_sites import in_fit_coordinates, match_sites
from qlbayes.model.design import Design
from qlbayes.model.survey import label_columns
from qlbayes.model.targets import Targets
from qlbayes.spatial.smoothing import Places

FAR_OFFSET = np.log(100)  # a hundred times the fit's largest exposure, or a hundredth of its least


def find_targets(
    design: Design,
    data: Data | None,
    coords: Coords,
    *,
    local: bool,
    also: Sequence[str] = (),
    by: Sequence[str] = (),
) -> Targets:
    """Where to predict: every row that has its covariates, whether or not it has a response.

    Only a `local` prediction, or a formula with ``broad()``, needs positions, groups and times.
    The result's `source` has the columns `also`, whose values may be missing. Those that are `by`
    keep their exact text.
    """
    formula = design.formula
    local = local or bool(formula.broad)
    roles = design.roles
    by_role = [roles.offset, *(roles.layers if local else ())]
    needed = [*formula.covariates, *formula.offset_columns, *filter(None, by_role)]
    needed = list(dict.fromkeys(needed))
    layers = [*roles.layers, *formula.label_columns]  # used where the data have them
    if data is None:
        source = design.source
        points = source.points
        table = source.named([*needed, *layers])
        if unkept := [name for name in also if fold(name) not in map(fold, source.table)]:
            raise DataError(
                f"The fit keeps only the columns that it uses, and {unkept[0]!r} is not one of "
                f"them. Pass the data as the first argument."
            )
    else:
        wanted = [*needed, *also]
        if local and roles.areas is not None:
            data = roles.areas.naming(data)
        source, points, table = _read_new(design, data, coords, wanted, layers, by, local=local)
        if roles.areas is not None and roles.areas.column in table:
            source = roles.areas.marking(source)

    complete = table[needed].notna().all(axis=1).to_numpy()
    by_position = local and roles.areas is None and roles.located
    if by_position:
        source.warn_of_unplaced("get no prediction")
        complete = complete & source.placed
    rows = np.flatnonzero(complete)
    if not len(rows):
        raise DataError(f"No row has all of {', '.join(needed)}, so nothing can be predicted.")
    table = table.iloc[rows]

    def locate(which: np.ndarray) -> str:
        return source.locate(rows[which])

    if data is not None:
        _check_values(design, source, table[needed], locate)
    xy = points[rows]
    site = np.full(len(rows), -1)
    group = np.zeros(len(rows), dtype=np.int64)
    steps = np.zeros(len(rows))
    time = np.zeros(len(rows), dtype=np.int64)
    area = None
    if roles.areas is not None:  # even a marginal mean depends on it, through the area's variance
        area = np.full(len(rows), -1)
        if roles.areas.column in table:
            named = table[roles.areas.column].notna().to_numpy()
            area[named] = roles.areas.find(table[named])
    if local:
        if roles.groups:
            group = _group_codes(design, table[roles.groups])
        if by_position:
            reprojected = not np.array_equal(points, source.points, equal_nan=True)
            xy, site = match_sites(design, xy, group, reprojected=reprojected)
        elif area is not None:
            site = design.sites.find_areas(area, group)
        elif data is None:  # with no positions, each fitted row is a site
            site = pd.Series(design.site, design.rows).reindex(rows, fill_value=-1).to_numpy()
        if design.times:
            steps, time = design.times.find(table[roles.time], locate)
            design.times.warn_of_far(table[roles.time], steps, locate)
    table = table.assign(**design.broad.at(Places(xy, site, group, time, area)))
    X, offset = design.encode(table, locate)
    _warn_of_far_offsets(design, offset, locate)
    visit = design.visits.find(site, time)
    return Targets(source, rows, table, X, offset, xy, group, site, steps, time, visit, area)


def _read_new(
    design: Design,
    data: Data,
    coords: Coords,
    needed: list[str],
    layers: list[str],
    by: Sequence[str],
    *,
    local: bool,
) -> tuple[Rows, np.ndarray, pd.DataFrame]:
    """The user's rows, their points in the fit's coordinates, and their columns by our names."""
    if isinstance(data, xr.DataArray) and data.name is not None:
        data = data.to_dataset()
    data = _packed_like(design.data, data) if isinstance(data, xr.Dataset) else as_pandas(data)
    present = _names_in(data)
    time = design.roles.time
    if design.formula.broad and design.roles.areas is None:
        _require_places(design, data, coords)
    if local and time and fold(time) not in present:
        raise DataError(
            f"A local prediction is for a time, past or future. Add the column {time!r} to the "
            f'new data, or ask for kind="population".'
        )
    layers = [name for name in layers if fold(name) in present]
    names = list(dict.fromkeys([*needed, *layers]))
    verbatim = [name for name in by if name not in design.table]
    labels: dict[str, list[str]] = {name: [] for name in verbatim}
    labels |= _levels_like_missing(design, names)
    if isinstance(data, pd.DataFrame):
        data = _with_factors(data, [name for name, levels in labels.items() if levels])
    located = _with_positions(design, data, coords, required=local and design.roles.areas is None)
    if located is None:
        whole = data if isinstance(data, xr.Dataset) else unlocated_rows(data)
        part = keep_labels(subset(whole, names, layers), labels)
        source = rows_of(part, names, layers, located=False)
        return source, source.points, source.named(names)

    # A coordinate that is also a term must be read after reprojection.
    fitted = design.source
    kept = [name for name in names if fold(name) in map(fold, fitted.table)]
    axis_of = {
        name: fitted.coords.index(find_name(name, fitted.table))
        for name in kept
        if find_name(name, fitted.table) in fitted.coords
    }
    others = [name for name in names if name not in axis_of]
    part = subset(located, [*others, *find_coords(located, None)], layers)
    part = keep_labels(part, {name: labels[name] for name in others if name in labels})
    source = rows_of(part, others, layers)
    points = in_fit_coordinates(design, source)
    if not system_of(source.data, source.coords):
        _inherit_system(source, fitted)
    table = source.named(others).assign(**{name: points[:, k] for name, k in axis_of.items()})
    return source, points, table


def _require_places(design: Design, data: Data, coords: Coords) -> None:
    """A broad part belongs to a place and a time, whatever the kind of prediction."""
    missing = [name for name in design.roles.layers if fold(name) not in _names_in(data)]
    if _with_positions(design, data, coords, required=False) is None:
        missing = [*design.source.coords, *missing]
    if missing:
        raise DataError(
            f"{design.formula.broad[0].text} is a surface over the map, so every prediction needs "
            f"its place. Add {', '.join(map(repr, missing))} to the new data."
        )


def _levels_like_missing(design: Design, names: list[str]) -> dict[str, list[str]]:
    """For each of `names` that holds labels, the fit's levels such as "none", which are no gaps."""
    labels = label_columns(design.formula, design.roles)
    if design.times and design.times.scale == "levels":
        labels.append(design.times.column)
    labels += [name for name, column in design.covariates.items() if not is_numeric(column)]
    return {
        name: [level for level in design.table[name].unique() if fold(level) in MISSING_IF_NOT_TEXT]
        for name in names
        if name in labels
    }


def _with_factors(frame: pd.DataFrame, names: list[str]) -> pd.DataFrame:
    """Text columns as categoricals, whose levels are never taken for numbers or for gaps."""
    wanted = {fold(name) for name in names}
    frame = frame.copy(deep=False)
    for k, (name, column) in enumerate(frame.items()):
        if fold(name) in wanted and not is_numeric(column) and column.dtype != "category":
            frame.isetitem(k, as_text(column).astype("category"))
    return frame


def _packed_like(fitted: xr.Dataset, data: xr.Dataset) -> xr.Dataset:
    """A saved fit may have used a raster's stored numbers. New data are then left so too."""
    packed = [name for name in fitted if is_packed(fitted[name].variable) and name in data]
    data = data.copy()
    for name in packed:
        data[name].attrs = data[name].attrs | {"scale_factor": 1, "add_offset": 0}
    return data


def _names_in(data: Any) -> set[str]:
    is_dataset = isinstance(data, xr.Dataset)
    names = [*data.variables, *data.dims] if is_dataset else [*data.columns, *data.index.names]
    return {fold(name) for name in names}


def _with_positions(
    design: Design, data: Data, coords: Coords, *, required: bool
) -> xr.Dataset | None:
    """The new data with their coordinates marked; None if they have none and need none."""
    fitted = design.source
    if not fitted.coords or (design.roles.areas and not has_positions(data, coords)):
        return None
    if coords is not None:
        return as_dataset(data, coords)
    if {fold(name) for name in fitted.coords} <= _names_in(data):
        located = as_dataset(data, fitted.coords)
        # After to_crs, a GeoDataFrame's old columns no longer say where it is; its geometry does.
        stale = has_geometry(data) and data.crs and not crs_of(located, find_coords(located, None))
        return as_dataset(data, None) if stale and crs_of(fitted.data, fitted.coords) else located
    if has_geometry(data) or (isinstance(data, xr.Dataset) and _marks_a_map(data, required)):
        return as_dataset(data, None)
    if required:
        raise DataError(
            f"A local prediction needs the coordinates {fitted.coords}. Add them, name yours with "
            f'coords=, or ask for kind="population", which needs none.'
        )
    return None


def _marks_a_map(data: xr.Dataset, any_two_dims: bool) -> bool:
    """Whether a Dataset has coordinates. Two dimensions could also be a grid of covariates."""
    try:
        names = find_coords(data, None)
    except DataError:
        return False
    return any_two_dims or "axis" in data[names[0]].attrs or "spatial_ref" in data.variables


def _inherit_system(source: Rows, fitted: Rows) -> None:
    """Coordinates that state no system are in the fit's, and the result says so."""
    for name, fitted_name in zip(source.coords, fitted.coords):
        for key in ("units", "crs"):
            if key in fitted.data[fitted_name].attrs:
                source.data[name].attrs.setdefault(key, fitted.data[fitted_name].attrs[key])


def _check_values(design: Design, source: Rows, table: pd.DataFrame, locate: Locate) -> None:
    """The fit's guards, for the columns that a prediction reads. Its own values are trusted."""
    formula = design.formula
    roles = design.roles
    measured = {*formula.covariates, *formula.offset_columns, roles.offset, roles.time}
    for name in (name for name in table if name in measured):
        column, fitted = clean(table[name]), clean(design.table[name])
        if is_numeric(column) and is_numeric(fitted):
            refuse_codes(column.to_numpy(dtype=float), name, locate, fitted.to_numpy(dtype=float))
            if name in source.data.variables:
                refuse_packed_codes(name, source.data.variables[name])
        if name in (roles.time, *formula.trends) and not has_short_years(fitted):
            refuse_doubtful_year(column, name)
        if name == roles.time:
            refuse_short_floats(column, name)


def _warn_of_far_offsets(design: Design, offset: np.ndarray, locate: Locate) -> None:
    """An offset of 0 is never far: it asks for the rate in one unit of exposure."""
    low, high = design.offset.min(), design.offset.max()
    margin = FAR_OFFSET * design.family.unit
    far = ((offset < low - margin) | (offset > high + margin)) & (offset != 0)
    if far.any():
        warn(
            f"The offset, {design.offset_words}, is {offset[far][0]:.4g} at {locate(far)}, far "
            f"from the fit's {low:.4g} to {high:.4g}. Check that it is in the same unit, and "
            f"logged if the fit's was."
        )


def _group_codes(design: Design, column: pd.Series) -> np.ndarray:
    """The fit's group of each row, or for each new group its own negative code."""
    first = np.unique(design.sites.group[design.site], return_index=True)[1]
    group = find_levels(column, design.table[column.name].iloc[first])
    if (group < 0).any():
        warn(
            f"The fit never saw the group {quote(column[group < 0])} of {column.name!r}. "
            f"It has no neighbours there, so its prediction is the population average."
        )
        group = np.where(group < 0, -1 - pd.factorize(column)[0], group)
    return group
