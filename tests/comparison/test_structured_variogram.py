"""Semivariograms with times and random intercepts, against every pair written out."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import qlbayes as qb
from qlbayes.fitting.pairing import outcome_sums
from qlbayes.fitting.semivariogram import Dependence, Shared, semivariogram
from qlbayes.model.design import Roles, make_design
from qlbayes.spatial.correlation import kernel_of

EDGES = [0, 1.2, 2.5, 4]


@pytest.mark.parametrize("scattered", [False, True])
def test_pairs_at_one_time_and_across_times(scattered):
    rng = np.random.default_rng(0)
    # So few sites that a model is averaged over all of a class's lags, and not over a sample.
    xy = rng.uniform(0, 4, (8, 2)) if scattered else np.indices((4, 2)).reshape(2, -1).T
    frame = pd.DataFrame(np.tile(xy, (3, 1)), columns=["a", "b"])
    frame = frame.assign(t=np.repeat([1, 2, 3], 8), who=rng.integers(4, size=24))
    frame["n"] = rng.poisson(3, 24)
    design = make_design("n ~ (1|who) + 1", frame, ("a", "b"), Roles(time="t", family="poisson"))
    space = kernel_of(qb.Exponential(range=2, nugget=0))
    kernel = type(space)(space.form, space.ranges, lasting=0.4, carryover=0.5)
    time = design.times.codes
    who = design.labels[0].codes
    fitted = Dependence(2, 0.6, kernel, 0.1, [Shared(0.3, who), Shared(0.2, time)], "")
    found = semivariogram(design, outcome_sums(design, design.y), of="n", fitted=fitted, bins=EDGES)

    i, j = np.triu_indices(24, 1)
    distance = np.hypot(*(design.sites.xy[design.site[i]] - design.sites.xy[design.site[j]]).T)
    gap = np.abs(time[i] - time[j])
    covariance = 0.6 * np.exp(-distance / 2) * (0.4 + 0.6 * 0.5**gap) + 0.1 * (distance == 0)
    covariance += 0.3 * (who[i] == who[j]) + 0.2 * (gap == 0)
    pairs = pd.DataFrame({"semivariance": (design.y[i] - design.y[j]) ** 2 / 2})
    pairs = pairs.assign(fitted=2 - covariance, lag=np.searchsorted(EDGES, distance))
    for suffix, chosen in [("", gap == 0), ("_across_times", gap > 0)]:
        classes = pairs[chosen].groupby("lag")
        expected = (
            classes.mean().assign(pairs=classes.size()).reindex(range(4)).fillna({"pairs": 0})
        )
        assert_allclose(found["semivariance" + suffix], expected["semivariance"])
        assert_allclose(found["pairs" + suffix], expected["pairs"])
        assert_allclose(found["fitted" + suffix], expected["fitted"])

    public = qb.variogram(frame, "n", coords=("a", "b"), time="t", family="poisson", bins=EDGES)
    assert_allclose(public["semivariance_across_times"], found["semivariance_across_times"])
    same, different = public.qb.plot().axes[0].lines
    assert_allclose(same.get_ydata(), found["semivariance"][1:])
    assert_allclose(different.get_ydata(), found["semivariance_across_times"])
