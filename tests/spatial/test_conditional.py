"""Conditional simulation, against the dense conditional distribution."""

import numpy as np
import pytest
from bayes.made_up import describe
from helpers import table
from numpy.testing import assert_allclose

import qlbayes as qb
from qlbayes.spatial import conditional
from qlbayes.spatial.kriging import Points


class UnitVectors:
    """In place of a generator, so that the draws are the columns of the covariance's root."""

    def normal(self, size):
        return np.eye(*size)


@pytest.mark.parametrize("time", [None, 3])
@pytest.mark.parametrize(("dense_points", "error"), [(1000, 1e-6), (10, 0.03)])
def test_the_mean_and_the_covariance_are_the_conditional_ones(
    monkeypatch, time, dense_points, error
):
    monkeypatch.setattr(conditional, "DENSE_POINTS", dense_points)
    frame = table(qb.simulate(size=6, scattered=True, time=time, seed=1))
    model = describe("y ~ x", frame, time=time and "time")
    visits, nugget, count = model.design.visits, 0.1, 150
    kernel = model.field.kernel({"range": 3.0, "lasting": 0.5 if time else 1, "carryover": 0.6})
    rng = np.random.default_rng(0)
    new = np.column_stack([rng.uniform(0, 7, (count, 2)), rng.integers(0, time or 1, count)])
    known = np.column_stack([visits.sites.xy[visits.site], visits.steps[visits.time]])
    gaps = np.vstack([known, new])[:, None] - np.vstack([known, new])
    over_time = 0.5 + 0.5 * 0.6 ** np.abs(gaps[..., 2])
    K = (1 - nugget) * np.exp(-np.hypot(gaps[..., 0], gaps[..., 1]) / 3) * over_time
    K += nugget * np.eye(len(K))
    n = len(known)
    weights = np.linalg.solve(K[:n, :n], K[:n, n:]).T
    values = np.linalg.cholesky(K[:n, :n]) @ rng.normal(size=(n, 1))

    points = Points(new[:, :2], np.zeros(count, int), new[:, 2])
    simulate = conditional.conditional_simulator(visits, kernel, nugget, points)
    root = simulate(np.zeros((n, count)), UnitVectors())
    assert_allclose(root @ root.T, K[n:, n:] - weights @ K[:n, n:], atol=error)
    mean = simulate(values, UnitVectors()) - root[:, :1]
    assert_allclose(mean, weights @ values, atol=10 * error)
