"""Local predictions with levels and times, against the dense best linear predictor."""

import numpy as np
import pandas as pd
import pytest
from helpers import XY, table, with_intercept
from numpy.testing import assert_allclose
from scipy import special, stats

import qlbayes as qb
from qlbayes.model.terms.term import FIELD, OWN


@pytest.fixture(scope="module")
def frame():
    options = {"time": 4, "random_sd": {"observer": 1, "time": 0.7}, "field_sd": 2, "effect": 1}
    return table(qb.simulate(size=8, seed=2, **options))


@pytest.fixture(scope="module")
def fit(frame):
    return qb.fit_ql("y ~ x + (1|observer)", frame, coords=XY, time="time")


def test_known_and_new_levels_at_past_and_future_times(frame, fit):
    first, last = frame["time"].min(), frame["time"].max()
    new = pd.DataFrame({"col": [2, 2, 3.5, 3.5], "row": [3, 3, 4.5, 4.5], "x": [0, 1, 1, 0]})
    known = frame["observer"].iloc[0]
    new = new.assign(time=[first, last + 2, first + 0.5, last], observer=[known, known, 99, 99])
    rows, count = pd.concat([frame, new]), len(frame)

    def gap(name):
        return np.subtract.outer(*[rows[name].to_numpy(float)] * 2)

    mean = special.expit(with_intercept(rows.x) @ fit.summary()["estimate"].to_numpy())
    sd = np.sqrt(mean * (1 - mean))
    w = stats.norm.pdf(stats.norm.ppf(mean)) / sd
    w /= w[:count].max()
    v, field = fit.core.estimate.variances, fit.core.estimate.field
    distance = np.hypot(gap("col"), gap("row"))
    over_time = field["lasting"] + (1 - field["lasting"]) * field["carryover"] ** abs(gap("time"))
    R = v[FIELD] * np.exp(-distance / field["range"]) * over_time + v["site noise"] * (
        distance == 0
    )
    R += v["observer"] * (gap("observer") == 0) + v["time"] * (gap("time") == 0)
    R = R * np.outer(w, w) + np.diag(1 + w**2 * (v[OWN] - 1))
    residual = ((rows["y"].to_numpy() - mean) / sd)[:count]
    expected = mean[count:] + sd[count:] * (
        R[count:, :count] @ np.linalg.solve(R[:count, :count], residual)
    )

    prediction = fit.predict(new)
    assert prediction.attrs["clipped"] == 0
    assert_allclose(prediction["probability"], expected, atol=1e-3)
    assert prediction.attrs["rows_with_new_observer"] == 2
    assert prediction.attrs["rows_at_future_times"] == 1
    assert "averaged over" in prediction.attrs["levels_and_times"]


def test_a_local_prediction_needs_its_time(frame, fit):
    with pytest.raises(qb.DataError, match="Add the column 'time'"):
        fit.predict(frame.drop(columns="time"))


@pytest.mark.parametrize("options", [{"field_sd": 2}, {"field_sd": 1, "family": "poisson"}])
def test_local_intervals_lie_inside_and_cover(options):
    covered = []
    for seed in range(12):
        data = qb.simulate(effect=1, missing=0.2, seed=seed, **options)
        local = qb.fit_ql("y ~ x", data, family=options.get("family", "binomial")).predict()
        name = next(iter(local))
        assert (local["lower"] > 0).all() and (local["lower"] <= local[name]).all()
        assert name != "probability" or (local["upper"] < 1).all()
        covered.append(((local["lower"] < data[name]) & (data[name] < local["upper"])).mean())
    assert 0.9 < np.mean(covered) < 0.995
