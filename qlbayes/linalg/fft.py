"""Conjugate gradients on a lattice, with products by the fast Fourier transform."""

import itertools
from functools import cache

import numpy as np
from scipy import fft

from qlbayes.data.sites import Sites
from qlbayes.linalg.base import ROUGH, TOLERANCE, Covariance, Operator, conjugate_gradients
from qlbayes.spatial.fields import torus_lags
from qlbayes.spatial.kernel import Kernel

NEGLIGIBLE = 1e-12  # a correlation that is left out of the padding
PADDING = 8  # cells that keep the preconditioner from joining opposite edges of the map
LOOSEST = 0.1  # tolerance, for the tiniest change in a column


class Fourier:
    """The kernel is block Toeplitz, so a circulant matrix holds it. No log-determinant."""

    name = "FFT and conjugate gradients"
    exact = True

    def __init__(self, sites: Sites) -> None:
        assert sites.lattice is not None
        self._grid = sites.lattice
        self._group = np.unique(sites.group, return_inverse=True)[1]

    def at(self, kernel: Kernel, signal: float, noise: np.ndarray) -> Covariance:
        reach = self._reach(kernel)
        product = self._product(kernel, signal, reach)
        preconditioner = cache(lambda: self._preconditioner(kernel, signal, noise, reach))

        def precondition(b: np.ndarray) -> np.ndarray:
            return preconditioner()(b)

        def multiply(b: np.ndarray) -> np.ndarray:
            return product(b) + noise[:, None] * b

        def rough(b: np.ndarray) -> np.ndarray:
            columns = (b[:, [k]] for k in range(b.shape[1]))
            return np.hstack(
                [conjugate_gradients(multiply, precondition, c, ROUGH) for c in columns]
            )

        solve = _warm_started(multiply, precondition)
        return Covariance(multiply, solve, rough=rough, precondition=precondition)

    def _product(self, kernel: Kernel, signal: float, reach: list[int]) -> Operator:
        """Multiplication by ``signal * K``, on a torus so large that no lag wraps round."""
        sizes = zip(self._grid.shape, reach)
        torus = tuple(fft.next_fast_len(int(n + r), real=True) for n, r in sizes)
        dx, dy = (torus_lags(size, step) for size, step in zip(torus, self._grid.step))
        return self._filter(signal * fft.rfft2(kernel(dx[:, None], dy)).real, torus)

    def _reach(self, kernel: Kernel) -> list[int]:
        """The cells along each axis beyond which the correlation cannot be told from zero."""
        grid = self._grid
        dx = np.arange(grid.shape[0])[:, None] * grid.step[0]
        dy = np.arange(grid.shape[1]) * grid.step[1]
        felt = kernel(dx, dy) > NEGLIGIBLE
        if kernel.angle != 0:
            felt |= kernel(dx, -dy) > NEGLIGIBLE
        return [int(np.flatnonzero(felt.any(axis=other))[-1]) for other in (1, 0)]

    def _preconditioner(
        self, kernel: Kernel, signal: float, noise: np.ndarray, reach: list[int]
    ) -> Operator:
        """The inverse of T. Chan's (1988) circulant, whose eigenvalues are all positive.

        It averages the kernel over the two ways round the torus, and has the median noise. Sites
        with more or less noise than that are scaled to match.
        """
        sizes = zip(self._grid.shape, reach)
        torus = tuple(fft.next_fast_len(n + min(r, PADDING), real=True) for n, r in sizes)
        i = np.arange(torus[0])[:, None]
        j = np.arange(torus[1])
        averaged = np.zeros(torus)
        for lag_x, lag_y in itertools.product((i, i - torus[0]), (j, j - torus[1])):
            taper = (1 - np.abs(lag_x) / torus[0]) * (1 - np.abs(lag_y) / torus[1])
            averaged += taper * kernel(lag_x * self._grid.step[0], lag_y * self._grid.step[1])
        usual = np.median(noise)
        eigenvalues = signal * fft.rfft2(averaged).real + usual
        inverse = self._filter(1 / np.maximum(eigenvalues, NEGLIGIBLE), torus, np.float32)
        if np.ptp(noise) == 0:
            return inverse
        scale = np.sqrt((signal + usual) / (signal + noise))[:, None]
        return lambda b: scale * inverse(scale * b)

    def _filter(
        self, spectrum: np.ndarray, torus: tuple[int, ...], dtype: type = float
    ) -> Operator:
        """Multiplication by a circulant matrix, restricted to the sites."""
        rows = self._grid.shape[0]
        index = self._grid.index
        spectrum = spectrum.astype(dtype)
        cells = (self._group * rows + index[:, 0]) * torus[1] + index[:, 1]
        grid: np.ndarray = np.zeros((self._group[-1] + 1, rows, torus[1]), dtype)

        def apply(b: np.ndarray) -> np.ndarray:
            result = np.empty_like(b)
            for k in range(b.shape[1]):
                grid.ravel()[cells] = b[:, k]
                # One axis at a time, to skip the rows that are only padding.
                z = fft.fft(fft.rfft(grid), torus[0], axis=1, overwrite_x=True)
                z *= spectrum
                z = fft.ifft(z, axis=1, overwrite_x=True)[:, :rows]
                result[:, k] = fft.irfft(z, torus[1]).ravel()[cells]
            return result

        return apply


def _warm_started(multiply: Operator, precondition: Operator) -> Operator:
    """Scoring solves nearly the same columns again and again, so solve only for their change."""
    last: dict[int, tuple[np.ndarray, np.ndarray]] = {}

    def column(k: int, b: np.ndarray) -> np.ndarray:
        before, solved = last.get(k) or (np.zeros_like(b), np.zeros_like(b))
        size = np.linalg.norm(b)
        change = np.linalg.norm(b - before)
        if not change < size / 2:
            x = conjugate_gradients(multiply, precondition, b, TOLERANCE)
        elif change > 0:
            # A tenth of the tolerance, because the errors of successive changes add up.
            tolerance = min(TOLERANCE * size / change / 10, LOOSEST)
            x = solved + conjugate_gradients(multiply, precondition, b - before, tolerance)
        else:
            x = solved
        last[k] = b, x
        return x

    return lambda b: np.hstack([column(k, b[:, [k]]) for k in range(b.shape[1])])
