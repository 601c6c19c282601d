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
TOLERANCE = 1e-8  # of conjugate gradients; it leaves the SEs right to about as many digits
ROUGH = 1e-3  # a tolerance that leaves about its square in a quadratic form
KERNELS_KEPT = 6  # a kernel, and one for a small step in each of its parameters
SMALLEST_PIVOT = 1e-6  # of a Cholesky factor; its square is what is left of a variance near 1


@dataclass(frozen=True)
class Covariance:
    """The matrix ``signal * K + diag(noise)``, where K is the kernel between the sites."""

    multiply: Operator
    solve: Operator
    logdet: Callable[[], float] | None = None
    rough: Operator | None = None  # a quicker `solve`, good for quadratic forms b' inv(C) b
    # The log-determinant at nearby arguments of `Solver.at`, to first order, if that is quicker.
    logdet_near: Callable[..., float] | None = None
    precondition: Operator | None = None  # cheap, positive definite, and roughly `solve`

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

    name = "diagonal"
    exact = True

    def at(self, kernel: Kernel | None, signal: float, noise: np.ndarray) -> Covariance:
        def times(weights: np.ndarray, b: Any) -> Any:
            return sparse.diags_array(weights) @ b if sparse.issparse(b) else weights[:, None] * b

        return Covariance(
            lambda b: times(noise, b), lambda b: times(1 / noise, b), lambda: np.log(noise).sum()
        )


class LastProducts:
    """K b, remembered for the last b.

    The slopes of a covariance in its variances all multiply the same columns by the same K.
    """

    def __init__(self, product: Callable[[Kernel, np.ndarray], np.ndarray]) -> None:
        self._product = product
        self._last: tuple[np.ndarray, dict[Kernel, np.ndarray]] = (np.empty(0), {})

    def __call__(self, kernel: Kernel, b: np.ndarray) -> np.ndarray:
        columns, products = self._last
        if len(products) > KERNELS_KEPT or not np.array_equal(b, columns):
            products = {}
            self._last = (b.copy(), products)
        if kernel not in products:
            products[kernel] = self._product(kernel, b)
        return products[kernel]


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
    history: list[tuple[np.ndarray, np.ndarray]] | None = None,
) -> np.ndarray:
    """Solve for all columns of `b` at once; SciPy's version takes one at a time.

    It stops when each residual is `tolerance` times its column, in the preconditioner's norm.
    `history` collects each iteration's step lengths and ratios of squared residuals.
    """
    x = np.zeros_like(b)
    residual = b.copy(order="K")
    direction = precondition(residual)
    size = np.einsum("ij,ij->j", residual, direction)
    goal = tolerance**2 * size
    if start is not None:
        x = start.copy()
        residual = b - multiply(start)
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
        preconditioned = precondition(residual)
        before = size
        size = np.einsum("ij,ij->j", residual, preconditioned)
        ratio = size / np.where(before > 0, before, 1)
        direction = preconditioned + ratio * direction
        if history is not None:
            history.append((step, ratio))
    raise singular()
