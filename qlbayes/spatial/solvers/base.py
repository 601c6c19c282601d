"""The interface of every solver."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from qlbayes.errors import FitError
from qlbayes.spatial.kernel import Kernel

Operator = Callable[[np.ndarray], np.ndarray]  # acts on the columns of a (sites, k) array


@dataclass(frozen=True)
class Covariance:
    """The matrix ``signal * K + diag(noise)``, where K is the kernel between the sites."""

    multiply: Operator
    solve: Operator
    logdet: Callable[[], float] | None = None
    rough: Operator | None = None  # a quicker `solve`, good for quadratic forms b' inv(C) b


class Solver(Protocol):
    """Whatever can be prepared from the sites alone."""

    name: str
    exact: bool

    def at(self, kernel: Kernel, signal: float, noise: np.ndarray) -> Covariance: ...


class Diagonal:
    """No spatial part."""

    name, exact = "diagonal", True

    def at(self, kernel: Kernel | None, signal: float, noise: np.ndarray) -> Covariance:
        column = noise[:, None]
        return Covariance(lambda b: b * column, lambda b: b / column, lambda: np.log(noise).sum())


def singular() -> FitError:
    """The error for a correlation matrix that cannot be inverted."""
    return FitError(
        "The correlation matrix is numerically singular: some sites are too close for so smooth "
        "or long-ranged a correlation. Allow a nugget, or shorten the range."
    )


def conjugate_gradients(
    multiply: Operator, precondition: Operator, b: np.ndarray, tolerance: float, limit: int = 5000
) -> np.ndarray:
    """Solve for all columns of `b` at once; SciPy's version takes one at a time."""
    x, residual = np.zeros_like(b), b.copy()
    direction = precondition(residual)
    size = np.einsum("ij,ij->j", residual, direction)
    goal = tolerance**2 * size
    for _ in range(limit):
        if (size <= goal).all():
            return x
        image = multiply(direction)
        curvature = np.einsum("ij,ij->j", direction, image)
        if not (curvature >= 0).all():
            break
        step = size / np.where(curvature > 0, curvature, 1)
        x += step * direction
        residual -= step * image
        z = precondition(residual)
        size, before = np.einsum("ij,ij->j", residual, z), size
        direction = z + size / np.where(before > 0, before, 1) * direction
    raise singular()
