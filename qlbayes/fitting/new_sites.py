"""The positions of new rows in a fit's own coordinates, and the fit's sites among them."""

import numpy as np
from scipy.spatial import KDTree

from qlbayes.data.codes import refuse_codes
from qlbayes.data.coordinates import (
    declared_degrees,
    metres_per_unit,
    refuse_latitude_first,
    system_of,
)
from qlbayes.data.crs import crs_name, reproject
from qlbayes.data.rows import Rows
from qlbayes.data.values import fold
from qlbayes.errors import DataError, warn
from qlbayes.model.design import Design

SAME_PLACE = 1e-6  # of the sites' spacing
REPROJECTED_SAME_PLACE = 1e-3  # a change of datum and back is good to a few millimetres
SMALLER_UNIT = 30  # between the ratios of feet to metres, which cannot be seen, and of cm to m
MIN_SITES_TO_JUDGE_UNITS = 3


def in_fit_coordinates(design: Design, source: Rows) -> np.ndarray:
    """The points of `source`, reprojected if need be. Without a CRS they are taken as the fit's."""
    fitted = design.source
    if len(source.coords) != len(fitted.coords):
        raise DataError(f"The new data need coordinates like the fit's: {fitted.coords}.")
    swapped = [*map(fold, source.coords)] == [*map(fold, fitted.coords[::-1])]
    if swapped and len(source.coords) == 2:
        raise DataError(f"The coordinates are in the wrong order. The fit has {fitted.coords}.")
    refuse_latitude_first(source.data, source.coords)
    theirs = system_of(source.data, source.coords)
    ours = system_of(fitted.data, fitted.coords)
    if theirs and ours:
        return reproject(source.points, theirs, ours)
    if declared_degrees(source.data, source.coords):
        raise DataError(
            f"The new sites are in degrees, {crs_name(theirs)}, but the fit used planar "
            f"coordinates with no stated CRS. Give the new sites in the fit's coordinates, or "
            f"refit with crs= in qb.read or qb.from_frame."
        )
    their_unit = metres_per_unit(source.data, source.coords)
    our_unit = metres_per_unit(fitted.data, fitted.coords)
    if their_unit and (design.projection or (our_unit and our_unit != their_unit)):
        units = [rows.data[rows.coords[0]].attrs["units"] for rows in (source, fitted)]
        raise DataError(
            f"The new sites are in {units[0]}, but the fit's coordinates are in {units[1]}. "
            f"Convert them, or state both systems with crs= in qb.read or qb.from_frame."
        )
    fitted_points = fitted.points[design.rows]
    for axis, name in enumerate(source.coords):
        refuse_codes(source.points[:, axis], name, source.locate, fitted_points[:, axis])
    return source.points


def match_sites(
    design: Design, points: np.ndarray, group: np.ndarray, *, reprojected: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Where distances to `points` are measured from, and the fit's site at each, or -1."""
    sites = design.sites
    given = design.source.points[design.rows]
    fitted = design.projection(given) if design.projection else given
    xy = design.projection(points) if design.projection else points.copy()
    same_place = sites.spacing * (REPROJECTED_SAME_PLACE if reprojected else SAME_PLACE)
    site = np.full(len(points), -1)
    gap = np.zeros(len(points))
    for code in np.unique(group[group >= 0]):
        here = group == code
        candidates = np.flatnonzero(sites.group[design.site] == code)
        gap[here], nearest = KDTree(fitted[candidates]).query(xy[here])
        site[here] = np.where(gap[here] < same_place, design.site[candidates[nearest]], -1)
    xy[site >= 0] = sites.xy[site[site >= 0]]

    far = np.count_nonzero(gap > max(sites.extent / 4, 3 * sites.spacing))
    if far:
        warn(
            f"{far:,} of the {len(points):,} sites lie far outside the fitted area: over a quarter "
            f"of its width from any data. Their prediction is an extrapolation. Check that the "
            f"coordinates have the same units and order as in the fit."
        )
    elif not reprojected:
        _warn_of_larger_unit(given, points[site < 0])
    return xy, site


def _warn_of_larger_unit(fitted: np.ndarray, new: np.ndarray) -> None:
    """Sites in km, after a fit in metres, all shrink towards the origin."""
    if not len(new) or np.abs(new).max() * SMALLER_UNIT > np.abs(fitted).max():
        return
    if len(np.unique(new, axis=0)) >= MIN_SITES_TO_JUDGE_UNITS:
        warn(
            f"The new sites all lie near (0, 0) and span only {np.ptp(new, axis=0).max():.4g}, "
            f"where the fit's span {np.ptp(fitted, axis=0).max():.4g}. Check that the coordinates "
            f"have the same units as in the fit, and are not, say, km for metres."
        )
