"""Reference data, and dense computations that share no code with the package."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

ROOT = Path(__file__).parent.parent
SHARED = ROOT.parent / "shared"
FIXTURES = ROOT / "tests" / "fixtures"
XY = ("col", "row")
QUICK = {"draws": 150, "tune": 150, "chains": 2, "seed": 1, "progress": False}


def external(test):
    skip = pytest.mark.skipif(not SHARED.is_dir(), reason="the reference data ../shared are absent")
    return pytest.mark.external(skip(test))


def shared(name):
    return pd.read_csv(SHARED / "data" / f"{name}.csv")


def table(data):
    return data.to_dataframe().reset_index().dropna().reset_index(drop=True)


def exponential(frame, reach, nugget, p=2, coords=XY):
    """The correlation matrix of the rows."""
    xy = frame[list(coords)].to_numpy(float) / reach
    R = (1 - nugget) * np.exp(-np.linalg.norm(xy[:, None] - xy, ord=p, axis=-1))
    np.fill_diagonal(R, 1)
    return R


def dense_ql(X, y, R, offset=0):
    """The paper's iteration, word for word. Returns the estimate and the inverse information."""
    beta = np.zeros(X.shape[1])
    for _ in range(300):
        mean = expit(X @ beta + offset)
        v = mean * (1 - mean)
        P = X * v[:, None]
        weighted = np.linalg.solve(R * np.sqrt(np.outer(v, v)), P)
        step = np.linalg.solve(weighted.T @ P, weighted.T @ (y - mean))
        beta += 0.7 * step
        if np.abs(step).max() < 1e-10:
            return beta, np.linalg.inv(weighted.T @ P)
    raise AssertionError("the oracle did not converge")


def with_intercept(*columns):
    return np.column_stack([np.ones(len(columns[0])), *columns])


def expanded(frame):
    """Binomial rows as one 0/1 row a trial."""
    rows = frame.loc[frame.index.repeat(frame["n"].astype(int))]
    return rows.assign(y=(rows.groupby(level=0).cumcount() < rows["y"]) * 1).reset_index(drop=True)
