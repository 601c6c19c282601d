"""The interface of every solver."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from scipy import sparse

from qlbayes.errors import FitError
from qlbayes.spatial.kernel import Kernel

Operator = Callable[[np.ndarray], np.ndarray]  # acts on the columns of a (sites, k) array
MOST_ITERATIONS = 5_000  # a sound matrix needs some dozens, or hundreds over time


@dataclass(frozen=True)
class Covariance:
    """The matrix ``signal * K + diag(noise)``, where K is the kernel between the sites."""

    multiply: Operator
    solve: Operator
    logdet: Callable[[], float] | None = None
    rough: Operator | None = None  # a quicker `solve`, good for quadratic forms b' inv(C) b
    # The log-determinant at nearby arguments of `Solver.at`, to first order, if that is quicker.
    logdet_near: Callable[..., float] | None = None

    def log_determinant(self) -> float:
        if self.logdet is None:
            raise TypeError("This solver was not chosen for a likelihood.")
        return self.logdet()


class Solver(Protocol):
    """Whatever can be prepared from the sites alone."""

    name: str
    exact: bool

    def at(self, kernel: Kernel, signal: float, noise: np.ndarray) -> Covariance: ...


class Diagonal:
    """No spatial part. It takes sparse columns too."""

    name, exact = "diagonal", True

    def at(self, kernel: Kernel | None, signal: float, noise: np.ndarray) -> Covariance:
        def times(weights: np.ndarray, b: Any) -> Any:
            return sparse.diags_array(weights) @ b if sparse.issparse(b) else weights[:, None] * b

        return Covariance(
            lambda b: times(noise, b), lambda b: times(1 / noise, b), lambda: np.log(noise).sum()
        )


def singular() -> FitError:
    """The error for a correlation matrix that cannot be inverted."""
    return FitError(
        "The correlation matrix is numerically singular: some sites are too close for so smooth "
        "or long-ranged a correlation. Allow a nugget, or shorten the range."
    )


def conjugate_gradients(
    multiply: Operator,
    precondition: Operator,
    b: np.ndarray,
    tolerance: float,
    start: np.ndarray | None = None,
) -> np.ndarray:
    """Solve for all columns of `b` at once; SciPy's version takes one at a time."""
    x, residual = np.zeros_like(b), b.copy()
    direction = precondition(residual)
    size = np.einsum("ij,ij->j", residual, direction)
    goal = tolerance**2 * size
    if start is not None:
        x, residual = start.copy(), b - multiply(start)
        direction = precondition(residual)
        size = np.einsum("ij,ij->j", residual, direction)
    for _ in range(MOST_ITERATIONS):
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
