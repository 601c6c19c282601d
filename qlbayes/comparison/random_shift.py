"""The random-shift test of two maps, with the variance correction of Mrkvička et al. (2021).

Sliding one map over the other breaks any link between them, and keeps each one's own pattern. The
covariance of the maps as they lie is ranked among their covariances after a shift. Every shift on
a grid is taken, by FFT, so the p-value needs no seed.
"""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from qlbayes.data.sites import Sites

MOST_CELLS_A_SIDE = 512  # of the grid that is laid over scattered sites
LEAST_OVERLAP = 0.25  # the share of rows that must stay on the map after a shift


class ShiftTest(NamedTuple):
    z: float  # the corrected covariance, over the root mean square of all shifts'
    p: float
    shifts: int


def random_shift_test(sites: Sites, site: np.ndarray, x: np.ndarray, y: np.ndarray) -> ShiftTest:
    """Whether `x` and `y`, which are given by row with each row's `site`, are independent."""
    cell = _cells(sites)[site]
    shape = cell.max(axis=0) + 1
    group = sites.group[site]
    by_group = [_shifted(cell[rows], shape, x[rows], y[rows]) for rows in _rows_by(group)]
    products, df, overlap = np.sum(by_group, axis=0)

    # Shifts fill an ellipse that reaches half way across the map.
    steps = np.indices(2 * (shape // 2) + 1) - (shape // 2)[:, None, None]
    in_ellipse = np.sum((steps / (shape / 2)[:, None, None]) ** 2, axis=0) <= 1
    used = in_ellipse & (overlap >= LEAST_OVERLAP * len(y)) & (df > 0)
    covariance = products[used] / df[used]
    # A covariance of fewer rows is noisier. This is the variance correction.
    corrected = (covariance - covariance.mean()) * np.sqrt(overlap[used])
    (unshifted,) = corrected[~steps.any(axis=0)[used]]
    spread = np.sqrt(np.mean(corrected**2))
    as_far = np.abs(corrected) >= abs(unshifted) - 1e-9  # ties count, in spite of rounding
    return ShiftTest(unshifted / spread if spread > 1e-9 else 0.0, as_far.mean(), len(corrected))


def _cells(sites: Sites) -> np.ndarray:
    """Each site's cell: of its lattice, or of a grid so fine that few sites share one."""
    if sites.lattice is not None:
        return sites.lattice.index
    side = max(sites.spacing / 2, sites.sides.max() / MOST_CELLS_A_SIDE)
    corner = np.array([sites.xy[block].min(axis=0) for block in sites.blocks])[sites.group]
    return np.rint((sites.xy - corner) / side).astype(int)


def _rows_by(group: np.ndarray) -> list[np.ndarray]:
    return [np.flatnonzero(group == code) for code in np.unique(group)]


def _shifted(cell: np.ndarray, shape: np.ndarray, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """By shift: the sum of centred products, its degrees of freedom, and the rows that overlap."""
    from scipy.signal import correlate

    flat = np.ravel_multi_index(tuple(cell.T), tuple(shape))
    rows, x_sums, y_sums = (
        np.bincount(flat, values, shape.prod()).reshape(shape) for values in (None, x, y)
    )
    # After a shift, a row meets the x of the nearest site.
    nearest = ndimage.distance_transform_edt(rows == 0, return_distances=False, return_indices=True)
    x_map = x_sums[*nearest] / rows[*nearest]
    on_map = np.ones(shape)
    reach = tuple(slice(side - 1 - side // 2, side + side // 2) for side in shape)

    def over_overlap(shifted: np.ndarray, fixed: np.ndarray) -> np.ndarray:
        return correlate(shifted, fixed, method="fft")[reach]

    overlap = np.rint(over_overlap(on_map, rows))
    centring = over_overlap(x_map, rows) * over_overlap(on_map, y_sums) / np.maximum(overlap, 1)
    return np.array([over_overlap(x_map, y_sums) - centring, np.maximum(overlap - 1, 0), overlap])
