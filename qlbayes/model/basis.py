"""A well-scaled basis of the model matrix, in which all of QL's algebra is done."""

from typing import NamedTuple

import numpy as np

from qlbayes.errors import DataError


class Basis(NamedTuple):
    """``X @ back = columns``, which are orthonormal over the trials. So ``beta = back @ gamma``."""

    columns: np.ndarray
    back: np.ndarray


def centre_of(X: np.ndarray, trials: np.ndarray, terms: list[str]) -> np.ndarray:
    """What centring subtracts from each column: nothing, without an intercept."""
    if "Intercept" not in terms:
        return np.zeros(len(terms))
    centre = trials @ X / trials.sum()
    centre[terms.index("Intercept")] = 0
    return centre


def find_basis(X: np.ndarray, trials: np.ndarray, terms: list[str]) -> Basis:
    """By a QR decomposition of the centred columns. Collinear terms are refused."""
    centre = centre_of(X, trials, terms)
    centred = X - centre
    weighted = centred * np.sqrt(trials / trials.sum())[:, None]
    size = np.linalg.norm(weighted, axis=0)
    flat = size <= 1e-13 * np.abs(X).max(axis=0)  # varies only by rounding
    triangle = np.linalg.qr(weighted / np.where(flat, np.inf, size), mode="r")
    for k in np.flatnonzero(np.abs(np.diag(triangle)) < 1e-8):
        weights = np.linalg.lstsq(triangle[:k, :k], triangle[:k, k])[0] if k else np.zeros(0)
        others = [term for term, weight in zip(terms, weights) if abs(weight) > 1e-6]
        raise DataError(
            f"The term {terms[k]} is "
            + (f"collinear with {', '.join(others)}" if others else "constant (collinear)")
            + " in the rows used, so its effect cannot be told apart. Remove it from the "
            "formula; if it is a power of a large number, centre that first."
        )
    back = np.linalg.inv(triangle) / size[:, None]
    columns = centred @ back
    if "Intercept" in terms:
        back[terms.index("Intercept")] -= centre @ back
    return Basis(columns, back)


def constant_coefficients(basis: Basis, X: np.ndarray, trials: np.ndarray) -> np.ndarray:
    """The coefficients that add 1 to every row, or all 0 if there are none.

    They pick out the intercept or, under ``0 + factor``, every level of the factor.
    """
    is_intercept = (X == 1).all(axis=0)
    if is_intercept.any():
        return is_intercept.astype(float)
    nearest = basis.back @ (trials @ basis.columns / trials.sum())
    if not np.allclose(X @ nearest, 1, rtol=0, atol=1e-6):
        return np.zeros(len(nearest))
    return np.where(np.abs(nearest * X).max(axis=0) > 1e-6, nearest, 0)


def typical_steps(X: np.ndarray, trials: np.ndarray) -> np.ndarray:
    """A usual change in each column: the gap if it has two values, else its SD."""
    low = X.min(axis=0)
    high = X.max(axis=0)
    weights = trials / trials.sum()
    spread = np.sqrt(weights @ (X - weights @ X) ** 2)
    two_valued = ((low == X) | (high == X)).all(axis=0)
    return np.where(low == high, np.abs(high), np.where(two_valued, high - low, spread))
