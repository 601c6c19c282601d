"""Ordinary data whose quasi-score has no root near the plain regression's means."""

import warnings

import numpy as np
import pandas as pd
import pytest
from helpers import SHARED, XY, exponential, external, with_intercept
from numpy.testing import assert_allclose

import qlbayes as qb
from qlbayes.ql.score import has_run_away


def field(frame, reach, rng):
    return np.linalg.cholesky(exponential(frame, reach, 1e-9)) @ rng.normal(size=len(frame))


def districts(seed):
    """Big towns lie together in a patch of low risk."""
    rng = np.random.default_rng(seed)
    xy = np.vstack([rng.normal(100, 25, (30, 2)), rng.uniform(0, 400, (30, 2))])
    data = pd.DataFrame(xy, columns=XY).assign(x=rng.normal(size=60))
    data["o"] = np.append(rng.normal(2.3, 0.9, 30), rng.normal(1.3, 0.6, 30))
    risk = 1.1 - 2 * np.exp(-np.hypot(*(xy - 100).T) / 120) + 0.4 * field(data, 150, rng)
    return data.assign(y=rng.poisson(np.exp(data["o"] + 0.2 * data["x"] + risk)))


def detections(seed):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.uniform(0, 100, (120, 2)), columns=XY)
    data = data.assign(x=rng.normal(size=120), o=np.log(rng.uniform(1, 10, 120)), n=5)
    rate = np.exp(data["o"] - 1 + 0.8 * data["x"] + field(data, 15, rng))
    return data.assign(y=rng.binomial(5, -np.expm1(-rate)))


def scoring_step(fit, data, shares, sd, weights):
    """From the estimate, by dense algebra, with the working weights as the loadings."""
    estimate = fit.core.estimate
    *_, residual = variances = [*estimate.variances.values()]
    w = np.maximum(weights / estimate.peak, 1e-3)
    shared = variances[0] * exponential(data, fit.correlation.range, 0)
    shared += sum(variances[1:-1]) * np.eye(len(w))
    R = np.outer(w, w) * shared + np.diag((1 + w**2 * (residual - 1)) / data.get("n", 1))
    D = with_intercept(data["x"]) * weights[:, None]
    return np.linalg.solve(D.T @ np.linalg.solve(R, D), D.T @ np.linalg.solve(R, shares / sd))


@pytest.mark.parametrize("seed", range(3))
def test_a_disease_map_has_a_root_and_a_note_on_its_level(seed):
    data = districts(seed)
    fit = qb.fit_ql("y ~ x", data, coords=XY, family="poisson", offset="o")
    mean = np.exp(with_intercept(data["x"]) @ fit.params + data["o"].to_numpy())
    step = scoring_step(fit, data, data["y"] - mean, mean**0.5, mean**0.5)
    assert_allclose(step / fit.bse, 0, atol=0.01)  # the tolerance of the search
    assert abs(fit.params["x"] - 0.2) < 3 * fit.bse["x"] < 0.3
    check = fit.check().loc["convergence"]
    assert check["passed"] and f"{mean.sum() / data['y'].sum():.2g} times" in check["detail"]


def test_a_root_whose_slope_contradicts_the_data_is_no_estimate():
    """A level that is twice the data's is allowed, but not a slope that fits worse than none."""
    options = {"coords": XY, "family": "poisson", "offset": "o"}
    core = qb.fit_ql("y ~ x", districts(0), **options).core
    design = core.estimate.working_model(core.model).design
    assert design.family.link_loadings

    def runs_away(beta):
        return has_run_away(design, np.linalg.solve(design.basis.back, beta))

    assert not runs_away([3.0, 0.2])
    assert runs_away([0.0, 2.0])


def test_cloglog_with_an_offset_has_a_root():
    retried = 0
    for data in map(detections, range(4)):
        fit = qb.fit_ql("y ~ x", data, coords=XY, link="cloglog", trials="n", offset="o")
        if fit.core.estimate.link_loadings:
            retried += 1
            rate = np.exp(with_intercept(data["x"]) @ fit.params + data["o"].to_numpy())
            p, sd = -np.expm1(-rate), np.sqrt(-np.expm1(-rate) * np.exp(-rate))
            step = scoring_step(fit, data, data["y"] / 5 - p, sd, rate * np.exp(-rate) / sd)
            assert_allclose(step, 0, atol=1e-3)
            assert 5 * p.sum() == pytest.approx(data["y"].sum(), rel=0.2)
            fit.save("fit.nc")
            assert str(qb.load("fit.nc")) == str(fit)
    assert retried


def test_a_stated_nugget_that_misses_the_total_fails_and_one_with_no_root_says_why(woods):
    stated = qb.Exponential(nugget=0.3)
    options = {"coords": XY, "family": "poisson", "offset": "o", "correlation": stated}
    missed = 0
    for data in map(districts, range(4)):
        fit = qb.fit_ql("y ~ x", data, **options)
        ratio = float(fit.predict(kind="population")["expected_count"].sum()) / data["y"].sum()
        assert fit.check().loc["convergence", "passed"] == (2 / 3 < ratio < 3 / 2)
        missed += ratio < 2 / 3
    assert missed
    with pytest.raises(qb.FitError, match="A stated nugget gives all rows one correlation"):
        qb.fit_ql("misc ~ hickory + maple", woods, correlation=qb.Exponential(range=30, nugget=0))


def test_separation_points_to_a_fit_that_answers():
    data = detections(0).assign(rare=np.arange(120) < 4)
    data["y"] *= ~data["rare"]
    with pytest.raises(qb.FitError, match=r'Separation: rare.*method="ep"'):
        qb.fit_ql("y ~ x + rare", data, coords=XY, trials="n")
    fit = qb.fit_bayes("y ~ x + rare", data, coords=XY, trials="n", method="ep", seed=1)
    assert -10 < fit.summary()["lower"].iloc[-1] < fit.summary()["upper"].iloc[-1] < 0


@external
def test_scottish_lip_cancer():
    scotland = qb.read(SHARED / "data" / "scotland_sf.rda")
    fit = qb.fit_ql("cases ~ I(10 * AFF) + offset(log(expected))", scotland, family="poisson")
    # Morris's BYM2 fit in Stan has 0.365 (0.134).
    assert_allclose(fit.summary().iloc[1][["estimate", "se"]], [0.365, 0.134], atol=0.06)
    assert float(fit.predict()["expected_count"].sum()) == pytest.approx(536, rel=0.01)


def test_separation_by_a_number_is_named_however_far_the_iteration_runs():
    rare = {"size": 12, "covariate": "noise", "intercept": -4.5, "effect": 1}
    data = qb.simulate(**rare, correlation=qb.Exponential(range=1.5), seed=7885756472995266089)
    with warnings.catch_warnings(), pytest.raises(qb.FitError, match="Separation: x"):
        warnings.simplefilter("error", RuntimeWarning)
        qb.fit_ql("y ~ x", data)
