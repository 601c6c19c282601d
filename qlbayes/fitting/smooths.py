"""The test of a whole smooth (Wood 2013).

The penalty holds most of a smooth's columns near 0, and a Wald test of them all would have little
power. So the test takes only the leading principal components of the fitted curve's covariance:
as many as the smooth has effective degrees of freedom.
"""

import numpy as np

from qlbayes.model.design import Design


def leading_components(design: Design, name: str, covariance: np.ndarray, edf: float) -> np.ndarray:
    """Those components, as rows that multiply the coefficients, whose `covariance` is given."""
    columns = design.term_columns[name]
    # The curve's values at the rows have the same length as `triangle` times its coefficients.
    triangle = np.linalg.qr(design.X[:, columns], mode="r") / np.sqrt(design.n_obs)
    _, vectors = np.linalg.eigh(triangle @ covariance[np.ix_(columns, columns)] @ triangle.T)
    rank = int(np.clip(round(edf), 1, len(columns)))
    rows = np.zeros((rank, len(design.terms)))
    rows[:, columns] = vectors[:, : -rank - 1 : -1].T @ triangle
    return rows


def posterior_edf(curves: np.ndarray, sd: np.ndarray) -> float:
    """The curves' effective degrees of freedom at the posterior median of their SD.

    Given the SD, each counts for the share of its prior variance that the data remove. So the
    draws with the middle half of the SDs are taken, less their regression on that SD.
    """
    lower, upper = np.quantile(sd, [0.25, 0.75])
    middle = (lower <= sd) & (sd <= upper)
    standardised = curves[middle] / sd[middle, None]
    line = np.vander(np.log(sd[middle]), 2)
    residuals = standardised - line @ np.linalg.lstsq(line, standardised)[0]
    return max(float(np.sum(1 - residuals.var(axis=0))), 0.0)
