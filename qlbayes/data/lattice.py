"""Find out whether sites lie on a regular lattice."""

from dataclasses import dataclass

import numpy as np

MIN_FILL = 0.25  # a lattice emptier than this is handled as scattered sites
# How far, in steps, a value may lie from the lattice: always, and if rounding explains it.
SLACK = 0.02
ROUNDED_SLACK = 0.15


@dataclass(frozen=True)
class Lattice:
    """Sites as cells of a regular grid. Every pair is in the order (X, Y)."""

    shape: tuple[int, int]
    origin: np.ndarray
    step: np.ndarray
    index: np.ndarray  # (sites, 2)

    @property
    def cells(self) -> int:
        return self.shape[0] * self.shape[1]

    @property
    def flat(self) -> np.ndarray:
        """Each site's position in the flattened grid."""
        return self.index[:, 0] * self.shape[1] + self.index[:, 1]


@dataclass(frozen=True)
class _Axis:
    """Values as ``origin + step * index``."""

    origin: float
    step: float
    index: np.ndarray


def find_lattice(points: np.ndarray) -> Lattice | None:
    """The lattice through `points` (rows may repeat), or None if there is none."""
    if not np.isfinite(points).all():
        return None
    x = _regular_axis(points[:, 0])
    y = _regular_axis(points[:, 1])
    if x is None or y is None:
        return None
    shape = (int(x.index.max()) + 1, int(y.index.max()) + 1)
    # Counted in Python integers before any grid exists, so far-flung points cost nothing.
    if len(points) < MIN_FILL * shape[0] * shape[1]:
        return None
    step = np.array([x.step, y.step])
    step[step == 0] = step.max() or 1.0
    lattice = Lattice(
        shape, np.array([x.origin, y.origin]), step, np.column_stack([x.index, y.index])
    )
    filled = np.count_nonzero(np.bincount(lattice.flat))
    return lattice if filled >= MIN_FILL * lattice.cells else None


def _regular_axis(values: np.ndarray) -> _Axis | None:
    """The axis through the values, if they are evenly spaced up to rounding."""
    levels, which = np.unique(values, return_inverse=True)
    gaps = np.diff(levels)
    # Gaps at the level of float error separate two spellings of one value.
    real = gaps > 8 * np.spacing(np.abs(levels).max())
    if not real.any():
        return _Axis(float(levels[0]), 0.0, np.zeros(len(values), dtype=np.int64))
    smallest = gaps[real].min()
    if (levels[-1] - levels[0]) / smallest > 2 * len(values) / MIN_FILL:
        return None
    # Gaps of one step give a first step, and so each index; least squares then refines it.
    step = gaps[real & (gaps < 1.5 * smallest)].mean()
    index = np.concatenate([[0], np.cumsum(np.rint(gaps / step))]).astype(np.int64)
    centred = index - index.mean()
    step = centred @ (levels - levels[0]) / (centred @ centred)
    origin = levels[0] + np.mean(levels - levels[0] - step * index)
    error = np.abs(levels - origin - step * index).max()
    if error > SLACK * step:
        rounding = 0.75 * _resolution(levels, step)  # half a unit, and the fitted line's own error
        if error > min(rounding, ROUNDED_SLACK * step):
            return None
    return _Axis(float(origin), float(step), index[which])


def _resolution(levels: np.ndarray, step: float) -> float:
    """The rounding that the values may have been through, as decimals or as float32."""
    resolution = 0.0
    if np.array_equal(levels.astype(np.float32), levels):
        resolution = float(np.spacing(np.float32(np.abs(levels).max())))
    for unit in 10.0 ** -np.arange(9):
        if np.allclose(levels / unit, np.rint(levels / unit), rtol=0, atol=1e-4):
            # A unit near the step is how the plots were laid out, not a rounding.
            return max(resolution, unit if unit <= step / 5 else 0.0)
    return resolution
