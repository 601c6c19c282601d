"""New rows, checked and encoded as the fit's own were."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from qlbayes.data.dataset import Coords, Data, Rows, declared_degrees
from qlbayes.data.values import fold, label, quote
from qlbayes.errors import DataError, warn
from qlbayes.model.design import Design, named, select


@dataclass(frozen=True)
class Targets:
    source: Rows
    rows: np.ndarray  # the complete ones
    X: np.ndarray
    offset: np.ndarray
    xy: np.ndarray
    group: np.ndarray  # -1 for a group that the fit did not see
    site: np.ndarray  # the fit's site at the same place, or -1


def find_targets(design: Design, data: Data | None, coords: Coords, *, local: bool) -> Targets:
    """Where to predict: every row that has its covariates, whether or not it has a response."""
    roles, own = design.roles, design.source.coords
    groups = roles.groups if local else None
    names = [*design.formula.covariates, *(name for name in (roles.offset, groups) if name)]
    source = design.source
    if data is not None:
        present = getattr(data, "variables", getattr(data, "columns", ()))
        if coords is None and {fold(name) for name in own} <= {fold(name) for name in present}:
            coords = own
        has_groups = roles.groups and fold(roles.groups) in map(fold, present)
        source = select(data, coords, names, roles.groups if has_groups else groups, gridded=False)
        _refuse_other_units(design, source)
    table = named(source.table, names)
    rows = np.flatnonzero(table.notna().all(axis=1))
    if not len(rows):
        raise DataError(f"No row has all of {', '.join(names)}, so nothing can be predicted.")
    X, offset = design.encode(table.iloc[rows], lambda bad: source.locate(rows[bad]))

    group = np.zeros(len(rows), dtype=int)
    if groups:
        labels = table[groups].iloc[rows].astype(object).map(label)
        known = {name: k for k, name in enumerate(design.group_names)}
        group = np.array([known.get(name, -1) for name in labels])
        if (group < 0).any():
            warn(
                f"The fit never saw the group {quote(labels[group < 0])} of {groups!r}. "
                f"It has no neighbours there, so its prediction is the population average."
            )
    given = source.points[rows]
    xy = design.projection(given) if design.projection else given.copy()
    fitted = design.source.points[design.rows]
    fitted = design.projection(fitted) if design.projection else fitted
    site, far = np.full(len(rows), -1), 0
    for k in np.unique(group[group >= 0]):
        here = group == k
        theirs = np.flatnonzero((design.sites.group[design.site] == k) | (groups is None))
        gap, nearest = KDTree(fitted[theirs]).query(xy[here])
        site[here] = np.where(gap < 1e-6 * design.sites.spacing, design.site[theirs[nearest]], -1)
        far += int(np.sum(gap > max(design.sites.extent / 4, 3 * design.sites.spacing)))
    xy[site >= 0] = design.sites.xy[site[site >= 0]]
    if far:
        warn(
            f"{far:,} of the {len(rows):,} sites lie far outside the fitted area: over a quarter "
            f"of its width from any data. Their prediction is an extrapolation. Check that the "
            f"coordinates have the same units and order as in the fit."
        )
    return Targets(source, rows, X, offset, xy, group, site)


def _refuse_other_units(design: Design, source: Rows) -> None:
    if len(source.coords) != len(design.source.coords):
        raise DataError(f"The new data need coordinates like the fit's: {design.source.coords}.")
    if declared_degrees(source.data, source.coords) and not design.projection:
        raise DataError(
            "The new sites are in degrees, but the fit used planar coordinates. "
            "Give the new sites in the fit's coordinates."
        )
