"""Measurements and negative binomial counts, through the Bayesian methods."""

import numpy as np
import pandas as pd
import pytest
from helpers import QUICK, XY, table
from numpy.testing import assert_allclose

import qlbayes as qb

SCATTERED = {"size": 8, "scattered": True, "covariate": "smooth", "effect": 0.5}
MEASURED = table(qb.simulate(family="gaussian", seed=1, **SCATTERED))
EP = {"coords": XY, "method": "ep", "seed": 1, "draws": 250}


def test_units_and_level_change_only_the_scale_of_a_posterior():
    fit = qb.fit_bayes("y ~ x", MEASURED, family="gaussian", **EP)
    moved = qb.fit_bayes("I(1000 * y + 1e6) ~ x", MEASURED, family="gaussian", **EP)
    ends = ["mean", "lower", "upper"]
    back = (moved.summary()[ends] - np.array([[1e6], [0]])) / 1000
    assert_allclose(back, fit.summary()[ends], atol=1e-3)
    sigma = [each.correlation_summary().loc["sigma", "mean"] for each in (fit, moved)]
    assert sigma[1] == pytest.approx(1000 * sigma[0], rel=1e-3)
    assert "Conditional" not in str(fit) and "Marginal differences" in str(fit)


def test_the_implied_correlation_of_measurements_is_the_fields_share():
    data = qb.simulate(size=10, family="gaussian", sigma=0.3, effect=3, seed=1)
    options = {"family": "gaussian", "correlation": qb.Exponential(range=3)}
    bayes = qb.fit_bayes("y ~ x", data, method="ep", seed=1, draws=250, **options)
    nearest = qb.compare(qb.fit_ql("y ~ x", data, **options), bayes).correlogram().isel(lag=0)
    field, noise = (bayes.core.draws.parameters[name] ** 2 for name in ("field_sd", "sigma"))
    share = np.mean(field / (field + noise))
    assert float(nearest["bayes"]) == pytest.approx(share * np.exp(-1 / 3), abs=0.02)
    assert 0.5 < float(qb.variogram(bayes)["semivariance"][-1]) < 1.5


def test_heavy_tails_of_a_measurement_are_noted_and_fail_nothing():
    data = MEASURED.assign(y=np.random.default_rng(0).standard_t(1.5, len(MEASURED)))
    fit = qb.fit_bayes("y ~ x", data, family="gaussian", correlation=qb.Independent(), **EP)
    check = fit.check().loc["family"]
    assert check["passed"] and "do not look gaussian" in check["detail"]


def test_site_noise_is_never_fitted_beside_the_same_parameter_of_a_family():
    with pytest.raises(qb.DataError, match="cannot be told from the family's sigma"):
        qb.fit_bayes("y ~ x", MEASURED, family="normal", correlation=qb.Exponential(nugget=1), **EP)


def test_the_negative_binomial_is_advised_and_then_finds_the_population_mean():
    rng = np.random.default_rng(4)
    data = pd.DataFrame(rng.uniform(0, 100, (300, 2)), columns=XY).assign(x=rng.normal(size=300))
    data["y"] = rng.poisson(10 * np.exp(0.3 * data["x"]) * rng.gamma(0.5, 2, 300))
    check = qb.fit_bayes("y ~ x", data, family="poisson", **EP).check().loc["family"]
    assert not check["passed"] and 'family="negative-binomial"' in check["detail"]
    fit = qb.fit_bayes("y ~ x", data, family="negative-binomial", **EP)
    mean = fit.effects("x", values=[0.0])
    assert 6 < mean["lower"].item() < 10 < mean["upper"].item() < 16
    assert fit.check().loc["family", "passed"]


@pytest.mark.slow
@pytest.mark.parametrize("family", ["gaussian", "negative-binomial"])
def test_the_sampler_agrees_with_expectation_propagation(family):
    data = qb.simulate(family=family, intercept=1.5, seed=2, **SCATTERED)
    fits = [
        qb.fit_bayes("y ~ x", data, family=family, **QUICK | {"draws": 1000, "method": method})
        for method in ("nuts", "ep")
    ]
    name = "sigma" if family == "gaussian" else "field_sd"
    for row in (lambda fit: fit.summary().loc["x"], lambda f: f.correlation_summary().loc[name]):
        sampled, approximate = map(row, fits)
        assert approximate["mean"] == pytest.approx(sampled["mean"], abs=0.25 * sampled["sd"])
        assert approximate["sd"] == pytest.approx(sampled["sd"], rel=0.2)
