"""Comparisons of fits with random slopes, terms in another order, or no map."""

import numpy as np
import pandas as pd
import preliz as pz
import pytest
from helpers import XY
from numpy.testing import assert_allclose

import qlbayes as qb
from qlbayes.fitting.pairing import products_within_levels
from qlbayes.linalg.priors import TermDesign

EP = {"method": "ep", "draws": 100, "seed": 1}
NO_MAP = {"family": "poisson", "correlation": qb.Independent()}


@pytest.fixture(scope="module")
def frame():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(np.indices((8, 8)).reshape(2, -1).T, columns=XY)
    frame = frame.assign(x=rng.normal(size=64), z=rng.normal(size=64), f=np.tile([0, 1], 32))
    g = rng.permutation(np.arange(64) % 8)
    level = rng.normal(size=8)
    return frame.assign(
        g=g,
        pair=g % 3,
        height=3 * level[g] * frame["x"] + rng.normal(size=64),
        count=rng.poisson(np.exp(2 + 0.5 * frame["f"] + np.array([-2.5, 0, 1.5])[g % 3])),
    )


def test_products_within_levels_are_those_of_every_pair():
    rng = np.random.default_rng(0)
    codes, columns = rng.integers(3, size=12), rng.normal(size=(12, 2))
    i, j = np.nonzero((codes[:, None] == codes) & ~np.eye(12, dtype=bool))
    expected = columns[i].T @ columns[j] / len(i)
    assert_allclose(products_within_levels(TermDesign(codes, columns, 3)), expected)


def test_a_slope_on_a_centred_covariate_correlates_no_neighbours(frame):
    """It holds nine tenths of the variance, and an eighth of the pairs share a level."""
    model = {"coords": XY, "family": "gaussian", "correlation": qb.Independent()}
    both = qb.compare(
        qb.fit_ql("height ~ x + (x|g)", frame, **model),
        qb.fit_bayes("height ~ x + (x|g)", frame, **model, **EP),
    )
    assert np.abs(both.correlogram()["bayes"]).max() < 0.02


@pytest.fixture(scope="module")
def reordered(frame):
    """With three levels that differ widely, so that the population's level is in doubt."""
    ql = qb.fit_ql("count ~ f + z + (1|pair)", frame, **NO_MAP)
    return qb.compare(ql, qb.fit_bayes("count ~ z + f + (1|pair)", frame, **NO_MAP, **EP))


def test_local_averages_are_the_raw_means_of_a_balanced_factor(frame, reordered):
    """Whatever the order of the terms. Each level of `pair` is weighted by its rows."""
    cells = frame.groupby(["f", "pair"])["count"].mean().unstack()
    raw = (cells @ frame["pair"].value_counts(normalize=True).sort_index()).to_numpy()
    assert_allclose(reordered.effects("f", kind="local")["mean"], [raw, raw], rtol=0.03)
    local = reordered.risk_differences(kind="local").loc["f"].iloc[0]
    assert_allclose(local[["ql_estimate", "bayes_mean"]], raw[1] - raw[0], rtol=0.1)


def test_differences_that_rest_on_an_unknown_level_say_so(reordered):
    with pytest.warns(qb.FitWarning, match="barely determined.*These differences depend on it"):
        reordered.risk_differences()


def test_fits_that_differ_are_explained_without_a_map(frame):
    ql = qb.fit_ql("count ~ f", frame, **NO_MAP)
    bayes = qb.fit_bayes("count ~ f", frame, priors={"f": pz.Normal(0, 0.02)}, **NO_MAP, **EP)
    both = qb.compare(ql, bayes)
    assert "the prior pulls down" in both.summary().loc["f", "reason"]
    assert "ignores space" not in str(both) and "averaged over" not in str(bayes)
    with pytest.raises(qb.DataError, match="A map needs"):
        bayes.prior_predictive(draws=3).qb.plot()


def test_a_calibration_plot_of_measurements_spans_the_data(frame):
    high = frame.assign(height=1000 + frame["x"] + frame["z"])
    fit = qb.fit_bayes("height ~ x", high, **NO_MAP | {"family": "gaussian"}, **EP)
    (panel,) = fit.plot("calibration").axes
    assert 990 < panel.get_ylim()[0] < 1000 and panel.get_ylabel() == "observed mean"


def test_a_band_that_dwarfs_the_counts_gets_a_log_axis(frame):
    fit = qb.fit_ql("count ~ z", frame, **NO_MAP)
    curves = [fit.effects("z"), fit.effects("z", values=[-60, -1, 0, 1, 60])]
    assert [curve.qb.plot().axes[0].get_yscale() for curve in curves] == ["linear", "symlog"]
