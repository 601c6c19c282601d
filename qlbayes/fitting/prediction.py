"""New rows, checked and encoded as the fit's own were."""

import numpy as np
from scipy.spatial import KDTree

from qlbayes.data.dataset import Coords, Data, Rows, declared_degrees
from qlbayes.data.values import fold, label, quote
from qlbayes.errors import DataError, warn
from qlbayes.model.design import Design, named, select
from qlbayes.model.targets import Targets


def find_targets(design: Design, data: Data | None, coords: Coords, *, local: bool) -> Targets:
    """Where to predict: every row that has its covariates, whether or not it has a response."""
    roles, own = design.roles, design.source.coords
    groups = roles.groups if local else None
    time = roles.time if local else None
    names = [*design.formula.covariates, *(name for name in (roles.offset, groups, time) if name)]
    layers = [*roles.layers, *design.formula.label_columns]  # used where the data have them
    source = design.source
    if data is not None:
        present = [
            *getattr(data, "variables", getattr(data, "columns", ())),
            *getattr(data, "dims", ()),
        ]
        present = {fold(name) for name in present}
        if coords is None and {fold(name) for name in own} <= present:
            coords = own
        if time and fold(time) not in present:
            raise DataError(
                f"A local prediction is for a time, past or future. Add the column {time!r} to the "
                f'new data, or ask for kind="population".'
            )
        layers = [name for name in layers if fold(name) in present]
        source = select(data, coords, [*names, *layers], layers, gridded=False)
        _refuse_other_units(design, source)
    table = named(source.table, [*names, *layers])
    rows = np.flatnonzero(table[names].notna().all(axis=1))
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
    steps, codes = np.zeros(len(rows)), np.zeros(len(rows), dtype=np.int64)
    if time and design.times:
        steps, codes = design.times.find(
            table[time].iloc[rows], lambda bad: source.locate(rows[bad])
        )
    visit = design.visits.find(site, codes)
    return Targets(source, rows, table.iloc[rows], X, offset, xy, group, site, steps, codes, visit)


def _refuse_other_units(design: Design, source: Rows) -> None:
    if len(source.coords) != len(design.source.coords):
        raise DataError(f"The new data need coordinates like the fit's: {design.source.coords}.")
    if declared_degrees(source.data, source.coords) and not design.projection:
        raise DataError(
            "The new sites are in degrees, but the fit used planar coordinates. "
            "Give the new sites in the fit's coordinates."
        )
