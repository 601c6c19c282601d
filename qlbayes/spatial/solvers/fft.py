"""Conjugate gradients on a lattice, with products by the fast Fourier transform."""

import numpy as np
from scipy import fft

from qlbayes.data.sites import Sites
from qlbayes.spatial.correlation import Correlation, kernel
from qlbayes.spatial.solvers.base import Covariance, Operator, conjugate_gradients

TOLERANCE = 1e-8
ROUGH = 1e-4  # conjugate gradients leave about the square of this in a quadratic form


class Fourier:
    """The kernel is block Toeplitz, so a circulant matrix holds it. No log-determinant."""

    name, exact = "FFT and conjugate gradients", True

    def __init__(self, sites: Sites) -> None:
        assert sites.lattice is not None
        self._grid = sites.lattice
        self._group = np.unique(sites.group, return_inverse=True)[1]

    def at(self, model: Correlation, signal: float, noise: np.ndarray) -> Covariance:
        shape, step = self._grid.shape, self._grid.step
        values = kernel(
            model, np.arange(shape[0])[:, None] * step[0], np.arange(shape[1]) * step[1]
        )
        # Pad only as far as the correlation can be told from zero.
        reach = [int(np.sum(edge > 1e-12)) - 1 for edge in (values[:, 0], values[0])]
        torus = tuple(fft.next_fast_len(int(n + r), real=True) for n, r in zip(shape, reach))
        lags = [np.minimum(np.arange(m), m - np.arange(m)) for m in torus]
        wrapped = kernel(model, lags[0][:, None] * step[0], lags[1] * step[1])
        product = self._filter(signal * fft.rfft2(wrapped).real, torus)

        # Tapering the kernel gives T. Chan's circulant, whose eigenvalues are all positive.
        small = tuple(fft.next_fast_len(n + min(r, 8), real=True) for n, r in zip(shape, reach))
        tapered = kernel(
            model, np.arange(small[0])[:, None] * step[0], np.arange(small[1]) * step[1]
        )
        for axis, m in enumerate(small):
            tapered = tapered * np.expand_dims(1 - np.arange(m) / m, 1 - axis)
            tapered[(slice(None),) * axis + (slice(1, None),)] += np.flip(
                np.delete(tapered, 0, axis), axis
            )
        spectrum = signal * fft.rfft2(tapered).real + np.median(noise)
        precondition = self._filter(1 / np.maximum(spectrum, 1e-12), small, np.float32)

        def multiply(b: np.ndarray) -> np.ndarray:
            return product(b) + noise[:, None] * b

        def rough(b: np.ndarray) -> np.ndarray:
            columns = (b[:, [k]] for k in range(b.shape[1]))
            return np.hstack(
                [conjugate_gradients(multiply, precondition, c, ROUGH) for c in columns]
            )

        return Covariance(multiply, _warm_started(multiply, precondition), rough=rough)

    def _filter(
        self, spectrum: np.ndarray, torus: tuple[int, ...], dtype: type = float
    ) -> Operator:
        """Multiplication by a circulant matrix, restricted to the sites."""
        rows, index, spectrum = self._grid.shape[0], self._grid.index, spectrum.astype(dtype)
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
        size, change = np.linalg.norm(b), np.linalg.norm(b - before)
        if not change < size / 2:
            x = conjugate_gradients(multiply, precondition, b, TOLERANCE)
        elif change > 0:
            # A tenth of the tolerance, because the errors of successive changes add up.
            tolerance = min(TOLERANCE * size / change / 10, 0.1)
            x = solved + conjugate_gradients(multiply, precondition, b - before, tolerance)
        else:
            x = solved
        last[k] = b, x
        return x

    return lambda b: np.hstack([column(k, b[:, [k]]) for k in range(b.shape[1])])
