"""What follows from the draws, against closed forms and dense conditioning."""

import numpy as np
import pandas as pd
import pytest
from bayes.made_up import VALUES, covariance, describe, made_up_fit, survey, visits_of
from numpy.testing import assert_allclose
from scipy import special, stats

import qlbayes as qb

FRAME = survey()
VARIANCES = {
    "field": 1.44 * 0.75,
    "site noise": 1.44 * 0.25,
    "block": 0.49,
    "year": 0.25,
    "visit noise": 0.16,
}
TOTAL = sum(VARIANCES.values())


def everything(**roles):
    turned = qb.Exponential(range=(None, None), angle=None)
    return describe("y ~ x + (1|block)", FRAME, turned, time="year", **roles)


def test_the_marginal_scale_integrates_out_every_component():
    beta = np.array([-0.5, 0.4])
    counts = made_up_fit(everything(family="poisson"), 20, 10)[0]
    assert_allclose(counts.core.coefficients(), beta + [TOTAL / 2, 0], atol=1e-5)
    probit = made_up_fit(everything(link="probit", trials="n"), 20, 10)[0]
    assert_allclose(probit.core.coefficients(), beta / np.sqrt(1 + TOTAL), atol=1e-5)
    eta = beta[0] + beta[1] * FRAME.x
    average = counts.predict(FRAME, kind="population")["expected_count"]
    assert_allclose(average, np.exp(eta + TOTAL / 2), rtol=1e-4)
    average = probit.predict(FRAME, kind="population")["probability"]
    assert_allclose(average, stats.norm.cdf(eta / np.sqrt(1 + TOTAL)), atol=1e-5)


def test_each_component_has_its_size_and_share():
    fit = made_up_fit(everything(family="poisson"), spread=0.02)[0]
    sizes = fit.core.sizes(0.95)
    expected = pd.Series(VARIANCES)[sizes.index]
    assert len(sizes) == 5
    assert_allclose(sizes["sd"], np.sqrt(expected), rtol=0.01)
    assert_allclose(sizes["share"], expected / TOTAL, rtol=0.01)
    assert sizes.loc["block", "upper"] == pytest.approx(0.7 * np.exp(1.96 * 0.02), rel=0.01)
    printed = repr(fit)
    assert "visit noise" in printed and "log rate" in printed and "odds" not in printed
    fit.save("f.nc")
    loaded = qb.load("f.nc")
    assert repr(loaded) == printed and loaded.predict().identical(fit.predict())
    assert fit.correlation.angle == pytest.approx(35, abs=0.2)


@pytest.mark.parametrize("year", [2002, 2004, 2007], ids=["surveyed", "past", "future"])
def test_local_prediction_is_dense_conditioning(year):
    """At known and new sites and levels. The linear predictor is normal, so the count lognormal."""
    model = everything(family="poisson")
    fit, sampled = made_up_fit(model)
    new = FRAME[["col", "row"]].drop_duplicates()[:3].assign(year=year, x=1.0)
    new = pd.concat([new, new.assign(col=new.col + 0.3)], ignore_index=True)
    new["block"] = ["p", "q", "new", "r", "new", "p"]

    visits = visits_of(model, FRAME)
    smooth = {name: VALUES[name] for name in fit.core.priors.parameters if name != "nugget"}
    smooth["field_sd"] = np.sqrt(VARIANCES["field"])
    cross = covariance(new, visits, smooth)
    weights = np.linalg.solve(covariance(visits, visits, smooth), cross.T).T
    mean = -0.1 + weights @ sampled.field[0, 0]
    variance = VARIANCES["field"] - np.sum(weights * cross, axis=1)
    fitted = FRAME.iloc[model.design.rows]
    columns = {"site noise": ["col"], "visit noise": ["col", "year"]}
    for effect in [model.site_noise, *model.effects]:
        by = columns.get(effect.name, [effect.name])
        known = fitted[by].assign(value=sampled.effects[effect.name][0, 0][effect.codes])
        values = new.merge(known.drop_duplicates(), how="left", on=by)["value"]
        mean += values.fillna(0).to_numpy()
        variance += values.isna().to_numpy() * VARIANCES[effect.name]

    predicted = fit.predict(new, level=0.8)
    half = special.ndtri(0.9) * np.sqrt(np.maximum(variance, 0))
    assert_allclose(np.log(predicted["lower"]), mean - half, atol=0.04)
    assert_allclose(np.log(predicted["upper"]), mean + half, atol=0.04)
    assert_allclose(predicted["expected_count"], np.exp(mean + variance / 2), rtol=0.04)
    assert predicted.attrs["rows_with_new_block"] == 2
    assert predicted.attrs["rows_at_future_times"] == (6 if year == 2007 else 0)


def test_whatever_needs_no_field_uses_all_draws():
    fit, _ = made_up_fit(describe("yes ~ x", FRAME, link="probit"), draws=200, kept=5, spread=0.3)
    marginal = fit.core.coefficient_draws() @ [1, FRAME.x[0]]
    predicted = fit.predict(FRAME[:1], kind="population")
    assert predicted["upper"].item() == pytest.approx(np.quantile(stats.norm.cdf(marginal), 0.975))


def test_no_tail_probability_is_smaller_than_the_draws_can_show():
    fit, _ = made_up_fit(describe("yes ~ x", FRAME), draws=50, kept=5)
    assert_allclose(fit.core.answers(0.95)["p"], 2 / 100)


def test_prior_predictive_counts_follow_their_means():
    fit, _ = made_up_fit(everything(family="poisson"), 20, 10)
    maps = fit.prior_predictive(draws=30)
    assert list(maps) == ["expected_count", "count"]
    large = maps["expected_count"].values > 1000
    assert large.any()
    assert_allclose(maps["count"].values[large], maps["expected_count"].values[large], rtol=0.15)
