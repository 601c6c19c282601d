"""The exponential kernel under the L1 metric on a full lattice: a Kronecker product."""

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import linalg

from qlbayes.data.sites import Sites
from qlbayes.linalg.base import Covariance
from qlbayes.spatial.kernel import Kernel


class _Spectrum(NamedTuple):
    """The eigenvectors along each axis, and the eigenvalue of each product of two."""

    vectors_x: np.ndarray
    vectors_y: np.ndarray
    values: np.ndarray


class Kronecker:
    """``K = K_x (x) K_y``, whose factors have tridiagonal inverses. The noise must be even."""

    name = "Kronecker product"
    exact = True

    def __init__(self, sites: Sites) -> None:
        assert sites.lattice is not None
        self._grid = sites.lattice
        self._groups = len(sites.blocks)

    def at(self, kernel: Kernel, signal: float, noise: np.ndarray) -> Covariance:
        shape = self._grid.shape
        rates = self._grid.step / [kernel.ranges[0], kernel.ranges[-1]]
        bands = [_inverse_bands(size, rate) for size, rate in zip(shape, rates)]

        def stacked(b: np.ndarray) -> np.ndarray:
            return b.T.reshape(-1, *shape)

        @cache
        def spectrum() -> _Spectrum:
            precisions_x, vectors_x = linalg.eigh_tridiagonal(*bands[0])
            precisions_y, vectors_y = linalg.eigh_tridiagonal(*bands[1])
            values = signal / np.outer(precisions_x, precisions_y) + noise[0]
            return _Spectrum(vectors_x, vectors_y, values)

        def multiply(b: np.ndarray) -> np.ndarray:
            z = stacked(b)
            for axis, band in zip((1, 2), bands):
                z = np.moveaxis(_solve_bands(*band, np.moveaxis(z, axis, 0)), 0, axis)
            return signal * z.reshape(b.shape[::-1]).T + noise[0] * b

        def solve(b: np.ndarray) -> np.ndarray:
            z = stacked(b)
            if noise[0] == 0:  # equation 2.2 of the paper, along each axis in turn
                for axis, band in zip((1, 2), bands):
                    z = np.moveaxis(_times_bands(*band, np.moveaxis(z, axis, -1)), -1, axis)
                return z.reshape(b.shape[::-1]).T / signal
            ux, uy, values = spectrum()
            return (ux @ (ux.T @ z @ uy / values) @ uy.T).reshape(b.shape[::-1]).T

        return Covariance(multiply, solve, lambda: self._groups * np.log(spectrum().values).sum())


def _inverse_bands(size: int, rate: float) -> tuple[np.ndarray, np.ndarray]:
    """Diagonal and off-diagonal of the inverse of the matrix rho ** |i - j|."""
    rho = np.exp(-rate)
    scale = -np.expm1(-2 * rate)  # 1 - rho ** 2
    diagonal = np.full(size, 1 + rho**2)
    diagonal[0] -= rho**2
    diagonal[-1] -= rho**2
    return diagonal / scale, np.full(size - 1, -rho / scale)


def _times_bands(diagonal: np.ndarray, off: np.ndarray, z: np.ndarray) -> np.ndarray:
    result = z * diagonal
    result[..., 1:] += off * z[..., :-1]
    result[..., :-1] += off * z[..., 1:]
    return result


def _solve_bands(diagonal: np.ndarray, off: np.ndarray, z: np.ndarray) -> np.ndarray:
    if len(diagonal) == 1:
        return z
    banded = np.array([np.append(0, off), diagonal])
    return linalg.solveh_banded(banded, z.reshape(len(z), -1)).reshape(z.shape)
