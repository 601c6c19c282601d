"""The test of a whole smooth (Wood 2013).

The penalty holds most of a smooth's curves near 0, and a Wald test of them all would have little
power. So the test takes only the components that the penalty shrinks least: as many as the smooth
has effective degrees of freedom. Wood finds them as the leading principal components of the fitted
curve, in the metric of the working weights. Here the metric allows for the correlation too.
"""

import numpy as np

from qlbayes.model.design import Design


def leading_components(design: Design, name: str, covariance: np.ndarray, edf: float) -> np.ndarray:
    """Those components, as rows that multiply the coefficients, whose `covariance` is given.

    The curves' coefficients have equal prior variances, so the combinations that the data determine
    best are the eigenvectors of their covariance with the least eigenvalues.
    """
    columns = np.array(design.term_columns[name])
    curves, line = columns[design.penalised[columns]], columns[~design.penalised[columns]]
    rows = np.eye(len(design.terms))[[*line, *curves]]
    of_curves = covariance[np.ix_(curves, curves)]
    # The line comes first, less its regression on the curves, so that it is independent of them.
    rows[: len(line), curves] = -np.linalg.solve(of_curves, covariance[np.ix_(curves, line)]).T
    rows[len(line) :, curves] = np.linalg.eigh(of_curves)[1].T
    return rows[: max(round(edf), 1)]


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
