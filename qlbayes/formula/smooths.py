"""The basis of ``s(z)``: a thin plate regression spline (Wood 2003), in mixed-model form.

The first column is z itself, centred. The others are scaled so that the roughness penalty, the
integral of the squared second derivative, is proportional to the sum of their squared coefficients.
A penalised fit is then a fit in which those coefficients are independent normals with one SD.
"""

from typing import Any

import numpy as np
from scipy import linalg

from qlbayes.errors import DataError

LINEAR = "linear"  # the label of the column that is not penalised
USUAL_K = 10  # as in mgcv; with the constant, which the intercept holds, the basis has k columns
LEAST_K = 3  # a constant, a line and one curve
MOST_K = 50
MOST_KNOTS = 300  # the leading eigenvectors of more knots are the same to plotting accuracy


def smooth(
    z: Any, k: int | None = None, *, linear: bool = True, _state: dict[str, Any]
) -> dict[str, np.ndarray]:
    """The columns at the values z. The first call learns the basis into `_state`."""
    if z.dtype.kind != "f":
        raise DataError("s() takes numbers. For a factor, write its name, or (1|name).")
    z = np.asarray(z)
    if not np.isfinite(z).all():
        return {LINEAR: z}  # so that the model matrix names the rows at fault
    if not _state:
        _state.update(_learn(z, k))
    curves = _natural_spline(_state["knots"], _state["at_knots"], z)
    line = {LINEAR: z - _state["mean"]} if linear else {}
    return line | {str(j): curve for j, curve in enumerate(curves.T, 1)}


def _learn(z: np.ndarray, k: int | None) -> dict[str, Any]:
    distinct = np.unique(z)
    k = _basis_size(k, len(distinct))
    knots = np.quantile(distinct, np.linspace(0, 1, min(len(distinct), MOST_KNOTS)))
    at_knots = _thin_plate(knots, k)

    # Take the constant and the line out of each curve, so that the linear column has the trend.
    curves = _natural_spline(knots, at_knots, z)
    slope, level = np.polyfit(z - z.mean(), curves, 1)
    at_knots = at_knots - level - np.outer(knots - z.mean(), slope)
    curves = curves - level - np.outer(z - z.mean(), slope)

    # A rotation leaves the penalty alone. This one makes the columns orthogonal, from the smoothest
    # on (Demmler and Reinsch 1975). Coefficients of SD 1 then give a typical row a variance of 1.
    _, sizes, rotation = linalg.svd(curves, full_matrices=False)
    at_knots = at_knots @ rotation.T * np.sqrt(len(z) / np.sum(sizes**2))
    at_knots *= np.sign(at_knots[0])  # a saved fit must find the same signs on any machine
    bounds = {"lower_bound": knots[0], "upper_bound": knots[-1]}
    return {"knots": knots, "at_knots": at_knots, "mean": z.mean(), **bounds}


def _basis_size(k: int | None, distinct: int) -> int:
    if distinct < LEAST_K:
        raise DataError(
            f"s() needs {LEAST_K} different values or more, and has {distinct}. Write the "
            f"covariate without s()."
        )
    most = min(distinct, MOST_K)
    if k is not None and not (isinstance(k, int) and LEAST_K <= k <= most):
        raise DataError(
            f"In s(), k must be a whole number from {LEAST_K} to {most}, as the covariate has "
            f"{distinct:,} different values; got {k!r}."
        )
    return k or min(USUAL_K, distinct)


def _thin_plate(knots: np.ndarray, k: int) -> np.ndarray:
    """At the knots, the k - 2 curves whose penalty matrix is the identity."""
    t = (knots - knots.mean()) / np.ptp(knots)
    values, vectors = linalg.eigh(np.abs(t[:, None] - t) ** 3)
    leading = np.argsort(-np.abs(values))[:k]
    values, vectors = values[leading], vectors[:, leading]
    # The weights on the knots must be orthogonal to a constant and a line.
    allowed = linalg.null_space(np.vstack([np.ones(len(t)), t]) @ vectors)
    roughness, directions = linalg.eigh(allowed.T * values @ allowed)
    # Knots in tight clusters can leave a direction with no roughness that rounding can resolve.
    resolved = roughness > 1e-13 * roughness[-1]
    return vectors * values @ allowed @ directions[:, resolved] / np.sqrt(roughness[resolved])


def _natural_spline(knots: np.ndarray, at_knots: np.ndarray, z: np.ndarray) -> np.ndarray:
    """Cubic between the knots, and straight beyond them."""
    from scipy.interpolate import CubicSpline  # slow to import

    spline = CubicSpline(knots, at_knots, bc_type="natural")
    nearest = np.clip(z, knots[0], knots[-1])
    return spline(nearest) + spline(nearest, 1) * (z - nearest)[:, None]
